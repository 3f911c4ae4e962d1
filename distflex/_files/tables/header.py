"""Find the header and the data among a table's rows."""

import re
from collections import Counter
from dataclasses import dataclass

from ..faults import Unusable
from ..names import KNOWN_NAMES, column_key
from ..numerals import is_missing, is_number, is_word
from .dialect import SPACES, Row, Sheet

_UNIT = re.compile(
    r"\(.*\)|\[.*\]|[-=]*|°.?|deg\w*|pp[mbt]v?|k?m[2²]|utc|\w*mol[ ./].*", re.IGNORECASE
)
_MISTYPED = re.compile(r"[-+−<>~$]*[.,]?\d\S*")
_SUMMARY = re.compile(r"(grand )?totals?:?|(sum|mean|average):?", re.IGNORECASE)
_NAME = re.compile(r"[^\W\d]\S*")
# So many rows are enough to tell the width and the kinds of the columns.
_SAMPLE = 200


@dataclass(frozen=True)
class TableLayout:
    """Rows of equal width. Without a header, `names` is empty or comes from a comment."""

    names: list[str]
    rows: list[Row]
    has_header: bool
    first_line: int  # of the header, or else of the data
    units: list[str]  # from a row below the header
    numeric: list[int]  # the columns that are mostly numbers
    delimiter: str | None
    first_column: int  # 1 if the rows' numbers were dropped
    length: int  # the cells in a line, with those numbers and the empty cells at its end


