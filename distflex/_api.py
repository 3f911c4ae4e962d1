"""The Python functions: a job is put together from their arguments, and run like any other."""

import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ._errors import InputError, ResultWarning
from ._job.job import Job
from ._job.values import time_limit
from ._parallel.team import PATIENCE, Team
from ._problem.inputs import Inputs
from ._results.names import SECTOR_PREFIX
from ._results.outcome import Outcome
from ._results.solution import reported_field, with_mean
from ._run import signals
from ._run.arguments import job_from_arguments, model_table
from ._run.execute import Run, teamwork
from ._run.python_results import Progress, Result
from ._run.sources import choose_job
from ._run.supervisor import Options
from ._run.vectors import Exporter, VecExporter, choose_exporter
from ._solvers.space import Space

# Pickles name these classes as this module's, so they must stay importable from here.
__all__ = ["Progress", "Result", "run_job", "solve"]

_Path = str | os.PathLike[str]
_Table = Mapping[str, Any] | bool | None
_Callback = Callable[[Progress], object]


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
    callback: _Callback | None = None,
    directory: _Path | None = None,
    checkpoint_every: int | str | bool | None = None,
    resume: bool = False,
    overwrite: bool = False,
    max_time: float | str | None = None,
    comm: Any = None,
    verbose: bool = False,
) -> Result:
    """Estimate x from the data b = Ax + background + noise.

    Under ``mpiexec``, every rank of `comm` calls this with the same arguments. A vector may be a
    NumPy array, an xarray DataArray, a PETSc Vec or a PyLops-MPI DistributedArray, and none is
    modified. A *table* is a dictionary with the keys of the job file's table of that name, in
    which arrays may take the place of files.

    Parameters
    ----------
    A : matrix, operator or dict
        The model: a NumPy array, a SciPy sparse matrix, a SciPy, PyLops or PyLops-MPI operator,
        or a PETSc Mat. It may also be the table [model], such as
        ``{"psf": psf, "boundary": "zero"}`` for a blur.
    b : vector, image or file name
        The data. NaN marks a missing observation.
    sigma : float, vector or "estimate", optional
        The standard deviation of the noise. Error bars need it, and so does the default choice of
        a penalty's weight, which otherwise comes from generalised cross-validation.
    smooth : dict or bool, optional
        The table of the Gaussian prior, such as ``{"mean": prior, "sigma": 2.0}``. True gives a
        Tikhonov penalty whose weight is chosen for you.
    sparse : dict or bool, optional
        The table of the sparse penalty, such as ``{"total_variation": True}``. True gives an ℓ1
        penalty whose weight is chosen for you.
    method : str, optional
        The name of the method. The default suits the priors that are given.
    max_iterations : int, optional
        The cap on iterations. The default depends on the method.
    solver : dict, optional
        The table of the method's settings, such as ``{"tolerance": 1e-8}``.
    grid : dict, optional
        The table that says how the unknowns are arranged: ``{"shape": (256, 256)}`` for an image,
        or ``{"cells": positions, "step_hours": 3}`` for fluxes, with a row (lat, lon) a cell.
    data : dict, optional
        The table with all else that is known of the observations, such as their ``"times"`` and
        the ``"correlation"`` of their errors.
    fit : dict, optional
        The table that lists keys to fit by maximum likelihood before solving, such as
        ``{"parameters": ["data.sigma", "smooth.sigma"]}``.
    output : dict, optional
        The table of results to work out. ``{"sd": True}`` asks for `Result.sd`.
    sectors : dict, optional
        For a flux that is a sum of independent sectors, a table for each under its name, such as
        ``{"fossil": {"mean": inventory, "relative_sigma": 0.5}}``.
    background : float or vector, optional
        The part of the data that x does not explain. The default is 0.
    x0 : vector, optional
        A starting guess. It changes the path to the answer, but never the problem.
    truth : vector, optional
        The true x, in a test. The error of each iterate is then recorded.
    regions : vector, optional
        A label for each unknown or cell. ``summary["totals"]`` then has each region's mean, with
        its standard deviation.
    callback : callable, optional
        Called on every rank after each iteration, with a `Progress`. If it returns True, the run
        stops.
    directory : path, optional
        Where to write results and checkpoints, as the command does. With it, a signal stops the
        run cleanly. By default nothing is written.
    checkpoint_every : int, str or False, optional
        A number of iterations, a time such as "10min" (the default), or False for no checkpoints.
        It needs `directory`.
    resume : bool, default False
        Continue the run in `directory`, if there is one.
    overwrite : bool, default False
        Replace the run in `directory`.
    max_time : float or str, optional
        Stop within so many seconds, or within a time such as "2h" or "11:30:00".
    comm : communicator, optional
        An mpi4py or PETSc communicator. The default is the model's, or else all ranks.
    verbose : bool, default False
        Print the progress and a report.

    Returns
    -------
    Result
        The solution, its error bars if they were asked for, and how the run went.

    Raises
    ------
    InputError
        If an argument is wrong. Like any other exception, it is raised on every rank.
    StorageError
        If a checkpoint or a result cannot be written.

    Warns
    -----
    ResultWarning
        For each reason why the answer may be wrong.

    See Also
    --------
    run_job : Solve the problem that a job file describes.

    Examples
    --------
    Find the 10 nonzero entries among 500, from 200 noisy observations:

    >>> import numpy as np, distflex
    >>> rng = np.random.default_rng(0)
    >>> A = rng.standard_normal((200, 500))
    >>> x = np.zeros(500)
    >>> x[::50] = 1
    >>> b = A @ x + 0.05 * rng.standard_normal(200)
    >>> result = distflex.solve(A, b, sigma=0.05, sparse=True)
    >>> result.status
    'converged'
    >>> print(np.flatnonzero(result.solution > 0.5))
    [  0  50 100 150 200 250 300 350 400 450]
    """
    began = time.monotonic()
    model = model_table(A)
    matrix = model.get("matrix")
    if comm is None:
        comm = _communicator_of(matrix)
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
    arguments = {
        "b": b,
        "sigma": sigma,
        "background": background,
        "x0": x0,
        "method": method,
        "max_iterations": max_iterations,
        "truth": truth,
        "regions": regions,
        "checkpoint_every": checkpoint_every,
    }
    with teamwork(_as_mpi4py(comm)) as team:
        job = job_from_arguments(tables, arguments, team)
        if directory is None and job["output.directory"] is not None:
            directory = job.directory()
        if directory is None and (resume or job["output.checkpoint_every"]):
            raise InputError("Checkpoints need a place. Pass directory=... as well.")
        options = Options(
            directory=None if directory is None else Path(directory).absolute(),
            resume=resume,
            overwrite=overwrite,
            max_time=time_limit(max_time, "max_time"),
            began=began,
            verbose=verbose,
        )
        return _run(job, options, team, callback, choose_exporter(matrix, b, team, comm))


