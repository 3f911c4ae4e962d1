"""The air that enters the domain: mole fractions on its four edges, weighted by the fraction of
each footprint's particles that leave there."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._grid.lattice import Axis
from ..._grid.regrid import series
from . import netcdf
from .gases import Gas
from .netcdf import attribute, dimension, find, numbers

EDGES = ("north", "east", "south", "west")


@dataclass(frozen=True)
class _Curtain:
    """One edge's values as (time, height, position), both ascending."""

    values: np.ndarray
    heights: np.ndarray
    along: Axis


class Boundary:
    """Only the dates are read on creation."""

    def __init__(self, specs: list[str], gas: Gas) -> None:
        self.specs, self._gas, dated = specs, gas, []
        for spec in specs:
            with netcdf.opened(spec) as (file, _):
                time = dimension(file, _variable(file, "vmr", "north"), "time")
                stamps = np.full(1, np.nan) if time is None else netcdf.dates(file, time[1])
                bounds = np.full((len(stamps), 2), np.nan)
                if time is not None and (stated := netcdf.bounds_of(file, time[1])) is not None:
                    bounds = netcdf.dates(file, time[1], stated)
                self.units = self._units(file, _variable(file, "vmr", "north"))
                dated.append((spec, stamps, bounds))
        self.coverage, self._fields = series(dated, "background.boundary")
        self._held: dict[int, list[_Curtain]] = {}

    def inflow(self, footprints: Any, places: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """The mol/mol that the edges give to some receptors of an open file of footprints."""
        weights = np.array([self.coverage.weights(start, end) for start, end in windows])
        wanted = np.flatnonzero(weights.any(axis=0)).tolist()
        self._held = {field: self._held.get(field) or self._read(field) for field in wanted}
        total = np.zeros(len(places))
        for number, edge in enumerate(EDGES):
            leaving = _curtain(footprints, "particle_locations", edge, places)
            for field, curtains in self._held.items():
                values = _matched(curtains[number], leaving)
                spec = self.specs[self._fields[field][0]]
                if values is None:
                    raise InputError(
                        f"{spec}: the {edge} edge is not at the heights and positions of the "
                        f"particle locations in {footprints.filepath()}. Interpolate it to them."
                    )
                if np.any(np.isnan(values) & (leaving.values > 0).any(axis=0)):
                    raise InputError(f"{spec} has gaps on its {edge} edge. Fill them in.")
                seen = np.einsum("thp,hp->t", leaving.values, np.nan_to_num(values))
                total += weights[:, field] * seen
        return total

    def _read(self, field: int) -> list[_Curtain]:
        number, place = self._fields[field]
        with netcdf.opened(self.specs[number]) as (file, _):
            curtains = [_curtain(file, "vmr", edge, np.array([place])) for edge in EDGES]
            for edge, curtain in zip(EDGES, curtains, strict=True):
                units = self._units(file, _variable(file, "vmr", edge))
                curtain.values[...] *= self._gas.fraction(units, self.specs[number])
            return curtains

    def _units(self, file: Any, variable: Any) -> str:
        if units := attribute(variable, "units"):
            return units
        if np.nanmax(np.abs(numbers(variable)), initial=0.0) < 1e-2:
            return "mol/mol"
        raise InputError(
            f"{file.filepath()}: {variable.name} states no units, and is too large to be in "
            'mol/mol. Give it a units attribute, such as "ppb".'
        )


def leaving_fractions(footprints: Any, places: np.ndarray) -> np.ndarray:
    """For some receptors of an open file, the fraction of particles that leave by each edge."""
    curtains = [_curtain(footprints, "particle_locations", edge, places) for edge in EDGES]
    return np.column_stack([curtain.values.sum(axis=(1, 2)) for curtain in curtains])


def _variable(file: Any, stem: str, edge: str) -> Any:
    if (found := find(file, f"{stem}_{edge[0]}")) is None:
        raise InputError(
            f"{file.filepath()} has no {stem}_{edge[0]}. A boundary, or an offset for each edge, "
            "needs vmr_n, _e, _s and _w in its file and particle_locations_n, _e, _s and _w in "
            "the footprints'. Without them, use data.background."
        )
    return found


def _curtain(file: Any, stem: str, edge: str, places: np.ndarray) -> _Curtain:
    variable, kind = _variable(file, stem, edge), "lon" if edge in ("north", "south") else "lat"
    time, height, along = (dimension(file, variable, k) for k in ("time", "height", kind))
    if height is None or along is None or variable.ndim != 2 + (time is not None):
        raise InputError(
            f"{file.filepath()}: {variable.name} must have the axes height, {kind} and time, "
            "each with its coordinate."
        )
    if time is None:
        values = numbers(variable).transpose(height[0], along[0])[None]
    else:
        box = [slice(None)] * 3
        box[time[0]] = slice(places.min(), places.max() + 1)
        values = numbers(variable, tuple(box)).transpose(time[0], height[0], along[0])
        values = values[places - places.min()]
    heights = numbers(height[1])
    axis, order = Axis.of(numbers(along[1]), kind == "lon")
    return _Curtain(
        values[:, np.argsort(heights)][..., order].astype(float), np.sort(heights), axis
    )


def _matched(field: _Curtain, leaving: _Curtain) -> np.ndarray | None:
    """A field's values where the particles are counted, if that is the same curtain."""
    places = leaving.along.places_in(field.along)
    if places is None or field.values.shape[1:] != leaving.values.shape[1:]:
        return None
    return field.values[0][:, places] if np.allclose(field.heights, leaving.heights, 1e-3) else None
