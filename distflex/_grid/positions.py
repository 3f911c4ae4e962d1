"""Finding a file's latitudes and longitudes, and matching them to the cells."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._errors import InputError
from .._files import Source, column_key, open_value
from .._operators.correlations import unit_vectors
from .grid import Cells

# Degrees within which two positions are the same: float32, or three decimals, rounds by less.
SAME = 1e-3

_FILLER = r"cells?|grid|box|pixel|nav|cent(er|re|roid)s?|mid|deg(rees?)?|dd|north|east|[nec]"
_PROJECTED = {
    "projection_y_coordinate": "y",
    "projection_x_coordinate": "x",
    "grid_latitude": "y",
    "grid_longitude": "x",
}


@dataclass(frozen=True)
class Position:
    """A coordinate. `values` has an axis for each of the array's `axes`, which rise."""

    name: str
    axes: tuple[int, ...]
    values: np.ndarray
    is_projected: bool = False

    def spread(self, axes: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
        """Its value at each point of some axes, which include its own, in C order."""
        own = self.values.reshape([shape[a] if a in self.axes else 1 for a in axes])
        return np.broadcast_to(own, [shape[a] for a in axes]).ravel()


def kind_of(name: str, attrs: dict[str, Any]) -> str | None:
    """By any of CF's marks or a usual name, "lat" or "lon"; or else "y" or "x" for a coordinate
    that runs north or east, but may not be the latitude or longitude of a cell's centre."""
    units, standard, long, axis = (
        str(attrs.get(key, "")).strip().lower()
        for key in ("units", "standard_name", "long_name", "axis")
    )
    if standard in _PROJECTED:
        return _PROJECTED[standard]
    spaced = column_key(re.sub("(?<=[a-z])(?=L[ao])", " ", name))
    words = [column_key(word) for word in re.findall("[a-z]+", spaced)]
    core = "".join(word for word in words if not re.fullmatch(_FILLER, word))
    for kind, full, toward in (("lat", "latitude", "n(orth)?"), ("lon", "longitude", "e(ast)?")):
        by_name = re.fullmatch(f"[xc]?({kind}s?|{full}s?|{full[:4]})", core)
        if (
            by_name
            or full in (standard, long)
            or re.fullmatch(f"(deg(rees?)?|°)[_ ]?{toward}", units)
        ):
            return kind
    for kind, others in (("y", "lat|rlat|northing"), ("x", "lon|rlon|easting")):
        if kind in (core, axis) or any(re.fullmatch(others, word) for word in words):
            return kind
    return None


def find_positions(source: Source, skip: int | None = None) -> dict[str, Position]:
    """The best coordinate of each kind, leaving out those along the axis `skip`."""
    best: dict[str, Any] = {}
    for name, axes, attrs, read in _candidates(source):
        if skip not in axes and (kind := kind_of(name, attrs)):
            # A dimension's own coordinate comes before one such as each observation's position.
            is_own = bool(source.dims) and name in (source.dims or ())
            rank = (is_own, column_key(name) == kind, math.prod(source.shape[a] for a in axes))
            if kind not in best or rank > best[kind][0]:
                best[kind] = (rank, name, axes, attrs, read)
    if "lat" in best and "lon" in best:
        best = {kind: best[kind] for kind in ("lat", "lon")}
    return {kind: _position(*found[1:]) for kind, found in best.items()}


def _candidates(source: Source) -> Iterator[tuple[str, tuple[int, ...], Any, Callable[[], Any]]]:
    for name, values in source.coord_sources.items():
        yield name, source.coord_axes[name], values.attrs, values.read
    table = source.table
    for column, name in enumerate(table.names if table else ()):
        attrs = {"units": table.units(column) or ""}
        is_position = column != source.column and kind_of(name, attrs)
        if is_position and (table.holds_numbers(column) or column_key(name) in ("lat", "lon")):
            yield name, (0,), attrs, partial(table.numbers, column)


def _position(name: str, axes: tuple[int, ...], attrs: Any, read: Callable[[], Any]) -> Position:
    values, axes = read().transpose(np.argsort(axes)), tuple(sorted(axes))
    # A regular grid's lat(y, x) is the same along x.
    for at in reversed(range(len(axes))):
        if len(axes) > 1 and values.size and (values == values.take([0], at)).all():
            values, axes = values.take(0, at), axes[:at] + axes[at + 1 :]
    units = str(attrs.get("units", "")).lower()
    is_length = bool(re.fullmatch("k?m|(kilo)?met(er|re)s?", units))
    projected = is_length or str(attrs.get("standard_name")) in _PROJECTED
    return Position(name, axes, np.degrees(values) if units[:3] == "rad" else values, projected)


def beside(source: Source, cells: Cells) -> dict[str, Position]:
    """The arrays lat and lon that share a file with an array that has no named axes, as in .npz
    or .mat, where their sizes fit. If both orders fit, that of the cells is taken."""
    names = {kind_of(name.rpartition("/")[2], {}): name for name in source.others}
    if source.dims is not None or not {"lat", "lon"} <= {*names}:
        return {}
    values = {}
    for kind in ("lat", "lon"):
        with open_value(f"{source.path}:{names[kind]}", kind) as other:
            values[kind] = other.read().squeeze()
    long = tuple(axis for axis, n in enumerate(source.shape) if n > 1)
    order = -1 if len(cells) > 1 and cells.lat[0] != cells.lat[1] else 1
    # The cells run along the last axes, or else the first, as a list, a map, or its two sides.
    ends = [long[-1:], long[:1], long[-2:], long[:2]]
    sides = [(end[:1], end[1:])[::way] for end in ends[2:] for way in (order, -order)]
    together = [(end, end) for end in ends if math.prod(source.shape[a] for a in end) == len(cells)]
    for pair in together + sides:
        fits = [tuple(source.shape[a] for a in axes) for axes in pair]
        if all(pair) and fits == [array.shape for array in values.values()]:
            return {
                kind: _position(names[kind], axes, {}, values[kind].copy)
                for kind, axes in zip(values, pair, strict=True)
            }
    return {}


def position_axes(source: Source) -> dict[str, tuple[int, np.ndarray]]:
    """For "lat" and "lon", the one axis that it runs along and its values; empty without both."""
    found = find_positions(source)
    if not has_both(found, source.name) or any(len(one.axes) > 1 for one in found.values()):
        return {}
    return {kind: (one.axes[0], one.values) for kind, one in found.items()}


def has_both(found: dict[str, Position], name: str) -> bool:
    """Whether there are a latitude and a longitude, which must then be complete."""
    both = "lat" in found and "lon" in found
    if both and not all(np.isfinite(one.values).all() for one in found.values()):
        raise InputError(f"{name} has a missing latitude or longitude. Fill it in.")
    return both


def match_points(cells: Cells, lat: np.ndarray, lon: np.ndarray, name: str) -> np.ndarray:
    """For each cell, which of the given positions it is at."""
    if len(lat) != len(cells):
        raise InputError(
            f"{name} has {len(lat)} positions, but the grid has {len(cells)} cells. "
            "Give one row for each cell."
        )
    theirs, ours = unit_vectors(lat, lon), unit_vectors(cells.lat, cells.lon)
    if len(bad := np.flatnonzero(~np.isfinite(theirs).all(axis=1))):
        raise InputError(f"{name}: position {bad[0] + 1} has no latitude or longitude. Fill it in.")
    if np.abs(theirs - ours).max() <= np.radians(SAME / 20):
        return np.arange(len(cells))
    return _nearest(theirs, ours, cells, name)


def match_axis(cells: Cells, kind: str, values: np.ndarray, name: str) -> np.ndarray:
    """For each cell, the place of its latitude or longitude among the values."""
    ours = cells.lat if kind == "lat" else cells.lon
    places = _nearest(unit_vectors(0 * values, values), unit_vectors(0 * ours, ours), cells, name)
    used = np.unique(places)
    if len(used) > 2 and np.diff(used).min() > 1:
        raise InputError(f"{name} has a finer {kind} spacing than the model. Regrid it first.")
    return places


def _nearest(theirs: np.ndarray, ours: np.ndarray, cells: Cells, name: str) -> np.ndarray:
    distances, places = KDTree(theirs).query(ours, k=2)
    # On a very fine grid, a match must also be far nearer than the runner-up.
    clear = (distances[:, 0] <= 0.1 * distances[:, 1]) | (distances[:, 1] <= np.radians(SAME / 20))
    missed = np.flatnonzero((distances[:, 0] > np.radians(SAME)) | ~clear)
    if len(missed):
        cell = missed[0]
        raise InputError(
            f"{name} is not on the model's grid: its coordinates miss the cell at lat "
            f"{cells.lat[cell]:g}, lon {cells.lon[cell]:g} by "
            f"{np.degrees(distances[cell, 0]):.3g} degrees. Regrid it to the model's cell centres."
        )
    return places[:, 0]
