"""What a file of footprints says of itself. Its values are not read here.

NAME, PARIS and FLEXPART put many receptors in a file, along `time`. STILT writes a file for each
receptor, whose time and place are in the file's name; its `time` is that of the flux.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._grid.lattice import Axis, Lattice
from ..._grid.units import factor
from . import netcdf
from .netcdf import attribute, dimension, find, numbers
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
    period: float | None = None  # the window's hours
    height: float | None = None  # of the release, in metres above the ground
    # The hours from each slice to the receptor; None if the footprint is summed over time.
    lags: np.ndarray | None = None
    has_remainder: bool = False  # whether the last slice holds all that is older
    remainder: Companion | None = None  # if that slice is stored apart from the others
    total: Companion | None = None  # the sum of the slices, if the file has that too
    can_resolve: bool = False  # whether the file also has a variable that is resolved in time
    lifetime: float | None = None  # the hours in which the gas decays to 1/e; None if it is inert

    @property
    def flux_times(self) -> np.ndarray:
        """For each receptor and slice, the time of the flux that it sees."""
        return self.times[:, None] - (np.zeros(1) if self.lags is None else self.lags)

    @property
    def slice_hours(self) -> float:
        """The length of a slice of time."""
        gaps = np.diff(np.unique(np.zeros(1) if self.lags is None else self.lags))
        return float(gaps.min()) if len(gaps) else self.period or 1.0


def survey_footprints(spec: str, resolved: bool) -> FootprintFile:
    """With `resolved`, a variable that is resolved in time is preferred."""
    with netcdf.opened(spec) as (file, name):
        path = file.filepath()
        variable = _choose_variable(file, name, resolved)
        units = _units(file, variable)
        axes = _axes(file, variable)
        lat, lat_flipped = _axis(file, variable, "lat")
        lon, lon_flipped = _axis(file, variable, "lon")
        receptor = _lone_receptor(file, variable, axes)
        if receptor is None:
            timing = _many_receptors(file, variable, axes, units)
        else:
            axes = axes._replace(receptor=None, slice=axes.receptor)
            timing = _one_receptor(file, variable, receptor)
        _require_no_other_axis(file, variable, axes)
        found = FootprintFile(
            path=path,
            variable=variable.name,
            units=units,
            axes=axes,
            lattice=Lattice(lat, lon),
            flipped=(lat_flipped, lon_flipped),
            lifetime=_lifetime(file, variable),
            **timing,
        )
        if not np.isfinite(found.flux_times).all():
            raise InputError(f"{path} has a missing time. The file may be unfinished; check it.")
        if name is None and found.lags is None and find(file, *_RESOLVED) is not None:
            return replace(found, can_resolve=True)
        return found


def _choose_variable(file: Any, name: str | None, resolved: bool) -> Any:
    if name is not None:
        return file.variables[name]
    variable = find(file, *_RESOLVED, *_SUMMED) if resolved else find(file, *_SUMMED, *_RESOLVED)
    if variable is None:
        path = file.filepath()
        raise InputError(
            f"{path} has no variable fp, srr or foot. It has {netcdf.listed(file)}; name the "
            f'footprint, as in "{Path(path).name}:NAME".'
        )
    return variable


def _units(file: Any, variable: Any) -> str:
    """A resolved footprint that states none is in the units of the summed one."""
    units = attribute(variable, "units")
    summed = find(file, *_SUMMED)
    if not units and variable.name in _RESOLVED and summed is not None:
        units = attribute(summed, "units")
    if not units:
        raise InputError(
            f"{file.filepath()}: {variable.name} states no units. Give it a units attribute, such "
            'as "(mol/mol)/(mol/m2/s)".'
        )
    return units


def _axes(file: Any, variable: Any) -> Axes:
    """Taking an axis of dates to run over receptors."""
    lat, lon, time = (dimension(file, variable, kind) for kind in ("lat", "lon", "time"))
    if lat is None or lon is None:
        raise InputError(
            f"{file.filepath()}: {variable.name} has no lat and lon axes. Footprints must be on a "
            "regular grid of latitude and longitude."
        )
    lag_axes = [axis for axis, name in enumerate(variable.dimensions) if name in _LAG_AXES]
    return Axes(
        receptor=None if time is None else time[0],
        slice=lag_axes[0] if lag_axes else None,
        lat=lat[0],
        lon=lon[0],
    )


def _require_no_other_axis(file: Any, variable: Any, axes: Axes) -> None:
    for axis, size in enumerate(variable.shape):
        if size != 1 and axis not in axes:
            raise InputError(
                f"{file.filepath()}: {variable.name} has {size} entries along "
                f"{variable.dimensions[axis]}, which is not a date, H_back, lat or lon. Keep one "
                "of them, or sum over them."
            )


def _axis(file: Any, variable: Any, kind: str) -> tuple[Axis, bool]:
    """The variable's "lat" or "lon" in ascending order, and whether the file has it reversed."""
    found = dimension(file, variable, kind)
    assert found is not None
    coordinate = found[1]
    bounds = netcdf.bounds_of(file, coordinate)
    values = numbers(coordinate)
    if len(values) and np.all(np.abs(values) <= (720 if kind == "lon" else 90)):
        axis, order = Axis.of(values, kind == "lon", None if bounds is None else numbers(bounds))
        if np.all(np.diff(axis.centres) > 0) and np.all(np.abs(np.diff(order)) == 1):
            return axis, bool(order[0])
    raise InputError(
        f"{file.filepath()}: {coordinate.name} is not a run of degrees in order. Correct it."
    )


