"""The regions for which totals are given."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._grid.grid import Grid
from .._job.job import Job
from .._parallel.layout import Layout
from .._parallel.team import Team
from .atmosphere.masks import Mask, read_mask
from .atmosphere.netcdf import is_netcdf
from .labels import read_codes

_KEY = "output.regions"


@dataclass(frozen=True)
class Regions:
    """`members` has a row for each region, with the fraction that lies in it of each of this
    rank's cells; or of each of its unknowns, if the regions change with time or there are no
    cells. With [sites], the last region is the whole domain."""

    names: list[str]
    members: sparse.csr_array
    has_all: bool
    account: list[str]

    def chief(self) -> np.ndarray:
        """For each column of `members`, the region that has most of it, or -1."""
        own = self.members[: len(self.names) - self.has_all].tocoo()
        codes, order = np.full(own.shape[1], -1), np.argsort(own.data, kind="stable")
        codes[own.col[order]] = own.row[order]
        return codes


def read_regions(
    job: Job, mask: Mask | None, layout: Layout, grid: Grid, notes: list[str]
) -> Regions | None:
    value, has_all = job[_KEY], grid.lattice is not None
    if value is None and not has_all:
        return None
    names, members, account = [], sparse.csr_array((0, layout.stop - layout.start)), []
    if mask is not None:
        assert grid.on_lattice is not None
        names, account = mask.names, [f"{_KEY}: {mask.account}"]
        members = mask.fractions[:, grid.on_lattice[1][layout.start : layout.stop]]
    elif value is not None:
        share, names = read_codes(value, _KEY, layout, grid, notes)
        varies = layout.team.any(share.values.size > layout.stop - layout.start)
        codes = share.full() if varies or grid.axis == 0 else share.values.ravel()
        at = np.flatnonzero(codes >= 0)
        entries = (np.ones(len(at)), (codes[at].astype(np.intp), at))
        members = sparse.csr_array(entries, (len(names), len(codes)))
    if has_all:
        names = [*("all (mask)" if name == "all" else name for name in names), "all"]
        whole = sparse.csr_array(np.ones((1, members.shape[1])))
        members = sparse.vstack([members, whole], format="csr")
    return Regions(names, members, has_all, account)


def find_mask(job: Job, grid: Grid, team: Team) -> Mask | None:
    """A map with names or fractions, or on another grid. Any other is matched like any array."""
    value = job[_KEY]
    if not isinstance(value, str) or grid.on_lattice is None:
        return None
    lattice = grid.on_lattice[0]
    mask = team.first(lambda: read_mask(value, lattice) if is_netcdf(value) else None)
    return None if mask is None or mask.is_plain else mask
