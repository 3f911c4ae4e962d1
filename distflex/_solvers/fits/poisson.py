"""Photon counts: each observation y is Poisson, with the mean μ = Ax + background.

The problem
    minimise  Σ(μ − y·log μ) + the penalty,  with x ≥ 0.

The steps (Fisher scoring)
    A count's variance is its mean. Least squares with the variances v has the gradient
    Aᵀ((μ − y)/v), which is that of the problem above if v = μ. So each pass takes its variances
    from the last pass's means, until the two agree. The first takes them from the counts.

Choosing λ or α
    The misfit of counts is the *deviance*, 2Σ(y·log(y/μ) − y + μ). Noise alone gives it an expected
    value of 1 for each bright pixel, but far less for a dark one. A pass's rule sees ‖r‖² in the
    place of the deviance, and expects 1 for each observation. So we tell it an *effective* number
    of observations: ‖r‖² less the deviance's excess over its expected value, at the last answer.
    Means below the least variance have no part in the deviance.
    Once that number stands still, λ and α are held, and only the variances go on changing.

    Where faint pixels lie beside bright ones, ‖r‖² can settle while the deviance is still too high.
    λ is then lowered until the deviance has its expected value, or no longer falls.

    A penalty also takes counts away. So if a rule chose λ, x is scaled at the end, until the fitted
    means add up to the counts. That is the most likely scale.

The effective number of observations, and the scaling, are ours.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.special import gammaln, kl_div

from ..._notes import WarningNote
from ..._operators.noise import Noise
from ..problem import Problem
from ..space import Space
from ..state import State
from .fit import Answer, DataFit, GaussianProblem, Parts, model_product

# No variance is below this many counts, or this fraction of the mean count if that is under one.
# A mean of zero would have an infinite weight. Means below the floor are fitted by least squares.
LEAST_VARIANCE = 0.05
# Total variation is solved by gradient steps, which slow down as the weights spread. So there no
# variance is below this fraction of the highest count. The fit of such faint pixels hardly shows.
FAINTEST_SHARE = 1e-3
# The first pass only has to give rough means, and ends after this many iterations.
FIRST_ITERATIONS = 60
# The variances move this share of the way to the new means. Where a count is far above its mean, a
# whole step overshoots, and the passes would alternate between two answers.
RELAXATION = 0.7
# The variances have settled when the change that is due would move the gradient by less than this
# fraction of its noise.
VARIANCE_TOLERANCE = 0.02
# The effective number of observations stands still if it moves by less than this fraction of the
# deviance's own standard deviation by chance.
DEVIANCE_TOLERANCE = 0.5
# A deviance this many standard deviations above its expected value is not that of counts ...
EXCESS_DEVIATIONS = 5
# ... if it is also this multiple of it. A small excess does no harm, however sure it is.
EXCESS_RATIO = 1.2
# While the deviance is that high, λ is multiplied by this, as long as the last such step brought
# the deviance below FALLING_DEVIANCE of what it was.
LAMBDA_FACTOR = 0.4
FALLING_DEVIANCE = 0.8


@dataclass
class CountsProgress:
    has_variances: bool = False  # whether a pass has filled the vector "variances"
    effective_observations: float = 0.0
    # The rules' last choices, once they are held.
    held_lambda: float = 0.0
    held_alpha: float = 0.0
    deviance: float = 0.0
    expected_deviance: float = 0.0
    deviance_before: float = 0.0  # when λ was last lowered, if it has been
    scale: float = 1.0  # the last factor on the accepted answer


class Poisson(DataFit):
    """`counts` is 0 where an observation is missing. `problem` is the job's, whitened for a
    variance of 1."""

    def __init__(self, state: State, counts: np.ndarray, problem: Problem) -> None:
        noise = problem.A.noise
        self._layout = noise.layout
        self._team = noise.layout.team
        self._counts = counts
        # This converts the model's units to counts. It is 0 for an observation that is not fitted.
        self._gain = np.broadcast_to(noise.weights, counts.shape)
        self._is_used = self._gain > 0
        self._progress = state.keep(CountsProgress())
        self._variances = state.vector("variances", self._layout)
        mean_count = self._total(counts) / max(self._total(np.ones_like(counts)), 1.0)
        self._floor = LEAST_VARIANCE * min(mean_count or 1.0, 1.0)
        if problem.penalty is not None and problem.penalty.operator is not None:
            self._floor = max(self._floor, FAINTEST_SHARE * self._team.peak(counts))

    def has_seen_enough(self, space: Space) -> bool:
        return not self._progress.has_variances and space.state.iteration >= FIRST_ITERATIONS

    def prepare(self, gaussian: GaussianProblem) -> None:
        progress = self._progress
        if not progress.has_variances:
            # y + 1 is the posterior mean of μ under a flat prior, and is never zero.
            self._variances[:] = np.maximum(self._counts + 1, self._floor)
            progress.effective_observations = self._total(self._counts / self._variances)
            gaussian.settings = replace(gaussian.settings, guarded=False)
        self._job_settings = gaussian.settings
        gaussian.noise = Noise(self._layout, self._gain / np.sqrt(self._variances))
        gaussian.observations = max(round(progress.effective_observations), 1)
        gaussian.fix_parameters(progress.held_lambda, progress.held_alpha)

    def review(self, answer: Answer) -> bool:
        progress = self._progress
        residual = self._gain * answer.residual()
        means = np.maximum(self._counts - residual, self._floor)
        if progress.has_variances:
            variances = self._variances + RELAXATION * (means - self._variances)
        else:
            # The first pass's means are rough. One far below its count would get a huge weight.
            variances = np.maximum(means, self._counts / 2)
        effective = self._effective_observations(residual, means, variances)
        gradient_change = residual / means - residual / self._variances
        change = self._total(gradient_change**2 * means)

        # Counts that vary more than they should make everything noisier by this factor.
        dispersion = max(1.0, progress.deviance / (progress.expected_deviance or 1.0))
        allowed = max(DEVIANCE_TOLERANCE * (2 * effective) ** 0.5, 1.0)
        # The rule was rightly applied if this answer, at its own variances, gives the same number.
        in_hindsight = self._effective_observations(residual, means, self._variances)
        is_steady = abs(in_hindsight - progress.effective_observations) <= allowed
        has_no_rule = answer.space.settings.rule is None
        is_rule_settled = progress.has_variances and (has_no_rule or is_steady)
        is_settled = is_rule_settled and change <= VARIANCE_TOLERANCE**2 * dispersion * effective
        is_too_smooth = is_settled and self._is_lambda_too_high()
        if is_settled and not is_too_smooth:
            progress.scale = self._likeliest_scale(answer)
            return True

        if is_rule_settled:
            state = answer.space.state
            agreed = self._team.maxima(lam=state.lam, alpha=state.alpha)
            progress.held_lambda = agreed["lam"]
            progress.held_alpha = agreed["alpha"]
            if is_too_smooth:
                progress.held_lambda *= LAMBDA_FACTOR
                progress.deviance_before = progress.deviance
        else:
            progress.effective_observations = effective
        self._variances[:] = variances
        progress.has_variances = True
        progress.scale = 1.0
        return False

    def _effective_observations(
        self, residual: np.ndarray, means: np.ndarray, variances: np.ndarray
    ) -> float:
        """The ‖r‖² that noise alone would give with these variances. It records the deviance."""
        progress = self._progress
        is_bright = means > self._floor
        progress.deviance = self._total(is_bright * 2 * kl_div(self._counts, means))
        progress.expected_deviance = self._total(is_bright * expected_deviance(means))
        # The mean of (y − μ)² is μ, which y estimates without bias, however poor the fit is.
        unbiased = self._counts / variances
        # The deviance and ‖r‖² move together only near the answer.
        if not progress.has_variances or self._fits_badly():
            return max(self._total(unbiased), 1.0)
        misfit = self._total(np.where(is_bright, residual**2 / variances, unbiased))
        return max(misfit - (progress.deviance - progress.expected_deviance), 1.0)

    def _is_lambda_too_high(self) -> bool:
        progress = self._progress
        if self._job_settings.lam != "discrepancy" or not self._fits_badly():
            return False
        before = progress.deviance_before
        return not before or progress.deviance < FALLING_DEVIANCE * before

    def _fits_badly(self) -> bool:
        expected = self._progress.expected_deviance
        by_chance = expected + EXCESS_DEVIATIONS * (2 * expected) ** 0.5
        return self._progress.deviance > max(by_chance, EXCESS_RATIO * expected)

    def corrected(self, space: Space, parts: Parts) -> Parts:
        smooth, sparse = parts
        if sparse is None:
            return parts
        return smooth, self._progress.scale * sparse

    def findings(self) -> dict[str, Any]:
        progress = self._progress
        return {
            "deviance": progress.deviance,
            "expected_deviance": progress.expected_deviance,
            "count_scale": progress.scale,
        }

    def notes(self) -> list[str]:
        deviance = self._progress.deviance
        expected = self._progress.expected_deviance
        if isinstance(self._job_settings.lam, float) or not self._fits_badly():
            return []
        return [
            WarningNote(
                f"The fit misses the counts by more than Poisson noise would: their deviance is "
                f"{deviance:.4g}, where {expected:.4g} is expected. Check that they are raw "
                "counts, and check data.background and the model."
            )
        ]

    def _likeliest_scale(self, answer: Answer) -> float:
        """The factor on x that makes the means add up to the counts, or 1 if x must not change."""
        problem = answer.space.problem
        settings = self._job_settings
        if not isinstance(settings.lam, str) or settings.alpha is not None:
            return 1.0
        assert problem.penalty is not None
        if problem.penalty.bounds is not None and not problem.penalty.bounds.is_cone:
            return 1.0
        sums = self._team.sums(
            observed=self._gain @ answer.signal,
            fitted=self._gain @ model_product(problem.A, answer.x),
        )
        if sums["observed"] <= 0 or sums["fitted"] <= 0:
            return 1.0
        return float(self._team.broadcast(sums["observed"] / sums["fitted"]))

    def _total(self, values: np.ndarray) -> float:
        """The sum over the fitted observations. Every rank gets the same bits, to branch on."""
        local = values[self._is_used].sum()
        return float(self._team.max(self._team.sum([local]))[0])


def expected_deviance(means: np.ndarray) -> np.ndarray:
    """The mean of the deviance of a Poisson count, for each of these means."""
    known_means, deviances = _deviance_table()
    return np.interp(means, known_means, deviances, right=1.0)


@cache
def _deviance_table() -> tuple[np.ndarray, np.ndarray]:
    """Summed over the distribution. Beyond the last mean, the deviance is within 0.1% of 1."""
    means = np.geomspace(1e-6, 200, 300)[:, None]
    counts = np.arange(400)
    probabilities = np.exp(counts * np.log(means) - means - gammaln(counts + 1))
    deviances = np.sum(probabilities * 2 * kl_div(counts, means), axis=1)
    return np.append(0.0, means), np.append(0.0, deviances)
