"""Spans of time: calendar steps, and the span that each field of a dated file stands for.

Times are hours since 1970, in UTC, and a span includes its start but not its end.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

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
    """The (start, end) that each of two or more distinct stamps stands for.

    Monthly and yearly stamps stand for their calendar month and year. Stamps such as 01:30 and
    04:30 are the middles of their intervals. Any others are starts. An interval lasts until the
    next, and the last is as long as the one before.
    """
    order = np.argsort(stamps)
    ordered = stamps[order]
    spans = np.empty((len(stamps), 2))
    if _are_monthly(ordered):
        months = as_dates(ordered, "M")
        spans[order] = np.column_stack([as_hours(months), as_hours(months + 1)])
        return spans
    if _are_yearly(ordered):
        years = as_dates(ordered, "Y")
        edges = as_hours(np.append(years, years[-1] + (years[-1] - years[-2])))
    else:
        starts = ordered - _hours_into_interval(ordered)
        edges = np.append(starts, starts[-1] + (starts[-1] - starts[-2]))
    spans[order] = np.column_stack([edges[:-1], edges[1:]])
    return spans


def _are_monthly(stamps: np.ndarray) -> bool:
    months = as_dates(stamps, "M")
    return 27 * 24 <= np.diff(stamps).min() <= 32 * 24 and len(np.unique(months)) == len(months)


def _are_yearly(stamps: np.ndarray) -> bool:
    """Whether they mark the start, middle or end of calendar years. A stamp in April or October
    more likely starts a year of another kind."""
    months = as_dates(stamps, "M").astype(int) % 12 + 1
    return bool(np.diff(stamps).min() >= 360 * 24 and np.isin(months, (1, 6, 7, 12)).all())


def _hours_into_interval(stamps: np.ndarray) -> float:
    """Half the spacing, if intervals centred on the stamps fit evenly into UTC days; else 0."""
    spacing = round(float(np.diff(stamps).min()) * 60) / 60
    grain = min(spacing, 24.0)
    if not spacing or not (_are_multiples(24.0, grain) and _are_multiples(spacing, grain)):
        return 0.0
    if _are_multiples(stamps, grain) or not _are_multiples(stamps - spacing / 2, grain):
        return 0.0
    return spacing / 2


def _are_multiples(hours: np.ndarray | float, grain: float) -> bool:
    return bool(np.all(np.abs(hours - grain * np.rint(hours / grain)) <= SLACK))


@dataclass(frozen=True)
class Coverage:
    """The spans of some fields, in order of time.

    Before the first field and after the last, the same dates of the nearest year serve, so that
    the seasons are kept. If no year has those dates, the nearest field serves.
    """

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

    @cached_property
    def edges(self) -> np.ndarray:
        """Where one field takes over from another."""
        middles = (self.spans[:-1, 1] + self.spans[1:, 0]) / 2
        return np.concatenate([[-np.inf], middles, [np.inf]])

    @cached_property
    def is_subdaily(self) -> bool:
        return len(self.spans) > 1 and bool(np.median(np.diff(self.spans)) < 24 - SLACK)

    def weights(self, start: float, end: float) -> np.ndarray:
        """Each field's weight in the mean over a span, which may be an instant."""
        hours = np.zeros(len(self.spans))
        for piece_start, piece_end in self._pieces(start, end):
            stand_in = self._in_another_year(piece_start, piece_end) or (piece_start, piece_end)
            hours += max(piece_end - piece_start, SLACK) * self._nearest_weights(*stand_in)
        return hours / hours.sum()

    def month_weights(self, time: float) -> np.ndarray:
        """The same for the calendar month of a time, or for as much of it as the fields cover."""
        month = tuple(calendar_edges(time, time, "month"))
        hours = overlaps(self.spans, *month)
        if not hours.any():
            hours = overlaps(self.spans, *(self._in_another_year(*month) or month))
        return hours / hours.sum() if hours.any() else self.weights(time, time)

    def covers(self, start: float, end: float) -> bool:
        return bool(overlaps(self.spans, start, end).sum() >= end - start - 1 / 60)

    def hours_from_other_years(self, start: float, end: float) -> float:
        """For how much of a span the same dates of another year serve."""
        pieces = self._pieces(start, end)
        return sum(piece[1] - piece[0] for piece in pieces if self._in_another_year(*piece))

    def _nearest_weights(self, start: float, end: float) -> np.ndarray:
        hours = overlaps(np.column_stack([self.edges[:-1], self.edges[1:]]), start, end)
        if not hours.any():
            hours[holding(self.edges, np.array(start))] = 1.0
        return hours / hours.sum()

    def _pieces(self, start: float, end: float) -> list[tuple[float, float]]:
        """A span, cut so that each piece beyond the fields lies within one calendar month."""
        first, last = self.spans[0, 0], self.spans[-1, 1]
        if len(self.spans) == 1 or start == end or first <= start <= end <= last:
            return [(start, end)]
        cuts = np.union1d(calendar_edges(start, end, "month"), [first, last])
        inside = cuts[(cuts > start + SLACK) & (cuts < end - SLACK)]
        return list(itertools.pairwise([start, *inside, end]))

    def _in_another_year(self, start: float, end: float) -> tuple[float, float] | None:
        """For a piece beyond the fields, its dates in the nearest year that has them, if any."""
        first, last = self.spans[0, 0], self.spans[-1, 1]
        is_late = start + SLACK >= last
        is_early = start + SLACK < first and end - SLACK <= first
        if len(self.spans) == 1 or not (is_late or is_early):
            return None
        month = as_dates(start, "M")
        nearest_year = as_dates(last - 1 if is_late else first, "Y")
        # The fields may have only a part of their first or last year.
        for year in (nearest_year, nearest_year - 1 if is_late else nearest_year + 1):
            other_month = year + (month - month.astype("datetime64[Y]"))
            month_start, month_end = as_hours(np.array([other_month, other_month + 1]))
            moved = month_start + start - float(as_hours(month))
            if moved + SLACK >= month_end:  # 29 February
                moved -= 24
            moved_end = min(moved + end - start, month_end)
            if overlaps(self.spans, moved, max(moved_end, moved + 1 / 60)).any():
                return moved, moved_end
        return None

    def __str__(self) -> str:
        if np.isinf(self.spans).any():
            return "without a date"
        start, end = as_dates(np.array([self.spans[0, 0], self.spans[-1, 1]]), "m")
        return f"for {start} to {end}".replace("T", " ")
