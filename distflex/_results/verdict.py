"""Whether the fit bears out the error bars.

There are three tests: the size of χ², the correlation of successive residuals, and how well each
held-out site is predicted.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtri

from .._job.priors import size_keys
from .._notes import WarningNote
from .._problem.inputs import Inputs
from .._solvers.space import Space
from .predictions import Predictions, observation_sd
from .uncertainty import Uncertainty

# χ² falls outside its stated range by chance in this share of runs, and above it in half of those.
_CHANCE = 0.01
# It is far off, and gets a warning, if the error bars should be doubled and chance is ruled out.
_FAR_OFF = 4.0
_NO_CHANCE = 1e-6

# The correlation of n unrelated pairs has the sd 1/√n, and passes so many of those as rarely.
_CORRELATION_SDS = 2.6
# A correlation below this changes the error bars too little to mention, however sure it is.
_HARMLESS_CORRELATION = 0.1
# Fewer pairs of residuals than this say nothing about their correlation.
_FEWEST_PAIRS = 3

# A held-out site is pointed out if its noise seems larger than σ by this factor, beyond chance.
_HELD_OUT_FACTOR = 1.3


@dataclass
class Verdict:
    summary: dict[str, Any] = field(default_factory=dict)  # entries for summary.json
    notes: list[str] = field(default_factory=list)  # They apply only to a run with error bars.

    def record(self, **figures: Any) -> None:
        self.summary.setdefault("verdict", {}).update(figures)

    def fail(self, evidence: str, remedy: str, is_far_off: bool = False) -> None:
        text = f"The error bars are too small: {evidence}. {remedy}."
        self.notes.append(WarningNote(text) if is_far_off else text)


def judge(
    inputs: Inputs, space: Space, predictions: Predictions, uncertainty: Uncertainty
) -> Verdict:
    """Collective."""
    verdict = Verdict()
    data = inputs.observations
    if data.count and inputs.problem.noise_known:
        if _is_gaussian_minimum(inputs, space):
            _test_chi2(verdict, inputs, space)
        if data.sampling.times is not None:
            _test_correlation(verdict, inputs, space, predictions)
    if data.sampling.site is not None:
        _score_sites(verdict, inputs, space, predictions, uncertainty)
    return verdict


def _is_gaussian_minimum(inputs: Inputs, space: Space) -> bool:
    """Whether the run converged, with no sparse part and a prior whose size the job stated."""
    settings = inputs.settings
    state = space.state
    if settings.lam is not None or not isinstance(settings.alpha, float) or settings.alpha <= 0:
        return False
    return state.iteration > 0 and state.stop is not None and state.stop.status == "converged"


def _test_chi2(verdict: Verdict, inputs: Inputs, space: Space) -> None:
    """If the errors and the prior are as stated, twice the objective's minimum is a χ² with one
    degree of freedom for each observation."""
    data = inputs.observations
    chi2 = 2 * space.state.history["objective"][-1] / data.count
    low = float(chdtri(data.count, 1 - _CHANCE / 2)) / data.count
    high = float(chdtri(data.count, _CHANCE / 2)) / data.count
    verdict.record(chi2_with_prior=chi2, chi2_range=[low, high])
    if chi2 <= high or not inputs.smooth.has_covariance:
        return

    prior_size = " or ".join(size_keys(inputs.job)) or "smooth.sigma"
    remedy = f"Raise data.sigma or {prior_size}, or list them in fit.parameters"
    if data.offsets is None and inputs.grid.cells is not None:
        remedy += ", or allow for a wrong background with background.sigma"
    verdict.fail(
        f"chi2 with the prior's term is {chi2:.3g}, where {low:.2f} to {high:.2f} is expected",
        remedy,
        is_far_off=chi2 > max(_FAR_OFF, float(chdtri(data.count, _NO_CHANCE)) / data.count),
    )


def _test_correlation(
    verdict: Verdict, inputs: Inputs, space: Space, predictions: Predictions
) -> None:
    """Whitened residuals that follow each other at a site should be unrelated. A fit leaves them
    slightly anticorrelated if anything, so only a positive correlation is a sign of trouble."""
    data = inputs.observations
    layout = inputs.plan.data
    residual = np.nan_to_num(predictions.observed - predictions.fitted) / data.gain
    whitened = layout.gather(space.A.noise.decorrelate(residual)).ravel()

    series = data.sampling.series(layout.gather(data.fitted).ravel() > 0)
    has_predecessor = np.flatnonzero(np.isfinite(series.gaps))
    later = whitened[series.order[has_predecessor]]
    earlier = whitened[series.order[has_predecessor - 1]]
    norms = np.linalg.norm(later) * np.linalg.norm(earlier)
    if len(later) < _FEWEST_PAIRS or not norms:
        return

    correlation = float(later @ earlier / norms)
    verdict.record(autocorrelation=correlation)
    if correlation <= max(_CORRELATION_SDS / len(later) ** 0.5, _HARMLESS_CORRELATION):
        return
    if data.correlation is None:
        remedy = "Set data.correlation, and list its range in fit.parameters"
    else:
        remedy = "Lengthen the range of data.correlation, or list it in fit.parameters"
    verdict.fail(f"successive residuals have a correlation of {correlation:.2f}", remedy)


def _score_sites(
    verdict: Verdict,
    inputs: Inputs,
    space: Space,
    predictions: Predictions,
    uncertainty: Uncertainty,
) -> None:
    """Each site's counts, and its misses before and after the inversion."""
    data = inputs.observations
    layout = inputs.plan.data
    observed = layout.gather(predictions.observed)
    misses_before = layout.gather(predictions.fitted_prior) - observed
    misses_after = layout.gather(predictions.fitted) - observed
    sigma = None
    if data.sigma is not None:
        sigma = layout.gather(layout.zeros() + observation_sd(inputs, space))

    scores = verdict.summary.setdefault("sites", {})
    for number, name in enumerate(data.sampling.sites):
        used = (data.sampling.site == number) & ~np.isnan(observed)
        dropped = data.sampling.dropped[name]
        scores[name] = {
            "used": int(used.sum()),
            "dropped": sum(dropped.values()),
            "dropped_because": dict(dropped),
            "holdout": name in data.sampling.held_out,
            **_bias_and_rms(misses_before[used], "before"),
            **_bias_and_rms(misses_after[used], "after"),
        }
        if name in uncertainty.prediction_variances and sigma is not None and used.sum() > 1:
            misses = misses_after[used]
            if data.offsets is not None:
                # A held-out site's offsets are not fitted, so they do not count against it.
                misses = misses - misses.mean()
            scores[name]["rms_expected"] = _test_held_out(
                verdict, name, misses, sigma[used], uncertainty.prediction_variances[name]
            )


def _bias_and_rms(misses: np.ndarray, stage: str) -> dict[str, float | None]:
    """A miss is the prediction less the observation, and the bias is their mean."""
    if not len(misses):
        return {f"bias_{stage}": None, f"rms_{stage}": None}
    return {f"bias_{stage}": float(misses.mean()), f"rms_{stage}": _rms(misses)}


def _test_held_out(
    verdict: Verdict, site: str, misses: np.ndarray, sigma: np.ndarray, prediction_variance: float
) -> float:
    """Compare a held-out site's misses with their expected root mean square, and return that."""
    noise_variance = np.mean(sigma**2)
    expected = float(np.sqrt(noise_variance + prediction_variance))

    # The noise is allowed more by chance when the observations are few. The predictions may all
    # err together, so they are allowed two sd however many there are.
    chance = 1 + 2 / len(misses) ** 0.5
    allowed = noise_variance * (_HELD_OUT_FACTOR * chance) ** 2 + 2**2 * prediction_variance
    rms = _rms(misses)
    if rms**2 > allowed:
        verdict.fail(
            f"held-out site {site} is missed by {rms:.3g} (rms), where {expected:.3g} is expected",
            "Raise data.sigma, or set data.correlation, or list them in fit.parameters",
        )
    return expected


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
