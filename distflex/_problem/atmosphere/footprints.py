"""What a file of footprints says of itself. Its values are not read here.

NAME, PARIS and FLEXPART put many receptors in a file, along `time`. STILT writes a file for each
receptor, whose time and place are in the file's name; its `time` is that of the flux.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._files import Dataset, LabelledArray, Times, Variable
from ..._files.keep import kept_along, leading_number
from ..._files.positions import Position
from ..._files.zones import parse_zone, to_utc
from ..._grid.lattice import Axis, Lattice
from ..._grid.positions import lattice_positions
from ..._grid.units import factor
from .stilt import Receptor, receptor_in_name

_SUMMED = ("fp", "srr", "foot", "foot1")
_RESOLVED = ("fp_HiTRes", "fp_time_resolved", "srr_time_resolved")
_LAG_AXES = ("H_back", "resolution")
_MINUTE = 1 / 60


class Axes(NamedTuple):
    """The place of each kind of axis among a variable's, or None if it has none."""

    receptor: int | None
    slice: int | None  # of the flux's time
    lat: int
    lon: int


@dataclass(frozen=True)
class Companion:
    """Another variable of the file, with one map for each receptor."""

    variable: str
    axes: Axes
    scale: float  # from its units to the footprint's


@dataclass(frozen=True)
class FootprintFile:
    path: str
    variable: str
    units: str
    axes: Axes
    lattice: Lattice
    flipped: tuple[bool, bool]  # whether the file's latitudes, and longitudes, descend
    # For each receptor: when its window starts, and its (lat, lon), which may be NaN.
    times: np.ndarray
    positions: np.ndarray
    kept: np.ndarray  # whether the job's `keep` leaves it
    spec: str  # "FILE" or "FILE:NAME", as the job gave it
    period: float | None = None  # the window's hours
    height: float | None = None  # of the release, in metres above the ground
    into: float = 0.0  # how far into a window of unknown length its time lies
    # The hours from each slice to the receptor; None if the footprint is summed over time.
    lags: np.ndarray | None = None
    has_remainder: bool = False  # whether the last slice holds all that is older
    remainder: Companion | None = None  # if that slice is stored apart from the others
    total: Companion | None = None  # the sum of the slices, if the file has that too
    can_resolve: bool = False  # whether the file also has a variable that is resolved in time
    lifetime: float | None = None  # the hours in which the gas decays to 1/e; None if it is inert
    levels: int | None = None  # for a column: how many of the retrieval's lowest were modelled

    @property
    def flux_times(self) -> np.ndarray:
        """For each receptor and slice, the time of the flux that it sees."""
        return self.times[:, None] - (np.zeros(1) if self.lags is None else self.lags)

    @property
    def slice_hours(self) -> float:
        """The length of a slice of time."""
        gaps = np.diff(np.unique(np.zeros(1) if self.lags is None else self.lags))
        return float(gaps.min()) if len(gaps) else self.period or 1.0


def survey_footprints(file: Dataset, spec: str, resolved: bool) -> FootprintFile:
    """With `resolved`, a variable that is resolved in time is preferred."""
    array = LabelledArray.named(file, _choose_variable(file, resolved).name)
    assert array.variable is not None
    name = array.variable.name
    units = _units(array)
    lat, lon = _positions(array)
    receptor = _lone_receptor(array)
    axes = _axes(array)
    if receptor is not None:
        axes = axes._replace(receptor=None, slice=axes.receptor)
    array.apply_keep(spared=axes.receptor, has_observations=True)
    _require_no_other_axis(array, axes)
    if receptor is None:
        timing = _many_receptors(array, axes, units)
    else:
        timing = _one_receptor(array, axes, receptor)
    if file.picks:
        lat, lon = _positions(array)
    lat_axis, lat_flipped = _ascending(array, lat, is_lon=False)
    lon_axis, lon_flipped = _ascending(array, lon, is_lon=True)
    dims = array.dims or ()
    receptors = None if axes.receptor is None else dims[axes.receptor]
    found = FootprintFile(
        path=str(file.path),
        spec=spec,
        variable=name,
        units=units,
        axes=axes,
        lattice=Lattice(lat_axis, lon_axis),
        flipped=(lat_flipped, lon_flipped),
        kept=kept_along(file, receptors, len(timing["times"])),
        lifetime=_lifetime(array),
        levels=_modelled_levels(array),
        **timing,
    )
    if not np.isfinite(found.flux_times).all():
        raise InputError(f"{file.path} has a missing time. The file may be unfinished; check it.")
    doubt_other_footprints(file, array.variable, units, {dims[axes.lat], dims[axes.lon]})
    can_resolve = file.wanted is None and found.lags is None and file.find(*_RESOLVED) is not None
    return replace(found, can_resolve=can_resolve)


