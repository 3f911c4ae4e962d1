"""Stored models: `model.strips`, and `model.matrix` as a plain or labelled array."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._coordinates.dates import dates_along, require_same_observations
from .._coordinates.grid import Cells, Grid
from .._coordinates.positions import match_points, position_axes
from .._errors import InputError
from .._job.job import Job
from .._operators.distribute import plan_matrix
from .._operators.matrix import Batch
from .._operators.model import ModelPlan
from .._parallel.memory import check_size
from .._parallel.team import Team
from .._readers import Source, open_value
from .grid import flat_grid, read_cells
from .strips import list_strips


def plan_strips(job: Job, team: Team, pause: Callable[[], None]) -> tuple[ModelPlan, Grid]:
    strips = team.first(lambda: list_strips(job["model.strips"]))
    first, shape = team.first(lambda: _header(strips[0]))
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
    parts = -(-team.size // len(strips))

    def entries() -> Iterator[Batch]:
        for task in range(team.rank, len(strips) * parts, team.size):
            step, part = divmod(task, parts)
            with open_value(strips[step], "model.strips") as source:
                if source.shape != shape:
                    raise InputError(
                        f"{source.name} is {' x '.join(map(str, source.shape))}, but {first} is "
                        f"{observations} x {width}. All strips must have one size."
                    )
                for (rows, columns), values in _finite_entries(source, part, parts):
                    yield rows, step * width + columns, values

    return plan_matrix(team, entries, observations, grid.shape, grid.axis, pause), grid


def plan_array(
    job: Job, value: Any, team: Team, pause: Callable[[], None]
) -> tuple[ModelPlan, Grid]:
    with team.together(), open_value(value, "model.matrix") as source:
        name, shape, positions = source.name, source.shape, position_axes(source)
        along = _observation_axis(job, source, {axis for axis, _ in positions.values()})
        dates = [dates_along(source, axis) for axis in range(len(shape))]
    team.first(lambda: require_same_observations(job, dates[along]))
    others = [axis for axis in range(len(shape)) if axis != along]
    check_size(team, shape[along], math.prod(shape[a] for a in others), name)
    with team.together():
        if positions and all(axis != along for axis, _ in positions.values()):
            grid, others = _labelled_grid(job, name, shape, others, positions)
            if grid.cells is not None and 1 < grid.shape[0] == shape[others[0]]:
                grid = replace(grid, dates=dates[others[0]])
        else:
            grid = flat_grid(job, math.prod(shape[a] for a in others), name)
    sizes = [shape[axis] for axis in others]

    def entries() -> Iterator[Batch]:
        with open_value(value, "model.matrix") as source:
            for at, values in _finite_entries(source, team.rank, team.size):
                yield at[along], np.ravel_multi_index([at[a] for a in others], sizes), values

    return plan_matrix(team, entries, shape[along], grid.shape, grid.axis, pause), grid


def _header(spec: str) -> tuple[str, tuple[int, ...]]:
    with open_value(spec, "model.strips") as source:
        return source.name, source.shape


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
    positions: dict[str, tuple[int, np.ndarray]],
) -> tuple[Grid, list[int]]:
    """The grid that coordinates describe, and the axes in its order: time first, then space."""
    spatial = sorted({axis for axis, _ in positions.values()})
    order = [axis for axis in others if axis not in spatial] + spatial
    lattice = tuple(shape[axis] for axis in spatial)
    at = dict(zip(spatial, np.unravel_index(np.arange(math.prod(lattice)), lattice), strict=True))
    lat, lon = (positions[kind][1][at[positions[kind][0]]] for kind in ("lat", "lon"))
    if np.abs(lat).max() > 90:
        raise InputError(f"{name} has a latitude of {np.abs(lat).max():g}. Give it in degrees.")
    cells = Cells.at(lat, lon, lattice)
    if job["grid.shape"] is not None:
        return flat_grid(job, math.prod(shape[axis] for axis in others), name), others
    if (listed := read_cells(job)) is not None:
        rows = match_points(cells, listed.lat, listed.lon, f"grid.cells ({job['grid.cells']})")
        cells = replace(cells, area=listed.area[rows])
    steps = math.prod(shape[axis] for axis in order[: -len(spatial)])
    return Grid((steps, len(cells)), cells), order
