"""From the arguments of `solve` to a job, which must be the same on every rank."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._job.job import Job
from .._parallel.team import Team
from .vectors import adopt, is_table

# The arguments of `solve` that each stand for one key of a job.
_KEYS_OF_ARGUMENTS = {
    "b": "data.values",
    "sigma": "data.sigma",
    "background": "data.background",
    "x0": "solver.start",
    "method": "solver.method",
    "max_iterations": "solver.max_iterations",
    "truth": "output.truth",
    "regions": "output.regions",
    "checkpoint_every": "output.checkpoint_every",
}
# Whether the ranks passed the same b is judged from about this many of its entries.
_SAMPLE = 1000
# Each rank may have computed its own arguments, so they need agree only this closely.
_SAME_DATA = 1e-9
_SAME_DIGITS = 6


def job_from_arguments(tables: Mapping[str, Any], arguments: Mapping[str, Any], team: Team) -> Job:
    """Both mappings are by the names of `solve`'s arguments, with None for one left out."""
    job = Job("solve", Path.cwd(), is_from_solve=True)
    tables = {name: adopt(table, team) for name, table in tables.items() if table is not None}
    arguments = {name: adopt(value, team) for name, value in arguments.items() if value is not None}
    with team.together():
        job.merge(tables)
        for name, value in arguments.items():
            key = _KEYS_OF_ARGUMENTS[name]
            table, _, entry = key.partition(".")
            # An argument has always been allowed to override its key in `solver`.
            if table != "solver" and job[key] is not None:
                raise InputError(f'{name} and {table}["{entry}"] are the same thing. Pass one.')
            job.set(key, value)
    _require_same_settings(job, team)
    _require_same_data(job["data.values"], team)
    return job


def model_table(A: Any) -> dict[str, Any]:
    """The job's [model] table. `A` is that table, or the matrix or operator itself."""
    return dict(A) if is_table(A) else {"matrix": A}


def _require_same_settings(job: Job, team: Team) -> None:
    """Ranks with different settings would wait for each other for ever."""
    text = json.dumps(job.resolved({}))
    mine = json.loads(text, parse_float=lambda number: f"{float(number):.{_SAME_DIGITS}g}")
    first = team.broadcast(mine)
    with team.together():
        for table in first | mine:
            if first.get(table) != mine.get(table):
                raise InputError(
                    f"Ranks 0 and {team.rank} passed different {table} settings: "
                    f"{first.get(table)} and {mine.get(table)}. Pass the same on all."
                )


def _require_same_data(b: Any, team: Team) -> None:
    if team.size == 1 or not isinstance(b, np.ndarray) or b.dtype.kind not in "iuf":
        return
    stride = max(1, b.size // _SAMPLE)
    sample = np.nan_to_num(np.ma.filled(b, 0).ravel()[::stride].astype(float))
    figures = np.array([b.size, sample.max(initial=0), np.abs(sample).sum()])
    largest = team.max(figures)
    smallest = -team.max(-figures)
    if not np.allclose(largest, smallest, rtol=_SAME_DATA, atol=0):
        raise InputError(
            "The ranks passed different arrays as b. To solve one problem, pass the whole array "
            "on every rank, or a PETSc Vec; to solve one each, pass comm=MPI.COMM_SELF."
        )
