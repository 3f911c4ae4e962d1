"""The model that a job names, checked and planned."""

import importlib
import inspect
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._coordinates.grid import Grid
from .._errors import InputError
from .._job.job import Job
from .._operators.blur import plan_blur
from .._operators.foreign import PetscModel, SerialModel
from .._operators.model import ModelPlan
from .._parallel.layout import Layout
from .._parallel.memory import check_size
from .._parallel.team import PATIENCE, Team
from .._readers import open_value
from .grid import flat_grid
from .matrices import plan_array, plan_strips

MODEL_KEYS = ("model.matrix", "model.strips", "model.psf", "model.factory")


def plan_model(
    job: Job, team: Team, pause: Callable[[], None], notes: list[str]
) -> tuple[ModelPlan, Grid]:
    given = [key for key in MODEL_KEYS if job[key] is not None]
    if len(given) != 1:
        found = " and ".join(given) or "no model"
        raise job.error(f"the job has {found}. Give exactly one of {', '.join(MODEL_KEYS)}.")
    for key, needs in (("boundary", "psf"), ("options", "factory")):
        if job[f"model.{key}"] is not None and given != [f"model.{needs}"]:
            raise job.error(f"model.{key} belongs with model.{needs}. Remove it.")
    if job["grid.cells"] is not None and (job["grid.shape"] or job["model.psf"] is not None):
        raise job.error("grid.cells cannot go with grid.shape or model.psf. Remove one.")
    if job["data.values"] is None:
        raise job.error("the job has no data.values. Name the file of observations there.")
    if given == ["model.strips"]:
        return plan_strips(job, team, pause)
    if given == ["model.psf"]:
        return _plan_psf(job, team, notes)
    model = _call_factory(job, team) if given == ["model.factory"] else job["model.matrix"]
    if isinstance(model, PETSc.Mat):
        return _plan_petsc(job, model, team)
    if hasattr(model, "matvec"):
        return _plan_serial(job, model, team)
    return plan_array(job, model, team, pause)


def _plan_psf(job: Job, team: Team, notes: list[str]) -> tuple[ModelPlan, Grid]:
    with team.together():
        shape = job["grid.shape"]
        if shape is None:
            with open_value(job["data.values"], "data.values") as data:
                shape = tuple(n for n in data.shape if n != 1) or (1,)
        with open_value(job["model.psf"], "model.psf") as source:
            psf = source.read()
    psf = psf if psf.ndim <= len(shape) else psf.squeeze()
    if psf.ndim > len(shape) or not psf.size:
        raise job.error(
            f"model.psf has the shape {list(psf.shape)}, but the image has {list(shape)}. "
            "Set grid.shape to the image's shape."
        )
    if not np.isfinite(psf).all():
        index = np.argwhere(~np.isfinite(psf))[0].tolist()
        raise InputError(f"{source.name} holds NaN or infinity at index {index}. Replace it.")
    if psf.min() >= 0 and abs(psf.sum() - 1) > 0.05:
        notes.append(
            f"model.psf sums to {psf.sum():.4g}, and was used as given. Divide it by that if the "
            "blur keeps the total brightness."
        )
    # A PSF of fewer dimensions blurs each frame of a sequence.
    psf = psf.reshape((1,) * (len(shape) - psf.ndim) + psf.shape)
    check_size(team, math.prod(shape), math.prod(shape), "grid.shape")
    plan = plan_blur(Layout.even(team, shape), psf, job.get("model.boundary", "reflexive"))
    return plan, Grid(shape, is_image=True)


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


def _plan_petsc(job: Job, mat: Any, team: Team) -> tuple[ModelPlan, Grid]:
    if mat.getComm().getSize() != team.size:
        raise job.error(
            f"the PETSc Mat is shared by {mat.getComm().getSize()} ranks, but the run has "
            f"{team.size}. Create it on the run's communicator."
        )
    mat.setUp()
    data, columns = (Layout.of_shares(team, size) for size in mat.getLocalSize())
    check_size(team, data.size, columns.size, "the model")
    with team.together():
        grid = flat_grid(job, columns.size, "the model")
    unknowns = columns if len(grid.shape) == 1 else Layout.even(team, grid.shape, grid.axis)
    plan = ModelPlan(unknowns, data, lambda: PetscModel(mat, columns, unknowns, data), None)
    return plan, grid


def _plan_serial(job: Job, operator: Any, team: Team) -> tuple[ModelPlan, Grid]:
    observations, size = (int(n) for n in operator.shape)
    check_size(team, observations, size, "the model")
    with team.together():
        grid = flat_grid(job, size, "the model")
    on_first = np.arange(team.size + 1) > 0
    unknowns = Layout(team, grid.shape, grid.axis, on_first * grid.shape[grid.axis])
    data = Layout(team, (observations,), 0, on_first * observations)
    plan = ModelPlan(unknowns, data, lambda: SerialModel(operator, unknowns, data), None)
    plan.largest_share = lambda ranks: 1.0
    return plan, grid
