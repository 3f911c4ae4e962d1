"""The air that enters the domain: mole fractions on its four edges, weighted by the fraction of
each footprint's particles that leave there. A short-lived gas decays on its way in."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._grid.gases import Gas
from ..._grid.lattice import Axis
from ..._grid.regrid import series
from ..._grid.units import factor
from . import netcdf
from .netcdf import attribute, dimension, find, numbers

EDGES = ("north", "east", "south", "west")
# No gas that is inverted makes up a hundredth of the air, so smaller numbers are in mol/mol.
_LARGEST_FRACTION = 1e-2


@dataclass(frozen=True)
class _Curtain:
    """One edge's values as (time, height, position), both ascending."""

    values: np.ndarray
    heights: np.ndarray
    along: Axis


class Boundary:
    """Only the dates are read on creation."""

    def __init__(self, specs: list[str], gas: Gas) -> None:
        self.specs = specs
        self._gas = gas
        dated = []
        for spec in specs:
            with netcdf.opened(spec) as (file, _):
                north = _variable(file, "vmr", "north")
                self.units = self._units(file, north)
                dated.append((spec, *_dates(file, north)))
        self.coverage, self._fields = series(dated, "background.boundary")
        self._held: dict[int, list[_Curtain]] = {}

    def inflow(self, exits: "Exits", windows: np.ndarray) -> np.ndarray:
        """The mol/mol that the edges give to some receptors, which have these windows."""
        weights = np.array([self.coverage.weights(start, end) for start, end in windows])
        wanted = np.flatnonzero(weights.any(axis=0)).tolist()
        self._held = {field: self._held.get(field) or self._read(field) for field in wanted}
        total = np.zeros(len(windows))
        for number, edge in enumerate(EDGES):
            leaving = exits.surviving[number]
            for field, curtains in self._held.items():
                values = _matched(curtains[number], leaving)
                spec = self.specs[self._fields[field][0]]
                if values is None:
                    raise InputError(
                        f"{spec}: the {edge} edge is not at the heights and positions of the "
                        f"particle locations in {exits.path}. Interpolate it to them."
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
        if np.nanmax(np.abs(numbers(variable)), initial=0.0) < _LARGEST_FRACTION:
            return "mol/mol"
        raise InputError(
            f"{file.filepath()}: {variable.name} states no units, and is too large to be in "
            'mol/mol. Give it a units attribute, such as "ppb".'
        )


class Exits:
    """Where the particles of some receptors of an open file of footprints leave the domain.

    Air that enters there decays by exp(−age / lifetime) before it reaches the receptor.
    """

    def __init__(self, file: Any, places: np.ndarray, lifetime: float | None) -> None:
        self.path = file.filepath()
        particles = [_curtain(file, "particle_locations", edge, places) for edge in EDGES]
        # For each receptor, the fraction of its particles that leave by any edge.
        self.total = sum(curtain.values.sum(axis=(1, 2)) for curtain in particles)
        self.surviving = particles
        if lifetime is not None:
            self.surviving = [
                _decayed(file, curtain, edge, places, lifetime)
                for edge, curtain in zip(EDGES, particles, strict=True)
            ]

    def by_edge(self) -> np.ndarray:
        """For each receptor and edge, what arrives of a mole fraction of 1 on that edge."""
        return np.column_stack([curtain.values.sum(axis=(1, 2)) for curtain in self.surviving])


def _decayed(
    file: Any, particles: _Curtain, edge: str, places: np.ndarray, lifetime: float
) -> _Curtain:
    name = f"mean_age_particles_{edge[0]}"
    variable = find(file, name)
    remedy = "Add the ages, or give the background as data.background."
    if variable is None:
        raise InputError(
            f"{file.filepath()} is for a gas with a lifetime of {lifetime:g} h, but has no {name}, "
            f"so the decay of the air from the boundary is not known. {remedy}"
        )
    hours = factor(attribute(variable, "units").lower() or "hours", "hour") or np.nan
    ages = hours * _curtain(file, "mean_age_particles", edge, places).values
    is_used = particles.values > 0
    if ages.shape != is_used.shape or not np.all(ages[is_used] >= 0):
        raise InputError(
            f"{file.filepath()}: {name} must hold an age wherever particles leave. {remedy}"
        )
    surviving = np.exp(-np.where(is_used, ages, 0.0) / lifetime)
    return replace(particles, values=particles.values * surviving)


def _dates(file: Any, variable: Any) -> tuple[np.ndarray, np.ndarray]:
    """The stamp and the bounds of each field of a boundary's file, with NaN where it has none."""
    axis = dimension(file, variable, "time")
    if axis is not None:
        time = axis[1]
    else:
        # A file for one month may have its date beside the fields, and not as an axis of them.
        lone = [
            other
            for other in file.variables.values()
            if other.size == 1 and " since " in attribute(other, "units").lower()
        ]
        if not lone:
            return np.full(1, np.nan), np.full((1, 2), np.nan)
        time = min(lone, key=lambda other: other.name.lower() != "time")
    stamps = netcdf.dates(file, time).ravel()
    bounds = netcdf.bounds_of(file, time)
    if bounds is None:
        return stamps, np.full((len(stamps), 2), np.nan)
    return stamps, netcdf.dates(file, time, bounds).reshape(-1, 2)


def _variable(file: Any, stem: str, edge: str) -> Any:
    if (found := find(file, f"{stem}_{edge[0]}")) is None:
        raise InputError(
            f"{file.filepath()} has no {stem}_{edge[0]}. A boundary, or an offset for each edge, "
            "needs vmr_n, _e, _s and _w in its file and particle_locations_n, _e, _s and _w in "
            "the footprints'. Without them, use data.background."
        )
    return found


def _curtain(file: Any, stem: str, edge: str, places: np.ndarray) -> _Curtain:
    variable = _variable(file, stem, edge)
    kind = "lon" if edge in ("north", "south") else "lat"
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
