"""Whether a site's observations match the prior's series clearly better at other hours.

For each shift by whole hours, a straight line is fitted from the modelled values to the observed
ones. The best shift is then tested against none, allowing for errors that are correlated in time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._grid.periods import SLACK
from ..._notes import WarningNote
from ..atmosphere.windows import ZONE_HOURS, HourlyRecord
from .comparison import Comparison, Source
from .statistics import robust_sd

_SHIFTS = [hours for hours in range(-ZONE_HOURS, ZONE_HOURS + 1) if hours]
_FEWEST_PAIRS = 12
# A shift is clearly better if it leaves at most this share of the misfit,
_MOST_MISFIT = 0.75
# and if it makes the observations likelier by this power of e. That is far beyond what the best
# of all the shifts gains by chance.
_LEAST_LOG_LIKELIHOOD = 12.0
# The correlations between successive errors that are tried.
_ERROR_CORRELATIONS = np.array([0.0, 0.3, 0.5, 0.7, 0.85, 0.95])
# A modelled series has weather in it if the mean daily cycle leaves this share of its variance.
_LEAST_WEATHER = 0.05
# A daily cycle can be told from the weather once each hour of the day has come so many times.
_FEWEST_DAYS = 2.5
# A [model] job with more observations at one time than this has soundings, and not sites.
_MOST_SERIES = 100
# Observations are clipped at so many sd from their median, so that a spike cannot hide a shift.
_CLIPPED_SDS = 6.0
_HALF_MINUTE = 1 / 120
_TINY = 1e-12


@dataclass(frozen=True)
class Shift:
    hours: int  # by which the observations' clock is ahead
    correlation: float
    unshifted_correlation: float


def shift_warnings(comparison: Comparison) -> list[str]:
    if np.isnan(comparison.times).any():
        return []
    warnings = []
    for source, rows in comparison.by_site():
        found = (_best_shift(series, source.record) for series in _series(comparison.where(rows)))
        shifts = [shift for shift in found if shift is not None]
        if shifts:
            warnings.append(_warning(source, max(shifts, key=lambda shift: shift.correlation)))
    return warnings


def _series(site: Comparison) -> Iterator[Comparison]:
    """In order of time. A [model] job may hold several sites under one name, so the first
    observations of each time make one series, the second another, and so on."""
    minutes = np.rint(60 * site.times)
    order = np.argsort(minutes, kind="stable")
    repeat = np.arange(len(order)) - minutes[order].searchsorted(minutes[order])
    if repeat.max() < _MOST_SERIES:
        for number in range(repeat.max() + 1):
            yield site.where(order[repeat == number])


def _best_shift(series: Comparison, record: HourlyRecord | None) -> Shift | None:
    """Without a `record`, the observations at other hours are those of the series itself."""
    record = record or HourlyRecord(series.times, series.observed)
    if len(record.values) < _FEWEST_PAIRS:
        return None
    middle = np.median(record.values)
    limit = _CLIPPED_SDS * robust_sd(record.values) or np.inf
    record = HourlyRecord(record.times, np.clip(record.values, middle - limit, middle + limit))
    found = (_paired(series, record, hours) for hours in _SHIFTS)
    candidates = [pairs for pairs in found if pairs is not None]
    if not candidates:
        return None
    best = max(candidates, key=lambda pairs: pairs.least_correlation)
    shift = Shift(
        best.hours, _correlation(best.modelled, best.shifted), _correlation(best.modelled, best.own)
    )
    unexplained = 1 - max(shift.correlation, 0) ** 2
    unexplained_before = 1 - max(shift.unshifted_correlation, 0) ** 2
    if unexplained > _MOST_MISFIT * unexplained_before:
        return None
    if _log_likelihood_gain(best.modelled, best.shifted, best.own) < _LEAST_LOG_LIKELIHOOD:
        return None
    return None if _is_only_the_daily_cycle(best) else shift


@dataclass(frozen=True)
class _Pairs:
    """The modelled values that have an observation so many hours later. All are standardised."""

    hours: int
    hour_of_day: np.ndarray
    modelled: np.ndarray
    shifted: np.ndarray  # that later observation
    own: np.ndarray  # the one at the modelled value's own time

    @property
    def least_correlation(self) -> float:
        """Two sd below the correlation, on Fisher's scale, so that few pairs cannot win by luck."""
        correlation = min(_correlation(self.modelled, self.shifted), 1 - _TINY)
        return math.atanh(max(correlation, 0.0)) - 2 / math.sqrt(len(self.modelled) - 3)


