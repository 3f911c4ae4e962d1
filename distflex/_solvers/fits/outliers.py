"""Outliers: observations that the fit cannot explain are found, and then left out.

An observation's *score* is the size of its residual over the sd that the residual should have.

    1. Solve with all the observations. Every real feature then has its chance to be fitted.
    2. Score the observations. Give each *suspect*, one that scores above 2.5, just so much more
       variance that it would score 2.5. Its pull on the fit then falls as its error grows.
    3. Solve again, and go back to 2 until the scores settle. Each time all are judged afresh, so an
       observation that only lay near an outlier gets its weight back.
    4. Those that now score beyond what chance allows are the outliers. Solve once more, from the
       start and without them. So the answer is the one that a user would get by deleting them.

Steps 1 to 3 are *screening*. They take the errors to be independent, since a correlation would
spread each gross error to its neighbours. Step 4 has the job's correlation again.

Reweighting by residuals is the usual way to a robust fit. These weights and steps are ours.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ..._notes import WarningNote
from ..._operators.noise import Noise
from ..._parallel.quantiles import exact_median
from ..._parallel.team import Team
from ..state import State
from .fit import Answer, DataFit, GaussianProblem
from .leave_one_out import LeaveOneOut

# The score above which an observation is a suspect. It is low because the first fit leans towards
# the outliers. About 1% of good observations pass it too, but lose little of their weight.
SUSPECT_SCORE = 2.5
# An outlier scores at least this, and so high that clean data have one in this share of runs.
LEAST_OUTLIER_SCORE = 4.0
FALSE_ALARM_RATE = 0.05
# A job that did not ask about outliers hears of those that score this much more, since real errors
# have somewhat heavier tails than normal ones.
UNASKED_MARGIN = 1.0
# The scores have settled when no suspect's has changed by more than this factor. Only the side of
# the limit on which it ends matters, so that is close enough.
SETTLED_CHANGE = 1.2
# A few scores near the limit may never settle, so screening ends after this many passes.
MAX_SCREENINGS = 12
# With more outliers than this share of the observations, it is more likely that the model is wrong.
MAX_OUTLIER_SHARE = 0.1

_MEDIAN_OF_NORMAL = float(ndtri(0.75))  # the median size of a standard normal number


@dataclass
class Screening:
    screenings: int = 0  # the passes that have been scored
    is_over: bool = False
    suspects: int = 0
    outliers: int = 0
    # The last screening's parameters, and the ‖r‖² of its solution with no observation left out.
    screened_lambda: float = 0.0
    screened_alpha: float = 0.0
    misfit_of_all: float = 0.0


def outlier_limit(observations: int) -> float:
    """The score beyond which an observation is an outlier."""
    by_chance = -float(ndtri(FALSE_ALARM_RATE / (2 * max(observations, 1))))
    return max(LEAST_OUTLIER_SCORE, by_chance)


def robust_scale(team: Team, scores: np.ndarray) -> float:
    """The sd of normal numbers whose sizes have the median of these, whatever the outliers."""
    return exact_median(team, scores) / _MEDIAN_OF_NORMAL


def standard_residuals(noise: Noise, residual: np.ndarray) -> np.ndarray:
    """The residual less the offsets that best explain it, in units of σ. Collective."""
    if noise.offsets is not None:
        residual = residual - noise.offsets @ noise.estimate_offsets(residual)
    return noise.weights * residual


def find_gross_errors(noise: Noise, residual: np.ndarray) -> int:
    """How many entries of an ordinary fit's residual are outliers beyond doubt. Collective."""
    team = noise.layout.team
    scores = np.abs(standard_residuals(noise, residual))
    scores = scores[np.broadcast_to(noise.weights, scores.shape) > 0]
    limit = outlier_limit(noise.layout.size) + UNASKED_MARGIN
    if team.peak(scores) <= limit:
        return 0
    limit *= max(robust_scale(team, scores), 1.0)
    return int(team.sum([np.sum(scores > limit)])[0])


