"""Matching an array's latitudes and longitudes to the cells."""

import itertools
import math
import re
from contextlib import suppress

import numpy as np
from scipy.spatial import KDTree

from .._errors import InputError
from .._files import LabelledArray, Variable, column_key
from .._files.positions import Placed, Position, kind_by_marks
from .._operators.correlations import unit_vectors
from .grid import Cells

SAME = 1e-3
"""Degrees within which two positions are the same: float32, or three decimals, rounds by less."""

# Two coordinates that follow the same order of cells correlate at least this well.
_FOLLOWS = 0.99

Positions = dict[str, Position]


def has_both(found: Positions, name: str) -> bool:
    """Whether there are a latitude and a longitude, which must then be complete."""
    both = "lat" in found and "lon" in found
    if both and not all(np.isfinite(position.values).all() for position in found.values()):
        raise InputError(f"{name} has a missing latitude or longitude. Fill it in.")
    return both


def lattice_positions(array: LabelledArray) -> tuple[Position, Position] | None:
    """The latitude and the longitude, if each runs along one axis of its own."""
    found = array.positions()
    if not has_both(found, array.name):
        return None
    lat, lon = found["lat"], found["lon"]
    is_lattice = len(lat.axes) == len(lon.axes) == 1 and lat.axes != lon.axes
    return (lat, lon) if is_lattice else None


def positions_for(array: LabelledArray, cells: Cells) -> Positions:
    """An array's coordinates: by their names, by their sizes, or by the values that they hold."""
    found = array.positions() or _by_size(array, cells)
    if ("lat" in found and "lon" in found) or any(one.is_projected for one in found.values()):
        return found
    return _by_content(array, cells) or found


def in_degrees(found: Positions, cells: Cells, name: str) -> tuple[Position, Position] | None:
    """Latitude and longitude, if the array has them. A plain y and x are taken for them if they
    reach the cells' degrees and do not merely count."""
    if has_both(found, name):
        return found["lat"], found["lon"]
    y = found.get("lat") or found.get("y")
    x = found.get("lon") or found.get("x")
    if y is None or x is None or y.is_projected or x.is_projected:
        return None
    if (_counts(y.values) or _counts(x.values)) and not np.isin(cells.lat, y.values).all():
        return None
    is_plain = {column_key(y.name), column_key(x.name)} <= {"x", "y", "lat", "lon"}
    reaches = y.values.min() - SAME <= cells.lat.max() and y.values.max() + SAME >= cells.lat.min()
    return (y, x) if is_plain and reaches and np.abs(y.values).max() <= 90 else None


