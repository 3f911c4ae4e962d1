"""Solving with S = I + ACAᵀ by block conjugate gradients that keep their directions.

Totals, maps and the likelihood all solve Sw = a, for many right-hand sides a. They share one
growing set of directions, so that each solve starts from what the earlier ones learned.

    P    the directions, one to a row. They are conjugate: PSPᵀ = I.
    SP   their products with S, which are kept so that a solve along them costs no product

PᵀP is then S⁻¹ within the span of the directions. Once they are as many as the observations, the
set is *complete*, and PᵀP is S⁻¹ itself. A solve repeats three steps:

1. Take the best step along all the directions: w += PᵀPr and r −= (SP)ᵀPr, for the residual r.
2. Choose the few combinations of the residuals that are furthest from their tolerances.
3. Make those conjugate to P, multiply them by S, and add them to P.

Every array here that is called `rows` has this rank's share of a data-sized vector in each row.
"""

from collections.abc import Callable

import numpy as np

from ..._operators.model import Shell
from ..._parallel.random import noise
from ..._solvers.projected.problem import gram_inverse
from ..._solvers.state import State

# A matrix, given by its product with a block that has a vector in each column.
Multiply = Callable[[np.ndarray], np.ndarray]

# With at most this many observations, the set may grow until it is complete. P and SP then take
# 144 MB over all ranks.
FEW_OBSERVATIONS = 3000
# With more observations, P may always hold this many numbers, so that P and SP take 400 MB.
_LEAST_NUMBERS = 2.5e7
# Fewer directions than this leave no room for a block beside those that are kept.
_LEAST_DIRECTIONS = 64
# A solve gives up after this many rounds. Its caller then reports the accuracy that it reached.
_MOST_ROUNDS = 5000
# The seed of the first vector of random signs, far from the seeds that other modules use.
_FIRST_SEED = 100_000
# A combination of residuals becomes a direction if its squared norm is above this fraction of the
# tolerance. Smaller ones cost a product each, and are already good enough.
_WORTH_A_PRODUCT = 0.5
# No eigenvalue of S is below 1, so one below this is rounding, and must not be divided by.
_LEAST_EIGENVALUE = 1e-3
# Stands in for a tolerance of zero in a division.
_TINY = 1e-300


def block_width(unknowns: int) -> int:
    """How many vectors are multiplied at once.

    Wide blocks are faster for each vector, but a product holds about four solution-sized blocks.
    """
    if unknowns <= 2**14:
        return 64
    if unknowns <= 2**22:
        return 16
    return 8


