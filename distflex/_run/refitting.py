"""Giving a job the data fits that it needs. `_solvers/fits/` explains them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._job.data_fits import data_fit_keys, is_poisson
from .._problem.inputs import Inputs
from .._solvers.fits.fit import DataFit, GaussianProblem, model_product
from .._solvers.fits.lognormal import Lognormal
from .._solvers.fits.outliers import KeptOutliers, Outliers, find_gross_errors
from .._solvers.fits.passes import MAX_PASSES, PASSES, Passes
from .._solvers.fits.poisson import Poisson
from .._solvers.space import Space
from .._solvers.state import State, Stop
from .fitting import fit_parameters


def needs_passes(inputs: Inputs, space: Space) -> bool:
    """Whether the job asks for a data fit, or its checkpoint shows that it has come to need one."""
    if not inputs.problem.observations:
        return False
    return bool(data_fit_keys(inputs.job)) or PASSES in space.state.works


def is_misled_by_outliers(inputs: Inputs, space: Space) -> bool:
    """Whether a plain solve's discrepancy principle met outliers, and must be applied again."""
    settings = space.settings
    rules = {settings.lam, settings.alpha, *settings.stop_rules}
    if not ({"discrepancy", "secant"} & rules and settings.guarded and settings.stop_rules):
        return False
    is_cut_short = space.state.stop is Stop.MAX_ITERATIONS and _has_own_cap(inputs)
    if is_cut_short or space.method.process == "arnoldi":
        return False
    if not space.state.iteration or space.state.stop in (Stop.INTERRUPTED, Stop.CALLBACK):
        return False
    with space.uncounted():
        fitted = inputs.prior_fit + model_product(space.A, space.solution())
    residual = inputs.observations.signal() - fitted
    return find_gross_errors(space.A.noise, residual) > 0


def make_passes(inputs: Inputs, plain: Space, pause: Callable[[str], None]) -> Passes:
    """The passes that take the place of the plain space. `pause` is that of fit.parameters."""
    problem = inputs.problem
    data = inputs.observations

    def leave_out(gaussian: GaussianProblem, is_outlier: np.ndarray) -> None:
        rest = data.without(is_outlier)
        gaussian.observations = rest.count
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
            fits.append(Poisson(state, np.nan_to_num(data.values.full()), problem.A.noise))
        if inputs.job["data.outliers"]:
            fits.append(Outliers(state, problem.A.noise, leave_out))
        medians = {term.name: term.mean.full() for term in inputs.smooth.terms if term.is_lognormal}
        if medians:
            fits.append(Lognormal(state, problem.A, medians))
        return fits or [KeptOutliers(state, problem.A.noise)]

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
