"""A table as a file of variables, and the array that it stands for: a column, a block of numbers,
or a list of labels."""

import re
from functools import cached_property

import numpy as np

from ..._errors import InputError
from ..boxes import Box, Shape
from ..dataset import Dataset
from ..names import LABEL_NAMES, Request, column_key, words_in
from ..numerals import is_word
from ..source import DenseSource, Source, coded
from ..tables.table import Table
from ..text import read_text
from ..variables import StoredVariable, Variable
from .rasters import esri_grid

ROW = "row"
"""The name of a table's one axis."""

# Words in the name of a column that says where or when a row is, and so is not its value.
_PLACING = {"lat", "latitude", "lon", "longitude", "area", "time", "date", "x", "y"}
# The header of a list of labels is among its first so many lines.
_MOST_TITLES = 5
_STATEMENT = re.compile(r"\W*([^:=]*\w(?::\w+)?)\s*[:=]\s*(.*?)[,;\s\"]*")


class Column(Variable):
    def __init__(self, table: Table, number: int) -> None:
        name = table.names[number] if table.names else ""
        attrs = {"units": table.units(number) or ""}
        super().__init__(table.path, name or f"column {number + 1}", attrs)
        self.number = number
        self._table = table

    @property
    def dims(self) -> tuple[str, ...]:
        return (ROW,)

    @property
    def shape(self) -> Shape:
        return (self._table.rows,)

    @cached_property
    def is_text(self) -> bool:
        return not self._table.is_numeric(self.number)

    def numbers(self, box: Box | None = None, keep_single: bool = False) -> np.ndarray:
        values = self._table.numbers(self.number)
        return values if box is None else values[box]

    def texts(self) -> list[str]:
        return self._table.labels(self.number)

    def first(self) -> str:
        return self._table.first(self.number)

    def fault(self, entry: int, problem: str) -> InputError:
        return self._table.fault(entry, self.number, problem)


class TableFile(Dataset):
    """Text or a spreadsheet. Its attributes are the comments of the form "# key: value"."""

    is_table = True

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.table = Table(request.path, request.variable, lazy=True)

    @property
    def wanted(self) -> str | None:
        return self.table.wanted

    @property
    def comments(self) -> list[str]:
        return self.table.comments if self.variables else []

    @property
    def is_raster(self) -> bool:
        return bool(re.fullmatch(r"(?i)ncols\s+\d+", " ".join(self.table.sheet.rows[0].cells)))

    def has_columns(self, *names: str) -> bool:
        """A list of labels may be no regular table, so first look for a line with those names."""
        lines = ({*map(column_key, row.cells)} for row in self.table.sheet.rows[:100])
        return any({*names} <= line for line in lines) and super().has_columns(*names)

    def _list_variables(self) -> list[Column]:
        if self.is_raster:
            return []
        statements = filter(None, map(_STATEMENT.fullmatch, self.table.comments))
        self.attrs = {statement[1]: statement[2] for statement in reversed(list(statements))}
        self.record.notes += self.table.notes
        return [Column(self.table, number) for number in range(self.table.width)]

    def attribute(self, *keys: str) -> str:
        return super().attribute(*keys) if self.variables else ""

    def open_source(self, request: Request) -> tuple[Source, Variable | None]:
        table = self.table
        # The NAME of "FILE:NAME" may hold a sheet's name too.
        name = table.wanted if request.variable == self.request.variable else request.variable
        if self.is_raster:
            source = esri_grid(request, read_text(self.path))
            self.replace_variables(coordinates_of(source))
            return source, None
        if request.labels and request.variable is None:
            labels = _plain_list(request, table)
            if labels:
                self.replace_variables([])
                return coded(request, np.array(labels, object)), None
        if name:
            number: int | None = table.column(name)
        elif request.labels:
            number = self._label_column()
        else:
            number = self._number_column(request)
        if number is None:
            self.replace_variables([])
            return _block(request, table), None
        if request.labels:
            source = coded(request, np.array(table.labels(number), object))
        else:
            source = DenseSource(request, table.numbers(number))
        source.dims = (ROW,)
        source.units = None if request.labels else self._units(number)
        return source, self.variables[number]

    def _units(self, number: int) -> str | None:
        """From the header, or else from a column that gives the same units in every row."""
        units = self.table.units(number, holds_values=True)
        column = self.find("unit", "units")
        if column is None or not column.is_text or self.rules.units:
            return units
        stated = set(column.texts()) - {""}
        if len(stated) == 1 and units in (None, *stated):
            self.use(column)
            return stated.pop()
        shown = ", ".join(sorted(stated)[:5])
        self.doubt(column, f"It gives the units {shown}.", keep={column.name: column.first()})
        return units

    def _unspoken(self, numbers: list[int]) -> list[int]:
        """Those of some columns to which the job's rules give no other part."""
        rules = self.rules
        named = [rules.lat or "", rules.lon or "", *rules.time, *rules.keep, *rules.ignore]
        spoken = [self.find(name) for name in named]
        return [number for number in numbers if self.variables[number] not in spoken]

    def _number_column(self, request: Request) -> int | None:
        """The only column of values; None for a block of numbers."""
        table = self.table
        if table.width == 1:
            return 0 if table.names else None
        numeric = [number for number in range(table.width) if table.holds_numbers(number)]
        if not table.has_header:
            has_words = any(map(is_word, table.sample[0].cells))
            return numeric[0] if len(numeric) == 1 and has_words else None
        # pandas, R and MATLAB number the columns of a matrix.
        numbers = [re.sub("^(V|X|Var)", "", name) for name in table.names]
        if any(numbers == [str(first + i) for i in range(table.width)] for first in (0, 1)):
            return None
        if request.is_matrix and len(numeric) > 1:
            return None
        candidates = self._unspoken(numeric)
        values = [n for n in candidates if column_key(table.names[n]) not in _PLACING - {"x", "y"}]
        return table.only(values if len(values) == 1 else candidates, "numeric")

    def _label_column(self) -> int:
        """By default "region", or else the only column that does not place the rows."""
        table = self.table
        if table.width == 1:
            return 0
        columns = self._unspoken(list(range(len(table.names))))
        others = [n for n in columns if column_key(table.names[n]) not in ("lat", "lon", "area")]
        named = [n for n in others if column_key(table.names[n]) in ("region", "label")]
        unplacing = [n for n in others if _PLACING.isdisjoint(words_in(table.names[n]))]
        texts = [n for n in unplacing if self.variables[n].is_text]
        for candidates in (named, others, unplacing, texts):
            if len(candidates) == 1:
                return candidates[0]
        return table.only(named or others, "label")


