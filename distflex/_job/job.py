"""A job: checked values under dotted keys, from a TOML file or from tables in memory."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._files import read_text, split_spec
from .schema import FREE_TABLES, KEYS, TABLES
from .values import FileName, Wrong, flag, interval, nearest


class Job:
    """`job[key]` is None for a key that was left out. File names are absolute."""

    def __init__(self, name: str, base: Path, origin: str) -> None:
        self.name, self.base, self.origin = name, base.absolute(), origin
        self.example: str | None = None
        self.tables: set[str] = set()
        # On a resume, the earlier run's values. They take the place of the defaults given to `get`.
        self.inherited: dict[str, Any] = {}
        self._values: dict[str, Any] = {}
        self._overridden: set[str] = set()

    @classmethod
    def read(cls, path: Path) -> "Job":
        job = cls(path.stem, path.parent, str(path))
        job.merge(_parse_toml(read_text(path), path))
        return job

    def __getitem__(self, key: str) -> Any:
        assert _listed(key) in KEYS or key in FREE_TABLES, key
        return self._located(key, self._values.get(key))

    @property
    def sites(self) -> list[str]:
        """Their names, in the job's order."""
        keys = (key.removeprefix("sites.") for key in self._values if key.startswith("sites."))
        return list(dict.fromkeys(key.rpartition(".")[0] for key in keys))

    def given(self, table: str) -> list[str]:
        """The keys that the job sets in a table."""
        return [key for key in self._values if _under(key, table)]

    def get(self, key: str, default: Any) -> Any:
        return self.inherited.get(key, default) if self[key] is None else self[key]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.origin}: {message}" if self.origin else message)

    def merge(self, tables: Mapping[str, Any]) -> None:
        for key, value in tables.items():
            self.set(str(key), value)

    def override(self, assignments: Sequence[str]) -> None:
        """Apply `KEY=VALUE` flags. The value is TOML, or else a bare string."""
        origin, self.origin = self.origin, "--set"
        for assignment in assignments:
            key, equals, wording = (part.strip() for part in assignment.partition("="))
            if not equals:
                raise self.error(
                    f"{assignment!r} has no '='. Write KEY=VALUE, as in solver.eta=1.1"
                )
            try:
                value = tomllib.loads(f"value = {wording}")["value"]
            except (ValueError, RecursionError):
                value = wording
            textual = key.endswith(("directory", "units"))
            self.set(key, wording if textual and not isinstance(value, str) else value)
            self._overridden.add(key)
        self.origin = origin

    def was_overridden(self, table: str) -> bool:
        return any(f"{key}.".startswith(f"{table}.") for key in self._overridden)

    def set(self, key: str, value: Any) -> None:
        """False or None removes a table, or a key that is not itself a switch."""
        free = next((table for table in FREE_TABLES if key.startswith(table + ".")), None)
        listed = _listed(key, isinstance(value, Mapping))
        if free:
            self._values.setdefault(free, {})[key[len(free) + 1 :]] = value
        elif key.startswith("smooth.mean."):
            old = self._values.get("smooth.mean")
            sectors = (old if isinstance(old, dict) else {}) | {key.split(".", 2)[2]: value}
            self.set("smooth.mean", {k: v for k, v in sectors.items() if v is not False} or None)
        elif listed not in KEYS and listed not in TABLES:
            raise self._unknown(key, value)
        elif listed in TABLES and (value is True or isinstance(value, Mapping)):
            self.tables.add(key)
            self.merge({} if value is True else {f"{key}.{k}": v for k, v in value.items()})
        elif value is None or (value is False and not _is_switch(listed)):
            self.remove(key)
            return
        elif listed in TABLES:
            inside = sorted(k[len(listed) + 1 :] for k in KEYS if k.startswith(listed + "."))
            raise self.error(f"{key} must be a table, with keys such as {', '.join(inside[:5])}.")
        else:
            try:
                self._values[key] = KEYS[listed](value)
            except Wrong as wrong:
                raise self.error(f"{key} is {_shown(value)}, but must be {wrong}.") from None
        self.tables |= {table for table in TABLES if key.startswith(table + ".")}

    def remove(self, name: str) -> None:
        self._values = {k: v for k, v in self._values.items() if not _under(k, name)}
        self.tables = {table for table in self.tables if not _under(table, name)}

    def directory(self) -> Path:
        given = self["output.directory"]
        return Path.cwd() / self.name if given is None else self.base / os.path.expanduser(given)

    def resolved(self, defaults: Mapping[str, Any]) -> dict[str, Any]:
        """The job as nested tables of plain values, with the defaults that were used."""
        tables: dict[str, Any] = {table: {} for table in sorted(self.tables) if "." not in table}
        for key, value in {**{key: self[key] for key in self._values}, **defaults}.items():
            *path, last = key.split(".")
            table = tables
            for part in path:
                table = table.setdefault(part, {})
            table[last] = _plain(value)
        return tables

    def _located(self, key: str, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(self._located(key, item) for item in value)
        if isinstance(value, dict) and key in KEYS:
            return {name: self._located(key, item) for name, item in value.items()}
        return self._locate(key, value) if isinstance(value, FileName) else value

    def _locate(self, key: str, name: str) -> str:
        folder = os.path.expandvars(self._values.get("inputs.directory", ""))
        if "$" in folder:
            raise self.error(
                f"inputs.directory is {folder!r}, but that variable is not set. Set it, or pass "
                "--set inputs.directory=FOLDER."
            )
        # A path on the command line may well have been typed from the working directory.
        folder = os.path.expanduser(folder)
        typed = "inputs.directory" in self._overridden and not (self.base / folder).exists()
        base = (Path.cwd() if typed else self.base) / folder
        path, variable = split_spec(name, base)
        if key in self._overridden and not path.exists():
            nearby = split_spec(name, Path.cwd())
            path, variable = nearby if nearby[0].exists() else (path, variable)
        return f"{path}:{variable}" if variable else str(path)

    def _unknown(self, key: str, value: Any) -> InputError:
        table, _, last = _listed(key).rpartition(".")
        known = [*KEYS, *sorted(TABLES)]
        siblings = {k.rpartition(".")[2]: k for k in known if k.rpartition(".")[0] == table}
        elsewhere = [k for k in known if k.rpartition(".")[2] == last.lower()]
        near = siblings.get(nearest(last, siblings) or "")
        if elsewhere and not isinstance(value, Mapping) and last.lower() not in siblings:
            near = nearest(key, elsewhere) or elsewhere[0]
        near = near or nearest(key, known)
        hint = f"Did you mean {near}?" if near else f"The keys there are {', '.join(siblings)}."
        return self.error(f"{key} is not a known key. {hint if near or siblings else 'Remove it.'}")


def _listed(key: str, is_table: bool = False) -> str:
    """The key as the schema lists it. A site's name may hold dots."""
    if not key.startswith("sites."):
        return key
    return "sites.NAME" if is_table or key.count(".") == 1 else f"sites.NAME.{key.split('.')[-1]}"


def _under(key: str, name: str) -> bool:
    return key == name or key.startswith(name + ".")


def _is_switch(key: str) -> bool:
    return KEYS.get(key) in (flag, interval)


def _shown(value: Any) -> str:
    return (f'"{value}"' if isinstance(value, str) else " ".join(str(value).split()))[:80]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        # Word processors and web pages put these in place of spaces.
        return tomllib.loads(re.sub(r"(?m)(^|(?<==))[ \xa0]+|[ \xa0]+(?==|$)", " ", text))
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        hint = 'Write key = value, with text in "straight quotes".'
        if "\\" in line:
            hint = "Write paths with / or in 'single quotes'."
        elif re.search(r"=\s*-?\d+,\d", line):
            hint = "Write numbers with a decimal point."
        shown = f" in: {line[:80]}" if line else ""
        raise InputError(f"{path} is not valid TOML: {error}{shown}. {hint}") from None
