"""Outliers: observations that the fit cannot explain are found, and then left out.

An observation's *score* is the size of its residual over the sd that the residual should have.

    1. Solve with all the observations. Every real feature then has its chance to be fitted.
    2. Score the observations. Give each *suspect*, one that scores above 2.5, so much more variance
       that its pull on the fit is that of a score of 2.5. Solve again, and repeat until the scores
       settle. This is Huber's fit. It is convex, so it does not matter what step 1 did wrong.
       The worst go first: a fit that they have spoiled also misses good observations.
    3. The same, with so much variance that a suspect would score 2.5. Its pull then falls as its
       error grows, so that even a cluster of outliers lets go of the fit.
    4. Those that now score beyond what chance allows are the outliers. Solve once more, from the
       start and without them. So the answer is the one that a user would get by deleting them.

Steps 1 to 3 are *screening*. They take the errors to be independent, since a correlation would
spread each gross error to its neighbours. Step 4 has the job's correlation again.

Step 2 is from Huber (1964), doi:10.1214/aoms/1177703732. The sequence of steps is ours.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ..._notes import WarningNote
from ..._operators.noise import Noise
from ..._parallel.quantiles import exact_median
from ..._parallel.team import Team
from ..space import Space
from ..state import State
from .fit import Answer, DataFit, GaussianProblem
from .leave_one_out import LeaveOneOut

# The score above which an observation is a suspect. It is low because the first fit leans towards
# the outliers. About 1% of good observations pass it too, but lose little of their weight.
SUSPECT_SCORE = 2.5
# While the worst score of an observation with its full weight is far above that, only those with
# this share of it are suspects.
WORST_SHARE = 0.5
# An outlier scores at least this, and so high that clean data have one in this share of runs.
LEAST_OUTLIER_SCORE = 4.0
FALSE_ALARM_RATE = 0.05
# A job that did not ask about outliers hears of those that score this much more, since real errors
# have far heavier tails than normal ones. With a margin of 1, one right job in eight was warned.
UNASKED_MARGIN = 6.0
# The scores have settled when no suspect's has changed by more than this factor. Only the side of
# the limit on which it ends matters, so that is close enough.
SETTLED_CHANGE = 1.2
# A few scores near the limit may never settle, so screening ends after this many passes.
# Step 2 may take half of them.
MAX_SCREENINGS = 30
# A solve is stuck if the second half of its iterations gained less than this fraction of what its
# misfit has still to fall, ...
STUCK_GAIN = 0.5
# ... unless that is within this fraction of the target, which it may well be closing in on.
NEAR_TARGET = 0.02
# No solve is judged before this many iterations, in which λ comes down to the noise.
FIRST_PATIENCE = 32
# Outliers may keep this many screenings from the noise level. After that, σ is the likelier cause.
SPOILED_SCREENINGS = 6
# Total variation is screened at this fraction of the noise's norm. A good fit takes up about a
# tenth of its square, and a smoother one would leave real edges in the residual.
SCREENING_ETA = 0.95
# With more outliers than this share of the observations, it is more likely that the model is wrong.
MAX_OUTLIER_SHARE = 0.1

# Takes the marked observations out of a problem.
LeaveOut = Callable[[GaussianProblem, np.ndarray], None]

_MEDIAN_OF_NORMAL = float(ndtri(0.75))  # the median size of a standard normal number


@dataclass
class Screening:
    screenings: int = 0  # the passes that have been scored
    is_convex: bool = True  # whether it is at step 2
    is_over: bool = False
    doubts_sigma: bool = False  # whether a late screening still failed to reach the noise level
    excess: float = 0.0  # how much more than 1 each the suspects add to the next pass's ‖r‖²
    outliers: int = 0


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


def is_stuck_above_noise(space: Space) -> bool:
    """Whether a solve that aims at the noise level has all but stopped nearing it.

    Outliers have that effect, and the solve would go on for long, fitting ever more noise.
    """
    if not space.settings.aims_at_noise_level or space.chooser.is_overruled:
        return False
    misfits = space.state.history["residual_norm"]
    if min(misfits) <= space.target:
        return False  # It can reach the target, and is only trying a higher λ.
    excess = misfits[-1] - space.target
    gained = misfits[len(misfits) // 2] - misfits[-1]
    return excess > NEAR_TARGET * space.target and gained < STUCK_GAIN * excess


def find_gross_errors(noise: Noise, residual: np.ndarray, is_misled: bool = False) -> int:
    """How many entries of an ordinary fit's residual are outliers beyond doubt. Collective.

    A fit that `is_misled` has failed to reach the noise level. It leans towards any outliers and
    misses their neighbours, so they stand out less, and no margin is asked of them.
    """
    team = noise.layout.team
    scores = standard_residuals(noise, residual)
    limit = outlier_limit(noise.layout.size)
    if not is_misled:
        limit += UNASKED_MARGIN
    if team.peak(scores) <= limit:
        return 0
    scores = np.abs(scores[np.broadcast_to(noise.weights, scores.shape) > 0])
    limit *= max(robust_scale(team, scores), 1.0)
    return int(team.sum([np.sum(scores > limit)])[0])


class Outliers(DataFit):
    """`noise` is the job's own."""

    def __init__(self, state: State, noise: Noise, leave_out: LeaveOut) -> None:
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

    @property
    def _are_too_many(self) -> bool:
        return self.screening.outliers > max(MAX_OUTLIER_SHARE * self._observations, 2)

    def prepare(self, gaussian: GaussianProblem) -> None:
        if self.screening.is_over:
            gaussian.starts_warm = False
            self._leave_out(gaussian, self.is_outlier)
            return
        weights = self._noise.weights / np.sqrt(1 + self._extra_variances)
        gaussian.noise = Noise(self._layout, weights, None, self._noise.offsets)
        if gaussian.settings.method.primal_dual and not self.screening.doubts_sigma:
            # Its full search for λ would start afresh in each pass. A plain target does here.
            gaussian.settings = replace(gaussian.settings, guarded=False, eta=SCREENING_ETA)
        # Clean data have suspects too, and the rules already allow for those.
        by_chance = 2 * ndtr(-SUSPECT_SCORE) * self._observations * (SUSPECT_SCORE**2 - 1)
        gaussian.observations += round(max(self.screening.excess - by_chance, 0.0))

    def has_seen_enough(self, space: Space) -> bool:
        # Each screening may go on for longer, in case the misfit only falls slowly.
        patience = FIRST_PATIENCE * (1 + self.screening.screenings)
        if self.screening.is_over or space.state.iteration < patience:
            return False
        return is_stuck_above_noise(space)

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

        is_settled = self._have_settled(scores) and answer.space.has_converged
        self._scores[:] = scores
        worst = self._team.peak(scores[self._extra_variances == 0])
        least_suspect = max(SUSPECT_SCORE, WORST_SHARE * worst)
        is_settled = is_settled and least_suspect == SUSPECT_SCORE
        screening.outliers = int(self._team.sum([np.sum(scores > self._limit)])[0])
        screening.screenings += 1
        if screening.screenings > SPOILED_SCREENINGS and not answer.space.has_converged:
            screening.doubts_sigma = True
        is_done = is_settled and not (screening.is_convex and screening.outliers)
        screening.is_over = is_done or screening.screenings >= MAX_SCREENINGS
        if not screening.is_over:
            if is_settled or screening.screenings >= MAX_SCREENINGS // 2:
                screening.is_convex = False
            self._reweight(scores > least_suspect, residuals / noise_sd, prediction_variances)
        return False

    def notes(self) -> list[str]:
        outliers = self.screening.outliers
        if not self.screening.is_over:
            return ["The run ended before it had found the outliers, so none was left out."]
        if not outliers:
            return []
        text = f"Outliers were left out: {outliers} of {self._observations} observations."
        if not self._are_too_many:
            return [text]
        return [WarningNote(f"{text} That is too many for chance errors: check the model and σ.")]

    def _residuals(self, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        """The residuals in units of σ, and the variances of what they are measured from."""
        variances = 1 + self._extra_variances
        exact = self._leave_one_out.residuals(answer, variances)
        if exact is not None:
            return exact
        weighted = standard_residuals(answer.gaussian.noise, answer.residual())
        return weighted * np.sqrt(variances), np.zeros_like(weighted)

    def _reweight(
        self, is_suspect: np.ndarray, residuals: np.ndarray, prediction_variances: np.ndarray
    ) -> None:
        """Set the suspects' variances. That of a residual includes its prediction's."""
        usual = 1 + prediction_variances
        growth = residuals**2 / usual / SUSPECT_SCORE**2
        if self.screening.is_convex:
            growth = np.sqrt(growth)
        self._extra_variances[:] = np.where(is_suspect, usual * (growth - 1), 0.0)
        squares = residuals**2 / (usual + self._extra_variances)
        self.screening.excess = float(
            self._team.max(self._team.sum([np.sum(squares[is_suspect] - 1)]))[0]
        )

    def _have_settled(self, scores: np.ndarray) -> bool:
        if not self.screening.screenings:
            return not self._team.any(np.any(scores > SUSPECT_SCORE))
        # A change among those that are not suspects decides nothing.
        new = np.maximum(scores, SUSPECT_SCORE)
        old = np.maximum(self._scores, SUSPECT_SCORE)
        return self._team.peak(np.log(new / old)) <= np.log(SETTLED_CHANGE)


@dataclass
class ChoiceWithoutOutliers:
    """What the solve without the outliers chose."""

    is_made: bool = False
    chosen_lambda: float = 0.0
    chosen_alpha: float = 0.0
    misfit_of_all: float = 0.0  # the ‖r‖ of its answer, with the outliers


class KeptOutliers(Outliers):
    """For a job that did not ask for outliers to be left out, but whose rule for λ they misled.

    The discrepancy principle would lower λ until the outliers were fitted, and all the noise with
    them. So λ comes from step 4, and one more pass fits all the observations at that λ.

    If too many observations look like outliers, σ or the model is the likelier fault. The last pass
    is then the job's own problem, whose solver judges σ as usual.
    """

    def __init__(self, state: State, noise: Noise, leave_out: LeaveOut) -> None:
        super().__init__(state, noise, leave_out)
        self._choice = state.keep(ChoiceWithoutOutliers())

    def prepare(self, gaussian: GaussianProblem) -> None:
        choice = self._choice
        if self.screening.is_over and self._are_too_many:
            gaussian.starts_warm = False
            return
        if not choice.is_made:
            super().prepare(gaussian)
            return
        gaussian.fix_parameters(choice.chosen_lambda, choice.chosen_alpha)
        # A method with no penalty stops at that answer's misfit instead.
        eta = choice.misfit_of_all / gaussian.observations**0.5
        gaussian.settings = replace(gaussian.settings, eta=eta, guarded=False)

    def review(self, answer: Answer) -> bool:
        choice = self._choice
        if not self.screening.is_over:
            return super().review(answer)
        if choice.is_made or not self.screening.outliers or self._are_too_many:
            return True
        state = answer.space.state
        misfit = self._team.norm(self._noise.whiten(answer.residual()))
        agreed = self._team.max([state.lam, state.alpha, misfit]).tolist()
        choice.chosen_lambda, choice.chosen_alpha, choice.misfit_of_all = agreed
        choice.is_made = True
        return False

    def notes(self) -> list[str]:
        if not self.screening.is_over or not self.screening.outliers or self._are_too_many:
            return []
        text = outlier_warning(self.screening.outliers, self._observations)
        return [WarningNote(f"The regularisation was chosen without the outliers. {text}")]


def outlier_warning(outliers: int, observations: int) -> str:
    return (
        f"The fit misses {outliers} of {observations} observations by far more than their errors "
        "allow, and they may spoil the answer. To leave them out, set data.outliers = true."
    )
