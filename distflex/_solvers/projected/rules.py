"""Rules that pick λ for a projected problem. A new rule is a function and a row of RULES.

The data are whitened, so the noise has variance 1. The *trace* is that of the influence matrix,
which maps the data to their fit. It counts the degrees of freedom that the fit uses.

    discrepancy   the misfit equals the noise level (Morozov's principle)
    secant        one secant step towards that
    gcv           generalised cross-validation, which needs no σ: Golub, Heath and Wahba (1979),
                  https://doi.org/10.1080/00401706.1979.10489751
    wgcv          GCV with a weight on the trace, after Chung, Nagy and O'Leary (2008)
    upre          the unbiased estimate of the predictive risk
    optimal       the least error, for experiments in which the truth is known

Chung and Palmer (2015) apply these to projected problems, https://doi.org/10.1137/140975024.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy  # It imports scipy.optimize, which is slow, only when that is used.

from .problem import DiagonalForm, Projected

# Roots in log λ are found almost to rounding, so that all rank counts agree on them.
LOG_TOLERANCE = 1e-13
# The secant rule's first λ, as a fraction of the top of the range: 1% of the largest s².
FIRST_SECANT_LAMBDA = 1e-14
# A search for a minimum stops at this fraction of the top of the range. Above it, scores are
# flat to rounding.
HIGHEST_SCANNED = 1e-4
# The search tries this many λ for each factor of e. Scores have no narrower dips.
SCAN_DENSITY = 5
# Weighted GCV starts its search this factor above a pole, where its score is finite.
ABOVE_POLE = 1.001
# The imaginary step of a complex-step derivative. Any tiny number gives the same result.
COMPLEX_STEP = 1e-30


@dataclass
class AdaptiveWeight:
    """The running mean from which `wgcv` takes its weight ω."""

    omega_sum: float = 0.0
    omega_count: int = 0


@dataclass
class RuleInputs:
    """What the rules know beside the projected problem."""

    target: float  # the misfit at the noise level, η√m
    previous: float = math.nan  # the last λ
    weight: float | None = None  # wgcv's ω; None adapts it
    adaptive: AdaptiveWeight = field(default_factory=AdaptiveWeight)
    # For `optimal`: returns ZᵀZ and Zᵀ(truth − x₀), where the iterate is x₀ + Zy.
    truth: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None


def discrepancy(problem: Projected, inputs: RuleInputs, least: float = 0.0) -> float:
    """The λ at which the misfit equals the target, or `least` if it is above the target there."""
    if problem.residual(least) >= inputs.target:
        return least
    low, high = problem.lambda_range
    low = max(low, least)

    def excess(log_lambda: float) -> float:
        return problem.residual(math.exp(log_lambda)) - inputs.target

    if low >= high or excess(math.log(low)) >= 0:
        return low
    # The root is usually near the last one, and a narrow bracket saves most of the search.
    nearby = 2 * inputs.previous
    if low < nearby < high and excess(math.log(nearby)) > 0:
        high = nearby
    elif excess(math.log(high)) <= 0:
        return high
    return _root(excess, math.log(low), math.log(high))


def secant(problem: Projected, inputs: RuleInputs) -> float:
    """Where the line through the misfits at 0 and at the last λ meets the target."""
    low, high = problem.lambda_range
    lam = inputs.previous if inputs.previous > 0 else FIRST_SECANT_LAMBDA * high
    least_misfit = problem.residual(0.0)
    rise = problem.residual(lam) - least_misfit
    if rise != 0:
        lam *= abs((inputs.target - least_misfit) / rise)
    return min(max(lam, low), high)


def gcv(problem: Projected, inputs: RuleInputs) -> float:
    """The λ that minimises ‖My − c‖² / (rows − trace)²."""
    return _weighted_gcv(problem.diagonal, 1.0)


def wgcv(problem: Projected, inputs: RuleInputs) -> float:
    """GCV with ω·trace. Unless it is given, ω is the mean of each iteration's estimate so far."""
    form = problem.diagonal
    if inputs.weight is not None:
        return _weighted_gcv(form, inputs.weight)
    if not form.s.any():
        return 0.0
    mean = inputs.adaptive
    mean.omega_sum += _estimate_weight(form)
    mean.omega_count += 1
    return _weighted_gcv(form, mean.omega_sum / mean.omega_count)


