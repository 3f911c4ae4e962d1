"""What a file of footprints says of itself. Its values are not read here.

NAME, PARIS and FLEXPART put many receptors in a file, along `time`. STILT writes a file for each
receptor, whose time and place are in the file's name; its `time` is that of the flux.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._grid.lattice import Axis, Lattice
from ..._grid.periods import as_hours
from ..._grid.units import factor
from . import netcdf
from .netcdf import attribute, dimension, find, numbers

_SUMMED, _RESOLVED = ("fp", "srr", "foot"), ("fp_HiTRes", "fp_time_resolved")
_NUMBER = r"([-+]?[0-9]+\.?[0-9]*)"
_RECEPTOR = re.compile(rf"(?<![0-9])([0-9]{{10}}|[0-9]{{12}})_{_NUMBER}_{_NUMBER}_")


@dataclass(frozen=True)
class FootprintFile:
    path: str
    variable: str
    units: str
    # The variable's axes that run over receptors, slices of time, latitude and longitude.
    axes: tuple[int | None, int | None, int, int]
    lattice: Lattice
    flipped: tuple[bool, bool]  # whether the file's latitudes, and longitudes, descend
    # For each receptor: when its window starts, and its (lat, lon), which may be NaN.
    times: np.ndarray
    positions: np.ndarray
    period: float | None  # the window's hours
    lags: np.ndarray | None  # the hours from each slice to the receptor; None if summed over time
    has_remainder: bool  # whether the last slice holds all that is older
    can_resolve: bool  # whether the file also has a variable that is resolved in time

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
        usual = (*_RESOLVED, *_SUMMED) if resolved else (*_SUMMED, *_RESOLVED)
        variable = find(file, *([name] if name else usual))
        if variable is None:
            raise InputError(
                f"{path} has no variable fp, srr or foot. It has {netcdf.listed(file)}; name the "
                f'footprint, as in "{Path(path).name}:NAME".'
            )
        summed = find(file, *_SUMMED) if variable.name in _RESOLVED else None
        units = attribute(variable, "units") or (summed is not None and attribute(summed, "units"))
        if not units:
            raise InputError(
                f"{path}: {variable.name} states no units. Give it a units attribute, such as "
                '"(mol/mol)/(mol/m2/s)".'
            )
        lat, lon, time = (dimension(file, variable, kind) for kind in ("lat", "lon", "time"))
        if lat is None or lon is None:
            raise InputError(
                f"{path}: {variable.name} has no lat and lon axes. Footprints must be on a regular "
                "grid of latitude and longitude."
            )
        (lat_axis, lat_flipped), (lon_axis, lon_flipped) = (
            _axis(file, lat[1]),
            _axis(file, lon[1], 1),
        )
        dims = variable.dimensions
        back = dims.index("H_back") if "H_back" in dims else None
        named = _RECEPTOR.search(Path(path).name) if variable.name not in ("fp", "srr") else None
        axes: tuple[int | None, int | None]
        if back is None and (named or variable.name == "foot"):
            axes, period = (None, time and time[0]), None
            times, positions = _named_receptor(path, named)
            lags = time and times[0] - netcdf.dates(file, time[1])
            # STILT dates a footprint that it has summed over time at the receptor.
            lags = None if lags is None or (len(lags) == 1 and lags[0] < 1 / 60) else lags
        else:
            coordinate = find(file, "time") if time is None else time[1]
            if coordinate is None or (time is None and coordinate.size != 1):
                raise InputError(f"{path}: {variable.name} has no time axis. Add its dates.")
            axes = (time and time[0], back)
            times, period = _windows(file, coordinate)
            positions = np.column_stack([_release(file, k, len(times)) for k in ("lat", "lon")])
            lags = None if back is None else _lags(file)
        for axis, size in enumerate(variable.shape):
            if size != 1 and axis not in (*axes, lat[0], lon[0]):
                raise InputError(
                    f"{path}: {variable.name} has {size} entries along {dims[axis]}, which is not "
                    "a date, H_back, lat or lon. Keep one of them, or sum over them."
                )
        if not np.isfinite(times).all() or (lags is not None and not np.isfinite(lags).all()):
            raise InputError(f"{path} has a missing time. The file may be unfinished; check it.")
        return FootprintFile(
            path=path,
            variable=variable.name,
            units=units,
            axes=(*axes, lat[0], lon[0]),
            lattice=Lattice(lat_axis, lon_axis),
            flipped=(lat_flipped, lon_flipped),
            times=times,
            positions=positions,
            period=period,
            lags=lags,
            has_remainder=back is not None,
            can_resolve=name is None and lags is None and find(file, *_RESOLVED) is not None,
        )


def _axis(file: Any, coordinate: Any, is_lon: int = 0) -> tuple[Axis, bool]:
    bounds, values = netcdf.bounds_of(file, coordinate), numbers(coordinate)
    if len(values) and np.all(np.abs(values) <= (720 if is_lon else 90)):
        axis, order = Axis.of(values, bool(is_lon), None if bounds is None else numbers(bounds))
        if np.all(np.diff(axis.centres) > 0) and np.all(np.abs(np.diff(order)) == 1):
            return axis, bool(order[0])
    raise InputError(
        f"{file.filepath()}: {coordinate.name} is not a run of degrees in order. Correct it."
    )


def _named_receptor(path: str, named: re.Match[str] | None) -> tuple[np.ndarray, np.ndarray]:
    try:
        when = datetime.strptime(named[1].ljust(12, "0") if named else "", "%Y%m%d%H%M")
    except ValueError:
        raise InputError(
            f"{path}: a STILT footprint has its receptor in its name, as in "
            "201507011900_-111.85_40.77_10_foot.nc (time, lon, lat, height). Rename the file so."
        ) from None
    assert named is not None
    return as_hours(np.array([when], "datetime64")), np.array([[named[3], named[2]]], float)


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


def _lags(file: Any) -> np.ndarray:
    back = file.variables.get("H_back")
    hours = None if back is None else factor(attribute(back, "units").lower() or "hours", "hour")
    if hours is None or np.any(np.diff(lags := hours * numbers(back)) <= 0) or lags[0] < 0:
        raise InputError(f"{file.filepath()}: H_back must hold the hours back, ascending from 0.")
    return lags


def common_lattice(files: Sequence[FootprintFile]) -> Lattice:
    """The grid of all the files. Those with one receptor each may show a part of it."""
    whole = [file for file in files if file.axes[0] is not None]
    first = (whole or sorted(files, key=lambda file: -min(file.lattice.shape)))[0]
    lattice = first.lattice
    if not whole:
        lattice = Lattice(*(_union(kind, first, files) for kind in ("lat", "lon")))
    for file in files:
        if corner(file, lattice) is None or (
            file.axes[0] is not None and file.lattice.shape != lattice.shape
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
