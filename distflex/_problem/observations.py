"""The data: values, background, and the errors in them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._grid.dates import shown
from .._grid.periods import SLACK
from .._grid.units import factor
from .._job.job import Job
from .._notes import WarningNote
from .._operators.noise import Markov, Noise, Series
from .._parallel.layout import Layout
from .atmosphere.network import wanted_span
from .fields import Share
from .noise_estimate import estimate_noise
from .paired import complete_dates_of_values, read_paired
from .reading import Reading
from .sampling import (
    Offsets,
    Sampling,
    correlated_series,
    make_offsets,
    observation_times,
    require_dates,
)

# These follow the dates of the values, where the model has none.
_BESIDE = ("data.background", "data.sigma")


@dataclass(frozen=True)
class Observations:
    """values = gain·(model's product) + background + offsets + noise."""

    values: Share  # NaN where one is missing
    background: Share
    sigma: Share | None
    sampling: Sampling = field(default_factory=Sampling)
    gain: np.ndarray | float = 1.0  # converts the model's units to the observations'
    # The part of `background` that is the prior's signal: what a footprint sees of the prior's
    # changes within a time step.
    prior_detail: np.ndarray | float = 0.0
    # Errors that add to σ in quadrature: the sd of the samples in each window, and a fraction of
    # the prior's modelled enhancement.
    variability: Share | None = None
    relative_error: np.ndarray | None = None
    # These are filled in by `with_errors`.
    count: int = 0  # of those that are fitted
    missing: int = 0
    offsets: Offsets | None = None
    correlation: tuple[Series, float] | None = None  # with its range in hours
    is_outlier: np.ndarray | bool = False  # for each of this rank's; see `without`

    @property
    def fitted(self) -> np.ndarray:
        """Which of this rank's observations are not missing, held out or outliers."""
        present = ~np.isnan(self.values.full())
        if self.sampling.held_out:
            present &= ~self.sampling.is_held_out(self.values.layout.indices())
        return present & ~np.asarray(self.is_outlier)

    def without(self, is_outlier: np.ndarray) -> "Observations":
        """The same, with these no longer fitted, just as if they were missing. Collective."""
        layout = self.values.layout
        rest = replace(self, is_outlier=is_outlier)
        count = int(layout.team.sum([rest.fitted.sum()])[0])
        correlation = None
        if self.correlation is not None:
            series = self.sampling.series(layout.gather(rest.fitted).ravel() > 0)
            correlation = (series, self.correlation[1])
        return replace(rest, count=count, correlation=correlation)

    def signal(self) -> np.ndarray:
        """The values less the background, in the model's units, and 0 for a missing one."""
        return np.nan_to_num(self.values.full() - self.background.compact(), copy=False) / self.gain

    def total_sigma(self, factors: Mapping[str, float]) -> np.ndarray | float:
        """Each observation's sd in its own units, or 1 if that is not known. `factors` multiplies
        the values of some keys, as a fit does."""
        stated = 1.0 if self.sigma is None else self.sigma.compact()
        sigma = stated * factors.get("data.sigma", 1.0)
        if self.variability is not None:
            sigma = np.hypot(sigma, self.variability.full())
        if self.relative_error is not None:
            sigma = np.hypot(sigma, factors.get("data.relative_sigma", 1.0) * self.relative_error)
        return sigma

    def noise(self, factors: Mapping[str, float]) -> Noise:
        """In the model's units. `factors` multiplies the values of some keys, as a fit does."""
        layout, markov, offsets = self.values.layout, None, None
        sigma = self.total_sigma(factors) / self.gain
        weights: np.ndarray | float = (
            1 / sigma
            if self.count == layout.size
            else np.divide(1.0, sigma, out=layout.zeros(), where=self.fitted)
        )
        if self.correlation is not None:
            stretch = math.prod(v for key, v in factors.items() if "correlation" in key)
            markov = Markov(layout, self.correlation[0], stretch * self.correlation[1])
        if self.offsets is not None:
            scales = self.offsets.sigma * factors.get("background.sigma", 1.0) / self.gain
            offsets = sparse.csr_array(self.offsets.columns.multiply(np.reshape(scales, (-1, 1))))
        return Noise(layout, weights, markov, offsets)

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with this one, by job key."""
        layout, sampling = self.values.layout, self.sampling
        gains = np.unique(layout.team.fold(np.unique(self.gain), np.union1d)).tolist()
        return {
            "data.values": self.values.checksum(),
            "data.background": self.background.checksum(),
            "data.sigma": self.sigma and self.sigma.checksum(),
            "data.variability": self.variability and self.variability.checksum(),
            "the units": None if gains == [1.0] else gains,
            "data.correlation": self.correlation and self.correlation[1],
            "data.times": self.correlation and _checksum(sampling.times, layout),
            "background.sigma": self.offsets and self.offsets.sigma,
            "background.per": self.offsets and self.offsets.names,
            "sites.NAME.holdout": list(sampling.held_out) or None,
        }


def read_observations(
    reading: Reading,
    layout: Layout,
    times: np.ndarray | None = None,
    kept: np.ndarray | None = None,
    channel_axis: int | None = None,
) -> Observations:
    """Those of a [model] job. `times` are the dates that the model gives them, and `kept` tells
    which of them the `keep` of the model's file leaves."""
    job = reading.job
    sampling = Sampling(observation_times(reading, layout, times))
    times = sampling.times
    if times is None and any(np.ndim(job[key]) or isinstance(job[key], str) for key in _BESIDE):
        times = complete_dates_of_values(reading, layout)
    values = _read_values(reading, layout, times)
    require_dates(job, sampling)
    if kept is not None:
        values.values = np.where(kept[layout.indices()], values.full(), np.nan)
    if job["data.start"] or job["data.end"]:
        assert sampling.times is not None
        start, end = wanted_span(job)
        own_times = sampling.times[layout.indices()] + SLACK
        is_inside = (own_times >= start) & (own_times < end)
        if not layout.team.any(is_inside.any()):
            raise job.error("no observation is dated between data.start and data.end. Widen them.")
        values.values = np.where(is_inside, values.full(), np.nan)
    is_missing = np.isnan(values.full())

    given = job.get("data.background", 0.0)
    background = read_paired(reading, given, "data.background", layout, times)
    expected = "a finite number. Replace it, or make that observation NaN"
    background.require(np.isfinite(background.values) | is_missing, expected)

    given = job["data.sigma"]
    if isinstance(given, str) and given == "estimate":
        signal = values.full() - background.compact()
        given = estimate_noise(job, signal, layout, channel_axis, reading.notes)
    sigma = None
    if given is not None:
        sigma = read_paired(reading, given, "data.sigma", layout, times)
        is_good = (sigma.values > 0) & np.isfinite(sigma.values)
        sigma.require(is_good | is_missing, "positive. To drop an observation, make its value NaN")

    found = with_errors(reading, Observations(values, background, sigma, sampling))
    if 0 < found.missing < layout.size:
        note = f"Missing observations were dropped: {found.missing} of {layout.size}."
        reading.notes.append(note)
    return found


def _read_values(reading: Reading, layout: Layout, times: np.ndarray | None) -> Share:
    if reading.job["data.values"] is None:  # [simulate] will make them.
        return Share(layout.zeros(), layout, "[simulate]", reading.job["data.units"])
    values = read_paired(reading, reading.job["data.values"], "data.values", layout, times)
    values.require(~np.isinf(values.values), "finite, or NaN for a missing observation")
    given = reading.job["data.units"]
    if given and values.units and abs((factor(given, values.units) or 0.0) - 1) > 1e-9:
        text = (
            f'data.units is "{given}", but {values.name} is in "{values.units}". data.sigma and '
            "data.background were taken to be in the second."
        )
        reading.notes.append(WarningNote(text))
    return replace(values, units=values.units or given)


def with_errors(reading: Reading, data: Observations) -> Observations:
    """Count the observations, and add the offsets and the correlation that the job asks for."""
    job = reading.job
    layout = data.values.layout
    fitted = data.fitted
    correlation = None
    counts = layout.team.sums(fitted=fitted.sum(), missing=np.isnan(data.values.full()).sum())
    if not counts["fitted"]:
        text = f"Every observation in {data.values.name} is missing: the answer is the prior."
        reading.notes.append(WarningNote(text))
    needs_sigma = ("data.correlation", "data.relative_sigma", "background.sigma", "fit")
    for key in (*needs_sigma, "data.variability") if job["data.variability"] else needs_sigma:
        if job.given(key) and data.sigma is None:
            raise job.error(f"{key} needs the noise level. Set data.sigma.")
    if "data.correlation" in job.tables:
        hours = job["data.correlation.range_hours"] or 24 * job["data.correlation.range_days"]
        correlation = (
            correlated_series(job, data.sampling, layout.gather(fitted).ravel() > 0),
            hours,
        )
    return replace(
        data,
        count=int(counts["fitted"]),
        missing=int(counts["missing"]),
        offsets=make_offsets(job, data.sampling, layout),
        correlation=correlation,
    )


def with_relative_error(job: Job, data: Observations, prior_fit: np.ndarray) -> Observations:
    """Add the last part of the errors, for which the model is needed. `prior_fit` is this rank's
    share of the model times the prior mean. Collective."""
    if job["data.relative_sigma"] is not None:
        enhancement = data.gain * prior_fit + data.prior_detail
        data = replace(data, relative_error=job["data.relative_sigma"] * np.abs(enhancement))
    if job.sites and data.sigma is not None:
        layout = data.values.layout
        is_exact = layout.gather(np.equal(data.total_sigma({}), 0) & data.fitted) > 0
        if is_exact.any():
            assert data.sampling.times is not None
            first = np.flatnonzero(is_exact)[:1]
            site = data.sampling.sites[data.sampling.site_of(first)[0]]
            raise job.error(
                f"sites.{site}.sigma is 0 at {shown(data.sampling.times[first[0]])}, which would "
                "make that observation exact. Add a model's error with data.relative_sigma, or "
                "set data.missing = 0 if 0 marks an sd that is not known."
            )
    return data


def _checksum(whole: np.ndarray | None, layout: Layout) -> int | None:
    return None if whole is None else layout.checksum(whole[layout.indices()])
