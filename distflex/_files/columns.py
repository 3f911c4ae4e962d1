"""The array that a table stands for: a column, a block of numbers, or a list of labels."""

import re

import numpy as np

from .names import LABEL_NAMES, Request, column_key
from .numerals import is_word
from .rasters import esri_grid
from .source import DenseSource, Source, coded
from .table import Table
from .text import read_text

_POSITIONS = ("lat", "lon", "area")


def open_table(request: Request) -> Source:
    table = Table(request.path, request.variable, lazy=True)
    if re.fullmatch(r"(?i)ncols\s+\d+", " ".join(table.sheet.rows[0].cells)):
        return esri_grid(request, read_text(request.path))
    if request.labels and request.variable is None and (labels := _plain_list(request, table)):
        return coded(request, np.array(labels, object))
    if request.labels:
        column = table.column(table.wanted) if table.wanted else _label_column(table)
        source = coded(request, np.array(table.labels(column), object))
    elif (found := _number_column(table)) is None:
        return _block(request, table)
    else:
        source = DenseSource(request, table.numbers(column := found))
    source.table, source.column, source.units = table, column, table.units(column)
    return source


def _number_column(table: Table) -> int | None:
    """The named column, or the only numeric one; None for a block of numbers."""
    if table.wanted:
        return table.column(table.wanted)
    if table.width == 1:
        return 0 if table.names else None
    numeric = [i for i in range(table.width) if table.holds_numbers(i)]
    if not table.has_header:
        words = any(map(is_word, table.sample[0].cells))
        return numeric[0] if len(numeric) == 1 and words else None
    # pandas, R and MATLAB number the columns of a matrix.
    numbers = [re.sub("^(V|X|Var)", "", name) for name in table.names]
    if any(numbers == [str(first + i) for i in range(table.width)] for first in (0, 1)):
        return None
    return table.only(numeric, "numeric")


def _block(request: Request, table: Table) -> Source:
    """A first row 0,1,2 may be data, or the header that pandas gives to unnamed columns. The size
    that is needed settles that; failing which, pandas writes a point in every other number."""
    values = np.column_stack([table.numbers(i) for i in range(table.width)])
    counts = (
        table.sample[0].cells == [str(i) for i in range(table.width)]
        and table.sheet.delimiter != " "
    )
    doubtful = counts and not table.names and table.rows > 1
    fits = [
        n in request.sizes or n * table.width in request.sizes for n in (table.rows, table.rows - 1)
    ]
    plainly = (
        table.width > 2 and not any(map(str.isdigit, table.sample[1].cells)) if doubtful else False
    )
    is_header = doubtful and not fits[0] and (fits[1] or plainly)
    source = DenseSource(request, values[int(is_header) :, 0 if table.width == 1 else slice(None)])
    source.header_guess = is_header if doubtful else None
    source.units = table.units(0) if table.width == 1 else None
    return source


def _label_column(table: Table) -> int:
    """By default "region", or else the only column but lat, lon and area."""
    keys = [column_key(name) for name in table.names]
    others = [i for i, key in enumerate(keys) if key not in _POSITIONS]
    named = [i for i in others if keys[i] in ("region", "label")]
    return 0 if table.width == 1 else table.only(named or others, "label")


def _plain_list(request: Request, table: Table) -> list[str] | None:
    """The labels in a file of one row or one column, whose header need not look like one."""
    rows = table.sheet.rows
    if len(rows) == 1 and rows[0].used in request.sizes and rows[0].used > 1:
        return rows[0].cells[: rows[0].used]
    if any(row.used > 1 for row in rows[len(rows) // 2 :]):
        return None
    rows = table.whole_sheet.rows
    cells = [row.cells[0] for row in rows]
    start = next((i + 1 for i in range(min(5, len(cells))) if _is_header(cells, i)), None)
    if start is None:
        # A first line that comes again below is a label, unless it is pandas' header 0.
        is_spare = len(cells) - 1 in request.sizes and len(cells) not in request.sizes
        start = int(is_spare and (cells[0] == "0" or cells[0] not in cells[1:]))
    return None if any(row.used > 1 for row in rows[start:]) else cells[start:]


def _is_header(cells: list[str], index: int) -> bool:
    """Whether a line of a one-column file is a header on its face, such as "region"."""
    cell, below = cells[index], cells[index + 1 :]
    if cell in below:
        return False
    repeating_codes = len(set(below)) < len(below) and not any(map(is_word, set(below)))
    return column_key(cell) in LABEL_NAMES or (index == 0 and is_word(cell) and repeating_codes)
