"""The one pass over the footprints' values. It yields the entries of the model, and finds on the
way what else depends on them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._grid.lattice import Lattice
from ..._grid.missing import marks_in
from ..._grid.periods import holding
from ..._grid.regrid import Maps
from ..._operators.matrix import Batch
from . import netcdf
from .boundary import Boundary, leaving_fractions
from .footprints import FootprintFile, corner

# A file is read in slabs of about so many values, and its entries are handed on in pieces.
_SLAB, _PIECE = 2**23, 2**19


@dataclass
class Transport:
    """The arrays have an entry for each observation. A rank fills those of the files that it
    reads, and leaves the others zero."""

    lattice: Lattice
    edges: np.ndarray  # of the time steps
    windows: np.ndarray  # each observation's start and end
    prior: Sequence[Maps]  # the sectors that vary in time
    boundary: Boundary | None
    by_edge: bool  # whether `leaving` is wanted even without a boundary
    # How many values are numbers, and how many are NaN.
    present: np.ndarray = field(init=False)
    gaps: np.ndarray = field(init=False)
    # What a resolved footprint sees of the prior, less what it would see of the steps' means, in
    # the footprint's units times the prior's.
    detail: np.ndarray = field(init=False)
    inflow: np.ndarray = field(init=False)  # mol/mol
    leaving: np.ndarray = field(init=False)  # the fraction of particles, for each edge

    def __post_init__(self) -> None:
        self.present, self.gaps, self.detail, self.inflow = np.zeros((4, len(self.windows)))
        self.leaving = np.zeros((len(self.windows), 4))
        self._held: dict[tuple[Any, ...], np.ndarray] = {}

    def entries(self, file: FootprintFile, places: np.ndarray, rows: np.ndarray) -> Iterator[Batch]:
        """Receptor places[i] of the file is observation rows[i]. The places ascend."""
        found = corner(file, self.lattice)
        assert found is not None
        lines, columns = (a[:: -1 if f else 1] for a, f in zip(found, file.flipped, strict=True))
        with netcdf.opened(file.path) as (dataset, _):
            if self.boundary is not None or self.by_edge:
                self.leaving[rows] = leaving_fractions(dataset, places)
            if self.boundary is not None:
                self.inflow[rows] = self.boundary.inflow(dataset, places, self.windows[rows])
            variable, flux_times = dataset.variables[file.variable], file.flux_times
            for receptors, band in _slabs(variable, file.axes):
                inside = np.flatnonzero((places >= receptors.start) & (places < receptors.stop))
                if not len(inside):
                    continue
                first = int(places[inside[0]])
                slab = _read(variable, file.axes, slice(first, places[inside[-1]] + 1), band)
                cells = (lines[band, None] * len(self.lattice.lon) + columns).ravel()
                for place, row in zip(places[inside], map(int, rows[inside]), strict=True):
                    slices = self._checked(slab[place - first], row, file.path)
                    if file.lags is not None and self.prior:
                        self._add_detail(file, slices, flux_times[place], row, cells)
                    yield from self._by_step(slices, flux_times[place], row, cells)

    def _checked(self, footprint: np.ndarray, row: int, path: str) -> np.ndarray:
        """A row for each slice of time, with 0 for NaN and for the usual missing codes."""
        slices = np.ascontiguousarray(footprint).reshape(len(footprint), -1)
        gaps = 0
        if not (slices.min() > -99 and slices.max() < 1e19):
            if np.isinf(slices).any():
                raise InputError(f"{path} holds infinity. Write 0 where a footprint sees nothing.")
            missing = np.isnan(slices) | marks_in(slices)[0]
            gaps, slices = int(missing.sum()), np.where(missing, 0, slices)
        self.present[row] += slices.size - gaps
        self.gaps[row] += gaps
        return slices

    def _by_step(
        self, slices: np.ndarray, times: np.ndarray, row: int, cells: np.ndarray
    ) -> Iterator[Batch]:
        steps = holding(self.edges, times)
        for step in np.unique(steps):
            values = slices[0]
            if len(slices) > 1:
                values = slices[steps == step].sum(axis=0, dtype=float).astype(slices.dtype)
            seen = np.flatnonzero(values != 0)
            for piece in np.array_split(seen, 1 + len(seen) // _PIECE):
                indices = cells[piece] + step * math.prod(self.lattice.shape)
                yield np.full(len(piece), row), indices, values[piece]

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
            for number, maps in enumerate(self.prior if slices[at].any() else ()):
                if file.has_remainder and at == len(slices) - 1:
                    own = maps.coverage.month_weights(self.windows[row, 0])
                else:
                    own = maps.coverage.weights(times[at], times[at])
                mean = maps.coverage.weights(*self.edges[step : step + 2])
                change = self._prior(number, own, band) - self._prior(number, mean, band)
                self.detail[row] += slices[at] @ change[within]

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


def _slabs(variable: Any, axes: tuple[int | None, ...]) -> Iterator[tuple[slice, slice]]:
    """Runs of receptors and of latitudes that follow the file's storage, so that no part of it is
    read or unpacked twice."""
    along, _, lat, _ = axes
    chunks = variable.chunking()
    grain = chunks if isinstance(chunks, list) else [1] * variable.ndim
    sizes, excess = list(variable.shape), math.prod(variable.shape) / _SLAB
    for axis in sorted(a for a in (along, lat) if a is not None):
        sizes[axis] = grain[axis] * max(1, int(variable.shape[axis] / max(excess, 1) / grain[axis]))
        excess *= sizes[axis] / variable.shape[axis]

    def runs(axis: int | None) -> list[slice]:
        length, step = (1, 1) if axis is None else (variable.shape[axis], sizes[axis])
        return [slice(first, first + step) for first in range(0, length, step)]

    return itertools.product(runs(along), runs(lat))


def _read(variable: Any, axes: tuple[int | None, ...], receptors: slice, band: slice) -> np.ndarray:
    """As (receptor, slice of time, lat, lon)."""
    box = [slice(None)] * variable.ndim
    box[axes[2] or 0] = band
    if axes[0] is not None:
        box[axes[0]] = receptors
    values = netcdf.numbers(variable, tuple(box))
    order = [axis for axis in axes if axis is not None]
    shape = [1 if axis is None else values.shape[axis] for axis in axes]
    return np.moveaxis(values, order, range(len(order))).reshape(shape)
