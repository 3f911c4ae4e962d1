"""The phase before the iterations that fits the keys in fit.parameters."""

from collections.abc import Callable

import numpy as np

from .._problem.inputs import Inputs, departures
from .._results.posterior.likelihood import Family, maximise
from .._solvers.space import Space


def fit_parameters(inputs: Inputs, space: Space, pause: Callable[[str], None]) -> None:
    """Fit, or carry on with the checkpoint's fit, and put the result into the problem."""
    keys, problem, data = inputs.fitted_keys, inputs.problem, inputs.observations
    if not keys or not problem.observations:
        return

    def factors(logs: np.ndarray) -> dict[str, float]:
        return dict(zip(keys, np.exp(logs).tolist(), strict=True))

    assert isinstance(inputs.settings.alpha, float)
    family = Family(
        noise=lambda logs: data.noise(factors(logs)),
        covariance=lambda logs: inputs.smooth.covariance(factors(logs)),
        of_noise=[not key.startswith(("smooth.", "sectors.")) for key in keys],
        alpha=inputs.settings.alpha,
    )
    d = departures(data, inputs.smooth, problem.A.model)
    with inputs.team.clock("fitting"), space.uncounted():
        logs = maximise(problem.A, d, family, space.state, pause).logs
    problem.A.noise, problem.covariance = family.noise(logs), family.covariance(logs)
    problem.b = problem.A.noise.whiten(d)
