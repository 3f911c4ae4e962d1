"""The `threshold` rule: keep only the groups whose gradient stands out from the rest.

A group's score is ‖(Aᵀr)_g‖/ω. Without a source, its square is near a scaled χ², so its 2/3 power
is near normal (Wilson and Hilferty). The median and the 90th centile fix that normal, and λ is the
score that FALSE_ALARM + FALSE_SHARE·(groups found) of the groups would pass by chance. So the first
source needs strong evidence, and further ones less, as in Benjamini and Hochberg's procedure.

A source seldom scores more than twice that, so a plain norm would take half of it away. The
penalty's `relief` lifts that bias from a group once it has passed.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from .._parallel.quantiles import log_histogram, quantile
from .._projected.problem import Diagonal
from . import scaling
from .descent import Pacer

if TYPE_CHECKING:
    from .local import LocalSpace


class Threshold(Pacer):
    FALSE_ALARM, FALSE_SHARE = 0.002, 0.02
    UPPER = 0.9
    # λ is at least this multiple of the median score.
    LEAST = 3.0
    # 1/κ is the term of a group whose own signal would score λ/RELIEF.
    RELIEF = 2.0
    # λ and κ stand still while the rule is within this fraction of λ, so the run can converge.
    BAND = 0.03

    def __init__(self, space: "LocalSpace") -> None:
        super().__init__(space)
        self._diagonal = space.vector("diagonal", space.A.unknowns)

    @cached_property
    def _sensitivities(self) -> tuple[np.ndarray, np.ndarray]:
        return scaling.sensitivities(self.space.penalty.groups, self._diagonal, self.space.team)

    @property
    def omega(self) -> np.ndarray:
        return self._sensitivities[0]

    @property
    def damping(self) -> float:
        return self.state.lam

    def start(self) -> None:
        space, groups = self.space, self.space.penalty.groups
        scaling.probed_curvature(space.problem, self._diagonal, space.pause)
        groups.spread(self.omega**2 / groups.squares(np.ones_like(space.D)), space.D)
        self.memory["noise_scale"] = self.state.residual / space.problem.observations**0.5

    def measure(self, gradient: np.ndarray) -> np.ndarray:
        groups, (omega, seen) = self.space.penalty.groups, self._sensitivities
        scores = np.sqrt(groups.squares(gradient)) / omega
        self.violation = scores.max(initial=0.0) / (self.state.lam or 1.0)
        # A group counts as found by degrees, as its term passes 1/κ.
        p, relief = self.space.penalty.p, self.memory.get("relief", 0.0)
        sizes = ((relief * omega / p) ** 2 * groups.squares(self.space.x) ** p)[groups.owned]
        histogram = log_histogram((scores * seen)[groups.owned], self.memory["noise_scale"])
        return np.append(histogram, np.sum(sizes / (1 + sizes)))

    def prepare(self, sums: np.ndarray) -> None:
        memory, state, space = self.memory, self.state, self.space
        histogram, chance = sums[:-1], self.FALSE_ALARM + self.FALSE_SHARE * sums[-1]
        median, upper = (quantile(histogram, memory["noise_scale"], q) for q in (0.5, self.UPPER))
        spreads = -ndtri(min(chance / max(histogram.sum(), 1.0), 0.1)) / ndtri(self.UPPER)
        root = median ** (2 / 3) + spreads * (upper ** (2 / 3) - median ** (2 / 3))
        score = max(root**1.5, self.LEAST * median)
        lam = score * (memory["first_scale"] or 1.0) ** (1 - space.penalty.p)
        if abs(lam - state.lam) <= self.BAND * state.lam:
            return
        memory["level"] = max(lam, 0.7 * state.lam, 1e-14 * memory["ceiling"])
        # The smooth part absorbs the same fraction of a group's signal as of its noise.
        left = median**2 * space.problem.observations / (state.residual**2 or np.inf)
        memory["relief"] = self.RELIEF * left * lam / (score**2 or np.inf)

    def choose(self, form: Diagonal) -> float:
        return self.memory["level"]

    def least_scale(self) -> float:
        """Under the first, high λ the sparse part dies away. A source grows back from τ, so τ
        must not follow it down until none is in sight."""
        in_doubt = self.memory["smooth_step"] > 1e-3 or self._is_growing()
        return self.memory["first_scale"] if in_doubt else 0.0

    def arrived(self) -> bool:
        return not self._is_growing()

    def effects(self) -> np.ndarray:
        """For each entry, about how far its groups move the whitened data."""
        groups, out = self.space.penalty.groups, np.empty_like(self.space.x)
        groups.spread(self.omega * np.sqrt(groups.squares(self.space.x)), out)
        return out

    def _is_growing(self) -> bool:
        """Whether a group that is still too small to move the solution scores above λ."""
        penalty = self.space.penalty
        plain = penalty.p == 1 and not (penalty.l1_ratio or penalty.l2_ratio)
        return plain and penalty.groups.disjoint and self.memory["violation"] > 1.01