def coordinates_of(source: Source) -> list[Variable]:
    """The positions or dates that come with a raster or an array in memory, as variables."""
    return [
        StoredVariable(source.path, name, coordinate.values, coordinate.attrs, coordinate.dims)
        for name, coordinate in source.coordinates.items()
    ]


def _block(request: Request, table: Table) -> Source:
    first = int(_has_row_names(table))
    values = np.column_stack([table.numbers(number) for number in range(first, table.width)])
    is_header = _guess_header(request, table)
    if is_header:
        values = values[1:]
    source = DenseSource(request, values[:, 0] if table.width == 1 else values)
    source.header_guess = is_header
    if table.width == 1:
        source.units = table.units(0, holds_values=True)
    return source


def _has_row_names(table: Table) -> bool:
    """R and pandas write the names of a matrix's rows in a first column that has no name."""
    return table.has_header and table.names[0] in ("", "Unnamed: 0") and table.width > 1


def _guess_header(request: Request, table: Table) -> bool | None:
    """Whether a first row 0,1,2 is the header that pandas gives to unnamed columns, and not data.
    None if the table does not begin so."""
    counts_columns = table.sample[0].cells == [str(number) for number in range(table.width)]
    if not counts_columns or table.sheet.delimiter == " " or table.names or table.rows < 2:
        return None

    def fits(rows: int) -> bool:
        return rows in request.sizes or rows * table.width in request.sizes

    if fits(table.rows) or fits(table.rows - 1):
        return not fits(table.rows)
    # No size settles it. But pandas writes a point in every number below the header.
    return table.width > 2 and not any(map(str.isdigit, table.sample[1].cells))


def _plain_list(request: Request, table: Table) -> list[str] | None:
    """The labels in a file of one row or one column, whose header need not look like one."""
    rows = table.sheet.rows
    if len(rows) == 1 and rows[0].used in request.sizes and rows[0].used > 1:
        return rows[0].cells[: rows[0].used]
    if any(row.used > 1 for row in rows[len(rows) // 2 :]):
        return None
    rows = table.whole_sheet.rows
    cells = [row.cells[0] for row in rows]
    titles = range(min(_MOST_TITLES, len(cells)))
    start = next((line + 1 for line in titles if _is_header(cells, line)), None)
    if start is None:
        # A first line that comes again below is a label, unless it is pandas' header 0.
        is_spare = len(cells) - 1 in request.sizes and len(cells) not in request.sizes
        start = int(is_spare and (cells[0] == "0" or cells[0] not in cells[1:]))
    if any(row.used > 1 for row in rows[start:]):
        return None
    return cells[start:]


def _is_header(cells: list[str], line: int) -> bool:
    """Whether a line of a one-column file is a header on its face, such as "region"."""
    cell = cells[line]
    below = set(cells[line + 1 :])
    if cell in below:
        return False
    if column_key(cell) in LABEL_NAMES:
        return True
    has_repeats = len(below) < len(cells) - line - 1
    return line == 0 and is_word(cell) and has_repeats and not any(map(is_word, below))
