"""The values that a fit found for the keys in fit.parameters.

A fit multiplies each key's value by a factor, and works with the logarithms of those factors.
"""

from typing import Any

import numpy as np

from .._problem.inputs import Inputs
from .._solvers.space import Space
from .posterior.likelihood import Fit

# A value that is uncertain by more than a factor of 2 is not fixed by the data.
_LARGEST_CONSTRAINED_LOG_SD = np.log(2)


def fitted_values(inputs: Inputs, space: Space) -> dict[str, Any]:
    """The summary's entry for each fitted key. It is empty until the fit has taken a step."""
    fit = space.state.keep(Fit())
    entries = {}
    for key, log_factor, log_sd in zip(inputs.fitted_keys, fit.logs, fit.log_sd, strict=False):
        factor = float(np.exp(log_factor))
        value = factor * _stated_value(inputs, key)
        entries[key] = {
            "value": value,
            "sd": float(value * log_sd),
            "factor": factor,
            "constrained": bool(log_sd <= _LARGEST_CONSTRAINED_LOG_SD),
        }
    return entries


def fitted_factor(key: str, inputs: Inputs, space: Space) -> float:
    """What a fit has multiplied a key's value by; 1 for a key that was not fitted."""
    entry = fitted_values(inputs, space).get(key)
    return 1.0 if entry is None else entry["factor"]


def fit_notes(inputs: Inputs, space: Space) -> list[str]:
    entries = fitted_values(inputs, space)
    if not entries:
        return []
    notes = [
        f"The data do not fix {key}: values far from {entry['value']:.3g} fit them as well. Set it "
        "from what you know, and take it out of fit.parameters."
        for key, entry in entries.items()
        if not entry["constrained"]
    ]
    fit = space.state.keep(Fit())
    if fit.is_over and not fit.fit_settled:
        notes.append("The fit did not settle. Fit fewer parameters, or start them nearer.")
    if inputs.settings.lam is not None:
        notes.append("The fit took no account of [sparse], so anomalies widen the fitted sizes.")
    return notes


def _stated_value(inputs: Inputs, key: str) -> float:
    """The number that the job gave. An array counts as 1, so its fitted value is the factor."""
    sigmas = {"data.sigma": inputs.observations.sigma}
    for term in inputs.smooth.terms:
        sigmas[f"{term.table}.sigma"] = term.sigma
    sigma = sigmas.get(key)
    if sigma is not None and sigma.is_uniform:
        return float(sigma.compact())
    stated = inputs.job[key]
    return stated if isinstance(stated, float) else 1.0
