"""`bounded-cg`: a smooth prior with bounds, by the method of multipliers.

The problem
    minimise  ½‖Ax − b‖² + (α/2) xᵀQ⁻¹x   subject to  lower ≤ x ≤ upper

Symbols
    ν          The Lagrange multipliers of the bounds, one for each entry.
    ρ          The weights of a quadratic penalty on leaving the bounds. They are a common factor
               times α/Qᵢᵢ, the prior's own weight on an entry, so that they have no units.
    excess(y)  How far y lies outside its bounds: y − clip(y, lower, upper).
    w          Q⁻¹x. It is updated along with x, so that Q is never inverted.

The steps
    1. For fixed ν and ρ, take steps of nonlinear conjugate gradients, preconditioned by Q, on the
       augmented Lagrangian

           ½‖Ax − b‖² + (α/2) xᵀQ⁻¹x + ½ Σ ρ·excess(x + ν/ρ)².

    2. When its gradient has fallen enough, set ν = ρ·excess(x + ν/ρ), and go back to 1. If the
       bounds are still violated nearly as much as last time, raise ρ as well.
    3. Under the discrepancy principle, change α whenever the problem is roughly solved.

    In the limit, ν is nonzero only where x is on a bound, and x is the constrained minimiser. The
    memory in use does not grow. The method of multipliers is Hestenes's (1969),
    doi:10.1007/BF00927673. The scaling of ρ and the search for α are ours.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .problem import Problem, Settings
from .space import Space, ratio, require_finite
from .state import stored_as

BOUNDED = "bounded-cg"

# ν is updated when the gradient has fallen to this fraction. More accuracy is wasted on an old ν.
GRADIENT_REDUCTION = 0.2
# ρ grows by this factor unless an update of ν has cut the violation to this fraction. A larger ρ
# makes ν converge faster, but the conjugate gradients more slowly.
PENALTY_GROWTH = 3.0
VIOLATION_REDUCTION = 0.4
# A violation below this fraction of the error in x says nothing of ρ, and does not raise it.
NEGLIGIBLE_VIOLATION = 0.1
# Beyond this factor, the penalty would hide the rest of the objective in rounding.
MAX_PENALTY = 1e12

# The line search ends at this relative accuracy. It seldom needs more than three of its passes.
LINE_TOLERANCE = 1e-4
MAX_LINE_PASSES = 12

# While α is sought, a problem counts as solved at this relative error.
ROUGH_ACCURACY = 1e-3
# α moves by this factor until the noise level is bracketed.
ALPHA_STEP = 4.0
# An interpolated α stays this fraction of the bracket away from its ends, so the bracket shrinks.
BRACKET_MARGIN = 0.1
# The search ends when the misfit is this near to its target, relative to it. That is about what a
# rough solution can resolve.
MISFIT_TOLERANCE = 3e-4
# It also ends, since the target is out of reach, if a step in α changes the misfit by less than
# this, or if the bracket is narrower than ROUGH_ACCURACY.
FLAT_MISFIT = 1e-4


@dataclass
class Multipliers:
    """The progress of steps 1 and 2. Gradients g are measured as gᵀQg."""

    penalty_factor: float = stored_as("stiffness", 1.0)  # ρ over α/Qᵢᵢ
    gradient: float = 0.0  # in the last iteration; 0 starts the conjugate directions afresh
    first_gradient: float = 0.0  # just after the last update of ν
    # At the last update of ν, relative to x: the largest violation of a bound, and about the error.
    violation: float = stored_as("breach", math.inf)
    accuracy: float = math.inf


@dataclass
class AlphaBracket:
    """The nearest α so far on each side of the noise level, or 0, with their misfits."""

    alpha_low: float = 0.0
    misfit_low: float = 0.0
    alpha_high: float = 0.0
    misfit_high: float = 0.0
    alpha_found: bool = False

    def next_alpha(self, alpha: float, misfit: float, target: float) -> tuple[float, bool]:
        """Take in the misfit at `alpha`. Returns the α to try next, and whether to stop instead."""
        last_misfit = self.misfit_high or self.misfit_low
        if misfit > target:
            self.alpha_high = alpha
            self.misfit_high = misfit
        else:
            self.alpha_low = alpha
            self.misfit_low = misfit
        is_met = abs(misfit / target - 1) <= MISFIT_TOLERANCE

        if not (self.alpha_low and self.alpha_high):
            is_flat = abs(misfit - last_misfit) <= FLAT_MISFIT * misfit
            factor = 1 / ALPHA_STEP if self.alpha_high else ALPHA_STEP
            return alpha * factor, is_met or is_flat
        # Take the misfit to be linear in log α.
        share = (target - self.misfit_low) / (self.misfit_high - self.misfit_low)
        share = min(max(share, BRACKET_MARGIN), 1 - BRACKET_MARGIN)
        width = self.alpha_high / self.alpha_low
        return self.alpha_low * width**share, is_met or width < 1 + ROUGH_ACCURACY


class BoundedSpace(Space):
    """Its search space is one direction, so y is the length of the step along it."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        assert problem.smooth_bounds is not None
        self.lower, self.upper = problem.smooth_bounds
        unknowns = self.A.unknowns
        self.x = self.state.vector("x", unknowns)
        self.w = self.state.vector("w", unknowns)
        self.nu = self.state.vector("nu", unknowns)
        self.direction = self.state.vector("direction", unknowns)
        self.dual_direction = self.state.vector("dual_direction", unknowns)  # Q⁻¹·direction
        self.last_gradient = self.state.vector("last_gradient", unknowns)
        self.r = self.state.vector("r", self.A.data)  # b − Ax
        self.multipliers = self.state.keep(Multipliers())
        self.bracket = self.state.keep(AlphaBracket())
        self._smooth_norm = 0.0  # xᵀQ⁻¹x
        self._A_direction = np.zeros(0)
        self._precisions: np.ndarray | None = None  # 1/Qᵢᵢ

    def admits_prior(self) -> bool:
        return not self.team.any(np.any(self.lower > 0) or np.any(self.upper < 0))

    def start(self) -> None:
        self.r[:] = self.problem.b
        if isinstance(self.settings.alpha, float):
            self.state.alpha = self.settings.alpha
            self.bracket.alpha_found = True
            return
        # The search for α comes down from the curvature of the misfit along its gradient.
        descent = self.A.adjoint(self.r)
        step = self.problem.Q(descent)
        curvature = self.team.norm(self.A.forward(step)) ** 2
        length = self.team.dot(step, descent)
        self.state.alpha = curvature / length if curvature > 0 else 1.0

    def expand(self) -> None:
        """The next direction, by Polak and Ribière's formula."""
        progress = self.multipliers
        gradient = self.state.alpha * self.w - self.A.adjoint(self.r) + self._penalty_gradient()
        preconditioned = self.problem.Q(gradient)
        sums = self.team.sums(
            own=gradient @ preconditioned, with_last=self.last_gradient @ preconditioned
        )
        require_finite(sums["own"])
        if progress.gradient > 0:
            beta = max(sums["own"] - sums["with_last"], 0.0) / progress.gradient
        else:
            beta = 0.0
            progress.first_gradient = sums["own"]
        self.direction *= beta
        self.direction -= preconditioned
        self.dual_direction *= beta
        self.dual_direction -= gradient
        self.last_gradient[:] = gradient
        progress.gradient = max(sums["own"], 0.0)
        self._A_direction = self.A.forward(self.direction)

    def project(self) -> np.ndarray:
        """The best step along the direction, by Newton's method within a bracket.

        The slope of the objective is piecewise linear and rises, so a few passes find its root.
        """
        direction = self.direction
        image = self._A_direction
        alpha = self.state.alpha
        quadratic = self.team.sums(
            slope=alpha * (self.w @ direction) - self.r @ image,
            curvature=alpha * (self.dual_direction @ direction) + image @ image,
        )
        weighted = self._rho() * direction
        shifted = self.x + self.nu / self._rho()
        step = 0.0
        low = -math.inf
        high = math.inf
        for _ in range(MAX_LINE_PASSES):
            excess = self._excess(shifted + step * direction)
            penalty = self.team.sums(
                slope=weighted @ excess, curvature=weighted @ (direction * (excess != 0))
            )
            slope = quadratic["slope"] + step * quadratic["curvature"] + penalty["slope"]
            curvature = quadratic["curvature"] + penalty["curvature"]
            if slope < 0:
                low = step
            else:
                high = step
            change = -slope / curvature if curvature > 0 else 0.0
            step += change
            if not low <= step <= high:
                step = (low + high) / 2
            if not self.team.any(abs(change) > LINE_TOLERANCE * abs(step)):
                break
        return np.array([step])

    def update(self, y: np.ndarray) -> None:
        (step,) = y
        self.x += step * self.direction
        self.w += step * self.dual_direction
        self.r -= step * self._A_direction
        sums = self.team.sums(
            misfit=self.r @ self.r,
            size=self.x @ self.w,
            moved=step**2 * (self.direction @ self.dual_direction),
            error=self.local_error(),
        )
        self.state.residual = sums["misfit"] ** 0.5
        self._smooth_norm = max(sums["size"], 0.0)
        relative_step = ratio(max(sums["moved"], 0.0), self._smooth_norm)
        self.conclude(relative_step, self._smooth_norm, 0.0, sums["error"])

    def proposals(self) -> dict[str, float]:
        progress = self.multipliers
        has_fallen = progress.gradient <= GRADIENT_REDUCTION**2 * progress.first_gradient
        is_solved = self._inner_error() <= self.settings.tolerance
        return {"update_multipliers": has_fallen or is_solved}

    def restart(self, agreed: Mapping[str, float]) -> None:
        if not agreed["update_multipliers"] or self.has_converged:
            return
        self._update_multipliers()
        if self.bracket.alpha_found:
            return
        if self.team.any(self.multipliers.accuracy <= ROUGH_ACCURACY):
            self._update_alpha()

    def settled(self) -> bool:
        return self.bracket.alpha_found and self.multipliers.accuracy <= self.settings.tolerance

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        if not self.has_converged:
            return self.x, None
        # x is now within the tolerance of the bounds that hold it. Put it exactly on them.
        x = np.where(self.nu < 0, self.lower, self.x)
        x = np.where(self.nu > 0, self.upper, x)
        return np.clip(x, self.lower, self.upper), None

    def smooth_dual(self) -> np.ndarray:
        return self.w

    def findings(self) -> dict[str, int]:
        return {"at_bounds": int(self.team.sum([np.count_nonzero(self.nu)])[0])}

    def notes(self) -> list[str]:
        if self.state.stop is None or self.has_converged:
            return []
        return ["The bounds hold only once the run has converged."]

    def _update_multipliers(self) -> None:
        progress = self.multipliers
        shift = self.nu / self._rho()
        excess = self._excess(self.x + shift)
        # This is the change in ν/ρ. It counts an entry that ν holds off its bound as a violation.
        violation = self.team.peak(excess - shift) / (self.team.peak(self.x) or 1.0)
        self.nu[:] = self._rho() * excess

        inner_error = self._inner_error()
        is_slow = violation > VIOLATION_REDUCTION * progress.violation
        if is_slow and violation > NEGLIGIBLE_VIOLATION * inner_error:
            progress.penalty_factor = min(PENALTY_GROWTH * progress.penalty_factor, MAX_PENALTY)
        progress.accuracy = max(violation, inner_error)
        progress.violation = violation
        progress.gradient = 0.0

    def _update_alpha(self) -> None:
        state = self.state
        alpha, is_found = self.bracket.next_alpha(state.alpha, state.residual, self.target)
        self.bracket.alpha_found = self.team.any(is_found)
        if not self.bracket.alpha_found:
            state.alpha = float(alpha)
            self.multipliers.accuracy = math.inf
            self.multipliers.violation = math.inf

    def _inner_error(self) -> float:
        """A bound on the relative distance from x to the minimiser for the present ν and ρ."""
        return ratio(self.multipliers.gradient, self.state.alpha**2 * self._smooth_norm)

    def _rho(self) -> np.ndarray:
        if self._precisions is None:
            covariance = self.problem.covariance
            variances = np.ones(len(self.x)) if covariance is None else covariance.diagonal()
            # An entry whose prior variance is 0 cannot move, so any weight will do for it.
            self._precisions = 1 / np.where(variances > 0, variances, 1.0)
        return self.multipliers.penalty_factor * self.state.alpha * self._precisions

    def _excess(self, y: np.ndarray) -> np.ndarray:
        return y - np.clip(y, self.lower, self.upper)

    def _penalty_gradient(self) -> np.ndarray:
        rho = self._rho()
        return rho * self._excess(self.x + self.nu / rho)
