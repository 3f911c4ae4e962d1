"""Stored models: `model.strips`, and `model.matrix` as a plain or labelled array."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import Source, is_table, open_value
from .._grid.dates import dates_along, disagreement
from .._grid.grid import Cells, Grid
from .._grid.positions import Position, find_positions, has_both, match_points
from .._job.job import Job
from .._operators.distribute import plan_matrix
from .._operators.matrix import Batch
from .._operators.model import ModelPlan
from .._parallel.layout import Field
from .._parallel.memory import check_size
from .._parallel.team import Team
from .grid import began_flat, flat_grid, read_cells
from .strips import list_strips


def plan_strips(job: Job, team: Team, pause: Callable[[], None]) -> tuple[ModelPlan, Grid]:
    strips = team.first(lambda: list_strips(job["model.strips"]))
    first, shape, units, times, is_one_stream = team.first(lambda: _header(strips[0]))
    if len(shape) != 2:
        raise InputError(f"{first} has the shape {shape}, but a strip is observations x cells.")
    observations, width = shape
    check_size(team, observations, len(strips) * width, first)
    with team.together():
        cells = read_cells(job)
        if cells is not None and len(cells) != width:
            raise job.error(
                f"{first} has {width} columns, but grid.cells ({job['grid.cells']}) has "
                f"{len(cells)} cells. A strip has one column for each cell."
            )
        grid = flat_grid(job, len(strips) * width, "model.strips")
    if cells is None and not grid.is_image:
        grid = Grid((len(strips), width), is_image=False)
    parts = 1 if is_one_stream else -(-team.size // len(strips))

    def entries() -> Iterator[Batch]:
        for task in range(team.rank, len(strips) * parts, team.size):
            step, part = divmod(task, parts)
            with open_value(strips[step], "model.strips") as source:
                if source.shape != shape:
                    raise InputError(
                        f"{source.name} is {' x '.join(map(str, source.shape))}, but {first} is "
                        f"{observations} x {width}. All strips must have one size."
                    )
                cell, dates = _cell_of_columns(source, cells), dates_along(source, 0)
                if times is not None and dates is not None:
                    for row in np.flatnonzero(dates != times)[:1]:
                        raise disagreement(source.name, "observation", row, dates, times)
                for (rows, columns), values in _finite_entries(source, part, parts):
                    yield rows, step * width + (columns if cell is None else cell[columns]), values

    plan = plan_matrix(team, entries, observations, grid.shape, grid.axis, pause)
    return replace(plan, units=units, times=times), grid


def plan_array(
    job: Job, value: Any, team: Team, pause: Callable[[], None]
) -> tuple[ModelPlan, Grid]:
    wanted = team.first(lambda: _wanted_rows(job, value))
    with ExitStack() as files:
        opened = cache(lambda: files.enter_context(open_value(value, "model.matrix", sizes=wanted)))
        return _plan_opened(job, opened, team, pause)


def _plan_opened(
    job: Job, opened: Callable[[], Source], team: Team, pause: Callable[[], None]
) -> tuple[ModelPlan, Grid]:
    """Rank 0 reads the header. It reads the entries too, if they cannot be reached in parts."""

    def header() -> tuple[Any, ...]:
        source = opened()
        _refuse_lags(job, source)
        found = find_positions(source)
        spatial = {axis for one in found.values() for axis in one.axes}
        along = _observation_axis(job, source, spatial if {"lat", "lon"} <= {*found} else set())
        positions = find_positions(source, skip=along) if along in spatial else found
        dates = [dates_along(source, axis) for axis in range(len(source.shape))]
        readers = 1 if source.is_one_stream else team.size
        return source.name, source.shape, source.units, along, positions, dates, readers

    name, shape, units, along, positions, dates, readers = team.first(header)
    others = [axis for axis in range(len(shape)) if axis != along]
    check_size(team, shape[along], math.prod(shape[a] for a in others), name)
    with team.together():
        if has_both(positions, name):
            grid, others = _labelled_grid(job, name, shape, others, positions)
        else:
            grid = flat_grid(job, math.prod(shape[a] for a in others), name)
            if grid.cells is not None:  # Time runs slowest, wherever the file has it.
                others.sort(key=lambda axis: dates[axis] is None or shape[axis] != grid.shape[0])
        first = next((axis for axis in others if shape[axis] > 1), others[0])
        if not grid.is_image and 1 < grid.shape[0] == shape[first]:
            grid = replace(grid, dates=dates[first])
    sizes = [shape[axis] for axis in others]

    def entries() -> Iterator[Batch]:
        if team.rank < readers:
            for at, values in _finite_entries(opened(), team.rank, readers):
                columns = [at[axis] for axis in others]
                flat = np.ravel_multi_index(columns, sizes) if columns[1:] else columns[0]
                yield at[along], flat, values

    plan = plan_matrix(team, entries, shape[along], grid.shape, grid.axis, pause)
    return replace(plan, units=units, times=dates[along]), grid


def _cell_of_columns(strip: Source, cells: Cells | None) -> np.ndarray | None:
    """Where each column belongs among grid.cells, if the strip has positions."""
    if cells is None or not has_both(found := find_positions(strip, skip=0), strip.name):
        return None
    return np.argsort(match_points(cells, found["lat"].values, found["lon"].values, strip.name))


def _wanted_rows(job: Job, value: Any) -> tuple[int, ...]:
    """The number of observations, if it settles whether a text matrix begins with a header."""
    if not isinstance(value, str) or not is_table(value, Path()):
        return ()
    with open_value(value, "model.matrix") as matrix:
        if matrix.header_guess is None or isinstance(data := job["data.values"], Field | float):
            return ()
    with open_value(data, "data.values") as values:
        if values.header_guess is None:
            return (math.prod(values.shape),)
    if not matrix.header_guess and matrix.shape[:1] == values.shape:
        raise InputError(
            f"{matrix.name} and {values.name} both begin like the headers 0,1,2 and 0 that pandas "
            "writes, which could also be data. Write them with header=False, and a 0 as 0.0."
        )
    return ()


def _refuse_lags(job: Job, source: Source) -> None:
    """Hours before an observation are no time of the fluxes, since each observation has its own."""
    for dim, length in zip(source.dims or (), source.shape, strict=False):
        if length > 1 and re.fullmatch(r"(?i)(h|hours?|time|days?)_?back|(time_?)?lags?", dim):
            raise job.error(
                f"{source.name} has the axis {dim}, which counts back from each observation and so "
                "is not the time of the fluxes. Name the file in [sites] instead of model.matrix."
            )


def _header(spec: str) -> tuple[str, tuple[int, ...], str | None, np.ndarray | None, bool]:
    """A strip's name, shape and units, its observations' dates, and whether it is one stream."""
    with open_value(spec, "model.strips") as source:
        times = dates_along(source, 0) if len(source.shape) == 2 else None
        return source.name, source.shape, source.units, times, source.is_one_stream


def _finite_entries(
    source: Source, part: int, parts: int
) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]:
    for at, values in source.entries(part, parts):
        if not np.isfinite(values).all():
            bad = int(np.argmin(np.isfinite(values)))
            index = [int(axis[bad]) for axis in at]
            labels = source.dims or (("row", "column") if len(at) == 2 else ("place",) * len(at))
            where = ", ".join(f"{label} {i + 1}" for label, i in zip(labels, index, strict=True))
            what = "NaN or a missing value" if np.isnan(values[bad]) else "infinity"
            raise InputError(
                f"{source.name} holds {what} at {where} (index {index}, counting from 0). "
                "A model must be finite; write 0 where an observation sees nothing."
            )
        yield at, values


def _observation_axis(job: Job, source: Source, spatial: set[int]) -> int:
    given, rank, dims = job["model.observation_axis"], len(source.shape), source.dims or ()
    if rank < 2:
        raise InputError(f"{source.name} has the shape {source.shape}, but a model is a matrix.")
    if given in dims:
        return dims.index(given)
    if isinstance(given, int) and -rank <= given < rank:
        return given % rank
    rest = [a for a in range(rank) if a not in spatial and source.shape[a] > 1]
    if given is None and (rank == 2 or (spatial and len(rest) == 1)):
        return rest[0] if rank > 2 else 0
    cause = f"has {rank} axes" if given is None else f"has no axis {given!r}"
    choices = ", ".join(f'"{dim}"' for dim in dims) or f"0 to {rank - 1}"
    raise job.error(
        f"{source.name} {cause}. Set model.observation_axis to the one that runs over "
        f"observations: {choices}."
    )


def _labelled_grid(
    job: Job,
    name: str,
    shape: tuple[int, ...],
    others: list[int],
    positions: dict[str, Position],
) -> tuple[Grid, list[int]]:
    """The grid that coordinates describe, and the axes in its order: time first, then space."""
    spatial = sorted({axis for one in positions.values() for axis in one.axes})
    order = [axis for axis in others if axis not in spatial] + spatial
    lattice = tuple(shape[axis] for axis in spatial)
    lat, lon = (positions[kind].spread(tuple(spatial), shape) for kind in ("lat", "lon"))
    if np.abs(lat).max() > 90:
        raise InputError(f"{name} has a latitude of {np.abs(lat).max():g}. Give it in degrees.")
    cells = Cells.at(lat, lon, lattice)
    if job["grid.shape"] is not None or began_flat(job):
        return flat_grid(job, math.prod(shape[axis] for axis in others), name), others
    if (listed := read_cells(job)) is not None:
        rows = match_points(cells, listed.lat, listed.lon, f"grid.cells ({job['grid.cells']})")
        cells = replace(cells, area=listed.area[rows])
    steps = math.prod(shape[axis] for axis in order[: -len(spatial)])
    return Grid((steps, len(cells)), cells), order
