"""One text label per cell, from a table or an array."""

import math
from pathlib import Path

from .._errors import InputError
from .dialect import Sheet
from .formats import open_with, recognise
from .names import LABEL_NAMES, Request, column_key, split_spec
from .numerals import is_word
from .source import TextSource, as_text
from .table import Table, open_text, read_sheet
from .text import is_unicode


def read_labels(spec: str, base: Path, count: int) -> list[str]:
    """Exactly `count` labels from "FILE" or "FILE:NAME", relative to `base`."""
    request = Request(*split_spec(spec, base), labels=True)
    opener = recognise(request.path)
    if opener is open_text:
        labels = _from_text(request, read_sheet(request.path), count)
        _require_count(request, len(labels), count)
        return labels
    with open_with(opener, request) as source:
        if sum(n > 1 for n in source.shape) > 1:
            raise InputError(
                f"{request.name} has the shape {source.shape}; save the {count} labels as a vector"
            )
        _require_count(request, math.prod(source.shape), count)
        if isinstance(source, TextSource):
            return source.strings
        return [as_text(value) for value in source.read().flat]


def _require_count(request: Request, found: int, count: int) -> None:
    if found != count:
        raise InputError(
            f"{request.name} has {found} labels but {count} are needed; give exactly one for each, "
            "empty where none applies"
        )


def _from_text(request: Request, sheet: Sheet, count: int) -> list[str]:
    rows = sheet.rows
    if request.variable is None and len(rows) == 1 and rows[0].used == count > 1:
        return rows[0].cells[:count]
    if request.variable is not None or any(row.used > 1 for row in rows[len(rows) // 2 :]):
        return Table(request.path, sheet).labels(request.variable)
    cells = [row.cells[0] for row in rows]
    start = next((i + 1 for i in range(min(5, len(cells))) if _is_header(cells, i)), None)
    if start is None:
        # A first line that comes again below is a label, whatever the count.
        start = int(len(cells) == count + 1 and cells[0] not in cells[1:])
    if any(row.used > 1 for row in rows[start:]):
        return Table(request.path, sheet).labels()
    return cells[start:]


def _is_header(cells: list[str], index: int) -> bool:
    """Whether a line of a one-column file is a header on its face, such as "region"."""
    cell, below = cells[index], cells[index + 1 :]
    if cell in below:
        return False
    repeating_codes = len(set(below)) < len(below) and not any(map(is_word, below))
    return column_key(cell) in LABEL_NAMES or (index == 0 and is_word(cell) and repeating_codes)


def table_behind(spec: str, base: Path, *columns: str) -> Table | None:
    """The text table that "FILE" or "FILE:NAME" points into, if it is one and has these columns."""
    path, _ = split_spec(spec, base)
    if recognise(path) is not open_text:
        return None
    sheet = read_sheet(path)
    if not any({*columns} <= {*map(column_key, row.cells)} for row in sheet.rows[:100]):
        return None
    table = Table(path, sheet)
    return table if all(map(table.has, columns)) else None


def holds_labels(spec: str, base: Path) -> bool:
    """Whether "FILE" or "FILE:NAME" is a text file or an array of strings."""
    request = Request(*split_spec(spec, base), labels=True)
    opener = recognise(request.path)
    if opener is open_text:
        return True
    with open_with(opener, request) as source:
        return isinstance(source, TextSource)


def in_code_page(spec: str, base: Path) -> bool:
    """Whether "FILE" or "FILE:NAME" is text in some encoding other than Unicode."""
    path, _ = split_spec(spec, base)
    return recognise(path) is open_text and not is_unicode(path.read_bytes())
