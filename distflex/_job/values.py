"""Kinds of value that a job key may take. A parser returns the value in its one normal form, or
raises `Wrong`, saying what it expected."""

import contextlib
import difflib
import math
import os
import re
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, time
from numbers import Real
from typing import Any

import numpy as np

from .._errors import InputError

Parser = Callable[[Any], Any]

# A word is suggested for a misspelt one if at least this fraction of their letters match.
_LEAST_LIKENESS = 0.5
# A positive number is within this factor of 1, so that its square is a finite double above zero.
_WIDEST = 1e150
# A whole number stays below this, so that it fits in 64 bits with room to add to it.
_LARGEST_WHOLE = 2**62
# NumPy 1 allows an array this many axes.
_MOST_AXES = 32

_MINUTE = 60
_HOUR = 3600
_DAY = 86400
_SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "second"), 1),
    **dict.fromkeys(("m", "min", "minute"), _MINUTE),
    **dict.fromkeys(("h", "hour"), _HOUR),
}
_TIME_WITH_UNIT = re.compile(rf"([0-9]*\.?[0-9]+) *({'|'.join(_SECONDS_IN)})s?")
_CLOCK_TIME = re.compile(r"(?:(?:([0-9]+)-)?([0-9]+):)?([0-9]+):([0-5][0-9])")
# A span of the data is at least a second, and at most about a century.
_SHORTEST_HOURS = 1 / _HOUR
_LONGEST_HOURS = 1e6


class Wrong(Exception):
    """The text completes "KEY must be ..."."""


class FileName(str):
    """ "FILE" or "FILE:NAME", still relative to the job."""


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that was most likely meant, if any is like enough."""
    found = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=_LEAST_LIKENESS)
    return found[0] if found else None


def as_number(value: Any) -> float | None:
    """A number, however it was written; None for anything else."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real | str):
        return None
    try:
        return float(value)
    except ValueError:
        return None
    except OverflowError:
        return math.inf


def number(expected: str = "a number", allowed: Callable[[float], bool] = math.isfinite) -> Parser:
    def parse(value: Any) -> float:
        found = as_number(value)
        if found is None or not math.isfinite(found) or not allowed(found):
            raise Wrong(expected)
        return found

    return parse


positive = number("a positive number", lambda x: 1 / _WIDEST < x < _WIDEST)
not_negative = number("a number, zero or more", lambda x: x >= 0)


def bound(value: Any) -> float:
    """A number, or an infinity for no bound."""
    found = as_number(value)
    if found is None or math.isnan(found):
        raise Wrong("a number")
    return found


def whole(least: int, most: float = _LARGEST_WHOLE) -> Parser:
    expected = f"a whole number, {least} or more"
    if most < _LARGEST_WHOLE:
        expected += f" and at most {most}"
    parse = number(expected, lambda x: least <= x <= most and x == int(x))
    return lambda value: int(parse(value))


def flag(value: Any) -> bool:
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    if not isinstance(value, bool | np.bool_):
        raise Wrong("true or false")
    return bool(value)


def text(value: Any) -> str:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise Wrong("text in quotes")
    return value.strip()


def file(value: Any) -> FileName:
    return FileName(text(value))


def files(value: Any) -> FileName | tuple[FileName, ...]:
    """A file or pattern, or a list of them."""
    return list_of(file)(value) if isinstance(value, list | tuple) else file(value)


def one_of(*choices: str) -> Parser:
    def parse(value: Any) -> str:
        if isinstance(value, str) and value.strip().lower() in choices:
            return value.strip().lower()
        near = nearest(value, choices) if isinstance(value, str) else None
        hint = f' (did you mean "{near}"?)' if near else ""
        raise Wrong("one of " + ", ".join(f'"{choice}"' for choice in choices) + hint)

    return parse


def list_of(item: Parser) -> Parser:
    def parse(value: Any) -> tuple[Any, ...]:
        items = value if isinstance(value, list | tuple) else [value]
        if not items:
            raise Wrong("a list that is not empty")
        try:
            return tuple(item(entry) for entry in items)
        except Wrong as wrong:
            raise Wrong(f"a list in which each item is {wrong}") from None

    return parse


def number_or_rule(*rules: str) -> Parser:
    def parse(value: Any) -> float | str:
        if as_number(value) is not None:
            return not_negative(value)
        try:
            return one_of(*rules)(value)
        except Wrong as wrong:
            raise Wrong(f"a number, or {wrong}") from None

    return parse


