"""Users' regions and groups."""

import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._coordinates.grid import Grid
from .._errors import InputError
from .._parallel.layout import Field, Layout
from .._penalties.groups import Listed
from .._readers import as_text, holds_labels, in_code_page, open_value, read_labels, table_behind
from .fields import Share, aligned_rows, read_share


@dataclass
class Regions:
    names: list[str]
    codes: Share  # each unknown's place in `names`, or -1
    area: np.ndarray | float  # of this rank's cells

    def weights(self, code: int) -> np.ndarray:
        """h, for which hᵀx is the region's area-weighted mean over all time steps."""
        layout = self.codes.layout
        h = ((self.codes.full() == code).reshape(layout.local_shape) * self.area).ravel()
        return h / (layout.team.sum([h.sum()])[0] or 1.0)


def read_regions(value: Any, layout: Layout, grid: Grid, notes: list[str]) -> Regions:
    codes, names = read_codes(value, "output.regions", layout, grid, notes)
    area = 1.0 if grid.cells is None else grid.cells.area[layout.start : layout.stop]
    return Regions(names, codes, area)


def read_codes(
    value: Any, key: str, layout: Layout, grid: Grid, notes: list[str]
) -> tuple[Share, list[str]]:
    """Each unknown's place among the names of the labels, or -1; and those names. Collective."""
    codes, names = _codes(value, key, layout, grid)
    text = names or []
    notes += _twins(text, key.rpartition(".")[2]) + layout.team.first(lambda: _guessed(text, value))
    if names is None:
        present = np.unique(codes.values[np.isfinite(codes.values)])
        numbers = layout.team.fold(present, np.union1d)
        names = [as_text(number) for number in numbers]
        codes.values = np.where(np.isfinite(codes.values), numbers.searchsorted(codes.values), -1)
    if not names:
        raise InputError(_unlabelled(key, value))
    return codes, names


def read_groups(value: Any, layout: Layout, grid: Grid, notes: list[str]) -> tuple[Listed, int]:
    """The groups, and a checksum of them."""
    with layout.team.together():
        pairs = _memberships(value, layout)
    if pairs is None:
        codes, text = _codes(value, "sparse.groups", layout, grid)
        notes += _twins(text or [], "groups")
        whole = np.isnan(codes.values) | (np.abs(codes.values) < 2**53) & (codes.values % 1 == 0)
        codes.require(whole, "a whole number, or a negative one for no group")
        labels = codes.full()
        places = np.flatnonzero(labels >= 0)
        pairs = places, labels[places].astype(np.int64)
    places, names = pairs
    content = np.bincount(places, (names + 1.0) % 1000003, layout.local_size).astype(float)
    return Listed(layout, places, names), layout.checksum(content)


def _codes(value: Any, key: str, layout: Layout, grid: Grid) -> tuple[Share, list[str] | None]:
    """A label for each cell or unknown, as numbers; and the text that they stand for, if any."""
    with layout.team.together():
        labels = _text_labels(value, key, layout, grid)
    if labels is None:
        return read_share(value, key, layout, grid, uniform=False), None
    labels = _composed(labels)
    names = sorted(set(labels) - {""})
    if not names:
        raise InputError(_unlabelled(key, value))
    if key == "sparse.groups":
        names = [name for name in names if not name.removeprefix("-").isdigit() or name[0] != "-"]
    places = {name: place for place, name in enumerate(names)}
    codes = np.array([places.get(label, -1) for label in labels], float)
    if hasattr(value, "coords"):  # An xarray DataArray keeps its positions.
        codes = value.copy(data=codes.reshape(value.shape))
    return read_share(codes, key, layout, grid, uniform=False), names


def _composed(labels: list[str]) -> list[str]:
    """Systems differ in whether they store "é" as one character or two."""
    return [unicodedata.normalize("NFC", label) for label in labels]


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


def _text_labels(value: Any, key: str, layout: Layout, grid: Grid) -> list[str] | None:
    if not isinstance(value, str):
        textual = not isinstance(value, Field) and np.asarray(value).dtype.kind in "OSU"
        return [as_text(item) for item in np.asarray(value).flat] if textual else None
    if not holds_labels(value, Path()):
        return None
    count = layout.length if grid.axis == 1 else layout.size
    try:
        labels = read_labels(value, Path(), count)
    except InputError as first:
        if count == layout.size:
            raise
        try:
            return read_labels(value, Path(), layout.size)
        except InputError:
            raise first from None
    rows = None if grid.cells is None else aligned_rows(value, grid.cells, f"{key} ({value})")
    return labels if rows is None else [labels[row] for row in rows]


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
        names = np.unique(_composed(table.labels("group")), return_inverse=True)[1]
        return _mine(layout, indices.astype(np.int64), names)
    if isinstance(value, str) and holds_labels(value, Path()):
        return None
    if not isinstance(value, str) and not hasattr(value, "nnz"):
        return None
    with open_value(value, "sparse.groups") as source:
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
