"""The posterior variance of every unknown, and the degrees of freedom for signal (DOFS):

    variances = diag(C) − diag(CAᵀS⁻¹AC),      DOFS = trace((S − I)S⁻¹).

For a complete set of conjugate directions p, S⁻¹ = Σppᵀ. So each direction gives one exact term of
both: (CAᵀp)² and pᵀ(S − I)p. The steps are:

1. Sum the exact terms. If a complete set fits in memory, that is all. Otherwise the directions come
   from a block Krylov space, which finds the largest terms first.
2. Estimate the part of the rest, M = S⁻¹ − Σppᵀ, from *probes*, which are vectors z of random
   signs. With z′ the part of z that is conjugate to the directions, the mean of the elementwise
   product (CAᵀz′)∘(CAᵀMz) is diag(CAᵀMAC), with no bias.
3. Add probes until their scatter shows that the estimate is good enough.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._solvers.state import State, stored_as
from .directions import Directions, row_dots

# Beyond so many exact terms, keeping a direction conjugate costs more than the probes it saves.
_MOST_EXACT_TERMS = 4096
# Probes are added until the standard error of the sd's reduction is within this fraction, which
# cannot be seen on a map, and that of the DOFS is within the next.
_MAP_ERROR = 0.03
_DOFS_ERROR = 0.01
# With fewer probes than this, their scatter is too uncertain to stop on.
_LEAST_PROBES = 32
# The error falls only with the root of their number, so more than this are not worth the wait.
_MOST_PROBES = 256
# A probe is solved for until its squared residual is this fraction of its own squared norm. The
# error that this leaves is far below the probes' scatter.
_PROBE_TOLERANCE = 1e-3
# Stands in for a variance of zero in a division.
_TINY = 1e-300


@dataclass
class Probing:
    """How far the map has come. Checkpoints hold this."""

    tried: int = stored_as("leading", 0)  # how many directions have been tried for exact terms
    exact_terms: int = stored_as("fixed", 0)  # how many of them were independent, and so gave one
    probes: int = 0
    has_enough_probes: bool = stored_as("mapped", False)
    exact_dofs: float = stored_as("leading_dofs", 0.0)  # the sum of the exact terms of the DOFS
    # Sums over the probes of their estimates of the remaining DOFS, and of the squares of those.
    dofs_sum: float = 0.0
    dofs_squares: float = 0.0


@dataclass(frozen=True)
class Map:
    sd: np.ndarray
    dofs: float
    # Standard errors, which are 0 for an exact map. The first is that of the sd's reduction,
    # 1 − sd/prior sd, as a root mean square over the unknowns and relative to the reduction's own.
    error: float
    dofs_error: float


def find_map(
    directions: Directions, prior_variances: np.ndarray, state: State, pause: Callable[[str], None]
) -> Map:
    """This must be the first use of the directions, since each must add its term to the map.

    All progress is in the state whenever `pause` is called.
    """
    estimator = _MapEstimator(directions, prior_variances, state, pause)
    estimator.add_exact_terms()
    if not directions.can_be_complete:
        estimator.add_probes()
    return estimator.estimate()


class _MapEstimator:
    def __init__(
        self,
        directions: Directions,
        prior_variances: np.ndarray,
        state: State,
        pause: Callable[[str], None],
    ) -> None:
        self._directions = directions
        self._team = directions.team
        self._prior_variances = prior_variances
        self._pause = pause
        self._progress = state.keep(Probing())
        A = directions.A
        # The reduction in each variance: the sum of its exact terms, and the sums over the probes
        # of their estimates of the rest and of the squares of those.
        self._exact = state.vector("map_exact", A.unknowns)
        self._sums = state.vector("map_sums", A.unknowns)
        self._squares = state.vector("map_squares", A.unknowns)
        # The solve for one block of probes, which may be interrupted.
        self._solutions = state.basis("map_solutions", A.data, directions.width)
        self._residuals = state.basis("map_residuals", A.data, directions.width)

    def add_exact_terms(self) -> None:
        directions = self._directions
        progress = self._progress
        room = directions.P.capacity
        next_rows: Callable[[int], np.ndarray]
        if directions.can_be_complete:
            wanted = room
            next_rows = directions.unit_vectors
        else:
            room_for_probes = max(room // 4, 3 * directions.width)
            wanted = min(room - room_for_probes, _MOST_EXACT_TERMS)
            next_rows = directions.next_krylov_block
        while progress.tried < wanted:
            rows = next_rows(progress.tried)[: wanted - progress.tried]
            progress.exact_dofs += directions.extend(rows, self._exact)
            progress.tried += len(rows)
            progress.exact_terms = directions.count
            self._pause(f"map of the sd: {progress.tried} of {wanted} directions")

    def add_probes(self) -> None:
        progress = self._progress
        while not progress.has_enough_probes:
            self._add_block_of_probes()
            found = self.estimate()
            is_accurate = found.error <= _MAP_ERROR and found.dofs_error <= _DOFS_ERROR * found.dofs
            needed = _LEAST_PROBES if is_accurate else _MOST_PROBES
            progress.has_enough_probes = self._team.any(progress.probes >= needed)
            self._report_probes()

    def estimate(self) -> Map:
        progress = self._progress
        prior = self._prior_variances
        count = max(progress.probes, 1)
        reduction = np.clip(self._exact + self._sums / count, 0.0, prior)
        sd = np.sqrt(prior - reduction)
        dofs = progress.exact_dofs + progress.dofs_sum / count
        dofs_variance = _variance_of_mean(progress.dofs_sum, progress.dofs_squares, count)
        return Map(sd, dofs, self._relative_error(sd, count), float(dofs_variance) ** 0.5)

    def _relative_error(self, sd: np.ndarray, count: int) -> float:
        """The standard error of 1 − sd/prior sd, as `Map.error` defines it."""
        prior = self._prior_variances
        scatter = _variance_of_mean(self._sums, self._squares, count)
        # An error e in a variance moves the sd by e/(2 sd), but by no more than √e near zero.
        damped_variance = sd**2 + np.sqrt(scatter) / 4
        squared_errors = scatter / np.maximum(4 * damped_variance * prior, _TINY)
        prior_sd = np.sqrt(np.maximum(prior, _TINY))
        reductions = np.where(prior > 0, 1 - sd / prior_sd, 0.0)
        total = self._team.sums(error=squared_errors.sum(), reduction=reductions @ reductions)
        if total["reduction"] == 0:
            return 0.0
        return (total["error"] / total["reduction"]) ** 0.5

    def _add_block_of_probes(self) -> None:
        directions = self._directions
        progress = self._progress
        signs = directions.random_signs(progress.probes, directions.width)
        left_rows, right_rows = directions.probe_pairs(
            signs, self._solve(signs), progress.exact_terms
        )
        left = directions.A.adjoint_block(left_rows.T)
        right = directions.prior(directions.A.adjoint_block(right_rows.T))
        dofs = self._team.sum(row_dots(left.T, right.T))
        # In place, since each of these blocks is as large as many solutions.
        reductions = right
        reductions *= directions.prior(left)
        self._sums += reductions.sum(axis=1)
        self._squares += row_dots(reductions, reductions)
        progress.dofs_sum += dofs.sum()
        progress.dofs_squares += dofs @ dofs
        progress.probes += len(signs)

    def _solve(self, signs: np.ndarray) -> np.ndarray:
        """S⁻¹ times each row. A solve that a checkpoint holds is carried on."""
        solutions = self._solutions
        residuals = self._residuals
        if solutions.count == 0:
            solutions.count = len(signs)
            residuals.count = len(signs)
            solutions.rows[:] = 0.0
            residuals.rows[:] = signs
        tolerances = np.full(len(signs), _PROBE_TOLERANCE * self._directions.A.data.size)
        self._directions.solve(
            solutions.rows,
            residuals.rows,
            lambda: tolerances,
            self._report_probes,
            protected=self._progress.exact_terms,
        )
        solved = solutions.rows
        solutions.count = 0
        return solved

    def _report_probes(self) -> None:
        self._pause(f"map of the sd: {self._progress.probes} probes")


def _variance_of_mean(
    total: np.ndarray | float, total_of_squares: np.ndarray | float, count: int
) -> np.ndarray:
    """The squared standard error of the mean of `count` samples."""
    squared_deviations = np.maximum(total_of_squares - total**2 / count, 0.0)
    return squared_deviations / (count * max(count - 1, 1))
