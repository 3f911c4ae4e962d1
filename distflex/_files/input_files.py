"""The way in: opens a job's files with its `[files]` rules, and keeps the account of them."""

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from .dataset import Dataset
from .faults import as_fault_of
from .formats.bundles import in_memory_bundle
from .formats.recognition import open_dataset
from .labelled import LabelledArray
from .ledger import FileRecord, Ledger
from .names import Request, expand, split_spec
from .rules import FILE_NAME, FileRules, job_lines


class InputFiles:
    """`rules` are by pattern. A pattern may be a path relative to one of `folders`. `named` has
    each "FILE", "FILE:NAME" or pattern that the job gives for an input."""

    def __init__(
        self,
        rules: Mapping[str, FileRules] | None = None,
        folders: Sequence[Path] = (),
        named: Iterable[str] = (),
    ) -> None:
        self._rules = rules or {}
        self._folders = folders
        self._named = list(named)
        paths = (split_spec(spec, Path())[0] for spec in self._named)
        self._families = [path for path in paths if "*" in path.name or "?" in path.name]
        self.ledger: Ledger = {}

    def open(self, value: Any, name: str = "") -> Dataset:
        """Open "FILE" or "FILE:NAME", or an array in memory, which messages call `name`."""
        if not isinstance(value, str):
            file: Dataset = in_memory_bundle(value, name)
            file.record = self.ledger.setdefault(name, FileRecord(name, name))
            return file
        path, variable = split_spec(value, Path())
        file = open_dataset(Request(path, variable))
        file.rules = self.rules_for(path, variable)
        file.record = self.ledger.setdefault(str(path), FileRecord(str(path), self.pattern(path)))
        file.request.files.callback(_enter_names, file)
        rules = file.rules
        try:
            with as_fault_of(path):
                for column in (*rules.time, *rules.keep, rules.lat, rules.lon):
                    if column is not None and column != FILE_NAME:
                        file.require(column)
        except BaseException:
            file.close()
            raise
        return file

    def array(self, value: Any, name: str = "", **wanted: Any) -> LabelledArray:
        """The array that a key's value names. `wanted` has fields of `Request`."""
        file = self.open(value, name)
        try:
            return LabelledArray(file, replace(file.request, **wanted))
        except BaseException:
            file.close()
            raise

    def rules_for(self, path: Path, variable: str | None = None) -> FileRules:
        rules = FileRules()
        for pattern, more in self._rules.items():
            if self._matches(pattern, path, variable):
                rules = rules.updated(more)
        return rules

    def unmatched_patterns(self) -> list[str]:
        """Those of `[files]` that match no input."""
        if not self._rules:
            return []
        specs = [found for spec in self._named for found in expand(spec) or [spec]]
        inputs = [split_spec(spec, Path()) for spec in specs]
        return [
            pattern
            for pattern in self._rules
            if not any(self._matches(pattern, path, variable) for path, variable in inputs)
        ]

    def pattern(self, path: Path) -> str:
        """What a message offers as the pattern for a file: the job's own, if it has one."""
        for family in self._families:
            if fnmatchcase(str(path), str(family)):
                return family.name if family.name.strip("*") else f"*/{family.parent.name}/*"
        return glob.escape(path.name)

    def job_lines(self, spec: str, **entries: Any) -> str:
        """The lines that would give a file these rules."""
        return job_lines(self.pattern(split_spec(spec, Path())[0]), **entries)

    def _matches(self, pattern: str, path: Path, variable: str | None) -> bool:
        spellings = [path.name, os.path.abspath(path)]
        spellings += [os.path.relpath(path, folder) for folder in self._folders]
        if variable is not None:
            spellings += [f"{spelling}:{variable}" for spelling in spellings]
        pattern = os.path.normpath(os.path.expanduser(pattern.replace("\\", "/")))
        return any(text == pattern or fnmatchcase(text, pattern) for text in spellings)


def _enter_names(file: Dataset) -> None:
    """On closing, since a table is not parsed before something is read from it."""
    if "variables" in vars(file):
        file.record.names = file.names
