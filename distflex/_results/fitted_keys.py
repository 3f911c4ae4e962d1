"""The values that a fit found for the keys in fit.parameters.

A fit multiplies each key's value by a factor, and works with the logarithms of those factors.
"""

from typing import Any

import numpy as np

from .._notes import WarningNote
from .._operators.correlations import arc_km, unit_vectors
from .._problem.inputs import Inputs, Survey
from .._problem.kernels import step_hours
from .._solvers.space import Space
from .posterior.likelihood import LARGEST_LOG, Fit

# A value that is uncertain by more than a factor of 2 is not fixed by the data.
_LARGEST_CONSTRAINED_LOG_SD = np.log(2)
# However wide the job's own range is, a fit may still lengthen it by this logarithm.
_LEAST_ROOM = 1.0
_AT_LIMIT = 1e-9  # Rounding may move a limit by this between two starts of a run.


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


def largest_logs(found: Survey) -> np.ndarray:
    """How far a fit may raise each key. A range of the prior stops at the domain's own extent.

    Beyond that, the data can hardly tell a longer range from a larger sd, so a fit drifts on,
    while its products with Q grow dearer.
    """
    limits = np.full(len(found.fitted_keys), LARGEST_LOG)
    for number, key in enumerate(found.fitted_keys):
        for term in found.smooth.terms:
            if term.space is not None and key.startswith(f"{term.table}.space."):
                room = _extent_km(found) / term.space.range
            elif term.time is not None and key.startswith(f"{term.table}.time."):
                hours = step_hours(found.job, found.grid) or 1.0
                room = found.plan.unknowns.outer * hours / term.time.range
            else:
                continue
            limits[number] = np.log(np.clip(room, np.exp(_LEAST_ROOM), np.exp(LARGEST_LOG)))
    return limits


def _extent_km(found: Survey) -> float:
    """About the longest distance between two cells: from the cell furthest from the first."""
    assert found.grid.cells is not None
    points = unit_vectors(found.grid.cells.lat, found.grid.cells.lon)
    corner = points[np.argmin(points @ points[0])]
    return float(arc_km(np.linalg.norm(points - corner, axis=1)).max())


def fitted_factor(key: str, inputs: Inputs, space: Space) -> float:
    """What a fit has multiplied a key's value by; 1 for a key that was not fitted."""
    entry = fitted_values(inputs, space).get(key)
    return 1.0 if entry is None else entry["factor"]


def fit_notes(inputs: Inputs, space: Space) -> list[str]:
    entries = fitted_values(inputs, space)
    if not entries:
        return []
    fit = space.state.keep(Fit())
    is_at_limit = fit.logs >= largest_logs(inputs) - _AT_LIMIT
    runaways = [key for key, flag in zip(entries, is_at_limit, strict=True) if flag]
    runaways = [key for key in runaways if ".space." in key or ".time." in key]
    notes: list[str] = [
        WarningNote(
            f"The fit of {key} ran away, and was stopped at {entries[key]['value']:.3g}, which "
            "spans the whole domain. The data want a shift that all of it shares: check the "
            "background and the prior's mean, or allow for that with background.sigma or a sector "
            'with the kernel "constant". Or set the range from what you know, and take it out of '
            "fit.parameters."
        )
        for key in runaways
    ]
    notes += [
        f"The data do not fix {key}: values far from {entry['value']:.3g} fit them as well. Set it "
        "from what you know, and take it out of fit.parameters."
        for key, entry in entries.items()
        if not entry["constrained"] and key not in runaways
    ]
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
