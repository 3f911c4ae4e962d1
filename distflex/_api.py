"""The Python functions: a job is put together from their arguments, and run like any other."""

import json
import os
import pickle
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ._errors import InputError, ResultWarning
from ._job.job import Job
from ._job.values import time_limit
from ._operators.pylops_mpi import Side, find_sides, is_from_pylops_mpi
from ._parallel.exchange import Relayout
from ._parallel.layout import Field, Layout
from ._parallel.team import PATIENCE, Team
from ._problem.inputs import Inputs
from ._results.solution import with_mean
from ._run import signals
from ._run.execute import Run, teamwork
from ._run.sources import choose_job
from ._run.supervisor import Options
from ._solvers.space import Space

_Path = str | os.PathLike[str]
_Table = Mapping[str, Any] | bool | None


@dataclass(frozen=True)
class Progress:
    """What a callback is told after each iteration."""

    iteration: int
    products: int
    residual_norm: float
    lam: float
    alpha: float
    objective: float
    solution: Any
    """The iterate, in the form of `Result.solution`. A Vec is destroyed after the call."""


@dataclass(frozen=True)
class Result:
    """The outcome of `solve` or `run_job`.

    The vectors are PETSc Vecs if the model was a PETSc Mat, and always from `run_job`. They are
    DistributedArrays if the model and the data came from PyLops-MPI. Otherwise they are whole NumPy
    arrays on every rank. They are None if the run stopped while loading.
    """

    solution: Any = field(repr=False)
    smooth: Any = field(repr=False)
    """With `sparse`, the two parts of the solution; None unless the problem has both."""
    sparse: Any = field(repr=False)
    fitted: Any = field(repr=False)
    status: str
    """"converged", "max_iterations" or "interrupted"."""
    reason: str
    iterations: int
    history: dict[str, np.ndarray] = field(repr=False)
    """One value for each iteration, under the names that result.nc uses."""
    summary: dict[str, Any] = field(repr=False)
    """The content of summary.json."""
    sd: Any = field(default=None, repr=False)
    prior_sd: Any = field(default=None, repr=False)

    @property
    def warnings(self) -> list[str]:
        """The reasons why the answer may be wrong. Each was also issued as a `ResultWarning`."""
        return list(self.summary.get("warnings", []))

    def __getstate__(self) -> dict[str, Any]:
        """PETSc cannot pickle a Vec, so its values travel instead."""
        vecs = {name: v for name, v in vars(self).items() if isinstance(v, PETSc.Vec)}
        if any(vec.getComm().getSize() > 1 for vec in vecs.values()):
            raise pickle.PicklingError(
                "This Result's vectors are shared among several ranks, and one rank cannot pickle "
                "them. Read its result.nc, or pickle this rank's share, result.solution.array."
            )
        return vars(self) | {name: v.array_r.copy() for name, v in vecs.items()} | {"vecs": [*vecs]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name in state.pop("vecs", ()):
            state[name] = PETSc.Vec().createWithArray(state[name], comm=PETSc.COMM_SELF)
        vars(self).update(state)


def solve(
    A: Any,
    b: Any,
    *,
    sigma: Any = None,
    smooth: _Table = None,
    sparse: _Table = None,
    method: str | None = None,
    max_iterations: int | None = None,
    solver: Mapping[str, Any] | None = None,
    grid: Mapping[str, Any] | None = None,
    data: Mapping[str, Any] | None = None,
    fit: Mapping[str, Any] | None = None,
    output: Mapping[str, Any] | None = None,
    sectors: Mapping[str, Any] | None = None,
    background: Any = None,
    x0: Any = None,
    truth: Any = None,
    regions: Any = None,
    callback: Callable[[Progress], object] | None = None,
    directory: _Path | None = None,
    checkpoint_every: int | str | bool | None = None,
    resume: bool = False,
    overwrite: bool = False,
    max_time: float | str | None = None,
    comm: Any = None,
    verbose: bool = False,
) -> Result:
    """Estimate x from b = Ax + noise. Every rank of `comm` calls this with the same arguments.

    `A` is a NumPy array, a SciPy sparse matrix, a SciPy, PyLops or PyLops-MPI operator, or a PETSc
    Mat; or the job file's [model] table, such as `{"psf": psf, "boundary": "zero"}`. Vectors are
    NumPy arrays, PETSc Vecs or DistributedArrays, and none is modified. `sigma` is the noise's
    standard deviation.
    `smooth`, `sparse`, `solver` and `grid` hold the keys of the job file's tables;
    `sparse=True` is an ℓ1 penalty with the defaults. `x0` changes the start, never the problem.
    `callback` is called on every rank after each iteration, and stops the run by returning True.
    With `directory`, results and checkpoints are written as by the command.

    Raises `InputError` for a bad argument, and any other exception on every rank alike.
    """
    began = time.monotonic()
    model = dict(A) if _is_table(A) else {"matrix": A}
    A = model.get("matrix")
    is_petsc = isinstance(A, PETSc.Mat)
    if comm is None:
        comm = A.getComm() if is_petsc else getattr(A, "base_comm", None)
    with teamwork(_communicator(comm)) as team:
        job = Job("solve", Path.cwd(), is_from_solve=True)
        tables = {
            "model": model,
            "smooth": smooth,
            "sparse": sparse,
            "solver": solver,
            "grid": grid,
            "data": data,
            "fit": fit,
            "output": output,
            "sectors": sectors,
        }
        keys = {"data.values": b, "data.sigma": sigma}
        keys |= {"data.background": background, "solver.start": x0, "solver.method": method}
        keys |= {"solver.max_iterations": max_iterations, "output.truth": truth}
        keys |= {"output.regions": regions, "output.checkpoint_every": checkpoint_every}
        given = {key: _adopt(v, team) for key, v in (tables | keys).items() if v is not None}
        with team.together():
            job.merge(given)
        _require_same_settings(job, team)
        _require_same_data(job["data.values"], team)
        if directory is None and (resume or checkpoint_every not in (None, False)):
            raise InputError("Checkpoints need a place. Pass directory=... as well.")
        path = None if directory is None else Path(directory).absolute()
        options = Options(path, resume, overwrite, time_limit(max_time, "max_time"), began, verbose)
        export: Callable[[Field, bool], Any] = _Vectors(team, A, comm) if is_petsc else _whole
        if is_from_pylops_mpi(A) and is_from_pylops_mpi(b):
            export = partial(_distributed, find_sides(A, team))
        return _run(job, options, team, callback, export)


def run_job(
    job: _Path | None = None,
    *,
    example: str | None = None,
    overrides: Sequence[str] = (),
    callback: Callable[[Progress], object] | None = None,
    directory: _Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    max_time: float | str | None = None,
    comm: Any = None,
    verbose: bool = False,
) -> Result:
    """Run a job file or an example as the command does; `overrides` are its `--set` values."""
    began = time.monotonic()
    comm = _communicator(comm)
    with teamwork(comm) as team:
        found = team.first(
            lambda: choose_job(None if job is None else Path(job), example, overrides)
        )
        path = Path(directory or found.directory()).absolute()
        options = Options(path, resume, overwrite, time_limit(max_time, "max_time"), began, verbose)
        return _run(found, options, team, callback, _Vectors(team, None, comm))


def _run(
    job: Job,
    options: Options,
    team: Team,
    callback: Callable[[Progress], object] | None,
    export: Callable[[Field, bool], Any],
) -> Result:
    def tell(space: Space, inputs: Inputs) -> bool:
        assert callback is not None
        state = space.state
        with space.uncounted():
            x = export(Field(space.A.unknowns, with_mean(inputs, space.solution())), False)
        figures = (state.residual, state.lam, state.alpha, state.history["objective"][-1])
        with team.together(PATIENCE):
            answer = callback(Progress(state.iteration, space.A.products, *figures, x))
        if isinstance(x, PETSc.Vec):
            x.destroy()
        return answer is True or answer is np.True_

    options.callback = None if callback is None else tell
    if team.any(callback is None) and team.any(callback is not None):
        raise InputError("Only some ranks passed a callback. Pass one on every rank.")
    with nullcontext() if options.directory is None else signals.listening():
        outcome = Run(job, options, team, wants_fields=True).execute()
    solution, smooth, sparse, fitted, sd, prior_sd = (
        export(outcome.fields[name], name == "fitted") if name in outcome.fields else None
        for name in ("solution", "smooth", "sparse", "fitted", "sd", "prior_sd")
    )
    summary = outcome.summary
    for text in summary["warnings"]:
        warnings.warn(text, ResultWarning, stacklevel=3)
    verdict = (summary["status"], summary["reason"], summary["iterations"])
    return Result(
        solution, smooth, sparse, fitted, *verdict, outcome.history, summary, sd, prior_sd
    )


def _communicator(comm: Any) -> Any:
    return (
        MPI.COMM_WORLD if comm is None else comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    )


def _is_table(value: Any) -> bool:
    """SciPy's dok_array is a dictionary too."""
    return isinstance(value, Mapping) and not hasattr(value, "tocoo")


def _adopt(value: Any, team: Team) -> Any:
    """Distributed vectors become fields, wherever they are in the arguments."""
    if _is_table(value):
        return {key: _adopt(item, team) for key, item in value.items()}
    if isinstance(value, Mapping):
        return value.tocoo()  # type: ignore[attr-defined]
    if is_from_pylops_mpi(value) and not hasattr(value, "matvec"):
        if getattr(value, "axis", 0):
            value = value.redistribute(axis=0)
        side = Side(team, value)
        return Field(side.layout, side.unwrap(value))
    if not isinstance(value, PETSc.Vec):
        return value
    if value.getComm().getSize() != team.size:
        return value.array_r.copy()
    return Field(Layout.of_shares(team, value.getLocalSize()), value.array_r.copy())


def _require_same_settings(job: Job, team: Team) -> None:
    """Ranks with different settings would wait for each other for ever."""
    text = json.dumps(job.resolved({}))
    mine = json.loads(text, parse_float=lambda number: f"{float(number):.6g}")
    first = team.broadcast(mine)
    with team.together():
        if differing := [table for table in first | mine if first.get(table) != mine.get(table)]:
            raise InputError(
                f"Ranks 0 and {team.rank} passed different {differing[0]} settings: "
                f"{first.get(differing[0])} and {mine.get(differing[0])}. Pass the same on all."
            )


def _require_same_data(b: Any, team: Team) -> None:
    if team.size == 1 or not isinstance(b, np.ndarray) or b.dtype.kind not in "iuf":
        return
    flat = np.nan_to_num(np.ma.filled(b, 0).ravel()[:: max(1, b.size // 1000)].astype(float))
    marks = np.array([b.size, flat.max(initial=0), np.abs(flat).sum()])
    largest = team.max(np.concatenate([marks, -marks]))
    if not np.allclose(largest[:3], -largest[3:], rtol=1e-9, atol=0):
        raise InputError(
            "The ranks passed different arrays as b. To solve one problem, pass the whole array "
            "on every rank, or a PETSc Vec; to solve one each, pass comm=MPI.COMM_SELF."
        )


def _whole(vector: Field, is_data: bool) -> np.ndarray:
    whole = vector.layout.gather(vector.share)
    return whole.ravel() if is_data or whole.shape[0] == 1 == vector.layout.axis else whole


def _distributed(sides: tuple[Side, Side], vector: Field, is_data: bool) -> Any:
    side = sides[is_data]
    return side.wrap(Relayout(vector.layout, side.layout).forward(vector.share))


class _Vectors:
    """Turns fields into Vecs in index order, split like a Mat's if there is one."""

    def __init__(self, team: Team, mat: Any, comm: Any) -> None:
        self._team, self._mat, self._comm = team, mat, comm
        self._moves: dict[bool, Relayout] = {}

    def __call__(self, vector: Field, is_data: bool) -> Any:
        if is_data not in self._moves:
            if self._mat is None:
                target = Layout.even(self._team, (vector.layout.size,))
            else:
                target = Layout.of_shares(self._team, self._mat.getLocalSize()[not is_data])
            self._moves[is_data] = Relayout(vector.layout, target)
        share = self._moves[is_data].forward(vector.share)
        result = PETSc.Vec().createMPI((len(share), vector.layout.size), comm=self._comm)
        result.array = share
        return result
