"""Fitting the sizes and ranges of the errors and of the prior, by maximum marginal likelihood.

    θ    the logarithms of the factors by which the job's values are multiplied
    d    the data, less the prior mean's fit
    S    their covariance, which depends on θ. Sᵢ is its derivative by θᵢ.
    w    S⁻¹d

θ minimises the negative log-likelihood, ½ log det S + ½ dᵀS⁻¹d. The method is Newton's, with the
*average information* in the place of the Hessian (Gilmour, Thompson and Cullis, 1995):

    gradientᵢ = ½ trace(S⁻¹Sᵢ) − ½ wᵀSᵢw,      informationᵢⱼ = ½ (Sᵢw)ᵀS⁻¹(Sⱼw).

Neither needs the determinant. Each step of the fit has three parts:

1. Solve with S, for w and for the traces. With many observations, the traces are estimated.
2. Multiply by each Sᵢ, which is a finite difference of two covariances.
3. Take Newton's step, within a trust radius.

The direct method takes the same steps, but finds the derivatives as `direct_fit.py` says.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ..._operators.covariance import Covariance
from ..._operators.model import Shell
from ..._operators.noise import Noise
from ..._solvers.state import State, empty, stored_as
from .directions import Directions, Multiply, row_dots

# With up to this many observations, exact traces cost no more than estimated ones.
_MOST_FOR_EXACT_TRACE = 1000
# An estimated trace takes so many of its largest terms exactly. Without them, its error would grow
# with the largest eigenvalue of S.
_EXACT_TERMS = 96
# Random signs estimate the rest: a few while the steps are long, and more near the minimum. With
# the data's own row, each number fills whole blocks of vectors.
_PROBES_WHEN_FAR = 7
_PROBES_WHEN_NEAR = 31
# The squared residual of a solve, for each observation. It adds little to the probes' own error.
_TOLERANCE_WHEN_FAR = 1e-2
_TOLERANCE_WHEN_NEAR = 1e-3
# The step in θ of a finite difference. It balances the errors of truncation and of rounding.
DIFFERENCE_STEP = 1e-5

# A faint prior on θ, with this sd, holds still a parameter that the data say nothing of.
_PRIOR_SD = 10.0
# The quadratic model of the likelihood is not trusted beyond a factor of e in one step.
_LARGEST_RADIUS = 1.0
# No value moves by more than a factor of a million, so that the covariances stay finite.
LARGEST_LOG = math.log(1e6)
# A fit takes 5 to 15 steps as a rule. One that has taken this many is reported as unsettled.
_MOST_STEPS = 60
# The fit ends when a step would gain less log-likelihood than this: about 0.06 sd in θ.
_SETTLED_GAIN = 2e-3
# The fit is near the minimum when a step would gain less than this, which is one sd in θ, or when
# the few probes' noise has shrunk the radius below the next. The radius then starts afresh.
_NEAR_GAIN = 0.5
_NEAR_RADIUS = 0.05
_FRESH_RADIUS = 0.3
# A step that is too long is damped from this value upwards, by this factor at a time.
_FIRST_DAMPING = 1e-3
_DAMPING_GROWTH = 1.3


@dataclass(frozen=True)
class TermParameters:
    """How one term of the prior depends on θ."""

    name: str
    # scale·θ is the logarithm of a factor on all the term's sd.
    scale: np.ndarray
    # shape·θ is all else that the term depends on. Row k changes with θ[shape_parameters[k]].
    shape: np.ndarray
    shape_parameters: list[int]


@dataclass(frozen=True)
class Family:
    """The errors and the prior, as functions of θ."""

    noise: Callable[[np.ndarray], Noise]
    covariance: Callable[[np.ndarray], Covariance | None]
    of_noise: list[bool]  # for each parameter, whether it sets the errors rather than the prior
    alpha: float
    terms: list[TermParameters]
    # No part of θ goes above these. A range that reaches its limit has run away.
    largest_logs: np.ndarray


@dataclass
class Fit:
    """How far the fit has come. Checkpoints hold this."""

    logs: np.ndarray = empty(0)  # θ
    log_sd: np.ndarray = empty(0)  # the standard error of θ
    last_step: np.ndarray = empty(0)
    last_slope: float = 0.0  # of the objective along the last step, where that began
    radius: float = _LARGEST_RADIUS  # the most that the next step may change any part of θ
    steps: int = stored_as("fit_steps", 0)
    is_near: bool = stored_as("near", False)  # whether the steps are short, and need all the probes
    fit_settled: bool = False

    @property
    def is_over(self) -> bool:
        return self.fit_settled or self.steps >= _MOST_STEPS


def maximise(
    A: Shell, d: np.ndarray, family: Family, state: State, pause: Callable[[str], None]
) -> Fit:
    """`d` is not whitened. The state keeps each finished step, and A's noise is left changed."""
    fit = state.keep(Fit())
    count = len(family.of_noise)
    if len(fit.logs) == 0:
        fit.logs = np.zeros(count)
        fit.last_step = np.zeros(count)
        fit.is_near = A.data.size <= _MOST_FOR_EXACT_TRACE

    def report() -> None:
        pause(f"fit: step {fit.steps + 1}")

    while not fit.is_over:
        derivatives = _derivatives(A, d, family, fit, report)
        # Every rank takes the step from the same numbers.
        gradient, information = with_prior(fit.logs, *A.team.broadcast(derivatives))
        take_step(fit, gradient, information, family.largest_logs, held=np.zeros((0, count)))
    return fit


