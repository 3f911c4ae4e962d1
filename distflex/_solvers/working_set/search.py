"""How `working-set` chooses λ: it lowers λ by stages, and looks at the fit that each stage gives.

The solver calls `end_stage` when x is near the minimiser for the present λ. That records the stage
and sets `path.next_lambda`, in one of three ways:

    A number          λ falls by a fixed factor until it reaches the number.
    The discrepancy   λ moves until ‖r‖² meets a goal, which is the ‖r‖² that the noise alone would
    principle         leave. This is root finding, by Newton's method or the secant method.
    GCV, UPRE or      Each stage gets a *risk*, an estimate of how badly it predicts. λ falls until
    "optimal"         the risk has clearly passed its minimum, and then returns to the best stage.

The risks need the degrees of freedom of the fit. At a lasso's minimiser they are the number of
nonzeros (Zou, Hastie and Tibshirani, 2007, doi:10.1214/009053607000000127), so no trace has to be
estimated. There are m observations and n unknowns, and the data are whitened, so σ = 1.

Unless the user gave η, the discrepancy principle's goal is corrected in two cases: see
`_overrule_sigma` and `_limit_shrinkage`. The search and both corrections are ours.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..chooser import Chooser
from ..lo_cir.diagonal import probe_diagonal
from ..problem import Problem, Settings
from ..state import State, empty, stored_as

# λ falls by this factor from one stage to the next. A longer step brings so many groups into the
# set at once that its subproblem costs more than the stages that are saved.
LAMBDA_STEP = 0.55
# The factor while the support stands still, since a stage then brings in no group at all.
QUICK_STEP = 0.2
# λ stays above this fraction of the λ that makes x zero. Below it, rounding hides the duality gap.
LOWEST_LAMBDA = 1e-11

# ‖r‖² must meet its goal to this relative accuracy. A working set gives the exact slope, so
# Newton's method gains digits cheaply. With proximal steps each further stage costs many products.
NEWTON_TOLERANCE = 1e-7
SECANT_TOLERANCE = 2e-4
# The slope of ‖r‖² in log λ², as a fraction of ‖r‖², until two stages have measured it.
FIRST_SLOPE = 0.3
# A bracket keeps the root finding from cycling. Early stages are only near their minimisers,
# so only this many of the latest are trusted to form one.
BRACKET_STAGES = 6

# Proximal steps end a stage when ‖r‖ varies by less than this fraction of itself.
STEADY_MISFIT = 1e-3

# GCV divides by (m − degrees of freedom)². With under this fraction of m left, it is a ratio of two
# vanishing numbers, and says nothing.
LEAST_FREEDOM_LEFT = 0.1
# The risk has local minima, so the best stage counts as passed only when the fit has this many more
# degrees of freedom ...
EXTRA_FREEDOM = 10
# ... beyond this multiple of the best stage's, ...
FREEDOM_GROWTH = 1.5
# ... and when ‖r‖² has since fallen more slowly than this power of λ. While it falls steeply, there
# is signal left, and the risk may yet turn down again.
FLAT_POWER = 0.6

# The lengths of A's columns are estimated with this many products.
LENGTH_PROBES = 16
# A column is short if noise would have to be this many standard deviations to give it a score of λ.
SHORT_COLUMN = 3
# The short columns hold signal if their χ² is above this multiple of its mean, which allows for the
# error in their lengths, plus this many of its standard deviations.
SIGNAL_RATIO = 1.5
SIGNAL_DEVIATIONS = 5
# Shrinkage must exceed its limit by this factor to lower the goal, so that the goal comes to rest.
SHRINKAGE_MARGIN = 1.1


class Stage(NamedTuple):
    """The fit at one value of λ."""

    lam: float
    squared_misfit: float  # ‖r‖²
    freedom: float  # the degrees of freedom
    risk: float  # GCV's function, unless the rule is UPRE or "optimal"


@dataclass
class LambdaPath:
    """The search so far. Checkpoints hold it."""

    next_lambda: float = 0.0  # the λ of the next iteration
    lowest_lambda: float = 0.0
    # Whether `next_lambda` will never change again. The discrepancy principle never fixes it, since
    # ‖r‖ may still move as x converges.
    is_fixed: bool = stored_as("chosen", False)
    # Whether a stage has ended at the λ that the rule wants. The run may stop only then.
    has_arrived: bool = stored_as("arrived", False)
    goal: float = 0.0  # the ‖r‖² that the discrepancy principle seeks
    stages: np.ndarray = empty(0, len(Stage._fields))  # a row for each `Stage`


class LambdaSearch:
    """`correlations` is the vector in which the solver keeps Aᵀr."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        state: State,
        chooser: Chooser,
        correlations: np.ndarray,
    ) -> None:
        self.path = state.keep(LambdaPath())
        self._problem = problem
        self._settings = settings
        self._state = state
        self._chooser = chooser
        self._correlations = correlations
        self._team = problem.A.team
        self._by_discrepancy = settings.lam in ("discrepancy", "secant")

    def begin(self, lambda_max: float, first_lambda: float, is_chosen: bool = False) -> None:
        """Start a path at `first_lambda`. `lambda_max` is the least λ that makes x zero.

        `is_chosen` says that `lo-cir` has already applied the rule, so a scan is not repeated.
        """
        path = self.path
        given = self._settings.lam
        # Forget any verdict of lo-cir's on σ. Exact degrees of freedom judge it better.
        self._chooser.overrule(0.0)
        path.goal = self._chooser.target**2
        path.lowest_lambda = LOWEST_LAMBDA * lambda_max
        path.next_lambda = first_lambda
        if isinstance(given, float):
            path.next_lambda = max(first_lambda, given)
        path.is_fixed = path.next_lambda == given or (is_chosen and not self._by_discrepancy)
        path.has_arrived = path.is_fixed
        path.stages = path.stages[:0]

    def is_steady(self, misfits: list[float]) -> bool:
        """Whether these recent values of ‖r‖ vary little enough to end a stage on them."""
        return max(misfits) - min(misfits) <= STEADY_MISFIT * misfits[-1]

    def end_stage(self, freedom: float, slope: float | None) -> None:
        """Record the iterate as a stage, and choose the next λ. Collective.

        `slope` is d‖r‖²/d(log λ²), which a working set gives and proximal steps do not.
        """
        path = self.path
        if path.is_fixed:
            path.has_arrived = True
            return
        # Every rank must take the same branches below, so all start from the same bits.
        agreed = self._team.maxima(
            squared_misfit=self._state.residual**2,
            freedom=freedom,
            risk=self._risk(freedom),
            slope=slope or 0.0,
        )
        stage = Stage(self._state.lam, agreed["squared_misfit"], agreed["freedom"], agreed["risk"])
        if slope is not None:
            slope = agreed["slope"]
        path.stages = np.vstack([path.stages, stage])

        if self._by_discrepancy:
            self._step_towards_goal(stage, slope)
        elif isinstance(self._settings.lam, float):
            self._step_towards_number(stage, self._settings.lam)
        else:
            self._step_towards_least_risk(stage)

    def notes(self) -> list[str]:
        if 0 < self.path.goal < self._chooser.target**2:
            return [
                "At the noise level that data.sigma gives, the residual still held clear signal, "
                "so lambda was lowered further. To apply the discrepancy principle as it stands, "
                "set solver.eta."
            ]
        return []

    def _stages(self) -> list[Stage]:
        return [Stage(*row) for row in self.path.stages.tolist()]

    def _support_stood_still(self) -> bool:
        """Whether the last two stages have the same degrees of freedom, to the nearest one."""
        stages = self._stages()
        return len(stages) > 1 and abs(stages[-1].freedom - stages[-2].freedom) < 0.5

    def _longest_step(self) -> float:
        return QUICK_STEP if self._support_stood_still() else LAMBDA_STEP

    # A given λ

    def _step_towards_number(self, stage: Stage, given: float) -> None:
        path = self.path
        path.next_lambda = self._longest_step() * stage.lam
        if path.next_lambda <= max(given, path.lowest_lambda):
            path.next_lambda = given
            path.is_fixed = True

    # The discrepancy principle

    def _step_towards_goal(self, stage: Stage, slope: float | None) -> None:
        path = self.path
        tolerance = path.goal * (SECANT_TOLERANCE if slope is None else NEWTON_TOLERANCE)
        if self._settings.guarded and not self._chooser.is_overruled:
            if stage.squared_misfit > path.goal - tolerance and self._overrule_sigma():
                return
            if slope is not None and abs(stage.squared_misfit - path.goal) <= tolerance:
                self._limit_shrinkage(stage, slope)

        excess = stage.squared_misfit - path.goal
        path.has_arrived = abs(excess) <= tolerance or self._is_out_of_reach(stage)
        if path.has_arrived:
            return
        if slope is None:
            slope = self._secant_slope()
        proposed = self._newton_lambda(stage, slope)
        path.next_lambda = max(self._within_bracket(proposed), path.lowest_lambda)

    def _is_out_of_reach(self, stage: Stage) -> bool:
        """Whether no λ can bring ‖r‖² nearer to the goal."""
        if stage.squared_misfit > self.path.goal:
            return stage.lam <= self.path.lowest_lambda
        # The fit is too close, but x has been zero for two stages, so a higher λ changes nothing.
        return stage.freedom == 0 and self._support_stood_still()

    def _newton_lambda(self, stage: Stage, slope: float) -> float:
        """The λ that meets the goal if the support holds, for then ‖r‖² is linear in λ².

        The support does change over a long step, so λ falls by one stage's factor at most, and
        rises by no more than the reverse of that.
        """
        excess = stage.squared_misfit - self.path.goal
        slope = max(slope, 1e-12 * stage.squared_misfit)  # It is 0 while x is zero.
        ratio_of_squares = 1 - excess / slope
        ratio_of_squares = min(max(ratio_of_squares, self._longest_step() ** 2), 1 / LAMBDA_STEP**2)
        return stage.lam * ratio_of_squares**0.5

    def _secant_slope(self) -> float:
        """An estimate of d‖r‖²/d(log λ²) from the last two stages. It cannot exceed ‖r‖²."""
        stages = self._stages()[-2:]
        before = stages[0]
        stage = stages[-1]
        if not math.isclose(stage.lam, before.lam):
            change = stage.squared_misfit - before.squared_misfit
            slope = change / (1 - (before.lam / stage.lam) ** 2)
            if slope > 0:
                return min(slope, stage.squared_misfit)
        return FIRST_SLOPE * stage.squared_misfit

    def _within_bracket(self, lam: float) -> float:
        """`lam`, unless recent stages on both sides of the goal exclude it. Then bisect them."""
        goal = self.path.goal
        recent = self._stages()[-BRACKET_STAGES:]
        too_low = [stage.lam for stage in recent if stage.squared_misfit < goal]
        too_high = [stage.lam for stage in recent if stage.squared_misfit > goal]
        if not too_low or not too_high:
            return lam
        low = max(too_low)
        high = min(too_high)
        if low < high and not low < lam < high:
            return (low * high) ** 0.5
        return lam

    def _overrule_sigma(self) -> bool:
        """If σ is too small, move the goal to the noise level that the data show, and say so.

        The sign is that GCV, which does not use σ, has passed its minimum while ‖r‖² is still above
        the goal. The variance of the noise is then ‖r‖²/(m − degrees of freedom) at that minimum.
        """
        best = self._passed_minimum()
        if best is None:
            return False
        freedom_left = self._problem.observations - best.freedom
        if not best.squared_misfit > freedom_left > 0:
            return False
        sigma = (best.squared_misfit / freedom_left) ** 0.5
        self._chooser.overrule(sigma * self._chooser.target)
        self.path.goal = self._chooser.target**2
        self.path.next_lambda = best.lam
        self.path.has_arrived = False
        return True

    def _limit_shrinkage(self, stage: Stage, slope: float) -> None:
        """Lower the goal if meeting it takes more shrinkage than noise could justify.

        With many observations, the noise's ‖·‖² may by chance be far below m, and the principle
        makes up the difference by shrinking x. The slope is the part of ‖r‖² that shrinkage causes.
        We allow what the universal threshold would cause, which is 2·log(2n) for each nonzero.
        """
        unknowns = self._problem.A.unknowns.size
        allowed = 2 * math.log(2 * unknowns) * max(stage.freedom, 1.0)
        if slope > SHRINKAGE_MARGIN * allowed:
            self.path.goal -= slope - allowed

    # The least risk

    def _step_towards_least_risk(self, stage: Stage) -> None:
        path = self.path
        best = self._passed_minimum()
        if best is None:
            path.next_lambda = max(LAMBDA_STEP * stage.lam, path.lowest_lambda)
        else:
            path.next_lambda = best.lam
            path.is_fixed = True

    def _risk(self, freedom: float) -> float:
        """What the rule minimises. The discrepancy principle records GCV's, to check σ by."""
        settings = self._settings
        observations = self._problem.observations
        squared_misfit = self._state.residual**2
        if settings.lam == "optimal":
            return self._state.history["error"][-1]
        if settings.lam == "upre":
            return squared_misfit + 2 * freedom
        if settings.lam == "wgcv" and settings.gcv_weight:
            freedom *= settings.gcv_weight
        freedom_left = observations - freedom
        # The discrepancy principle goes by ‖r‖, so it may use up all the degrees of freedom.
        least_left = 0 if self._by_discrepancy else LEAST_FREEDOM_LEFT * observations
        if freedom_left <= least_left:
            return math.inf
        return squared_misfit / freedom_left**2

    def _passed_minimum(self) -> Stage | None:
        """The stage of least risk, once the path has clearly left it behind. Collective."""
        stages = self._stages()
        last = stages[-1]
        best = min(stages, key=lambda stage: stage.risk)
        if last.lam <= self.path.lowest_lambda:
            return best
        if math.isinf(last.risk) and not self._by_discrepancy:
            return best  # The scan has used up the degrees of freedom.
        is_far = last.freedom >= EXTRA_FREEDOM + FREEDOM_GROWTH * best.freedom
        is_flat = last.squared_misfit > best.squared_misfit * (last.lam / best.lam) ** FLAT_POWER
        if last.lam < best.lam and is_far and is_flat and not self._short_columns_hold_signal(last):
            return best
        return None

    def _short_columns_hold_signal(self, stage: Stage) -> bool:
        """Whether the residual holds signal that only a far lower λ would fit. Collective.

        A column's score grows with its length. If the unknowns have different units, the short
        columns have had no chance to enter yet, and the risk may have another minimum lower down.
        This is a χ² test of their correlations, against a residual of pure noise.
        """
        variances = np.empty_like(self._correlations)
        probe_diagonal(self._problem, variances, LENGTH_PROBES)
        # Each correlation's variance is its column's squared length times that of the noise.
        variances *= stage.squared_misfit / self._problem.observations
        is_short = (variances > 0) & (SHORT_COLUMN**2 * variances < stage.lam**2)
        sums = self._team.sums(
            chi2=np.sum(self._correlations[is_short] ** 2 / variances[is_short]),
            count=is_short.sum(),
        )
        deviation = (2 * sums["count"]) ** 0.5
        limit = SIGNAL_RATIO * sums["count"] + SIGNAL_DEVIATIONS * deviation
        return self._team.any(sums["chi2"] > limit)
