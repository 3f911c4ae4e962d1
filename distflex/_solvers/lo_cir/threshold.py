"""The `threshold` rule: keep only the groups whose gradient stands out from the rest.

A group's score is ‖(Aᵀr)_g‖/ω. Without a source, its square is near a scaled χ², so its 2/3 power
is near normal (Wilson and Hilferty). The median and the 90th centile fix that normal, and λ is the
score that FALSE_ALARM + FALSE_SHARE·(groups found) of the groups would pass by chance. So the first
source needs strong evidence, and further ones less, as in Benjamini and Hochberg's procedure.

A source seldom scores more than twice that, so a plain norm would take half of it away. The
penalty's `relief` lifts that bias from a group once it has passed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ..._parallel.quantiles import log_histogram, quantile
from ..projected.problem import Diagonal
from . import curvature
from .iterate import Iterate
from .pace import Pacer


@dataclass
class Histogram:
    noise_scale: float = 1.0  # the score around which the bins are centred


class Threshold(Pacer):
    FALSE_ALARM, FALSE_SHARE = 0.002, 0.02
    UPPER = 0.9
    # λ is at least this multiple of the median score.
    LEAST = 3.0
    # Relief sets in for a group whose own signal would score λ/RELIEF: 1/κ is that group's term.
    RELIEF = 2.0
    # λ and κ stand still while the rule is within this fraction of λ, so the run can converge.
    BAND = 0.03

    def __init__(self, iterate: Iterate) -> None:
        super().__init__(iterate)
        self._diagonal = self.state.vector("diagonal", iterate.problem.A.unknowns)
        self._bins = self.state.keep(Histogram())

    @cached_property
    def _sensitivities(self) -> tuple[np.ndarray, np.ndarray]:
        return curvature.sensitivities(self.iterate.penalty.groups, self._diagonal, self.team)

    @property
    def omega(self) -> np.ndarray:
        return self._sensitivities[0]

    @property
    def damping(self) -> float:
        return self.state.lam

    def start(self, pause: Callable[[], None]) -> None:
        iterate, groups = self.iterate, self.iterate.penalty.groups
        curvature.probed_curvature(iterate.problem, self._diagonal, pause)
        groups.spread(self.omega**2 / groups.squares(np.ones_like(iterate.D)), iterate.D)
        self._bins.noise_scale = self.state.residual / iterate.problem.observations**0.5

    def measure(self, gradient: np.ndarray) -> np.ndarray:
        groups, (omega, seen) = self.iterate.penalty.groups, self._sensitivities
        scores = np.sqrt(groups.squares(gradient)) / omega
        self.violation = scores.max(initial=0.0) / (self.state.lam or 1.0)
        # A group counts as found by degrees, as its term passes 1/κ.
        p, relief = self.iterate.penalty.p, self.pace.relief
        sizes = ((relief * omega / p) ** 2 * groups.squares(self.iterate.x) ** p)[groups.owned]
        histogram = log_histogram((scores * seen)[groups.owned], self._bins.noise_scale)
        return np.append(histogram, np.sum(sizes / (1 + sizes)))

    def prepare(self, sums: np.ndarray) -> None:
        pace, state, iterate = self.pace, self.state, self.iterate
        histogram, chance = sums[:-1], self.FALSE_ALARM + self.FALSE_SHARE * sums[-1]
        median, upper = (quantile(histogram, self._bins.noise_scale, q) for q in (0.5, self.UPPER))
        spreads = -ndtri(min(chance / max(histogram.sum(), 1.0), 0.1)) / ndtri(self.UPPER)
        root = median ** (2 / 3) + spreads * (upper ** (2 / 3) - median ** (2 / 3))
        score = max(root**1.5, self.LEAST * median)
        lam = score * (self.iterate.smoothing.first_scale or 1.0) ** (1 - iterate.penalty.p)
        if abs(lam - state.lam) <= self.BAND * state.lam:
            return
        pace.level = max(lam, 0.7 * state.lam, 1e-14 * pace.ceiling)
        # The smooth part absorbs the same fraction of a group's signal as of its noise.
        left = median**2 * iterate.problem.observations / (state.residual**2 or np.inf)
        pace.relief = self.RELIEF * left * lam / (score**2 or np.inf)

    def choose(self, form: Diagonal) -> float:
        return self.pace.level

    def least_scale(self) -> float:
        """Under the first, high λ the sparse part dies away. A source grows back from τ, so τ
        must not follow it down until none is in sight."""
        in_doubt = self.iterate.measures.smooth_step > 1e-3 or self._is_growing()
        return self.iterate.smoothing.first_scale if in_doubt else 0.0

    def arrived(self) -> bool:
        return not self._is_growing()

    def effects(self) -> np.ndarray:
        """For each entry, about how far its groups move the whitened data."""
        groups, out = self.iterate.penalty.groups, np.empty_like(self.iterate.x)
        groups.spread(self.omega * np.sqrt(groups.squares(self.iterate.x)), out)
        return out

    def _is_growing(self) -> bool:
        """Whether a group that is still too small to move the solution scores above λ."""
        penalty = self.iterate.penalty
        plain = penalty.p == 1 and not (penalty.l1_ratio or penalty.l2_ratio)
        return plain and penalty.groups.disjoint and self.iterate.measures.violation > 1.01
