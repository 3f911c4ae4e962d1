"""How `lo-cir` sets λ. Three columns show too little of the problem for a rule to be applied to
them alone, and an iterate recovers slowly from too small a λ, so λ comes down from above."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..projected.problem import Diagonal
from ..projected.rules import discrepancy, secant
from . import curvature
from .iterate import WINDOW, Iterate
from .tuning import TUNING


@dataclass
class Pace:
    ceiling: float = 1.0  # about the λ that makes x zero
    level: float = 0.0  # λ may not go below this yet
    least_curvature: float = 0.0  # the smallest entry of D
    relief: float = 0.0  # κ of the penalty; only the threshold rule sets it


@dataclass
class Scores:
    """How far a scan of λ has come."""

    stage_start: int = 0  # the iteration after which λ took its present value
    best_score: float = math.inf
    best_lambda: float = 0.0
    worse: int = 0  # stages since the best
    scanned: bool = False


@dataclass
class Doubt:
    """The point at which the residual first looked like fitted noise."""

    doubted_lambda: float = 0.0
    doubted_residual: float = 0.0
    doubt_held: int = 0  # iterations spent at the trial λ


class Pacer:
    """Holds λ fixed; each rule is a subclass. Even at a fixed λ, the new column is damped as if λ
    were coming down from above."""

    violation = 0.0

    def __init__(self, iterate: Iterate) -> None:
        self.iterate, self.state = iterate, iterate.state
        self.team = iterate.problem.A.team
        self.pace = self.state.keep(Pace())

    @property
    def target(self) -> float:
        return self.iterate.chooser.target

    @property
    def omega(self) -> np.ndarray | None:
        return None

    @property
    def damping(self) -> float:
        return max(self.state.lam, self.pace.level)

    def start(self, pause: Callable[[], None]) -> None:
        """Fill in D."""
        curvature.band_curvature(self.iterate.problem, self.iterate.D)
        self.pace.least_curvature = -float(self.team.max([-_least(self.iterate.D)])[0])

    def begin(self, ceiling: float) -> None:
        """`ceiling` is about the λ that makes x zero."""
        self.pace.ceiling = ceiling or 1.0
        start = TUNING.variation_start if self.iterate.penalty.differences else TUNING.start
        self.pace.level = start * self.pace.ceiling

    def resume_at(self, lam: float) -> None:
        """Skip the descent down to a starting guess's own λ."""
        if 0 < lam < self.pace.level:
            self.pace.level = float(lam)

    def measure(self, gradient: np.ndarray) -> np.ndarray:
        """This rank's part of the sums that `prepare` needs."""
        return np.zeros(0)

    def prepare(self, sums: np.ndarray) -> None:
        """Once an iteration, before `choose`: lower the level below which λ may not go."""
        pace, measures = self.pace, self.iterate.measures
        if self.iterate.is_first:
            return
        root = measures.coherence**0.5
        rate = max(TUNING.fastest, math.exp(-TUNING.speed / root), self.braking())
        level = self.damping
        pull = measures.pull * pace.least_curvature**0.5 / (measures.slope or 1.0)
        wanted = max(rate * level, TUNING.pull * root * pull)
        pace.level = max(min(wanted, TUNING.slowest * level), 1e-14 * pace.ceiling)

    def braking(self) -> float:
        """The least factor by which the level may fall in this iteration."""
        return 0.0

    def choose(self, form: Diagonal) -> float:
        assert isinstance(self.iterate.settings.lam, float)
        return self.iterate.settings.lam

    def least_scale(self) -> float:
        """τ is relative to max|x|, or to this if that is smaller."""
        return 0.0

    def local_freedom(self) -> float:
        return 0.0

    def effects(self) -> np.ndarray | None:
        return None

    def review(self, freedom: float) -> None:
        """After an iteration, with `local_freedom` summed over the ranks."""

    def doubts(self) -> dict[str, float]:
        """What this rank concludes about the rule. `resolve` gets the maxima over the ranks."""
        return {}

    def resolve(self, agreed: Mapping[str, float]) -> None:
        pass

    def trusted_lambda(self) -> float:
        """The present λ, or a higher one if this may be fitting noise."""
        return self.state.lam

    def arrived(self) -> bool:
        return self.pace.level <= self.state.lam or self.state.lam == 0


