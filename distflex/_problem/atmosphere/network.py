"""All the sites of a job as one list of observations. Each file is opened by one rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..._grid.dates import shown
from ..._grid.periods import as_hours, calendar_edges
from ..._job.job import Job
from ..._notes import WarningNote
from ..gas import usual_units
from ..reading import Reading, files_of
from .footprint_survey import survey_footprints
from .footprints import FootprintFile, sharing_axes
from .sites import Site, read_site

T = TypeVar("T")

_MOST_STEPS = 10**6
# Each rank opens so many files between pauses.
_FILES_AT_ONCE = 16
# A σ or a background this many times the largest observation must be in other units.
_IMPLAUSIBLE_RATIO = 300


@dataclass(frozen=True)
class Network:
    """The arrays have an entry for each footprint that is used, by site and then by time. They are
    the same on every rank."""

    sites: list[Site]
    site: np.ndarray  # its place in `sites`
    file: np.ndarray  # its footprint's file
    place: np.ndarray  # and the place in that
    windows: np.ndarray
    positions: np.ndarray  # of its receptor
    values: np.ndarray
    sigma: np.ndarray | None
    variability: np.ndarray | None
    retrieval_prior: np.ndarray  # what the model lacks of a column; 0 for other observations
    modelled_weight: np.ndarray  # of the levels of a column that it has; NaN for others
    units: str  # of the values and their errors


def list_footprints(reading: Reading) -> tuple[list[str], list[str]]:
    """Every file of footprints, and the site of each."""
    job = reading.job
    keys = {site: f"sites.{site}.footprints" for site in job.sites}
    found = reading.team.first(
        lambda: {site: files_of(job[key], key) for site, key in keys.items()}
    )
    pairs = [(spec, site) for site, specs in found.items() for spec in specs]
    return [spec for spec, _ in pairs], [site for _, site in pairs]


def survey_files(reading: Reading, specs: Sequence[str], resolved: bool) -> list[FootprintFile]:
    def survey(number: int) -> FootprintFile:
        with reading.files.open(specs[number]) as file:
            return survey_footprints(file, specs[number], resolved)

    return _shared_out(reading, len(specs), survey, sharing_axes)


def read_network(
    reading: Reading, files: Sequence[FootprintFile], owners: Sequence[str]
) -> Network:
    """`owners` names the site of each file."""
    job = reading.job

    def read(number: int) -> Site:
        name = job.sites[number]
        own = {n: file for n, file in enumerate(files) if owners[n] == name}
        return read_site(reading, name, own, wanted_span(job))

    sites = _shared_out(reading, len(job.sites), read, list)
    if not any(site.matched.any() for site in sites):
        raise _nothing_matched(reading, sites)
    # With no valid value at all, the matched footprints still give the answer its time steps.
    is_empty = all(np.isnan(site.values).all() for site in sites)
    kept = [site.matched if is_empty else ~np.isnan(site.values) for site in sites]
    for site in sites:
        site.dropped["with no observation"] = int(np.sum(~site.matched))
        site.dropped["with no valid value"] = int(np.sum(site.matched & np.isnan(site.values)))
        reading.notes += site.notes
        if np.isnan(site.values).all() and not is_empty:
            text = f"Site {site.name} has no valid observation in the span, and was left out."
            reading.notes.append(WarningNote(text))

    def joined(part: Callable[[Site], np.ndarray]) -> np.ndarray:
        return np.concatenate([part(site)[at] for site, at in zip(sites, kept, strict=True)])

    numbers = np.repeat(np.arange(len(sites)), [at.sum() for at in kept])
    units, sigmas = _common_units(reading, sites)
    gas = reading.gas
    fraction = gas.fraction(units, "")
    scales = np.array([gas.fraction(site.units or units, "") / fraction for site in sites])
    sigma = None
    if sigmas is not None:
        own_sd = joined(lambda site: site.own_sd) / fraction
        sigma = np.where(np.isnan(own_sd), sigmas[numbers], own_sd)
    variability = None
    if job["data.variability"]:
        variability = joined(lambda site: site.variability) * scales[numbers]
    return Network(
        sites,
        numbers,
        joined(lambda site: site.files),
        joined(lambda site: site.places),
        windows=joined(lambda site: np.column_stack([site.times, site.ends])),
        positions=joined(lambda site: site.positions),
        values=joined(lambda site: site.values) * scales[numbers],
        sigma=sigma,
        variability=variability,
        retrieval_prior=np.nan_to_num(joined(lambda site: site.retrieval_prior)) / fraction,
        modelled_weight=joined(lambda site: site.modelled_weight),
        units=units,
    )


def _nothing_matched(reading: Reading, sites: Sequence[Site]) -> Exception:
    text = (
        "no observation is dated within any footprint's window. Check the dates, which are UTC "
        "unless they say otherwise"
    )
    causes = [cause for site in sites for cause, count in site.dropped.items() if count]
    if causes:
        text += f"; some footprints are {', '.join(dict.fromkeys(causes))}"
    lines = [f"\n  {site.name}: {line}" for site in sites for line in site.account]
    key = f"sites.{sites[0].name}.observations"
    remedy = reading.files.job_lines(np.ravel(reading.job[key])[0], zone="+01:00", stamp="end")
    advice = f"\nThe job can say what a file's times mean, as in:{remedy}"
    return reading.job.error(text + "." + "".join(lines) + advice)


def wanted_span(job: Job) -> tuple[float, float]:
    start, end = (
        float(as_hours(np.array(job[key], "datetime64"))) if job[key] else default
        for key, default in (("data.start", -np.inf), ("data.end", np.inf))
    )
    return start, end


def step_edges(job: Job, files: Sequence[FootprintFile], network: Network) -> np.ndarray:
    """The time steps run from the first flux time that a footprint sees to the last."""
    seen = np.empty((len(network.file), 3))
    for row, (number, (start, end)) in enumerate(zip(network.file, network.windows, strict=True)):
        lags = files[number].lags
        first, last = (start, start) if lags is None else (start - lags.max(), start - lags.min())
        seen[row] = first, last, end if lags is None else last + files[number].slice_hours
    first, (last, end), step = seen[:, 0].min(), seen[:, 1:].max(axis=0), job["grid.step"]
    if step is None:
        return np.array([first, end])
    if isinstance(step, float) and (last - first) / step > _MOST_STEPS:
        raise job.error(
            f"grid.step makes over a million steps from {shown(first)} to {shown(last)}. Raise it."
        )
    return calendar_edges(first, last, step)


def _common_units(reading: Reading, sites: Sequence[Site]) -> tuple[str, np.ndarray | None]:
    """The observations' units, and each site's σ in them, which is NaN if it has only a dated one.

    Where the files and the job name several, they differ by a factor of a thousand or more. The
    job's numbers are then in the one that brings σ nearest to the spread of the values.
    """
    job = reading.job
    measured = [site for site in sites if not site.is_planned]
    stated = [*(site.units for site in (*measured, *sites)), job["data.units"]]
    named = [units for units in stated if units] or [usual_units(job, reading.notes)]
    scales = {units: reading.gas.fraction(units, "data.units") for units in named}
    fractions = [site.values * scales[str(site.units)] for site in measured]
    values = np.concatenate([np.zeros(0), *fractions])
    values = values[~np.isnan(values)]
    size = float(np.abs(values).max(initial=0.0))
    spread = max(float(values.std()), 1e-3 * size) if size else 0.0

    def likeliest(sigma: float | None, choices: Sequence[str]) -> str:
        if sigma is None or not spread:
            return choices[0]
        return min(choices, key=lambda units: round(abs(np.log(sigma * scales[units] / spread)), 6))

    given = [job[f"sites.{site.name}.sigma"] for site in sites]
    own = [sigma if isinstance(sigma, float) else None for sigma in given]
    units = likeliest(job.get("data.sigma", own[0]), named)
    if not np.allclose(list(scales.values()), scales[units], atol=0):
        reading.notes.append(
            f"The observations and the job name several units ({', '.join(scales)}). All values "
            f"were converted to {units}, and data.sigma and the background are taken to be in that."
        )
    if job.get("data.sigma", given[0]) is None:
        return units, None
    sigmas = np.array(
        [
            job.get("data.sigma", np.nan)
            if sigma is None
            else sigma * scales[likeliest(sigma, (site.units or units, units))] / scales[units]
            for site, sigma in zip(sites, own, strict=True)
        ]
    )
    background = job["data.background"] if isinstance(job["data.background"], float) else 0.0
    for name, number in (
        ("a sigma", np.nanmax(sigmas, initial=0.0)),
        ("data.background", abs(background)),
    ):
        if size and number * scales[units] > _IMPLAUSIBLE_RATIO * size:
            raise job.error(
                f"{name} is {number:g}, but the observations are in {units} and reach only "
                f"{size / scales[units]:.3g}. Give it in those units, or set data.units."
            )
    return units, sigmas


def _shared_out(
    reading: Reading, count: int, work: Callable[[int], T], pack: Callable[[list[T]], list[T]]
) -> list[T]:
    """Item i is made by rank i mod size, and every rank gets them all, in order."""
    team = reading.team
    batch = _FILES_AT_ONCE * team.size
    mine: list[T] = []
    for first in range(0, count, batch):
        with team.together():
            mine += map(work, range(first + team.rank, min(first + batch, count), team.size))
        reading.pause()
    by_rank = team.fold([pack(mine)], list.__add__)
    return [by_rank[number % team.size][number // team.size] for number in range(count)]
