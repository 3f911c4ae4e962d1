"""How `lo-cir` sets λ. Three columns show too little of the problem for a rule to be applied to
them alone, and an iterate recovers slowly from too small a λ, so λ comes down from above."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._projected.problem import Diagonal
from .._projected.rules import discrepancy, secant
from . import scaling
from .tuning import TUNING

if TYPE_CHECKING:
    from .local import LocalSpace


class Pacer:
    """A fixed λ, and the steps that the rules fill in. Only the column's damping descends."""

    violation = 0.0

    def __init__(self, space: "LocalSpace") -> None:
        self.space, self.state, self.memory = space, space.state, space.state.memory

    @property
    def omega(self) -> np.ndarray | None:
        return None

    @property
    def damping(self) -> float:
        return max(self.state.lam, self.memory["level"])

    def start(self) -> None:
        scaling.band_curvature(self.space.problem, self.space.D)
        self.memory["least_curvature"] = -float(self.space.team.max([-_least(self.space.D)])[0])

    def begin(self, ceiling: float) -> None:
        """`ceiling` is about the λ that makes x zero."""
        self.memory.update(ceiling=ceiling or 1.0, level=TUNING.start * (ceiling or 1.0))

    def resume_at(self, lam: float) -> None:
        """Skip the descent down to a starting guess's own λ."""
        if 0 < lam < self.memory["level"]:
            self.memory["level"] = float(lam)

    def measure(self, gradient: np.ndarray) -> np.ndarray:
        """This rank's part of the sums that `prepare` needs."""
        return np.zeros(0)

    def prepare(self, sums: np.ndarray) -> None:
        """Once an iteration, before `choose`: lower the level below which λ may not go."""
        memory = self.memory
        if self.state.iteration == 1:
            return
        root = memory["coherence"] ** 0.5
        rate = max(TUNING.fastest, math.exp(-TUNING.speed / root), self.braking())
        level = self.damping
        pull = memory["pull"] * memory["least_curvature"] ** 0.5 / (memory["slope"] or 1.0)
        wanted = max(rate * level, TUNING.pull * root * pull)
        memory["level"] = max(min(wanted, TUNING.slowest * level), 1e-14 * memory["ceiling"])

    def braking(self) -> float:
        return 0.0

    def choose(self, form: Diagonal) -> float:
        assert isinstance(self.space.settings.lam, float)
        return self.space.settings.lam

    def least_scale(self) -> float:
        """τ is relative to max|x|, or to this if that is smaller."""
        return 0.0

    def local_freedom(self) -> float:
        return 0.0

    def review(self, freedom: float) -> None:
        """After an iteration, with `local_freedom` summed over the ranks."""

    def arrived(self) -> bool:
        return self.memory["level"] <= self.state.lam or self.state.lam == 0


class NoiseLevel(Pacer):
    """`discrepancy` and `secant`: the rule's value, but not below the level."""

    def braking(self) -> float:
        return min(1.0, self.space.target / (self.state.residual or 1.0))

    def choose(self, form: Diagonal) -> float:
        level, evidence = self.memory["level"], self.space.evidence(self.state.lam)
        if self.space.settings.lam == "discrepancy":
            lam = discrepancy(form, evidence, level)
        elif form.residual(level) >= evidence.target:
            lam = level
        else:
            evidence.previous = max(self.state.lam, level)
            lam = max(level, secant(form, evidence))
        # Beside a smooth part that fits the data by itself, no λ is large enough.
        return min(lam, 4 * self.memory["ceiling"])

    def arrived(self) -> bool:
        """At the noise level, or else where a lower λ no longer changes the misfit."""
        misfits = self.state.history["residual_norm"][-self.space.window :]
        reached = self.state.residual <= (1 + 1e-6) * self.space.target
        return reached or max(misfits) - min(misfits) <= 1e-7 * misfits[-1]


class Scan(Pacer):
    """`gcv`, `wgcv`, `upre` and `optimal`: step λ down, let the iterate follow, and score it on
    the whole problem. After two worse scores, go back to the best."""

    STEP, SETTLED, LONGEST = 0.6, 3e-4, 40
    STIFFNESS = 0.2

    def prepare(self, sums: np.ndarray) -> None:
        pass

    @property
    def damping(self) -> float:
        return self.memory["level"]

    def resume_at(self, lam: float) -> None:
        super().resume_at(lam / self.STEP**3)

    def choose(self, form: Diagonal) -> float:
        return self.memory["level"]

    def local_freedom(self) -> float:
        """The trace of the influence matrix, as if AᵀA were its diagonal. An entry's penalty has
        curvature (p − 1)W², which a floor keeps positive."""
        space = self.space
        stiffness = self.state.lam * max(space.penalty.p - 1, self.STIFFNESS)
        return float(np.sum(space.D / (space.D + stiffness * space.weights)))

    def review(self, freedom: float) -> None:
        memory, state = self.memory, self.state
        held = state.iteration - memory.get("stage_start", 0)
        objective = state.history["objective"]
        if memory.get("scanned") or held < 4:
            return
        if held < self.LONGEST and objective[-3] - objective[-1] > 2 * self.SETTLED * objective[-1]:
            return
        score = self._score(freedom)
        if score < memory.get("best_score", math.inf):
            memory.update(best_score=score, best_lambda=state.lam, worse=0.0)
        else:
            memory["worse"] = memory.get("worse", 0.0) + 1
        memory.update(stage_start=state.iteration, level=self.STEP * state.lam)
        if memory["worse"] >= 2 or memory["level"] < 1e-12 * memory["ceiling"]:
            memory.update(scanned=1.0, level=memory.get("best_lambda", state.lam))

    def _score(self, freedom: float) -> float:
        settings, state = self.space.settings, self.state
        if settings.lam == "optimal":
            return state.history["error"][-1]
        if settings.lam == "upre":
            return state.residual**2 + 2 * freedom
        weight = 1.0 if settings.lam == "gcv" else settings.gcv_weight or 1.0
        left = self.space.problem.observations - weight * freedom
        return (state.residual / left) ** 2 if left > 0 else math.inf

    def arrived(self) -> bool:
        since = self.state.iteration - self.memory.get("stage_start", 0)
        return bool(self.memory.get("scanned")) and since >= self.space.window


def make_pacer(space: "LocalSpace") -> Pacer:
    rule = space.settings.lam
    if not isinstance(rule, str):
        return Pacer(space)
    return (NoiseLevel if rule in ("discrepancy", "secant") else Scan)(space)


def _least(values: np.ndarray) -> float:
    return float(values.min(initial=math.inf))
