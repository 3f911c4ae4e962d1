"""All of a job's inputs, read and checked, and the whitened problem that they make."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._grid.grid import Grid
from .._job.choices import choose_settings
from .._job.data_fits import is_poisson
from .._job.identity import complete_identity
from .._job.job import Job
from .._job.simulation import is_drawn, is_simulated
from .._operators.crop import Crop
from .._operators.model import Model, ModelPlan, Shell, check_adjoint
from .._parallel.team import Team
from .._solvers.bounded import BOUNDED
from .._solvers.problem import Problem, Settings
from .counts import check_counts
from .fields import Share
from .fluxes import FluxReader
from .grid import with_channel_axis, with_step_dates
from .kernels import step_hours
from .observations import Observations, with_relative_error
from .origin import Origin
from .questions import find_questions
from .reading import Reading
from .regions import Regions, read_regions
from .simulation import choose_truth, simulate
from .smooth_prior import SmoothPrior
from .sparse_prior import SparsePrior


@dataclass(frozen=True)
class Survey:
    """Everything that can be checked before the model is built. A dry run ends with this."""

    reading: Reading
    origin: Origin
    grid: Grid
    settings: Settings
    smooth: SmoothPrior
    sparse: SparsePrior
    truth: Share | None
    guess: Share | None
    regions: Regions | None

    @property
    def job(self) -> Job:
        return self.reading.job

    @property
    def team(self) -> Team:
        return self.reading.team

    @property
    def notes(self) -> list[str]:
        return self.reading.notes

    @property
    def plan(self) -> ModelPlan:
        return self.origin.plan

    @property
    def has_truth(self) -> bool:
        return self.truth is not None or self.origin.has_truth or is_simulated(self.job)

    @property
    def fitted_keys(self) -> list[str]:
        return sorted(set(self.job.get("fit.parameters", ())))

    @property
    def account(self) -> list[str]:
        """What was understood of each file."""
        regions = [] if self.regions is None else self.regions.account
        return [*self.origin.account, *self.smooth.account, *regions, *self.reading.account]


@dataclass(frozen=True)
class Inputs(Survey):
    observations: Observations
    prior_fit: np.ndarray  # this rank's share of the model times the prior mean
    true_terms: dict[str, np.ndarray]  # each term of the prior, if [simulate] drew the truth
    problem: Problem
    identity: dict[str, Any]  # what decides the iterates, by job key
    questions: dict[str, Any]  # what else decides the results


def survey(reading: Reading, origin: Origin) -> Survey:
    job = reading.job
    unknowns = origin.plan.unknowns
    data = origin.plan.data
    grid = with_channel_axis(job, with_step_dates(job, origin.grid))
    if is_poisson(job):
        origin = replace(origin, noise_known=True)
    settings = choose_settings(job, data.size, unknowns.size, origin.noise_known, reading.notes)
    if origin.missing and settings.method.process == "arnoldi":
        raise job.error(
            f'"{settings.name}" needs a square model, but {origin.missing} observations are '
            f'missing. Use "{settings.name.replace("gmres", "lsqr")}".'
        )

    reader = FluxReader(reading, unknowns, grid, origin.units)

    def optional(key: str) -> Share | None:
        return None if job[key] is None else reader.read(job[key], key, uniform=False).finite()

    smooth = SmoothPrior(reading, unknowns, grid, origin.units)
    if smooth.bounds is not None:
        settings = _bounded(job, settings)
    _check_fit(job, settings, smooth)
    sparse = SparsePrior(reading, unknowns, grid, origin.units)
    truth = optional("output.truth")
    if job["simulate.truth"] is not None and not is_drawn(job):
        truth = reader.read(job["simulate.truth"], "simulate.truth").finite()
    guess = optional("solver.start")
    regions = read_regions(reading, "output.regions", unknowns, grid)
    if origin.totals_domain:
        regions = (regions or Regions.none(unknowns)).with_domain()
    if job["output.period"] is not None and grid.spans is None:
        raise job.error("output.period needs dated steps. Set grid.start and grid.step_hours.")
    if job["output.period"] is not None and grid.axis == 0:
        raise job.error("output.period needs a grid of cells. Give the periods as output.regions.")
    reading.settle()
    return Survey(reading, origin, grid, settings, smooth, sparse, truth, guess, regions)


def build(found: Survey, cleanup: ExitStack) -> Inputs:
    """Build the model and the priors. `cleanup` frees the PETSc objects."""
    model, team, smooth = found.plan.build(), found.team, found.smooth
    if hasattr(model, "close"):
        cleanup.callback(model.close)
    observations, truth = found.origin.observe(model)
    if found.job.example:
        found.reading.settle()  # Only now has it read any files that go with its data.
    found = replace(found, truth=found.truth or truth)
    if is_poisson(found.job):
        check_counts(observations, found.notes)
    prior_fit = _prior_fit(smooth, model)
    stated = with_relative_error(found.job, observations, prior_fit)
    observations = stated
    true_terms = {}
    if is_simulated(found.job):
        chosen = choose_truth(found.job, smooth, found.truth)
        observations = simulate(found.job, stated, model, chosen)
        found = replace(found, truth=chosen.whole)
        true_terms = chosen.terms
    A = Shell(model, observations.noise({}))
    cleanup.callback(A.close)
    content: Any = found.plan.checksum
    if content is None:
        name = found.job.get("model.factory", "The model")
        content = {"probes": check_adjoint(A, name, found.job["model.adjoint_tolerance"])}

    def less_mean(share: Share) -> np.ndarray:
        return share.full() - smooth.mean.full() if smooth.has_mean else share.full()

    b = A.noise.whiten(observations.signal() - prior_fit)
    A.products += smooth.has_mean
    problem = Problem(A, b, observations.count, found.origin.noise_known, smooth.covariance({}))
    if found.settings.method.takes_sparse:
        problem.penalty, problem.transform = found.sparse.penalty()
    if smooth.bounds is not None:
        problem.smooth_bounds = less_mean(smooth.bounds[0]), less_mean(smooth.bounds[1])
    if found.truth is not None:
        problem.truth = less_mean(found.truth)
        if found.grid.margins:
            problem.truth_is_known = Crop(model.unknowns, found.grid.margins).is_in_picture()
        problem.truth_norm = team.norm(problem.where_known(found.truth.full())) or 1.0
    if found.guess is not None and team.any(found.guess.values.any()):
        problem.guess = less_mean(found.guess)
    return Inputs(
        **vars(found),
        observations=observations,
        prior_fit=prior_fit,
        true_terms=true_terms,
        problem=problem,
        identity=_identify(found, stated, content),
        questions=find_questions(
            found.job, found.settings, found.grid, smooth, observations, found.truth, found.regions
        ),
    )


def departures(data: Observations, smooth: SmoothPrior, model: Model) -> np.ndarray:
    """The data less the background and the prior mean's fit, in the model's units."""
    return data.signal() - _prior_fit(smooth, model)


def _prior_fit(smooth: SmoothPrior, model: Model) -> np.ndarray:
    if not smooth.has_mean:
        return np.broadcast_to(0.0, model.data.local_size)  # These zeros take no memory.
    fit = model.data.zeros()
    model.forward(smooth.mean.full(), fit)
    return fit


def _bounded(job: Job, settings: Settings) -> Settings:
    """Bounds on the smooth part have a method of their own, in the place of hybrid-lsqr."""
    key = "smooth.lower" if job["smooth.lower"] is not None else "smooth.upper"
    if settings.name != "hybrid-lsqr":
        other = "[sparse]" if "sparse" in job.tables else f'solver.method "{settings.name}"'
        raise job.error(f"{key} cannot go with {other}. Remove one of them.")
    if settings.alpha in (0.0, "gcv", "wgcv", "upre", "optimal"):
        raise job.error(
            f'{key} needs a positive smooth.alpha, or "discrepancy" with data.sigma. Set one, or '
            "give the prior's sd as smooth.sigma."
        )
    cap, rules = job.get("solver.max_iterations", 50_000), ("solution",) * bool(settings.stop_rules)
    tolerance = job.get("solver.tolerance", 1e-5)
    return replace(
        settings, name=BOUNDED, max_iterations=cap, stop_rules=rules, tolerance=tolerance
    )


def _check_fit(job: Job, settings: Settings, smooth: SmoothPrior) -> None:
    is_fixed = isinstance(settings.alpha, float) and settings.alpha > 0
    if job["fit.parameters"] and not (is_fixed and smooth.has_covariance):
        raise job.error(
            "fit.parameters needs a smooth prior of a stated size. Set smooth.sigma or "
            "smooth.relative_sigma, and leave smooth.alpha out."
        )


def _identify(found: Survey, data: Observations, model: Any) -> dict[str, Any]:
    """Limits and output settings do not decide the iterates, so a resumed run may change them."""
    job, settings, sigma = found.job, found.settings, found.job["data.sigma"]
    in_time = found.smooth.needs_step_hours or found.sparse.persistence
    identity = {
        "model": model,
        "grid": [*found.grid.shape, found.plan.data.size],
        "grid.channel_axis": found.grid.channel_axis,
        "grid.step_hours": step_hours(job, found.grid) if in_time else None,
        **data.identity(),
        "fit.parameters": found.fitted_keys or None,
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
    if is_simulated(job):
        assert found.truth is not None
        truth = "draw" if is_drawn(job) else found.truth.checksum()
        identity["simulate"] = {"truth": truth, "seed": job.get("simulate.seed")}
    elif found.truth is not None and "optimal" in (settings.lam, settings.alpha):
        identity["output.truth"] = found.truth.checksum()
    return complete_identity(job, identity | dict(found.origin.identity))