def doubt_other_footprints(file: Dataset, own: Variable, units: str, cell_dims: set[str]) -> None:
    """Another array with a footprint's axes and units may hold a part of its influence."""
    # The same footprint is often stored twice: summed over time, and resolved with its remainder.
    stem = _stem(own.name)
    resolved = file.find(f"{stem}_time_resolved", f"{stem}_HiTRes")
    versions = [file.find(stem), resolved, file.find(f"{stem}_HiTRes")]
    if resolved is not None and own.name == stem:
        versions.append(file.find(f"{stem}_residual"))
    for other in file.variables:
        if other.name == own.name or other in versions or not cell_dims <= set(other.dims or ()):
            continue
        if other.units:
            is_alike = other.units == units or factor(other.units, units) is not None
        else:
            is_alike = len(other.shape) > len(cell_dims) or stem in other.leaf
        if is_alike:
            reason = (
                f"It has the axes of {own.name!r}, and could be in its units, so it may hold a "
                "part of the footprint."
            )
            file.doubt(other, reason)


def _stem(name: str) -> str:
    return re.sub(r"(?i)_(time_resolved|HiTRes)$", "", name)


def _choose_variable(file: Dataset, resolved: bool) -> Variable:
    if file.wanted is not None:
        return file.require(file.wanted)
    variable = file.find(*_RESOLVED, *_SUMMED) if resolved else file.find(*_SUMMED, *_RESOLVED)
    if variable is None:
        raise InputError(
            f"{file.path} has no variable fp, srr or foot. It has {file.listed()}; name the "
            f'footprint, as in "{file.path.name}:NAME".'
        )
    return variable


def _label(array: LabelledArray) -> str:
    return f"{array.file.path}: {array.variable.name if array.variable else ''}"


def _units(array: LabelledArray) -> str:
    """A resolved footprint that states none is in the units of the summed one."""
    if array.units:
        return array.units
    summed = array.file.find(*_SUMMED)
    if array.variable and array.variable.name in _RESOLVED and summed and summed.units:
        return summed.units
    raise array.file.refusal(
        f"{_label(array)} states no units. Give them in the job, as in:",
        units="(mol/mol)/(mol/m2/s)",
    )


def _positions(array: LabelledArray) -> tuple[Position, Position]:
    positions = lattice_positions(array)
    if positions is None:
        raise array.file.refusal(
            f"{_label(array)} has no lat and lon axes. Footprints must be on a regular grid of "
            "latitude and longitude. If they are, name its coordinates:",
            lat="NAME",
            lon="NAME",
        )
    return positions


def _axes(array: LabelledArray) -> Axes:
    """Taking an axis of dates to run over receptors."""
    lat, lon = (position.axes[0] for position in _positions(array))
    dims = array.dims or ()
    lag = next((axis for axis, dim in enumerate(dims) if dim in _LAG_AXES), None)
    others = [axis for axis in range(len(dims)) if axis not in (lat, lon, lag)]
    dated = next((axis for axis in others if array.times(axis) is not None), None)
    return Axes(receptor=dated, slice=lag, lat=lat, lon=lon)


def _require_no_other_axis(array: LabelledArray, axes: Axes) -> None:
    for axis in array.long_axes:
        if axis not in axes:
            dim = (array.dims or ())[axis]
            raise array.file.refusal(
                f"{_label(array)} has {array.shape[axis]} entries along {dim}, which is not a "
                "date, H_back, lat or lon. Name its dates with `time`, or keep one entry:",
                keep={dim: 0},
            )


def _ascending(array: LabelledArray, position: Position, is_lon: bool) -> tuple[Axis, bool]:
    """A coordinate in ascending order, and whether the file has it reversed."""
    bounds = array.bounds(position)
    edges = None if bounds is None else bounds.tobytes()
    found = _ascending_axis(position.values.tobytes(), edges, is_lon)
    if found is None:
        raise InputError(
            f"{array.file.path}: {position.name} is not a run of degrees in order. Correct it."
        )
    return found


@lru_cache(maxsize=64)
def _ascending_axis(centres: bytes, edges: bytes | None, is_lon: bool) -> tuple[Axis, bool] | None:
    """It takes bytes, so that thousands of files on one grid can share the work."""
    values = np.frombuffer(centres)
    if not len(values) or not np.all(np.abs(values) <= (720 if is_lon else 90)):
        return None
    bounds = None if edges is None else np.frombuffer(edges).reshape(-1, 2)
    axis, order = Axis.of(values, is_lon, bounds)
    is_run = np.all(np.diff(axis.centres) > 0) and np.all(np.abs(np.diff(order)) == 1)
    return (axis, bool(order[0])) if is_run else None


