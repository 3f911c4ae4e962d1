"""The phase before the solve that fits the keys in fit.parameters."""

from collections.abc import Callable

import numpy as np

from .._job.priors import size_keys
from .._problem.inputs import Inputs, Survey, departures
from .._results.fitted_keys import largest_logs
from .._results.posterior.direct_fit import MOST_FITTED_OBSERVATIONS, maximise_directly
from .._results.posterior.likelihood import Family, TermParameters, maximise
from .._solvers.direct.space import DirectSpace
from .._solvers.space import Space


def fit_parameters(inputs: Inputs, space: Space, pause: Callable[[str], None]) -> None:
    """Fit, or carry on with the checkpoint's fit, and put the result into the problem."""
    keys = inputs.fitted_keys
    problem = inputs.problem
    if not keys or not problem.observations:
        return

    def factors(logs: np.ndarray) -> dict[str, float]:
        return dict(zip(keys, np.exp(logs).tolist(), strict=True))

    assert isinstance(inputs.settings.alpha, float)
    family = Family(
        noise=lambda logs: inputs.observations.noise(factors(logs)),
        covariance=lambda logs: inputs.smooth.covariance(factors(logs)),
        of_noise=[not key.startswith(("smooth.", "sectors.")) for key in keys],
        alpha=inputs.settings.alpha,
        terms=term_parameters(inputs),
        largest_logs=largest_logs(inputs),
    )
    d = departures(inputs.observations, inputs.smooth, problem.A.model)
    likelihood = None
    with inputs.team.clock("fitting"), space.uncounted():
        if isinstance(space, DirectSpace) and problem.A.data.size <= MOST_FITTED_OBSERVATIONS:
            fit, likelihood = maximise_directly(space, d, family, pause)
        else:
            fit = maximise(problem.A, d, family, space.state, pause)
    problem.A.noise = family.noise(fit.logs)
    problem.covariance = family.covariance(fit.logs)
    problem.b = problem.A.noise.whiten(d)
    if likelihood is not None:
        likelihood.hand_over(fit.logs)
    space.state.drop("fit")


def term_parameters(found: Survey) -> list[TermParameters]:
    """For each term of the prior that is not held fixed, which fitted keys set what."""
    keys = found.fitted_keys
    identity = np.eye(len(keys))
    terms = []
    for term in found.smooth.terms:
        if found.smooth.has_sectors and term.is_fixed:
            continue
        prefix = f"{term.table}."
        shape_keys = [key for key in keys if key.startswith(prefix)]
        sizes = [key for key in size_keys(found.job) if key.startswith(prefix)]
        # If all the term's sizes are fitted, the first is its scale, and the other counts only
        # through its ratio to that.
        scale = np.zeros(len(keys))
        if sizes and set(sizes) <= set(keys):
            scale = identity[keys.index(sizes[0])]
            shape_keys.remove(sizes[0])
        numbers = [keys.index(key) for key in shape_keys]
        shape = identity[numbers] - np.outer([key in sizes for key in shape_keys], scale)
        terms.append(TermParameters(term.name, scale, shape, numbers))
    return terms
