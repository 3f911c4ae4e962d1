"""Matching users' latitudes and longitudes to the cells."""

import numpy as np
from scipy.spatial import KDTree

from .._errors import InputError
from .._operators.correlations import unit_vectors
from .._readers import Source, column_key
from .grid import Cells

# Degrees within which two positions are the same: float32, or three decimals, rounds by less.
_SAME = 1e-3


def position_axes(source: Source) -> dict[str, tuple[int, np.ndarray]]:
    """For "lat" and "lon", the axis that it runs along and its values; empty without both."""
    found = {}
    for name, dim in source.coord_dims.items():
        attrs = source.coord_attrs.get(name, {})
        by_units = {"degrees_north": "lat", "degrees_east": "lon"}.get(
            attrs.get("units", "").lower()
        )
        kinds = (column_key(name), column_key(attrs.get("standard_name", "")), by_units)
        kind = next((k for k in kinds if k in ("lat", "lon")), None)
        # A dimension's own coordinate comes before one such as the position of each observation.
        if kind and source.dims and (kind not in found or name == dim):
            found[kind] = (source.dims.index(dim), source.coords[name])
    if any(not np.isfinite(values).all() for _, values in found.values()):
        raise InputError(f"{source.name} has a missing latitude or longitude. Fill it in.")
    return found if len(found) == 2 else {}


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
    if np.abs(theirs - ours).max() <= np.radians(_SAME / 20):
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
    clear = (distances[:, 0] <= 0.1 * distances[:, 1]) | (distances[:, 1] <= np.radians(_SAME / 20))
    missed = np.flatnonzero((distances[:, 0] > np.radians(_SAME)) | ~clear)
    if len(missed):
        cell = missed[0]
        raise InputError(
            f"{name} is not on the model's grid: its coordinates miss the cell at lat "
            f"{cells.lat[cell]:g}, lon {cells.lon[cell]:g} by "
            f"{np.degrees(distances[cell, 0]):.3g} degrees. Regrid it to the model's cell centres."
        )
    return places[:, 0]
