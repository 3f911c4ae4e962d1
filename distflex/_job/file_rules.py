"""The tables of [files], in which a user says what a file means."""

import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from .._files import Condition, FileRules
from .._files.zones import parse_zone
from .values import Wrong, as_number, list_of, number, text

scale = number("a number other than 0", lambda factor: factor != 0)


def units(value: Any) -> str:
    """Units such as 1e-9 may well be written without quotes."""
    is_bare_number = not isinstance(value, str) and as_number(value) is not None
    return f"{value:g}" if is_bare_number else text(value)


def zone(value: Any) -> str:
    if not isinstance(value, str) or parse_zone(value) is None:
        raise Wrong('a name such as "Europe/Berlin", or an offset such as "+09:00"')
    return value.strip()


def time_format(value: Any) -> str:
    expected = 'a format of strptime, such as "%d.%m.%Y %H:%M"'
    form = text(value)
    try:
        datetime.strptime(datetime(2020, 1, 2, tzinfo=UTC).strftime(form), form)
    except (ValueError, re.error):
        raise Wrong(expected) from None
    if "%" not in form:
        raise Wrong(expected)
    return form


def keep(value: Any) -> dict[str, Any]:
    """For each name, a tuple of values, or a table with `min`, `max` or both."""
    if not isinstance(value, Mapping) or not value:
        raise Wrong("a table such as { flag = [0, 1], height = { min = 100 } }")
    return {str(name): _condition(str(name), wanted) for name, wanted in value.items()}


def _condition(name: str, wanted: Any) -> Any:
    if not isinstance(wanted, Mapping):
        return list_of(_kept_value)(wanted)
    limits: dict[str, Any] = {side: as_number(limit) for side, limit in wanted.items()}
    is_range = limits and limits.keys() <= {"min", "max"} and None not in limits.values()
    if not is_range or not limits.get("min", -math.inf) <= limits.get("max", math.inf):
        raise Wrong(f"a table whose range for {name} has a number for min, max or both, in order")
    return limits


def _kept_value(value: Any) -> str | float | bool:
    if isinstance(value, str | bool):
        return value
    found = as_number(value)
    if found is None:
        raise Wrong("a number, text, true or false")
    return found


def rules_from(keys: Mapping[str, Any]) -> FileRules:
    """From the parsed values of one table, which are None where it has none."""
    given = {key: value for key, value in keys.items() if value is not None}
    conditions = {}
    for name, wanted in given.get("keep", {}).items():
        if isinstance(wanted, dict):
            conditions[name] = Condition(
                (), wanted.get("min", -math.inf), wanted.get("max", math.inf)
            )
        else:
            conditions[name] = Condition(wanted)
    given["keep"] = conditions
    return FileRules(**given)
