"""Text tables: columns by name, as numbers or as labels."""

import re
from functools import cached_property
from pathlib import Path

import numpy as np

from .._errors import InputError
from .dialect import Sheet, split_text
from .faults import reading
from .header import find_layout
from .names import Request, column_key, column_units, listing, not_found
from .numerals import (
    decimal_marks,
    grouping_mark,
    is_missing,
    is_number,
    is_word,
    to_float,
    undecided_mark,
)
from .source import DenseSource, Source
from .text import read_text

_POSITIONS = ("lat", "lon", "area")


class Table:
    """A table in memory. `names` is empty if its columns have none."""

    def __init__(self, path: Path, sheet: Sheet) -> None:
        with reading(path):
            layout = find_layout(sheet)
        self.path = path
        self.names = layout.names
        self.rows = len(layout.rows)
        self.width = len(layout.rows[0].cells)
        self.has_header = layout.has_header
        self._rows = layout.rows
        self._delimiter = sheet.delimiter
        self._units = layout.units
        above = sheet.text.split("\n", layout.first_line - 1)[:-1]
        self.comments = [line.strip() for line in above if line.strip()]
        self.notes: list[str] = []
        total, lines = self.stated("total lines") or "", sheet.text.count("\n") + 1
        if total.isdigit() and int(total) > lines:
            self.notes.append(
                f"{path} has fewer than the {total} lines that it declares. Unless it was "
                "shortened on purpose, copy it again."
            )

    def stated(self, key: str) -> str | None:
        """The value in a comment such as "# key: value", whatever the key's case."""
        pattern = re.compile(rf"\W*{re.escape(key)}\s*[:=]\s*(.*?)[,;\s\"]*", re.IGNORECASE)
        return next((m[1] for line in self.comments if (m := pattern.fullmatch(line))), None)

    def units(self, name: str | int) -> str | None:
        """A column's units: from its name, a row of units, or the comments of NOAA and ICOS."""
        column = self._column(name)
        name = self.names[column] if self.names else ""
        below = self._units[column] if column < len(self._units) else ""
        below = column_units(below) or below.strip("-=")
        units = column_units(name) or below or self.stated(f"{name}:units")
        measured = column_key(self.stated("parameter") or name)
        if not units and column_key(name).partition("-")[0] in (measured, "stdev"):
            units = self.stated("measurement unit") or self.stated("units") or self.stated("unit")
        return units or None

    def has(self, name: str) -> bool:
        """Whether a column has this name, whatever its case and units."""
        return bool(self._matches(name))

    def numbers(self, name: str | int) -> np.ndarray:
        """A column as float64, with NaN for missing values."""
        return self._numbers(self._column(name))

    def labels(self, name: str | int | None = None) -> list[str]:
        """A column as text: by default "region", or the only one but lat, lon and area."""
        if name is not None:
            return self._cells(self._column(name))
        others = [i for i, other in enumerate(self.names) if column_key(other) not in _POSITIONS]
        others = [i for i in others if column_key(self.names[i]) in ("region", "label")] or others
        return self._cells(0 if self.width == 1 else self._only(others, "label"))

    def first(self, column: int) -> str:
        """A column's first cell that is not missing, or ""."""
        return next(
            (row.cells[column] for row in self._rows if not is_missing(row.cells[column])), ""
        )

    def array(self, name: str | None) -> tuple[np.ndarray, str | None]:
        """A column, or the only numeric one, or a block without a header; and its units."""
        if name is not None:
            column = self._column(name)
        elif self.width == 1:
            column = 0
        else:
            numeric = [i for i in range(self.width) if self._holds_numbers(i)]
            numbered = self.names == [str(i) for i in range(self.width)]
            if numbered or (not self.has_header and (len(numeric) != 1 or self._first_is_number())):
                return np.column_stack([self._numbers(i) for i in range(self.width)]), None
            column = self._only(numeric, "numeric")
        return self._numbers(column), self.units(column)

    def _first_is_number(self) -> bool:
        return not any(map(is_word, self._rows[0].cells))

    def _holds_numbers(self, column: int) -> bool:
        return any(is_number(row.cells[column]) for row in self._rows)

    def _cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self._rows]

    def _matches(self, name: str) -> list[int]:
        exact = [i for i, other in enumerate(self.names) if other == name.strip()]
        key = column_key(name)
        return exact or [i for i, other in enumerate(self.names) if column_key(other) == key]

    def _column(self, name: str | int) -> int:
        if isinstance(name, int):
            return name
        matches = self._matches(name)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{self.path} has {len(matches)} columns that could be {name!r} "
                f"({listing([self.names[i] for i in matches])}); rename all but one"
            )
        if not self.names:
            raise InputError(
                f"{self.path} has no header, so no column {name!r}; "
                "add a first line with one name per column"
            )
        raise not_found(self.path, "column", name, self.names)

    def _only(self, columns: list[int], kind: str) -> int:
        if len(columns) == 1:
            return columns[0]
        if not self.names:
            raise InputError(
                f"{self.path} has {self.width} columns and no header; "
                "add a first line with one name per column"
            )
        names = [self.names[i] for i in columns] or self.names
        raise InputError(
            f"{self.path} has {'several' if columns else 'no'} {kind} columns ({listing(names)}); "
            f'name the one to use, as in "{self.path.name}:{names[-1]}"'
        )

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table certainly uses."""
        return decimal_marks(cell for row in self._rows for cell in row.cells)

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in "".join(row.cells) for row in self._rows)

    def _numbers(self, column: int) -> np.ndarray:
        cells = self._cells(column)
        joined = "".join(cells)
        if joined.isascii() and "_" not in joined and not self._has_commas:
            try:
                return np.array([float(cell) for cell in cells])
            except ValueError:
                pass
        marks = decimal_marks(cells)
        groupings = {grouping_mark(cell) for cell in cells}
        values = np.full(len(cells), np.nan)
        for i, cell in enumerate(cells):
            if is_missing(cell):
                continue
            if not is_number(cell):
                raise self.fault(
                    i, column, "is not a number; correct it, or write NaN for a missing value"
                )
            grouping = grouping_mark(cell)
            if mark := undecided_mark(cell):
                if mark in groupings and mark not in marks:
                    grouping = mark
                elif not self._is_decimal(mark, marks or self._marks):
                    raise self.fault(
                        i,
                        column,
                        f"is ambiguous, since {mark!r} could be decimal or could group thousands; "
                        "write decimal points and no thousands separators",
                    )
            values[i] = to_float(cell, grouping)
        return values

    def _is_decimal(self, mark: str, certain: set[str]) -> bool:
        if certain:
            return certain == {mark}
        return mark == "." or self._delimiter == ";"

    def fault(self, row: int, column: int, problem: str) -> InputError:
        name = repr(self.names[column]) if self.names else column + 1
        line, cell = self._rows[row].line, self._rows[row].cells[column]
        return InputError(f"{self.path}, line {line}, column {name}: {cell[:60]!r} {problem}")


def read_sheet(path: Path) -> Sheet:
    """The rows of a text file, before any is taken as a header."""
    with reading(path):
        return split_text(read_text(path))


def read_table(path: Path) -> Table:
    """Read a text table in any common dialect."""
    return Table(path, read_sheet(path))


def open_text(request: Request) -> Source:
    values, units = read_table(request.path).array(request.variable)
    source = DenseSource(request, values)
    source.units = units
    return source
