"""All of a job's inputs, read and checked, and the whitened problem that they make."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from .._examples import stage
from .._operators.model import Model, Shell, check_adjoint
from .._parallel.team import Team
from .._solvers.problem import Problem
from .choices import choose_method, choose_settings
from .fields import Share, read_share
from .job import Job
from .labels import read_regions
from .models import plan_model
from .observations import Observations, read_observations
from .priors import Priors
from .times import step_dates


class Inputs:
    """Creating this checks everything but takes little memory; `problem` builds the rest."""

    def __init__(self, job: Job, team: Team, pause: Callable[[], None]) -> None:
        self.job, self.team = job, team
        self.notes: list[str] = []
        choose_method(job)
        self._scene = None if job.example is None else stage(job, team, pause)
        if self._scene is not None:
            self.plan, self.grid = self._scene.plan, self._scene.grid
        elif job["example"] is not None:
            raise job.error("the table [example] belongs with --example. Remove it.")
        else:
            self.plan, self.grid = plan_model(job, team, pause, self.notes)
        if self.grid.axis == 1:
            dates = step_dates(job, self.grid.shape[0], self.grid.dates)
            self.grid = replace(self.grid, dates=dates)
        unknowns, data = self.plan.unknowns, self.plan.data
        noise_known = job["data.sigma"] is not None or bool(self._scene and self._scene.tells_sigma)
        self.settings = choose_settings(job, data.size, unknowns.size, noise_known, self.notes)
        if self._scene is None:
            self._read_observations()
        self.priors = Priors(job, unknowns, self.grid, self.notes)
        self.truth, self.guess = (self._optional(key) for key in ("output.truth", "solver.start"))
        given = job["output.regions"]
        self.regions = (
            None if given is None else read_regions(given, unknowns, self.grid, self.notes)
        )
        self.has_truth = self.truth is not None or self._scene is not None
        self.identity: dict[str, Any] = {}
        pause()

    def problem(self, cleanup: ExitStack) -> Problem:
        """Build the model and priors, and fill in `identity`."""
        model = self.plan.build()
        if hasattr(model, "close"):
            cleanup.callback(model.close)
        if self._scene is not None:
            self._generate(model)
        observations = self.observations
        A = Shell(model, observations.weights())
        cleanup.callback(A.close)
        content: Any = self.plan.checksum
        if content is None:
            content = {"probes": check_adjoint(A, self.job.get("model.factory", "The model"))}
        b = observations.signal()
        b *= A.weights
        problem = Problem(A, b, observations.count, observations.sigma is not None)
        if self.priors.has_mean:
            b -= A.forward(self.priors.mean.full())
        problem.covariance = self.priors.covariance()
        if self.settings.method.takes_sparse:
            problem.penalty, problem.transform = self.priors.penalty()
        if self.truth is not None:
            problem.truth = self._less_mean(self.truth)
            problem.truth_norm = self.team.norm(self.truth.full()) or 1.0
        if self.guess is not None and self.team.any(self.guess.values.any()):
            problem.guess = self._less_mean(self.guess)
        self.identity = self._identify(content)
        return problem

    def _read_observations(self) -> None:
        self.observations: Observations = read_observations(self.job, self.plan.data, self.notes)
        missing = self.plan.data.size - self.observations.count
        if missing and self.settings.method.process == "arnoldi":
            name = self.settings.name
            raise self.job.error(
                f'"{name}" needs a square model, but {missing} observations are missing. '
                f'Use "{name.replace("gmres", "lsqr")}".'
            )

    def _generate(self, model: Model) -> None:
        assert self._scene is not None
        truth = self._scene.observe(self.job, model)
        self.truth = self.truth or Share(truth, model.unknowns, "the example's truth")
        self._read_observations()

    def _optional(self, key: str) -> Share | None:
        if self.job[key] is None:
            return None
        return read_share(self.job[key], key, self.plan.unknowns, self.grid, uniform=False).finite()

    def _less_mean(self, share: Share) -> np.ndarray:
        return share.full() - self.priors.mean.full() if self.priors.has_mean else share.full()

    def _identify(self, model: Any) -> dict[str, Any]:
        """What decides the iterates, by job key. Limits and output settings do not."""
        job, settings, data = self.job, self.settings, self.observations
        sigma = job["data.sigma"]
        identity = {
            "model": model,
            "grid": [*self.grid.shape, self.plan.data.size],
            "data.values": data.values.checksum(),
            "data.background": data.background.checksum(),
            "data.sigma": data.sigma and data.sigma.checksum(),
            **self.priors.identity(),
            "smooth.alpha": settings.alpha,
            "sparse.lambda": settings.lam,
            "sparse.tau": settings.tau,
            "solver.method": settings.name,
            "solver.max_basis": settings.max_basis,
            "solver.eta": settings.eta,
            "solver.gcv_weight": settings.gcv_weight,
            "solver.start": self.guess and self.guess.checksum(),
        }
        # Computed values differ by rounding with the rank count, so name their recipe instead.
        if isinstance(sigma, str) and sigma == "estimate":
            identity["data.sigma"] = sigma
        if self._scene is not None:
            identity.update(self._scene.identity)
        elif self.truth is not None and "optimal" in (settings.lam, settings.alpha):
            identity["output.truth"] = self.truth.checksum()
        return identity
