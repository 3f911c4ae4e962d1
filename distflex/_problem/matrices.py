"""Stored models: `model.strips`, and `model.matrix` as a plain or labelled array.

A *strip* is a file with the columns of one time step. For either kind, one rank reads the header,
which gives the grid. Then all ranks read parts of the entries, which `plan_matrix` distributes.
"""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import LabelledArray, is_table
from .._files.keep import kept_along, require_some
from .._grid.dates import complete_dates, disagreement
from .._grid.grid import Cells, Grid
from .._grid.positions import Positions, has_both, match_points
from .._job.job import Job
from .._notes import WarningNote
from .._operators.distribute import plan_matrix
from .._operators.matrix import Batch
from .._operators.model import ModelPlan
from .._parallel.layout import Field
from .._parallel.memory import check_size
from .atmosphere.footprint_survey import doubt_other_footprints
from .grid import began_flat, flat_grid, read_cells
from .reading import Reading
from .strips import list_strips

# The usual names of an axis that counts back in time from each observation.
_LAG_AXIS = re.compile(r"(?i)(h|hours?|time|days?)_?back|(time_?)?lags?|resolution")


@dataclass(frozen=True)
class _Header:
    """What one rank learns of a matrix for all the others."""

    name: str
    shape: tuple[int, ...]
    units: str | None
    observation_axis: int
    dates: list[np.ndarray | None]  # for each axis
    positions: Positions
    is_one_stream: bool  # whether reading any part costs as much as reading all

    @property
    def observations(self) -> int:
        return self.shape[self.observation_axis]

    @property
    def times(self) -> np.ndarray | None:
        """Those of the observations."""
        return self.dates[self.observation_axis]

    @property
    def other_axes(self) -> list[int]:
        """Those of the unknowns."""
        return [axis for axis in range(len(self.shape)) if axis != self.observation_axis]

    @property
    def unknowns(self) -> int:
        return math.prod(self.shape[axis] for axis in self.other_axes)


def plan_strips(reading: Reading) -> tuple[ModelPlan, Grid]:
    """Collective."""
    job = reading.job
    team = reading.team
    strips = team.first(lambda: list_strips(job["model.strips"]))
    first = team.first(lambda: _read_strip_header(reading, strips[0]))
    width = first.unknowns
    check_size(team, first.observations, len(strips) * width, first.name)
    with team.together():
        cells = read_cells(reading)
        if cells is not None and len(cells) != width:
            raise job.error(
                f"{first.name} has {width} columns, but grid.cells ({job['grid.cells']}) has "
                f"{len(cells)} cells. A strip has one column for each cell."
            )
        grid = flat_grid(reading, len(strips) * width, "model.strips")
    if cells is None and not grid.is_image:
        grid = Grid((len(strips), width), is_image=False)
    # With more ranks than strips, each strip is read in parts.
    parts = 1 if first.is_one_stream else math.ceil(team.size / len(strips))

    def entries() -> Iterator[Batch]:
        for task in range(team.rank, len(strips) * parts, team.size):
            step, part = divmod(task, parts)
            with _open(reading, strips[step], "model.strips") as strip:
                _require_like_first(strip, first)
                cell_of_column = _cell_of_columns(strip, cells)
                for (rows, columns), values in _finite_entries(strip, part, parts):
                    if cell_of_column is not None:
                        columns = cell_of_column[columns]
                    yield rows, step * width + columns, values

    plan = plan_matrix(team, entries, first.observations, grid.shape, grid.axis, reading.pause)
    return replace(plan, units=first.units, times=first.times), grid


def _read_strip_header(reading: Reading, spec: str) -> _Header:
    with _open(reading, spec, "model.strips") as strip:
        if len(strip.shape) != 2:
            raise InputError(
                f"{strip.name} has the shape {strip.shape}, but a strip is observations x cells."
            )
        dates = [_observation_dates(strip, 0), None]
        return _Header(strip.name, strip.shape, strip.units, 0, dates, {}, strip.is_one_stream)


def _require_like_first(strip: LabelledArray, first: _Header) -> None:
    if strip.shape != first.shape:
        raise InputError(
            f"{strip.name} is {' x '.join(map(str, strip.shape))}, but {first.name} is "
            f"{' x '.join(map(str, first.shape))}. All strips must have one size."
        )
    if strip.units and first.units and strip.units != first.units:
        strip.file.warn(
            f'{strip.name} is in "{strip.units}", but was taken to be in the "{first.units}" of '
            f"{first.name}. Convert it, as in:",
            units=first.units,
            scale=1,
        )
    times = first.times
    dates = _observation_dates(strip, 0)
    if times is not None and dates is not None and (dates != times).any():
        raise disagreement(strip.name, "observation", np.argmax(dates != times), dates, times)


