"""Stored models: `model.strips`, and `model.matrix` as a plain or labelled array."""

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
from .atmosphere.footprints import doubt_other_footprints
from .grid import began_flat, flat_grid, read_cells
from .reading import Reading
from .strips import list_strips

_LAG_AXIS = re.compile(r"(?i)(h|hours?|time|days?)_?back|(time_?)?lags?|resolution")


@dataclass(frozen=True)
class _Header:
    """What one rank learns of a matrix for all the others."""

    name: str
    shape: tuple[int, ...]
    units: str | None
    along: int  # the axis that runs over observations
    dates: list[np.ndarray | None]  # for each axis
    positions: Positions
    is_one_stream: bool


def plan_strips(reading: Reading) -> tuple[ModelPlan, Grid]:
    job = reading.job
    team = reading.team
    strips = team.first(lambda: list_strips(job["model.strips"]))

    def read_header() -> _Header:
        with _open(reading, strips[0], "model.strips") as strip:
            if len(strip.shape) != 2:
                raise InputError(
                    f"{strip.name} has the shape {strip.shape}, but a strip is "
                    "observations x cells."
                )
            dates = [_observation_dates(strip, 0), None]
            return _Header(strip.name, strip.shape, strip.units, 0, dates, {}, strip.is_one_stream)

    first = team.first(read_header)
    observations, width = first.shape
    times = first.dates[0]
    check_size(team, observations, len(strips) * width, first.name)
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
    parts = 1 if first.is_one_stream else -(-team.size // len(strips))

    def entries() -> Iterator[Batch]:
        for task in range(team.rank, len(strips) * parts, team.size):
            step, part = divmod(task, parts)
            with _open(reading, strips[step], "model.strips") as strip:
                _require_like_first(strip, first)
                cell = _cell_of_columns(strip, cells)
                for (rows, columns), values in _finite_entries(strip, part, parts):
                    yield rows, step * width + (columns if cell is None else cell[columns]), values

    plan = plan_matrix(team, entries, observations, grid.shape, grid.axis, reading.pause)
    return replace(plan, units=first.units, times=times), grid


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
    times = first.dates[0]
    dates = _observation_dates(strip, 0)
    if times is not None and dates is not None and (dates != times).any():
        raise disagreement(strip.name, "observation", np.argmax(dates != times), dates, times)


def plan_array(reading: Reading, value: Any) -> tuple[ModelPlan, Grid]:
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
            along = _observation_axis(job, array)
            kept = kept_along(
                array.file, array.dims[along] if array.dims else None, array.shape[along]
            )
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
    shape = header.shape
    along = header.along
    dates = header.dates
    others = [axis for axis in range(len(shape)) if axis != along]
    unknowns = math.prod(shape[axis] for axis in others)
    check_size(team, shape[along], unknowns, header.name)
    with team.together():
        if has_both(header.positions, header.name):
            grid, others = _labelled_grid(reading, header, others)
        else:
            grid = flat_grid(reading, unknowns, header.name)
            if grid.cells is not None:  # Time runs slowest, wherever the file has it.
                others.sort(key=lambda axis: dates[axis] is None or shape[axis] != grid.shape[0])
        slowest = next((axis for axis in others if shape[axis] > 1), others[0])
        if not grid.is_image and 1 < grid.shape[0] == shape[slowest]:
            grid = replace(grid, dates=dates[slowest])
    sizes = [shape[axis] for axis in others]
    readers = 1 if header.is_one_stream else team.size

    def entries() -> Iterator[Batch]:
        if team.rank < readers:
            for indices, values in _finite_entries(opened(), team.rank, readers):
                columns = [indices[axis] for axis in others]
                flat = np.ravel_multi_index(columns, sizes) if len(columns) > 1 else columns[0]
                yield indices[along], flat, values

    plan = plan_matrix(team, entries, shape[along], grid.shape, grid.axis, reading.pause)
    return replace(plan, units=header.units, times=dates[along]), grid


def _cell_of_columns(strip: LabelledArray, cells: Cells | None) -> np.ndarray | None:
    """Where each column belongs among grid.cells, if the strip has positions."""
    found = {} if cells is None else strip.positions(skip=0)
    if cells is None or not has_both(found, strip.name):
        return None
    return np.argsort(match_points(cells, found["lat"].values, found["lon"].values, strip.name))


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
        if not np.isfinite(values).all():
            bad = int(np.argmin(np.isfinite(values)))
            index = [int(axis[bad]) for axis in indices]
            labels = array.dims or (
                ["row", "column"] if len(index) == 2 else ["place"] * len(index)
            )
            where = ", ".join(f"{label} {i + 1}" for label, i in zip(labels, index, strict=True))
            what = "NaN or a missing value" if np.isnan(values[bad]) else "infinity"
            raise InputError(
                f"{array.name} holds {what} at {where} (index {index}, counting from 0). "
                "A model must be finite; write 0 where an observation sees nothing."
            )
        yield indices, values


def _observation_axis(job: Job, array: LabelledArray) -> int:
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
    found = array.positions()
    if given is None and "lat" in found and "lon" in found:
        spatial = {axis for position in found.values() for axis in position.axes}
        rest = [axis for axis in array.long_axes if axis not in spatial]
        if len(rest) == 1:
            return rest[0]
    cause = f"has {rank} axes" if given is None else f"has no axis {given!r}"
    choices = ", ".join(f'"{dim}"' for dim in dims) or f"0 to {rank - 1}"
    raise job.error(
        f"{array.name} {cause}. Set model.observation_axis to the one that runs over "
        f"observations: {choices}."
    )


def _labelled_grid(reading: Reading, header: _Header, others: list[int]) -> tuple[Grid, list[int]]:
    """The grid that coordinates describe, and the axes in its order: time first, then space."""
    job = reading.job
    shape = header.shape
    spatial = sorted({axis for position in header.positions.values() for axis in position.axes})
    lat, lon = (header.positions[kind].spread(tuple(spatial), shape) for kind in ("lat", "lon"))
    if np.abs(lat).max() > 90:
        raise InputError(
            f"{header.name} has a latitude of {np.abs(lat).max():g}. Give it in degrees."
        )
    unknowns = math.prod(shape[axis] for axis in others)
    if job["grid.shape"] is not None or began_flat(job):
        return flat_grid(reading, unknowns, header.name), others
    cells = Cells.at(lat, lon, tuple(shape[axis] for axis in spatial))
    listed = read_cells(reading)
    if listed is not None:
        rows = match_points(cells, listed.lat, listed.lon, f"grid.cells ({job['grid.cells']})")
        if cells.square_metres and not listed.square_metres and isinstance(job["grid.cells"], str):
            text = f"The areas in {job['grid.cells']} have no units, so there are no totals. Add:"
            lines = reading.files.job_lines(job["grid.cells"], units="km2")
            reading.notes.append(WarningNote(text + lines))
        cells = replace(cells, area=listed.area[rows], square_metres=listed.square_metres)
    order = [axis for axis in others if axis not in spatial] + spatial
    return Grid((unknowns // len(cells), len(cells)), cells), order
