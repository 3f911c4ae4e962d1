"""Which error bars a run gives, and how they appear in its results.

Apart from the map, each error bar is the posterior variance of a weighted sum hᵀx of the solution.
This module lists those sums, and `posterior/` finds their variances.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._job.priors import size_keys
from .._problem.inputs import Inputs, Survey
from .._solvers.space import Space
from .posterior.errors import Errors, find_errors
from .posterior.prior import Prior
from .posterior.variances import Sums
from .totals import Totals

# Correlations are given between this many regions at most, since their number is its square.
_MOST_CORRELATED_REGIONS = 300
# The expected misfit of a held-out site is worked out from about this many of its observations.
_HELD_OUT_SAMPLE = 16

# The exact map of the sd costs one product with AQAᵀ for each observation. It is made unasked
# while that takes a few seconds: with so many observations, and so many bytes read in all.
_DEFAULT_MAP_OBSERVATIONS = 1000
_DEFAULT_MAP_BYTES = 1e10
# A product with Q takes about as long as reading this many bytes for each unknown.
_COVARIANCE_BYTES_PER_UNKNOWN = 300


@dataclass
class Uncertainty:
    is_given: bool = False  # whether the results have any error bars
    summary: dict[str, Any] = field(default_factory=dict)  # entries for summary.json
    fields: dict[str, np.ndarray] = field(default_factory=dict)  # "sd" and "prior_sd"
    # One for each row of the totals.
    total_variances: np.ndarray | None = None
    total_prior_variances: np.ndarray | None = None
    offset_sd: np.ndarray | None = None  # of the background's offsets, each over its prior sd
    # For each held-out site, the mean variance of its predictions, in the observations' units.
    prediction_variances: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class _WantedSums:
    """The sums that need an error bar. The totals come first, then the background's offsets, and
    then the predictions of some held-out observations."""

    def __init__(self, inputs: Inputs, space: Space, totals: Totals | None) -> None:
        self._A = space.A
        self._data = inputs.observations
        self._totals = totals
        self.held_out = _held_out_sample(inputs)
        offsets = self._data.offsets
        self.first_offset = len(totals.rows) if totals else 0
        self.first_prediction = self.first_offset + (len(offsets.names) if offsets else 0)
        self.count = self.first_prediction + len(self.held_out)

    def as_sums(self) -> Sums:
        if self._totals is None:
            return Sums(self.count, self._weights, 0, _no_region_means)
        regions = len(self._totals.names)
        correlated = regions if regions <= _MOST_CORRELATED_REGIONS else 0
        parts = self._totals.parts()
        return Sums(self.count, self._weights, correlated, self._totals.region_means, parts)

    def _weights(self, chosen: np.ndarray) -> np.ndarray:
        """A block with h in a column, for each of the chosen sums. Their numbers are in order."""
        totals, offsets, predictions = np.split(
            chosen, np.searchsorted(chosen, [self.first_offset, self.first_prediction])
        )
        blocks = []
        if self._totals is not None and len(totals):
            blocks.append(self._totals.weights(totals))
        # The other two kinds are weighted sums gᵀAx of the model's output, so h = Aᵀg.
        if len(offsets):
            on_data = self._A.noise.offset_weights(offsets - self.first_offset)
            blocks.append(self._A.unwhitened("adjoint", on_data))
        if len(predictions):
            observations = self.held_out[predictions - self.first_prediction]
            is_chosen = self._A.data.indices()[:, None] == observations
            on_data = is_chosen * np.reshape(self._data.gain, (-1, 1))
            blocks.append(self._A.unwhitened("adjoint", on_data))
        if len(blocks) == 1:
            return blocks[0]  # A block is large, and stacking would copy it.
        return np.hstack(blocks)


def wants_map(survey: Survey) -> bool:
    """Whether the run maps the sd: as output.sd says, or else where the exact map is cheap. A call
    of `solve` gets one only by asking."""
    if survey.job["output.sd"] is not None:
        return bool(survey.job["output.sd"])
    plan = survey.plan
    settings = survey.settings
    is_gaussian = settings.lam is None and settings.alpha is not None and survey.origin.noise_known
    has_known_cost = plan.checksum is not None  # A user's own model has no checksum.
    if not is_gaussian or not has_known_cost or survey.job.is_from_solve:
        return False
    observations = plan.data.size
    product_bytes = max(_COVARIANCE_BYTES_PER_UNKNOWN * plan.unknowns.size, plan.stored_bytes)
    return (
        observations <= _DEFAULT_MAP_OBSERVATIONS
        and observations * product_bytes <= _DEFAULT_MAP_BYTES
    )


def find_uncertainty(
    inputs: Inputs, space: Space, totals: Totals | None, pause: Callable[[str], None]
) -> Uncertainty:
    """All the run's error bars, or a note on why it has none. Collective."""
    wanted = _WantedSums(inputs, space, totals)
    if not Prior.is_proper(space):
        if not wanted.count and not inputs.job["output.sd"]:
            return Uncertainty()
        note = (
            "There is no sd: that needs data.sigma and a positive alpha or lambda, and total "
            "variation has none."
        )
        return Uncertainty(notes=[note])
    if not wanted.count and not wants_map(inputs):
        return Uncertainty()

    errors = find_errors(space, wanted.as_sums(), inputs.questions, wants_map(inputs), pause)
    if errors.is_lost_to_rounding:
        sizes = ", ".join(size_keys(inputs.job)) if inputs.smooth.has_sectors else "smooth.sigma"
        note = (
            "There is no sd: the prior is over 100,000 times wider than the data allow, so "
            f"rounding would swamp it. Check the units of {sizes} and data.sigma."
        )
        return Uncertainty(notes=[note])

    uncertainty = Uncertainty(is_given=True)
    _add_sums(uncertainty, inputs, space, wanted, errors)
    if totals is not None and 1 < len(totals.names) <= _MOST_CORRELATED_REGIONS:
        covariances = errors.variances.covariances
        uncertainty.summary["correlations"] = _correlations(totals.names, covariances)
    _add_map(uncertainty, inputs, errors)
    uncertainty.notes += _caveats(inputs, errors)
    return uncertainty


