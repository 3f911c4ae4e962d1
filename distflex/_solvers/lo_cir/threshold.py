"""The `threshold` rule: keep only the groups whose gradient stands out from the rest.

It finds a few sources beside a smooth part, where the misfit says little about λ. The rule is ours.

A group's *sensitivity* ω is the typical norm of its gradient when the residual is white noise, and
its *score* is ‖g_group‖/ω. The penalty weighs each group by ω, so a group becomes nonzero when its
score passes λ. In each iteration:

1. Fit a distribution to the bulk of the scores, most of which hold no source. A squared score is
   near a scaled χ², so its cube root is near normal (Wilson and Hilferty, 1931,
   https://doi.org/10.1073/pnas.17.12.684). The median and the 90th centile fix that normal.
2. Decide how many false sources to allow, on average: 0.002, plus 0.02 for each source found so
   far. Set λ so that, by the fitted distribution, that many groups would score above it by chance.
   The first source thus needs strong evidence, and further ones less.
3. Lower the penalty on the groups that have passed, to reduce their bias. A source seldom scores
   more than 2λ, so a plain norm would take half of it away. This is the penalty's `debiasing`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ..._parallel.quantiles import log_histogram, quantile
from ..projected.problem import DiagonalForm
from ..state import stored_as
from .continuation import LOWEST_FLOOR, Continuation
from .diagonal import probe_diagonal
from .iterate import Iterate

# With fewer probes, the error in ω would widen the tail of the scores, where λ lies.
SENSITIVITY_PROBES = 96
# No group counts as less sensitive than this quantile of the groups that are seen at all.
# Otherwise a cell that is barely seen could explain a residual with a huge source.
SENSITIVITY_FLOOR = 0.25
# Groups below this fraction of that floor are left out of the fit, since it shrinks their scores.
WELL_SEEN = 0.9
# The histogram of the sensitivities is centred on this fraction of the largest.
HISTOGRAM_CENTRE = 1e-6
# The expected number of false sources, so that one run in 500 without a source finds one ...
FALSE_ALARMS = 0.002
# ... and the further number for each source that has been found.
FALSE_DISCOVERY_RATE = 0.02
# The quantile that fixes the scores' spread. Sources are assumed to lie above it.
UPPER_QUANTILE = 0.9
# λ is at least this multiple of the median score, since real tails are heavier than the fit's.
LEAST_OVER_MEDIAN = 3.0
# Debiasing sets in for a group whose own signal would score λ divided by this.
DEBIASING_ONSET = 2.0
# λ stands still while the rule's value is within this fraction of it, so that the run converges.
DEAD_BAND = 0.03
# λ falls by no more than this factor in an iteration, so that the smooth part keeps up.
FASTEST_FALL = 0.7
# While the smooth part's relative step is above this, a source may yet come into sight.
SMOOTH_PART_MOVING = 1e-3
# A group whose score is above this multiple of λ is still growing.
GROWING_SCORE = 1.01


@dataclass
class ScoreBins:
    centre: float = stored_as("noise_scale", 1.0)  # of the histogram of the scores


@dataclass(frozen=True)
class Sensitivities:
    omega: np.ndarray
    is_well_seen: np.ndarray


class Threshold(Continuation):
    def __init__(self, iterate: Iterate) -> None:
        super().__init__(iterate)
        self._groups = iterate.penalty.groups
        self._probed = self.state.vector("diagonal", iterate.problem.A.unknowns)  # of AᵀA
        self._bins = self.state.keep(ScoreBins())

    @property
    def group_weights(self) -> np.ndarray:
        return self._sensitivities.omega

    @property
    def preconditioner_lambda(self) -> float:
        return self.state.lam

    def start(self, pause: Callable[[], None]) -> None:
        iterate = self.iterate
        probe_diagonal(iterate.problem, self._probed, SENSITIVITY_PROBES, pause)
        group_sizes = self._groups.squares(np.ones_like(iterate.D))
        self._groups.spread(self.group_weights**2 / group_sizes, iterate.D)
        self._bins.centre = self.state.residual / iterate.problem.observations**0.5

    def local_statistics(self, gradient: np.ndarray) -> np.ndarray:
        """The histogram of the scores, followed by the number of groups found."""
        scores = np.sqrt(self._groups.squares(gradient)) / self.group_weights
        self.largest_score = scores.max(initial=0.0) / (self.state.lam or 1.0)
        counted = (scores * self._sensitivities.is_well_seen)[self._groups.owned]
        return np.append(log_histogram(counted, self._bins.centre), self._local_found())

    def update_floor(self, sums: np.ndarray) -> None:
        iterate = self.iterate
        descent = self.descent
        histogram = sums[:-1]
        median = quantile(histogram, self._bins.centre, 0.5)
        score = self._critical_score(histogram, median, found=sums[-1])
        # For p ≠ 1, λ carries a power of the unit of x.
        lam = score * (iterate.smoothing.first_scale or 1.0) ** (1 - iterate.penalty.p)
        if abs(lam - self.state.lam) <= DEAD_BAND * self.state.lam:
            return
        descent.floor = max(lam, FASTEST_FALL * self.state.lam, LOWEST_FLOOR * descent.lambda_max)
        # The smooth part absorbs the same fraction of a group's signal as of its noise.
        unabsorbed = median**2 * iterate.problem.observations / (self.state.residual**2 or np.inf)
        descent.debiasing = DEBIASING_ONSET * unabsorbed * lam / (score**2 or np.inf)

    def choose(self, projected: DiagonalForm) -> float:
        return self.descent.floor

    def least_scale(self) -> float:
        """Under the first, high λ the sparse part dies away. A source grows back from the size τ,
        so τ must not follow max|x| down while a source may still appear."""
        if self.iterate.measures.smooth_step > SMOOTH_PART_MOVING or self._is_growing():
            return self.iterate.smoothing.first_scale
        return 0.0

    def has_arrived(self) -> bool:
        return not self._is_growing()

    def effects(self) -> np.ndarray:
        x = self.iterate.x
        effects = np.empty_like(x)
        self._groups.spread(self.group_weights * np.sqrt(self._groups.squares(x)), effects)
        return effects

    @cached_property
    def _sensitivities(self) -> Sensitivities:
        omega = np.sqrt(self._groups.squares(np.sqrt(self._probed)))
        centre = HISTOGRAM_CENTRE * (self.team.peak(omega) or 1.0)
        histogram = self.team.sum(log_histogram(omega[self._groups.owned], centre))
        least = quantile(histogram, centre, SENSITIVITY_FLOOR) or 1.0
        return Sensitivities(np.maximum(omega, least), omega > WELL_SEEN * least)

    def _critical_score(self, histogram: np.ndarray, median: float, found: float) -> float:
        """The score that only the allowed number of groups would pass by chance."""
        allowed = FALSE_ALARMS + FALSE_DISCOVERY_RATE * found
        probability = min(allowed / max(histogram.sum(), 1.0), 1 - UPPER_QUANTILE)
        upper = quantile(histogram, self._bins.centre, UPPER_QUANTILE)
        # Extrapolate from the two quantiles, on the scale on which scores are near normal.
        distance = -ndtri(probability) / ndtri(UPPER_QUANTILE)
        normal = median ** (2 / 3) + distance * (upper ** (2 / 3) - median ** (2 / 3))
        return max(normal**1.5, LEAST_OVER_MEDIAN * median)

    def _local_found(self) -> float:
        """This rank's number of sources found. The count is smooth, so that λ does not jump.

        A group whose term in the penalty is t adds (κt)²/(1 + (κt)²), where κ is the debiasing.
        That is near 0 for a group that has died away, and near 1 for a clear source.
        """
        p = self.iterate.penalty.p
        factors = (self.descent.debiasing * self.group_weights / p) ** 2
        squared_terms = (factors * self._groups.squares(self.iterate.x) ** p)[self._groups.owned]
        return float(np.sum(squared_terms / (1 + squared_terms)))

    def _is_growing(self) -> bool:
        """Whether a group scores above λ, though it may still be too small to move the solution.
        Only for a plain sum of norms does a score above λ mean that."""
        penalty = self.iterate.penalty
        is_plain = penalty.p == 1 and not penalty.l1_ratio and not penalty.l2_ratio
        is_above = self.iterate.measures.largest_score > GROWING_SCORE
        return is_plain and penalty.groups.disjoint and is_above