def upre(problem: Projected, inputs: RuleInputs) -> float:
    """The λ that minimises ‖My − c‖² + 2·variance·trace."""
    form = problem.diagonal

    def risk(lam: Any) -> Any:
        return form.fit(lam) + 2 * form.variance * form.trace(lam)

    return _minimise(risk, *form.lambda_range)


def optimal(problem: Projected, inputs: RuleInputs) -> float:
    """The λ that brings the iterate nearest to the known solution."""
    assert inputs.truth is not None
    form = problem.diagonal
    gram, truth_products = inputs.truth()

    def squared_error(lam: Any) -> Any:
        """Up to a constant."""
        y = form.coefficients(lam) @ form.X.T
        return np.sum((y @ gram - 2 * truth_products) * y, axis=-1)

    return _minimise(squared_error, *form.lambda_range)


RULES: dict[str, Callable[[Projected, RuleInputs], float]] = {
    "discrepancy": discrepancy,
    "secant": secant,
    "gcv": gcv,
    "wgcv": wgcv,
    "upre": upre,
    "optimal": optimal,
}


def score_of_fit(
    rule: str, misfit: float, freedom: float, observations: int, gcv_weight: float | None
) -> float:
    """The score by `upre`, `gcv` or `wgcv` of one solution, which uses so many degrees of freedom.
    It serves the solvers that compare whole solutions rather than projected ones."""
    if rule == "upre":
        return misfit**2 + 2 * freedom
    if rule == "wgcv":
        freedom *= gcv_weight or 1.0
    if freedom >= observations:
        return math.inf
    return (misfit / (observations - freedom)) ** 2


def _estimate_weight(form: DiagonalForm) -> float:
    """The ω ≤ 1 for which the smallest s² is a stationary point of weighted GCV."""
    lam = float(form.s[form.s > 0].min()) ** 2
    fit_slope = _slope(form.fit, math.log(lam))
    trace_slope = _slope(form.trace, math.log(lam))
    denominator = fit_slope * form.trace(lam) - 2 * form.fit(lam) * trace_slope
    if denominator <= 0:
        return 1.0
    return min(1.0, form.rows * fit_slope / denominator)


def _weighted_gcv(form: DiagonalForm, omega: float) -> float:
    def freedom_left(lam: Any) -> Any:
        return form.rows - omega * form.trace(lam)

    low, high = form.lambda_range
    if omega > 1 and freedom_left(low) <= 0 < freedom_left(high):
        # The score has a pole where no freedom is left, and only the λ above it count.
        pole = _root(lambda log: freedom_left(math.exp(log)), math.log(low), math.log(high))
        low = ABOVE_POLE * pole
    return _minimise(lambda lam: form.fit(lam) / freedom_left(lam) ** 2, low, high)


def _slope(function: Callable[[Any], Any], log_lambda: float) -> float:
    """The derivative in log λ. A complex step gives it exactly to rounding."""
    return float(function(np.exp(log_lambda + 1j * COMPLEX_STEP)).imag) / COMPLEX_STEP


def _root(function_of_log: Callable[[float], float], low_log: float, high_log: float) -> float:
    """The λ at which a function of log λ changes sign."""
    return math.exp(scipy.optimize.brentq(function_of_log, low_log, high_log, xtol=LOG_TOLERANCE))


def _minimise(function: Callable[[Any], Any], low: float, high: float) -> float:
    """The global minimiser. A scan finds it roughly, and the root of the slope then fixes it,
    since rounding moves a root far less than it moves a minimum."""
    low_log = math.log(low)
    high_log = math.log(high * HIGHEST_SCANNED)
    logs = np.linspace(low_log, high_log, 2 + int(SCAN_DENSITY * abs(high_log - low_log)))
    best = int(np.argmin(function(np.exp(logs))))
    left = logs[max(best - 1, 0)]
    right = logs[min(best + 1, len(logs) - 1)]
    if _slope(function, left) < 0 < _slope(function, right):
        return _root(lambda log: _slope(function, log), left, right)
    return math.exp(logs[best])
