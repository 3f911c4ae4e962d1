"""Which error bars a run gives, and how they appear in its results."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from .._problem.inputs import Inputs, Survey
from .._solvers.space import Space
from .posterior.errors import Errors, find_errors
from .posterior.likelihood import Fit
from .posterior.prior import Prior
from .posterior.variances import Sums
from .totals import Totals

# Correlations are given between this many regions at most.
_MOST_JOINT = 300
# The expected misfit of a held-out site is worked out for this many of its observations.
_SAMPLE = 16
# A fitted value that is uncertain by more than a factor of 2 is not fixed by the data.
_UNFIXED = np.log(2)


@dataclass
class Uncertainty:
    is_given: bool = False  # whether the results have any error bars
    summary: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, np.ndarray] = field(default_factory=dict)  # "sd" and "prior_sd"
    # The posterior and prior variances of the totals' rows.
    totals: tuple[np.ndarray | None, np.ndarray | None] = (None, None)
    offset_sd: np.ndarray | None = None  # each over its prior sd
    # For each held-out site, the mean variance of its predictions, in the observations' units.
    predictions: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def wants_map(found: Survey) -> bool:
    """By default, where the exact map costs a few seconds at most, unless the job came from
    `solve`, which does not return one."""
    plan, count = found.plan, found.plan.data.size
    small = count <= 1000 and count * max(300 * plan.unknowns.size, plan.stored_bytes) <= 1e10
    usual = found.settings.lam is None and plan.checksum is not None and found.origin.noise_known
    usual = usual and found.settings.alpha is not None and bool(found.job.origin)
    return bool(found.job.get("output.sd", small and usual))


def find_uncertainty(
    inputs: Inputs, space: Space, totals: Totals | None, pause: Callable[[str], None]
) -> Uncertainty:
    found, A, data = Uncertainty(), space.A, inputs.observations
    offsets, held_out = 0 if data.offsets is None else len(data.offsets.names), _sample(inputs)
    counts = [len(totals.rows) if totals else 0, offsets, len(held_out)]
    if not Prior.is_proper(space):
        if sum(counts) or inputs.job["output.sd"]:
            found.notes.append(
                "There is no sd: that needs data.sigma and a positive alpha or lambda, and total "
                "variation has none."
            )
        return found
    if not sum(counts) and not wants_map(inputs):
        return found

    def by_data(block: np.ndarray) -> np.ndarray:
        return A.unwhitened("adjoint", block)

    makers: list[Callable[[np.ndarray], np.ndarray]] = [
        totals.weights if totals else by_data,
        lambda chosen: by_data(A.noise.offset_weights(chosen)),
        lambda chosen: by_data(
            (A.data.indices()[:, None] == held_out[chosen]) * np.reshape(data.gain, (-1, 1))
        ),
    ]
    edges = np.cumsum([0, *counts])

    def weights(chosen: np.ndarray) -> np.ndarray:
        parts = [chosen[(chosen >= low) & (chosen < high)] - low for low, high in pairwise(edges)]
        blocks = [make(part) for make, part in zip(makers, parts, strict=True) if len(part)]
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    joint = len(totals.names) if totals and len(totals.names) <= _MOST_JOINT else 0
    sums = Sums(int(edges[-1]), weights, joint, totals.apply if totals else by_data)
    identity = totals and totals.identity()
    errors = find_errors(space, sums, identity, wants_map(inputs), pause)
    if errors.is_lost_to_rounding:
        found.notes.append(
            "There is no sd: the prior is over 100,000 times wider than the data allow, so "
            "rounding would swamp it. Check the units of smooth.sigma and data.sigma."
        )
        return found
    found.is_given = True
    variances = np.split(errors.variances.variances, edges[1:-1])
    found.totals = variances[0], errors.variances.prior_variances[: counts[0]]
    if offsets:
        found.offset_sd = np.sqrt(A.noise.offset_covariance.diagonal() + variances[1])
    sites = data.sampling.site_of(held_out)
    for site in np.unique(sites):
        found.predictions[data.sampling.sites[site]] = float(variances[2][sites == site].mean())
    if totals and joint > 1:
        found.summary["correlations"] = _correlations(totals.names, errors.variances.covariances)
    _add_map(found, errors, bool(inputs.job["output.sd"]))
    if errors.variances.worst_excess > 1:
        found.notes.append("Some sd did not reach its accuracy of 1%, and may be too large.")
    if inputs.settings.lam is not None:
        found.notes.append("Each sd is conditional on the sparse part's final weights.")
    if inputs.smooth.bounds is not None:
        found.notes.append("Each sd leaves out the bounds, which can only make it smaller.")
    return found


def fitted_values(inputs: Inputs, space: Space) -> tuple[dict[str, Any], list[str]]:
    """Each fitted key's value and sd, and notes. An array's value is the factor on it."""
    fit, values, notes = space.state.keep(Fit()), {}, []
    for key, log, sd in zip(inputs.fitted_keys, fit.logs, fit.log_sd, strict=False):
        share = {"data.sigma": inputs.observations.sigma, "smooth.sigma": inputs.smooth.sigma}.get(
            key
        )
        given = share.compact() if share is not None and share.is_uniform else inputs.job[key]
        value = float(np.exp(log) * (given if isinstance(given, float) else 1.0))
        values[key] = {"value": value, "sd": float(value * sd), "factor": float(np.exp(log))}
        values[key]["constrained"] = bool(sd <= _UNFIXED)
        if sd > _UNFIXED:
            notes.append(
                f"The data do not fix {key}: values far from {value:.3g} fit them as well. Set it "
                "from what you know, and take it out of fit.parameters."
            )
    if values and fit.is_over and not fit.fit_settled:
        notes.append("The fit did not settle. Fit fewer parameters, or start them nearer.")
    if values and inputs.settings.lam is not None:
        notes.append("The fit took no account of [sparse], so anomalies widen the fitted sizes.")
    return values, notes


def factor_of(key: str, inputs: Inputs, space: Space) -> float:
    """What a fit has multiplied a key's value by."""
    return float(fitted_values(inputs, space)[0].get(key, {}).get("factor", 1.0))