class Outliers(DataFit):
    """`noise` is the job's own. `leave_out` takes the outliers out of the last pass's problem."""

    def __init__(
        self,
        state: State,
        noise: Noise,
        leave_out: Callable[[GaussianProblem, np.ndarray], None],
    ) -> None:
        self._noise = noise
        self._layout = noise.layout
        self._team = noise.layout.team
        self._leave_out = leave_out
        self._is_used = np.broadcast_to(noise.weights, self._layout.local_size) > 0
        self._observations = int(self._team.sum([self._is_used.sum()])[0])
        self._limit = outlier_limit(self._observations)
        self._leave_one_out = LeaveOneOut(noise)
        self.screening = state.keep(Screening())
        self._scores = state.vector("scores", self._layout)
        self._extra_variances = state.vector("extra_variances", self._layout)  # in units of σ²

    @property
    def is_outlier(self) -> np.ndarray:
        """For each of this rank's observations. None is one until the screening is over."""
        return self.screening.is_over & (self._scores > self._limit)

    def prepare(self, gaussian: GaussianProblem) -> None:
        if self.screening.is_over:
            gaussian.starts_warm = False
            self._prepare_last_pass(gaussian)
            return
        weights = self._noise.weights / np.sqrt(1 + self._extra_variances)
        gaussian.noise = Noise(self._layout, weights, None, self._noise.offsets)
        # Each suspect beyond those that chance makes adds 2.5² to ‖r‖², in the place of about 1.
        by_chance = 2 * ndtr(-SUSPECT_SCORE) * self._observations
        gross = max(self.screening.suspects - by_chance, 0.0)
        if gross:
            of_noise = gaussian.settings.eta**2 * (self._observations - gross)
            gaussian.aim_at(of_noise + SUSPECT_SCORE**2 * gross)

    def review(self, answer: Answer) -> bool:
        screening = self.screening
        if screening.is_over:
            return True
        residuals, prediction_variances = self._residuals(answer)
        scores = np.abs(residuals) / np.sqrt(1 + prediction_variances)
        scale = robust_scale(self._team, scores[self._is_used])
        noise_sd = 1.0 if answer.space.problem.noise_known else scale or 1.0
        # While outliers spoil the fit, or if σ is too small, all scores are high. Allow for it.
        scores /= max(scale, noise_sd)

        is_suspect = scores > SUSPECT_SCORE
        wanted = (residuals / (SUSPECT_SCORE * noise_sd)) ** 2 - prediction_variances
        self._extra_variances[:] = np.where(is_suspect, np.maximum(wanted - 1, 0.0), 0.0)
        is_settled = self._have_settled(scores)
        self._scores[:] = scores
        counts = self._team.sums(suspects=is_suspect.sum(), outliers=np.sum(scores > self._limit))
        screening.suspects = int(counts["suspects"])
        screening.outliers = int(counts["outliers"])
        screening.screenings += 1
        if is_settled or screening.screenings >= MAX_SCREENINGS:
            self._end_screening(answer)
        return False

    def notes(self) -> list[str]:
        outliers = self.screening.outliers
        if not self.screening.is_over:
            return ["The run ended before it had found the outliers, so none was left out."]
        if not outliers:
            return []
        text = f"Outliers were left out: {outliers} of {self._observations} observations."
        if outliers <= max(MAX_OUTLIER_SHARE * self._observations, 2):
            return [text]
        return [WarningNote(f"{text} That is too many for chance errors: check the model and σ.")]

    def _prepare_last_pass(self, gaussian: GaussianProblem) -> None:
        self._leave_out(gaussian, self.is_outlier)

    def _residuals(self, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        """The residuals in units of σ, and the variances of what they are measured from."""
        variances = 1 + self._extra_variances
        exact = self._leave_one_out.residuals(answer, variances)
        if exact is not None:
            return exact
        weighted = standard_residuals(answer.gaussian.noise, answer.residual())
        return weighted * np.sqrt(variances), np.zeros_like(weighted)

    def _have_settled(self, scores: np.ndarray) -> bool:
        if not self.screening.screenings:
            return not self._team.any(np.any(scores > SUSPECT_SCORE))
        # A change far above the limit, or among those that are not suspects, decides nothing.
        new = np.clip(scores, SUSPECT_SCORE, 2 * self._limit)
        old = np.clip(self._scores, SUSPECT_SCORE, 2 * self._limit)
        return self._team.peak(np.log(new / old)) <= np.log(SETTLED_CHANGE)

    def _end_screening(self, answer: Answer) -> None:
        screening = self.screening
        screening.is_over = True
        screening.screened_lambda = answer.space.state.lam
        screening.screened_alpha = answer.space.state.alpha
        screening.misfit_of_all = self._team.norm(self._noise.whiten(answer.residual())) ** 2


class KeptOutliers(Outliers):
    """For a job that did not ask for outliers to be left out, but whose rule for λ they misled.

    The discrepancy principle would lower λ until the outliers were fitted, and all the noise with
    them. So λ comes from the screening, and the last pass fits all the observations at that λ.
    """

    def __init__(self, state: State, noise: Noise) -> None:
        super().__init__(state, noise, leave_out=lambda gaussian, is_outlier: None)

    def notes(self) -> list[str]:
        if not self.screening.is_over or not self.screening.outliers:
            return []
        text = outlier_warning(self.screening.outliers, self._observations)
        return [WarningNote(f"The regularisation was chosen without the outliers. {text}")]

    def _prepare_last_pass(self, gaussian: GaussianProblem) -> None:
        screening = self.screening
        settings = gaussian.settings
        if not screening.outliers:
            return
        if isinstance(settings.lam, str) and screening.screened_lambda > 0:
            settings = replace(settings, lam=screening.screened_lambda, stop_rules=("solution",))
        if isinstance(settings.alpha, str) and screening.screened_alpha > 0:
            settings = replace(settings, alpha=screening.screened_alpha, stop_rules=("solution",))
        gaussian.settings = settings
        # A method with no penalty stops at this misfit.
        gaussian.aim_at(screening.misfit_of_all)


def outlier_warning(outliers: int, observations: int) -> str:
    return (
        f"The fit misses {outliers} of {observations} observations by far more than their errors "
        "allow, and they may spoil the answer. To leave them out, set data.outliers = true."
    )
