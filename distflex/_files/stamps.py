"""The dates in a column or variable, however it spells them, as hours since 1970.

Text with an offset from UTC is converted. Any other is taken as it stands: `times.py` finds its
zone, and chooses the columns.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .calendars import decode_dates, is_dated, month_start, snapped
from .names import column_key
from .numerals import is_missing
from .variables import Variable

PARTS = ("year", "month", "day", "hour", "minute", "second")

_NUMERIC_DATE = re.compile(r"^(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d),?")
# A clock time, and then a zone such as "CET". Before version 3, pandas would take that for UTC.
_UNKNOWN_ZONE = r"[T _]\d\d?:\d\d[\d:.,]* *(?:[AaPp][Mm] *)?\(?(?!UTC|GMT|Z\b|[AP]M\b)[A-Z]{1,5}\b"
_NAMED_MONTH = (
    r"(?i)(?=.*\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))[^:]*\d\D+\d+(?![:\d])"
)
_PLAIN_DATE = re.compile(r"\d{4}([-/])\d\d?\1\d\d?(?!\d)|\d\d?([-/.])\d\d?\2\d{4}(?!\d)")
_CLOCK = re.compile(r"(?i)\d\d?[:h]\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?( ?(Z|UTC|GMT))?")
_OFFSET_AT_END = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|GMT|(UTC|GMT)? ?[-+]\d\d?:?(\d\d)?)$")
# The layout of a date that is written as one number, by its count of digits.
_COMPACT = {6: "%y%m%d", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# 1 January 1970 as spreadsheets, MATLAB and astronomers count days.
_DAY_NUMBERS = (25569, 719529, 2440587.5)
# Such a count is taken for a date from 1955 to 2050, which are these days after 1970.
_PLAUSIBLE_DAYS = (-5569, 29431)
# And a count of seconds, from 1973 to 2128.
_PLAUSIBLE_SECONDS = (1e8, 5e9)
# The networks write −9 or −999 for a part of a date that is missing.
_MISSING_PART = -9
_REMEDY = "write dates as in 2020-01-31 18:00"


def looks_dated(column: Variable) -> bool:
    """Whether it plainly holds dates, whatever its name."""
    return is_dated(column.units) or (column.is_text and bool(_PLAIN_DATE.match(column.first())))


def looks_like_clock(column: Variable) -> bool:
    return column.is_text and bool(_CLOCK.fullmatch(column.first()))


def has_offsets(column: Variable) -> bool:
    """Whether its times state their own offsets from UTC."""
    return column.is_text and bool(_OFFSET_AT_END.search(column.first()))


def dates_in(column: Variable) -> np.ndarray | None:
    """Each entry's date, or NaN where it has none; None if the column does not hold dates."""
    if is_dated(column.units):
        calendar = column.attribute("calendar")
        return decode_dates(column.numbers().ravel(), column.units, calendar, column.title)
    if re.fullmatch(r"\d+([.,]\d*)?([eE]\+?\d+)?", column.first()):
        return _counted(column)
    forms = (r"\d{4}[-/.]\d\d?\b|\d{8}[T _]\d", _NUMERIC_DATE, _NAMED_MONTH)
    opening = [column.first(), *column.texts()[:20]] if column.is_text else []
    if not any(re.match(form, cell) for form in forms for cell in opening):
        return None
    cells = _cells(column)
    if cells.head(100).str.match(_NUMERIC_DATE.pattern).any():
        cells = _year_first(column, cells)
    return _parsed(column, cells)


def clock_in(column: Variable, has_seconds: bool = False) -> np.ndarray | None:
    """The hours since midnight. With `has_seconds`, a short number such as 430 is mmss."""
    cells = _cells(column)
    if looks_like_clock(column):
        cells = cells.str.replace("h", ":", case=False)
    if cells.str.contains(":").any():
        # Spreadsheets put a time of day on their own first day.
        cells = cells.str.replace(r"^(1899-12-3[01]|1900-01-01)[T ]", "", regex=True)
        return _parsed(column, ("1970-01-01 " + cells).where(cells != "", ""))
    if not column.first()[:1].isdigit():
        return None
    values = column.numbers().ravel()
    digits = cells.str.len().max()
    if (values % 1 > 0).any() or digits <= 2:
        is_fraction_of_day = np.nanmax(values) < 1
        return values * 24 if is_fraction_of_day else _part(column, 0, 24)
    if digits <= 4 and not has_seconds:
        values = values * 100
    hours = values // 10000
    minutes = values // 100 % 100
    seconds = values % 100
    is_bad = (values < 0) | (hours > 24) | (minutes > 59) | (seconds > 60)
    _require(column, is_bad, "is not a time of day")
    return hours + minutes / 60 + seconds / 3600


