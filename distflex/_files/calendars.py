"""Numbers that stand for dates, in any CF units and calendar, as hours since 1970 in UTC."""

import re
from functools import cache

import numpy as np

from .._errors import InputError

_SINCE = re.compile(r"(\w+)\s+(?:since|after|from|ref|@)\s+(-?\d.*)", re.IGNORECASE)
_ORIGIN = re.compile(
    r"(-?\d{1,4})(?:[-/]?(\d\d?)(?:[-/]?(\d\d?))?)?"
    r"(?:[T_ ]\s*(\d\d?)(?::?(\d\d?)(?::?(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC?|GMT)?\s*(?:([-+ ])(\d\d?):?(\d\d)?)?",
    re.IGNORECASE,
)
_EPOCH = "hours since 1970-01-01"
_CDO = "day as %Y%m%d.%f"
_HOURS = {
    "weeks?": 168.0,
    "d|days?": 24.0,
    "h|hrs?|hours?": 1.0,
    "mins?|minutes?": 1 / 60,
    "s|secs?|seconds?": 1 / 3600,
    "ms|msecs?|millisec(ond)?s?": 1 / 3.6e6,
    "us|microsec(ond)?s?": 1 / 3.6e9,
    "ns|nanosec(ond)?s?": 1 / 3.6e12,
}
_MONTHS = {"month": 1, "year": 12, "yr": 12, "common_year": 12}
_REAL = ("standard", "gregorian", "proleptic_gregorian", "utc", "tai")


def is_dated(units: str) -> bool:
    """Whether units are those of dates, such as "days since 2020-01-01"."""
    return units.strip() == _CDO or bool(_SINCE.fullmatch(units.strip()))


def hours_in(duration: str) -> float | None:
    """The hours in a text such as "1.0 hours", "30min" or "2H"; None if it is not a duration."""
    found = re.fullmatch(r"([0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?)? ?([a-z]+)", duration.strip().lower())
    unit = found and _unit_hours(found[2])
    return float(found[1] or 1) * unit if found and unit else None


def _unit_hours(word: str) -> float | None:
    return next((hours for form, hours in _HOURS.items() if re.fullmatch(form, word)), None)


def decode_dates(
    values: np.ndarray, units: str, calendar: str = "standard", name: str = "A file"
) -> np.ndarray:
    """Hours since 1970, and NaN for NaN. A model's calendar gives its nominal dates, and months
    and years are those of the calendar. Messages call the file `name`."""
    values = np.asarray(values, float)
    dates = np.full(values.shape, np.nan)
    known = np.isfinite(values)
    try:
        if known.any():
            dates[known] = _decode(values[known], units.strip(), calendar.strip().lower())
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{name} has dates in {units!r} and the calendar {calendar!r}, which cannot be read "
            f'({error}). Give its time coordinate units such as "hours since 2020-01-01 00:00".'
        ) from None
    return dates


def _decode(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    if units == _CDO:
        months = 12 * (values // 10000 - 1970) + values // 100 % 100 - 1
        return snapped(_nominal(months, 24 * (values % 100 - 1)), 1e-6)
    since = _SINCE.fullmatch(units)
    origin = since and _ORIGIN.fullmatch(since[2])
    if not since or not origin:
        raise ValueError("the units name no date to count from")
    word = since[1].lower()
    year, month, day = (int(part or 1) for part in origin.groups()[:3])
    clock = _hours_into_day(origin)

    months_in_unit = _MONTHS.get(word.removesuffix("s"))
    if months_in_unit:
        # A fraction of a year is one of its days, and not of its months, which differ.
        first = 12 * (year - 1970) + month - 1 + months_in_unit * np.floor(values)
        start = month_start(first)
        end = month_start(first + months_in_unit)
        return snapped(start + (end - start) * (values % 1) + 24 * (day - 1) + clock, 0)

    unit = _unit_hours(word)
    if unit is None:
        raise ValueError(f"{since[1]!r} is no unit of time")
    if calendar in ("", "utc", "tai"):
        calendar = "standard"
    hours = values * unit + (_day_start(year, month, day, calendar) + clock)
    if np.abs(hours).max() > 1e9:
        raise ValueError("they lie over 100,000 years away")
    single = values.astype(np.float32)
    rounding = float(np.spacing(np.abs(single).max())) / 2 if (single == values).all() else 0
    hours = snapped(hours, unit * rounding)
    return hours if calendar in _REAL else _from_model_calendar(hours, calendar)


def _hours_into_day(origin: re.Match[str]) -> float:
    """The time of day of the date that units count from, in UTC."""
    clock = sum(float(part or 0) / 60**place for place, part in enumerate(origin.groups()[3:6]))
    offset = int(origin[8] or 0) + int(origin[9] or 0) / 60
    return clock + offset if origin[7] == "-" else clock - offset


@cache
def _day_start(year: int, month: int, day: int, calendar: str) -> float:
    import cftime

    date = cftime.datetime(year, month, day, calendar=calendar)
    return float(cftime.date2num(date, _EPOCH, calendar))


def _from_model_calendar(hours: np.ndarray, calendar: str) -> np.ndarray:
    """The real dates that have the same names."""
    import cftime

    days, which = np.unique(hours // 24, return_inverse=True)
    dates = cftime.num2date(24 * days, _EPOCH, calendar)
    months = np.array([12 * (date.year - 1970) + date.month - 1 for date in dates])
    into_month = np.array([24.0 * (date.day - 1) for date in dates])
    return _nominal(months[which], into_month[which] + hours % 24)


def month_start(months: np.ndarray) -> np.ndarray:
    """The hours at which months begin, where January 1970 is month 0."""
    return months.astype(np.int64).astype("M8[M]").astype("M8[h]").astype(float)


def _nominal(months: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """Days that the real month lacks, such as 30 February, keep their order in its last minute."""
    last = month_start(months + 1) - 1e-4 * (31 * 24 - hours)
    start = month_start(months)
    return np.where(start + hours < month_start(months + 1), start + hours, last)


def snapped(hours: np.ndarray, slack: float) -> np.ndarray:
    """Undo the rounding of stored dates, which moved them by up to `slack` hours. A date that
    fell just short of a whole hour would otherwise count for the hour before."""
    for parts in (1, 60, 3600):
        whole = np.round(hours * parts) / parts
        if slack < 0.5 / parts and not (np.abs(whole - hours) > slack).any():
            return whole
    return np.round(hours * 3.6e6) / 3.6e6