def _lone_receptor(file: Any, variable: Any, axes: Axes) -> Receptor | None:
    """The receptor of a file that is laid out as STILT's are; None for any other file."""
    if axes.slice is not None:
        return None
    receptor = receptor_in_name(file.filepath())
    if receptor is None and re.fullmatch(r"foot\d*", variable.name):
        raise InputError(
            f"{file.filepath()}: a STILT footprint has its receptor in its name, as in "
            "201507011900_-111.85_40.77_10_foot.nc (time, lon, lat, height) or "
            "stilt2015x07x01x19x00x40.77Nx111.85Wx00010.nc. Rename the file so."
        )
    if receptor is not None and variable.name in ("fp", "srr"):
        # These names are NAME's. The dates are the flux's only if they lead up to the receptor.
        dates = _dates(file, variable)
        if len(dates) < 2 or dates.max() > receptor.time + _MINUTE:
            return None
    return receptor


def _dates(file: Any, variable: Any) -> np.ndarray:
    time = dimension(file, variable, "time")
    return np.zeros(0) if time is None else netcdf.dates(file, time[1])


def _one_receptor(file: Any, variable: Any, receptor: Receptor) -> dict[str, Any]:
    """The fields of `FootprintFile` that tell of its receptor and slices."""
    lags = receptor.time - _dates(file, variable)
    # STILT dates a footprint that it has summed over time at the receptor. ICOS says so by name.
    is_aggregated = "aggreg" in Path(file.filepath()).name
    is_summed = len(lags) == 0 or (len(lags) == 1 and (lags[0] < _MINUTE or is_aggregated))
    return {
        "times": np.array([receptor.time]),
        "positions": np.array([[receptor.lat, receptor.lon]]),
        "height": receptor.height,
        "lags": None if is_summed else lags,
    }


def _many_receptors(file: Any, variable: Any, axes: Axes, units: str) -> dict[str, Any]:
    """The fields of `FootprintFile` that tell of its receptors and slices."""
    time = dimension(file, variable, "time")
    coordinate = find(file, "time") if time is None else time[1]
    if coordinate is None or (time is None and coordinate.size != 1):
        raise InputError(f"{file.filepath()}: {variable.name} has no time axis. Add its dates.")
    times, period = _windows(file, coordinate)
    fields: dict[str, Any] = {
        "times": times,
        "positions": np.column_stack([_release(file, k, len(times)) for k in ("lat", "lon")]),
        "period": period,
        "height": _release_height(file),
    }
    if axes.slice is None:
        return fields
    lags = _lags(file, variable.dimensions[axes.slice])
    stem = re.sub(r"(?i)_(time_resolved|HiTRes)$", "", variable.name)
    remainder = _companion(file, f"{stem}_residual", units)
    if remainder is not None:
        # It becomes one more slice, which is how fp_HiTRes stores it.
        lags = np.append(lags, lags[-1] + (lags[-1] - lags[-2] if len(lags) > 1 else 1.0))
    return fields | {
        "lags": lags,
        "has_remainder": remainder is not None or variable.dimensions[axes.slice] == "H_back",
        "remainder": remainder,
        "total": None if stem == variable.name else _companion(file, stem, units),
    }


