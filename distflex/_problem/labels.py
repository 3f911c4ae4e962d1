"""Users' regions and groups."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import as_text, in_code_page, is_table, open_value, table_behind
from .._grid.grid import Grid
from .._parallel.layout import Layout
from .._solvers.penalties.groups import Listed
from .fields import Share, read_share


def read_codes(
    value: Any, key: str, layout: Layout, grid: Grid, notes: list[str]
) -> tuple[Share, list[str]]:
    """Each unknown's place among the names of the labels, or -1; and those names. Collective."""
    codes = read_share(value, key, layout, grid, uniform=False, labels=True)
    names, present = codes.labels or [], np.isfinite(codes.values)
    notes += _twins(names, key.rpartition(".")[2])
    notes += layout.team.first(lambda: _guessed(names, value))
    numbers = layout.team.fold(np.unique(codes.values[present]), np.union1d)
    if not len(numbers):
        raise InputError(_unlabelled(key, value))
    codes.values = np.where(present, numbers.searchsorted(codes.values), -1)
    return codes, [names[int(number)] if names else as_text(number) for number in numbers]


def read_groups(value: Any, layout: Layout, grid: Grid, notes: list[str]) -> tuple[Listed, int]:
    """The groups, and a checksum of them."""
    with layout.team.together():
        pairs = _memberships(value, layout)
    if pairs is None:
        codes = read_share(value, "sparse.groups", layout, grid, uniform=False, labels=True)
        if codes.labels is not None:
            if not codes.labels:
                raise InputError(_unlabelled("sparse.groups", value))
            notes += _twins(codes.labels, "groups")
            # As in an array of numbers, a negative label stands for no group.
            kept = np.array([not re.fullmatch(r"-\d+", label) for label in codes.labels] + [False])
            numbers = np.where(kept, np.cumsum(kept) - 1.0, -1)
            codes.values = numbers[np.nan_to_num(codes.values, nan=-1).astype(np.intp)]
        whole = np.isnan(codes.values) | (np.abs(codes.values) < 2**53) & (codes.values % 1 == 0)
        codes.require(whole, "a whole number, or a negative one for no group")
        labels = codes.full()
        places = np.flatnonzero(labels >= 0)
        pairs = places, labels[places].astype(np.int64)
    places, names = pairs
    content = np.bincount(places, (names + 1.0) % 1000003, layout.local_size).astype(float)
    return Listed(layout, places, names), layout.checksum(content)


def _unlabelled(key: str, value: Any) -> str:
    file = f" ({value})" if isinstance(value, str) else ""
    return f"every label in {key}{file} is missing. Fill them in, or leave the key out."


def _twins(names: list[str], kind: str) -> list[str]:
    """A note on the first two names that may be one name, typed twice."""
    seen: dict[str, str] = {}
    for name in names:
        plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if (first := seen.setdefault(plain, name)) != name:
            return [
                f"{first!r} and {name!r} count as two {kind}. If they are one, spell it one way."
            ]
    return []


def _guessed(names: list[str], value: Any) -> list[str]:
    """A note if the letters of some name rest on a guess at its file's code page."""
    name = next((name for name in names if not name.isascii()), None)
    if name is None or not isinstance(value, str) or not in_code_page(value, Path()):
        return []
    return [
        f"{value} does not say its encoding, and was read as Western European (cp1252). "
        f"If the name {name!r} looks wrong, save the file as UTF-8."
    ]


def _memberships(value: Any, layout: Layout) -> tuple[np.ndarray, np.ndarray] | None:
    """Overlapping groups, as this rank's places and their groups: from a table with the columns
    `group` and `index`, or a sparse matrix with a row for each group. None for anything else."""
    table = table_behind(value, Path(), "group", "index") if isinstance(value, str) else None
    if table is not None:
        indices = table.numbers("index")
        bad = np.flatnonzero(~((indices >= 0) & (indices < layout.size) & (indices % 1 == 0)))
        if len(bad):
            raise InputError(
                f"{table.path}: the index in row {bad[0] + 1} is {indices[bad[0]]:g}, but must be "
                f"a whole number from 0 to {layout.size - 1}. Indices count from 0."
            )
        composed = [unicodedata.normalize("NFC", label) for label in table.labels("group")]
        names = np.unique(composed, return_inverse=True)[1]
        return _mine(layout, indices.astype(np.int64), names)
    if isinstance(value, str) and is_table(value, Path()):
        return None
    if not isinstance(value, str) and not hasattr(value, "nnz"):
        return None
    with open_value(value, "sparse.groups", labels=True) as source:
        if not source.sparse:
            return None
        if source.shape[1:] != (layout.size,):
            raise InputError(
                f"sparse.groups ({source.name}) has {source.shape[-1]} columns, but the model has "
                f"{layout.size} unknowns. Give a row for each group and a column for each unknown."
            )
        found = [_mine(layout, at[1][v != 0], at[0][v != 0]) for at, v in source.entries()]
    places, names = (
        np.concatenate([np.empty(0, np.int64), *(f[i] for f in found)]) for i in (0, 1)
    )
    return places, names


def _mine(layout: Layout, indices: np.ndarray, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    owners, places = layout.locate(indices)
    return places[owners == layout.team.rank], names[owners == layout.team.rank]
