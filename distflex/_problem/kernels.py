"""A job's correlation kernels, in space and in time."""

from typing import Any

from .._grid.dates import spacing
from .._grid.grid import Grid
from .._job.job import Job
from .._operators.correlations import Kernel


def step_hours(job: Job, grid: Grid) -> float | None:
    return job["grid.step_hours"] or spacing(grid.dates)


def kernel_identity(kernel: Kernel | None) -> list[Any] | None:
    return None if kernel is None else [kernel.name, kernel.range, kernel.nu, kernel.same_hour]


def read_kernel(job: Job, grid: Grid, table: str) -> Kernel | None:
    if table not in job.tables:
        return None
    spatial = table == "smooth.space"
    units = {"range_km": 1.0} if spatial else {"range_days": 24.0, "range_hours": 1.0}
    ranges = [job[f"{table}.{key}"] * unit for key, unit in units.items() if job[f"{table}.{key}"]]
    name = job[f"{table}.kernel"]
    if name is None or len(ranges) != 1:
        raise job.error(
            f"{table} needs a kernel and one range, as in "
            f'{{ kernel = "exponential", {next(iter(units))} = {500 if spatial else 5} }}.'
        )
    if job[f"{table}.nu"] is not None and name != "matern":
        raise job.error(f'{table}.nu belongs with kernel = "matern". Remove it.')
    if grid.axis != 1 or (spatial and grid.cells is None):
        raise job.error(f"{table} needs a grid of cells. Set grid.cells to a table of them.")
    if not spatial and grid.shape[0] > 1 and step_hours(job, grid) is None:
        if grid.dates is not None:
            raise job.error(f"{table} needs evenly spaced steps in order. Resample the model.")
        raise job.error(f"{table} needs the length of a time step. Set grid.step_hours.")
    same_hour = not spatial and job.get(f"{table}.same_hour", False)
    return Kernel(name, ranges[0], job.get(f"{table}.nu", 1.5), same_hour)