def _paired(series: Comparison, record: HourlyRecord, hours: int) -> _Pairs | None:
    own = _values_at(record, series.times)
    shifted = _values_at(record, series.times + hours)
    rows = np.flatnonzero(~np.isnan(own + shifted))
    if len(rows) < _FEWEST_PAIRS:
        return None
    return _Pairs(
        hours=hours,
        hour_of_day=((series.times[rows] + SLACK) % 24).astype(int),
        modelled=_standardised((series.background + series.modelled)[rows]),
        shifted=_standardised(shifted[rows]),
        own=_standardised(own[rows]),
    )


def _values_at(record: HourlyRecord, times: np.ndarray) -> np.ndarray:
    """NaN where the record has none within half a minute."""
    places = np.minimum(record.times.searchsorted(times - _HALF_MINUTE), len(record.times) - 1)
    is_found = np.abs(record.times[places] - times) <= _HALF_MINUTE
    return np.where(is_found, record.values[places], np.nan)


def _log_likelihood_gain(modelled: np.ndarray, shifted: np.ndarray, own: np.ndarray) -> float:
    """By how much the model explains the shifted observations better than those of its hours."""
    ratio = _unexplained(own, modelled) / _unexplained(shifted, modelled)
    return (len(modelled) - 3) / 2 * math.log(ratio)


def _unexplained(observed: np.ndarray, modelled: np.ndarray) -> float:
    """The sum of squares that a rising line leaves, as a share of that without the line.

    Each error may be ρ times the one before, plus a new part. Taking ρ times its predecessor from
    each value leaves only the new parts. Both sums are for their own best ρ.
    """
    rho = _ERROR_CORRELATIONS[:, None]
    y = observed[1:] - rho * observed[:-1]
    x = modelled[1:] - rho * modelled[:-1]
    whole = np.sum(y * y, axis=1)
    rising = np.maximum(np.sum(x * y, axis=1), 0.0)
    explained = rising**2 / np.maximum(np.sum(x * x, axis=1), _TINY)
    return max(float(np.min(whole - explained)), _TINY) / max(float(np.min(whole)), _TINY)


def _is_only_the_daily_cycle(pairs: _Pairs) -> bool:
    """Whether the weather fails to bear out the shift. A prior, or a boundary layer, often has
    its daily cycle at the wrong hours, but a wrong clock moves the weather too."""
    hour = pairs.hour_of_day
    counts = np.bincount(hour)
    if len(hour) < _FEWEST_DAYS * np.count_nonzero(counts):
        return False

    def weather(values: np.ndarray) -> np.ndarray:
        return values - np.bincount(hour, values)[hour] / counts[hour]

    if weather(pairs.modelled).var() < _LEAST_WEATHER:
        return False
    gain = _log_likelihood_gain(weather(pairs.modelled), weather(pairs.shifted), weather(pairs.own))
    return gain < _LEAST_LOG_LIKELIHOOD / 2


def _standardised(values: np.ndarray) -> np.ndarray:
    """With mean 0 and variance 1, or all zero if they do not vary beyond rounding."""
    sd = values.std()
    if sd <= _TINY * np.abs(values).max():
        return np.zeros(len(values))
    return (values - values.mean()) / sd


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of two standardised series."""
    return float(first @ second) / len(first)


def _warning(source: Source, shift: Shift) -> str:
    text = (
        f"The observations of {source.title} match the prior's modelled series much better if "
        f"their clock is {abs(shift.hours)} h {'ahead of' if shift.hours > 0 else 'behind'} the "
        f"model's: the correlation rises from {shift.unshifted_correlation:.2f} to "
        f"{shift.correlation:.2f}."
    )
    if source.file is None:
        return WarningNote(f"{text} Check that their times are in UTC.")
    return WarningNote(
        f'{text} If they are in local time, say so: {source.table} zone = "{shift.hours:+03}:00"'
    )