def days_from_parts(parts: Mapping[str, Variable]) -> np.ndarray | None:
    """From a "year", with a "month" and perhaps a "day", or with a "doy" (day of the year)."""
    years = _part(parts["year"], 0, 9999)
    if (years % 1 > 0).any():
        return dates_in(parts["year"])
    if "month" not in parts and "doy" not in parts:
        return None
    years = np.where(years < 100, _in_century(years), years)
    months = 12 * (years - 1970)
    if "month" in parts and ("day" in parts or "doy" not in parts):
        months = months + _part(parts["month"], 1, 12) - 1
        day = parts.get("day")
        months_spanned = 1
    else:
        day = parts["doy"]
        months_spanned = 12
    is_known = ~np.isnan(months)
    start = month_start(np.nan_to_num(months))
    if day is not None:
        end = month_start(np.nan_to_num(months) + months_spanned)
        start = start + 24 * (_part(day, 1, 367) - 1)
        _require(day, (start >= end) & is_known, "is past its month or year")
    return np.where(is_known, start, np.nan)


def add_clock_parts(days: np.ndarray, parts: Mapping[str, Variable]) -> np.ndarray:
    """Add an "hour", and any "minute" and "second"."""
    if parts["hour"].is_text and ":" in parts["hour"].first():
        return days + clock_in(parts["hour"])
    for part, hours, most in (("hour", 1, 24), ("minute", 1 / 60, 60), ("second", 1 / 3600, 61)):
        if part in parts:
            days = days + hours * _part(parts[part], 0, most)
    return days


def dates_in_format(columns: Sequence[Variable], time_format: str) -> np.ndarray:
    """By a format of `strptime`. The entries of several columns are joined by spaces."""
    cells = _cells(columns[0])
    is_present = cells != ""
    for column in columns[1:]:
        more = _cells(column)
        is_present &= more != ""
        cells = cells + " " + more
    # A time of 24:00 is the next day's 00:00.
    is_midnight = cells.str.contains(r"(?<![\d:.])24[:h]00(?!\d)") & ("%H" in time_format)
    cells = cells.mask(is_midnight, cells.str.replace(r"(?<![\d:.])24(?=[:h]00)", "00", regex=True))
    dates = _hours(cells, time_format) + 24 * is_midnight.to_numpy()
    is_bad = np.isnan(dates) & is_present.to_numpy()
    if is_bad.any():
        row = int(np.argmax(is_bad))
        problem = f'gives {cells[row]!r}, which does not fit the time_format "{time_format}".'
        raise columns[0].fault(row, problem)
    return dates


def _in_century(year: Any) -> Any:
    """A year of two digits lies from 1969 to 2068, as for `strptime`."""
    return (year + 31) % 100 + 1969


def _part(column: Variable, least: float, most: float) -> np.ndarray:
    """A column such as the months."""
    values = column.numbers().ravel()
    values = np.where(values <= _MISSING_PART, np.nan, values)
    _require(column, (values < least) | (values > most), f"is not from {least} to {most}")
    return values


def _require(column: Variable, is_bad: Any, problem: str) -> None:
    if is_bad.any():
        raise column.fault(int(np.argmax(is_bad)), f"{problem}; {_REMEDY}.")


def _cells(column: Variable) -> Any:
    """As a pandas series of text, in which a missing entry is empty."""
    import pandas

    cells = column.texts()
    short = {cell for cell in cells if len(cell) < 9}
    gaps = {cell for cell in short if is_missing(cell) or cell == "NaT"}
    if gaps:
        cells = ["" if cell in gaps else cell for cell in cells]
    return pandas.Series(cells, dtype=object)


def _hours(cells: Any, form: str) -> np.ndarray:
    """NaN for a cell that does not have the form."""
    import pandas

    stamps = pandas.to_datetime(cells, format=form, utc=True, errors="coerce")
    since = stamps.dt.tz_localize(None).to_numpy("M8[ms]") - np.datetime64(0, "ms")
    return since / np.timedelta64(1, "h")


def _parsed(column: Variable, cells: Any) -> np.ndarray:
    """Dates that begin with the year, or name the month."""
    dates = _hours(cells, "ISO8601")
    is_present = (cells != "").to_numpy()
    is_left = np.isnan(dates) & is_present
    if is_left.any():
        left = cells[is_left].str.replace(r"[T _]24:00(:00)?(?![:\d])", " 00:00", regex=True)
        is_midnight = (left != cells[is_left]).to_numpy()
        # pandas would complete other text by guesses, and would read "UTC+1" as behind UTC.
        is_whole = left.str.match(r"\d{4}([-/.])\d\d?\1\d") | left.str.match(_NAMED_MONTH)
        is_whole &= ~left.str.contains(_UNKNOWN_ZONE)
        left = left.str.replace(r"(?:UTC|GMT) ?(?=[-+]\d)", "", regex=True)
        dates[is_left] = _hours(left.where(is_whole, ""), "mixed") + 24 * is_midnight
    _require(column, np.isnan(dates) & is_present, "is not a date, or its zone is unknown")
    return dates


