"""A smooth prior with bounds l ≤ x ≤ u, by the method of multipliers.

For multipliers ν and stiffnesses ρ, conjugate gradients minimise

    ½‖Ax − b‖² + (α/2) xᵀQ⁻¹x + ½ Σ ρ·beyond(x + ν/ρ)²

where beyond(y) is how far y lies outside its bounds. Once the gradient has fallen enough,
ν becomes ρ·beyond(x + ν/ρ). At the limit, ν is nonzero only where x is at a bound, and x is the
constrained minimiser. Q is the preconditioner, and x = Qw is carried with w, so that Q is never
inverted. The memory in use does not grow.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .problem import Problem, Settings
from .space import Space, ratio, require_finite

BOUNDED = "bounded-cg"

# The multipliers are renewed when the gradient has fallen to this fraction.
_ENOUGH = 0.2
# The stiffness grows by a factor unless a renewal has cut the violation by another.
_GROWTH, _PROGRESS = 3.0, 0.4
# While a rule is still searching for α, a problem counts as solved at this tolerance.
_ROUGH = 1e-3


@dataclass
class Multipliers:
    stiffness: float = 1.0  # ρ, over the prior's own α/Qᵢᵢ
    gradient: float = 0.0  # gᵀQg in the last iteration; 0 to start the directions afresh
    first_gradient: float = 0.0  # the same just after the last renewal
    breach: float = math.inf  # the last renewal's largest violation, relative to max|x|
    accuracy: float = math.inf  # about the relative error of x at the last renewal
    # For the discrepancy principle: the nearest α on each side of it so far, with their misfits.
    alpha_low: float = 0.0
    misfit_low: float = 0.0
    alpha_high: float = 0.0
    misfit_high: float = 0.0
    alpha_found: bool = False


class BoundedSpace(Space):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        assert problem.smooth_bounds is not None
        self.lower, self.upper = problem.smooth_bounds
        names = ("x", "w", "nu", "direction", "dual_direction", "last_gradient")
        self.x, self.w, self.nu, self.d, self.e, self.last = (
            self.state.vector(name, self.A.unknowns) for name in names
        )
        self.r = self.state.vector("r", self.A.data)
        self.kept = self.state.keep(Multipliers())
        self._size = 0.0  # xᵀQ⁻¹x
        self._image = self._precision = np.zeros(0)

    def admits_prior(self) -> bool:
        return not self.team.any(np.any(self.lower > 0) or np.any(self.upper < 0))

    def start(self) -> None:
        self.r[:] = self.problem.b
        if isinstance(self.settings.alpha, float):
            self.state.alpha, self.kept.alpha_found = self.settings.alpha, True
            return
        # The search for α comes down from the curvature of the misfit along its gradient.
        gradient = self.A.adjoint(self.r)
        step = self.problem.Q(gradient)
        curved, size = self.team.norm(self.A.forward(step)) ** 2, self.team.dot(step, gradient)
        self.state.alpha = curved / size if curved > 0 else 1.0

    def expand(self) -> None:
        """The next direction, by Polak and Ribière's formula."""
        kept, alpha = self.kept, self.state.alpha
        g = alpha * self.w - self.A.adjoint(self.r) + self._force(self.x)
        z = self.problem.Q(g)
        sums = self.team.sums(own=g @ z, last=self.last @ z)
        require_finite(sums["own"])
        beta = max(sums["own"] - sums["last"], 0.0) / kept.gradient if kept.gradient > 0 else 0.0
        for direction, new in ((self.d, z), (self.e, g)):
            direction *= beta
            direction -= new
        if kept.gradient == 0:
            kept.first_gradient = sums["own"]
        self.last[:], kept.gradient = g, max(sums["own"], 0.0)
        self._image = self.A.forward(self.d)

    def project(self) -> np.ndarray:
        """The best step along the direction. The slope is piecewise linear and rises, so Newton's
        method within a bracket ends after a few passes."""
        d, image, alpha, rho = self.d, self._image, self.state.alpha, self._rho()
        sums = self.team.sums(
            slope=alpha * (self.w @ d) - self.r @ image, curve=alpha * (self.e @ d) + image @ image
        )
        stiff, shifted = rho * d, self.x + self._shift()
        step, low, high = 0.0, -math.inf, math.inf
        for _ in range(12):
            beyond = self._beyond(shifted + step * d)
            wall = self.team.sums(slope=stiff @ beyond, curve=stiff @ (d * (beyond != 0)))
            slope = sums["slope"] + step * sums["curve"] + wall["slope"]
            low, high = (step, high) if slope < 0 else (low, step)
            curve = sums["curve"] + wall["curve"]
            change = -slope / curve if curve > 0 else 0.0
            inside = low <= step + change <= high
            step = step + change if inside else (low + high) / 2
            if not self.team.any(abs(change) > 1e-4 * abs(step)):
                break
        return np.array([step])

    def update(self, y: np.ndarray) -> None:
        self.x += y[0] * self.d
        self.w += y[0] * self.e
        self.r -= y[0] * self._image
        sums = self.team.sums(
            misfit=self.r @ self.r,
            size=self.x @ self.w,
            moved=y[0] ** 2 * (self.d @ self.e),
            error=self.local_error(),
        )
        self.state.residual, self._size = sums["misfit"] ** 0.5, max(sums["size"], 0.0)
        self.conclude(ratio(max(sums["moved"], 0.0), self._size), self._size, 0.0, sums["error"])

    def proposals(self) -> dict[str, float]:
        kept = self.kept
        small = self._relative(kept.gradient) <= 0.3 * self.settings.tolerance
        return {"renew": small or kept.gradient <= _ENOUGH**2 * kept.first_gradient}

    def restart(self, agreed: Mapping[str, float]) -> None:
        if not agreed["renew"] or (self.state.stop and self.state.stop.status == "converged"):
            return
        kept, shift = self.kept, self._shift()
        beyond = self._beyond(self.x + shift)
        breach = self.team.peak(beyond - shift) / (self.team.peak(self.x) or 1.0)
        self.nu[:] = self._rho() * beyond
        if breach > max(_PROGRESS * kept.breach, 0.1 * self._relative(kept.gradient)):
            kept.stiffness = min(_GROWTH * kept.stiffness, 1e12)
        kept.accuracy = max(breach, self._relative(kept.gradient))
        kept.breach, kept.gradient = breach, 0.0
        if not kept.alpha_found and self.team.any(kept.accuracy <= _ROUGH):
            self._next_alpha()

    def settled(self) -> bool:
        return self.kept.alpha_found and self.kept.accuracy <= self.settings.tolerance

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Once the run has converged, x is within the tolerance of the bounds that hold it, and is
        put exactly on them."""
        if self.state.stop is None or self.state.stop.status != "converged":
            return self.x, None
        held = np.where(self.nu < 0, self.lower, np.where(self.nu > 0, self.upper, self.x))
        return np.clip(held, self.lower, self.upper), None

    def findings(self) -> dict[str, int]:
        return {"at_bounds": int(self.team.sum([np.count_nonzero(self.nu)])[0])}

    def notes(self) -> list[str]:
        if self.state.stop is None or self.state.stop.status == "converged":
            return []
        return ["The bounds hold only once the run has converged."]

    def _next_alpha(self) -> None:
        """Step α by factors of 4 until the noise level is bracketed, then interpolate."""
        kept, state, misfit = self.kept, self.state, self.state.residual
        flat = abs(misfit - (kept.misfit_high or kept.misfit_low)) <= 1e-4 * misfit
        if misfit > self.target:
            kept.alpha_high, kept.misfit_high = state.alpha, misfit
        else:
            kept.alpha_low, kept.misfit_low = state.alpha, misfit
        if kept.alpha_low and kept.alpha_high:
            share = (self.target - kept.misfit_low) / (kept.misfit_high - kept.misfit_low)
            alpha = kept.alpha_low * (kept.alpha_high / kept.alpha_low) ** np.clip(share, 0.1, 0.9)
            flat = kept.alpha_high < 1.001 * kept.alpha_low
        else:
            alpha = state.alpha * (0.25 if kept.alpha_high else 4.0)
        kept.alpha_found = self.team.any(flat or abs(misfit / self.target - 1) <= 3e-4)
        if not kept.alpha_found:
            state.alpha, kept.accuracy, kept.breach = float(alpha), math.inf, math.inf

    def _relative(self, gradient: float) -> float:
        """A bound on the error of x for the present multipliers, relative to x."""
        return ratio(gradient, self.state.alpha**2 * self._size)

    def _rho(self) -> np.ndarray:
        """An entry whose prior sd is 0 cannot move, so any stiffness will do for it."""
        if len(self._precision) != len(self.x):
            covariance = self.problem.covariance
            variances = np.ones(len(self.x)) if covariance is None else covariance.diagonal()
            self._precision = 1 / np.where(variances > 0, variances, 1.0)
        return self.kept.stiffness * self.state.alpha * self._precision

    def _shift(self) -> np.ndarray:
        return self.nu / self._rho()

    def _beyond(self, y: np.ndarray) -> np.ndarray:
        return y - np.clip(y, self.lower, self.upper)

    def _force(self, x: np.ndarray) -> np.ndarray:
        return self._rho() * self._beyond(x + self._shift())
