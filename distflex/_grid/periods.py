"""Spans of time: calendar steps, and the span that each field of a dated file stands for.

Times are hours since 1970, in UTC, and a span includes its start but not its end.
"""

from dataclasses import dataclass

import numpy as np

# Stored times are rounded, so one that is within this many hours of an edge lies on it.
SLACK = 0.5 / 3600
_CALENDAR = {"year": "Y", "month": "M"}
_HOURS = {"week": 168.0, "day": 24.0}
_FIRST_MONDAY = 96.0


def as_dates(hours: np.ndarray | float, unit: str = "s") -> np.ndarray:
    seconds = np.rint(np.multiply(hours, 3600)).astype("datetime64[s]")
    return seconds.astype(f"datetime64[{unit}]")


def as_hours(dates: np.ndarray) -> np.ndarray:
    return (dates.astype("datetime64[ms]") - np.datetime64(0, "ms")) / np.timedelta64(1, "h")


def calendar_edges(first: float, last: float, step: str | float) -> np.ndarray:
    """The edges of the steps that hold the times from `first` to `last`. A step is "year",
    "month", "week" (from Monday), "day" or a number of hours."""
    if isinstance(step, str) and step in _CALENDAR:
        low, high = as_dates(np.array([first, last]), _CALENDAR[step])
        return as_hours(np.arange(low, high + 2))
    length = _HOURS[step] if isinstance(step, str) else step
    origin = _FIRST_MONDAY if step == "week" else 0.0
    low, high = np.floor((np.array([first, last]) + SLACK - origin) / length)
    return origin + length * np.arange(low, high + 2)


def holding(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The step that holds each time, or the nearest."""
    return np.clip(np.searchsorted(edges, times + SLACK) - 1, 0, len(edges) - 2)


def overlaps(spans: np.ndarray, start: float, end: float) -> np.ndarray:
    """For how long each (start, end) row of `spans` lies within the given span."""
    hours = np.minimum(spans[:, 1], end) - np.maximum(spans[:, 0], start)
    return np.where(hours > SLACK, hours, 0.0)


def spans_of(stamps: np.ndarray) -> np.ndarray:
    """What each of some distinct stamps stands for: its calendar month if they are monthly, and
    else the time until the next, with the last as long as the one before."""
    order = np.argsort(stamps)
    starts, months = stamps[order], as_dates(stamps[order], "M")
    gaps = np.diff(starts)
    spans = np.empty((len(stamps), 2))
    if 27 * 24 <= gaps.min() <= 32 * 24 and len(np.unique(months)) == len(months):
        spans[order] = np.column_stack([as_hours(months), as_hours(months + 1)])
    else:
        spans[order] = np.column_stack([starts, np.append(starts[1:], starts[-1] + gaps[-1])])
    return spans


@dataclass(frozen=True)
class Coverage:
    """The spans of some fields, in order of time. Outside all of them, the nearest serves."""

    spans: np.ndarray

    @classmethod
    def of(cls, stamps: np.ndarray, bounds: np.ndarray) -> "Coverage":
        """From sorted stamps, with a row of `bounds` for each. NaN stands for none. A lone field
        without bounds is taken to be for its year."""
        if len(stamps) > 1:
            spans = spans_of(stamps)
        elif np.isnan(stamps[0]):
            spans = np.array([[-np.inf, np.inf]])
        else:
            spans = calendar_edges(stamps[0], stamps[0], "year")[None]
        return cls(np.where(np.isnan(bounds), spans, np.sort(bounds, axis=1)))

    @property
    def edges(self) -> np.ndarray:
        """Where one field takes over from another."""
        middles = (self.spans[:-1, 1] + self.spans[1:, 0]) / 2
        return np.concatenate([[-np.inf], middles, [np.inf]])

    @property
    def is_subdaily(self) -> bool:
        return len(self.spans) > 1 and np.median(np.diff(self.spans)) < 24 - SLACK

    def weights(self, start: float, end: float) -> np.ndarray:
        """Each field's weight in the mean over a span."""
        edges = self.edges
        hours = overlaps(np.column_stack([edges[:-1], edges[1:]]), start, end)
        if not hours.any():
            hours[holding(edges, np.array(start))] = 1.0
        return hours / hours.sum()

    def month_weights(self, time: float) -> np.ndarray:
        """The same for the calendar month of a time, or for as much of it as the fields cover."""
        hours = overlaps(self.spans, *calendar_edges(time, time, "month"))
        return hours / hours.sum() if hours.any() else self.weights(time, time)

    def covers(self, start: float, end: float) -> bool:
        return bool(overlaps(self.spans, start, end).sum() >= end - start - 1 / 60)

    def __str__(self) -> str:
        if np.isinf(self.spans).any():
            return "without a date"
        return (
            f"for {as_dates(self.spans[0, 0], 'm')} to {as_dates(self.spans[-1, 1], 'm')}".replace(
                "T", " "
            )
        )