def plan_array(reading: Reading, value: Any) -> tuple[ModelPlan, Grid]:
    """Collective. A rank opens the file only if it has something to read there."""
    sizes = reading.team.first(lambda: _wanted_rows(reading, value))
    with ExitStack() as files:

        @cache
        def opened() -> LabelledArray:
            array = files.enter_context(_open(reading, value, "model.matrix", sizes))
            if array.file.rules.keep:
                array.apply_keep(spared=_observation_axis(reading.job, array))
            return array

        return _plan_opened(reading, opened)


def kept_observations(reading: Reading) -> np.ndarray | None:
    """Which observations the `keep` of the model's file leaves; None if it has none. Collective."""
    job = reading.job
    key = "model.matrix" if job["model.strips"] is None else "model.strips"
    if not isinstance(job[key], str) or not job.names("files"):
        return None

    def find() -> np.ndarray | None:
        spec = job[key] if key == "model.matrix" else list_strips(job[key])[0]
        with _open(reading, spec, key) as array:
            if not array.file.rules.keep:
                return None
            axis = _observation_axis(job, array)
            dim = array.dims[axis] if array.dims else None
            kept = kept_along(array.file, dim, array.shape[axis])
            require_some(array.file, int(kept.sum()))
            array.file.record.remarks.append(f"keep dropped {np.sum(~kept):,} of {len(kept):,}")
            return kept

    return reading.team.first(find)


def _open(reading: Reading, value: Any, key: str, sizes: tuple[int, ...] = ()) -> LabelledArray:
    return reading.files.array(value, key, sizes=sizes, is_matrix=True)


def _observation_dates(array: LabelledArray, axis: int) -> np.ndarray | None:
    """When each observation's period starts."""
    times = array.times(axis)
    return times.starts if times is not None and np.isfinite(times.starts).all() else None


def _read_header(job: Job, array: LabelledArray) -> _Header:
    _refuse_lags(job, array)
    along = _observation_axis(job, array)
    positions = array.positions(skip=along)
    dates = [
        _observation_dates(array, axis) if axis == along else complete_dates(array, axis)
        for axis in range(len(array.shape))
    ]
    if array.variable is not None and array.dims and array.units:
        cell_dims = {dim for axis, dim in enumerate(array.dims) if axis != along}
        doubt_other_footprints(array.file, array.variable, array.units, cell_dims)
    return _Header(
        array.name, array.shape, array.units, along, dates, positions, array.is_one_stream
    )


def _plan_opened(reading: Reading, opened: Callable[[], LabelledArray]) -> tuple[ModelPlan, Grid]:
    """Rank 0 reads the header. It reads the entries too, if they cannot be reached in parts."""
    team = reading.team
    header = team.first(lambda: _read_header(reading.job, opened()))
    check_size(team, header.observations, header.unknowns, header.name)
    with team.together():
        grid, axes = _grid_of(reading, header)
    lengths = [header.shape[axis] for axis in axes]
    readers = 1 if header.is_one_stream else team.size

    def entries() -> Iterator[Batch]:
        if team.rank >= readers:
            return
        for indices, values in _finite_entries(opened(), team.rank, readers):
            columns = indices[axes[0]]
            if len(axes) > 1:
                columns = np.ravel_multi_index([indices[axis] for axis in axes], lengths)
            yield indices[header.observation_axis], columns, values

    plan = plan_matrix(team, entries, header.observations, grid.shape, grid.axis, reading.pause)
    return replace(plan, units=header.units, times=header.times), grid


def _grid_of(reading: Reading, header: _Header) -> tuple[Grid, list[int]]:
    """The grid of the unknowns, and the matrix's axes in the order in which that grid has them."""
    shape = header.shape
    if has_both(header.positions, header.name):
        grid, axes = _labelled_grid(reading, header)
    else:
        grid = flat_grid(reading, header.unknowns, header.name)
        axes = header.other_axes
        if grid.cells is not None:
            # Time runs slowest in the grid, wherever the file has it.
            dated = [axis for axis in axes if header.dates[axis] is not None]
            time_axes = [axis for axis in dated if shape[axis] == grid.shape[0]]
            axes = time_axes + [axis for axis in axes if axis not in time_axes]

    slowest = next((axis for axis in axes if shape[axis] > 1), axes[0])
    runs_over_steps = not grid.is_image and grid.shape[0] > 1 and shape[slowest] == grid.shape[0]
    if runs_over_steps:
        grid = replace(grid, dates=header.dates[slowest])
    return grid, axes


def _cell_of_columns(strip: LabelledArray, cells: Cells | None) -> np.ndarray | None:
    """Where each column belongs among grid.cells, if the strip has positions."""
    if cells is None:
        return None
    positions = strip.positions(skip=0)
    if not has_both(positions, strip.name):
        return None
    column_of_cell = match_points(
        cells, positions["lat"].values, positions["lon"].values, strip.name
    )
    return np.argsort(column_of_cell)


