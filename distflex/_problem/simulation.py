"""The [simulate] table: observations that are made from a known flux."""

import zlib
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import solve_banded

from .._job.job import Job
from .._job.simulation import is_drawn
from .._operators.model import Model
from .._parallel.random import noise, normal
from .fields import Share
from .observations import Observations
from .smooth_prior import SmoothPrior


@dataclass(frozen=True)
class Truth:
    whole: Share
    # For a draw, this rank's share of each term of the prior, by name. They add up to the whole.
    terms: dict[str, np.ndarray] = field(default_factory=dict)


def choose_truth(job: Job, smooth: SmoothPrior, given: Share | None) -> Truth:
    """The job's array, a draw from the prior, or else the prior mean. Collective."""
    if not is_drawn(job):
        return Truth(given or smooth.mean)
    terms = smooth.draw(job.get("simulate.seed"))
    values = np.sum(list(terms.values()), axis=0)
    return Truth(Share(values, smooth.mean.layout, "simulate.truth"), terms)


def simulate(job: Job, data: Observations, model: Model, truth: Truth) -> Observations:
    """The same observations, with made values in the place of any that are not missing.

    Each random number depends on the seed and an index alone, and not on the ranks. Collective.
    """
    signal = model.data.zeros()
    model.forward(truth.whole.full(), signal)
    present = ~np.isnan(data.values.full())
    values = data.gain * signal + data.background.compact()
    seed = job.get("simulate.seed")
    if data.sigma is not None:
        values += data.total_sigma({}) * _unit_errors(data, present, _seed_of("errors", seed))
    if data.offsets is not None:
        numbers = np.arange(len(data.offsets.names))
        offsets = data.offsets.sigma * normal(numbers, _seed_of("offsets", seed))
        values += data.offsets.columns @ offsets
    made = replace(data.values, values=np.where(present, values, np.nan), is_uniform=False)
    return replace(data, values=made)


def _seed_of(purpose: str, seed: int) -> int:
    return zlib.crc32(f"simulate {purpose} {seed}".encode())


def _unit_errors(data: Observations, present: np.ndarray, seed: int) -> np.ndarray:
    """This rank's share of errors of variance 1, with the job's correlation in time.

    Each is ρ times the one before it at its site, plus √(1 − ρ²) times a new number. That
    recurrence is serial, so every rank runs it for all the observations.
    """
    layout = data.values.layout
    if data.correlation is None:
        return noise(layout, seed)
    # The job's own series leaves out the held-out sites, whose errors are correlated too.
    series = data.sampling.series(layout.gather(present).ravel() > 0)
    rho = np.exp(-series.gaps / data.correlation[1])
    new = np.sqrt(1 - rho**2) * normal(series.order, seed)
    bands = np.array([np.ones(len(rho)), -np.roll(rho, -1)])
    errors = np.zeros(layout.size)
    if len(new):
        errors[series.order] = solve_banded((1, 0), bands, new)
    return errors[layout.indices()]
