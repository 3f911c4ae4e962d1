"""What the results say of outliers: a list of those left out, or a warning of those kept."""

import operator
from typing import Any

import numpy as np

from .._grid.dates import shown
from .._job.data_fits import is_poisson
from .._notes import WarningNote
from .._parallel.random import noise
from .._problem.inputs import Inputs
from .._solvers.fits.outliers import KeptOutliers, find_gross_errors, outlier_warning
from .._solvers.fits.passes import Passes
from .._solvers.space import Space
from .predictions import Predictions

# A note names this many outliers. The files have all of them.
_MOST_NAMED = 5
# The cosine between e and AAᵀe is 1 with no blur, and passes this for a Gaussian blur whose sd is
# under about half a pixel.
_UNBLURRED_COSINE = 0.8
_PROBE_SEED = 106


def outlier_columns(inputs: Inputs) -> list[str]:
    """Those of outliers.csv."""
    sampling = inputs.observations.sampling
    columns = ["observation"]
    if sampling.site is not None:
        columns.append("site")
    if sampling.times is not None:
        columns.append("time")
    return [*columns, "observed", "fitted"]


def list_outliers(inputs: Inputs, predictions: Predictions) -> list[dict[str, Any]]:
    """The lines of outliers.csv, on every rank. An observation's number is its index in result.nc.
    Collective."""
    data = inputs.observations
    sampling = data.sampling
    indices = inputs.plan.data.indices()
    numbers = indices
    if sampling.listed is not None:
        numbers = np.cumsum(sampling.listed)[indices] - 1
    lines = []
    for place in np.flatnonzero(data.is_outlier):
        line: dict[str, Any] = {"observation": int(numbers[place])}
        if sampling.site is not None:
            line["site"] = sampling.sites[sampling.site[indices[place]]]
        if sampling.times is not None:
            line["time"] = shown(sampling.times[indices[place]])
        line["observed"] = float(predictions.observed[place])
        line["fitted"] = float(predictions.fitted[place])
        lines.append(line)
    return sorted(inputs.team.fold(lines, operator.add), key=lambda line: line["observation"])


def listing_notes(lines: list[dict[str, Any]]) -> list[str]:
    if not lines:
        return []
    names = []
    for line in lines[:_MOST_NAMED]:
        where = [line[column] for column in ("site", "time") if column in line]
        names.append(" at ".join(where) or f"index {line['observation']}")
    text = "; ".join(names)
    if len(lines) > _MOST_NAMED:
        text += f"; and {len(lines) - _MOST_NAMED} more"
    return [f"The outliers are: {text}."]


def unblurred_warnings(space: Space) -> list[str]:
    """A warning if a sparse prior can fit each observation on its own. Collective.

    That is so if the model is square and its rows are nearly orthogonal, as in denoising. AAᵀ then
    leaves the direction of a random vector nearly as it is.
    """
    A = space.A
    if space.problem.penalty is None or A.data.size != A.unknowns.size:
        return []
    signs = noise(A.data, _PROBE_SEED, signs=True)
    with space.uncounted():
        image = A.unwhitened("forward", A.unwhitened("adjoint", signs[:, None])).ravel()
    sums = space.team.sums(along=signs @ image, squared=image @ image)
    lengths = (A.data.size * sums["squared"]) ** 0.5
    if not space.team.any(sums["along"] > _UNBLURRED_COSINE * lengths):
        return []
    return [
        WarningNote(
            "The model has little or no blur, so one wrong observation looks like a small real "
            "feature. data.outliers may have left out good observations, and kept bad ones. Check "
            "its list, or remove the key and make the bad observations NaN."
        )
    ]


def unasked_warnings(inputs: Inputs, space: Space, predictions: Predictions) -> list[str]:
    """For a job without data.outliers: a warning if the residual shows gross errors. Collective."""
    data = inputs.observations
    if not space.problem.noise_known or is_poisson(inputs.job) or not space.has_converged:
        return []
    if isinstance(inputs.settings.lam, float):
        return []  # The user's λ may leave real features unfitted on purpose.
    if isinstance(space, Passes) and space.fit(KeptOutliers) is not None:
        return []  # The screening has judged them better.
    residual = np.nan_to_num(predictions.observed - predictions.fitted, copy=False)
    residual /= data.gain
    if predictions.offsets is not None:
        residual += space.A.noise.offsets @ predictions.offsets
    count = find_gross_errors(space.A.noise, residual)
    return [WarningNote(outlier_warning(count, data.count))] if count else []
