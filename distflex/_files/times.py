"""The times along one axis of a file: their stamps in UTC, and the intervals that they cover."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .calendars import decode_dates, hours_in, is_dated, month_start
from .dataset import Dataset
from .rules import FILE_NAME, remedied
from .stamps import has_offsets, looks_like_clock
from .stated_zones import find_zones, in_utc, without_zone
from .time_columns import Moments, given_moments, guess_moments, is_end
from .variables import Rearranged, StoredVariable, Variable

# How far into its interval a stamp lies, by the word for that in a job or a `label` attribute.
_INTO = {"start": 0.0, "left": 0.0, "middle": 0.5, "centre": 0.5, "center": 0.5}
_INTO |= {"end": 1.0, "right": 1.0}
# The digits that stand for each code of `strptime` in a file's name.
_DIRECTIVES = {"Y": r"\d{4}", "j": r"\d{3}", "b": "[A-Za-z]{3}", "B": "[A-Za-z]+", "%": "%"}
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)((?:[-_.xT]?\d\d){0,5})(?!\d)")


@dataclass(frozen=True)
class Times:
    """Hours since 1970 in UTC, with NaN for a missing time."""

    stamps: np.ndarray
    columns: list[Variable]  # that they were read from
    knows_zone: bool  # whether the file or the job states it, so that UTC was no guess
    bounds: np.ndarray | None = None  # a (start, end) row for each, if the intervals are known
    period: float | None = None  # the hours in an interval, if an attribute states them
    into: float | None = None  # how far into its interval a stamp lies, from 0 to 1, if stated

    @property
    def starts(self) -> np.ndarray:
        return self.stamps if self.bounds is None else self.bounds[:, 0]


def read_times(file: Dataset, columns: Sequence[Variable]) -> Times | None:
    """The times that some variables of one length give; None if they give none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of each guess that it makes.
        if file.rules.zone is not None:
            columns = [without_zone(column) for column in columns]
        moments = _find_moments(file, columns)
        if moments is None:
            return None
        file.use(*moments.columns)
        zones = find_zones(file, moments, columns)
        stamps = in_utc(file, moments.hours, zones)
        clock = moments.columns[-1]
        period = _stated_period(file, clock)
        into = _stamp_position(file, clock)
        bounds = None
        ends = _stated_bounds(file, moments, columns)
        if file.rules.stamp is None and ends is not None:
            # Each end is moved as far as its stamp was, so that no change of clocks falls between.
            bounds = np.sort(ends + (stamps - moments.hours)[:, None], axis=1)
            bounds = np.where(np.isnan(bounds).any(axis=1)[:, None], stamps[:, None], bounds)
        elif file.rules.stamp is not None or into == 1:
            bounds = bounds_around(stamps, into or 0.0, period)
    knows_zone = bool(zones) or has_offsets(clock) or is_dated(clock.units)
    return Times(stamps, moments.columns, knows_zone, bounds, period, into)


def bounds_around(stamps: np.ndarray, into: float, hours: float | None = None) -> np.ndarray | None:
    """Intervals of so many hours, or else as long as the stamps' usual spacing. None if there is
    only one stamp to tell that by."""
    if hours is None:
        hours = usual_spacing(stamps)
        if hours is None:
            return None
        months = round(hours / (365.25 * 24 / 12))
        if months and abs(hours / months - 29.5 * 24) <= 1.5 * 24:
            return _calendar_bounds(stamps, into, months)
    starts = stamps - into * hours
    return np.column_stack([starts, starts + hours])


def usual_spacing(stamps: np.ndarray) -> float | None:
    """The commonest gap between stamps, to the second; None if there are none."""
    seconds = np.rint(3600 * np.diff(np.unique(stamps[np.isfinite(stamps)])))
    gaps, counts = np.unique(seconds[seconds > 0], return_counts=True)
    return float(gaps[np.argmax(counts)]) / 3600 if len(gaps) else None


def _calendar_bounds(stamps: np.ndarray, into: float, months: int) -> np.ndarray:
    """Months differ in length, so intervals of months or years begin with the nearest month."""
    starts = np.rint(stamps / (365.25 * 24 / 12) - into * months)
    edges = np.column_stack([starts, starts + months])
    return np.where(np.isnan(edges), np.nan, month_start(np.nan_to_num(edges)))


def _find_moments(file: Dataset, columns: Sequence[Variable]) -> Moments | None:
    rules = file.rules
    if rules.time:
        return _given(file, columns)
    columns = [column for column in columns if not file.is_ignored(column.name)]
    if not file.is_table:
        coordinates = [column for column in columns if is_dated(column.units)]
        if coordinates:
            return given_moments([min(coordinates, key=_coordinate_rank)], None)
        # With any other units, a variable called time holds durations.
        columns = [c for c in columns if c.is_text or not c.units or "year" in c.units.lower()]
    if rules.time_format is not None:
        named = [c for c in columns if re.search("(?i)date|time|zeit", c.leaf)]
        texts = named or [column for column in columns if column.is_text][:1]
        with remedied(file.job_lines(time=[column.name for column in texts])):
            return given_moments(texts, rules.time_format) if texts else None
    starts = [column for column in columns if not is_end(column)]
    with remedied(_format_remedy(file, columns)):
        moments = guess_moments(starts)
        if len(starts) < len(columns) and (moments is None or moments.are_whole_days):
            with_ends = guess_moments(columns)
            if moments is None or (with_ends and with_ends.columns[0] is moments.columns[0]):
                return with_ends
    return moments


