"""Numbers as people and programs write them."""

import re
from collections.abc import Iterable

_MISSING = re.compile(
    r"|[-+]?nan(\(ind\))?|na|n/a|n\.a\.|<na>|null|none|nil|missing|-{1,3}|[–—.?]"
    r"|#(n/a|na|n/d|nv|value!|div/0!|num!|null!|ref!)|-?1\.#(qnan|ind)0*",
    re.IGNORECASE,
)
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_PLAIN = re.compile(rf"[-+]?(?:\d+[.,]?\d*|[.,]\d+){_EXPONENT}|[-+]?(?i:inf|infinity)", re.ASCII)
_NO_LETTER = re.compile(r"([-+]?\d?\.\d+)([-+]\d{3})", re.ASCII)  # Fortran's 0.1-100
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_SIGNS = str.maketrans("−–\xa0\u202f\u2009’０１２３４５６７８９．－", "--   '0123456789.-")


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or a word for a missing value."""
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether a cell is a number under some convention."""
    cell = cell.translate(_SIGNS)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell) or _NO_LETTER.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor missing."""
    return not (is_number(cell) or is_missing(cell))


def undecided_mark(cell: str) -> str | None:
    """The mark in a number such as 1,234, which could be decimal or could group thousands."""
    return cell[-4] if _EITHER.fullmatch(cell.translate(_SIGNS)) else None


def grouping_mark(cell: str) -> str | None:
    """The mark that certainly groups the thousands of a number, as in 1,234.5 or 1.234.567."""
    match = _GROUPED.fullmatch(cell.translate(_SIGNS))
    return match[1] if match and not undecided_mark(cell) else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cells certainly use."""
    marks: set[str] = set()
    for cell in cells:
        if is_number(cell) and not undecided_mark(cell):
            grouping = grouping_mark(cell)
            marks.update(mark for mark in ".," if mark in cell and mark != grouping)
    return marks


def to_float(cell: str, grouping: str | None) -> float:
    """The value of a cell that `is_number`, after dropping the mark that groups thousands."""
    cell = cell.translate(_SIGNS)
    if grouping:
        cell = cell.replace(grouping, "")
    match = _NO_LETTER.fullmatch(cell)
    if match:
        cell = f"{match[1]}e{match[2]}"
    return float(cell.lower().replace("d", "e").replace(",", "."))