def _wanted_rows(reading: Reading, value: Any) -> tuple[int, ...]:
    """The number of observations, if it settles whether a text matrix begins with a header."""
    data = reading.job["data.values"]
    if not isinstance(value, str) or not is_table(value) or isinstance(data, Field | float | None):
        return ()
    with _open(reading, value, "model.matrix") as matrix:
        if matrix.header_guess is None:
            return ()
    with reading.files.array(data, "data.values") as values:
        if values.header_guess is None:
            return (values.size,)
    if not matrix.header_guess and matrix.shape[:1] == values.shape:
        raise InputError(
            f"{matrix.name} and {values.name} both begin like the headers 0,1,2 and 0 that pandas "
            "writes, which could also be data. Write them with header=False, and a 0 as 0.0."
        )
    return ()


def _refuse_lags(job: Job, array: LabelledArray) -> None:
    """Hours before an observation are no time of the fluxes, since each observation has its own."""
    for dim, length in zip(array.dims or (), array.shape, strict=False):
        if length > 1 and _LAG_AXIS.fullmatch(dim):
            raise job.error(
                f"{array.name} has the axis {dim}, which counts back from each observation and so "
                "is not the time of the fluxes. Name the file in [sites] instead of model.matrix."
            )


def _finite_entries(
    array: LabelledArray, part: int, parts: int
) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]:
    for indices, values in array.entries(part, parts):
        is_finite = np.isfinite(values)
        if not is_finite.all():
            bad = int(np.argmin(is_finite))
            raise _not_finite(array, [int(axis[bad]) for axis in indices], values[bad])
        yield indices, values


def _not_finite(array: LabelledArray, index: list[int], value: float) -> InputError:
    labels = array.dims
    if not labels:
        labels = ("row", "column") if len(index) == 2 else ("place",) * len(index)
    where = ", ".join(f"{label} {at + 1}" for label, at in zip(labels, index, strict=True))
    what = "NaN or a missing value" if np.isnan(value) else "infinity"
    return InputError(
        f"{array.name} holds {what} at {where} (index {index}, counting from 0). "
        "A model must be finite; write 0 where an observation sees nothing."
    )


def _observation_axis(job: Job, array: LabelledArray) -> int:
    """The one that the job names, or a matrix's rows, or the only long axis that is not space."""
    given = job["model.observation_axis"]
    rank = len(array.shape)
    dims = array.dims or ()
    if rank < 2:
        raise InputError(f"{array.name} has the shape {array.shape}, but a model is a matrix.")
    if given in dims:
        return dims.index(given)
    if isinstance(given, int) and -rank <= given < rank:
        return given % rank
    if given is None and rank == 2:
        return 0
    positions = array.positions()
    if given is None and "lat" in positions and "lon" in positions:
        rest = [axis for axis in array.long_axes if axis not in _spatial_axes(positions)]
        if len(rest) == 1:
            return rest[0]
    cause = f"has {rank} axes" if given is None else f"has no axis {given!r}"
    choices = ", ".join(f'"{dim}"' for dim in dims) or f"0 to {rank - 1}"
    raise job.error(
        f"{array.name} {cause}. Set model.observation_axis to the one that runs over "
        f"observations: {choices}."
    )


def _spatial_axes(positions: Positions) -> list[int]:
    return sorted({axis for position in positions.values() for axis in position.axes})


def _labelled_grid(reading: Reading, header: _Header) -> tuple[Grid, list[int]]:
    """The grid that coordinates describe, and the axes in its order: time first, then space."""
    spatial = _spatial_axes(header.positions)
    lat = header.positions["lat"].spread(tuple(spatial), header.shape)
    lon = header.positions["lon"].spread(tuple(spatial), header.shape)
    if np.abs(lat).max() > 90:
        raise InputError(
            f"{header.name} has a latitude of {np.abs(lat).max():g}. Give it in degrees."
        )
    if reading.job["grid.shape"] is not None or began_flat(reading.job):
        return flat_grid(reading, header.unknowns, header.name), header.other_axes

    cells = Cells.at(lat, lon, tuple(header.shape[axis] for axis in spatial))
    cells = _with_listed_areas(reading, cells)
    axes = [axis for axis in header.other_axes if axis not in spatial] + spatial
    return Grid((header.unknowns // len(cells), len(cells)), cells), axes


def _with_listed_areas(reading: Reading, cells: Cells) -> Cells:
    """If the job has grid.cells as well, its areas replace those worked out from the positions."""
    listed = read_cells(reading)
    if listed is None:
        return cells
    file = reading.job["grid.cells"]
    rows = match_points(cells, listed.lat, listed.lon, f"grid.cells ({file})")
    if cells.square_metres and not listed.square_metres and isinstance(file, str):
        text = f"The areas in {file} have no units, so there are no totals. Add:"
        reading.notes.append(WarningNote(text + reading.files.job_lines(file, units="km2")))
    return replace(cells, area=listed.area[rows], square_metres=listed.square_metres)
