"""Fitting the sizes and ranges of the errors and of the prior, by marginal likelihood.

With d the data less the prior's fit, and S(θ) their covariance, θ minimises
½ log det S + ½ dᵀS⁻¹d. For w = S⁻¹d, and Sᵢ the derivative of S,

    gradientᵢ = ½ trace(S⁻¹Sᵢ) − ½ wᵀSᵢw,      informationᵢⱼ = ½ (Sᵢw)ᵀS⁻¹(Sⱼw).

Newton's method with this average information (Gilmour, Thompson and Cullis, 1995) needs no
determinant. θ holds the logarithms of the factors by which the job's values are multiplied.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._operators.covariance import Covariance
from ..._operators.model import Shell
from ..._operators.noise import Noise
from ..._solvers.state import State, empty
from .directions import Directions

# The trace is exact with up to this many observations. Beyond that, some leading directions give
# their terms exactly, and random signs estimate the rest: a few while the steps are long, and then
# more. Without the leading ones, the error would grow with the largest eigenvalue of S.
_EXACT, _LEADING, _FEW_PROBES, _PROBES = 1000, 96, 7, 31
# A faint prior on θ, with this sd, holds a parameter that the data say nothing of.
_FAINT = 10.0
_LONGEST_STEP, _FURTHEST, _MOST_STEPS = 1.0, math.log(1e6), 60
# The fit ends when a step would gain less log-likelihood than this.
_SETTLED = 2e-3
_NUDGE = 1e-5


@dataclass(frozen=True)
class Family:
    """The errors and the prior, as functions of θ. `of_noise` says which each parameter sets."""

    noise: Callable[[np.ndarray], Noise]
    covariance: Callable[[np.ndarray], Covariance | None]
    of_noise: list[bool]
    alpha: float


@dataclass
class Fit:
    logs: np.ndarray = empty(0)  # θ
    log_sd: np.ndarray = empty(0)
    last_step: np.ndarray = empty(0)
    last_slope: float = 0.0  # of the objective along the last step, where that began
    radius: float = _LONGEST_STEP
    fit_steps: int = 0
    near: bool = False  # whether the steps have become short enough for all the probes
    fit_settled: bool = False

    @property
    def is_over(self) -> bool:
        return self.fit_settled or self.fit_steps >= _MOST_STEPS


def maximise(
    A: Shell, d: np.ndarray, family: Family, state: State, pause: Callable[[str], None]
) -> Fit:
    """`d` is not whitened. The state keeps each finished step, and A's noise is left changed."""
    fit, count = state.keep(Fit()), len(family.of_noise)
    if not len(fit.logs):
        fit.logs, fit.last_step = np.zeros(count), np.zeros(count)
        fit.near = A.data.size <= _EXACT
    while not fit.is_over:
        probes = _PROBES if fit.near else _FEW_PROBES
        gradient, information = A.team.broadcast(
            _derivatives(
                A, d, family, fit.logs, probes, lambda: pause(f"fit: step {fit.fit_steps + 1}")
            )
        )
        _step(fit, gradient + fit.logs / _FAINT**2, information + np.eye(count) / _FAINT**2)
    return fit


def _step(fit: Fit, gradient: np.ndarray, information: np.ndarray) -> None:
    """Newton's step, damped until it is within the radius. The radius shrinks after a step that
    went well past the minimum along its line."""
    fit.fit_steps += 1
    fit.log_sd = np.sqrt(np.linalg.inv(information).diagonal())
    slope, length = float(gradient @ fit.last_step), float(np.abs(fit.last_step).max())
    if slope > -0.5 * fit.last_slope > 0:
        fit.radius = length * fit.last_slope / (fit.last_slope - slope)
    elif slope < 0.5 * fit.last_slope:
        fit.radius = min(2 * fit.radius, _LONGEST_STEP)
    step, damping = -np.linalg.solve(information, gradient), 1e-3
    gain = -float(gradient @ step) / 2
    while np.abs(step).max() > fit.radius:
        step = -np.linalg.solve(information + damping * np.eye(len(step)), gradient)
        damping *= 1.3
    # At a kink, as where one sd takes over from another, the radius shrinks but the gain stays.
    fit.fit_settled = fit.near and min(gain, fit.radius * np.abs(gradient).sum()) < _SETTLED
    fit.last_step = np.clip(fit.logs + step, -_FURTHEST, _FURTHEST) - fit.logs
    fit.logs, fit.last_slope = fit.logs + fit.last_step, float(gradient @ fit.last_step)
    if not fit.near and (gain < 0.5 or fit.radius < 0.05):
        fit.near, fit.last_slope, fit.radius = True, 0.0, max(fit.radius, 0.3)


def _derivatives(
    A: Shell,
    d: np.ndarray,
    family: Family,
    logs: np.ndarray,
    probes: int,
    pause: Callable[[], None],
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the information, in the data as θ whitens them."""
    team, own = A.team, family.noise(logs)
    A.noise, Q = own, family.covariance(logs)
    assert Q is not None
    directions = Directions(A, lambda block: Q(block) / family.alpha, State())
    b = own.whiten(d)[None]
    if A.data.size <= _EXACT:
        directions.complete(pause)
        w = directions.inverse(b, np.zeros(1), pause)
        left = right = directions.P.rows
    else:
        for tried in range(0, min(_LEADING, directions.P.capacity // 2), directions.width):
            directions.extend(directions.leading(tried))
            pause()
        fixed, signs = directions.count, directions.signs(0, probes)
        allowed = np.append(1e-3, np.full(probes, 1e-3 * A.data.size))
        allowed *= 1 if probes == _PROBES else 10
        solved = directions.inverse(np.vstack([b, signs]), allowed, pause, fixed)
        w, pairs = solved[:1], directions.probes(signs, solved[1:], fixed)
        left, right = (np.vstack([directions.P.rows[:fixed], rows / probes**0.5]) for rows in pairs)

    traces, images = [], []
    for number, of_noise in enumerate(family.of_noise):
        nudged = logs + _NUDGE * (np.arange(len(logs)) == number)
        change = (
            _noise_change(own, family.noise(nudged))
            if of_noise
            else _prior_change(A, Q, family.covariance(nudged), family.alpha)
        )
        images.append(change(w.T)[:, 0] / _NUDGE)
        trace = 0.0
        for first in range(0, len(right), directions.width):
            rows = slice(first, first + directions.width)
            trace += np.vdot(left[rows].T, change(right[rows].T)) / _NUDGE
            pause()
        traces.append(trace)
    pulls = np.array(images)
    sizes = team.sum(np.einsum("ij,ij->i", pulls, pulls))
    solved = directions.inverse(
        pulls, np.full(len(pulls), 1e-3) * np.minimum(sizes, A.data.size), pause
    )
    sums = team.sums(gradient=traces - pulls @ w[0], information=pulls @ solved.T)
    return sums["gradient"] / 2, (sums["information"] + sums["information"].T) / 4


def _noise_change(own: Noise, nudged: Noise) -> Callable[[np.ndarray], np.ndarray]:
    def change(block: np.ndarray) -> np.ndarray:
        block = own.whiten_transposed(block)
        return own.whiten(nudged.covariance(block) - own.covariance(block))

    return change


def _prior_change(
    A: Shell, own: Covariance, nudged: Covariance | None, alpha: float
) -> Callable[[np.ndarray], np.ndarray]:
    def change(block: np.ndarray) -> np.ndarray:
        assert nudged is not None
        block = A.adjoint_block(block)
        return A.forward_block(nudged(block) - own(block)) / alpha

    return change