def _sample(inputs: Inputs) -> np.ndarray:
    """Some observations of each held-out site, evenly spread."""
    sampling = inputs.observations.sampling
    sites = [sampling.sites.index(name) for name in sampling.held_out]
    own = [np.flatnonzero(sampling.site == site) for site in sites]
    return np.concatenate([np.empty(0, np.intp), *(at[:: 1 + len(at) // _SAMPLE] for at in own)])


def _correlations(names: list[str], covariances: np.ndarray) -> dict[str, dict[str, float]]:
    """Between the regions whose totals are uncertain at all."""
    at = np.flatnonzero(covariances.diagonal() > 0)
    sd = np.sqrt(covariances.diagonal()[at])
    rows = np.clip(covariances[np.ix_(at, at)] / sd / sd[:, None], -1, 1).round(6).tolist()
    kept = [names[place] for place in at]
    return {name: dict(zip(kept, row, strict=True)) for name, row in zip(kept, rows, strict=True)}


def _add_map(found: Uncertainty, errors: Errors, asked: bool) -> None:
    if errors.map is None or errors.prior_sd is None:
        if asked:
            found.notes.append("There is no map of the sd: it is not known under sparse.wavelet.")
        return
    found.fields = {"sd": errors.map.sd, "prior_sd": errors.prior_sd}
    found.summary |= {"dofs": errors.map.dofs, "dofs_error": errors.map.dofs_error}
    found.summary["sd_error"] = errors.map.error
    if errors.map.error:
        found.notes.append(
            f"The map of the sd is an estimate. Its reduction from the prior's is right to "
            f"{errors.map.error:.1%} (rms), and the DOFS to {errors.map.dofs_error:.2g}."
        )
