"""The grid that a job's [grid] table describes."""

import math
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import Dataset, column_key, remedied
from .._files.keep import narrow
from .._files.names import words_in
from .._files.positions import find_positions
from .._grid.dates import EVEN_STEPS, shown, spacing, typical_gap
from .._grid.grid import Cells, Grid
from .._grid.periods import as_hours
from .._grid.units import factor
from .._job.job import Job
from .reading import Reading

_KEY = "grid.cells"
CHANNEL_KEY = "grid.channel_axis"
_LIMITS = (("lat", -90, 90), ("lon", -360, 720), ("area", 0, math.inf))
# The square metres in the units that an area without any is likely to have: m², ha and km².
_USUAL_AREA_UNITS = (1.0, 1e4, 1e6)


def read_cells(reading: Reading) -> Cells | None:
    value = reading.job[_KEY]
    if value is None:
        return None
    square_metres = None
    if isinstance(value, str):
        with reading.files.open(value) as file:
            columns, square_metres = _columns_of_file(file)
        name = str(file.path)
    else:
        columns = _columns_in_memory(reading, value)
        name = _KEY
    for column, (label, low, high) in zip(columns, _LIMITS, strict=False):
        bad = np.flatnonzero(~(np.isfinite(column) & (column >= low) & (column <= high)))
        if len(bad):
            raise InputError(
                f"{name}: the {label} of cell {bad[0] + 1} is {column[bad[0]]}, but must be a "
                f"number from {low} to {high}. Correct it, and check the columns' names."
            )
    cells = Cells.at(columns[0], columns[1])
    if len(columns) == 2:
        return cells
    area = columns[2]
    return replace(cells, area=area, square_metres=square_metres or _unit_of_area(area, cells))


def _columns_of_file(file: Dataset) -> tuple[list[np.ndarray], float | None]:
    """The latitudes, longitudes and any areas; and the m² in the areas' unit, if it is stated."""
    narrow(file)
    vectors = [variable for variable in file.variables if len(variable.shape) == 1]
    found = find_positions(file, [(variable, (0,)) for variable in vectors])
    with remedied(file.job_lines(lat="NAME", lon="NAME")):
        lat, lon = (
            found[kind][0] if kind in found else file.require(kind) for kind in ("lat", "lon")
        )
    if lat.dims != lon.dims or lat.size != lon.size:
        raise InputError(f"{file.path} is not a table; save its cells as the columns lat and lon")
    areas = [v for v in vectors if set(words_in(v.leaf)) - {"cell", "grid", "gridcell"} == {"area"}]
    areas = [area for area in areas if not file.is_ignored(area.name)]
    file.use(lat, lon, *areas[:1])
    if not areas:
        for other in (v for v in vectors if "area" in v.leaf.lower() or factor(v.units, "m2")):
            file.doubt(other, "It may hold the cells' areas; to use it, call it `area`.")
        return [lat.numbers().ravel(), lon.numbers().ravel()], None
    units = file.rules.units or areas[0].units
    square_metres = factor(units, "m2")
    if units and square_metres is None:
        file.warn(
            f'{areas[0].title} is in "{units}", which is not understood as an area, so it only '
            "weighs the cells. To have totals, give its units:",
            about=areas[0].name,
            units="km2",
        )
    area = areas[0].numbers() * (file.rules.scale or 1.0)
    return [lat.numbers(), lon.numbers(), area], square_metres


def _columns_in_memory(reading: Reading, value: Any) -> list[np.ndarray]:
    """From a pandas DataFrame, or an array with a row for each cell."""
    named = {column_key(str(name)): value[name] for name in getattr(value, "columns", ())}
    if "lat" in named and "lon" in named:
        return [np.asarray(named[name], float) for name in ("lat", "lon", "area") if name in named]
    with reading.array(value, _KEY) as array:
        if len(array.shape) != 2 or array.shape[1] not in (2, 3):
            raise InputError("grid.cells must have a row (lat, lon) or (lat, lon, area) per cell.")
        return list(array.read().T)


