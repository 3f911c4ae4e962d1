"""When and where the observations were made, and the errors that they share because of it."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import InputError
from .._files.keep import narrow
from .._files.times import read_times
from .._grid.dates import shown
from .._grid.periods import as_dates, as_hours
from .._grid.units import factor
from .._job.job import Job
from .._operators.noise import Series
from .._parallel.layout import Layout
from .atmosphere.boundary import EDGES
from .atmosphere.windows import HourlyRecord
from .paired import dates_of_values
from .reading import Reading


@dataclass(frozen=True)
class Sampling:
    """The arrays have an entry for each observation, and are the same on every rank."""

    times: np.ndarray | None = None  # hours since 1970
    site: np.ndarray | None = None  # its place in `sites`; None if all are of one site
    sites: tuple[str, ...] = ("all",)
    held_out: tuple[str, ...] = ()
    leaving: np.ndarray | None = None  # the fraction of its particles that leave by each edge
    listed: np.ndarray | None = None  # whether the results show it; None if all
    dropped: dict[str, Counter[str]] = field(default_factory=dict)  # by site and cause
    positions: np.ndarray | None = None  # the (lat, lon) of its receptor, which may be NaN
    records: dict[str, HourlyRecord] = field(default_factory=dict)  # by site

    def site_of(self, indices: np.ndarray) -> np.ndarray:
        return np.zeros(len(indices), np.intp) if self.site is None else self.site[indices]

    def is_held_out(self, indices: np.ndarray) -> np.ndarray:
        return np.array([name in self.held_out for name in self.sites])[self.site_of(indices)]

    def series(self, used: np.ndarray) -> Series:
        assert self.times is not None
        return Series.of(self.times, self.site_of(np.arange(len(used))), used)


@dataclass(frozen=True)
class Offsets:
    names: list[str]
    columns: sparse.csr_array  # this rank's rows of what one unit of each adds to the data
    sigma: float


def observation_times(
    reading: Reading, layout: Layout, models: np.ndarray | None
) -> np.ndarray | None:
    """The dates of a [model] job's observations: data.times, or else the model's, or else those
    of data.values if the job needs any. Collective."""
    job = reading.job
    if job["data.times"] is not None:
        key = "data.times"
        times = layout.team.first(lambda: _given_times(reading, job["data.times"], layout.size))
    elif models is None and _needs_dates(job):
        key = "data.values"
        times = dates_of_values(reading, layout)
    else:
        return models
    if times is not None and (len(times) != layout.size or not np.isfinite(times).all()):
        raise job.error(
            f"{key} has {np.isfinite(times).sum()} dates, but the model has {layout.size} "
            "observations. Give one date for each."
        )
    return times


def require_dates(job: Job, sampling: Sampling) -> None:
    if sampling.times is None and _needs_dates(job):
        raise job.error(
            f"{_needs_dates(job)[0]} needs the observations' dates. Set data.times to a file or "
            "column of them."
        )


def correlated_series(job: Job, sampling: Sampling, used: np.ndarray) -> Series:
    series = sampling.series(used)
    assert sampling.times is not None
    for index in series.order[series.gaps < 1e-6][:1]:
        raise job.error(
            f"data.correlation would make two errors identical: site "
            f"{sampling.sites[sampling.site_of(index[None])[0]]} has two observations at "
            f"{shown(sampling.times[index])}. Average them, make a site of each series, or "
            "remove data.correlation."
        )
    return series


def make_offsets(job: Job, sampling: Sampling, layout: Layout) -> Offsets | None:
    """One for each combination of the kinds in background.per that has an observation."""
    if job["background.sigma"] is None:
        return None
    kinds, indices = list(dict.fromkeys(job.get("background.per", ("site",)))), layout.indices()
    weights, codes, labels = np.ones((len(indices), 1)), [], []
    for kind in kinds:
        if kind == "site":
            labels.append(sampling.sites)
            codes.append(sampling.site_of(indices)[:, None])
        elif kind == "month":
            assert sampling.times is not None
            months, places = np.unique(as_dates(sampling.times, "M"), return_inverse=True)
            labels.append(tuple(map(str, months)))
            codes.append(places[indices, None])
        elif sampling.leaving is None:
            raise job.error('background.per has "edge", which needs [sites]. Remove it.')
        else:
            labels.append(EDGES)
            codes.append(np.arange(len(EDGES))[None])
            weights = sampling.leaving[indices]
    shape = tuple(map(len, labels))
    crossed = np.broadcast_to(np.ravel_multi_index(tuple(codes), shape), weights.shape).ravel()
    present = layout.team.fold(np.unique(crossed), np.union1d)
    rows = np.repeat(np.arange(len(indices)), weights.shape[1])
    entries = (weights.ravel(), (rows, present.searchsorted(crossed)))
    names = [
        " ".join(names[place] for names, place in zip(labels, places, strict=True))
        for places in zip(*np.unravel_index(present, shape), strict=True)
    ]
    columns = sparse.csr_array(entries, (len(indices), len(present)))
    return Offsets(names, columns, job["background.sigma"])


def _needs_dates(job: Job) -> list[str]:
    keys = [key for key in ("data.correlation", "data.start", "data.end") if job.given(key)]
    if "month" in job.get("background.per", ()):
        keys.append('background.per = "month"')
    return keys


def _given_times(reading: Reading, value: Any, count: int) -> np.ndarray | None:
    """From data.times, in which bare numbers are hours."""
    key = "data.times"
    if not isinstance(value, str) and np.asarray(value).dtype.kind in "MU":
        try:
            return as_hours(np.asarray(value, "datetime64[ms]")).ravel()
        except ValueError as error:
            raise InputError(f"{key}: {error}. Write dates as in 2021-06-01T12:00.") from None
    with reading.files.open(value, key) as file:
        named = file.require(file.wanted) if file.wanted else None
        if file.is_table or (named is not None and named.dims is not None):
            if named is None or named.size != count:
                narrow(file)
                named = named and file.require(named.name)
            times = None if named is None else read_times(file, [named])
            # A column of days may have its clock in another.
            if file.is_table and (times is None or not (times.stamps % 24).any()):
                times = read_times(file, file.variables)
            if times is not None:
                return times.starts
    with reading.files.array(value, key) as array:
        times = array.times(array.shape.index(count)) if count in array.shape else None
        if times is not None:
            return times.starts
        units = array.variable.units if array.variable else array.units
        hours = factor(units or "hours", "hour")
        if hours is None:
            raise InputError(f'{key} ({array.name}) is in "{units}". Give dates, or hours.')
        return hours * array.read().ravel() / array.scale
