"""Which of a file's columns or variables hold the time, and what they give together."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import stamps
from .names import column_key, words_in
from .variables import Variable
from .zones import is_local, zone_within

_PART_NAMES = {
    "year": "years?|yr|yyyy|yy",
    "month": "months?|mon?|mnth",
    "day": "days?|dd|dy|da|dom|dayofmonth",
    "doy": "doy|dayofyear|yday|jday|julianday",
    "hour": "hours?|hr|hh",
    "minute": "minutes?|min?|mn",
    "second": "seconds?|sec|ss",
}
_STAMP = (
    "datetime|timestamp|dateandtime|iso(date|time|8601)?|epoch|(unix|posix|epoch)(time|seconds)"
)
_DATE = "dates?|datum|day|yyyymmdd|yymmdd"
_TIME = "times?|zeit|uhrzeit|timeofday|hhmm(ss)?"
_DECIMAL = "(dec|decimal|frac|fractional)(year|date|time)|(year|date|time)(dec|decimal|frac)"
# Pieces of a name that say nothing of which part of a date the column holds.
_FILLER = re.compile(
    r"^(sample|sampling|obs|observation|measurement)|utc\d*|gmt\d*|local|lst|start|begin|end|stop"
    r"|^st(?=year|month|day|hour|minute|second)"
)
_END_WORDS = {"end", "stop", "ending", "until", "ende"}
TIME_NAME = re.compile("|".join([_STAMP, _DATE, _TIME, _DECIMAL, *_PART_NAMES.values(), "mm"]))


@dataclass(frozen=True)
class Moments:
    """The hours since 1970 that some columns show, before any change of zone."""

    hours: np.ndarray
    columns: list[Variable]  # from the coarsest to the finest

    @property
    def are_whole_days(self) -> bool:
        return not (self.hours % 24 > 0).any()


def bare_name(column: Variable) -> str:
    """Its name without the words that qualify it: "Start time (UTC)" gives "time"."""
    return _FILLER.sub("", re.sub(r"[\W_]", "", column_key(column.leaf)))


def is_end(column: Variable) -> bool:
    """Whether its name says that it holds the ends of intervals."""
    words = [*words_in(column.leaf), *re.findall("[a-z]+", column.units.lower())]
    return not _END_WORDS.isdisjoint(words)


def guess_moments(columns: Sequence[Variable]) -> Moments | None:
    """From the columns that give the dates most exactly; None if there are no dates."""
    parts = _parts_among(columns)
    time = _named(columns, _TIME)
    days = _guess_days(columns, time, parts)
    if days is None or not days.are_whole_days:
        return days
    spare = [column for column in columns if column not in days.columns]
    clocks = [time] if time in spare else []
    if "hour" not in parts:
        clocks += sorted(filter(stamps.looks_like_clock, spare), key=_zone_rank)
    for clock in filter(None, clocks):
        moments = _with_clock(days, clock)
        if moments is not None:
            return moments
    return _with_clock_parts(days, parts)


def given_moments(columns: Sequence[Variable], time_format: str | None) -> Moments | None:
    """From the columns that the job names: a date and a clock, or parts from the year down."""
    if time_format is not None:
        return Moments(stamps.dates_in_format(columns, time_format), list(columns))
    dates = stamps.dates_in(columns[0])
    if dates is None:
        parts = dict(zip(stamps.PARTS, columns, strict=False))
        if len(columns) > 1 and re.fullmatch(_PART_NAMES["doy"], bare_name(columns[1])):
            parts = dict(zip(("year", "doy", *stamps.PARTS[3:]), columns, strict=False))
        days = _from_parts(parts) if len(columns) > 1 else None
        return days and _with_clock_parts(days, parts)
    days = Moments(dates, [columns[0]])
    if len(columns) == 2:
        return _with_clock(days, columns[1])
    return _with_clock_parts(days, dict(zip(stamps.PARTS[3:], columns[1:], strict=False)))


def _guess_days(
    columns: Sequence[Variable], time: Variable | None, parts: dict[str, Variable]
) -> Moments | None:
    """The dates in one column, or else in a year and what follows it."""
    date = _named(columns, _DATE)
    # Beside a date, a short number is a time of day, whatever else it could be.
    time_is_short = time is not None and re.fullmatch(r"\d{1,6}([.,]\d*)?", time.first())
    named = [_named(columns, _STAMP), *([date, time] if time_is_short else [time, date])]
    candidates = sorted(filter(None, named), key=_zone_rank)
    return (
        _first_dated(candidates)
        or ("year" in parts and _from_parts(parts))
        or _first_dated([c for c in [_named(columns, _DECIMAL)] if c is not None])
        or _first_dated(sorted(filter(stamps.looks_dated, columns), key=_zone_rank))
    )


def _first_dated(columns: Sequence[Variable]) -> Moments | None:
    for column in columns:
        dates = stamps.dates_in(column)
        if dates is not None:
            return Moments(dates, [column])
    return None


def _from_parts(parts: dict[str, Variable]) -> Moments | None:
    days = stamps.days_from_parts(parts)
    used = [parts[part] for part in ("year", "month", "day", "doy") if part in parts]
    return None if days is None else Moments(days, used)


def _with_clock(days: Moments, column: Variable) -> Moments | None:
    # Those who write the date as yymmdd write the time as hhmmss.
    clock = stamps.clock_in(column, has_seconds=len(days.columns[0].first()) == 6)
    if clock is None:
        return None
    return Moments(_carried_down(days, clock) + clock, [*days.columns, column])


def _with_clock_parts(days: Moments, parts: dict[str, Variable]) -> Moments:
    if "hour" not in parts:
        return days
    clock = stamps.add_clock_parts(np.zeros(len(days.hours)), parts)
    used = [parts[part] for part in ("second", "minute", "hour") if part in parts]
    return Moments(_carried_down(days, clock) + clock, [*days.columns, *used])


def _carried_down(days: Moments, clock: np.ndarray) -> np.ndarray:
    """People may write each date once, on its first row. It then holds while the clock advances."""
    hours = days.hours
    written = hours[~np.isnan(hours)]
    if len(written) == len(hours) or len(np.unique(written)) < len(written):
        return hours
    hours = hours.copy()
    for row in np.flatnonzero(np.isnan(hours)):
        if row > 0 and clock[row] >= clock[row - 1]:
            hours[row] = hours[row - 1]
    return hours


def _parts_among(columns: Sequence[Variable]) -> dict[str, Variable]:
    parts = {part: _named(columns, names) for part, names in _PART_NAMES.items()}
    # "mm" is the month, and then the minute.
    twice = [column for column in columns if column_key(column.leaf) == "mm"]
    for part in ("month", "minute"):
        if parts[part] is None and twice:
            parts[part] = twice.pop(0)
    # Of a decimal year and a whole one, the second belongs with the other parts.
    years = [c for c in columns if re.fullmatch(_PART_NAMES["year"], bare_name(c))]
    whole_years = [year for year in years if year.first().isdigit()]
    if len(years) > 1 and whole_years and parts["month"] is not None:
        parts["year"] = min(whole_years, key=_zone_rank)
    return {part: column for part, column in parts.items() if column is not None}


def _named(columns: Sequence[Variable], names: str) -> Variable | None:
    found = [column for column in columns if re.fullmatch(names, bare_name(column))]
    return min(found, key=_zone_rank, default=None)


def _zone_rank(column: Variable) -> int:
    """A column that states its zone comes first, and one in an unstated local time last."""
    label = f"{column.leaf} {column.units}"
    if zone_within(label) is not None or stamps.has_offsets(column):
        return 0
    return 2 if is_local(label) else 1
