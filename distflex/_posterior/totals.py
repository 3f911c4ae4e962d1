"""Posterior standard deviations of weighted means of the solution.

With the prior covariance C = Q/α + Ψ⁻¹(λW²)⁻¹Ψ⁻ᵀ, the variance of hᵀx is

    hᵀCh − aᵀ(ACAᵀ + I)⁻¹a,      a = ACh.

Lanczos's process on ACAᵀ gives the second term from below, short by at most the square of the
residual of the linear system, so the answer comes with a bound.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._solvers.space import Space
from .._solvers.state import empty

# The bound on the relative error of a variance, and the most steps spent on one.
TOLERANCE = 1e-4
MOST_STEPS = 5000


@dataclass
class Variances:
    """A row for each total: its weights' checksum, whether it is done, the prior and posterior
    variances, and two numbers of the recurrence."""

    totals_iteration: int = -1  # the iterate that they belong to
    totals: np.ndarray = empty(0, 6)


def has_proper_prior(space: Space) -> bool:
    state, settings = space.state, space.settings
    terms = ((settings.alpha, state.alpha), (settings.lam, state.lam))
    values = [value for given, value in terms if given is not None]
    return bool(values) and min(values) > 0 and space.problem.noise_known


def deviations(space: Space, h: np.ndarray, pause: Callable[[], None]) -> tuple[float, float]:
    """The posterior and prior sd of hᵀx. All progress is in the state when `pause` is called."""
    state, A, team = space.state, space.A, space.team
    kept, key = state.keep(Variances()), float(A.unknowns.checksum(h) % 2**52)
    if kept.totals_iteration != state.iteration:
        kept.totals_iteration, kept.totals = state.iteration, kept.totals[:0]
    if key not in kept.totals[:, 0]:
        U = state.basis("totals", A.data, min(A.data.size, MOST_STEPS) + 2)
        U.count = 0
        image = _prior_times(space, h)
        prior = team.dot(h, image)
        A.forward(image, U.spare)
        finished = kept.totals[kept.totals[:, 1] > 0]
        kept.totals = np.vstack([finished, [key, 0.0, prior, prior, U.extend()[0] ** 2, 0.0]])

    # With T + I = LDLᵀ, each step takes (residual)²/pivot off the variance.
    row = kept.totals[np.argmax(kept.totals[:, 0] == key), 1:]
    done, prior, variance, squared, carried = row
    while not done:
        pause()
        U = state.bases["totals"]
        A.forward(_prior_times(space, A.adjoint(U.rows[-1])), U.spare)
        *_, diagonal, below = U.extend()
        pivot = diagonal + 1 - carried
        variance -= squared / pivot
        squared, carried = squared * (below / pivot) ** 2, below**2 / pivot
        done = team.any(squared <= TOLERANCE * max(variance, 1e-12 * prior) or U.count > MOST_STEPS)
        row[:] = done, prior, variance, squared, carried
        if done:
            del state.bases["totals"]
    return max(variance, 0.0) ** 0.5, max(prior, 0.0) ** 0.5


def _prior_times(space: Space, x: np.ndarray) -> np.ndarray:
    problem, state = space.problem, space.state
    result = np.zeros_like(x)
    if space.settings.alpha is not None:
        result += problem.Q(x) / state.alpha
    if space.settings.lam is not None:
        result += problem.synthesis(problem.analysis(x) * space.sparse_variances())
    return result
