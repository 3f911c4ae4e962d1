"""All of a job's inputs, read and checked, and the whitened problem that they make."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._coordinates.dates import step_dates
from .._coordinates.grid import Grid
from .._job.choices import choose_settings
from .._job.job import Job
from .._operators.model import ModelPlan, Shell, check_adjoint
from .._operators.noise import Noise
from .._parallel.team import Team
from .._solvers.problem import Problem, Settings
from .fields import Share, read_share
from .kernels import step_hours
from .labels import Regions, read_regions
from .observations import Observations
from .origin import Origin
from .smooth_prior import SmoothPrior
from .sparse_prior import SparsePrior


@dataclass(frozen=True)
class Survey:
    """Everything that can be checked before the model is built. A dry run ends with this."""

    job: Job
    team: Team
    notes: list[str]
    origin: Origin
    grid: Grid
    settings: Settings
    smooth: SmoothPrior
    sparse: SparsePrior
    truth: Share | None
    guess: Share | None
    regions: Regions | None

    @property
    def plan(self) -> ModelPlan:
        return self.origin.plan

    @property
    def has_truth(self) -> bool:
        return self.truth is not None or self.origin.has_truth


@dataclass(frozen=True)
class Inputs(Survey):
    observations: Observations
    problem: Problem
    identity: dict[str, Any]  # what decides the iterates, by job key


def survey(job: Job, team: Team, origin: Origin, notes: list[str]) -> Survey:
    unknowns, data, grid = origin.plan.unknowns, origin.plan.data, origin.grid
    if grid.axis == 1:
        grid = replace(grid, dates=step_dates(job, grid.shape[0], grid.dates))
    settings = choose_settings(job, data.size, unknowns.size, origin.noise_known, notes)
    if origin.missing and settings.method.process == "arnoldi":
        raise job.error(
            f'"{settings.name}" needs a square model, but {origin.missing} observations are '
            f'missing. Use "{settings.name.replace("gmres", "lsqr")}".'
        )

    def optional(key: str) -> Share | None:
        if job[key] is None:
            return None
        return read_share(job[key], key, unknowns, grid, uniform=False).finite()

    smooth = SmoothPrior(job, unknowns, grid, notes)
    sparse = SparsePrior(job, unknowns, grid, notes)
    truth, guess, given = optional("output.truth"), optional("solver.start"), job["output.regions"]
    regions = None if given is None else read_regions(given, unknowns, grid, notes)
    return Survey(job, team, notes, origin, grid, settings, smooth, sparse, truth, guess, regions)


def build(found: Survey, cleanup: ExitStack) -> Inputs:
    """Build the model and the priors. `cleanup` frees the PETSc objects."""
    model, team, smooth = found.plan.build(), found.team, found.smooth
    if hasattr(model, "close"):
        cleanup.callback(model.close)
    observations, truth = found.origin.observe(model)
    found = replace(found, truth=found.truth or truth)
    A = Shell(model, Noise(model.data, observations.weights()))
    cleanup.callback(A.close)
    content: Any = found.plan.checksum
    if content is None:
        content = {"probes": check_adjoint(A, found.job.get("model.factory", "The model"))}

    def less_mean(share: Share) -> np.ndarray:
        return share.full() - smooth.mean.full() if smooth.has_mean else share.full()

    b = A.noise.whiten(observations.signal())
    if smooth.has_mean:
        b -= A.forward(smooth.mean.full())
    problem = Problem(A, b, observations.count, observations.sigma is not None, smooth.covariance())
    if found.settings.method.takes_sparse:
        problem.penalty, problem.transform = found.sparse.penalty()
    if found.truth is not None:
        problem.truth = less_mean(found.truth)
        problem.truth_norm = team.norm(found.truth.full()) or 1.0
    if found.guess is not None and team.any(found.guess.values.any()):
        problem.guess = less_mean(found.guess)
    identity = _identify(found, observations, content)
    return Inputs(**vars(found), observations=observations, problem=problem, identity=identity)


def _identify(found: Survey, data: Observations, model: Any) -> dict[str, Any]:
    """Limits and output settings do not decide the iterates, so a resumed run may change them."""
    job, settings, sigma = found.job, found.settings, found.job["data.sigma"]
    in_time = found.smooth.time or found.sparse.persistence
    identity = {
        "model": model,
        "grid": [*found.grid.shape, found.plan.data.size],
        "grid.step_hours": step_hours(job, found.grid) if in_time else None,
        "data.values": data.values.checksum(),
        "data.background": data.background.checksum(),
        "data.sigma": data.sigma and data.sigma.checksum(),
        **found.smooth.identity(),
        **found.sparse.identity(),
        "smooth.alpha": settings.alpha,
        "sparse.lambda": settings.lam,
        "sparse.tau": settings.tau,
        "solver.method": settings.name,
        "solver.max_basis": settings.max_basis,
        "solver.eta": None if settings.guarded else settings.eta,
        "solver.gcv_weight": settings.gcv_weight,
        "solver.weight_power": job["solver.weight_power"],
        "solver.start": found.guess and found.guess.checksum(),
    }
    # Computed values differ by rounding with the rank count, so name their recipe instead.
    if isinstance(sigma, str) and sigma == "estimate":
        identity["data.sigma"] = sigma
    if found.truth is not None and "optimal" in (settings.lam, settings.alpha):
        identity["output.truth"] = found.truth.checksum()
    return identity | dict(found.origin.identity)
