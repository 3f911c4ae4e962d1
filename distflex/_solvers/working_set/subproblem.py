"""The problem restricted to the working set. It needs only the set's Gram matrix, and no messages.

    minimise  ½‖r‖² + λ(Σ_g ‖x_g‖ + l1_ratio·‖x‖₁ + (l2_ratio/2)·‖x‖²),   lower ≤ x ≤ upper

Two kinds of step take turns. Coordinate descent (`_kernels/lasso.c`) finds which entries are
nonzero, but crawls when columns are alike, as neighbouring footprints are. A Newton step is not
slowed by that, but can move only the *free* entries: those that are neither zero nor on a bound,
where the objective is smooth.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._kernels import lasso
from .newton import Cholesky, newton_step_in_box

# Sweeps of coordinate descent before each Newton step. A sweep is far cheaper than a factorisation,
# and each entry that it puts right saves the Newton step an update.
SWEEPS = 3
# An unfinished subproblem is taken up again in the next iteration, so this only bounds the time
# between two looks at the signals and the clock.
MAX_ROUNDS = 60
# The fractions of the Newton step in the groups' norms that are tried in turn. The last, 0, is a
# step of reweighted least squares, which cannot raise the objective.
BACKTRACKING = (1, 0.5, 0.2, 0.05, 0.01, 0)


class _Quadratic(NamedTuple):
    """The objective to second order in the free entries."""

    free: np.ndarray  # their indices
    penalty_gradient: np.ndarray  # λ∇P
    hessian: np.ndarray  # AᵀA + λ∇²P


@dataclass
class Subproblem:
    """`solve` changes `x`, and keeps `correlations` in step with it."""

    gram: np.ndarray  # AᵀA
    starts: np.ndarray  # Group g is the entries starts[g]:starts[g + 1].
    x: np.ndarray
    correlations: np.ndarray  # Aᵀr
    lower: np.ndarray
    upper: np.ndarray
    l1_ratio: float
    l2_ratio: float

    def __post_init__(self) -> None:
        sizes = np.diff(self.starts)
        self._group_of = np.repeat(np.arange(len(sizes)), sizes)
        self._is_alone = (sizes == 1)[self._group_of]
        # For each group, a bound on the misfit's curvature within it. It sets the length of the
        # group's step in coordinate descent.
        self._curvatures = self.gram.diagonal()[self.starts[:-1]]
        for group in np.flatnonzero(sizes > 1):
            inside = slice(self.starts[group], self.starts[group + 1])
            self._curvatures[group] = np.linalg.norm(self.gram[inside, inside])

    def solve(self, lam: float, tolerance: float) -> None:
        """Go on until the optimality conditions hold to `tolerance`, in the units of λ, or until
        rounding hides all progress."""
        for rounds_done in range(MAX_ROUNDS):
            violations = [self._sweep(lam) for _ in range(SWEEPS)]
            # The first sweep tests the last Newton step, and at least one of those is taken.
            if rounds_done > 0 and violations[0] <= tolerance:
                return
            if not self._newton_step(lam):
                return

    def sensitivity(self, lam: float) -> tuple[float, float]:
        """d‖r‖²/d(log λ²) and the fit's degrees of freedom, if x is the minimiser.

        With H the Hessian and g = λ∇P, they are gᵀH⁻¹g and trace(H⁻¹AᵀA).
        """
        free, penalty_gradient, hessian = self._quadratic(lam)
        if not len(free):
            return 0.0, 0.0
        factor = Cholesky(hessian)
        half = factor.half_solve(penalty_gradient)
        slope = float(half @ half)
        if not self.l2_ratio and self._is_alone[free].all():
            return slope, float(len(free))  # For the lasso, H is AᵀA.
        return slope, factor.trace_of_solve(self._gram_of(free))

    def _sweep(self, lam: float) -> float:
        """One pass of coordinate descent. Returns the largest violation of optimality it met."""
        return lasso.descend(
            self.gram,
            self.starts,
            self._curvatures,
            self.lower,
            self.upper,
            lam,
            self.l1_ratio,
            self.l2_ratio,
            self.x,
            self.correlations,
            np.empty_like(self.x),
        )

    def _group_norms(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(self._group_of, x * x))

    def _gram_of(self, entries: np.ndarray) -> np.ndarray:
        return self.gram.take(entries, 0).take(entries, 1)

    def _quadratic(self, lam: float) -> _Quadratic:
        free = np.flatnonzero((self.x != 0) & (self.x > self.lower) & (self.x < self.upper))
        x = self.x[free]
        group_of = self._group_of[free]
        norms = self._group_norms(self.x)[group_of]
        # The gradient of ‖x_g‖ is the unit vector u = x_g/‖x_g‖, and its Hessian (I − uuᵀ)/‖x_g‖.
        unit = x / norms
        curvature = np.where(self._is_alone[free], 0.0, lam / norms)
        hessian = self._gram_of(free)
        hessian[np.diag_indices_from(hessian)] += lam * self.l2_ratio + curvature
        for group in np.unique(group_of[curvature > 0]):
            inside = slice(*np.searchsorted(group_of, [group, group + 1]))
            hessian[inside, inside] -= np.outer(curvature[inside] * unit[inside], unit[inside])
        gradient = lam * (unit + self.l1_ratio * np.sign(x) + self.l2_ratio * x)
        return _Quadratic(free, gradient, hessian)

    def _smooth_box(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the free entries may move. An entry under |·| must also keep its sign."""
        x = self.x[free]
        has_kink = self._is_alone[free] | (self.l1_ratio > 0)
        low = np.where(has_kink & (x > 0), np.maximum(self.lower[free], 0.0), self.lower[free])
        high = np.where(has_kink & (x < 0), np.minimum(self.upper[free], 0.0), self.upper[free])
        return low, high

    def _newton_step(self, lam: float) -> bool:
        """Take a Newton step in the free entries. Returns False if it would not lower the cost."""
        free, penalty_gradient, hessian = self._quadratic(lam)
        if not len(free):
            return True
        descent = self.correlations[free] - penalty_gradient
        if not self._is_alone[free].all():
            return self._newton_step_with_groups(lam, free, hessian, descent)
        low, high = self._smooth_box(free)
        values = newton_step_in_box(hessian, descent, self.x[free], low, high)
        return self._move_if_better(lam, free, values)

    def _newton_step_with_groups(
        self, lam: float, free: np.ndarray, hessian: np.ndarray, descent: np.ndarray
    ) -> bool:
        """A norm is far from quadratic, so here the Newton step only sets each group's new norm η.

        The entries then minimise the objective with (‖x_g‖²/η + η)/2 in the place of ‖x_g‖. That is
        quadratic, lies above ‖x_g‖, and touches it where ‖x_g‖ = η.
        """
        x = self.x[free]
        low, high = self._smooth_box(free)
        grouped = np.flatnonzero(~self._is_alone[free])
        groups, column_of = np.unique(self._group_of[free][grouped], return_inverse=True)
        norms = self._group_norms(self.x)[groups]
        directions = np.zeros((len(free), len(groups)))  # a column for each group's unit vector
        directions[grouped, column_of] = x[grouped] / norms[column_of]
        newton_norms = _norms_after_newton_step(hessian, descent, directions, norms)

        gram = self._gram_of(free)
        descent_without_norms = descent + lam * directions.sum(axis=1)
        for fraction in BACKTRACKING:
            eta = (norms + fraction * (newton_norms - norms))[column_of]
            ridge = np.zeros(len(free))
            ridge[grouped] = lam / np.maximum(eta, 1e-12 * norms[column_of])
            ridged = gram + np.diag(ridge + lam * self.l2_ratio)
            values = newton_step_in_box(ridged, descent_without_norms - ridge * x, x, low, high)
            values[grouped[eta == 0]] = 0.0
            if self._move_if_better(lam, free, values):
                return True
        return False

    def _move_if_better(self, lam: float, free: np.ndarray, values: np.ndarray) -> bool:
        """Give the free entries these values if that lowers the objective, and say if it did."""
        trial = self.x.copy()
        trial[free] = values
        step = trial - self.x
        gram_step = self.gram @ step
        misfit_change = step @ (gram_step / 2 - self.correlations)
        if not misfit_change + lam * self._penalty_change(trial) < 0:
            return False
        self.x[:] = trial
        self.correlations -= gram_step
        return True

    def _penalty_change(self, trial: np.ndarray) -> float:
        """P(trial) − P(x), in a form that does not cancel when the two are close."""
        step = trial - self.x
        total = trial + self.x
        # ‖t‖ − ‖x‖ = (t − x)·(t + x) / (‖t‖ + ‖x‖)
        norm_sums = self._group_norms(trial) + self._group_norms(self.x)
        products = np.bincount(self._group_of, step * total)
        of_groups = np.sum(products / np.where(norm_sums > 0, norm_sums, 1.0))
        of_l1 = self.l1_ratio * np.sum(np.abs(trial) - np.abs(self.x))
        of_l2 = self.l2_ratio * (step @ total) / 2
        return float(of_groups + (of_l1 + of_l2))


def _norms_after_newton_step(
    hessian: np.ndarray, descent: np.ndarray, directions: np.ndarray, norms: np.ndarray
) -> np.ndarray:
    """The groups' norms after a Newton step that keeps them from going negative.

    With U = `directions`, a step s changes the norms by Uᵀs. Minimising over all else leaves a
    quadratic in the norms, whose Hessian is (UᵀH⁻¹U)⁻¹ and whose free step is UᵀH⁻¹·descent.
    """
    halves = Cholesky(hessian).half_solve(np.column_stack([directions, descent]))
    products = halves[:, :-1].T @ halves
    reduced_hessian = Cholesky(products[:, :-1]).inverse()
    free_step = products[:, -1]
    low = np.zeros_like(norms)
    high = np.full_like(norms, np.inf)
    return newton_step_in_box(reduced_hessian, reduced_hessian @ free_step, norms, low, high)
