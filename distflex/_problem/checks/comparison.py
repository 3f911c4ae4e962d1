"""The observations beside what the prior predicts for them, which is all that the checks see."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from ..._files import split_spec
from ..._job.data_fits import is_poisson
from ..._job.job import Job
from ..._parallel.layout import Layout
from ..._parallel.random import noise
from ..atmosphere.windows import HourlyRecord
from ..inputs import Inputs, Survey
from ..observations import Observations

# Of undated observations, which no rank otherwise holds whole, an even sample of at most so many
# is checked.
_MOST_UNDATED = 2**18
# The seeds of the random patterns of flux by which `prior_reach` probes a model.
_PROBE_SEEDS = (201, 202, 203)
# A prior of unstated size is allowed to move any observation by so many times its largest signal.
_UNSTATED_REACH = 5.0
# A sparse part is there to explain what stands out, so it is allowed this multiple of the rest.
_SPARSE_REACH = 30.0


@dataclass(frozen=True)
class Source:
    """Where some observations came from, for messages."""

    title: str  # such as "site MHD"
    file: str | None  # a pattern for [files]
    record: HourlyRecord | None = None

    @property
    def table(self) -> str:
        return f'[files."{self.file}"]'


@dataclass(frozen=True)
class Comparison:
    """The arrays have an entry for each valid observation, in the observations' units."""

    index: np.ndarray  # among all the model's observations
    site: np.ndarray  # the place in `sources`
    times: np.ndarray  # NaN if they are not dated
    observed: np.ndarray
    background: np.ndarray
    modelled: np.ndarray  # the enhancement over the background that the prior mean gives
    sigma: np.ndarray  # 0 if it is not known
    reach: np.ndarray  # an upper estimate of the sd that the prior's uncertainty adds
    offset_sd: float  # of the unknown offsets of the background
    has_offsets_within_sites: bool
    expects_spikes: bool  # whether the job has its own way with them
    units: str | None
    sources: list[Source]

    @property
    def enhancement(self) -> np.ndarray:
        return self.observed - self.background

    def where(self, kept: np.ndarray) -> "Comparison":
        arrays = {part.name: getattr(self, part.name) for part in fields(self)}
        return replace(
            self, **{name: a[kept] for name, a in arrays.items() if isinstance(a, np.ndarray)}
        )

    def by_site(self) -> Iterator[tuple[Source, np.ndarray]]:
        """Each source that has observations, and their places in the arrays."""
        for number in np.unique(self.site):
            yield self.sources[number], np.flatnonzero(self.site == number)

    def about_medians(self, values: np.ndarray) -> np.ndarray:
        """Some values less their median at each site."""
        centred = values.copy()
        for _, rows in self.by_site():
            centred[rows] -= np.median(values[rows])
        return centred

    def with_units(self, value: float, digits: int = 3) -> str:
        return f"{value:.{digits}g} {self.units or ''}".strip()


def compare(inputs: Inputs) -> Comparison | None:
    """None if the prior predicts nothing to compare with. Collective."""
    data = inputs.observations
    smooth = inputs.smooth
    layout = inputs.plan.data
    sampling = data.sampling
    is_field_data = sampling.times is not None or inputs.grid.cells is not None
    if inputs.grid.is_image or len(layout.shape) > 1:
        return None
    if not (smooth.has_mean or (is_field_data and smooth.has_covariance)):
        return None
    stride = 1 if sampling.times is not None else math.ceil(layout.size / _MOST_UNDATED)
    index = np.arange(0, layout.size, stride)
    observed = _gather(layout, data.values.full(), index)
    sigma = 0.0 if data.sigma is None else data.total_sigma({})
    offsets = data.offsets
    comparison = Comparison(
        index=index,
        site=sampling.site_of(index),
        times=np.full(len(index), np.nan) if sampling.times is None else sampling.times,
        observed=observed,
        background=_gather(layout, data.background.compact() - data.prior_detail, index),
        modelled=_gather(layout, data.gain * inputs.prior_fit + data.prior_detail, index),
        sigma=_gather(layout, sigma, index),
        reach=np.zeros(len(index)),
        offset_sd=0.0 if offsets is None else offsets.sigma,
        has_offsets_within_sites=offsets is not None and len(offsets.names) > len(sampling.sites),
        expects_spikes=bool(inputs.job["data.outliers"]) or is_poisson(inputs.job),
        units=data.values.units,
        sources=_sources(inputs.job, data),
    )
    return comparison.where(~np.isnan(observed)) if not np.isnan(observed).all() else None


def has_stated_size(survey: Survey) -> bool:
    """Whether the job says how far the solution may be from the prior mean."""
    alpha = survey.settings.alpha
    return survey.smooth.has_covariance and isinstance(alpha, float) and alpha > 0


def prior_reach(inputs: Inputs, comparison: Comparison) -> np.ndarray:
    """For each observation, about the largest sd that the prior can give it. Collective.

    A model without negative entries sees most if all the unknowns err together, by one sd each.
    Other models may cancel that pattern, so some patterns with random signs are tried too.
    """
    count = len(comparison.index)
    allowance = _SPARSE_REACH if inputs.settings.method.takes_sparse else 1.0
    if not has_stated_size(inputs):
        if inputs.grid.cells is None or not comparison.modelled.any():
            return np.full(count, np.inf)
        return np.full(count, allowance * _UNSTATED_REACH * np.abs(comparison.modelled).max())
    A = inputs.problem.A
    assert inputs.problem.covariance is not None and isinstance(inputs.settings.alpha, float)
    variances = np.broadcast_to(inputs.problem.covariance.diagonal(), A.unknowns.local_size)
    sd = allowance * np.sqrt(variances / inputs.settings.alpha)
    reach = A.data.zeros()
    for seed in (None, *_PROBE_SEEDS):
        pattern = sd if seed is None else sd * noise(A.unknowns, seed, signs=True)
        seen = A.unwhitened("forward", pattern[:, None])[:, 0]
        reach = np.maximum(reach, np.abs(seen))
    return _gather(A.data, inputs.observations.gain * reach, comparison.index)


def _gather(layout: Layout, share: np.ndarray | float, index: np.ndarray) -> np.ndarray:
    """The entries with some ascending indices, on every rank."""
    mine = slice(*index.searchsorted([layout.start, layout.stop]))
    values = np.zeros(len(index))
    values[mine] = np.broadcast_to(share, layout.local_size)[index[mine] - layout.start]
    return layout.team.sum(values)


def _sources(job: Job, data: Observations) -> list[Source]:
    if not job.sites:
        return [Source(data.values.name, _file_pattern(job["data.values"]))]
    return [
        Source(
            f"site {name}",
            _file_pattern(job[f"sites.{name}.observations"]),
            data.sampling.records.get(name),
        )
        for name in data.sampling.sites
    ]


def _file_pattern(value: object) -> str | None:
    if isinstance(value, list | tuple) and value:
        value = value[0]
    return split_spec(value, Path())[0].name if isinstance(value, str) else None
