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

from .._errors import InputError
from .._grid.grid import Grid
from .._job.job import Job
from .._job.simulation import is_simulated
from .._operators.blur import plan_blur
from .._operators.foreign import PetscModel, SerialModel
from .._operators.model import ModelPlan
from .._operators.pylops_mpi import PylopsMpiModel, find_sides, is_from_pylops_mpi
from .._parallel.layout import Field, Layout
from .._parallel.memory import check_size
from .._parallel.team import PATIENCE, Team
from .grid import began_flat, flat_grid
from .matrices import plan_array, plan_strips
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
        return _plan_psf(reading)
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


def _plan_psf(reading: Reading) -> tuple[ModelPlan, Grid]:
    job = reading.job
    team = reading.team
    with team.together():
        shape = job["grid.shape"]
        if shape is None:
            with reading.array(job["data.values"], "data.values") as data:
                shape = tuple(n for n in data.shape if n != 1) or (1,)
        with reading.array(job["model.psf"], "model.psf") as source:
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
        reading.notes.append(
            f"model.psf sums to {psf.sum():.4g}, and was used as given. Divide it by that if the "
            "blur keeps the total brightness."
        )
    psf = _centred(psf, shape, reading.notes)
    # A PSF of fewer dimensions blurs each frame of a sequence.
    psf = psf.reshape((1,) * (len(shape) - psf.ndim) + psf.shape)
    check_size(team, math.prod(shape), math.prod(shape), "grid.shape")
    plan = plan_blur(Layout.even(team, shape), psf, job.get("model.boundary", "reflexive"))
    return plan, Grid(shape, is_image=True)


def _centred(psf: np.ndarray, image: tuple[int, ...], notes: list[str]) -> np.ndarray:
    """FFT codes keep a PSF in an array of the image's shape, wrapped around its first entry."""

    def spread(weights: np.ndarray) -> float:
        """The mean squared distance from the centre, in widths of the array."""
        offsets = np.ogrid[tuple(slice(-(n // 2), n - n // 2) for n in psf.shape)]
        squares = sum((offset / n) ** 2 for offset, n in zip(offsets, psf.shape, strict=True))
        return float(np.sum(weights**2 * squares) / (np.sum(weights**2) or 1.0))

    shifted = np.fft.fftshift(psf)
    if spread(shifted) >= 0.2 * spread(psf):
        return psf
    if psf.shape == image[-psf.ndim :]:
        notes.append(
            "model.psf has its weight around its first entry, as FFT codes keep it, so that entry "
            "was taken as its centre."
        )
        return shifted
    notes.append(
        "model.psf has its weight at its edges, but its centre is the entry shape // 2, so the "
        "solution may be shifted. If it is in FFT order, apply numpy.fft.fftshift to it."
    )
    return psf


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