def run_job(
    job: _Path | None = None,
    *,
    example: str | None = None,
    overrides: Sequence[str] = (),
    callback: _Callback | None = None,
    directory: _Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    max_time: float | str | None = None,
    comm: Any = None,
    verbose: bool = False,
) -> Result:
    """Run a job file or a generated example, and write its results, as the command does.

    Parameters
    ----------
    job : path, optional
        A TOML job file.
    example : str, optional
        The name of a generated problem, to solve instead. With neither, it is "atmosphere".
    overrides : list of str, optional
        Keys to change, as for the command's ``--set``, such as ``["solver.max_iterations=50"]``.
    callback : callable, optional
        Called on every rank after each iteration, with a `Progress`. If it returns True, the run
        stops.
    directory : path, optional
        Where to write results and checkpoints. The default is the job's output.directory, or else
        a folder in the working directory with the job's name.
    resume : bool, default False
        Continue the run in the directory, if there is one. If that run has finished and the job
        asks for other results, such as other regions, those are worked out without iterating.
    overwrite : bool, default False
        Replace the run in the directory.
    max_time : float or str, optional
        Stop within so many seconds, or within a time such as "2h" or "11:30:00".
    comm : communicator, optional
        An mpi4py or PETSc communicator. The default is all ranks.
    verbose : bool, default False
        Print the progress and a report.

    Returns
    -------
    Result
        Its vectors are PETSc Vecs, so no rank holds a whole one.

    Raises
    ------
    InputError
        If the job or one of its files is wrong. It is raised on every rank.
    StorageError
        If a checkpoint or a result cannot be written.

    Warns
    -----
    ResultWarning
        For each reason why the answer may be wrong.

    Examples
    --------
    >>> import distflex
    >>> result = distflex.run_job(
    ...     example="spectrum", overrides=["output.figure=false"], directory="spectrum"
    ... )
    >>> result.status
    'converged'
    """
    began = time.monotonic()
    comm = _as_mpi4py(comm)
    path = None if job is None else Path(job)
    with teamwork(comm) as team:
        found = team.first(lambda: choose_job(path, example, overrides))
        options = Options(
            directory=Path(directory or found.directory()).absolute(),
            resume=resume,
            overwrite=overwrite,
            max_time=time_limit(max_time, "max_time"),
            began=began,
            verbose=verbose,
        )
        return _run(found, options, team, callback, VecExporter(team, comm))


