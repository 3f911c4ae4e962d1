"""The model that a job names, checked and planned."""

import importlib
import inspect
import math
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._grid.grid import Grid
from .._job.job import Job
from .._job.simulation import is_simulated
from .._operators.foreign import PetscModel, SerialModel
from .._operators.model import ModelPlan
from .._operators.pylops_mpi import PylopsMpiModel, find_sides, is_from_pylops_mpi
from .._parallel.layout import Field, Layout
from .._parallel.memory import check_size
from .._parallel.team import PATIENCE, Team
from .grid import began_flat, flat_grid
from .matrices import plan_array, plan_strips
from .psf import plan_psf
from .reading import Reading

MODEL_KEYS = ("model.matrix", "model.strips", "model.psf", "model.factory")


def plan_model(reading: Reading) -> tuple[ModelPlan, Grid]:
    job = reading.job
    given = [key for key in MODEL_KEYS if job[key] is not None]
    if len(given) != 1:
        found = " and ".join(given) or "no model"
        raise job.error(f"the job has {found}. Give exactly one of {', '.join(MODEL_KEYS)}.")
    for key, needs in (("boundary", "psf"), ("options", "factory")):
        if job[f"model.{key}"] is not None and given != [f"model.{needs}"]:
            raise job.error(f"model.{key} belongs with model.{needs}. Remove it.")
    if job["grid.cells"] is not None and (job["grid.shape"] or job["model.psf"] is not None):
        raise job.error("grid.cells cannot go with grid.shape or model.psf. Remove one.")
    if job["data.values"] is None and not is_simulated(job):
        raise job.error("the job has no data.values. Name the file of observations there.")
    if given == ["model.strips"]:
        return plan_strips(reading)
    if given == ["model.psf"]:
        return plan_psf(reading)
    model = job["model.matrix"]
    if given == ["model.factory"]:
        model = _call_factory(job, reading.team)
    if job["model.adjoint_tolerance"] is not None:
        reading.notes.append(
            "The adjoint was accepted as inexact, by model.adjoint_tolerance. The minimiser, any "
            "sd and any duality gap are then approximate too."
        )
    if isinstance(model, PETSc.Mat):
        return _plan_petsc(reading, model)
    if is_from_pylops_mpi(model):
        return _plan_pylops_mpi(reading, model)
    if hasattr(model, "matvec"):
        return _plan_serial(reading, model)
    return plan_array(reading, model)


def _call_factory(job: Job, team: Team) -> Any:
    name, options = job["model.factory"], job.get("model.options", {})
    module, _, function = name.rpartition(":")
    with team.together():
        if not all(part.isidentifier() for part in [*module.split("."), function]):
            raise job.error(f'model.factory is "{name}", but must have the form "module:function".')
        if str(job.base) not in sys.path:
            sys.path.insert(0, str(job.base))
        try:
            factory = getattr(importlib.import_module(module.removesuffix(".py")), function, None)
        except (ImportError, SyntaxError) as error:
            raise job.error(
                f"model.factory: cannot import {module} ({error}). Put it beside the job file or "
                "on PYTHONPATH."
            ) from None
        if not callable(factory):
            raise job.error(f"model.factory: {module} has no function {function}. Check its name.")
        signature = inspect.signature(factory)
        arguments = (team.comm,) if signature.parameters else ()
        try:
            signature.bind(*arguments, **options)
        except TypeError as error:
            raise job.error(f"model.options do not suit {name}{signature}: {error}.") from None
    with team.together(PATIENCE):
        model = factory(*arguments, **options)
        if not isinstance(model, PETSc.Mat) and not hasattr(model, "shape"):
            raise job.error(f"{name} returned {type(model).__name__}. Return a PETSc Mat.")
    return model


def _plan_petsc(reading: Reading, mat: Any) -> tuple[ModelPlan, Grid]:
    team = reading.team
    if mat.getComm().getSize() != team.size:
        raise reading.job.error(
            f"the PETSc Mat is shared by {mat.getComm().getSize()} ranks, but the run has "
            f"{team.size}. Create it on the run's communicator."
        )
    mat.setUp()
    data, columns = (Layout.of_shares(team, size) for size in mat.getLocalSize())
    check_size(team, data.size, columns.size, "the model")
    with team.together():
        grid = flat_grid(reading, columns.size, "the model")
    unknowns = columns if len(grid.shape) == 1 else Layout.even(team, grid.shape, grid.axis)
    plan = ModelPlan(unknowns, data, lambda: PetscModel(mat, columns, unknowns, data), None)
    return plan, grid


def _plan_pylops_mpi(reading: Reading, operator: Any) -> tuple[ModelPlan, Grid]:
    team = reading.team
    grid = _operator_grid(reading, operator)
    columns, rows = find_sides(operator, team)
    is_flat = len(grid.shape) == 1
    unknowns = columns.layout if is_flat else Layout.even(team, grid.shape, grid.axis)
    build = partial(PylopsMpiModel, operator, columns, rows, unknowns)
    return ModelPlan(unknowns, rows.layout, build, None), grid


def _operator_grid(reading: Reading, operator: Any) -> Grid:
    """A PyLops operator states the shapes of its unknowns and data, in `dims` and `dimsd`."""
    team = reading.team
    observations, size = (int(n) for n in operator.shape)
    check_size(team, observations, size, "the model")
    dims, dimsd = (_stated(operator, *each) for each in (("dims", size), ("dimsd", observations)))
    with team.together():
        for key in ("data.values", "data.sigma", "data.background") if dimsd else ():
            _require_shape(reading, key, dimsd)
        grid = flat_grid(reading, size, "the model")
    if dims and len(grid.shape) == 1 and not grid.is_image and not began_flat(reading.job):
        return Grid(dims, is_image=True)
    if dims and grid.is_image and len(_long(grid.shape)) > 1 and _long(grid.shape) != _long(dims):
        reading.notes.append(
            f"grid.shape is {list(grid.shape)}, but the model's dims are {list(dims)}. The first "
            "was used: check that it is in the model's order."
        )
    return grid


def _stated(operator: Any, name: str, size: int) -> tuple[int, ...]:
    """The shape under this name, if it has several axes."""
    shape = getattr(operator, name, None)
    if not isinstance(shape, tuple | list) or math.prod(shape) != size or len(_long(shape)) < 2:
        return ()
    return tuple(int(n) for n in shape)


def _long(shape: Sequence[int]) -> list[int]:
    return [n for n in shape if n != 1]


def _require_shape(reading: Reading, key: str, wanted: tuple[int, ...]) -> None:
    job = reading.job
    value = job[key]
    if value is None or isinstance(value, float | Field) or str(value) == "estimate":
        return
    with reading.files.array(value, key) as source:
        if len(_long(source.shape)) > 1 and _long(source.shape) != _long(wanted):
            raise job.error(
                f"{key} has the shape {list(source.shape)}, but the model's dimsd is "
                f"{list(wanted)}. Transpose it to match, or pass it flat in the model's order."
            )


def _plan_serial(reading: Reading, operator: Any) -> tuple[ModelPlan, Grid]:
    team = reading.team
    grid = _operator_grid(reading, operator)
    observations = int(operator.shape[0])
    on_first = np.arange(team.size + 1) > 0
    unknowns = Layout(team, grid.shape, grid.axis, on_first * grid.shape[grid.axis])
    data = Layout(team, (observations,), 0, on_first * observations)
    plan = ModelPlan(unknowns, data, lambda: SerialModel(operator, unknowns, data), None)
    plan.largest_share = lambda ranks: 1.0
    return plan, grid
