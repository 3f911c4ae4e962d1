"""Quantiles of distributed numbers; the histogram fits in one allreduce."""

import numpy as np

from .team import Team

BINS = 1024
_PER_DECADE = 64
# Just short of the last bin, so that every value has a bin above it to share with.
_HIGHEST_POSITION = BINS - 1.001
# The wanted count is lowered by this fraction. Were it a whole number, rounding could carry the
# answer across a stretch of empty bins.
_NUDGE = 1e-6


def log_histogram(values: np.ndarray, centre: float) -> np.ndarray:
    """This rank's counts of the positive values, over 16 decades around `centre`.

    A value is shared between its two nearest bins, so the result moves smoothly with it.
    """
    where = np.log10(values[values > 0] / centre) * _PER_DECADE + BINS // 2
    where = np.clip(where, 0, _HIGHEST_POSITION)
    lower = where.astype(np.intp)
    part = where - lower
    return np.bincount(lower, 1 - part, BINS) + np.bincount(lower + 1, part, BINS)


def quantile(histogram: np.ndarray, centre: float, level: float) -> float:
    """The quantile of the values that the summed histogram counts; 0 if there are none."""
    total = np.cumsum(histogram)
    if total[-1] == 0:
        return 0.0
    wanted = level * total[-1] * (1 - _NUDGE)
    top = int(np.searchsorted(total, wanted))
    where = top + 0.5 - (total[top] - wanted) / histogram[top]
    return float(centre * 10 ** ((where - BINS // 2) / _PER_DECADE))


def exact_median(team: Team, values: np.ndarray) -> float:
    """Of values that are not negative, by bisection on their bits, which sort as they do."""
    bits = np.sort(values + 0.0).view(np.int64)
    count = int(team.sum([len(bits)], np.int64)[0])
    # The two middle values are sought together. With an odd count they are the same one.
    wanted = np.array([(count + 1) // 2, count // 2 + 1])
    low = np.zeros(2, np.int64)
    high = np.full(2, np.inf).view(np.int64)
    while count and np.any(low < high):
        middle = low + (high - low) // 2
        enough = team.sum(bits.searchsorted(middle, side="right"), np.int64) >= wanted
        low = np.where(enough, low, middle + 1)
        high = np.where(enough, middle, high)
    return float(low.view(np.float64).mean())