def _run(
    job: Job, options: Options, team: Team, callback: _Callback | None, exporter: Exporter
) -> Result:
    if team.any(callback is None) and team.any(callback is not None):
        raise InputError("Only some ranks passed a callback. Pass one on every rank.")
    if callback is not None:
        options.callback = lambda space, inputs: _tell(callback, exporter, space, inputs)
    with nullcontext() if options.directory is None else signals.listening():
        outcome = Run(job, options, team, wants_fields=True).execute()
    result = _result(outcome, exporter)
    for text in result.warnings:
        warnings.warn(text, ResultWarning, stacklevel=3)
    return result


def _tell(callback: _Callback, exporter: Exporter, space: Space, inputs: Inputs) -> bool:
    """Call the user's callback. Returns whether it asks to stop."""
    state = space.state
    with space.uncounted():
        iterate = exporter.unknowns(reported_field(inputs, with_mean(inputs, space.solution())))
    progress = Progress(
        iteration=state.iteration,
        products=space.A.products,
        residual_norm=state.residual,
        lam=state.lam,
        alpha=state.alpha,
        objective=state.history["objective"][-1],
        solution=iterate,
    )
    with space.team.together(PATIENCE):
        answer = callback(progress)
    if isinstance(iterate, PETSc.Vec):
        iterate.destroy()
    return answer is True or answer is np.True_


def _result(outcome: Outcome, exporter: Exporter) -> Result:
    fields = outcome.fields

    def on_grid(name: str) -> Any:
        return exporter.unknowns(fields[name]) if name in fields else None

    return Result(
        solution=on_grid("solution"),
        smooth=on_grid("smooth"),
        sparse=on_grid("sparse"),
        fitted=exporter.data(fields["fitted"]) if "fitted" in fields else None,
        status=outcome.summary["status"],
        reason=outcome.summary["reason"],
        iterations=outcome.summary["iterations"],
        history=outcome.history,
        summary=outcome.summary,
        sd=on_grid("sd"),
        prior_sd=on_grid("prior_sd"),
        sectors={
            name.removeprefix(SECTOR_PREFIX): on_grid(name)
            for name in fields
            if name.startswith(SECTOR_PREFIX)
        },
    )


def _communicator_of(matrix: Any) -> Any:
    """That of a PETSc Mat or a PyLops-MPI operator, and None for any other model."""
    if isinstance(matrix, PETSc.Mat):
        return matrix.getComm()
    return getattr(matrix, "base_comm", None)


def _as_mpi4py(comm: Any) -> Any:
    if comm is None:
        return MPI.COMM_WORLD
    return comm.tompi4py() if hasattr(comm, "tompi4py") else comm
