"""Observations that lie far outside what the errors and the prior allow."""

import math

import numpy as np

from ..._grid.periods import as_dates
from ..._notes import WarningNote
from .comparison import Comparison, Source

# A spike passes this multiple of σ, and of the spread of its site's other misfits. Real errors
# have far heavier tails than normal ones.
_ERROR_SDS = 10.0
# It also passes this multiple of the largest sd that the prior can give it,
_PRIOR_SDS = 5.0
# and of its own modelled signal, since a plume is high where a poor prior has a low one.
_SIGNAL_MULTIPLE = 3.0
# The median size of normal numbers, in standard deviations.
_MEDIAN_DEVIATION = 0.6745
# With fewer observations, a site's median does not tell which of them is the odd one.
_FEWEST = 4
_MOST_LISTED = 5


def find_spikes(comparison: Comparison) -> np.ndarray:
    """Whether each observation is one."""
    is_spike = np.zeros(len(comparison.index), bool)
    for _, rows in comparison.by_site():
        if len(rows) >= _FEWEST:
            is_spike[rows] = _at_one_site(comparison.where(rows))
    return is_spike


def _at_one_site(site: Comparison) -> np.ndarray:
    misfit = site.about_medians(site.enhancement - site.modelled)
    spread = float(np.median(np.abs(misfit))) / _MEDIAN_DEVIATION
    errors = np.hypot(site.sigma, site.offset_sd * site.has_offsets_within_sites)
    # The median has been taken out, so an observation is also allowed the error of that.
    signal = np.maximum(np.abs(site.modelled), np.median(np.abs(site.modelled)))
    reach = np.maximum(site.reach, np.median(site.reach))
    allowed = np.maximum.reduce(
        [
            _ERROR_SDS * np.maximum(errors, spread),
            _PRIOR_SDS * reach,
            _SIGNAL_MULTIPLE * _underestimate(site) * signal,
        ]
    )
    return (np.abs(misfit) > allowed) & (allowed > 0)


def _underestimate(site: Comparison) -> float:
    """The factor, of at least 1, by which the larger modelled signals typically fall short."""
    modelled = site.about_medians(site.modelled)
    observed = site.about_medians(site.enhancement)
    # Three or more, so that one spike among them is outvoted.
    count = max(3, math.ceil(len(modelled) / 4))
    largest = np.argsort(np.abs(modelled))[-count:]
    largest = largest[modelled[largest] != 0]
    if len(largest) < 3:
        return 1.0
    return max(1.0, float(np.median(observed[largest] / modelled[largest])))


def spike_warnings(comparison: Comparison, is_spike: np.ndarray) -> list[str]:
    spikes = comparison.where(is_spike)
    return [_warning(source, spikes.where(rows)) for source, rows in spikes.by_site()]


def _warning(source: Source, spikes: Comparison) -> str:
    count = len(spikes.index)
    expected = spikes.background + spikes.modelled
    worst = np.argsort(-np.abs(spikes.observed - expected), kind="stable")[:_MOST_LISTED]
    listed = [
        f"{spikes.with_units(spikes.observed[row], 7)} {_when(spikes, row)}, where the prior "
        f"gives {expected[row]:.5g}"
        for row in np.sort(worst)
    ]
    if count > _MOST_LISTED:
        listed.append(f"and {count - _MOST_LISTED:,} more")
    subject = "1 observation" if count == 1 else f"{count:,} observations"
    code = f"{spikes.observed[worst[0]]:.10g}"
    return WarningNote(
        f"{subject} of {source.title} {'lies' if count == 1 else 'lie'} far outside what the "
        f"errors and the prior allow: {'; '.join(listed)}. If {code} marks a gap, set "
        f"data.missing = {code}. To give spikes no weight, set data.outliers = true"
    )


def _when(spikes: Comparison, row: int) -> str:
    if np.isnan(spikes.times[row]):
        return f"in row {spikes.index[row] + 1} (index {spikes.index[row]})"
    return f"at {as_dates(spikes.times[row], 'm')}"
