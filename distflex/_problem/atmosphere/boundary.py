"""The air that enters the domain: mole fractions on its four edges, weighted by the fraction of
each footprint's particles that leave there. A short-lived gas decays on its way in."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._files import Dataset, LabelledArray, Variable, remedied
from ..._files.keep import narrow
from ..._files.positions import Position
from ..._grid.lattice import Axis
from ..._grid.maps import FieldDates, in_time_order
from ..._grid.units import factor
from ..reading import Reading

EDGES = ("north", "east", "south", "west")
_HEIGHT_NAMES = ("height", "altitude", "level", "lev")
# No gas that is inverted makes up a hundredth of the air, so smaller numbers are in mol/mol.
_LARGEST_FRACTION = 1e-2


@dataclass(frozen=True)
class _Curtain:
    """One edge's values as (time, height, position), both ascending."""

    values: np.ndarray
    heights: np.ndarray
    along: Axis


@dataclass(frozen=True)
class BoundaryFile:
    dates: FieldDates
    units: str

    @classmethod
    def survey(cls, file: Dataset, spec: str) -> "BoundaryFile":
        narrow(file)
        north, *_ = (_variable(file, "vmr", edge) for edge in EDGES)
        array = LabelledArray.named(file, north.name)
        # A file for one month may have its date beside the fields, and not as an axis of them.
        times = array.times(_curtain_axes(array, "north").time)
        return cls(FieldDates.of(spec, array, times), _units(file, north))


class Boundary:
    """A field is read when a receptor first needs it."""

    def __init__(self, reading: Reading, files: list[BoundaryFile]) -> None:
        self.specs = [file.dates.spec for file in files]
        self.units = files[-1].units
        self._reading = reading
        dates = [file.dates for file in files]
        with remedied(reading.files.job_lines(self.specs[0], time="file name")):
            self.coverage, self._fields = in_time_order(dates, "background.boundary")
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
        with self._reading.files.open(self.specs[number]) as file:
            narrow(file)
            curtains = [_curtain(file, "vmr", edge, np.array([place])) for edge in EDGES]
            for edge, curtain in zip(EDGES, curtains, strict=True):
                units = _units(file, _variable(file, "vmr", edge))
                with remedied(file.job_lines(units="ppb")):
                    fraction = self._reading.gas.fraction(units, self.specs[number])
                curtain.values[...] *= fraction * (file.rules.scale or 1.0)
            return curtains


def _units(file: Dataset, variable: Variable) -> str:
    units = file.rules.units or variable.units
    if units:
        return units
    if np.nanmax(np.abs(variable.numbers()), initial=0.0) < _LARGEST_FRACTION:
        return "mol/mol"
    raise file.refusal(
        f"{file.path}: {variable.name} states no units, and is too large to be in mol/mol. Give "
        "them in the job, as in:",
        units="ppb",
    )


class Exits:
    """Where the particles of some receptors of an open file of footprints leave the domain.

    Air that enters there decays by exp(−age / lifetime) before it reaches the receptor.
    """

    def __init__(self, file: Dataset, places: np.ndarray, lifetime: float | None) -> None:
        self.path = file.path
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
    file: Dataset, particles: _Curtain, edge: str, places: np.ndarray, lifetime: float
) -> _Curtain:
    name = f"mean_age_particles_{edge[0]}"
    variable = file.find(name)
    remedy = "Add the ages, or give the background as data.background."
    if variable is None:
        raise InputError(
            f"{file.path} is for a gas with a lifetime of {lifetime:g} h, but has no {name}, "
            f"so the decay of the air from the boundary is not known. {remedy}"
        )
    hours = factor(variable.units.lower() or "hours", "hour") or np.nan
    ages = hours * _curtain(file, "mean_age_particles", edge, places).values
    is_used = particles.values > 0
    if ages.shape != is_used.shape or not np.all(ages[is_used] >= 0):
        raise InputError(f"{file.path}: {name} must hold an age wherever particles leave. {remedy}")
    surviving = np.exp(-np.where(is_used, ages, 0.0) / lifetime)
    return replace(particles, values=particles.values * surviving)


def _variable(file: Dataset, stem: str, edge: str) -> Variable:
    found = file.take(f"{stem}_{edge[0]}")
    if found is None:
        raise InputError(
            f"{file.path} has no {stem}_{edge[0]}. A boundary, or an offset for each edge, "
            "needs vmr_n, _e, _s and _w in its file and particle_locations_n, _e, _s and _w in "
            "the footprints'. Without them, use data.background."
        )
    return found


class _CurtainAxes(NamedTuple):
    time: int | None
    height: int
    heights: np.ndarray
    along: Position


def _curtain_axes(array: LabelledArray, edge: str) -> _CurtainAxes:
    kind = "lon" if edge in ("north", "south") else "lat"
    along = array.positions(only=kind).get(kind)
    others = [axis for axis in range(len(array.shape)) if along and axis not in along.axes]
    time = next((axis for axis in others if array.times(axis) is not None), None)
    rest = [axis for axis in others if axis != time]
    heights = array.file.take(array.dims[rest[0]], *_HEIGHT_NAMES) if array.dims and rest else None
    if along is None or len(rest) != 1 or heights is None or heights.size != array.shape[rest[0]]:
        raise InputError(
            f"{array.name} must have the axes height, {kind} and time, each with its coordinate."
        )
    return _CurtainAxes(time, rest[0], heights.numbers(), along)


def _curtain(file: Dataset, stem: str, edge: str, places: np.ndarray) -> _Curtain:
    variable = _variable(file, stem, edge)
    time, height, heights, along = _curtain_axes(LabelledArray.named(file, variable.name), edge)
    if time is None:
        values = variable.numbers().transpose(height, along.axes[0])[None]
    else:
        box = [slice(None)] * 3
        box[time] = slice(places.min(), places.max() + 1)
        values = variable.numbers(tuple(box), keep_single=True).transpose(time, height, *along.axes)
        values = values[places - places.min()]
    axis, order = Axis.of(along.values, edge in ("north", "south"))
    values = values[:, np.argsort(heights)][..., order]
    return _Curtain(values.astype(float), np.sort(heights), axis)


def _matched(field: _Curtain, leaving: _Curtain) -> np.ndarray | None:
    """A field's values where the particles are counted, if that is the same curtain."""
    places = leaving.along.places_in(field.along)
    if places is None or field.values.shape[1:] != leaving.values.shape[1:]:
        return None
    return field.values[0][:, places] if np.allclose(field.heights, leaving.heights, 1e-3) else None
