"""Rules that pick λ for a projected problem. A new rule is a function and a row of RULES."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy  # It imports scipy.optimize, which is slow, only when that is used.

from .problem import Diagonal, Projected


@dataclass
class AdaptiveWeight:
    """The running mean from which `wgcv` takes its ω."""

    omega_sum: float = 0.0
    omega_count: int = 0


@dataclass
class Evidence:
    """What the rules know beside the projected problem. The data are whitened, so σ = 1."""

    target: float  # η√m
    previous: float = math.nan  # the last λ
    weight: float | None = None  # wgcv's ω; None adapts it
    adaptive: AdaptiveWeight = field(default_factory=AdaptiveWeight)
    # For `optimal`: ZᵀZ and Zᵀ(truth − x₀).
    truth: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None


def discrepancy(problem: Projected, evidence: Evidence, least: float = 0.0) -> float:
    """The λ at which ‖b − Ax‖ = η√m, or `least` if the misfit is above that there."""
    if problem.residual(least) >= evidence.target:
        return least
    low, high = problem.span
    low = max(low, least)

    def excess(log: float) -> float:
        return problem.residual(math.exp(log)) - evidence.target

    if low >= high or excess(math.log(low)) >= 0:
        return low
    # The root is usually near the last one, and a narrow bracket saves most of the search.
    if low < 2 * evidence.previous < high and excess(math.log(2 * evidence.previous)) > 0:
        high = 2 * evidence.previous
    elif excess(math.log(high)) <= 0:
        return high
    return math.exp(scipy.optimize.brentq(excess, math.log(low), math.log(high), xtol=1e-13))


def secant(problem: Projected, evidence: Evidence) -> float:
    """One secant step from the last λ towards the discrepancy principle's."""
    low, high = problem.span
    lam = evidence.previous if evidence.previous > 0 else 1e-14 * high
    least = problem.residual(0.0)
    gain = problem.residual(lam) - least
    if gain != 0:
        lam *= abs((evidence.target - least) / gain)
    return min(max(lam, low), high)


def gcv(problem: Projected, evidence: Evidence) -> float:
    """The λ that minimises ‖My − c‖² / (rows − trace)²."""
    return _weighted_gcv(problem.diagonal, 1.0)


def wgcv(problem: Projected, evidence: Evidence) -> float:
    """GCV with ω·trace. The adaptive ω is the mean, over the iterations, of the ω ≤ 1 that would
    make the smallest squared singular value a stationary point (Chung, Nagy and O'Leary, 2008)."""
    form, mean = problem.diagonal, evidence.adaptive
    if evidence.weight is not None:
        return _weighted_gcv(form, evidence.weight)
    if not form.s.any():
        return 0.0
    lam = float(form.s[form.s > 0].min()) ** 2
    fit, trace = _slope(form.fit, math.log(lam)), _slope(form.trace, math.log(lam))
    below = fit * form.trace(lam) - 2 * form.fit(lam) * trace
    omega = min(1.0, form.rows * fit / below) if below > 0 else 1.0
    mean.omega_sum += omega
    mean.omega_count += 1
    return _weighted_gcv(form, mean.omega_sum / mean.omega_count)


def upre(problem: Projected, evidence: Evidence) -> float:
    """The λ that minimises ‖My − c‖² + 2·variance·trace."""
    form = problem.diagonal
    return _minimise(lambda lam: form.fit(lam) + 2 * form.variance * form.trace(lam), form.span)


def optimal(problem: Projected, evidence: Evidence) -> float:
    """The λ that brings the iterate nearest to the known solution."""
    assert evidence.truth is not None
    form = problem.diagonal
    gram, towards = evidence.truth()

    def error(lam: Any) -> Any:
        y = form.coefficients(lam) @ form.X.T
        return np.sum((y @ gram - 2 * towards) * y, axis=-1)

    return _minimise(error, form.span)


RULES: dict[str, Callable[[Projected, Evidence], float]] = {
    "discrepancy": discrepancy,
    "secant": secant,
    "gcv": gcv,
    "wgcv": wgcv,
    "upre": upre,
    "optimal": optimal,
}


def _weighted_gcv(form: Diagonal, omega: float) -> float:
    """With ω > 1 the denominator can pass through zero, and only the λ above that pole count."""

    def free(lam: Any) -> Any:
        return form.rows - omega * form.trace(lam)

    low, high = form.span
    if omega > 1 and free(low) <= 0 < free(high):
        pole = scipy.optimize.brentq(lambda log: free(math.exp(log)), math.log(low), math.log(high))
        low = 1.001 * math.exp(pole)
    return _minimise(lambda lam: form.fit(lam) / free(lam) ** 2, (low, high))


def _slope(function: Callable[[Any], Any], log: float) -> float:
    """The derivative in log λ, exact to rounding, by a complex step."""
    return float(function(np.exp(log + 1e-30j)).imag) * 1e30


def _minimise(function: Callable[[Any], Any], span: tuple[float, float]) -> float:
    """The global minimiser: a scan, then the root of the slope, which rounding moves far less."""
    low, high = math.log(span[0]), math.log(span[1] * 1e-4)
    logs = np.linspace(low, high, 2 + int(5 * abs(high - low)))
    best = int(np.argmin(function(np.exp(logs))))
    left, right = logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)]
    if _slope(function, left) < 0 < _slope(function, right):
        return math.exp(
            scipy.optimize.brentq(lambda log: _slope(function, log), left, right, xtol=1e-13)
        )
    return math.exp(logs[best])
