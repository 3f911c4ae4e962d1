"""The dates of a table's rows, however its columns spell them, as hours since 1970 in UTC."""

import re
import warnings
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import Table, column_key, is_missing
from .calendars import decode_dates, is_dated, month_start, snapped

_PARTS = {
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
_DATE, _TIME = "dates?|datum|day|yyyymmdd|yymmdd", "times?|zeit|uhrzeit|timeofday|hhmm(ss)?"
_DECIMAL = "(dec|decimal|frac|fractional)(year|date|time)|(year|date|time)(dec|decimal|frac)"
# Words in a column's name that say nothing of what it holds.
_FILLER = r"^(sample|sampling|obs|observation|measurement)|utc|gmt|local|lst|start|begin"
_NUMERIC_DATE = re.compile(r"^(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d),?")
_NAMED_MONTH = (
    r"(?i)(?=.*\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))[^:]*\d\D+\d+(?![:\d])"
)
_COMPACT = {6: "%y%m%d", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# 1 January 1970 as spreadsheets, MATLAB and astronomers count days. They serve from 1955 to 2050.
_DAY_NUMBERS = (25569, 719529, 2440587.5)
_REMEDY = "write dates as in 2020-01-31 18:00"


def table_dates(table: Table) -> np.ndarray | None:
    """Each row's date, or NaN where it has none; None if the table is not dated."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = _find(table)
    if found is None:
        return None
    dates, column = found
    return snapped(dates - _zone(table, column), 0)


def _find(table: Table) -> tuple[np.ndarray, int] | None:
    """The dates from the columns that give them most exactly, and the column with the clock."""
    parts = {part: _column(table, names) for part, names in _PARTS.items()}
    twice = [i for i, name in enumerate(table.names) if column_key(name) == "mm"]
    for part in ("month", "minute"):
        if parts[part] is None and twice:
            parts[part] = twice.pop(0)
    time, hour = _column(table, _TIME), parts["hour"]
    # Beside a date, a short number is a time of day, whatever else it could be.
    is_short = time is not None and re.fullmatch(r"\d{1,6}([.,]\d*)?", table.first(time))
    pair = (time, _column(table, _DATE))[:: -1 if is_short else 1]
    named = [i for i in (_column(table, _STAMP), *pair) if i is not None]
    # A column of another name counts if it plainly holds dates.
    others = [i for i in range(table.width) if _written_as_dates(table, i)]
    days, column = None, 0
    for column in named:
        if (days := _stamps(table, column)) is not None:
            break
    if days is None and parts["year"] is not None:
        days, column = _from_parts(table, parts), parts["year"]
    for other in [i for i in (_column(table, _DECIMAL), *others) if i is not None]:
        if days is None:
            days, column = _stamps(table, other), other
    if days is None:
        return None
    if (days % 24 > 0).any():
        return days, column
    if time is not None and time != column and (clock := _clock(table, time, column)) is not None:
        return days + clock, time
    if hour is None:
        return days, column
    if any(":" in cell for cell in table.labels(hour)[:100]):
        return days + _clock(table, hour, column), hour
    for part, hours, most in (("hour", 1, 24), ("minute", 1 / 60, 60), ("second", 1 / 3600, 61)):
        if (at := parts[part]) is not None:
            days = days + hours * _part(table, at, 0, most)
    return days, hour


def _column(table: Table, names: str) -> int | None:
    """The first column with one of these names; one in UTC comes before one in local time."""
    keys = [re.sub(r"[\W_]", "", column_key(name)) for name in table.names]
    found = [i for i, key in enumerate(keys) if re.fullmatch(names, re.sub(_FILLER, "", key))]
    return min(found, key=lambda i: _is_local(table.names[i]), default=None)


def _is_local(name: str) -> bool:
    return bool(re.search(r"(?i)local|(?<![a-z])(ls?t|[cew]es?t|[bij]st|[ecmp][sd]t)\b", name))


def _zone(table: Table, column: int) -> float:
    """The hours by which the clock is ahead of UTC, by the column's name or a comment."""
    if re.search(r":\d\d(\.\d+)? ?(Z|UTC|GMT|[-+]\d\d:?(\d\d)?)$", table.first(column)):
        return 0.0
    name = f"{table.names[column] if table.names else ''} {table.units(column) or ''}"
    for text in (name, table.stated("time zone") or table.stated("timezone") or ""):
        if offset := re.search(r"(?i)(?:utc|gmt) ?([-+])(\d\d?)(?::?(\d\d))?(?![\d.])", text):
            return int(offset[1] + "1") * (int(offset[2]) + int(offset[3] or 0) / 60)
        if _is_local(text) or re.fullmatch(r"[A-Z][a-z]+/[A-Z]\w+", text):
            raise InputError(
                f"{table.path} has its times in {text.strip()!r}, whose offset from UTC is not "
                'stated. Give them in UTC, or name the column as in "time (UTC+1)".'
            )
        if re.search("(?i)utc|gmt", text):
            break
    return 0.0


def _written_as_dates(table: Table, column: int) -> bool:
    cell = table.first(column)
    written = re.match(r"\d{4}([-/])\d\d?\1\d\d?(?!\d)|\d\d?([-/.])\d\d?\2\d{4}(?!\d)", cell)
    return bool(written) or is_dated(table.units(column) or "")


def _part(table: Table, column: int, least: float, most: float) -> np.ndarray:
    """A column such as the months. The networks write -9 or -999 where it is missing."""
    values = table.numbers(column)
    values = np.where(values <= -9, np.nan, values)
    _require(table, column, (values < least) | (values > most), f"is not from {least} to {most}")
    return values


def _require(table: Table, column: int, bad: Any, problem: str) -> None:
    if bad.any():
        raise table.fault(int(np.argmax(bad)), column, f"{problem}; {_REMEDY}")


def _from_parts(table: Table, parts: dict[str, Any]) -> np.ndarray | None:
    years = _part(table, parts["year"], 0, 9999)
    if (years % 1 > 0).any():
        return _stamps(table, parts["year"])
    if parts["month"] is None and parts["doy"] is None:
        return None
    years = np.where(years < 100, (years + 31) % 100 + 1969, years)
    by_month = parts["month"] is not None and (parts["day"] is not None or parts["doy"] is None)
    months = 12 * (years - 1970) + (_part(table, parts["month"], 1, 12) - 1 if by_month else 0)
    start, end = (month_start(np.nan_to_num(months) + n) for n in (0, 1 if by_month else 12))
    if (day := parts["day" if by_month else "doy"]) is not None:
        start = start + 24 * (_part(table, day, 1, 367) - 1)
        _require(table, day, (start >= end) & ~np.isnan(months), "is past its month or year")
    return start + 0 * months


def _stamps(table: Table, column: int) -> np.ndarray | None:
    """The dates in one column, if that is what it holds."""
    first, units = table.first(column), table.units(column) or ""
    if is_dated(units):
        return decode_dates(table.numbers(column), units, name=str(table.path))
    if re.fullmatch(r"\d+([.,]\d*)?([eE]\+?\d+)?", first):
        return _counted(table, column)
    forms = (r"\d{4}[-/.]\d\d?\b|\d{8}[T _]\d", _NUMERIC_DATE, _NAMED_MONTH)
    if not any(re.match(form, cell) for form in forms for cell in table.labels(column)[:20]):
        return None
    cells = _series(table, column)
    if not cells.head(100).str.match(_NUMERIC_DATE.pattern).any():
        return _parsed(table, column, cells)
    return _parsed(table, column, _year_first(table, column, cells))


def _series(table: Table, column: int) -> Any:
    import pandas

    cells = table.labels(column)
    short = {cell for cell in cells if len(cell) < 9}
    if gaps := {cell for cell in short if is_missing(cell) or cell == "NaT"}:
        cells = ["" if cell in gaps else cell for cell in cells]
    return pandas.Series(cells, dtype=object)


def _hours(cells: Any, form: str) -> np.ndarray:
    import pandas

    stamps = pandas.to_datetime(cells, format=form, utc=True, errors="coerce")
    since = stamps.dt.tz_localize(None).to_numpy("M8[ms]") - np.datetime64(0, "ms")
    return since / np.timedelta64(1, "h")


def _parsed(table: Table, column: int, cells: Any) -> np.ndarray:
    """Dates that begin with the year, or name the month."""
    dates, present = _hours(cells, "ISO8601"), (cells != "").to_numpy()
    if (rest := np.isnan(dates) & present).any():
        other = cells[rest].str.replace(r"[T _]24:00(:00)?(?![:\d])", " 00:00", regex=True)
        midnight = (other != cells[rest]).to_numpy()
        # Other text would be completed by guesses, and "UTC+1" would be read as behind UTC.
        whole = other.str.match(r"\d{4}([-/.])\d\d?\1\d") | other.str.match(_NAMED_MONTH)
        other = other.str.replace(r"(?:UTC|GMT) ?(?=[-+]\d)", "", regex=True)
        dates[rest] = _hours(other.where(whole, ""), "mixed") + 24 * midnight
    _require(table, column, np.isnan(dates) & present, "is not a date, or its zone is unknown")
    return dates


def _year_first(table: Table, column: int, cells: Any) -> Any:
    """Rewrite dates such as 31/01/2020, in the one order of day and month that fits them all."""
    found = cells.str.extract(_NUMERIC_DATE.pattern)
    dated = found[0].notna()
    first, mark, second, third = (found[i][dated] for i in range(4))
    orders = {"dmy": (third, second, first), "mdy": (third, first, second)}
    if (first.str.len() + second.str.len() + third.str.len() == 6).all():
        orders["ymd"] = (first, second, third)
    stated = re.search(r"([dmy])\1+\W([dmy])\2+\W([dmy])", (table.units(column) or "").lower())
    wanted = "".join(stated.groups()) if stated else "dmy" if (mark == ".").all() else None
    readings = []
    for order, (year, month, day) in orders.items():
        year = year.map(lambda y: y if len(y) == 4 else str((int(y) + 31) % 100 + 1969))
        days = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
        readings.append((np.isnan(_hours(days, "%Y-%m-%d")).sum(), order != wanted, days))
    readings.sort(key=lambda reading: reading[:2])
    faults, unstated, days = readings[0]
    for others, _, rival in readings[1:]:
        if unstated and faults == others == 0 and (rival != days).any():
            row = (rival != days).idxmax()
            raise table.fault(
                row,
                column,
                f"could be {days[row]} or {rival[row]}, as the day or the month may come first; "
                f'{_REMEDY}, or name the column as in "date (dd/mm/yyyy)"',
            )
    return cells.mask(dated, days + cells[dated].str.replace(_NUMERIC_DATE.pattern, "", regex=True))


def _counted(table: Table, column: int) -> np.ndarray | None:
    """Dates written as one number, which its size tells apart. Others only count the rows."""
    values, name = table.numbers(column), column_key(table.names[column])
    values = np.where(values <= -9, np.nan, values)
    _require(table, column, np.isinf(values), "is not a date")
    low, high, whole = np.nanmin(values), np.nanmax(values), not (values % 1 > 0).any()
    digits, is_date = len(str(int(high))), bool(re.search("dat|yy|stamp", name))
    if whole and digits in (5, 6) and is_date and (digits == 6 or table.first(column)[0] == "0"):
        digits = 6
    elif not (1900 <= low / 10 ** (digits - 4) < 2100 and digits > 6):
        digits = 0
    if whole and digits in _COMPACT:
        cells = _series(table, column).str.replace(r"[.,]0*$", "", regex=True).str.zfill(digits)
        if digits == 6 and 190001 <= low <= high <= 210012 and _monthly(values):
            return _hours(cells, "%Y%m")
        dates = _hours(cells, _COMPACT[digits])
        _require(table, column, np.isnan(dates) & ~np.isnan(values), "is not a date")
        return dates
    decimals = max(len(re.split("[.,]", cell + ".")[1]) for cell in table.labels(column)[:1000])
    slack = max(0.51 * 10.0**-decimals, 1e-11)
    if 1800 < low <= high < 2200 and not whole:
        return snapped(decode_dates(values, "years since 0000-01-01"), 8784 * slack)
    for epoch in _DAY_NUMBERS:
        if -5569 < low - epoch <= high - epoch < 29431 and (is_date or not whole):
            return snapped(24 * (values - epoch), 24 * max(slack, 1e-15 * epoch))
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 < low / per_second <= high / per_second < 5e9:
            return values / (3600 * per_second)
    return None


def _monthly(values: np.ndarray) -> bool:
    """Whether six digits are yyyymm. As yymmdd they would all fall in a month's first 12 days,
    which is taken to be so if the middle digits are a month's."""
    return not (values % 100 > 12).any() and bool(((values // 100 - 1) % 100 >= 12).any())


def _clock(table: Table, column: int, date: int) -> np.ndarray | None:
    """The hours since midnight, in a column beside the date."""
    cells = _series(table, column)
    if cells.str.contains(":").any():
        cells = cells.str.replace(r"^(1899-12-3[01]|1900-01-01)[T ]", "", regex=True)
        return _parsed(table, column, ("1970-01-01 " + cells).where(cells != "", ""))
    if not table.first(column)[:1].isdigit():
        return None
    values, digits = table.numbers(column), cells.str.len().max()
    if (values % 1 > 0).any() or digits <= 2:
        return values * 24 if np.nanmax(values) < 1 else _part(table, column, 0, 24)
    if digits <= 4 and len(table.first(date)) != 6:
        values = values * 100
    hours, minutes, seconds = values // 10000, values // 100 % 100, values % 100
    bad = (values < 0) | (hours > 24) | (minutes > 59) | (seconds > 60)
    _require(table, column, bad, "is not a time of day")
    return hours + minutes / 60 + seconds / 3600
