"""What the unknowns stand for, and matching users' coordinates to that."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._errors import InputError
from .._operators.correlations import unit_vectors
from .._readers import Source, column_key, open_value, read_table, split_spec
from .job import Job

# Degrees within which two positions are the same: float32, or three decimals, rounds by less.
_SAME = 1e-3


@dataclass(frozen=True)
class Cells:
    lat: np.ndarray
    lon: np.ndarray
    area: np.ndarray
    lattice: tuple[int, ...] = ()  # the shape that they fill in C order, for a labelled model

    @classmethod
    def at(cls, lat: np.ndarray, lon: np.ndarray, lattice: tuple[int, ...] = ()) -> "Cells":
        return cls(lat, lon, np.cos(np.radians(lat)), lattice)

    def __len__(self) -> int:
        return len(self.lat)


@dataclass(frozen=True)
class Grid:
    """`shape` is (steps, cells) for strips or a grid of cells, an image's shape, or (n,)."""

    shape: tuple[int, ...]
    cells: Cells | None = None
    is_image: bool = False
    dates: np.ndarray | None = None  # of the time steps, in hours since 1970

    @property
    def axis(self) -> int:
        """The axis along which the ranks share the unknowns."""
        return int(len(self.shape) == 2 and not self.is_image)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def read_cells(job: Job) -> Cells | None:
    value = job["grid.cells"]
    if value is None:
        return None
    if isinstance(value, str):
        table = read_table(split_spec(value, Path())[0])
        name = str(table.path)
        columns = [table.numbers(c) for c in ("lat", "lon", *["area"] * table.has("area"))]
    elif {"lat", "lon"} <= set(named := _named_columns(value)):
        name = "grid.cells"
        columns = [np.asarray(named[c], float) for c in ("lat", "lon", "area") if c in named]
    else:
        with open_value(value, name := "grid.cells") as source:
            columns = list(source.read().T)
        if len(source.shape) != 2 or len(columns) not in (2, 3):
            raise InputError("grid.cells must have a row (lat, lon) or (lat, lon, area) per cell.")
    limits = (("lat", -90, 90), ("lon", -360, 720), ("area", 0, math.inf))
    for column, (label, low, high) in zip(columns, limits, strict=False):
        bad = np.flatnonzero(~(np.isfinite(column) & (column >= low) & (column <= high)))
        if len(bad):
            raise InputError(
                f"{name}: the {label} of cell {bad[0] + 1} is {column[bad[0]]}, but must be a "
                f"number from {low} to {high}. Correct it, and check the columns' names."
            )
    return (
        Cells(columns[0], columns[1], columns[2])
        if columns[2:]
        else Cells.at(columns[0], columns[1])
    )


def flat_grid(job: Job, unknowns: int, model: str) -> Grid:
    """The grid that the job gives to the columns of a plain matrix."""
    cells, shape = read_cells(job), job["grid.shape"]
    if cells is not None:
        if unknowns % len(cells):
            raise job.error(
                f"{model} has {unknowns} unknowns, which is not a whole number of time steps of "
                f"the {len(cells)} cells in {_named(job['grid.cells'])}. Check both."
            )
        return Grid((unknowns // len(cells), len(cells)), cells)
    if shape is not None and math.prod(shape) != unknowns:
        raise job.error(
            f"grid.shape {list(shape)} holds {math.prod(shape)} unknowns, but {model} has "
            f"{unknowns}. Make them agree."
        )
    return Grid(shape or (unknowns,), is_image=shape is not None)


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


def _named_columns(value: Any) -> dict[str, Any]:
    """Those of a pandas DataFrame."""
    return {column_key(str(name)): value[name] for name in getattr(value, "columns", ())}


def _named(value: object) -> str:
    return value if isinstance(value, str) else "grid.cells"