def _year_first(column: Variable, cells: Any) -> Any:
    """Rewrite dates such as 31/01/2020, in the one order of day and month that fits them all."""
    found = cells.str.extract(_NUMERIC_DATE.pattern)
    is_dated = found[0].notna()
    first, mark, second, third = (found[group][is_dated] for group in range(4))
    orders = {"dmy": (third, second, first), "mdy": (third, first, second)}
    if (first.str.len() + second.str.len() + third.str.len() == 6).all():
        orders["ymd"] = (first, second, third)

    readings = {}
    for order, (year, month, day) in orders.items():
        year = year.map(lambda text: text if len(text) == 4 else str(_in_century(int(text))))
        readings[order] = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
    faults = {order: np.isnan(_hours(days, "%Y-%m-%d")).sum() for order, days in readings.items()}
    stated = _stated_order(column, has_dots=(mark == ".").all())
    best = min(readings, key=lambda order: (faults[order], order != stated))
    days = readings[best]

    rivals = [readings[order] for order in readings if faults[order] == 0 and best != stated]
    for rival in rivals:
        if (rival != days).any():
            row = (rival != days).idxmax()
            raise column.fault(
                row,
                f"could be {days[row]} or {rival[row]}, as the day or the month may come first; "
                f'{_REMEDY}, or name the column as in "date (dd/mm/yyyy)".',
            )
    clocks = cells[is_dated].str.replace(_NUMERIC_DATE.pattern, "", regex=True)
    return cells.mask(is_dated, days + clocks)


def _stated_order(column: Variable, has_dots: bool) -> str | None:
    """As in "date (dd/mm/yyyy)". Those who write dots put the day first."""
    stated = re.search(r"([dmy])\1+\W([dmy])\2+\W([dmy])", column.units.lower())
    if stated:
        return "".join(stated.groups())
    return "dmy" if has_dots else None


def _counted(column: Variable) -> np.ndarray | None:
    """Dates written as one number, which its size tells apart. Others only count the rows."""
    values = column.numbers().ravel()
    values = np.where(values <= _MISSING_PART, np.nan, values)
    _require(column, np.isinf(values), "is not a date")
    low = np.nanmin(values)
    high = np.nanmax(values)
    is_whole = not (values % 1 > 0).any()
    is_named_date = bool(re.search("dat|yy|stamp", column_key(column.leaf)))

    digits = _compact_digits(column, low, high, is_named_date) if is_whole else None
    if digits is not None:
        cells = _cells(column).str.replace(r"[.,]0*$", "", regex=True).str.zfill(digits)
        if digits == 6 and 190001 <= low <= high <= 210012 and _are_months(values):
            return _hours(cells, "%Y%m")
        dates = _hours(cells, _COMPACT[digits])
        _require(column, np.isnan(dates) & ~np.isnan(values), "is not a date")
        return dates
    if 1800 < low <= high < 2200 and not is_whole:
        dates = decode_dates(values, "years since 0000-01-01")
        return snapped(dates, 366 * 24 * _rounding(column))
    for epoch in _DAY_NUMBERS:
        is_plausible = _PLAUSIBLE_DAYS[0] < low - epoch <= high - epoch < _PLAUSIBLE_DAYS[1]
        if is_plausible and (is_named_date or not is_whole):
            return snapped(24 * (values - epoch), 24 * max(_rounding(column), 1e-15 * epoch))
    for per_second in (1, 1e3, 1e6, 1e9):
        if _PLAUSIBLE_SECONDS[0] < low / per_second <= high / per_second < _PLAUSIBLE_SECONDS[1]:
            return values / (3600 * per_second)
    return None


def _compact_digits(column: Variable, low: float, high: float, is_named_date: bool) -> int | None:
    """The digits in whole numbers such as 20200131 or 200131, if they are dates of that kind."""
    digits = len(str(int(high)))
    if is_named_date and (digits == 6 or (digits == 5 and column.first()[0] == "0")):
        return 6
    begins_with_year = digits > 6 and 1900 <= low / 10 ** (digits - 4) < 2100
    return digits if begins_with_year and digits in _COMPACT else None


def _rounding(column: Variable) -> float:
    """How far writing a column's numbers may have moved them."""
    decimals = max(len(re.split("[.,]", cell + ".")[1]) for cell in column.texts()[:1000])
    return max(0.51 * 10.0**-decimals, 1e-11)


def _are_months(values: np.ndarray) -> bool:
    """Whether six digits are yyyymm. As yymmdd they would all fall in a month's first 12 days,
    which is taken to be so if the middle digits are a month's."""
    ends_in_month = not (values % 100 > 12).any()
    middle_is_no_month = ((values // 100 - 1) % 100 >= 12).any()
    return ends_in_month and bool(middle_is_no_month)