def _add_sums(
    uncertainty: Uncertainty, inputs: Inputs, space: Space, wanted: _WantedSums, errors: Errors
) -> None:
    of_totals, of_offsets, of_predictions = np.split(
        errors.variances.variances, [wanted.first_offset, wanted.first_prediction]
    )
    uncertainty.total_variances = of_totals
    uncertainty.total_prior_variances = errors.variances.prior_variances[: len(of_totals)]

    if len(of_offsets):
        # An offset would be uncertain even if the solution were known. The solution adds to that.
        if_solution_known = space.A.noise.offset_covariance.diagonal()
        uncertainty.offset_sd = np.sqrt(if_solution_known + of_offsets)

    sampling = inputs.observations.sampling
    sites = sampling.site_of(wanted.held_out)
    for site in np.unique(sites):
        variance = float(of_predictions[sites == site].mean())
        uncertainty.prediction_variances[sampling.sites[site]] = variance


def _add_map(uncertainty: Uncertainty, inputs: Inputs, errors: Errors) -> None:
    if errors.map is None or errors.prior_sd is None:
        if inputs.job["output.sd"]:
            uncertainty.notes.append(
                "There is no map of the sd: it is not known under sparse.wavelet."
            )
        return
    uncertainty.fields = {"sd": errors.map.sd, "prior_sd": errors.prior_sd}
    uncertainty.summary["dofs"] = errors.map.dofs
    uncertainty.summary["dofs_error"] = errors.map.dofs_error
    uncertainty.summary["sd_error"] = errors.map.error
    if errors.map.error:
        uncertainty.notes.append(
            f"The map of the sd is an estimate. Its reduction from the prior's is right to "
            f"{errors.map.error:.1%} (rms), and the DOFS to {errors.map.dofs_error:.2g}."
        )


def _caveats(inputs: Inputs, errors: Errors) -> list[str]:
    notes = []
    if errors.variances.worst_excess > 1:
        notes.append("Some sd did not reach its accuracy of 1%, and may be too large.")
    if inputs.settings.lam is not None:
        notes.append("Each sd is conditional on the sparse part's final weights.")
    if inputs.smooth.bounds is not None:
        notes.append("Each sd leaves out the bounds, which can only make it smaller.")
    return notes


def _held_out_sample(inputs: Inputs) -> np.ndarray:
    """The indices of some observations of each held-out site, evenly spread."""
    sampling = inputs.observations.sampling
    samples = [np.empty(0, np.intp)]
    for name in sampling.held_out:
        indices = np.flatnonzero(sampling.site == sampling.sites.index(name))
        stride = 1 + len(indices) // _HELD_OUT_SAMPLE
        samples.append(indices[::stride])
    return np.concatenate(samples)


def _no_region_means(block: np.ndarray) -> np.ndarray:
    return np.zeros((0, block.shape[1]))


def _correlations(names: list[str], covariances: np.ndarray) -> dict[str, dict[str, float]]:
    """The correlations between the regions whose totals are uncertain at all."""
    uncertain = np.flatnonzero(covariances.diagonal() > 0)
    sd = np.sqrt(covariances.diagonal()[uncertain])
    correlations = covariances[np.ix_(uncertain, uncertain)] / sd / sd[:, None]
    rows = np.clip(correlations, -1, 1).round(6).tolist()
    kept = [names[region] for region in uncertain]
    return {name: dict(zip(kept, row, strict=True)) for name, row in zip(kept, rows, strict=True)}