class NoiseLevel(Pacer):
    """`discrepancy` and `secant`: the rule's value, but not below the level.

    Too small a σ would drive λ down into the noise. The sign of that is a residual that pulls on no
    unknown even as hard as noise alone would on a typical one. λ then falls by one more factor, as
    a trial. If the misfit hardly follows, the earlier misfit is taken as the noise level.
    """

    QUIET, TRIAL, FLAT = 0.9, 0.33, 0.8
    # From this pull down, λ falls slowly, so that the iterate keeps up and can be judged.
    WARY, WARY_RATE = 1.6, 0.9
    # By then, some of the noise has been fitted already.
    MARGIN = 1.06

    def __init__(self, iterate: Iterate) -> None:
        super().__init__(iterate)
        self.doubt = self.state.keep(Doubt())

    def prepare(self, sums: np.ndarray) -> None:
        super().prepare(sums)
        if not self.iterate.chooser.is_overruled:
            self.pace.level = max(self.pace.level, self.TRIAL * self.doubt.doubted_lambda)

    def doubts(self) -> dict[str, float]:
        iterate, state, doubt = self.iterate, self.state, self.doubt
        is_open = iterate.settings.guarded and not iterate.chooser.is_overruled
        if not is_open or state.residual <= (1 + 1e-6) * self.target:
            return {"quiet": 0.0, "tried": 0.0, "falling": 0.0}
        misfits = state.history["residual_norm"][-WINDOW:]
        return {
            "quiet": not doubt.doubted_lambda and self._is_below(self.QUIET),
            "tried": doubt.doubt_held >= WINDOW and min(misfits) > 0.997 * max(misfits),
            "falling": state.residual < self.FLAT * doubt.doubted_residual,
        }

    def resolve(self, agreed: Mapping[str, float]) -> None:
        doubt, state = self.doubt, self.state
        if agreed["quiet"]:
            doubt.doubted_lambda, doubt.doubted_residual = state.lam, state.residual
        elif agreed["falling"]:
            doubt.doubted_lambda, doubt.doubted_residual, doubt.doubt_held = 0.0, 0.0, 0
        elif agreed["tried"]:
            self.iterate.chooser.fallback.fallback_target = self.MARGIN * doubt.doubted_residual
        doubt.doubt_held += bool(0 < state.lam <= 1.001 * self.TRIAL * doubt.doubted_lambda)

    def trusted_lambda(self) -> float:
        return max(self.state.lam, 2 * self.doubt.doubted_lambda)

    def braking(self) -> float:
        is_wary = self.iterate.settings.guarded and self._is_below(self.WARY)
        return min(1.0, max(self.target / (self.state.residual or 1.0), is_wary * self.WARY_RATE))

    def _is_below(self, multiple: float) -> bool:
        """Whether the strongest pull is under this multiple of what noise typically exerts."""
        noise = self.state.residual / self.iterate.problem.observations**0.5
        return 0 < self.iterate.measures.pull < multiple * noise

    def choose(self, form: Diagonal) -> float:
        level, evidence = self.pace.level, self.iterate.chooser.evidence(self.state.lam)
        if self.iterate.settings.lam == "discrepancy":
            lam = discrepancy(form, evidence, level)
        elif form.residual(level) >= evidence.target:
            lam = level
        else:
            evidence.previous = max(self.state.lam, level)
            lam = max(level, secant(form, evidence))
        # Beside a smooth part that fits the data by itself, no λ is large enough.
        return min(lam, 4 * self.pace.ceiling)

    def arrived(self) -> bool:
        """At the noise level, or else where a lower λ no longer changes the misfit."""
        misfits = self.state.history["residual_norm"][-WINDOW:]
        reached = self.state.residual <= (1 + 1e-6) * self.target
        if self.doubt.doubted_lambda and not self.iterate.chooser.is_overruled:
            return reached
        return reached or max(misfits) - min(misfits) <= 1e-7 * misfits[-1]


class Scan(Pacer):
    """`gcv`, `wgcv`, `upre` and `optimal`: step λ down, let the iterate follow, and score it on
    the whole problem. After two worse scores, go back to the best."""

    STEP, SETTLED, LONGEST = 0.6, 3e-4, 40
    STIFFNESS = 0.2

    def __init__(self, iterate: Iterate) -> None:
        super().__init__(iterate)
        self.scores = self.state.keep(Scores())

    def begin(self, ceiling: float) -> None:
        super().begin(ceiling)
        self.scores.stage_start = self.iterate.measures.first

    def prepare(self, sums: np.ndarray) -> None:
        pass

    @property
    def damping(self) -> float:
        return self.pace.level

    def resume_at(self, lam: float) -> None:
        super().resume_at(lam / self.STEP**3)

    def choose(self, form: Diagonal) -> float:
        return self.pace.level

    def local_freedom(self) -> float:
        """The trace of the influence matrix, as if AᵀA were its diagonal. An entry's penalty has
        curvature (p − 1)W², which a floor keeps positive."""
        iterate = self.iterate
        stiffness = self.state.lam * max(iterate.penalty.p - 1, self.STIFFNESS)
        return float(np.sum(iterate.D / (iterate.D + stiffness * iterate.weights)))

    def review(self, freedom: float) -> None:
        scores, pace, state = self.scores, self.pace, self.state
        held, objective = state.iteration - scores.stage_start, state.history["objective"]
        if scores.scanned or held < 4:
            return
        if held < self.LONGEST and objective[-3] - objective[-1] > 2 * self.SETTLED * objective[-1]:
            return
        score = self._score(freedom)
        if score < scores.best_score:
            scores.best_score, scores.best_lambda, scores.worse = score, state.lam, 0
        else:
            scores.worse += 1
        scores.stage_start, pace.level = state.iteration, self.STEP * state.lam
        if scores.worse >= 2 or pace.level < 1e-12 * pace.ceiling:
            scores.scanned, pace.level = True, scores.best_lambda or state.lam

    def _score(self, freedom: float) -> float:
        settings, state = self.iterate.settings, self.state
        if settings.lam == "optimal":
            return state.history["error"][-1]
        if settings.lam == "upre":
            return state.residual**2 + 2 * freedom
        weight = 1.0 if settings.lam == "gcv" else settings.gcv_weight or 1.0
        left = self.iterate.problem.observations - weight * freedom
        return (state.residual / left) ** 2 if left > 0 else math.inf

    def arrived(self) -> bool:
        since = self.state.iteration - self.scores.stage_start
        return self.scores.scanned and since >= WINDOW


def make_pacer(iterate: Iterate) -> Pacer:
    rule = iterate.settings.lam
    if not isinstance(rule, str):
        return Pacer(iterate)
    return (NoiseLevel if rule in ("discrepancy", "secant") else Scan)(iterate)


def _least(values: np.ndarray) -> float:
    return float(values.min(initial=math.inf))
