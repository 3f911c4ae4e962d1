"""The data: values, background and noise level."""

from dataclasses import dataclass

import numpy as np

from .._job.job import Job
from .._operators.wavelets import Wavelets
from .._parallel.layout import Layout
from .._parallel.quantiles import exact_median
from .fields import Share, read_share

# What observation networks write in place of a missing value.
_FILLS = (-999.0, -999.9, -999.99, -999.999, -9999.0, -9999.9, -99999.0)


@dataclass
class Observations:
    values: Share  # NaN where one is missing
    background: Share
    sigma: Share | None
    count: int  # of those that are not missing

    def weights(self) -> np.ndarray | float:
        """1/σ, and 0 for a missing observation."""
        sigma = 1.0 if self.sigma is None else self.sigma.compact()
        if self.count == self.values.layout.size:
            return 1 / sigma
        present = ~np.isnan(self.values.full())
        return np.divide(1.0, sigma, out=np.zeros(len(present)), where=present)

    def signal(self) -> np.ndarray:
        """The values less the background, and 0 for a missing observation."""
        return np.nan_to_num(self.values.full() - self.background.compact(), copy=False)


def read_observations(job: Job, layout: Layout, notes: list[str]) -> Observations:
    values = read_share(job["data.values"], "data.values", layout, uniform=False)
    values.require(~np.isinf(values.values), "finite, or NaN for a missing observation")
    if (mark := job["data.missing"]) is not None:
        values.values = np.where(_equals(values.values, mark), np.nan, values.values)
    notes += _fill_notes(values)
    missing = np.isnan(values.full())
    count = layout.size - int(layout.team.sum([missing.sum()])[0])
    if count == 0:
        raise job.error(f"every observation in {values.name} is missing. Check the file.")
    if count < layout.size:
        notes.append(f"Missing observations were dropped: {layout.size - count} of {layout.size}.")
    background = read_share(job.get("data.background", 0.0), "data.background", layout)
    background.require(np.isfinite(background.values) | missing, "a finite number. Replace it")
    observations = Observations(values, background, None, count)
    given = job["data.sigma"]
    if isinstance(given, str) and given == "estimate":
        given = estimate_noise(job, values.full() - background.compact(), layout)
        notes.append(f"data.sigma was estimated as {given:.6g}, from the data's finest wavelets.")
    if given is not None:
        sigma = observations.sigma = read_share(given, "data.sigma", layout)
        good = (sigma.values > 0) & np.isfinite(sigma.values)
        sigma.require(good | missing, "positive. To drop an observation, make its value NaN")
    return observations


def _equals(values: np.ndarray, mark: float) -> np.ndarray:
    """Up to float32's rounding."""
    slack = 1e-7 * abs(mark)
    return (values >= mark - slack) & (values <= mark + slack)


def _fill_notes(values: Share) -> list[str]:
    counts = values.layout.team.sum([_equals(values.values, mark).sum() for mark in _FILLS])
    return [
        f"{values.name} holds {mark:g}, which was used as a measurement. If it marks a gap, set "
        f"data.missing = {mark:g}."
        for mark, count in zip(_FILLS, counts, strict=True)
        if count
    ]


def estimate_noise(job: Job, signal: np.ndarray, layout: Layout) -> float:
    """The median size of the finest wavelet details, over 0.6745 (Donoho and Johnstone, 1994)."""
    wavelets = Wavelets(layout, "db2", 1)
    details = np.abs(wavelets.analysis(signal))
    finest = sum(1 << axis for axis, n in enumerate(layout.shape) if n > 1)
    for piece, indices in layout.pieces():
        details[piece][wavelets.bands(indices)[1] != finest] = np.nan
    sigma = exact_median(layout.team, details[~np.isnan(details)]) / 0.6745
    if not sigma > 0:
        raise job.error('data.sigma = "estimate" found no noise in the data. Give a number.')
    return sigma