def capacity(observations: int, unknowns: int) -> int:
    """The most directions to keep. As a rule, P and SP together fill four solution vectors."""
    if observations <= FEW_OBSERVATIONS:
        return observations
    numbers = max(2 * unknowns, _LEAST_NUMBERS)
    directions = max(int(numbers // observations), _LEAST_DIRECTIONS)
    return min(directions, observations)


def row_dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The inner product of each row of one array with the same row of another."""
    return np.einsum("ij,ij->i", left, right)


class Directions:
    """The conjugate directions. They live in `state`, so checkpoints hold them."""

    def __init__(self, A: Shell, prior: Multiply, state: State) -> None:
        self.A = A
        self.prior = prior
        self.team = A.team
        self.width = block_width(A.unknowns.size)
        room = capacity(A.data.size, A.unknowns.size)
        self.P = state.basis("conjugate", A.data, room)
        self.SP = state.basis("conjugate_S", A.data, room)

    @property
    def count(self) -> int:
        return self.P.count

    @property
    def is_complete(self) -> bool:
        return self.count >= self.A.data.size

    @property
    def can_be_complete(self) -> bool:
        return self.P.capacity >= self.A.data.size

    def unit_vectors(self, first: int) -> np.ndarray:
        """A block of rows of the identity. Adding each block in turn is Cholesky's method."""
        last = min(first + self.width, self.A.data.size)
        wanted = np.arange(first, last)
        return (wanted[:, None] == self.A.data.indices()).astype(float)

    def random_signs(self, first: int, count: int) -> np.ndarray:
        """Rows of ±1. Each depends on its number alone, and so not on the rank count."""
        seeds = range(_FIRST_SEED + first, _FIRST_SEED + first + count)
        return np.array([noise(self.A.data, seed, signs=True) for seed in seeds])

    def next_krylov_block(self, tried: int) -> np.ndarray:
        """The next rows of a block Krylov space, after `tried` rows were offered to `extend`.

        That space soon holds the eigenvectors of S with the largest eigenvalues. If some rows
        were dependent, the space has ended, and new random signs start another.
        """
        if tried > 0 and tried == self.count:
            return self.SP.rows[-self.width :]
        # Negative numbers keep these signs independent of the probes, which count up from 0.
        return self.random_signs(-tried - self.width, self.width)

    def probe_pairs(
        self, signs: np.ndarray, solved: np.ndarray, exact_count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of rows whose mean outer product is S⁻¹, less the first directions' part of it.

        `solved` is S⁻¹ times the random `signs`. The first `exact_count` directions must not depend
        on those signs, or the estimate would be biased.
        """
        P = self.P.rows[:exact_count]
        left = self._conjugate_part(signs, exact_count)
        right = solved - self.team.sum(signs @ P.T) @ P
        return left, right

    def extend(self, rows: np.ndarray, squares: np.ndarray | None = None) -> float:
        """Add what is new in at most `width` rows, for one product with S each.

        For each new direction p, this adds (CAᵀp)² to `squares`, which is p's part of the
        reduction in the variances. It returns Σ pᵀ(S − I)p, which is their part of the degrees of
        freedom for signal.
        """
        room = self.P.capacity - self.count
        rows = self._conjugate_part(rows[:room])
        orthonormaliser = gram_inverse(self.team.sum(rows @ rows.T))[0]
        # Eigenvectors are not unique, so every rank uses those of the first.
        orthonormaliser = self.team.broadcast(orthonormaliser)
        if orthonormaliser.size == 0:
            return 0.0
        # A second pass removes what rounding left of the old directions.
        rows = self._conjugate_part(orthonormaliser.T @ rows)
        covariances = self.prior(self.A.adjoint_block(rows.T))
        signals = self.A.forward_block(covariances).T
        mixing, dofs = self.take(rows, signals)
        if squares is not None:
            covariances = covariances @ mixing
            squares += row_dots(covariances, covariances)
        return dofs

    def take(self, rows: np.ndarray, signals: np.ndarray) -> tuple[np.ndarray, float]:
        """Add orthonormal rows that are conjugate to P, given their products with S − I.

        The new directions are mixingᵀ·rows. Returns `mixing`, and their Σ pᵀ(S − I)p.
        """
        first = self.count
        grams = self.team.sums(noise=rows @ rows.T, signal=rows @ signals.T)
        signal_gram = (grams["signal"] + grams["signal"].T) / 2
        values, vectors = np.linalg.eigh(grams["noise"] + signal_gram)
        mixing = vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
        mixing = self.team.broadcast(mixing)
        self._set_count(first + len(mixing))
        self.P.rows[first:] = mixing.T @ rows
        self.SP.rows[first:] = mixing.T @ (rows + signals)
        dofs = float(np.sum(mixing * (signal_gram @ mixing)))
        return mixing, dofs

    def complete(self, pause: Callable[[], None]) -> None:
        """Add a direction for every observation."""
        for first in range(0, self.A.data.size, self.width):
            self.extend(self.unit_vectors(first))
            pause()

    def solve(
        self,
        solutions: np.ndarray,
        residuals: np.ndarray,
        tolerances: Callable[[], np.ndarray],
        pause: Callable[[], None],
        protected: int = 0,
    ) -> float:
        """Improve solutions w of Sw = a in place, with their residuals a − Sw.

        It ends when each residual's squared norm is within `tolerances()`, and returns the largest
        ratio of the two. When the set is full, old directions make room, but never the first
        `protected` ones.
        """
        team = self.team
        for _ in range(_MOST_ROUNDS):
            # Every round uses all the directions, so that a resumed solve takes the same steps.
            steps = team.sum(residuals @ self.P.rows.T)
            solutions += steps @ self.P.rows
            residuals -= steps @ self.SP.rows

            limits = np.maximum(tolerances(), _TINY)
            squared_norms = team.sum(row_dots(residuals, residuals))
            # The maximum makes the ranks agree, even if their sums differ in the last bit.
            excess = team.max(squared_norms / limits)
            if self.is_complete:
                return 0.0
            if excess.max(initial=0.0) <= 1:
                break

            unsolved = excess > 1
            rows = self._largest_combinations(residuals[unsolved] / np.sqrt(limits[unsolved, None]))
            if self.count + len(rows) > self.P.capacity and not self.can_be_complete:
                self._make_room(protected)
            self.extend(rows)
            pause()
        return float(excess.max(initial=0.0))

    def inverse(
        self,
        rows: np.ndarray,
        tolerances: np.ndarray,
        pause: Callable[[], None],
        protected: int = 0,
    ) -> np.ndarray:
        """S⁻¹ times each row, with a squared residual within its tolerance."""
        solutions = np.zeros_like(rows)
        self.solve(solutions, rows.copy(), lambda: tolerances, pause, protected)
        return solutions

    def _conjugate_part(self, rows: np.ndarray, count: int | None = None) -> np.ndarray:
        """The part of each row that is conjugate to the first `count` directions, or to all."""
        coefficients = self.team.sum(rows @ self.SP.rows[:count].T)
        return rows - coefficients @ self.P.rows[:count]

    def _largest_combinations(self, residuals: np.ndarray) -> np.ndarray:
        """The principal components of residuals that are scaled by their tolerances."""
        values, vectors = np.linalg.eigh(self.team.sum(residuals @ residuals.T))
        count = min(self.width, np.count_nonzero(values > _WORTH_A_PRODUCT))
        largest_first = vectors[:, ::-1]
        return self.team.broadcast(largest_first[:, :count]).T @ residuals

    def _make_room(self, protected: int) -> None:
        """Drop the older half. Conjugate gradients owe their speed to the newest directions."""
        half = (self.count - protected) // 2
        kept = min(half, self.P.capacity - protected - self.width)
        for basis in (self.P, self.SP):
            basis.rows[protected : protected + kept] = basis.rows[self.count - kept :]
        self._set_count(protected + kept)

    def _set_count(self, count: int) -> None:
        self.P.count = count
        self.SP.count = count