def with_prior(
    logs: np.ndarray, gradient: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the objective, from those of the negative log-likelihood."""
    return gradient + logs / _PRIOR_SD**2, information + np.eye(len(logs)) / _PRIOR_SD**2


def holding(
    logs: np.ndarray, gradient: np.ndarray, largest_logs: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Orthonormal columns along which θ may move. They change neither held·θ, nor any part of θ
    that is pushing against its limit."""
    identity = np.eye(len(logs))
    is_pushing = (logs >= largest_logs) & (gradient < 0)
    fixed = np.vstack([held, identity[is_pushing]])
    return null_space(fixed) if len(fixed) > 0 else identity


def take_step(
    fit: Fit,
    gradient: np.ndarray,
    information: np.ndarray,
    largest_logs: np.ndarray,
    held: np.ndarray,
) -> None:
    """Newton's step, damped until it is within the trust radius. It leaves held·θ as it is."""
    fit.steps += 1
    fit.log_sd = np.sqrt(np.linalg.inv(information).diagonal())
    _update_radius(fit, gradient)

    free = holding(fit.logs, gradient, largest_logs, held)

    def damped_step(damping: float) -> np.ndarray:
        curvature = free.T @ information @ free + damping * np.eye(free.shape[1])
        return -free @ np.linalg.solve(curvature, free.T @ gradient)

    step = damped_step(0.0)
    gain = -float(gradient @ step) / 2
    damping = _FIRST_DAMPING
    while np.abs(step).max() > fit.radius:
        step = damped_step(damping)
        damping *= _DAMPING_GROWTH

    # At a kink, as where one sd takes over from another, the radius shrinks but the gain stays.
    gain_within_radius = fit.radius * np.abs(free.T @ gradient).sum()
    fit.fit_settled = fit.is_near and min(gain, gain_within_radius) < _SETTLED_GAIN
    logs = np.clip(fit.logs + step, -LARGEST_LOG, largest_logs)
    fit.last_step = logs - fit.logs
    fit.last_slope = float(gradient @ fit.last_step)
    fit.logs = logs

    if not fit.is_near and (gain < _NEAR_GAIN or fit.radius < _NEAR_RADIUS):
        fit.is_near = True
        fit.last_slope = 0.0  # It came from fewer probes, so it is not compared with the next.
        fit.radius = max(fit.radius, _FRESH_RADIUS)


def _update_radius(fit: Fit, gradient: np.ndarray) -> None:
    """Judge the last step by the objective's slope along it, which was negative at its start."""
    slope = float(gradient @ fit.last_step)
    half_first_slope = fit.last_slope / 2
    if half_first_slope < 0 and slope > -half_first_slope:
        # The step went well past the minimum along its line. Shrink to where that minimum lay.
        length = float(np.abs(fit.last_step).max())
        fit.radius = length * fit.last_slope / (fit.last_slope - slope)
    elif slope < half_first_slope:
        # The objective was still falling steeply at the step's end.
        fit.radius = min(2 * fit.radius, _LARGEST_RADIUS)


def _derivatives(
    A: Shell, d: np.ndarray, family: Family, fit: Fit, pause: Callable[[], None]
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the information at the fit's θ, in the data as that θ whitens them."""
    team = A.team
    noise = family.noise(fit.logs)
    Q = family.covariance(fit.logs)
    assert Q is not None
    A.noise = noise
    directions = Directions(A, lambda block: Q(block) / family.alpha, State())
    w, left, right = _solve_for_traces(directions, noise.whiten(d), fit.is_near, pause)

    traces = np.zeros(len(fit.logs))
    Sw = np.zeros((len(fit.logs), len(w)))  # Sᵢw in row i
    for number, of_noise in enumerate(family.of_noise):
        moved = fit.logs.copy()
        moved[number] += DIFFERENCE_STEP
        if of_noise:
            derivative = _noise_derivative(noise, family.noise(moved))
        else:
            derivative = _prior_derivative(A, Q, family.covariance(moved), family.alpha)
        Sw[number] = derivative(w[:, None])[:, 0]
        for first in range(0, len(right), directions.width):
            rows = slice(first, first + directions.width)
            traces[number] += np.vdot(left[rows].T, derivative(right[rows].T))
            pause()

    squared_norms = team.sum(row_dots(Sw, Sw))
    tolerances = _TOLERANCE_WHEN_NEAR * np.minimum(squared_norms, A.data.size)
    solved = directions.inverse(Sw, tolerances, pause)
    sums = team.sums(gradient=(traces - Sw @ w) / 2, information=Sw @ solved.T / 2)
    return sums["gradient"], (sums["information"] + sums["information"].T) / 2


def _solve_for_traces(
    directions: Directions, d: np.ndarray, is_near: bool, pause: Callable[[], None]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns w, and rows `left` and `right` with leftᵀ·right = S⁻¹, exactly or in the mean.

    The trace of S⁻¹Sᵢ is then the sum of left[k]ᵀSᵢright[k] over the rows k.
    """
    observations = directions.A.data.size
    if observations <= _MOST_FOR_EXACT_TRACE:
        directions.complete(pause)
        w = directions.inverse(d[None], np.zeros(1), pause)[0]
        return w, directions.P.rows, directions.P.rows

    for tried in range(0, min(_EXACT_TERMS, directions.P.capacity // 2), directions.width):
        directions.extend(directions.next_krylov_block(tried))
        pause()
    exact_count = directions.count

    probes = _PROBES_WHEN_NEAR if is_near else _PROBES_WHEN_FAR
    tolerance = _TOLERANCE_WHEN_NEAR if is_near else _TOLERANCE_WHEN_FAR
    signs = directions.random_signs(0, probes)
    # w is solved for far more closely than the probes, since its error does not average out.
    tolerances = np.append(tolerance, np.full(probes, tolerance * observations))
    solved = directions.inverse(np.vstack([d, signs]), tolerances, pause, exact_count)

    exact_rows = directions.P.rows[:exact_count]
    left_probes, right_probes = directions.probe_pairs(signs, solved[1:], exact_count)
    left = np.vstack([exact_rows, left_probes / probes**0.5])
    right = np.vstack([exact_rows, right_probes / probes**0.5])
    return solved[0], left, right


def _noise_derivative(noise: Noise, moved: Noise) -> Multiply:
    """Sᵢ for a parameter of the errors, given them at θ and a little way along θᵢ."""

    def multiply(block: np.ndarray) -> np.ndarray:
        block = noise.whiten_transposed(block)
        difference = moved.covariance(block) - noise.covariance(block)
        return noise.whiten(difference) / DIFFERENCE_STEP

    return multiply


def _prior_derivative(A: Shell, Q: Covariance, moved: Covariance | None, alpha: float) -> Multiply:
    """Sᵢ for a parameter of the prior, given it at θ and a little way along θᵢ."""
    assert moved is not None

    def multiply(block: np.ndarray) -> np.ndarray:
        block = A.adjoint_block(block)
        difference = moved(block) - Q(block)
        return A.forward_block(difference) / (alpha * DIFFERENCE_STEP)

    return multiply