def _companion(file: Any, name: str, footprint_units: str) -> Companion | None:
    variable = find(file, name)
    if variable is None:
        return None
    axes = _axes(file, variable)._replace(slice=None)
    _require_no_other_axis(file, variable, axes)
    units = attribute(variable, "units") or footprint_units
    scale = 1.0 if units == footprint_units else factor(units, footprint_units)
    if scale is None:
        raise InputError(
            f'{file.filepath()}: {variable.name} is in "{units}", which cannot be converted to the '
            f'"{footprint_units}" of the resolved footprint. Correct the one that is wrong.'
        )
    return Companion(variable.name, axes, scale)


def _windows(file: Any, time: Any) -> tuple[np.ndarray, float | None]:
    """When each receptor's window starts, and its hours if the file states them."""
    stamps, bounds = netcdf.dates(file, time).ravel(), netcdf.bounds_of(file, time)
    if bounds is not None and len(stamps):
        spans = netcdf.dates(file, time, bounds)
        if (period := float(np.median(np.ptp(spans, axis=1)))) > 0:
            return spans.min(axis=1), period
    stated = attribute(time, "period")
    hours = factor(re.sub(r"H$", "h", stated), "hour") if stated else None
    if stated and not hours:
        raise InputError(
            f'{file.filepath()}: the period of its time is "{stated}". Write it as in "1.0 hours".'
        )
    label = attribute(time, "label").lower()
    before = {"right": 1.0, "middle": 0.5, "centre": 0.5, "center": 0.5}.get(label, 0.0)
    if before and hours is None:
        raise InputError(
            f'{file.filepath()}: its time has the label "{label}" but no period, so the windows '
            'are not known. Give it a period, such as "1.0 hours".'
        )
    return stamps - before * (hours or 0.0), hours


def _release(file: Any, kind: str, count: int) -> np.ndarray:
    long = {"lat": "latitude", "lon": "longitude"}[kind]
    found = find(file, f"release_{kind}", f"release_{long}", f"site_{kind}", f"station_{long}")
    if found is not None and found.size in (1, count):
        return np.broadcast_to(numbers(found).astype(float).ravel(), count)
    return np.full(count, np.nan)


def _release_height(file: Any) -> float | None:
    """From a variable release_height, or from an attribute such as inlet_height = "100magl"."""
    variable = find(file, "release_height")
    if variable is not None:
        metres = factor(attribute(variable, "units") or "m", "m") or 1.0  # or else it is "magl"
        heights = numbers(variable)
        if np.isfinite(heights).any():
            return metres * float(np.nanmedian(heights))
    stated = re.match(r"[0-9]+\.?[0-9]*", attribute(file, "inlet_height"))
    return None if stated is None else float(stated[0])


def _lags(file: Any, name: str) -> np.ndarray:
    coordinate = file.variables.get(name)
    if coordinate is not None:
        hours = factor(attribute(coordinate, "units").lower() or "hours", "hour")
        lags = (hours or np.nan) * numbers(coordinate).astype(float)
        if len(lags) and lags[0] >= 0 and np.all(np.diff(lags) > 0):
            return lags
    raise InputError(f"{file.filepath()}: {name} must hold the hours back, ascending from 0.")


def _lifetime(file: Any, variable: Any) -> float | None:
    """For an inert gas, NAME's files have words such as "No loss applied", or a negative code."""
    for stated in (
        attribute(variable, "loss_lifetime_hrs"),
        attribute(file, "species_lifetime_hrs"),
    ):
        try:
            hours = float(stated)
        except ValueError:
            continue
        return hours if 0 < hours < np.inf else None
    return None


def common_lattice(files: Sequence[FootprintFile]) -> Lattice:
    """The grid of all the files. Those with one receptor each may show a part of it."""
    whole = [file for file in files if file.axes.receptor is not None]
    first = (whole or sorted(files, key=lambda file: -min(file.lattice.shape)))[0]
    lattice = first.lattice
    if not whole:
        lattice = Lattice(*(_union(kind, first, files) for kind in ("lat", "lon")))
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
    rows, columns = file.lattice.lat.places_in(lattice.lat), file.lattice.lon.places_in(lattice.lon)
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
