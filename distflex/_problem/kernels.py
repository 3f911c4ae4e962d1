"""A job's correlation kernels, in space and in time."""

import math
from typing import Any

from .._grid.dates import spacing
from .._grid.grid import Grid
from .._job.job import Job
from .._operators.correlations import Kernel

# The keys that may give a kernel's range, each with its size in km or in hours.
SPACE_RANGES = {"range_km": 1.0}
TIME_RANGES = {"range_days": 24.0, "range_hours": 1.0}


def step_hours(job: Job, grid: Grid) -> float | None:
    """The length of a time step, if it is known and the steps are evenly spaced."""
    return job["grid.step_hours"] or spacing(grid.dates)


def needs_step_hours(kernel: Kernel | None) -> bool:
    """Whether a time kernel's correlations depend on the length of a step."""
    return kernel is not None and (kernel.same_hour or not kernel.is_constant)


def kernel_identity(kernel: Kernel | None) -> list[Any] | None:
    if kernel is None:
        return None
    distance = None if kernel.is_constant else kernel.range  # JSON has no infinity.
    return [kernel.name, distance, kernel.nu, kernel.same_hour]


def read_space_kernel(job: Job, grid: Grid, table: str) -> Kernel | None:
    """The constant kernel needs no positions, so it serves on any grid."""
    if table not in job.tables:
        return None
    kernel = _read_kernel(job, table, SPACE_RANGES, "range_km = 500", same_hour=False)
    if not kernel.is_constant and (grid.axis != 1 or grid.cells is None):
        raise _no_cells(job, table)
    return kernel


def read_time_kernel(job: Job, grid: Grid, table: str) -> Kernel | None:
    if table not in job.tables:
        return None
    same_hour = job.get(f"{table}.same_hour")
    kernel = _read_kernel(job, table, TIME_RANGES, "range_days = 5", same_hour)
    if grid.axis != 1:
        raise _no_cells(job, table)
    if needs_step_hours(kernel) and grid.shape[0] > 1 and step_hours(job, grid) is None:
        if grid.dates is not None:
            raise job.error(f"{table} needs evenly spaced steps in order. Resample the model.")
        raise job.error(f"{table} needs the length of a time step. Set grid.step_hours.")
    return kernel


def _read_kernel(
    job: Job, table: str, range_keys: dict[str, float], example: str, same_hour: bool
) -> Kernel:
    name = job[f"{table}.kernel"]
    given = [key for key in range_keys if job[f"{table}.{key}"] is not None]
    if name == "constant":
        if given:
            raise job.error(
                f'{table}.{given[0]} cannot go with kernel = "constant", which is full correlation '
                "at any distance. Remove it, or choose another kernel."
            )
        distance = math.inf
    elif name is not None and len(given) == 1:
        distance = job[f"{table}.{given[0]}"] * range_keys[given[0]]
    else:
        raise job.error(
            f'{table} needs a kernel and one range, as in {{ kernel = "exponential", {example} }}.'
        )
    if job[f"{table}.nu"] is not None and name != "matern":
        raise job.error(f'{table}.nu belongs with kernel = "matern". Remove it.')
    return Kernel(name, distance, job.get(f"{table}.nu"), same_hour)


def _no_cells(job: Job, table: str) -> Exception:
    return job.error(f"{table} needs a grid of cells. Set grid.cells to a table of them.")
