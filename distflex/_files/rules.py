"""What a user says that a file means, and the lines of a job in which to say it."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import Any

from .._errors import InputError

FILE_NAME = "file name"
"""In the place of a column's name, it stands for the date in the file's own name."""


@dataclass(frozen=True)
class Condition:
    """The rows to keep: those with one of `values`, or else those from `least` to `most`."""

    values: tuple[str | float | bool, ...] = ()
    least: float = -math.inf
    most: float = math.inf


@dataclass(frozen=True)
class FileRules:
    """A table of [files]. Whatever it sets overrides the file."""

    units: str | None = None
    scale: float | None = None
    time: tuple[str, ...] = ()
    time_format: str | None = None
    zone: str | None = None
    stamp: str | None = None  # "start", "middle" or "end"
    lat: str | None = None
    lon: str | None = None
    keep: Mapping[str, Condition] = field(default_factory=dict)
    ignore: tuple[str, ...] = ()

    def updated(self, later: "FileRules") -> "FileRules":
        """For a file that two patterns match. Where both set a key, the later one holds."""
        given = {key.name: getattr(later, key.name) for key in fields(later)}
        changes = {key: value for key, value in given.items() if value}
        changes["keep"] = {**self.keep, **later.keep}
        changes["ignore"] = self.ignore + later.ignore
        return replace(self, **changes)


def job_lines(pattern: str, **entries: Any) -> str:
    """The lines to add to a job, to put at the end of a message."""
    lines = [f"[files.{_toml(pattern)}]"]
    lines += [f"{key} = {_toml(value)}" for key, value in entries.items()]
    return "".join(f"\n{line}" for line in lines)


@contextmanager
def remedied(lines: str) -> Iterator[None]:
    """End any refusal that the block raises with these lines, unless it has some already."""
    try:
        yield
    except InputError as error:
        if not lines or "\n[files." in str(error):
            raise
        raise InputError(f"{error} The job can say what the file means, as in:{lines}") from None


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        entries = (f"{_toml(key)} = {_toml(item)}" for key, item in value.items())
        return "{ " + ", ".join(entries) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return json.dumps(value, ensure_ascii=False)
