"""Giving a job the data fits that it needs. `_solvers/fits/` explains them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._job.data_fits import data_fit_keys, is_poisson
from .._problem.inputs import Inputs
from .._results.fitted_keys import fitted_values
from .._solvers.fits.fit import DataFit, GaussianProblem, model_product
from .._solvers.fits.lognormal import Lognormal
from .._solvers.fits.outliers import (
    FIRST_PATIENCE,
    NEAR_TARGET,
    KeptOutliers,
    Outliers,
    find_gross_errors,
    is_stuck_above_noise,
)
from .._solvers.fits.passes import MAX_PASSES, PASSES, Passes
from .._solvers.fits.poisson import Poisson
from .._solvers.loop import Observer
from .._solvers.space import Space
from .._solvers.state import State, Stop
from .fitting import fit_parameters


def needs_passes(inputs: Inputs, space: Space) -> bool:
    """Whether the job asks for a data fit, or its checkpoint shows that it has come to need one."""
    if not inputs.problem.observations:
        return False
    return bool(data_fit_keys(inputs.job)) or PASSES in space.state.works


class OutlierWatch:
    """Watches a plain solve for outliers that mislead the discrepancy principle.

    It stands between the loop and its observer, and ends the solve once it has found some.
    """

    def __init__(self, inputs: Inputs, observer: Observer) -> None:
        self._inputs = inputs
        self._observer = observer
        settings = inputs.settings
        rules = {settings.lam, settings.alpha, *settings.stop_rules}
        self._is_at_risk = (
            bool({"discrepancy", "secant"} & rules)
            and settings.guarded
            and bool(settings.stop_rules)
            and settings.method.process != "arnoldi"
        )
        self._has_ended_solve = False

    def observe(self, space: Space) -> tuple[Stop | None, bool]:
        stop, wants_checkpoint = self._observer.observe(space)
        iteration = space.state.iteration
        # A look costs a product or two, so it is taken only when the count has doubled.
        is_due = iteration >= FIRST_PATIENCE and iteration.bit_count() == 1
        if not (self._is_at_risk and is_due) or space.team.any(stop):
            return stop, wants_checkpoint
        if space.team.any(is_stuck_above_noise(space)) and self._sees_outliers(space, True):
            self._has_ended_solve = True
            return Stop.MAX_ITERATIONS, wants_checkpoint
        return None, wants_checkpoint

    def checkpoint(self, space: Space) -> None:
        self._observer.checkpoint(space)

    def was_misled(self, space: Space) -> bool:
        """After the solve: whether its rule must be applied again, without the outliers."""
        state = space.state
        if not self._is_at_risk or not state.iteration:
            return False
        if state.stop is Stop.MAX_ITERATIONS:
            is_at_cap = state.iteration >= space.settings.max_iterations
            if is_at_cap and _has_own_cap(self._inputs):
                return False
        elif not space.has_converged:
            return False
        has_failed = space.chooser.is_overruled or state.residual > (1 + NEAR_TARGET) * space.target
        return self._has_ended_solve or self._sees_outliers(space, space.team.any(has_failed))

    def _sees_outliers(self, space: Space, is_misled: bool) -> bool:
        with space.uncounted():
            fitted = self._inputs.prior_fit + model_product(space.A, space.solution())
        residual = self._inputs.observations.signal() - fitted
        return find_gross_errors(space.A.noise, residual, is_misled) > 0


def make_passes(inputs: Inputs, plain: Space, pause: Callable[[str], None]) -> Passes:
    """The passes that take the place of the plain space. `pause` is that of fit.parameters."""
    problem = inputs.problem
    data = inputs.observations

    def leave_out(gaussian: GaussianProblem, is_outlier: np.ndarray) -> None:
        rest = data.without(is_outlier)
        gaussian.observations = rest.count
        if not inputs.job["data.outliers"]:
            # Any fit of fit.parameters has been made, with the outliers, and stays.
            factors = {key: fit["factor"] for key, fit in fitted_values(inputs, plain).items()}
            gaussian.noise = rest.noise(factors)
            return
        gaussian.noise = rest.noise({})
        if inputs.fitted_keys:
            # Outliers would widen the fitted errors, so that fit has waited until now.
            problem.A.noise = gaussian.noise
            problem.observations = rest.count
            fit_parameters(replace(inputs, observations=rest), plain, pause)
            gaussian.noise = problem.A.noise
            gaussian.covariance = problem.covariance

    def make_fits(state: State) -> list[DataFit]:
        fits: list[DataFit] = []
        if is_poisson(inputs.job):
            fits.append(Poisson(state, np.nan_to_num(data.values.full()), problem))
        if inputs.job["data.outliers"]:
            fits.append(Outliers(state, problem.A.noise, leave_out))
        medians = {term.name: term.mean.full() for term in inputs.smooth.terms if term.is_lognormal}
        if medians:
            fits.append(Lognormal(state, problem.A, medians))
        return fits or [KeptOutliers(state, problem.A.noise, leave_out)]

    max_iterations = inputs.settings.max_iterations
    if not _has_own_cap(inputs):
        max_iterations *= MAX_PASSES  # The default cap is for one solve.
    signal = data.signal() - inputs.prior_fit
    return Passes(plain, signal, make_fits, max_iterations)


def without_outliers(inputs: Inputs, space: Space) -> Inputs:
    """The inputs as the results are to see them, with any outliers marked. Collective."""
    outliers = space.fit(Outliers) if isinstance(space, Passes) else None
    if outliers is None or not inputs.job["data.outliers"]:
        return inputs
    return replace(inputs, observations=inputs.observations.without(outliers.is_outlier))


def _has_own_cap(inputs: Inputs) -> bool:
    return inputs.job["solver.max_iterations"] is not None
