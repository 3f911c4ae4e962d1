"""Bounds by the direct method: a primal-dual active set. The package's opening has the symbols.

For multipliers ν of the bounds, as in `bounded.py`, the minimiser is

    x = x₀ − Σν,      Σ = C − CAᵀS⁻¹AC,

where x₀ is the answer without bounds, and Σ is the posterior covariance. Each iteration:

1. Guess the *active* unknowns, which lie on a bound: those that are beyond one, and those whose
   multipliers still push inwards. The other multipliers become zero.
2. Find the multipliers that put the active unknowns on their bounds. That is a solve with their
   part of Σ, by conjugate gradients, preconditioned by a sparse inverse of their part of C.
3. Find x for those multipliers, by a step of refinement.

The method is Hintermüller, Ito and Kunisch's (2002). It usually ends within 10 to 20 iterations,
but it can cycle. Step 2 is therefore made more accurate whenever progress is slow, and if that does
not help, the run goes on by the method of multipliers, which always converges.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._operators.vecchia import inverse_factor
from ..bounded import BoundedSpace
from ..problem import Problem, Settings
from .space import DirectSpace
from .system import covariance_of

# Step 2 reduces its residual by this factor at first. More is wasted on a set that will change.
_FIRST_REDUCTION = 0.1
# An iteration is slow if it does not bring the violation below this part of the least so far. Each
# slow one multiplies the reduction by the next number.
_PROGRESS = 0.9
_TIGHTENING = 0.3
# At this reduction, step 2 is as good as exact.
_BEST_REDUCTION = 1e-6
# After so many slow iterations in a row, the active set is taken to be cycling.
_MOST_SLOW_IN_A_ROW = 10
# Step 2 takes at most so many products with Σ.
_MOST_INNER_STEPS = 200


@dataclass
class ActiveSetProgress:
    # Violations are of the conditions for a minimum, in prior sd.
    largest_violation: float = math.inf  # of any unknown, in the last iteration
    least_violation_norm: float = math.inf  # of all of them, in the last that was not slow
    slow_iterations: int = 0
    slow_in_a_row: int = 0
    has_given_way: bool = False  # to the method of multipliers


class DirectBoundedSpace(DirectSpace, BoundedSpace):
    """It is a `BoundedSpace` once it has given way. Both keep x, w and ν in the same vectors."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.active_set = self.state.keep(ActiveSetProgress())

    def expand(self) -> None:
        if self.active_set.has_given_way:
            BoundedSpace.expand(self)
            return
        x = self.x
        if self.state.iteration > 1:
            x = self._update_active_multipliers()
        self.refine(x)

    def project(self) -> np.ndarray:
        if self.active_set.has_given_way:
            return BoundedSpace.project(self)
        return DirectSpace.project(self) - self.nu / self.alpha

    def update(self, y: np.ndarray) -> None:
        progress = self.active_set
        if progress.has_given_way:
            BoundedSpace.update(self, y)
            return
        DirectSpace.update(self, y)
        # This is zero where ν is zero within the bounds, and where ν pushes inwards from a bound.
        violations = self.x - np.clip(self._shifted(), self.lower, self.upper)
        violations /= np.sqrt(np.where(self._variances > 0, self._variances, np.inf))
        progress.largest_violation = self.team.peak(violations)
        norm = self.team.broadcast(self.team.norm(violations))
        if norm >= _PROGRESS * progress.least_violation_norm:
            progress.slow_iterations += 1
            progress.slow_in_a_row += 1
        elif self.state.iteration > 1:
            progress.least_violation_norm = norm
            progress.slow_in_a_row = 0

    def proposals(self) -> dict[str, float]:
        if self.active_set.has_given_way:
            return BoundedSpace.proposals(self)
        return {}

    def restart(self, agreed: Mapping[str, float]) -> None:
        progress = self.active_set
        if progress.has_given_way:
            BoundedSpace.restart(self, agreed)
        elif progress.slow_in_a_row >= _MOST_SLOW_IN_A_ROW and not self._is_within_tolerance():
            progress.has_given_way = True
            for vector in (self.x, self.w, self.nu):
                vector[:] = 0.0
            BoundedSpace.start(self)

    def settled(self) -> bool:
        if self.active_set.has_given_way:
            return BoundedSpace.settled(self)
        # What refinement leaves of a step is below the step's square.
        is_refined = self.state.history["step"][-1] ** 2 <= self.settings.tolerance
        return is_refined and self._is_within_tolerance()

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        return BoundedSpace.parts(self)

    def _is_within_tolerance(self) -> bool:
        return self.active_set.largest_violation <= self.settings.tolerance

    @cached_property
    def _variances(self) -> np.ndarray:
        """The diagonal of C."""
        return covariance_of(self.problem).diagonal() / self.alpha

    def _shifted(self) -> np.ndarray:
        """Where each unknown would go under the prior alone, if its own multiplier let go."""
        return self.x + self._variances * self.nu

    def _update_active_multipliers(self) -> np.ndarray:
        """Steps 1 and 2. Returns x for the new multipliers and the old y."""
        shifted = self._shifted()
        targets = np.clip(shifted, self.lower, self.upper)
        is_active = (shifted != targets) & (self._variances > 0)
        change = np.where(is_active, 0.0, -self.nu)
        active = np.flatnonzero(is_active)
        residual = (self.x - targets)[active]
        if self.team.any(change.any()):
            residual -= self.system.posterior_times(change, active)
        change[active] = self._solve_on(active, residual)
        self.nu += change
        return self.x - self.problem.Q(change) / self.alpha

    def _solve_on(self, active: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Conjugate gradients with the active unknowns' rows and columns of Σ."""
        team = self.team
        factor = inverse_factor(covariance_of(self.problem), active)
        reduction = _FIRST_REDUCTION * _TIGHTENING**self.active_set.slow_iterations
        reduction = max(reduction, _BEST_REDUCTION)
        solution = np.zeros(len(active))
        direction = np.zeros(len(active))
        whole = self.A.unknowns.zeros()
        first_size = 0.0
        last_size = math.inf
        for _ in range(_MOST_INNER_STEPS):
            preconditioned = factor.T @ (factor @ residual)
            size = team.dot(residual, preconditioned)
            first_size = first_size or size
            if team.any(size <= reduction**2 * first_size):
                break
            direction = preconditioned + size / last_size * direction
            whole[active] = direction
            product = self.system.posterior_times(whole, active)
            curvature = team.dot(direction, product)
            if team.any(curvature <= 0):
                break  # Σ is singular on this set.
            solution += size / curvature * direction
            residual = residual - size / curvature * product
            last_size = size
        return solution