def _by_size(array: LabelledArray, cells: Cells) -> Positions:
    """The arrays lat and lon that share a file with an array that has no named axes, as in .npz
    or .mat, where their sizes fit. If both orders fit, that of the cells is taken."""
    file = array.file
    if array.dims is not None:
        return {}
    named = {kind_by_marks(variable.leaf): variable for variable in file.variables}
    lat = file.find(file.rules.lat or "") or named.get("lat")
    lon = file.find(file.rules.lon or "") or named.get("lon")
    if lat is None or lon is None:
        return {}

    def sizes(axes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(array.shape[axis] for axis in axes)

    # The cells run along the last axes, or else the first, as a list, a map, or its two sides.
    long = tuple(array.long_axes)
    ends = [long[-1:], long[:1], long[-2:], long[:2]]
    placings = [(end, end) for end in ends if math.prod(sizes(end)) == len(cells)]
    lat_runs_fastest = len(cells) > 1 and cells.lat[0] != cells.lat[1]
    for end in ends[2:]:
        orders = [(end[:1], end[1:]), (end[1:], end[:1])]
        placings += orders[::-1] if lat_runs_fastest else orders
    shapes = [tuple(n for n in variable.shape if n != 1) for variable in (lat, lon)]
    for lat_axes, lon_axes in placings:
        if lat_axes and lon_axes and [sizes(lat_axes), sizes(lon_axes)] == shapes:
            file.use(lat, lon)
            return {"lat": Position.of(lat, lat_axes), "lon": Position.of(lon, lon_axes)}
    return {}


def _by_content(array: LabelledArray, cells: Cells) -> Positions:
    """Two companions that hold the cells' own latitudes and longitudes, whatever their names."""
    candidates = _numeric_companions(array)
    lats = [placed for placed in candidates if _holds(placed[0], cells.lat)]
    lons = [placed for placed in candidates if _holds(placed[0], cells.lon)]
    pairs = [pair for pair in itertools.product(lats, lons) if pair[0][0] is not pair[1][0]]
    # Counters may match the degrees of a small grid by chance.
    pairs = [pair for pair in pairs if not all(_counts(v.numbers()) for v, _ in pair)]
    if len(pairs) > 1:
        pairs = [pair for pair in pairs if re.search("(?i)y|n(?!g)|lat", pair[0][0].leaf)] or pairs
    if not pairs:
        return {}
    lat, lon = pairs[0]
    if len({lat[0].name for lat, _ in pairs}) > 1 and len({lon[0].name for _, lon in pairs}) > 1:
        raise array.file.refusal(
            f"{array.name}: {lat[0].name!r} and {lon[0].name!r} could each hold the cells' "
            "latitudes or their longitudes. Say which is which:",
            lat=lat[0].name,
            lon=lon[0].name,
        )
    array.file.use(lat[0], lon[0])
    array.file.record.remarks.append(f"{lat[0].name} and {lon[0].name} hold the cells' positions")
    return {"lat": Position.of(*lat), "lon": Position.of(*lon)}


def _numeric_companions(array: LabelledArray) -> list[Placed]:
    return [
        (variable, axes)
        for variable, axes in array.companions
        if 1 <= len(axes) <= 2 and not variable.is_text and not array.file.is_ignored(variable.name)
        if array.file.is_table or len(axes) == 1 or re.search("(?i)deg", variable.units)
    ]


def _holds(variable: Variable, degrees: np.ndarray) -> bool:
    """Whether every one of some degrees is among a variable's values."""
    with suppress(InputError):
        values = np.unique(variable.numbers())
        wanted = np.unique(degrees)
        if len(wanted) > 1 and len(values) and np.abs(values).max() <= 720:
            tree = KDTree(unit_vectors(0 * values, values))
            distances = tree.query(unit_vectors(0 * wanted, wanted))[0]
            is_dense = len(values) > 1 and np.median(np.diff(values)) < 0.2 * np.diff(wanted).min()
            return bool(distances.max() <= np.radians(SAME)) and not is_dense
    return False


def _counts(values: np.ndarray) -> bool:
    """Whether a coordinate is 0, 1, 2 and so on, or 1, 2, 3."""
    distinct = np.unique(values)
    return any(np.array_equal(distinct, first + np.arange(len(distinct))) for first in (0, 1))


def require_agreement(
    found: Positions, axes: tuple[int, ...], shape: tuple[int, ...], cells: Cells, name: str
) -> None:
    """An array is about to be taken in order, because its coordinates are projected, or counters,
    or lack one of the two. They must not contradict that order."""
    found = {kind: position for kind, position in found.items() if {*position.axes} <= {*axes}}
    spread = {kind: position.spread(axes, shape) for kind, position in found.items()}
    changes = [np.diff(values[: len(cells)]) for values in spread.values()]
    is_sorted = len(axes) > 1 or any((c >= 0).all() or (c <= 0).all() for c in changes)
    is_regular = len(np.unique(cells.lat)) * len(np.unique(cells.lon)) == len(cells)
    for kind, position in found.items():
        theirs = spread[kind]
        ours = np.resize(cells.lat if kind in ("lat", "y") else cells.lon, len(theirs))
        if kind in ("lat", "lon"):
            agrees = bool((np.abs((theirs - ours + 180) % 360 - 180) <= SAME).all())
        else:
            likeness = _likeness(theirs, ours)
            counts_up = _counts(position.values) and theirs[0] == theirs.min()
            agrees = likeness > 0.9999 or (is_sorted and (counts_up or likeness > 0.5))
        if not agrees or (position.is_projected and is_regular):
            raise InputError(
                f"{name} cannot be matched to the cells: its coordinate {position.name!r} does not "
                "follow their order or their grid, and it has no latitude and longitude. Give it "
                "both, as lat and lon in degrees; a projected map must be regridded first."
            )


def _likeness(values: np.ndarray, degrees: np.ndarray) -> float:
    """Their correlation, wherever the degrees wrap round. It is 1 if either is constant."""
    if np.ptp(values) == 0 or np.ptp(degrees) == 0:
        return 1.0
    return max(np.corrcoef(values, (degrees + cut) % 360)[0, 1] for cut in (0, 180))


def doubt_order(array: LabelledArray, cells: Cells | None) -> None:
    """An array is being taken in order. Doubt any companion that suggests another order."""
    file = array.file
    columns = {}
    for variable, axes in _numeric_companions(array):
        if len(axes) == 1 and not file.is_used(variable) and variable.size > 3:
            with suppress(InputError):
                columns[variable] = variable.numbers()
    for variable, values in columns.items():
        is_numbering = _counts(values) and len(np.unique(values)) == len(values)
        is_own_axis = variable.dims == (variable.leaf,) and len(array.long_axes) > 1
        if is_numbering and (np.diff(values) < 0).any():
            reason = "It numbers the rows in another order, but they were taken as they stand."
            file.doubt(variable, reason)
        elif cells is not None and is_own_axis and (np.diff(values) < 0).all():
            reason = "It descends, so the map may be upside down, but it was taken as it stands."
            file.doubt(variable, reason, lat=variable.name, lon="NAME")
    if cells is None or len(array.long_axes) != 1:
        return
    for first, second in itertools.combinations(columns, 2):
        pair = (columns[first], columns[second])
        if _form_lattice(*pair, len(cells)) and not _follow(*pair, cells):
            reason = (
                f"With {second.name!r} it seems to place the rows, in another order than the "
                "cells', but they were taken as they stand."
            )
            file.doubt(first, reason, lat=first.name, lon=second.name)
            return


def _form_lattice(first: np.ndarray, second: np.ndarray, cells: int) -> bool:
    """Whether two columns have few values each, but together tell all the cells apart."""
    counts = [len(np.unique(values)) for values in (first, second)]
    if min(counts) < 2 or max(counts) > cells / 2 or not np.isfinite([first, second]).all():
        return False
    return len(np.unique(np.column_stack([first, second]), axis=0)) == cells


def _follow(first: np.ndarray, second: np.ndarray, cells: Cells) -> bool:
    lat, lon = (np.resize(degrees, len(first)) for degrees in (cells.lat, cells.lon))
    return any(
        _likeness(y, lat) > _FOLLOWS and _likeness(x, lon) > _FOLLOWS
        for y, x in ((first, second), (second, first))
    )


def match_points(cells: Cells, lat: np.ndarray, lon: np.ndarray, name: str) -> np.ndarray:
    """For each cell, which of the given positions it is at."""
    if len(lat) != len(cells):
        raise InputError(
            f"{name} has {len(lat)} positions, but the grid has {len(cells)} cells. "
            "Give one row for each cell."
        )
    theirs = unit_vectors(lat, lon)
    ours = unit_vectors(cells.lat, cells.lon)
    unplaced = np.flatnonzero(~np.isfinite(theirs).all(axis=1))
    if len(unplaced):
        raise InputError(
            f"{name}: position {unplaced[0] + 1} has no latitude or longitude. Fill it in."
        )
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
    nearest, runner_up = distances.T
    # On a very fine grid, a match must also be far nearer than the runner-up.
    is_clear = (nearest <= 0.1 * runner_up) | (runner_up <= np.radians(SAME / 20))
    missed = np.flatnonzero((nearest > np.radians(SAME)) | ~is_clear)
    if len(missed):
        cell = missed[0]
        raise InputError(
            f"{name} is not on the model's grid: its coordinates miss the cell at lat "
            f"{cells.lat[cell]:g}, lon {cells.lon[cell]:g} by "
            f"{np.degrees(nearest[cell]):.3g} degrees. Regrid it to the model's cell centres."
        )
    return places[:, 0]