def _format_remedy(file: Dataset, columns: Sequence[Variable]) -> str:
    named = [c.name for c in columns if re.search("(?i)dat|time|zeit", c.leaf)] or ["COLUMN"]
    return file.job_lines(time=named[:2], time_format="%d/%m/%Y %H:%M", zone="UTC")


def _coordinate_rank(column: Variable) -> tuple[int, bool, bool, bool]:
    """The time that varies most finely comes first, then the axis' own, and an end last."""
    original = getattr(column, "original", column)
    is_own = original.dims == (original.leaf,)
    return -original.size, not is_own, column.leaf.lower() != "time", is_end(column)


def _given(file: Dataset, columns: Sequence[Variable]) -> Moments | None:
    """From the columns that the job names, if they are among these."""
    rules = file.rules
    by_name = {column.name: column for column in reversed(columns)}
    chosen = [by_name.get(file.require(name).name) for name in rules.time if name != FILE_NAME]
    named = [column for column in chosen if column is not None]
    if len(named) < len(chosen):
        return None
    time_format = rules.time_format
    if FILE_NAME in rules.time:
        text = _date_in_name(file, None if named else time_format)
        dates = np.full(named[0].size if named else 1, text, object)
        named.insert(0, StoredVariable(file.path, FILE_NAME, dates, {}))
    with remedied(file.job_lines(time_format="%d/%m/%Y %H:%M")):
        moments = given_moments(named, time_format)
        if moments is None:
            first = " ".join(column.first() for column in named)
            raise InputError(f"{named[0].title} begins with {first!r}, which is not a date.")
    return moments


def _date_in_name(file: Dataset, time_format: str | None) -> str:
    """The part of a file's name that fits the format, or else its date in ISO form."""
    name = file.path.name
    if time_format is not None:
        pieces = re.findall(r"%(.)|([^%]+)", time_format)
        pattern = "".join(
            re.escape(text) or _DIRECTIVES.get(code, r"\d\d") for code, text in pieces
        )
        found = re.search(rf"(?<!\d){pattern}", name)
        if found is None:
            raise InputError(f'{file.path} has no date of the form "{time_format}" in its name.')
        return found[0]
    found = _DATE_IN_NAME.search(name)
    if found is None:
        raise file.refusal(
            f"{file.path} has no plain date in its name. Give its form, as in:",
            time_format="%d%m%y",
        )
    given = re.findall(r"\d\d", found[2])
    month, day, hour, minute, second = given + ["01", "01", "00", "00", "00"][len(given) :]
    return f"{found[1]}-{month}-{day} {hour}:{minute}:{second}"


def _stated_period(file: Dataset, clock: Variable) -> float | None:
    stated = clock.attribute("period")
    hours = hours_in(stated)
    if stated and not hours and file.rules.stamp is None:
        raise file.refusal(
            f'{file.path}: the period of its time is "{stated}". Write it as in "1.0 hours", or '
            "let the intervals be as long as the spacing:",
            stamp="start",
        )
    return hours


def _stamp_position(file: Dataset, clock: Variable) -> float | None:
    if file.rules.stamp is not None:
        return _INTO[file.rules.stamp]
    if is_end(clock) and not is_dated(clock.units):
        return 1.0
    return _INTO.get(clock.attribute("label").lower(), 1.0 if is_end(clock) else None)


def _stated_bounds(
    file: Dataset, moments: Moments, columns: Sequence[Variable]
) -> np.ndarray | None:
    """From CF's bounds, or from columns of the intervals' ends. They are in the stamps' zone."""
    clock = moments.columns[-1]
    edges = bounds_of(file, clock)
    if edges is not None and is_dated(clock.units):
        units = edges.units if is_dated(edges.units) else clock.units
        dates = decode_dates(edges.numbers(), units, clock.attribute("calendar"), edges.title)
        return _spread_like(clock, dates.reshape(-1, 2))
    ends = [column for column in columns if is_end(column) and column not in moments.columns]
    if not ends or is_end(clock):
        return None
    with suppress(InputError):
        found = guess_moments(ends)
        clocks = list(filter(looks_like_clock, ends))
        shares_date = found is None and bool(clocks) and len(moments.columns) > 1
        if shares_date:
            found = guess_moments([*moments.columns[:-1], clocks[0]])
        if found is None:
            return None
        hours = found.hours
        if shares_date:  # An interval may end after midnight.
            hours = np.where(hours < moments.hours, hours + 24, hours)
        if not (hours < moments.hours).any():
            file.use(*found.columns)
            return np.column_stack([moments.hours, hours])
    return None


def _spread_like(column: Variable, bounds: np.ndarray) -> np.ndarray:
    """Rows of bounds, repeated as the entries of a variable are in a view of it."""
    if len(bounds) == column.size or not isinstance(column, Rearranged):
        return bounds
    sides = (column.rearrange(side.reshape(column.original.shape)) for side in bounds.T)
    return np.column_stack([side.ravel() for side in sides])


def bounds_of(file: Dataset, coordinate: Variable) -> Variable | None:
    """The variable that holds a coordinate's CF bounds, which counts as used."""
    name = coordinate.name
    found = file.find(coordinate.attribute("bounds"), f"{name}_bnds", f"{name}_bounds")
    coordinate = file.find(name) or coordinate
    if found is None or found.size != 2 * coordinate.size or found.shape[-1] != 2:
        return None
    file.use(found)
    return found
