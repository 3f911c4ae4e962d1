"""Whether the fit bears out the error bars: χ², the residuals' autocorrelation, and each site."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from .._problem.inputs import Inputs
from .._solvers.space import Space
from .uncertainty import Uncertainty, factor_of

# χ² falls outside its stated range by chance in this share of runs, and above it in half of those.
_CHANCE = 0.01
# A held-out site is flagged if its noise seems larger than σ by this factor, beyond chance.
_TOO_FAR = 1.3


def judge(
    inputs: Inputs, space: Space, fits: dict[str, np.ndarray], found: Uncertainty
) -> tuple[dict[str, Any], list[str]]:
    """Returns entries for the summary, and notes on any error bars. Collective."""
    verdict: dict[str, Any] = {}
    notes, entries = [], {}
    if inputs.observations.count and inputs.problem.noise_known:
        notes += _check_size(inputs, space, verdict)
        notes += _check_correlation(inputs, space, fits["observed"] - fits["fitted"], verdict)
    if inputs.observations.sampling.site is not None:
        entries["sites"] = _score_sites(inputs, space, fits, found, notes)
    return entries | ({"verdict": verdict} if verdict else {}), notes * found.is_given


def _check_size(inputs: Inputs, space: Space, verdict: dict[str, Any]) -> list[str]:
    """If the errors and the prior are as stated, twice the objective's minimum is a χ² with one
    degree of freedom for each observation. A rule or a sparse part would spoil that."""
    state, settings, count = space.state, inputs.settings, inputs.observations.count
    is_gaussian = settings.lam is None and isinstance(settings.alpha, float) and settings.alpha > 0
    if (
        not is_gaussian
        or not state.iteration
        or state.stop is None
        or state.stop.status != "converged"
    ):
        return []
    chi2 = 2 * state.history["objective"][-1] / count
    low, high = (float(chdtri(count, level)) / count for level in (1 - _CHANCE / 2, _CHANCE / 2))
    verdict |= {"chi2_with_prior": chi2, "chi2_range": [low, high]}
    if chi2 <= high or not inputs.smooth.has_covariance:
        return []
    size = "smooth.relative_sigma" if inputs.job["smooth.relative_sigma"] else "smooth.sigma"
    offsets = ", or allow for a wrong background with background.sigma"
    return [
        f"The error bars are too small: chi2 with the prior's term is {chi2:.3g}, where {low:.2f} "
        f"to {high:.2f} is expected. Raise data.sigma or {size}, or list them in fit.parameters"
        f"{offsets * (inputs.observations.offsets is None and inputs.grid.cells is not None)}."
    ]


def _check_correlation(
    inputs: Inputs, space: Space, residual: np.ndarray, verdict: dict[str, Any]
) -> list[str]:
    """Whitened residuals that follow each other at a site should be unrelated. A fit leaves them
    slightly anticorrelated if anything, so only a positive value is a sign."""
    data, layout = inputs.observations, inputs.plan.data
    if data.sampling.times is None:
        return []
    whitened = layout.gather(space.A.noise.decorrelate(np.nan_to_num(residual) / data.gain)).ravel()
    series = data.sampling.series(layout.gather(data.fitted).ravel() > 0)
    follows = np.flatnonzero(np.isfinite(series.gaps))
    later, earlier = whitened[series.order[follows]], whitened[series.order[follows - 1]]
    size = np.linalg.norm(later) * np.linalg.norm(earlier)
    if len(follows) < 3 or not size:
        return []
    value = verdict["autocorrelation"] = float(later @ earlier / size)
    if value <= max(2.6 / len(follows) ** 0.5, 0.1):
        return []
    remedy = (
        "Lengthen the range of data.correlation, or list it in fit.parameters."
        if data.correlation is not None
        else "Set data.correlation, and list its range in fit.parameters."
    )
    return [
        f"The error bars are too small: successive residuals have a correlation of {value:.2f}. "
        + remedy
    ]


def _score_sites(
    inputs: Inputs, space: Space, fits: dict[str, np.ndarray], found: Uncertainty, notes: list[str]
) -> dict[str, Any]:
    """A bias is the mean of the fit less the observation."""
    data, layout, scores = inputs.observations, inputs.plan.data, {}
    observed, before, after = (
        layout.gather(fits[k]) for k in ("observed", "fitted_prior", "fitted")
    )
    sigma = None if data.sigma is None else layout.gather(data.sigma.full())
    for number, name in enumerate(data.sampling.sites):
        own, dropped = (
            (data.sampling.site == number) & ~np.isnan(observed),
            data.sampling.dropped[name],
        )
        score: dict[str, Any] = {"used": int(own.sum()), "dropped": sum(dropped.values())}
        score |= {"dropped_because": dict(dropped), "holdout": name in data.sampling.held_out}
        scores[name] = score
        for stage, fit in (("before", before), ("after", after)):
            misses = (fit - observed)[own]
            score[f"bias_{stage}"] = float(misses.mean()) if own.any() else None
            score[f"rms_{stage}"] = float(np.sqrt(np.mean(misses**2))) if own.any() else None
        if name in found.predictions and sigma is not None and own.sum() > 1:
            noise = np.mean(sigma[own] ** 2) * factor_of("data.sigma", inputs, space) ** 2
            expected = score["rms_expected"] = float(np.sqrt(noise + found.predictions[name]))
            # A held-out site's offsets are not fitted, so they do not count against it.
            rms = float(misses.std()) if data.offsets is not None else score["rms_after"]
            # The predictions may all err together, so they are allowed two sd.
            allowed = noise * (_TOO_FAR * (1 + 2 / own.sum() ** 0.5)) ** 2
            if rms**2 > allowed + 4 * found.predictions[name]:
                notes.append(
                    f"The error bars are too small: held-out site {name} is missed by {rms:.3g} "
                    f"(rms), where {expected:.3g} is expected. Raise data.sigma, or set "
                    "data.correlation, or list them in fit.parameters."
                )
    return scores