def find_layout(sheet: Sheet) -> TableLayout:
    """Drop titles, a row of units and an index column, and check that the rest is rectangular."""
    rows = sheet.rows
    # Titles and headers come first, so the later rows show what the data look like.
    length = Counter(len(row.cells) for row in reversed(rows[-_SAMPLE:])).most_common(1)[0][0]
    regular = [row for row in rows if len(row.cells) == length]
    later = regular[len(regular) // 2 + (len(regular) > 2) :][-_SAMPLE:]
    width = max(1, *(row.used for row in later))
    numeric = [i for i in range(width) if _is_numeric([row.cells[i] for row in later])]
    header, start = _find_header(sheet, numeric, width, length)
    if header and start < len(rows) and _is_units(rows[start], numeric):
        start += 1
    data = rows[start:]
    if not data:
        raise Unusable("has a header but no rows of data; copy or write the file again")
    if header:
        width = max(width, header.used)
    else:
        width = max([width, *(row.used for row in data if len(row.cells) == length)])
    _require_rectangular(data, width, has_numbers=bool(numeric))

    units: list[str] = []
    if header:
        titles = [row for row in rows[:start] if row.line < header.line]
        names = _with_gases(header.cells[:width], titles)
        has_row_below = rows[start - 1].line > header.line
        units = rows[start - 1].cells if has_row_below else _units_above(titles, length)
    else:
        names = _names_in_comment(sheet, width, length)
        width = len(names) or width
    is_numbered = header and width > 1 and names[0] in ("", "Unnamed: 0") and _counts_rows(data)
    first = 1 if is_numbered else 0
    return TableLayout(
        names=names[first:],
        rows=_columns(data, first, width),
        has_header=header is not None,
        first_line=(header or data[0]).line,
        units=units[first:],
        numeric=[column - first for column in numeric if column >= first],
        delimiter=sheet.delimiter,
        first_column=first,
        length=length,
    )


def _find_header(
    sheet: Sheet, numeric: list[int], width: int, length: int
) -> tuple[Row | None, int]:
    """The header, if there is one, and the index of the row after it or of the first of data."""
    rows = sheet.rows
    known = _known_header(sheet, numeric, width, length)
    if known is not None:
        return rows[known], known + 1
    if numeric or not any(map(is_word, rows[0].cells)):
        start = next((i for i in range(len(rows)) if _is_data(sheet, i, numeric, length)), 0)
        if _is_index_header(rows[start:]):
            start += 1
        return _header_above(sheet, start, width, length)
    # In a table of words alone, the first row of the right width is the header.
    index = next((i for i, row in enumerate(rows) if _fits(row, width, length)), 0)
    return rows[index], index + 1


def _require_rectangular(data: list[Row], width: int, has_numbers: bool) -> None:
    last = data[-1]
    if len(data) > 1 and len(last.cells) < width <= len(data[-2].cells):
        raise Unusable(
            f"is cut short: its last row, line {last.line}, has {len(last.cells)} of "
            f"{width} cells; copy the file again, or begin that line with # if it is a note"
        )
    for row in data:
        if len(row.cells) < width or row.used > width:
            raise _ragged(row, width)
    if width > 1 and has_numbers and _SUMMARY.fullmatch(last.cells[0]):
        raise Unusable(
            f"ends with the summary row {last.cells[0]!r} in line {last.line}; "
            "remove it, or begin it with #"
        )


def _names_in_comment(sheet: Sheet, width: int, length: int) -> list[str]:
    """The last comment above the data names the columns, if it has a word for each."""
    comment = Row(0, sheet.comment)
    names = comment.cells[: comment.used]
    return names if width <= len(names) <= length and all(map(is_word, names)) else []


def _with_gases(names: list[str], titles: list[Row]) -> list[str]:
    """GCWerks names each gas in the line above its concentration C, its stdev and its N."""
    if not titles or not {"C", "stdev"} <= {*names} or len(titles[-1].cells) != len(names):
        return names
    full_names = []
    for gas, name in zip(titles[-1].cells, names, strict=True):
        if gas == "-":
            full_names.append(name)
        else:
            full_names.append(gas if name == "C" else f"{gas}_{name}")
    return full_names


def _units_above(titles: list[Row], length: int) -> list[str]:
    """GCWerks gives each column's units in a line "Unit: -- ppt --" above the header."""
    for row in titles:
        if len(row.cells) == length and re.fullmatch(r"(?i)units?:", row.cells[0]):
            return ["", *row.cells[1:]]
    return []


def _columns(rows: list[Row], start: int, stop: int) -> list[Row]:
    if start == 0 and all(len(row.cells) == stop for row in rows):
        return rows
    return [Row(row.line, row.cells[start:stop]) for row in rows]


def _ragged(row: Row, width: int) -> Unusable:
    return Unusable(
        f"has {len(row.cells)} cells in line {row.line} where other lines have {width}; "
        "give each row one cell per column (NaN if missing), quote cells that hold the delimiter, "
        "and begin notes with #"
    )


def _is_numeric(cells: list[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, present)) >= len(present)


def _has_known_name(row: Row) -> bool:
    return any(column_key(cell) in KNOWN_NAMES for cell in row.cells)


def _known_header(sheet: Sheet, numeric: list[int], width: int, length: int) -> int | None:
    """The index of a row above the numbers that has a familiar name, such as "lat"."""
    found = None
    for i, row in enumerate(sheet.rows[:100]):
        if not any(map(is_word, row.cells)):
            break
        if not _fits(row, width, length):
            continue
        over_numbers = [row.cells[column] for column in numeric]
        if _has_known_name(row) and (i == 0 or all(map(is_word, over_numbers))):
            if not numeric:
                return i
            found = i
        elif found is not None:
            break
    below = sheet.rows[found + 1 : found + 2] if found is not None else []
    # With spaces between cells, a title such as "Time series" has the form of a header.
    if below and sheet.delimiter == SPACES and all(map(is_word, below[0].cells)):
        return found if _is_units(below[0], numeric) else None
    return found


def _is_units(row: Row, numeric: list[int]) -> bool:
    """Whether a row gives units, or rules off the header."""
    cells = [row.cells[i] for i in numeric if i < len(row.cells)]
    if len(row.cells) > 1 and all(map(_UNIT.fullmatch, row.cells)):
        return True
    return any(map(is_word, cells)) and all(_UNIT.fullmatch(cell) for cell in cells)


def _is_data(sheet: Sheet, index: int, numeric: list[int], length: int) -> bool:
    """Whether a row is data, even faulty data, which must not be passed over as a title."""
    row = sheet.rows[index]
    cells = [row.cells[i] for i in numeric if i < len(row.cells)]
    if not any(map(is_word, row.cells)):
        return True
    below = sheet.rows[index + 1 : index + 2]
    header_below = any(
        all(is_word(other.cells[i]) for i in numeric if i < len(other.cells)) for other in below
    )
    if len(row.cells) != length:
        return bool(_MISTYPED.fullmatch(row.cells[0]))
    if any(is_word(cell) and not _MISTYPED.fullmatch(cell) for cell in cells):
        # Numbers beside words are faulty data, unless they are a title with a header below it.
        numbers = any(is_number(cell.partition(" ")[0]) for cell in cells)
        return numbers and not header_below
    return any(cells) or not header_below  # text beside empty cells may be a padded title


def _counts_rows(rows: list[Row]) -> bool:
    return all(row.cells[0].isdigit() for row in rows)


def _are_row_names(cells: list[str]) -> bool:
    """R's write.table begins each row with a name, which by default is the row's number."""
    return cells == [str(number + 1) for number in range(len(cells))]


def _is_index_header(rows: list[Row]) -> bool:
    """Whether the first row is the ",0,1,2" that pandas writes above unnamed columns."""
    cells = rows[0].cells
    numbered = cells == ["", *map(str, range(len(cells) - 1))]
    return numbered and len(cells) > 1 and len(rows) > 1 and _counts_rows(rows[1:])


def _fits(row: Row, width: int, length: int) -> bool:
    """Whether a row has the form of a header."""
    return width <= len(row.cells) and row.used <= length and row.used >= min(width, 2)


def _header_above(sheet: Sheet, start: int, width: int, length: int) -> tuple[Row | None, int]:
    """The header, given where the numbers start, and the index of the first row of data."""
    rows = sheet.rows
    if start == 0:
        return None, 0
    last = rows[start - 1]
    is_units_above = start > 1 and rows[start - 2].cells[0].lower() in ("unit:", "units:")
    if start > 1 and _fits(rows[start - 2], width, length) and not is_units_above:
        before = rows[start - 2]
        if last.used and all(_UNIT.fullmatch(cell) or is_missing(cell) for cell in last.cells):
            return before, start
        plain = sheet.delimiter != SPACES and all(
            _NAME.fullmatch(column_key(cell)) for cell in before.cells[: before.used]
        )
        if plain and before.line + 1 == last.line:
            return before, start - 1  # `last` is a faulty row, and is reported when it is read
    if _fits(last, width, length):
        return last, start
    firsts = [row.cells[0] for row in rows[start:]]
    if sheet.delimiter == SPACES:
        if last.used == width - 1 and _are_row_names(firsts):
            return Row(last.line, ["", *last.cells]), start  # R leaves its row numbers unnamed
        if not any(column_key(cell) in ("lat", "lon") for cell in last.cells):
            return None, start
    elif last.used == width - 1 and _are_row_names(firsts):
        return Row(last.line, ["", *last.cells]), start
    elif last.used < 2:
        return None, start
    raise Unusable(
        f"has {last.used} names in line {last.line} but {length} cells in the rows below; give "
        "each column one name, quote numbers with decimal commas, and begin titles with #"
    )
