"""Reading a file as regions: names, and the fraction of each cell that lies in each."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from .._files.keep import leading_number
from .._grid.grid import Grid
from .._parallel.layout import Layout
from .labels import read_codes
from .masks import Mask, read_mask
from .reading import Reading


@dataclass(frozen=True)
class Regions:
    """`members` has a row for each region, with the fraction that lies in it of each of this
    rank's cells; or of each of its unknowns, if the regions change with time or there are no
    cells."""

    names: list[str]
    members: sparse.csr_array
    has_all: bool = False  # whether the last region is the whole domain
    account: list[str] = field(default_factory=list)
    # The fraction of a region's area that its map shows beyond the domain.
    outside: dict[str, float] = field(default_factory=dict)

    def chief(self) -> np.ndarray:
        """For each column of `members`, the region that has most of it, or -1."""
        own = self.members[: len(self.names) - self.has_all].tocoo()
        order = np.argsort(own.data, kind="stable")
        codes = np.full(own.shape[1], -1)
        codes[own.col[order]] = own.row[order]
        return codes

    def with_domain(self) -> "Regions":
        """With a last region, "all", that is the whole domain."""
        names = ["all (mask)" if name == "all" else name for name in self.names]
        whole = sparse.csr_array(np.ones((1, self.members.shape[1])))
        members = sparse.vstack([self.members, whole], format="csr")
        return Regions([*names, "all"], members, True, self.account, self.outside)

    @classmethod
    def none(cls, layout: Layout) -> "Regions":
        return cls([], sparse.csr_array((0, layout.stop - layout.start)))


def read_regions(reading: Reading, key: str, layout: Layout, grid: Grid) -> Regions | None:
    """The regions that a key names; None if it is not set. Collective."""
    value = reading.job[key]
    if value is None:
        return None
    mask = find_mask(reading, key, grid)
    if mask is None or mask.is_plain:
        names, members = _labelled(reading, value, key, layout, grid)
        return Regions(names, members, outside={} if mask is None else mask.outside)
    assert grid.on_lattice is not None
    members = mask.fractions[:, grid.on_lattice[1][layout.start : layout.stop]]
    return Regions(mask.names, members, account=[f"{key}: {mask.account}"], outside=mask.outside)


def find_mask(reading: Reading, key: str, grid: Grid) -> Mask | None:
    """The key's regions, if they are a map on a regular grid. This needs no layout, so it can be
    called to check the file before the model is read. Collective."""
    value = reading.job[key]
    if not isinstance(value, str) or grid.on_lattice is None:
        return None
    lattice = grid.on_lattice[0]

    def read() -> Mask | None:
        with reading.files.open(value, key) as file:
            return read_mask(file, key, lattice)

    if value not in reading.masks:
        reading.masks[value] = reading.team.first(read)
    mask: Mask | None = reading.masks[value]
    return mask


def _labelled(
    reading: Reading, value: Any, key: str, layout: Layout, grid: Grid
) -> tuple[list[str], sparse.csr_array]:
    """From an array with a label for each cell or unknown."""
    share, names = read_codes(reading, value, key, layout, grid)
    varies_in_time = layout.team.any(share.values.size > layout.stop - layout.start)
    codes = share.full() if varies_in_time or grid.axis == 0 else share.values.ravel()
    places = np.flatnonzero(codes >= 0)
    labels = codes[places].astype(np.intp)
    numbers = np.array([leading_number(name) for name in names])
    if share.variable and np.all((numbers >= 0) & (numbers <= 1)) and (numbers % 1).any():
        # Such numbers are no labels, but the fractions of one region.
        entries = (numbers[labels], (np.zeros_like(labels), places))
        return [share.variable], sparse.csr_array(entries, (1, len(codes)))
    entries = (np.ones(len(places)), (labels, places))
    return names, sparse.csr_array(entries, (len(names), len(codes)))