def array(scalar: Parser | None = None, *words: str) -> Parser:
    """A file's array or one in memory; or one of the words; or a number, if `scalar` parses it."""

    def parse(value: Any) -> Any:
        if scalar is not None and as_number(value) is not None:
            return scalar(value)
        if isinstance(value, str | os.PathLike):
            word = text(value).lower()
            return word if word in words else file(value)
        if isinstance(value, Real | dict | date | time):
            expected = 'an array, as "FILE" or "FILE:NAME"'
            raise Wrong(f"a number, or {expected}" if scalar else expected)
        if isinstance(value, list | tuple):
            try:
                listed = np.array(value)
            except ValueError:
                raise Wrong("an array whose rows have equal lengths") from None
            if listed.dtype == object:
                raise Wrong("an array of numbers, or of labels")
            return listed
        return value

    return parse


def sectors(value: Any) -> Any:
    """An array or a number, or a table of them under the sectors' names."""
    one = array(number())
    if not isinstance(value, dict):
        return one(value)
    if not value or {"all", "unattributed"} & set(value):
        raise Wrong('a table of sectors, none of which is called "all" or "unattributed"')
    return {str(name): one(sector) for name, sector in value.items()}


def hours_of_day(value: Any) -> tuple[float, ...]:
    hours = list_of(number("an hour from 0 to 24", lambda x: 0 <= x <= 24))(value)
    if len(hours) != 2 or hours[0] == hours[1]:
        raise Wrong("the first hour and the end, such as [12, 16]")
    return hours


def hours(value: Any) -> float:
    """A time with its unit, such as "3h" or "2 days"."""
    days = re.fullmatch(r"([0-9.]+) *(d|days?)", str(value).strip().lower())
    if as_number(value) is None:
        with contextlib.suppress(Wrong):
            found = 24 * positive(days[1]) if days else seconds(value) / _HOUR
            if _SHORTEST_HOURS <= found < _LONGEST_HOURS:
                return float(found)
    raise Wrong('a time with its unit, such as "1h", "30min" or "2d"')


def time_step(value: Any) -> str | float:
    """A calendar unit, or a number of hours."""
    with contextlib.suppress(Wrong):
        return str(one_of("year", "month", "week", "day")(value))
    with contextlib.suppress(Wrong):
        return hours(value)
    raise Wrong('"year", "month", "week", "day", or a time such as "3h"')


def axis(value: Any) -> int | str:
    """An axis of an array, by its name or its number."""
    if as_number(value) is None:
        return text(value)
    return whole(-_MOST_AXES, _MOST_AXES)(value)


def axis_or_none(value: Any) -> int:
    """The number of an axis, or False."""
    if value is False or (isinstance(value, str) and value.lower() == "false"):
        return False
    try:
        return int(whole(-_MOST_AXES, _MOST_AXES)(value))
    except Wrong:
        raise Wrong("the number of an axis, such as -1 for the last, or false") from None


def moment(value: Any) -> str:
    """A date and time, in UTC."""
    try:
        when = datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise Wrong('a date and time, such as "2015-07-01T00:00"') from None
    if when.tzinfo:
        when = when.astimezone(UTC).replace(tzinfo=None)
    return when.isoformat(" ")


def seconds(value: Any) -> float:
    """Seconds, a time such as "10min", or Slurm's [D-]HH:MM:SS and MM:SS."""
    written = str(value).strip().lower()
    with_unit = _TIME_WITH_UNIT.fullmatch(written)
    on_clock = _CLOCK_TIME.fullmatch(written)
    found = as_number(value)
    if with_unit and not written.endswith("ms"):  # "5ms" is not five minutes.
        found = float(with_unit[1]) * _SECONDS_IN[with_unit[2]]
    elif on_clock:
        counts = [float(part or 0) for part in on_clock.groups()]
        found = float(np.dot(counts, [_DAY, _HOUR, _MINUTE, 1]))
    if found is None or not 0 < found < math.inf:
        raise Wrong('a positive time, such as "90s", "10min", "2h" or "11:30:00"')
    return found


def interval(value: Any) -> bool | int | str:
    """False, a number of iterations, or a time in the form "600s"."""
    if value is False or str(value).lower() == "false":
        return False
    try:
        if as_number(value) is None:
            return f"{seconds(value):f}s"
        return whole(1)(value)
    except Wrong:
        raise Wrong('a number of iterations, a time such as "10min", or false') from None


def time_limit(value: Any, name: str) -> float | None:
    """The seconds in a flag or an argument that is called `name`, if it was given."""
    try:
        return None if value is None else seconds(value)
    except Wrong as wrong:
        raise InputError(f"{name} is {value!r}, but must be {wrong}.") from None
