"""The grid that a job's [grid] table describes."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import column_key, open_value, read_table, split_spec
from .._grid.grid import Cells, Grid
from .._grid.positions import kind_of
from .._job.job import Job


def read_cells(job: Job) -> Cells | None:
    value = job["grid.cells"]
    if value is None:
        return None
    if isinstance(value, str):
        table = read_table(split_spec(value, Path())[0])
        name = str(table.path)
        kinds = {kind_of(n, {"units": table.units(i) or ""}): i for i, n in enumerate(table.names)}
        wanted = [kind if table.has(kind) else kinds.get(kind, kind) for kind in ("lat", "lon")]
        columns = [table.numbers(c) for c in (*wanted, *["area"] * table.has("area"))]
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


def began_flat(job: Job) -> bool:
    """A resumed run keeps flat unknowns, even if its model could now give them a grid."""
    # A run's identity lists the shape of the unknowns, and then the size of the data.
    return len(job.inherited.get("grid", ())) == 2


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


def _named_columns(value: Any) -> dict[str, Any]:
    """Those of a pandas DataFrame."""
    return {column_key(str(name)): value[name] for name in getattr(value, "columns", ())}


def _named(value: object) -> str:
    return value if isinstance(value, str) else "grid.cells"
