"""The receptors of a file of footprints, and the slices of time that each one sees.

NAME, PARIS and FLEXPART put many receptors in a file, along `time`. STILT writes a file for each
receptor, whose time and place are in the file's name; its `time` is that of the flux.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._files import Dataset, LabelledArray, Times
from ..._files.keep import leading_number
from ..._files.zones import parse_zone, to_utc
from ..._grid.units import factor
from .footprint_axes import (
    LAG_AXES,
    find_axes,
    label_of,
    require_no_other_axis,
)
from .footprints import Axes, Companion
from .stilt import Receptor, receptor_in_name

_MINUTE = 1 / 60


def stem_of(name: str) -> str:
    """The name of the summed footprint that goes with a resolved one."""
    return re.sub(r"(?i)_(time_resolved|HiTRes)$", "", name)


def lone_receptor(array: LabelledArray) -> Receptor | None:
    """The receptor of a file that is laid out as STILT's are; None for any other file."""
    file = array.file
    assert array.variable is not None
    if set(LAG_AXES) & set(array.dims or ()):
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
        dates = _dates(array, find_axes(array).receptor)
        if len(dates) < 2 or dates.max() > receptor.time + _MINUTE:
            return None
    return receptor


def _dates(array: LabelledArray, axis: int | None) -> np.ndarray:
    dates = None if axis is None else array.dates(axis)
    return np.zeros(0) if dates is None else dates


def one_receptor(array: LabelledArray, axes: Axes, receptor: Receptor) -> dict[str, Any]:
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


def many_receptors(array: LabelledArray, axes: Axes, units: str) -> dict[str, Any]:
    """The fields of `FootprintFile` that tell of its receptors and slices."""
    file = array.file
    assert array.variable is not None and array.dims is not None
    times = array.times(axes.receptor)
    if times is None:
        raise file.refusal(
            f"{label_of(array)} has no time axis. Add its dates, or say where they are, as in:",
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
    stem = stem_of(array.variable.name)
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
    axes = find_axes(array)._replace(slice=None)
    require_no_other_axis(array, axes)
    units = array.units or footprint_units
    scale = 1.0 if units == footprint_units else factor(units, footprint_units)
    if scale is None:
        raise file.refusal(
            f'{label_of(array)} is in "{units}", which cannot be converted to the '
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