def _lone_receptor(array: LabelledArray) -> Receptor | None:
    """The receptor of a file that is laid out as STILT's are; None for any other file."""
    file = array.file
    assert array.variable is not None
    if set(_LAG_AXES) & set(array.dims or ()):
        return None
    receptor = receptor_in_name(str(file.path))
    given = array.times(None) if file.rules.time else None
    if given is not None and len(given.stamps) == 1:
        # The job has said where the receptor's time is. Any axis of dates is then the flux's.
        file.rules = replace(file.rules, time=(), time_format=None, stamp=None)
        array.forget_times()
        time = float(given.starts[0])
        if receptor is not None:
            return replace(receptor, time=time)
        lat, lon = (float(_release(file, kind, 1)[0]) for kind in ("lat", "lon"))
        return Receptor(time, lat, lon, _release_height(file))
    if receptor is None:
        if re.fullmatch(r"foot\d*", array.variable.name) and not file.rules.time:
            raise file.refusal(
                f"{file.path}: a STILT footprint has its receptor in its name, as in "
                "201507011900_-111.85_40.77_10_foot.nc (time, lon, lat, height) or "
                "stilt2015x07x01x19x00x40.77Nx111.85Wx00010.nc. For another, add lines such as:",
                time="file name",
                time_format="%Y%m%d%H",
            )
        return None
    zone = parse_zone(file.rules.zone or "UTC")
    assert zone is not None
    receptor = replace(receptor, time=float(to_utc(np.array([receptor.time]), zone)[0]))
    if array.variable.name in ("fp", "srr"):
        # These names are NAME's. The dates are the flux's only if they lead up to the receptor.
        dates = _dates(array, _axes(array).receptor)
        if len(dates) < 2 or dates.max() > receptor.time + _MINUTE:
            return None
    return receptor


def _dates(array: LabelledArray, axis: int | None) -> np.ndarray:
    dates = None if axis is None else array.dates(axis)
    return np.zeros(0) if dates is None else dates


def _one_receptor(array: LabelledArray, axes: Axes, receptor: Receptor) -> dict[str, Any]:
    """The fields of `FootprintFile` that tell of its receptor and slices."""
    lags = receptor.time - _dates(array, axes.slice)
    # STILT dates a footprint that it has summed over time at the receptor. ICOS says so by name.
    is_aggregated = "aggreg" in array.file.path.name
    is_summed = len(lags) == 0 or (len(lags) == 1 and (lags[0] < _MINUTE or is_aggregated))
    if not is_summed and lags.min() < -1:
        array.file.warn(
            f"{array.file.path} has slices up to {-lags.min():g} h after its receptor's time. If "
            "its dates are those of receptors, name them:",
            time=(array.dims or ())[axes.slice or 0],
        )
    return {
        "times": np.array([receptor.time]),
        "positions": np.array([[receptor.lat, receptor.lon]]),
        "height": receptor.height,
        "lags": None if is_summed else lags,
    }


def _many_receptors(array: LabelledArray, axes: Axes, units: str) -> dict[str, Any]:
    """The fields of `FootprintFile` that tell of its receptors and slices."""
    file = array.file
    assert array.variable is not None and array.dims is not None
    times = array.times(axes.receptor)
    if times is None:
        raise file.refusal(
            f"{_label(array)} has no time axis. Add its dates, or say where they are, as in:",
            time="file name",
        )
    count = len(times.stamps)
    fields = _windows(times) | {
        "positions": np.column_stack([_release(file, kind, count) for kind in ("lat", "lon")]),
        "height": _release_height(file),
    }
    if axes.slice is None:
        return fields
    lags = _lags(file, array.dims[axes.slice])
    stem = _stem(array.variable.name)
    remainder = _companion(file, f"{stem}_residual", units)
    if remainder is not None:
        # It becomes one more slice, which is how fp_HiTRes stores it.
        lags = np.append(lags, lags[-1] + (lags[-1] - lags[-2] if len(lags) > 1 else 1.0))
    return fields | {
        "lags": lags,
        "has_remainder": remainder is not None or array.dims[axes.slice] == "H_back",
        "remainder": remainder,
        "total": None if stem == array.variable.name else _companion(file, stem, units),
    }


def _companion(file: Dataset, name: str, footprint_units: str) -> Companion | None:
    variable = file.find(name)
    if variable is None:
        return None
    array = LabelledArray.named(file, variable.name)
    axes = _axes(array)._replace(slice=None)
    _require_no_other_axis(array, axes)
    units = array.units or footprint_units
    scale = 1.0 if units == footprint_units else factor(units, footprint_units)
    if scale is None:
        raise file.refusal(
            f'{_label(array)} is in "{units}", which cannot be converted to the '
            f'"{footprint_units}" of the resolved footprint. Give the units of both:',
            units=footprint_units,
        )
    return Companion(variable.name, axes, scale)


