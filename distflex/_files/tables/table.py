"""Tables in text or in a spreadsheet: columns by name, as numbers or as labels."""

import re
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._notes import WarningNote
from ..faults import Unusable, as_fault_of
from ..names import column_key, column_units, listing, not_found
from ..numerals import (
    decimal_marks,
    grouping_mark,
    is_missing,
    is_number,
    is_word,
    to_float,
    undecided_mark,
)
from ..text import read_text
from .bulk import excerpt, parse
from .dialect import Row, Sheet, split_text
from .header import TableLayout, find_layout
from .workbook import is_workbook, sheet_text


class Table:
    """A table in memory. `name` is the NAME of "FILE:NAME", which may choose a sheet too; `wanted`
    is its column. If it is `lazy`, the header is not looked for until it is needed."""

    def __init__(self, path: Path, name: str | None = None, lazy: bool = False) -> None:
        self.path = path
        self._declared: str | None = None  # the delimiter, if it need not be guessed
        self._cells: dict[int, list[str]] = {}
        with as_fault_of(path):
            if is_workbook(path):
                self._text, self.wanted = sheet_text(path, name)
                self._declared = "\t"
            else:
                self._text = read_text(path)
                self.wanted = name
        if not lazy:
            _ = self.rows

    @cached_property
    def whole_sheet(self) -> Sheet:
        with as_fault_of(self.path):
            return split_text(self._text, self._declared)

    @cached_property
    def sheet(self) -> Sheet:
        """The rows before any is taken as a header. Of a long table, only those at its ends."""
        with as_fault_of(self.path), suppress(Unusable):
            text = excerpt(self._text)
            if text is not self._text:
                return split_text(text, self._declared)
        return self.whole_sheet

    @cached_property
    def _whole(self) -> TableLayout:
        with as_fault_of(self.path):
            return find_layout(self.whole_sheet)

    @cached_property
    def _parsed(self) -> tuple[TableLayout, list[np.ndarray] | None]:
        """The layout, and the columns if pandas parsed them. Then the layout lacks most rows."""
        with as_fault_of(self.path), suppress(Unusable):
            if self.sheet is not vars(self).get("whole_sheet"):
                layout = find_layout(self.sheet)
                marks = decimal_marks(cell for row in layout.rows[:200] for cell in row.cells)
                numeric = layout.numeric if len(marks) < 2 else []
                columns = parse(self._text, layout, numeric, min(marks, default="."))
                if columns:
                    return layout, columns
        return self._whole, None

    @property
    def names(self) -> list[str]:
        """The columns' names, or none."""
        return self._parsed[0].names

    @property
    def has_header(self) -> bool:
        return self._parsed[0].has_header

    @property
    def sample(self) -> list[Row]:
        """The rows of data; of a long table, those at its ends."""
        return self._parsed[0].rows

    @property
    def rows(self) -> int:
        return len(self._parsed[1][0] if self._parsed[1] else self.sample)

    @property
    def width(self) -> int:
        return len(self.sample[0].cells)

    @cached_property
    def comments(self) -> list[str]:
        """The lines above the header."""
        above = excerpt(self._text).split("\n", self._parsed[0].first_line - 1)[:-1]
        return [line.strip() for line in above if line.strip()]

    @property
    def notes(self) -> list[str]:
        total = self.stated("total lines") or ""
        if not total.isdigit() or int(total) <= self._text.count("\n") + 1:
            return []
        return [
            WarningNote(
                f"{self.path} has fewer than the {total} lines that it declares. Unless it was "
                "shortened on purpose, copy it again."
            )
        ]

    def stated(self, key: str) -> str | None:
        """The value in a comment such as "# key: value", whatever the key's case."""
        pattern = re.compile(rf"\W*{re.escape(key)}\s*[:=]\s*(.*?)[,;\s\"]*", re.IGNORECASE)
        found = next(filter(None, map(pattern.fullmatch, self.comments)), None)
        return None if found is None else found[1]

    def units(self, name: str | int, holds_values: bool = False) -> str | None:
        """From a column's name, a row of units, or the comments of NOAA and ICOS. A comment that
        gives units but names no column is for the one that `holds_values`."""
        column = self.column(name)
        name = self.names[column] if self.names else ""
        below = "".join(self._parsed[0].units[column : column + 1])
        below = column_units(below) or below.strip("-=")
        units = column_units(name) or below or self.stated(f"{name}:units")
        measured = self.stated("parameter")
        stem = column_key(name).partition("-")[0]
        if measured is not None:
            holds_values = stem == column_key(measured) or (holds_values and stem == "value")
        if not units and (holds_values or stem == "stdev"):
            units = self.stated("measurement unit") or self.stated("units") or self.stated("unit")
        return units or None

    def numbers(self, name: str | int) -> np.ndarray:
        """A column as float64, with NaN for missing values."""
        column = self.column(name)
        parsed = self._parsed[1]
        if parsed and parsed[column].dtype.kind in "iuf":
            values = parsed[column].astype(float)
        else:
            values = self._numbers(column)
        if column == self.width - 1 and self._is_cut_in_last_number(values):
            remedy = "copy the file again, or end the line if it is whole"
            raise self.fault(-1, column, f"shows that the file is cut short; {remedy}")
        return values

    def _is_cut_in_last_number(self, values: np.ndarray) -> bool:
        """Whether the last line has no end, and leaves a steady series a digit short."""
        last = self.sample[-1].cells[-1]
        if not last.isdigit() or not self._text.endswith(last):
            return False
        others = values[:-1][values[:-1] > 0]
        is_steady = len(others) > 3 and 100 <= others.min() > others.max() / 2
        return is_steady and bool(values[-1] < others.min() / 5)

    def labels(self, name: str | int) -> list[str]:
        """A column as text."""
        column = self.column(name)
        layout, parsed = self._parsed
        if column not in self._cells:
            if parsed and column in layout.numeric:
                with as_fault_of(self.path):
                    parsed = parse(self._text, layout, [], ".")
            cells = parsed[column] if parsed else (row.cells[column] for row in self._whole.rows)
            self._cells[column] = list(map(str.strip, cells))
        return self._cells[column]

    def first(self, column: int) -> str:
        """A column's first cell that is not missing, or ""."""
        cells = (row.cells[column] for row in self.sample)
        return next((cell for cell in cells if not is_missing(cell)), "")

    def holds_numbers(self, column: int) -> bool:
        parsed = self._parsed[1]
        if parsed and parsed[column].dtype.kind == "f":
            return not np.isnan(parsed[column]).all()
        return any(is_number(row.cells[column]) for row in self.sample)

    def is_numeric(self, column: int) -> bool:
        """Whether every cell of a column is a number or is missing."""
        parsed = self._parsed[1]
        if parsed and parsed[column].dtype.kind in "iuf":
            return True
        first = self.first(column)
        if first and not is_number(first):
            return False
        return not any(map(is_word, set(self.labels(column))))

    def _matches(self, name: str) -> list[int]:
        exact = [i for i, other in enumerate(self.names) if other == name.strip()]
        key = column_key(name)
        return exact or [i for i, other in enumerate(self.names) if column_key(other) == key]

    def column(self, name: str | int) -> int:
        """The number of the one column with this name."""
        if isinstance(name, int):
            return name
        matches = self._matches(name)
        numbered = re.fullmatch(r"column ?([1-9][0-9]*)", name.strip(), re.IGNORECASE)
        if numbered and not matches and int(numbered[1]) <= self.width:
            return int(numbered[1]) - 1
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{self.path} has {len(matches)} columns that could be {name!r} "
                f"({listing([self.names[i] for i in matches])}); name one by its number, as in "
                f'"{self.path.name}:column {matches[0] + 1}"'
            )
        if not self.names:
            raise InputError(
                f"{self.path} has no header, so no column {name!r}; "
                'add a first line with one name per column, or call it "column 1" or the like'
            )
        raise not_found(self.path, "column", name, self.names)

    def only(self, columns: list[int], kind: str) -> int:
        """The one column of some kind."""
        if len(columns) == 1:
            return columns[0]
        if not self.names:
            raise InputError(
                f"{self.path} has {self.width} columns and no header; "
                f'add a first line with one name per column, or write "{self.path.name}:column 1"'
            )
        names = [self.names[i] for i in columns] or self.names
        raise InputError(
            f"{self.path} has {'several' if columns else 'no'} {kind} columns ({listing(names)}); "
            f'name the one to use, as in "{self.path.name}:{names[-1]}"'
        )

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table certainly uses."""
        return decimal_marks({cell for row in self.sample for cell in row.cells})

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in "".join(row.cells) for row in self.sample)

    def _numbers(self, column: int) -> np.ndarray:
        cells = self.labels(column)
        joined = "".join(cells)
        if joined.isascii() and "_" not in joined and not self._has_commas:
            with suppress(ValueError):
                return np.array([float(cell or "nan") for cell in cells])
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
            mark = undecided_mark(cell)
            if mark:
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
        return mark == "." or self.sheet.delimiter == ";"

    def fault(self, row: int, column: int, problem: str) -> InputError:
        name = repr(self.names[column]) if self.names else column + 1
        line = self._whole.rows[row].line
        cell = self._whole.rows[row].cells[column]
        return InputError(f"{self.path}, line {line}, column {name}: {cell[:60]!r} {problem}")
