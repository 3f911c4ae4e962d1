"""Excel's .xlsx files, whose sheets are turned into text tables."""

import csv
import io
import zipfile
from pathlib import Path
from typing import Any

from ..faults import Unusable
from ..names import column_key, listing, not_found


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\3\4" and "xl/workbook.xml" in zipfile.ZipFile(file).namelist()


def sheet_text(path: Path, name: str | None) -> tuple[str, str | None]:
    """A sheet with tabs between its cells, and the column in "COLUMN" or "SHEET!COLUMN". A sheet
    need not be named if no other has that column, or has numbers."""
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: _rows(sheet) for sheet in book.worksheets}
    if name in sheets:
        title = name
        column = ""
    else:
        title, _, column = (name or "").rpartition("!")
    if title and title not in sheets:
        raise not_found(path, "sheet", title, list(sheets))
    titles = [title] if title else [title for title, rows in sheets.items() if rows]
    opening = {title: [cell for row in sheets[title][:100] for cell in row] for title in titles}
    named = [t for t in titles if column_key(column) in map(column_key, map(str, opening[t]))]
    titles = named or titles
    numeric = [t for t in titles if any(isinstance(cell, int | float) for cell in opening[t])]
    titles = numeric or titles
    if len(titles) != 1:
        raise Unusable(
            f"has data in {len(titles)} sheets ({listing(list(sheets))}); save one alone, or name "
            f'it as in "{path.name}:SHEET!COLUMN"'
        )
    rows = sheets[titles[0]]
    text = io.StringIO()
    used = [i for row in rows for i, cell in enumerate(row) if cell is not None]
    first = min(used, default=0)
    last = max(used, default=0) + 1
    # An empty row within a single column is a missing value, but one above it is not.
    top = next((i for i, row in enumerate(rows) if row), 0)
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([*row, *[None] * last][first:last] for row in rows[top:])
    return "\n" * top + text.getvalue(), column or None


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    """Up to the last row that is not empty. The size that a sheet declares is often wrong."""
    sheet.reset_dimensions()
    rows = [row if {*row} - {None} else () for row in sheet.iter_rows(values_only=True)]
    return rows[: max((i + 1 for i, row in enumerate(rows) if row), default=0)]
