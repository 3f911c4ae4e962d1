"""Arrays of labels, which put the unknowns into regions or groups."""

import re
import unicodedata
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import Dataset, as_text, in_code_page, is_table
from .._files.keep import narrow
from .._grid.grid import Grid
from .._notes import WarningNote
from .._parallel.layout import Layout
from .._solvers.penalties.groups import Listed
from .fields import Share, read_on_grid
from .reading import Reading

_GROUPS = "sparse.groups"
# The checksum of the groups takes their numbers modulo this prime, so that its sums are exact.
_PRIME = 1_000_003

# This rank's unknowns that are in some group, and the number of that group for each.
Memberships = tuple[np.ndarray, np.ndarray]


def read_codes(
    reading: Reading, value: Any, key: str, layout: Layout, grid: Grid
) -> tuple[Share, list[str]]:
    """Each unknown's place among the names of the labels, or -1; and those names. Collective."""
    codes = read_on_grid(reading, value, key, layout, grid, uniform=False, labels=True)
    labels = codes.labels or []
    reading.notes += _twins(labels, key.rpartition(".")[2])
    reading.notes += layout.team.first(lambda: _guessed_letters(labels, value))
    is_present = np.isfinite(codes.values)
    numbers = layout.team.fold(np.unique(codes.values[is_present]), np.union1d)
    if not len(numbers):
        raise _unlabelled(key, value)
    codes.values = np.where(is_present, numbers.searchsorted(codes.values), -1)
    return codes, [labels[int(number)] if labels else as_text(number) for number in numbers]


def read_groups(reading: Reading, value: Any, layout: Layout, grid: Grid) -> tuple[Listed, int]:
    """The groups, and a checksum of them. Collective."""
    with layout.team.together():
        overlapping = _overlapping_groups(reading, value, layout)
    places, groups = overlapping or _disjoint_groups(reading, value, layout, grid)
    content = np.bincount(places, (groups + 1.0) % _PRIME, layout.local_size).astype(float)
    return Listed(layout, places, groups), layout.checksum(content)


def _disjoint_groups(reading: Reading, value: Any, layout: Layout, grid: Grid) -> Memberships:
    """From a label for each unknown. A negative or missing one stands for no group."""
    codes = read_on_grid(reading, value, _GROUPS, layout, grid, uniform=False, labels=True)
    if codes.labels is not None:
        if not codes.labels:
            raise _unlabelled(_GROUPS, value)
        reading.notes += _twins(codes.labels, "groups")
        # The entry at the end is for a missing label.
        is_group = np.array([not re.fullmatch(r"-\d+", label) for label in codes.labels] + [False])
        numbers = np.where(is_group, np.cumsum(is_group) - 1.0, -1)
        codes.values = numbers[np.nan_to_num(codes.values, nan=-1).astype(np.intp)]
    is_whole = (np.abs(codes.values) < 2**53) & (codes.values % 1 == 0)
    expected = "a whole number, or a negative one for no group"
    codes.require(is_whole | np.isnan(codes.values), expected)
    labels = codes.full()
    places = np.flatnonzero(labels >= 0)
    return places, labels[places].astype(np.int64)


def _unlabelled(key: str, value: Any) -> InputError:
    name = f"{key} ({value})" if isinstance(value, str) else key
    return InputError(f"every label in {name} is missing. Fill them in, or leave the key out.")


def _twins(names: list[str], kind: str) -> list[str]:
    """A warning on the first two names that may be one name, typed twice."""
    seen: dict[str, str] = {}
    for name in names:
        plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        first = seen.setdefault(plain, name)
        if first != name:
            text = f"{first!r} and {name!r} count as two {kind}. If they are one, spell it one way."
            return [WarningNote(text)]
    return []


def _guessed_letters(names: list[str], value: Any) -> list[str]:
    """A note if the letters of some name rest on a guess at its file's code page."""
    name = next((name for name in names if not name.isascii()), None)
    if name is None or not isinstance(value, str) or not in_code_page(value):
        return []
    return [
        f"{value} does not say its encoding, and was read as Western European (cp1252). "
        f"If the name {name!r} looks wrong, save the file as UTF-8."
    ]


def _overlapping_groups(reading: Reading, value: Any, layout: Layout) -> Memberships | None:
    """From a table with the columns `group` and `index`, or a sparse matrix with a row for each
    group. None for anything else."""
    if isinstance(value, str) and is_table(value):
        with reading.files.open(value) as file:
            return _listed_members(file, layout) if file.has_columns("group", "index") else None
    if not isinstance(value, str) and not hasattr(value, "nnz"):
        return None
    with reading.array(value, _GROUPS, labels=True) as array:
        if not array.is_sparse:
            return None
        if array.shape[1:] != (layout.size,):
            raise InputError(
                f"{_GROUPS} ({array.name}) has {array.shape[-1]} columns, but the model has "
                f"{layout.size} unknowns. Give a row for each group and a column for each unknown."
            )
        places = [np.empty(0, np.int64)]
        groups = [np.empty(0, np.int64)]
        for (rows, columns), values in array.entries():
            own = _own_members(layout, columns[values != 0], rows[values != 0])
            places.append(own[0])
            groups.append(own[1])
    return np.concatenate(places), np.concatenate(groups)


def _listed_members(file: Dataset, layout: Layout) -> Memberships:
    narrow(file)
    index = file.require("index")
    group = file.require("group")
    file.use(index, group)
    indices = index.numbers()
    bad = np.flatnonzero(~((indices >= 0) & (indices < layout.size) & (indices % 1 == 0)))
    if len(bad):
        raise InputError(
            f"{file.path}: the index in row {bad[0] + 1} is {indices[bad[0]]:g}, but must be "
            f"a whole number from 0 to {layout.size - 1}. Indices count from 0."
        )
    names = [unicodedata.normalize("NFC", label) for label in group.texts()]
    return _own_members(layout, indices.astype(np.int64), np.unique(names, return_inverse=True)[1])


def _own_members(layout: Layout, indices: np.ndarray, groups: np.ndarray) -> Memberships:
    owners, places = layout.locate(indices)
    is_own = owners == layout.team.rank
    return places[is_own], groups[is_own]
