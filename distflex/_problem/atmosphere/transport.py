"""The one pass over the footprints' values. It yields the entries of the model, and finds on the
way what else depends on them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._files import Dataset, InputFiles, Variable
from ..._files.keep import narrow
from ..._files.missing import is_code
from ..._grid.lattice import Lattice
from ..._grid.maps import Maps
from ..._grid.periods import Coverage, calendar_edges, holding
from ..._operators.matrix import Batch
from ..._parallel.exchange import as_slice
from .boundary import Boundary, Exits
from .footprints import Axes, Companion, FootprintFile, corner

# A file is read in slabs of about so many values.
_SLAB = 2**23
# Its entries are picked from so many values at a time, which stay in the cache.
_VALUES_AT_ONCE = 2**17
# Entries pack well in runs along one axis. Fewer footprints than this are too short a run.
_LEAST_RUN = 32


@dataclass(frozen=True)
class Piece:
    """What some footprints see of some cells, within one time step."""

    rows: np.ndarray  # the footprints' numbers
    step: int
    cells: np.ndarray
    values: np.ndarray  # (cells, footprints). Its order in memory is the file's.

    def entries(self, cells_in_step: int) -> Iterator[Batch]:
        """Those that are not zero, in the order in which they lie in memory."""
        indices = self.step * cells_in_step + self.cells
        if len(self.rows) >= _LEAST_RUN and self.values.strides[1] < self.values.strides[0]:
            for cells, footprints, values in _nonzeros(self.values):
                yield self.rows[footprints], indices[cells], values
        else:
            for footprints, cells, values in _nonzeros(self.values.T):
                yield self.rows[footprints], indices[cells], values


def _nonzeros(table: np.ndarray) -> Iterator[Batch]:
    """The rows, columns and values of an array's entries that are not zero."""
    width = table.shape[1]
    height = max(_VALUES_AT_ONCE // width, 1)
    for first in range(0, len(table), height):
        flat = table[first : first + height].ravel()
        places = np.flatnonzero(flat != 0)
        rows = places // width
        yield first + rows, places - rows * width, flat[places]


@dataclass
class Seen:
    """What the pass finds, for each observation. A rank fills the entries of the files that it
    reads and leaves the others zero, so the sum over the ranks is complete."""

    present: np.ndarray  # how many of the footprint's values are numbers
    gaps: np.ndarray  # and how many are NaN
    # What the footprint sees of the prior, less what it would see of the steps' means, in the
    # footprint's units times the prior's.
    detail: np.ndarray
    inflow: np.ndarray  # from the boundary, in mol/mol
    left: np.ndarray  # the fraction of the particles that leave the domain
    by_edge: np.ndarray  # what arrives of a mole fraction of 1 on each edge
    # The sum of a resolved footprint's slices, and that of the summed footprint beside it.
    slices_sum: np.ndarray
    stated_sum: np.ndarray

    @classmethod
    def nothing(cls, count: int) -> "Seen":
        arrays = {part.name: np.zeros(count) for part in fields(cls)}
        return cls(**arrays | {"by_edge": np.zeros((count, 4))})


@dataclass
class Transport:
    files: InputFiles
    lattice: Lattice
    edges: np.ndarray  # of the time steps
    windows: np.ndarray  # each observation's start and end
    prior: Sequence[Maps]  # the sectors that vary in time
    boundary: Boundary | None
    by_edge: bool  # whether the particles' exits are wanted even without a boundary

    def __post_init__(self) -> None:
        self.seen = Seen.nothing(len(self.windows))
        self._held: dict[tuple[Any, ...], np.ndarray] = {}

    def entries(self, file: FootprintFile, places: np.ndarray, rows: np.ndarray) -> Iterator[Batch]:
        """Receptor places[i] of the file is observation rows[i]. The places ascend."""
        for piece in self.pieces(file, places, rows):
            yield from piece.entries(math.prod(self.lattice.shape))

    def pieces(self, file: FootprintFile, places: np.ndarray, rows: np.ndarray) -> Iterator[Piece]:
        """The same as dense pieces."""
        found = corner(file, self.lattice)
        assert found is not None
        lines = found[0][::-1] if file.flipped[0] else found[0]
        columns = found[1][::-1] if file.flipped[1] else found[1]
        flux_times = file.flux_times[places]
        has_detail = self._has_detail(file, flux_times)
        with self.files.open(file.spec) as dataset:
            if dataset.rules.keep:
                dims = dataset.require(file.variable).dims or ()
                narrow(dataset, "" if file.axes.receptor is None else dims[file.axes.receptor])
            if self.boundary is not None or self.by_edge:
                self._add_exits(Exits(dataset, places, file.lifetime), rows)
            for receptors, band in _slabs(dataset.require(file.variable), file.axes):
                inside = np.flatnonzero((places >= receptors.start) & (places < receptors.stop))
                if not len(inside):
                    continue
                wanted = slice(int(places[inside[0]]), int(places[inside[-1]]) + 1)
                slab = _read_slices(dataset, file, wanted, band)
                cells = (lines[band, None] * len(self.lattice.lon) + columns).ravel()
                if file.total is not None:
                    stated = _read_companion(dataset, file.total, wanted, band)
                    sums = np.nansum(stated, axis=(1, 2, 3), dtype=float)
                    self.seen.stated_sum[rows[inside]] += sums[places[inside] - wanted.start]
                slab = slab.reshape(*slab.shape[:2], len(cells))
                if len(inside) < len(slab):
                    slab = slab[places[inside] - wanted.start]
                slab = self._checked(slab, rows[inside], file.path)
                if file.total is not None:
                    self.seen.slices_sum[rows[inside]] += slab.sum(axis=(1, 2), dtype=float)
                if dataset.rules.scale:
                    slab = dataset.rules.scale * slab.astype(float)
                for at in np.flatnonzero(has_detail[inside]):
                    slices = np.ascontiguousarray(slab[at])
                    self._add_detail(file, slices, flux_times[inside[at]], rows[inside[at]], cells)
                yield from self._by_step(slab, flux_times[inside], rows[inside], cells)

    def _add_exits(self, exits: Exits, rows: np.ndarray) -> None:
        self.seen.left[rows] = exits.total
        self.seen.by_edge[rows] = exits.by_edge()
        if self.boundary is not None:
            self.seen.inflow[rows] = self.boundary.inflow(exits, self.windows[rows])

    def _checked(self, slab: np.ndarray, rows: np.ndarray, path: str) -> np.ndarray:
        """With 0 for NaN and for the usual missing codes. Its axes are footprints, slices of time
        and cells."""
        gaps = np.zeros(len(slab))
        if not (slab.min() > -99 and slab.max() < 1e19):
            if np.isinf(slab).any():
                raise InputError(f"{path} holds infinity. Write 0 where a footprint sees nothing.")
            missing = np.isnan(slab) | is_code(slab)
            gaps = missing.sum(axis=(1, 2))
            slab = np.where(missing, 0, slab)
        self.seen.present[rows] += slab[0].size - gaps
        self.seen.gaps[rows] += gaps
        return slab

    def _by_step(
        self, slab: np.ndarray, times: np.ndarray, rows: np.ndarray, cells: np.ndarray
    ) -> Iterator[Piece]:
        steps = holding(self.edges, times.ravel()).reshape(times.shape)
        if slab.shape[1] == 1:
            for step in np.unique(steps):
                chosen = as_slice(np.flatnonzero(steps[:, 0] == step))
                yield Piece(rows[chosen], int(step), cells, slab[chosen, 0].T)
            return
        for at, own_steps in enumerate(steps):
            slices = np.ascontiguousarray(slab[at])
            for step in np.unique(own_steps):
                values = slices[own_steps == step].sum(axis=0, dtype=float).astype(slab.dtype)
                yield Piece(rows[at : at + 1], int(step), cells, values[:, None])

    def _has_detail(self, file: FootprintFile, flux_times: np.ndarray) -> np.ndarray:
        """Which footprints may see another prior than their steps' means."""
        if file.lags is not None or not self.prior:
            return np.full(len(flux_times), bool(self.prior))
        times = flux_times[:, 0]
        differs = np.zeros(len(times), bool)
        for at, step in enumerate(holding(self.edges, times)):
            span = self.edges[step : step + 2]
            for maps in self.prior:
                own = _summed_weights(maps.coverage, times[at], span)
                differs[at] |= not np.array_equal(own, maps.coverage.weights(*span))
        return differs

    def _add_detail(
        self,
        file: FootprintFile,
        slices: np.ndarray,
        times: np.ndarray,
        row: int,
        cells: np.ndarray,
    ) -> None:
        width = len(self.lattice.lon)
        band = (int(cells.min()) // width, int(cells.max()) // width + 1)
        within = cells - band[0] * width
        for at, step in enumerate(holding(self.edges, times)):
            if not slices[at].any():
                continue
            span = self.edges[step : step + 2]
            for number, maps in enumerate(self.prior):
                if file.lags is None:
                    own = _summed_weights(maps.coverage, times[at], span)
                elif file.has_remainder and at == len(slices) - 1:
                    own = maps.coverage.month_weights(self.windows[row, 0])
                else:
                    own = maps.coverage.weights(times[at], times[at])
                mean = maps.coverage.weights(*span)
                if not np.array_equal(own, mean):
                    change = self._prior(number, own, band) - self._prior(number, mean, band)
                    self.seen.detail[row] += slices[at] @ change[within]

    def _prior(self, number: int, weights: np.ndarray, band: tuple[int, int]) -> np.ndarray:
        """Neighbouring receptors see the same fields, so those last used are kept."""
        key = (number, weights.tobytes(), band)
        values = self._held.pop(key, None)
        if values is None:
            values = self.prior[number].mean(weights, slice(*band)).ravel()
            while len(self._held) * len(values) > 2 * _SLAB:
                del self._held[next(iter(self._held))]
        self._held[key] = values
        return values


def _summed_weights(coverage: Coverage, time: float, step: np.ndarray) -> np.ndarray:
    """The weights of the prior's fields that a footprint sees if it is summed over time."""
    if not coverage.is_subdaily:
        return coverage.weights(time, time)
    # It gathers the flux of many hours, so it sees a mean: that of its step, within its month.
    month = calendar_edges(time, time, "month")
    return coverage.weights(max(step[0], month[0]), min(step[1], month[1]))


def _slabs(variable: Variable, axes: Axes) -> Iterator[tuple[slice, slice]]:
    """Runs of receptors and of latitudes that follow the file's storage, so that no part of it is
    read or unpacked twice."""
    grain = variable.grain or [1] * len(variable.shape)
    sizes = list(variable.shape)
    excess = math.prod(variable.shape) / _SLAB
    for axis in sorted(a for a in (axes.receptor, axes.lat) if a is not None):
        sizes[axis] = grain[axis] * max(1, int(variable.shape[axis] / max(excess, 1) / grain[axis]))
        excess *= sizes[axis] / variable.shape[axis]

    def runs(axis: int | None) -> list[slice]:
        length, step = (1, 1) if axis is None else (variable.shape[axis], sizes[axis])
        return [slice(first, first + step) for first in range(0, length, step)]

    return itertools.product(runs(axes.receptor), runs(axes.lat))


def _read_slices(
    dataset: Dataset, file: FootprintFile, receptors: slice, band: slice
) -> np.ndarray:
    """With the remainder as the last slice, wherever the file keeps it."""
    slab = _read(dataset.require(file.variable), file.axes, receptors, band)
    if file.remainder is None:
        return slab
    remainder = _read_companion(dataset, file.remainder, receptors, band)
    return np.concatenate([slab, remainder], axis=1)


def _read_companion(
    dataset: Dataset, other: Companion, receptors: slice, band: slice
) -> np.ndarray:
    return other.scale * _read(dataset.require(other.variable), other.axes, receptors, band)


def _read(variable: Variable, axes: Axes, receptors: slice, band: slice) -> np.ndarray:
    """As (receptor, slice of time, lat, lon)."""
    box = [slice(None)] * len(variable.shape)
    box[axes.lat] = band
    if axes.receptor is not None:
        box[axes.receptor] = receptors
    values = variable.numbers(tuple(box), keep_single=True)
    order = [axis for axis in axes if axis is not None]
    shape = [1 if axis is None else values.shape[axis] for axis in axes]
    return np.moveaxis(values, order, range(len(order))).reshape(shape)
