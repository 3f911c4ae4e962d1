"""Which of a site's samples go with each footprint, and their statistics."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..._errors import InputError
from ..._grid.periods import SLACK
from ..series import Measurements

# Degrees within which a sounding is at a receptor.
NEAR = 0.01
# Time zones lie within so many hours of UTC.
ZONE_HOURS = 14


@dataclass(frozen=True)
class HourlyRecord:
    """A site's means in windows like its observations', at those times and whole hours from them.
    The check for a wrong clock needs the hours that have no footprint too."""

    times: np.ndarray  # ascending
    values: np.ndarray


@dataclass(frozen=True)
class Windows:
    """Each footprint's samples are order[first:last]."""

    first: np.ndarray
    last: np.ndarray
    order: np.ndarray

    def sum(self, values: np.ndarray) -> np.ndarray:
        runs = zip(self.first, self.last, strict=True)
        return np.array([values[self.order[first:last]].sum() for first, last in runs])

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of those that are not NaN; NaN if there are none."""
        count = self.sum(~np.isnan(values))
        return self.sum(np.nan_to_num(values)) / np.where(count > 0, count, np.nan)

    def root_mean_square(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(self.mean(values**2))

    def sd(self, values: np.ndarray) -> np.ndarray:
        """Divided by n, so that it is 0 for a window with one sample, or with none."""
        sds = np.zeros(len(self.first))
        for window in np.flatnonzero(self.last - self.first > 1):
            samples = values[self.order[self.first[window] : self.last[window]]]
            if not np.isnan(samples).all():
                sds[window] = np.nanstd(samples)
        return sds


def windows_of(times: np.ndarray, ends: np.ndarray, record: Measurements, period: float) -> Windows:
    """Each footprint's observations. A value belongs to the window that holds the middle of its
    interval, or of its first `period` hours."""
    starts, stops = record.bounds.T
    middles = starts + np.minimum(stops - starts, period) / 2
    order = np.argsort(middles, kind="stable")
    # A tenth of the usual slack, since instruments stamp their samples to the half second.
    first, last = (middles[order].searchsorted(at - SLACK / 10) for at in (times, ends))
    return Windows(first, last, order)


def soundings_at(times: np.ndarray, positions: np.ndarray, record: Measurements) -> Windows:
    """The same for receptors that move. A sounding goes to the nearest receptor of its minute,
    and a receptor keeps the nearest valid one of those."""
    placed = np.flatnonzero(np.isfinite(record.positions).all(axis=1))
    if not len(placed):
        raise InputError(
            f"{record.name} has no latitude and longitude, but its footprints are for several "
            "places. Add the positions, or make a site of each place."
        )
    order = np.zeros(len(times), np.intp)
    last = np.arange(len(times))
    if len(times):
        tree = KDTree(_points(times, positions), boxsize=[0, 0, 360])
        theirs = _points(record.times[placed], record.positions[placed])
        distances, receptors = tree.query(theirs, p=np.inf, distance_upper_bound=NEAR + 1e-5)
        best = np.lexsort((distances, np.isnan(record.values[placed])))
        best = best[np.isfinite(distances[best])]
        paired, firsts = np.unique(receptors[best], return_index=True)
        order[paired] = placed[best[firsts]]
        last[paired] += 1
    return Windows(np.arange(len(times)), last, order)


def _points(times: np.ndarray, positions: np.ndarray) -> np.ndarray:
    minutes = np.floor(60 * (times + SLACK / 10))
    return np.column_stack([minutes, positions[:, 0], positions[:, 1] % 360 % 360])


def hourly_means(
    record: Measurements, times: np.ndarray, period: float, average: float | None
) -> HourlyRecord:
    """What the observations at these times would be if the record's clock were whole hours off."""
    if average is not None:
        times = average * np.floor((times + SLACK) / average)
    shifts = np.arange(-ZONE_HOURS, ZONE_HOURS + 1)
    starts = np.unique(np.rint(3600 * np.add.outer(np.unique(times), shifts))) / 3600
    valid = record.select(~np.isnan(record.values))
    windows = windows_of(starts, starts + (average or period), valid, period)
    running = np.append(0.0, np.cumsum(valid.values[windows.order]))
    counts = windows.last - windows.first
    sums = running[windows.last] - running[windows.first]
    return HourlyRecord(starts[counts > 0], sums[counts > 0] / counts[counts > 0])
