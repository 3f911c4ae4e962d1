"""The rows of a long table, parsed by pandas in the dialect that its two ends reveal."""

import io
import re
from typing import Any

import numpy as np

from .dialect import SPACES
from .header import TableLayout

LONG = 2**19
"""A shorter text is split in less time than pandas takes to import."""

_END = 2**14  # characters
_GAPS = ["", "NaN", "nan", "NA", "N/A", "#N/A", "null", "NULL"]
_NOT_QUOTES = bytes(set(range(256)) - set(b'"\n'))
_COMMENT = re.compile(rb"\s[#%!`](?!N/A)|\n\s*//")


def excerpt(text: str) -> str:
    """The first and last lines of a long text, and all of a short one."""
    head = re.match(r"(?:[#%!].*\n)*(?:.*\n){12}", text) if len(text) > LONG else None
    if head is None:
        return text
    head_end = text.find("\n", head.end() + 2 * _END)
    tail_start = len(text) - _END
    for _ in range(6):  # The tail has at least so many lines, however long they are.
        tail_start = text.rfind("\n", 0, max(tail_start, 0))
    return text[:head_end] + text[tail_start:] if 0 < head_end < tail_start else text


def parse(text: str, layout: TableLayout, numeric: list[int], decimal: str) -> list[Any] | None:
    """Each column as an array: of numbers if it is `numeric` and pandas finds only numbers in it.
    None if the rows are so irregular that they must be split one by one."""
    import pandas

    first = layout.first_column
    length = layout.length
    stop = first + len(layout.rows[0].cells)
    body = text.encode().split(b"\n", layout.rows[0].line - 1)[-1]
    if any(mark in body for mark in b"#%!`/") and _COMMENT.search(body):
        return None
    if b'"' in body and b'"' in body.translate(None, _NOT_QUOTES).replace(b'""', b""):
        return None  # Some line leaves a quote open.
    is_spaced = layout.delimiter == SPACES
    exact = {"float_precision": "round_trip"} if pandas.__version__ < "3.1" else {}
    try:
        frame = pandas.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if is_spaced else layout.delimiter or "\1",
            header=None,
            decimal=decimal,
            skipinitialspace=True,
            keep_default_na=False,
            na_values={first + i: _GAPS for i in numeric},
            dtype={i: object for i in range(length) if i - first not in numeric},
            **exact,
        )
    except ValueError:
        return None
    if frame.shape[1] != length:
        return None
    # pandas pads a short row, and keeps a row of delimiters alone. Either has an empty last cell.
    values = [frame[i].to_numpy() for i in range(length)]
    if length > 1 and _is_empty(values[-1]).any():
        if is_spaced:
            blank = np.frombuffer(body, np.uint8) <= 32
            cells = int(np.count_nonzero(blank[:-1] > blank[1:])) + (not blank[0])
        else:
            cells = body.count(str(layout.delimiter).encode()) + len(frame)
        short = _is_empty(values[-1])
        if cells != frame.size or np.all([_is_empty(c[short]) for c in values], axis=0).any():
            return None
    return values[first:stop] if all(_is_empty(c).all() for c in values[stop:]) else None


def _is_empty(column: np.ndarray) -> np.ndarray:
    return (column != column) | (column == "" if column.dtype == object else False)
