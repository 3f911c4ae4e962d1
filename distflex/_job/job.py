"""A job: checked values under dotted keys, from a TOML file or from tables in memory."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._files import FileRules, read_text, split_spec
from .file_rules import rules_from
from .keys import Key
from .paths import KeyPath, find_path, listed, owner_of_entry, split_key
from .schema import FREE_TABLES, KEYS, NAMED_TABLES, TABLES
from .toml_text import parse_toml, parse_value
from .values import FileName, Wrong, axis_or_none, flag, interval, nearest

_SCHEMA_DEFAULT: Any = object()
_LONGEST_QUOTE = 80


class Job:
    """`job[key]` is None for a key that was left out, and `job.get(key)` is then its default.

    File names are made absolute. A user's name goes into a key as it is, dots and all:
    `job[f"sites.{name}.sigma"]`, for each name in `job.names("sites")`.
    """

    def __init__(
        self, name: str, base: Path, origin: str = "", is_from_solve: bool = False
    ) -> None:
        self.name = name
        self.base = base.absolute()  # the folder that file names are relative to
        self.origin = origin  # what a message about the job begins with
        self.is_from_solve = is_from_solve
        self.example: str | None = None
        # On a resume, the earlier run's values. They take the place of the defaults.
        self.inherited: dict[str, Any] = {}
        self._values: dict[str, Any] = {}
        self._key_paths: dict[str, KeyPath] = {}
        self._table_paths: set[KeyPath] = set()
        self._overridden: set[str] = set()

    @classmethod
    def read(cls, path: Path) -> "Job":
        job = cls(path.stem, path.parent, str(path))
        job.merge(parse_toml(read_text(path), path))
        return job

    def __getitem__(self, key: str) -> Any:
        if key in FREE_TABLES:
            return self._values.get(key)
        self.row(key)  # A key that the schema lacks is a mistake in the code, and raises.
        return self._located(key, self._values.get(key))

    def get(self, key: str, default: Any = _SCHEMA_DEFAULT) -> Any:
        """The job's value, or the resumed run's, or `default`, or the default in the schema."""
        value = self[key]
        if value is not None:
            return value
        if default is _SCHEMA_DEFAULT:
            default = self.row(key).default
        return self.inherited.get(key, default)

    def row(self, key: str) -> Key:
        """The key's row of the schema."""
        path = self._key_paths.get(key) or find_path(key.split("."))
        return KEYS[listed(path)]

    def rows(self) -> Iterator[tuple[KeyPath, Key]]:
        """The path and the row of each key that the job sets."""
        for key, path in self._key_paths.items():
            if key not in FREE_TABLES:
                yield path, self.row(key)

    def is_literal(self, key: str) -> bool:
        """Whether the key's value says all there is to it: it is no file's name, nor an array."""
        return _is_literal(self._values.get(key))

    @property
    def tables(self) -> set[str]:
        """The tables that the job has, even if they are empty."""
        return {".".join(path) for path in self._table_paths}

    def names(self, table: str) -> list[str]:
        """The user's names in a table such as `sites`, in the job's order."""
        assert table in NAMED_TABLES, table
        return list(dict.fromkeys(path[1] for path in self._key_paths.values() if path[0] == table))

    @property
    def sites(self) -> list[str]:
        return self.names("sites")

    def file_rules(self) -> dict[str, FileRules]:
        """What [files] says, by pattern."""
        patterns = [path[1] for path in sorted(self._table_paths) if path[:-1] == ("files",)]
        keys = [key.name for key in fields(FileRules)]
        return {
            pattern: rules_from({key: self._values.get(f"files.{pattern}.{key}") for key in keys})
            for pattern in dict.fromkeys([*self.names("files"), *patterns])
        }

    def input_files(self) -> list[str]:
        """Each "FILE", "FILE:NAME" or pattern that some key names."""
        found = []
        for key, value in self._values.items():
            items = value.values() if isinstance(value, dict) else [value]
            for item in value if isinstance(value, tuple) else items:
                if isinstance(item, FileName):
                    found.append(self._locate(key, item))
        return found

    def given(self, table: str) -> list[str]:
        """The keys that the job sets in a table."""
        if not any(f"{key}.".startswith(f"{table}.") for key in self._key_paths):
            return []
        prefix = self._path_of(table)
        return [key for key, path in self._key_paths.items() if _is_under(path, prefix)]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.origin}: {message}" if self.origin else message)

    def merge(self, tables: Mapping[str, Any]) -> None:
        for key, value in tables.items():
            self.set(str(key), value)

    def override(self, assignments: Sequence[str]) -> None:
        """Apply `KEY=VALUE` flags. The value is TOML, or else a bare string."""
        origin = self.origin
        self.origin = "--set"
        for assignment in assignments:
            key, equals, text = (part.strip() for part in assignment.partition("="))
            if not equals:
                raise self.error(
                    f"{assignment!r} has no '='. Write KEY=VALUE, as in solver.eta=1.1"
                )
            value = parse_value(text)
            if key.endswith(("directory", "units")) and not isinstance(value, str):
                value = text  # A folder may be called 2020, and a unit 1e-9.
            self.set(key, value)
            self._overridden.add(".".join(split_key(key)))
        self.origin = origin

    def was_overridden(self, table: str) -> bool:
        return any(f"{key}.".startswith(f"{table}.") for key in self._overridden)

    def set(self, key: str, value: Any) -> None:
        """False or None removes a table, or a key that is not itself a switch."""
        self._set(self._path_of(key, value), value)

    def remove(self, name: str) -> None:
        self._remove(self._path_of(name))

    def directory(self) -> Path:
        given = self["output.directory"]
        if given is None:
            return Path.cwd() / self.name
        return self.base / os.path.expanduser(given)

    def resolved(self, defaults: Mapping[str, Any]) -> dict[str, Any]:
        """The job as nested tables of plain values, with the defaults that were used."""
        tables: dict[str, Any] = {path[0]: {} for path in sorted(self._table_paths)}
        values = {key: self[key] for key in self._values} | dict(defaults)
        for key, value in values.items():
            *outer, last = self._path_of(key)
            table = tables
            for part in outer:
                table = table.setdefault(part, {})
            table[last] = plain(value)
        return tables

    def _path_of(self, key: str, value: Any = None) -> KeyPath:
        for path in (*self._key_paths.values(), *sorted(self._table_paths)):
            if ".".join(path) == key:
                return path
        return find_path(split_key(key), is_table=isinstance(value, Mapping))

    def _set(self, path: KeyPath, value: Any) -> None:
        key = listed(path)
        free_table = next((table for table in FREE_TABLES if key.startswith(table + ".")), None)
        owner = owner_of_entry(path)
        if free_table is not None:
            entries = self._values.get(free_table, {})
            entries[key.removeprefix(free_table + ".")] = value
            self._store(split_key(free_table), entries)
            self._table_paths.add(split_key(free_table))
        elif owner is not None:
            self._set_entry(owner, ".".join(path[len(owner) :]), value)
        elif key not in KEYS and key not in TABLES:
            raise self._unknown(path, value)
        elif value is None or (value is False and not _is_switch(key)):
            self._remove(path)
        elif key in TABLES:
            self._set_table(path, value)
        else:
            try:
                self._store(path, KEYS[key].parse(value))
            except Wrong as wrong:
                message = f"{'.'.join(path)} is {_shown(value)}, but must be {wrong}."
                raise self.error(message) from None

    def _set_table(self, path: KeyPath, table: Any) -> None:
        if table is True:
            table = {}
        if not isinstance(table, Mapping):
            prefix = listed(path) + "."
            inside = sorted(key.removeprefix(prefix) for key in KEYS if key.startswith(prefix))
            examples = ", ".join(inside[:5])
            raise self.error(f"{'.'.join(path)} must be a table, with keys such as {examples}.")
        self._add_tables(path)
        for name, value in table.items():
            is_table = isinstance(value, Mapping)
            is_users_name = is_table and listed(path) in NAMED_TABLES
            parts = [str(name)] if is_users_name else str(name).split(".")
            self._set(find_path((*path, *parts), is_table), value)

    def _set_entry(self, owner: KeyPath, name: str, value: Any) -> None:
        old = self._values.get(".".join(owner))
        entries = dict(old) if isinstance(old, dict) else {}
        entries[name] = value
        if value is False and owner[0] != "files":  # There, false is a value to keep.
            del entries[name]
        self._set(owner, entries or None)

    def _store(self, path: KeyPath, value: Any) -> None:
        key = ".".join(path)
        self._values[key] = value
        self._key_paths[key] = path
        self._add_tables(path[:-1])

    def _add_tables(self, path: KeyPath) -> None:
        """Note a table, and those that hold it."""
        self._table_paths.update(path[:end] for end in range(1, len(path) + 1))

    def _remove(self, prefix: KeyPath) -> None:
        for key, path in list(self._key_paths.items()):
            if _is_under(path, prefix):
                del self._values[key], self._key_paths[key]
        self._table_paths = {path for path in self._table_paths if not _is_under(path, prefix)}

    def _located(self, key: str, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(self._located(key, item) for item in value)
        if isinstance(value, dict):
            return {name: self._located(key, item) for name, item in value.items()}
        if isinstance(value, FileName):
            return self._locate(key, value)
        return value

    def _locate(self, key: str, name: str) -> str:
        path, variable = split_spec(name, self.input_folder())
        if key in self._overridden and not path.exists():
            # A path on the command line may well have been typed from the working directory.
            typed_path, typed_variable = split_spec(name, Path.cwd())
            if typed_path.exists():
                path = typed_path
                variable = typed_variable
        return f"{path}:{variable}" if variable else str(path)

    def input_folder(self) -> Path:
        folder = os.path.expandvars(self._values.get("inputs.directory", ""))
        if "$" in folder:
            raise self.error(
                f"inputs.directory is {folder!r}, but that variable is not set. Set it, or pass "
                "--set inputs.directory=FOLDER."
            )
        folder = os.path.expanduser(folder)
        if "inputs.directory" in self._overridden and not (self.base / folder).exists():
            return Path.cwd() / folder
        return self.base / folder

    def _unknown(self, path: KeyPath, value: Any) -> InputError:
        key = ".".join(path)
        table, _, last = listed(path).rpartition(".")
        known = [*KEYS, *sorted(TABLES)]
        siblings = {k.rpartition(".")[2]: k for k in known if k.rpartition(".")[0] == table}
        elsewhere = [k for k in known if k.rpartition(".")[2] == last.lower()]
        near: str | None
        if elsewhere and not isinstance(value, Mapping) and last.lower() not in siblings:
            near = nearest(key, elsewhere) or elsewhere[0]
        else:
            near = siblings.get(nearest(last, siblings) or "") or nearest(key, known)
        if near:
            remedy = f"Did you mean {near}?"
        elif siblings:
            remedy = f"The keys there are {', '.join(siblings)}."
        else:
            remedy = "Remove it."
        return self.error(f"{key} is not a known key. {remedy}")


def plain(value: Any) -> Any:
    """A value as JSON can hold it. An array or another object is shown by its type."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    return f"<{type(value).__name__}>"


def _is_literal(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(_is_literal, value.values()))
    if isinstance(value, tuple | list):
        return all(map(_is_literal, value))
    return isinstance(value, str | int | float | None) and not isinstance(value, FileName)


def _is_under(path: KeyPath, prefix: KeyPath) -> bool:
    return path[: len(prefix)] == prefix


def _is_switch(key: str) -> bool:
    return key in KEYS and KEYS[key].parse in (flag, interval, axis_or_none)


def _shown(value: Any) -> str:
    text = f'"{value}"' if isinstance(value, str) else " ".join(str(value).split())
    return text[:_LONGEST_QUOTE]