def _unit_of_area(area: np.ndarray, cells: Cells) -> float | None:
    """The m² in one unit of areas that state none, if the cells' true areas show it. Some may be
    only a part of their cell, such as its land."""
    if cells.square_metres is None or not area.any():
        return None
    true_areas = cells.square_metres * cells.area
    unit = 1 / float(np.max(area / true_areas))
    likely = (*_USUAL_AREA_UNITS, cells.square_metres)
    return next((each for each in likely if math.isclose(unit, each, rel_tol=0.02)), None)


def began_flat(job: Job) -> bool:
    """A resumed run keeps flat unknowns, even if its model could now give them a grid."""
    # A run's identity lists the shape of the unknowns, and then the size of the data.
    return len(job.inherited.get("grid", ())) == 2


def flat_grid(reading: Reading, unknowns: int, model: str) -> Grid:
    """The grid that the job gives to the columns of a plain matrix."""
    job = reading.job
    cells = read_cells(reading)
    if cells is not None:
        if unknowns % len(cells):
            name = job[_KEY] if isinstance(job[_KEY], str) else _KEY
            raise job.error(
                f"{model} has {unknowns} unknowns, which is not a whole number of time steps of "
                f"the {len(cells)} cells in {name}. Check both."
            )
        return Grid((unknowns // len(cells), len(cells)), cells)
    shape = job["grid.shape"]
    if shape is not None and math.prod(shape) != unknowns:
        raise job.error(
            f"grid.shape {list(shape)} holds {math.prod(shape)} unknowns, but {model} has "
            f"{unknowns}. Make them agree."
        )
    return Grid(shape or (unknowns,), is_image=shape is not None)


def stated_channel_axis(job: Job, shape: tuple[int, ...]) -> int | None:
    """The job's channel axis for an image of this shape, counted from 0."""
    axis = job[CHANNEL_KEY]
    if axis is None or axis is False:
        return None
    if len(shape) < 2:
        raise job.error(
            f"{CHANNEL_KEY} needs an image of two or more axes. Set grid.shape, or remove it."
        )
    if not -len(shape) <= axis < len(shape):
        raise job.error(
            f"{CHANNEL_KEY} is {axis}, but the image of shape {list(shape)} has {len(shape)} axes, "
            "which count from 0. Correct it."
        )
    return int(axis % len(shape))


def with_channel_axis(job: Job, grid: Grid) -> Grid:
    """The grid with the job's channel axis, unless its model has settled that."""
    if grid.channel_axis is not None:
        return grid
    image_shape = grid.shape if grid.is_image else ()
    return replace(grid, channel_axis=stated_channel_axis(job, image_shape))


def with_step_dates(job: Job, grid: Grid) -> Grid:
    """The grid with the model's own dates, which the job must not contradict, or else the job's."""
    if grid.axis != 1 or grid.edges is not None:
        return grid
    hours = job["grid.step_hours"]
    start = job["grid.start"]
    first = float(as_hours(np.array(datetime.fromisoformat(start), "M8[ms]"))) if start else 0.0
    own = grid.dates
    if own is None:
        if not hours or not start:
            return grid
        # Steps that the job alone dates are all of its one length, even if that is near a month.
        dates = first + hours * np.arange(grid.shape[0])
        return replace(grid, dates=dates, edges=np.append(dates, dates[-1] + hours))
    if hours and np.any(np.abs(np.abs(np.diff(own)) - hours) > EVEN_STEPS * hours):
        step = spacing(own)
        apart = f"{step:g} hours apart" if step else "unevenly spaced"
        raise job.error(
            f"grid.step_hours is {hours:g}, but the model's dates are {apart}. "
            "Remove the key, or correct the dates."
        )
    if start and abs(own.min() - first) > typical_gap(own):
        raise job.error(
            f"grid.start is {start}, but the model's dates begin at {shown(own.min())}. "
            "Remove the key, or correct the dates."
        )
    return grid
