"""From a kernel to the operator that multiplies by its correlations, in the cheapest exact form."""

import math
from dataclasses import dataclass

import numpy as np

from .._grid.grid import Grid
from .._job.job import Job
from .._operators.correlations import Kernel, unit_vectors
from .._operators.covariance import Correlation, Geometry
from .._operators.factor import Factor
from .._operators.full_correlation import FullCorrelation
from .._operators.space_factor import SpaceFactor, parted_by_region, space_bytes
from .._operators.zonal import ZonalFactor, ZonalFactorByRegion, zonal_bytes
from .._parallel.layout import Layout
from .kernels import step_hours
from .reading import Reading, counted
from .regions import read_regions

# Transforming one cell of a lattice takes about as long as reading this much of a stored matrix.
_TRANSFORM_BYTES = 8000
# The bytes for each entry of a time kernel's matrix, at the peak of building it.
_TIME_ENTRY_BYTES = 40.0


@dataclass(frozen=True)
class Partition:
    """Regions between which there is no correlation. Every cell is in one."""

    labels: np.ndarray  # the region of each of this rank's cells, from 0 to `count` − 1
    count: int
    checksum: int  # of the labels, which is the same on any rank count
    account: str


def read_partition(reading: Reading, key: str, layout: Layout, grid: Grid) -> Partition | None:
    """All that lies in no region counts as one more, and a cell goes to the region that holds most
    of it. Collective."""
    regions = read_regions(reading, key, layout, grid)
    if regions is None:
        return None
    team = layout.team
    codes = regions.chief()
    if len(codes):
        largest_fraction = regions.members.max(axis=0).toarray().ravel()
        fraction_in_none = 1 - regions.members.sum(axis=0)
        codes[fraction_in_none > largest_fraction] = -1

    cells = layout.local_size // layout.outer
    by_step = codes.reshape(len(codes) // cells if cells else 1, cells)
    if team.any(np.any(by_step != by_step[0])):
        raise reading.job.error(f"{key} changes with time. Give one region for each cell.")

    present = team.fold(np.unique(by_step[0]), np.union1d)
    labels = present.searchsorted(by_step[0])
    count = int(np.count_nonzero(present >= 0))
    account = f"{key}: {counted(count, 'region')}"
    if present[0] < 0:
        account += ", and one more of the cells that are in none"
    checksum = layout.checksum(np.tile(labels + 1.0, layout.outer))
    return Partition(labels, len(present), checksum, account)


class Correlations:
    """Builds the correlations on one grid. Its methods are collective."""

    def __init__(self, job: Job, layout: Layout, grid: Grid) -> None:
        self._layout = layout
        self._grid = grid
        self._step_hours = step_hours(job, grid) or 1.0  # Where it is unknown, it does not matter.
        # The last correlation in space that each term asked for, with what tells it from others.
        self._kept: dict[str, tuple[object, Correlation]] = {}

    def in_time(self, kernel: Kernel) -> Correlation:
        steps = self._layout.outer
        if kernel.is_constant:
            return FullCorrelation(kernel.time_groups(steps, self._step_hours))
        return Factor(kernel.in_time(steps, self._step_hours))

    def in_space(self, term: str, kernel: Kernel, partition: Partition | None) -> Correlation:
        """These are large and slow to build, so terms with the same kernel share one, and it is
        kept until a fit moves their ranges."""
        wanted = (kernel, None if partition is None else partition.checksum)
        holders = [name for name, kept in self._kept.items() if kept[0] == wanted]
        if holders:
            self._kept[term] = self._kept[holders[0]]
        else:
            self._kept.pop(term, None)  # Free the old one first.
            self._kept[term] = (wanted, self._build_in_space(kernel, partition))
        return self._kept[term][1]

    def geometry(
        self, space: Kernel | None, time: Kernel | None, partition: Partition | None
    ) -> Geometry:
        cells = self._grid.cells
        if cells is None:
            return Geometry(space, time, self._step_hours)
        own = slice(self._layout.start, self._layout.stop)
        regions = None if partition is None else partition.labels
        return Geometry(space, time, self._step_hours, cells.lat[own], cells.lon[own], regions)

    def time_bytes(self, kernel: Kernel) -> float:
        """Every rank builds the whole matrix."""
        if kernel.is_constant:
            return 0.0
        steps = self._layout.outer
        lags = int(np.count_nonzero(kernel.lags(steps, self._step_hours)))
        return _TIME_ENTRY_BYTES * steps * min(steps, 2 * lags)

    def space_bytes(self, kernel: Kernel, partition: Partition | None, ranks: int) -> float:
        """On one of so many ranks."""
        if kernel.is_constant:
            return 0.0
        points = self._points(partition)
        if self._transforms_pay(kernel, partition, points):
            assert self._grid.on_lattice is not None
            return zonal_bytes(*self._grid.on_lattice[0].shape) / ranks
        return space_bytes(points, kernel, self._layout.outer, ranks)

    def _build_in_space(self, kernel: Kernel, partition: Partition | None) -> Correlation:
        layout = self._layout
        if kernel.is_constant:
            one_group = np.zeros(layout.local_size // layout.outer, np.intp)
            return FullCorrelation(partition.labels if partition else one_group, layout.team)
        points = self._points(partition)
        if not self._transforms_pay(kernel, partition, points):
            return SpaceFactor(layout, points, kernel)
        assert self._grid.on_lattice is not None
        lattice, numbers = self._grid.on_lattice
        whole = ZonalFactor(layout, lattice.lat.centres, lattice.lon.centres, numbers, kernel)
        if partition is None:
            return whole
        return ZonalFactorByRegion(whole, partition.labels, partition.count)

    def _transforms_pay(
        self, kernel: Kernel, partition: Partition | None, points: np.ndarray
    ) -> bool:
        """Whether Fourier transforms along the rows of a lattice apply, and beat a stored matrix.
        A product's time goes with the bytes that it reads, and the transforms add to that."""
        if self._grid.on_lattice is None:
            return False
        lattice = self._grid.on_lattice[0]
        if lattice.lon.step is None:
            return False
        cost = 2 * zonal_bytes(*lattice.shape) + _TRANSFORM_BYTES * math.prod(lattice.shape)
        if partition is not None:
            cost *= partition.count
        return cost < space_bytes(points, kernel, 1, 1)

    def _points(self, partition: Partition | None) -> np.ndarray:
        """All the cells' positions, as `SpaceFactor` takes them."""
        layout = self._layout
        assert self._grid.cells is not None
        points = unit_vectors(self._grid.cells.lat, self._grid.cells.lon)
        if partition is None:
            return points
        labels = np.zeros(len(points))
        labels[layout.start : layout.stop] = partition.labels
        return parted_by_region(points, layout.team.sum(labels))