def _windows(times: Times) -> dict[str, Any]:
    """When each receptor's window starts, and its hours if they are known."""
    if times.bounds is not None and len(times.bounds):
        period = float(np.median(np.diff(times.bounds)))
        if period > 0:
            return {"times": times.starts, "period": period}
    into = times.into or 0.0
    if times.period is None:
        return {"times": times.stamps, "into": into}
    return {"times": times.stamps - into * times.period, "period": times.period}


def _release(file: Dataset, kind: str, count: int) -> np.ndarray:
    long = {"lat": "latitude", "lon": "longitude"}[kind]
    found = file.take(f"release_{kind}", f"release_{long}", f"site_{kind}", f"station_{long}")
    if found is not None and found.size in (1, count):
        return np.broadcast_to(found.numbers().ravel(), count)
    return np.full(count, np.nan)


def _release_height(file: Dataset) -> float | None:
    """From a variable release_height, or from an attribute such as inlet_height = "100magl"."""
    variable = file.take("release_height")
    if variable is not None:
        metres = factor(variable.units or "m", "m") or 1.0  # or else it is "magl"
        heights = variable.numbers()
        if np.isfinite(heights).any():
            return metres * float(np.nanmedian(heights))
    stated = leading_number(file.attribute("inlet_height", "release_height", "inlet"))
    return None if np.isnan(stated) else stated


def _lags(file: Dataset, name: str) -> np.ndarray:
    coordinate = file.take(name)
    if coordinate is not None:
        hours = factor(coordinate.units.lower() or "hours", "hour")
        lags = (hours or np.nan) * coordinate.numbers()
        if len(lags) and lags[0] >= 0 and np.all(np.diff(lags) > 0):
            return lags
    raise InputError(f"{file.path}: {name} must hold the hours back, ascending from 0.")


def _lifetime(array: LabelledArray) -> float | None:
    """For an inert gas, NAME's files have words such as "No loss applied", or a negative code."""
    for stated in (
        array.attribute("loss_lifetime_hrs"),
        array.file.attribute("species_lifetime_hrs"),
    ):
        try:
            hours = float(stated)
        except ValueError:
            continue
        return hours if 0 < hours < np.inf else None
    return None


def _modelled_levels(array: LabelledArray) -> int | None:
    stated = re.match(r"[0-9]+", array.file.attribute("max_level"))
    return None if stated is None else int(stated[0]) or None


def common_lattice(files: Sequence[FootprintFile]) -> Lattice:
    """The grid of all the files. Those with one receptor each may show a part of it."""
    whole = [file for file in files if file.axes.receptor is not None]
    first = (whole or sorted(files, key=lambda file: -min(file.lattice.shape)))[0]
    lattice = first.lattice
    if not whole:
        union = Lattice(*(_union(kind, first, files) for kind in ("lat", "lon")))
        lattice = lattice if union.shape == lattice.shape else union
    for file in files:
        if corner(file, lattice) is None or (
            file.axes.receptor is not None and file.lattice.shape != lattice.shape
        ):
            raise InputError(
                f"The footprints are on different grids: {first.path} has {first.lattice}, but "
                f"{file.path} has {file.lattice}. Put them all on one grid."
            )
    if not np.isfinite(lattice.areas).all():
        raise InputError(f"{first.path} has one row or column of cells. Give its axes bounds.")
    return lattice


def corner(file: FootprintFile, lattice: Lattice) -> tuple[np.ndarray, np.ndarray] | None:
    """The lattice's rows and columns at which a file's lie, in ascending order."""
    if file.lattice is lattice:
        return np.arange(len(lattice.lat)), np.arange(len(lattice.lon))
    rows = file.lattice.lat.places_in(lattice.lat)
    columns = file.lattice.lon.places_in(lattice.lon)
    return None if rows is None or columns is None else (rows, columns)


def _union(kind: str, first: FootprintFile, files: Sequence[FootprintFile]) -> Axis:
    axis: Axis = getattr(first.lattice, kind)
    if axis.step is None:
        return axis
    ends = np.array([getattr(file.lattice, kind).centres[[0, -1]] for file in files])
    if axis.is_lon:
        ends -= 360 * np.rint((ends.mean(axis=1) - axis.centres.mean()) / 360)[:, None]
    count = round((ends.max() - ends.min()) / axis.step) + 1
    if count == len(axis):
        return axis
    return Axis.of(np.linspace(ends.min(), ends.max(), count), axis.is_lon)[0]


def sharing_axes(files: list[FootprintFile]) -> list[FootprintFile]:
    """The same files with one copy of each grid, since thousands of them go to every rank."""
    seen: dict[tuple[bytes, bytes], Lattice] = {}
    keys = [(f.lattice.lat.edges.tobytes(), f.lattice.lon.edges.tobytes()) for f in files]
    return [
        replace(file, lattice=seen.setdefault(key, file.lattice))
        for file, key in zip(files, keys, strict=True)
    ]
