"""Which of a footprint's axes run over receptors, slices of time, latitude and longitude."""

from functools import lru_cache

import numpy as np

from ..._errors import InputError
from ..._files import LabelledArray
from ..._files.positions import Position
from ..._grid.lattice import Axis
from ..._grid.positions import lattice_positions
from .footprints import Axes

LAG_AXES = ("H_back", "resolution")


def label_of(array: LabelledArray) -> str:
    return f"{array.file.path}: {array.variable.name if array.variable else ''}"


def grid_positions(array: LabelledArray) -> tuple[Position, Position]:
    positions = lattice_positions(array)
    if positions is None:
        raise array.file.refusal(
            f"{label_of(array)} has no lat and lon axes. Footprints must be on a regular grid of "
            "latitude and longitude. If they are, name its coordinates:",
            lat="NAME",
            lon="NAME",
        )
    return positions


def find_axes(array: LabelledArray) -> Axes:
    """Taking an axis of dates to run over receptors."""
    lat, lon = (position.axes[0] for position in grid_positions(array))
    dims = array.dims or ()
    lag = next((axis for axis, dim in enumerate(dims) if dim in LAG_AXES), None)
    others = [axis for axis in range(len(dims)) if axis not in (lat, lon, lag)]
    dated = next((axis for axis in others if array.times(axis) is not None), None)
    return Axes(receptor=dated, slice=lag, lat=lat, lon=lon)


def require_no_other_axis(array: LabelledArray, axes: Axes) -> None:
    for axis in array.long_axes:
        if axis not in axes:
            dim = (array.dims or ())[axis]
            raise array.file.refusal(
                f"{label_of(array)} has {array.shape[axis]} entries along {dim}, which is not a "
                "date, H_back, lat or lon. Name its dates with `time`, or keep one entry:",
                keep={dim: 0},
            )


def ascending_axis(array: LabelledArray, position: Position, is_lon: bool) -> tuple[Axis, bool]:
    """A coordinate in ascending order, and whether the file has it reversed."""
    bounds = array.bounds(position)
    edges = None if bounds is None else bounds.tobytes()
    found = _axis_of(position.values.tobytes(), edges, is_lon)
    if found is None:
        raise InputError(
            f"{array.file.path}: {position.name} is not a run of degrees in order. Correct it."
        )
    return found


@lru_cache(maxsize=64)
def _axis_of(centres: bytes, edges: bytes | None, is_lon: bool) -> tuple[Axis, bool] | None:
    """It takes bytes, so that thousands of files on one grid can share the work."""
    values = np.frombuffer(centres)
    if not len(values) or not np.all(np.abs(values) <= (720 if is_lon else 90)):
        return None
    bounds = None if edges is None else np.frombuffer(edges).reshape(-1, 2)
    axis, order = Axis.of(values, is_lon, bounds)
    is_run = np.all(np.diff(axis.centres) > 0) and np.all(np.abs(np.diff(order)) == 1)
    return (axis, bool(order[0])) if is_run else None
