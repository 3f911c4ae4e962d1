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
_BELONGS_WITH = {"model.boundary": "model.psf", "model.options": "model.factory"}


def plan_model(reading: Reading) -> tuple[ModelPlan, Grid]:
    """The model, and the grid of its unknowns. Collective."""
    job = reading.job
    key = _model_key(job)
    if key == "model.strips":
        return plan_strips(reading)
    if key == "model.psf":
        return plan_psf(reading)
    model = _call_factory(job, reading.team) if key == "model.factory" else job[key]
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


def _model_key(job: Job) -> str:
    """The one key that gives the model, once the other keys are known to suit it."""
    given = [key for key in MODEL_KEYS if job[key] is not None]
    if len(given) != 1:
        found = " and ".join(given) or "no model"
        raise job.error(f"the job has {found}. Give exactly one of {', '.join(MODEL_KEYS)}.")
    for key, owner in _BELONGS_WITH.items():
        if job[key] is not None and owner not in given:
            raise job.error(f"{key} belongs with {owner}. Remove it.")
    if job["grid.cells"] is not None and (job["grid.shape"] or job["model.psf"] is not None):
        raise job.error("grid.cells cannot go with grid.shape or model.psf. Remove one.")
    if job["data.values"] is None and not is_simulated(job):
        raise job.error("the job has no data.values. Name the file of observations there.")
    return given[0]


def _call_factory(job: Job, team: Team) -> Any:
    """A factory that has any parameters gets the communicator first, and then model.options."""
    name = job["model.factory"]
    options = job.get("model.options", {})
    with team.together():
        factory = _import_factory(job, name)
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


def _import_factory(job: Job, name: str) -> Any:
    """The function that "module:function" names. The module may lie beside the job file."""
    module_name, _, function = name.rpartition(":")
    if not all(part.isidentifier() for part in [*module_name.split("."), function]):
        raise job.error(f'model.factory is "{name}", but must have the form "module:function".')
    if str(job.base) not in sys.path:
        sys.path.insert(0, str(job.base))
    try:
        module = importlib.import_module(module_name.removesuffix(".py"))
    except (ImportError, SyntaxError) as error:
        raise job.error(
            f"model.factory: cannot import {module_name} ({error}). Put it beside the job file or "
            "on PYTHONPATH."
        ) from None
    factory = getattr(module, function, None)
    if not callable(factory):
        raise job.error(f"model.factory: {module_name} has no function {function}. Check its name.")
    return factory


def _plan_petsc(reading: Reading, mat: Any) -> tuple[ModelPlan, Grid]:
    team = reading.team
    if mat.getComm().getSize() != team.size:
        raise reading.job.error(
            f"the PETSc Mat is shared by {mat.getComm().getSize()} ranks, but the run has "
            f"{team.size}. Create it on the run's communicator."
        )
    mat.setUp()
    local_rows, local_columns = mat.getLocalSize()
    data = Layout.of_shares(team, local_rows)
    columns = Layout.of_shares(team, local_columns)
    check_size(team, data.size, columns.size, "the model")
    with team.together():
        grid = flat_grid(reading, columns.size, "the model")
    unknowns = _layout_of_unknowns(columns, grid)
    build = partial(PetscModel, mat, columns, unknowns, data)
    return ModelPlan(unknowns, data, build, checksum=None), grid


def _plan_pylops_mpi(reading: Reading, operator: Any) -> tuple[ModelPlan, Grid]:
    grid = _operator_grid(reading, operator)
    columns, rows = find_sides(operator, reading.team)
    unknowns = _layout_of_unknowns(columns.layout, grid)
    build = partial(PylopsMpiModel, operator, columns, rows, unknowns)
    return ModelPlan(unknowns, rows.layout, build, checksum=None), grid


def _layout_of_unknowns(columns: Layout, grid: Grid) -> Layout:
    """The model's own split of a flat vector will do. A grid must be cut by rows or by cells."""
    if len(grid.shape) == 1:
        return columns
    return Layout.even(columns.team, grid.shape, grid.axis)


def _operator_grid(reading: Reading, operator: Any) -> Grid:
    """A PyLops operator states the shapes of its unknowns and data, in `dims` and `dimsd`."""
    team = reading.team
    observations = int(operator.shape[0])
    unknowns = int(operator.shape[1])
    check_size(team, observations, unknowns, "the model")
    dims = _stated_shape(operator, "dims", unknowns)
    data_dims = _stated_shape(operator, "dimsd", observations)
    with team.together():
        if data_dims:
            for key in ("data.values", "data.sigma", "data.background"):
                _require_shape(reading, key, data_dims)
        grid = flat_grid(reading, unknowns, "the model")
    if not dims:
        return grid
    if len(grid.shape) == 1 and not grid.is_image and not began_flat(reading.job):
        return Grid(dims, is_image=True)
    if grid.is_image and _contradicts(grid.shape, dims):
        reading.notes.append(
            f"grid.shape is {list(grid.shape)}, but the model's dims are {list(dims)}. The first "
            "was used: check that it is in the model's order."
        )
    return grid


def _stated_shape(operator: Any, name: str, size: int) -> tuple[int, ...]:
    """The shape under this name, if it has several axes and the right size; otherwise ()."""
    shape = getattr(operator, name, None)
    if not isinstance(shape, tuple | list) or math.prod(shape) != size:
        return ()
    if len(_squeezed(shape)) < 2:
        return ()
    return tuple(int(length) for length in shape)


def _contradicts(shape: Sequence[int], stated: Sequence[int]) -> bool:
    """A flat vector suits any shape, and axes of length 1 do not count."""
    return len(_squeezed(shape)) > 1 and _squeezed(shape) != _squeezed(stated)


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [length for length in shape if length != 1]


def _require_shape(reading: Reading, key: str, wanted: tuple[int, ...]) -> None:
    job = reading.job
    value = job[key]
    if value is None or isinstance(value, float | Field) or str(value) == "estimate":
        return
    with reading.files.array(value, key) as source:
        if _contradicts(source.shape, wanted):
            raise job.error(
                f"{key} has the shape {list(source.shape)}, but the model's dimsd is "
                f"{list(wanted)}. Transpose it to match, or pass it flat in the model's order."
            )


def _plan_serial(reading: Reading, operator: Any) -> tuple[ModelPlan, Grid]:
    """The operator works on whole vectors, so rank 0 owns everything."""
    team = reading.team
    grid = _operator_grid(reading, operator)
    observations = int(operator.shape[0])
    unknowns = _all_on_first_rank(team, grid.shape, grid.axis)
    data = _all_on_first_rank(team, (observations,), 0)
    build = partial(SerialModel, operator, unknowns, data)
    return ModelPlan(unknowns, data, build, checksum=None, largest_share=lambda ranks: 1.0), grid


def _all_on_first_rank(team: Team, shape: tuple[int, ...], axis: int) -> Layout:
    bounds = np.full(team.size + 1, shape[axis])
    bounds[0] = 0
    return Layout(team, shape, axis, bounds)
