"""How `primal-dual` chooses λ.

The search has up to three phases.

*Approach.* With a known σ, each iteration takes the λ that the constraint ‖Ax − b‖ = η√m gives.
That is the classical discrepancy principle. If the job gives `solver.eta`, the search stays here.

*Stages.* λ is held until the iterate is near its minimiser. The misfit and the degrees of freedom
(df) are recorded, with the rule's score, and λ is halved or doubled. The best λ is interpolated:

    gcv, wgcv, upre, optimal   Go on until the lowest score lies between two higher ones.
    discrepancy, secant        Go down until ‖r‖² = m − df. A fit absorbs about one unit of the
                               noise's ‖·‖² for each degree of freedom, so the classical m asks for
                               too smooth an image. But never pass GCV's minimum, below which only
                               noise is fitted. If the residual there is clearly larger than σ
                               allows, σ is too small, and is overruled.

*Final.* λ stays at that value, or at the job's number, until the run converges.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..chooser import Chooser
from ..problem import Problem, Settings
from ..projected.rules import score_of_fit
from ..state import State, empty

APPROACH, STAGES, FINAL = range(3)

# Misfits are compared over this many iterations, which is also the shortest stage. The iteration
# spirals in on its limit, so fewer could catch it at a turning point.
WINDOW = 10
# In the approach, λ changes by at most this factor in an iteration, so that x can keep up.
APPROACH_FACTOR = 1.25
# The approach gives way to stages once half a window leaves this fraction of the misfit. Either it
# is at its target, or it no longer follows λ down, and going on would fit noise.
SLOW_MISFIT = 0.9
# A misfit within this fraction of the classical target has met it.
TARGET_TOLERANCE = 3e-4
# λ stays within these multiples of its first value. Above, x is flat; below, it is unregularised.
LAMBDA_RANGE = (1e-9, 1e3)
# The ratio of λ in neighbouring stages. Scores are smooth enough to be interpolated over it.
STAGE_FACTOR = 2.0
# A stage that has cut the misfit to this fraction is far from the noise, and the next goes twice
# as far.
STEEP_MISFIT = 0.75
# A stage of the discrepancy principle ends at this estimate of the relative gap. It goes by the
# misfit, which settles long before x does.
ROUGH_GAP = 5e-3
# The other rules compare scores that differ little. Their stages end when the gap is this fraction
# of the penalty's term, since the rest of the objective is mostly noise.
SCORING_GAP = 0.01
# Any stage ends after this many iterations. Only a λ far from the best needs more.
LONGEST_STAGE = 150
# With under this fraction of the degrees of freedom left, GCV is a ratio of two vanishing numbers.
LEAST_FREEDOM_LEFT = 0.05
# σ is overruled if the residual shows a σ that is larger by this many standard errors.
SIGMA_ERRORS = 3


class Stage(NamedTuple):
    lam: float
    misfit: float
    freedom: float
    score: float


@dataclass
class SearchProgress:
    phase: int = APPROACH
    first_lambda: float = 0.0
    next_lambda: float = 0.0
    stage_start: int = 0  # the iteration after which the present phase or stage began
    keeps_target: bool = False  # whether the approach is final
    stages: np.ndarray = empty(0, len(Stage._fields))  # a row for each, with λ falling


class LambdaSearch:
    """Every argument must be the same on all ranks, to the last bit."""

    def __init__(
        self, problem: Problem, settings: Settings, state: State, chooser: Chooser
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._state = state
        self._chooser = chooser
        self._count = problem.observations
        self._by_discrepancy = settings.lam in ("discrepancy", "secant")
        self.progress = state.keep(SearchProgress())

    @property
    def uses_freedom(self) -> bool:
        """Whether the rule ever needs the degrees of freedom."""
        if self._by_discrepancy:
            return self._settings.guarded
        return self._settings.lam in ("gcv", "wgcv", "upre")

    @property
    def is_searching(self) -> bool:
        return self.progress.phase != FINAL and not self.progress.keeps_target

    @property
    def stage_length(self) -> int:
        return self._state.iteration - self.progress.stage_start

    def begin(self, first_lambda: float) -> None:
        progress = self.progress
        progress.first_lambda = first_lambda
        if isinstance(self._settings.lam, float):
            self._enter(FINAL, self._settings.lam)
        elif self._problem.noise_known:
            self._enter(APPROACH, first_lambda)
            progress.keeps_target = self._by_discrepancy and not self._settings.guarded
        else:
            self._enter(STAGES, first_lambda)

    def constrained_lambda(self, pushed_norm: float, data_step: float) -> float:
        """The approach's λ. Step 2 divides a vector of norm `pushed_norm` by 1 + s_y·λ to get y,
        and λy stands for the residual. So this is the λ with λ‖y‖ equal to the target."""
        target = self._chooser.target
        last = self.progress.next_lambda
        excess = pushed_norm - data_step * target
        lam = target / excess if excess > 0 else math.inf
        lam = min(max(lam, last / APPROACH_FACTOR), last * APPROACH_FACTOR)
        self.progress.next_lambda = self._within_range(lam)
        return self.progress.next_lambda

    def after_step(self, gap: float, freedom: float) -> None:
        """End the approach or a stage, if it is time."""
        if not self.is_searching:
            return
        if self.progress.phase == APPROACH:
            self._end_approach_if_slow()
        elif self.stage_length < WINDOW:
            return
        elif gap <= self._stage_gap() or self.stage_length >= LONGEST_STAGE:
            self._record_stage(freedom)
            self._choose_next()

    def has_arrived(self) -> bool:
        """Whether λ is final, so that the run may stop."""
        if self.is_searching or self.stage_length < WINDOW:
            return False
        if self.progress.phase == FINAL:
            return True
        misfits = np.array(self._state.history["residual_norm"][-WINDOW // 2 :])
        if np.all(np.abs(misfits / self._chooser.target - 1) <= TARGET_TOLERANCE):
            return True
        highest = LAMBDA_RANGE[1] * self.progress.first_lambda
        if misfits[-1] < self._chooser.target and self.progress.next_lambda < highest:
            return False
        # No λ meets the target if the misfit has stood still for half of the run.
        return self._misfit_range(self.stage_length // 2) <= TARGET_TOLERANCE / WINDOW

    def _enter(self, phase: int, lam: float) -> None:
        self.progress.phase = phase
        self.progress.next_lambda = lam
        self.progress.stage_start = self._state.iteration

    def _end_approach_if_slow(self) -> None:
        history = self._state.history
        recent = slice(-(WINDOW // 2 + 1), None)
        misfits = history["residual_norm"][recent]
        if self.stage_length >= WINDOW and min(misfits) >= SLOW_MISFIT * max(misfits):
            # x lags behind λ, and it is safer to start too high than too low.
            self._enter(STAGES, max(history["lambda"][recent]))

    def _stage_gap(self) -> float:
        """The relative gap at which a stage ends."""
        if self._by_discrepancy:
            return ROUGH_GAP
        objective = self._state.history["objective"][-1]
        penalty_share = 1 - self._state.residual**2 / 2 / (objective or 1.0)
        return SCORING_GAP * penalty_share

    def _within_range(self, lam: float) -> float:
        first = self.progress.first_lambda
        return min(max(lam, LAMBDA_RANGE[0] * first), LAMBDA_RANGE[1] * first)

    def _misfit_range(self, iterations: int) -> float:
        misfits = self._state.history["residual_norm"][-iterations:]
        return (max(misfits) - min(misfits)) / (max(misfits) or 1.0)

    def _record_stage(self, freedom: float) -> None:
        state = self._state
        rule = "gcv" if self._by_discrepancy else str(self._settings.lam)
        if rule == "optimal":
            score = state.history["error"][-1]
        elif rule != "upre" and freedom > (1 - LEAST_FREEDOM_LEFT) * self._count:
            score = math.inf
        else:
            weight = self._settings.gcv_weight
            score = score_of_fit(rule, state.residual, freedom, self._count, weight)
        stages = np.vstack([self.progress.stages, Stage(state.lam, state.residual, freedom, score)])
        self.progress.stages = stages[np.argsort(-stages[:, 0])]

    def _choose_next(self) -> None:
        """Go on beyond the best stage if it is the lowest or the highest, and else finish."""
        stages = [Stage(*row) for row in self.progress.stages.tolist()]
        if self._by_discrepancy and self._excess(stages[0]) <= 0:
            self._go_above(stages)
            return
        best = int(np.argmin([stage.score for stage in stages]))
        is_lowest = best == len(stages) - 1
        noise_lambda = self._noise_lambda(stages)
        if noise_lambda >= stages[best].lam:
            self._enter(FINAL, noise_lambda)
            return
        if 0 < best < len(stages) - 1:
            lam = _parabola_minimum(stages[best - 1 : best + 2])
            self._finish(max(lam, noise_lambda), stages[best])
            return

        lam = stages[best].lam
        if not is_lowest:
            following = lam * STAGE_FACTOR
        elif best > 0 and stages[best].misfit < STEEP_MISFIT * stages[best - 1].misfit:
            following = lam / STAGE_FACTOR**2
        else:
            following = lam / STAGE_FACTOR
        if following == self._within_range(following):
            self._enter(STAGES, following)
        else:
            self._finish(lam, stages[best])

    def _excess(self, stage: Stage) -> float:
        """How far ‖r‖² is above what noise would leave."""
        return stage.misfit**2 - (self._count - stage.freedom)

    def _go_above(self, stages: list[Stage]) -> None:
        """Even the highest stage fits too closely. Go higher, unless that changes nothing."""
        highest = stages[0]
        following = highest.lam * STAGE_FACTOR
        is_flat = len(stages) > 1 and highest.misfit <= (1 + TARGET_TOLERANCE) * stages[1].misfit
        if is_flat or following != self._within_range(following):
            self._enter(FINAL, highest.lam)
        else:
            self._enter(STAGES, following)

    def _noise_lambda(self, stages: list[Stage]) -> float:
        """For the discrepancy principle, the λ with ‖r‖² = m − df; or 0 if no stage is that low."""
        if not self._by_discrepancy:
            return 0.0
        excesses = [self._excess(stage) for stage in stages]
        for lower in range(1, len(stages)):
            if excesses[lower] <= 0:
                share = excesses[lower - 1] / (excesses[lower - 1] - excesses[lower])
                return stages[lower - 1].lam ** (1 - share) * stages[lower].lam ** share
        return 0.0

    def _finish(self, lam: float, best: Stage) -> None:
        """End at the score's minimum. The discrepancy principle first judges σ there."""
        self._enter(FINAL, lam)
        target = self._chooser.target
        if not self._by_discrepancy:
            return
        stages = self.progress.stages[::-1]
        misfit = float(np.interp(lam, stages[:, 0], stages[:, 1]))
        if max(misfit, best.misfit) <= target:
            return
        freedom_left = max(self._count - best.freedom, 1.0)
        sigma = max(misfit, best.misfit) / freedom_left**0.5
        is_clearly_larger = sigma > 1 + SIGMA_ERRORS / (2 * freedom_left) ** 0.5
        # A lower λ can remove about what the remaining unknowns could fit, and no more.
        unfittable = max(self._count - self._problem.A.unknowns.size, 0)
        if is_clearly_larger or sigma * unfittable**0.5 > target:
            self._chooser.overrule(sigma * target)
        else:
            # The noise is a little large by chance, which the classical principle can bear.
            self._enter(APPROACH, lam)
            self.progress.keeps_target = True


def _parabola_minimum(stages: list[Stage]) -> float:
    """The λ at the vertex of the parabola in log λ through three stages. The middle one is best."""
    middle = stages[1]
    logs = [math.log(stage.lam / middle.lam) for stage in stages]
    rises = [stage.score - middle.score for stage in stages]
    if not all(map(math.isfinite, rises)) or not any(rises):
        return middle.lam
    curvature, slope, _ = np.polyfit(logs, rises, 2)
    return middle.lam * math.exp(-slope / (2 * curvature))
