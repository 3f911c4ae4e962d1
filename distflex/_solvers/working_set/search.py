"""How `working-set` finds λ: by stages from above, each of which is a minimiser or nearly one.

The number of nonzeros is then the fit's degrees of freedom, so GCV needs no estimate of a trace.
That also lets the data check σ. If the discrepancy principle asks for a closer fit than GCV can
justify, σ is too small, and the principle is applied to the noise level that the data show.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..chooser import Chooser
from ..lo_cir.curvature import probed_curvature
from ..problem import Problem, Settings
from ..state import State, empty

# λ falls by this factor a stage, and faster while the support stands still.
STEP, QUICK_STEP, SCAN_STEP = 0.55, 0.2, 0.7
# Below this fraction of the λ that makes x zero, rounding hides the duality gap.
LOWEST = 1e-11


@dataclass
class Trail:
    next_lambda: float = 0.0
    lowest_lambda: float = 0.0
    arrived: bool = False  # whether the last stage's λ is the answer
    chosen: bool = False  # whether λ stays at `next_lambda` from now on
    goal: float = 0.0  # the ‖r‖² that the discrepancy principle seeks
    stages: np.ndarray = empty(0, 4)  # λ, ‖r‖², degrees of freedom and score


class Search:
    """`pull` is where the solver keeps Aᵀr."""

    def __init__(
        self, problem: Problem, settings: Settings, state: State, chooser: Chooser, pull: np.ndarray
    ) -> None:
        self._problem, self._pull = problem, pull
        self._settings, self._state, self._team = settings, state, problem.A.team
        self._count, self._unknowns = problem.observations, problem.A.unknowns.size
        self._chooser, self.trail = chooser, state.keep(Trail())
        self._by_noise = settings.lam in ("discrepancy", "secant")

    def begin(self, ceiling: float, lam: float, chosen: bool = False) -> None:
        """Start at about `lam`. `ceiling` is the λ that makes x zero."""
        trail, given = self.trail, self._settings.lam
        self._chooser.fallback.fallback_target = 0.0  # Counting nonzeros judges σ better.
        trail.lowest_lambda, trail.goal = LOWEST * ceiling, self._chooser.target**2
        trail.next_lambda = max(lam, given) if isinstance(given, float) else lam
        trail.chosen = trail.arrived = trail.next_lambda == given or (chosen and not self._by_noise)
        trail.stages = np.zeros((0, 4))

    def is_ripe(self, misfits: list[float]) -> bool:
        """Whether a slow method's misfits at this λ have settled enough to take the next step."""
        distance = abs(misfits[-1] - self.trail.goal**0.5) if self._by_noise else math.inf
        return max(misfits) - min(misfits) <= min(0.1 * distance, 1e-3 * misfits[-1])

    def review(self, freedom: float, slope: float | None) -> None:
        """Take the iterate as a stage. `slope` is that of ‖r‖² in log λ², if it is known."""
        trail, state, given = self.trail, self._state, self._settings.lam
        if trail.chosen:
            trail.arrived = True
            return
        # All ranks must take the same turns, so they start from the same bits.
        figures = [state.residual**2, freedom, self._score(freedom), slope or 0.0]
        squared, freedom, score, agreed_slope = self._team.max(figures).tolist()
        is_still = len(trail.stages) and abs(freedom - trail.stages[-1, 2]) < 0.5
        trail.stages = np.vstack([trail.stages, [state.lam, squared, freedom, score]])
        step = QUICK_STEP if is_still else STEP
        if self._by_noise:
            self._towards_goal(step, None if slope is None else agreed_slope)
        elif isinstance(given, float):
            lam = step * state.lam
            trail.chosen = lam <= max(given, trail.lowest_lambda)
            trail.next_lambda = given if trail.chosen else lam
        elif (best := self._passed_best()) is not None:
            trail.next_lambda, trail.chosen = float(best[0]), True
        else:
            trail.next_lambda = max(SCAN_STEP * state.lam, trail.lowest_lambda)

    def notes(self) -> list[str]:
        if 0 < self.trail.goal < self._chooser.target**2:
            return [
                "At the noise level that data.sigma gives, the residual still held clear signal, "
                "so lambda was lowered further. To apply the discrepancy principle as it stands, "
                "set solver.eta."
            ]
        return []

    def _towards_goal(self, step: float, slope: float | None) -> None:
        trail, chooser = self.trail, self._chooser
        lam, squared, freedom, _ = trail.stages[-1].tolist()
        tolerance = (2e-4 if slope is None else 1e-7) * trail.goal
        guarded = self._settings.guarded and not chooser.is_overruled
        if guarded and squared > trail.goal - tolerance:
            best = self._passed_best()
            if best is not None and best[1] > self._count - best[2] > 0:
                noise = float(best[1] / (self._count - best[2])) ** 0.5
                chooser.fallback.fallback_target = noise * chooser.target
                trail.goal, trail.next_lambda = chooser.target**2, float(best[0])
                trail.arrived = False
                return
        if guarded and slope is not None and abs(squared - trail.goal) <= tolerance:
            # The slope is the misfit that shrinkage causes. With many observations, chance alone
            # can make room for more of it than the universal threshold would ever cause.
            most = 2 * math.log(2 * self._unknowns) * max(freedom, 1.0)
            trail.goal -= slope - most if slope > 1.1 * most else 0.0
        excess = squared - trail.goal
        is_stuck = lam <= trail.lowest_lambda if excess > 0 else freedom == 0 and step != STEP
        trail.arrived = abs(excess) <= tolerance or is_stuck
        if trail.arrived:
            return
        # While the support holds, ‖r‖² is linear in λ².
        factor = 1 - excess / max(self._secant() if slope is None else slope, 1e-12 * squared)
        following = lam * min(max(factor, step**2), 1 / STEP**2) ** 0.5
        # Early stages are only near their minimisers, so a bracket is trusted only for a while.
        lams, squares = trail.stages[-6:, :2].T
        low = lams[squares < trail.goal].max(initial=0.0)
        high = lams[squares > trail.goal].min(initial=math.inf)
        if 0 < low < high < math.inf and not low < following < high:
            following = (low * high) ** 0.5
        trail.next_lambda = max(following, trail.lowest_lambda)

    def _secant(self) -> float:
        (last_lam, last_squared), (lam, squared) = self.trail.stages[-2:][[0, -1], :2]
        if abs(lam - last_lam) <= 1e-9 * lam:
            return 0.3 * squared
        slope = (squared - last_squared) / (1 - (last_lam / lam) ** 2)
        return min(slope, squared) if slope > 0 else 0.3 * squared

    def _score(self, freedom: float) -> float:
        settings, squared = self._settings, self._state.residual**2
        if settings.lam == "optimal":
            return self._state.history["error"][-1]
        if settings.lam == "upre":
            return squared + 2 * freedom
        weight = (settings.gcv_weight or 1.0) if settings.lam == "wgcv" else 1.0
        left = self._count - weight * freedom
        # Near interpolation, GCV is a ratio of two vanishing numbers, and says nothing.
        if left <= (0 if self._by_noise else 0.1 * self._count):
            return math.inf
        return squared / left**2

    def _passed_best(self) -> np.ndarray | None:
        """The stage of the best score, once the path has clearly left it behind."""
        stages = self.trail.stages
        (lam, squared, freedom, score), best = stages[-1], stages[stages[:, 3].argmin()]
        if lam <= self.trail.lowest_lambda or (math.isinf(score) and not self._by_noise):
            return best
        is_worse = lam < best[0] and score > (1 + 4 / self._count) * best[3]
        is_far = freedom >= 10 + best[2] * (1.5 if lam > best[0] / 30 else 1.0)
        # While the misfit falls steeply with λ, the score may yet turn down again.
        is_flat = squared > best[1] * (lam / best[0]) ** 0.6
        return best if is_worse and is_far and is_flat and not self._overlooks(squared) else None

    def _overlooks(self, squared: float) -> bool:
        """Whether the residual holds signal in columns that are too short to have passed λ yet, as
        when the unknowns have different units."""
        lengths = np.empty_like(self._pull)
        probed_curvature(self._problem, lengths, lambda: None, 16)
        lengths *= squared / self._count  # the variance of each pull, if the residual is noise
        short = (lengths > 0) & (9 * lengths < self._state.lam**2)
        total, count = self._team.sum(
            [np.sum(self._pull[short] ** 2 / lengths[short]), short.sum()]
        )
        return self._team.any(total > 1.5 * count + 5 * (2 * count) ** 0.5)
