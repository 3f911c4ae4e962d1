"""Excel's .xlsx files, whose sheets are turned into text tables."""

import csv
import io
import zipfile
from pathlib import Path
from typing import Any

from .faults import Unusable
from .names import column_key, listing, not_found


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
    title, _, column = f"{name}!".partition("!") if name in sheets else (name or "").rpartition("!")
    if title and title not in sheets:
        raise not_found(path, "sheet", title, list(sheets))
    titles = [title] if title else [title for title, rows in sheets.items() if rows]
    for suits in (
        lambda cell: column_key(str(cell)) == column_key(column),
        lambda cell: isinstance(cell, int | float),
    ):
        titles = [
            t for t in titles if any(suits(c) for row in sheets[t][:100] for c in row)
        ] or titles
    if len(titles) != 1:
        raise Unusable(
            f"has data in {len(titles)} sheets ({listing(list(sheets))}); save one alone, or name "
            f'it as in "{path.name}:SHEET!COLUMN"'
        )
    rows, text = sheets[titles[0]], io.StringIO()
    used = [i for row in rows for i, cell in enumerate(row) if cell is not None]
    first, last = min(used, default=0), max(used, default=0) + 1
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
