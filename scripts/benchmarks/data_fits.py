"""Outliers, Poisson counts and the lognormal prior, on small made-up problems."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage

import distflex

from .common import table
from .problems import ellipses, gaussian, spikes

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.dense import distance
from tests.fits import Hourly

SIZE = 32
PSF = gaussian(1.2)


def tower_outliers() -> Iterator[list]:
    """Three seeds for each row. The total is the sum of all the fluxes."""
    for observations, count, hours in [(24, 1, None), (200, 10, None), (200, 10, 6), (200, 0, 6)]:
        shifts = []
        missed = false = 0
        for seed in range(3):
            case = Hourly(observations, seed, spread=1.3, range_hours=hours)
            rng = np.random.default_rng(seed)
            bad = rng.choice(observations, count, replace=False)
            case.b[bad] += rng.uniform(20, 100, count) * case.sigma
            given = case.arguments(relative_sigma=0.3)
            found = distflex.solve(**given, data=case.data | {"outliers": True})
            kept = ~np.isin(np.arange(observations), bad)
            mean, covariance = case.gaussian_posterior(0.3, kept)
            shifts.append(abs(found.solution.sum() - mean.sum()) / covariance.sum() ** 0.5)
            missed += len(set(bad) - set(found.summary["outliers"]))
            false += len(set(found.summary["outliers"]) - set(bad))
        yield [observations, count, hours, missed, false, max(shifts)]


def image_outliers() -> Iterator[list]:
    rng = np.random.default_rng(0)
    truth = ellipses(SIZE, rng)
    clean = ndimage.convolve(truth, PSF) + 0.01 * rng.standard_normal(truth.shape)
    given = {"A": {"psf": PSF}, "sigma": 0.01, "sparse": {"total_variation": True}}
    for count in (0, truth.size // 20):
        bad = rng.choice(truth.size, count, replace=False)
        spoiled = clean.copy()
        spoiled.flat[bad] = 1.2 * clean.max()
        found = distflex.solve(b=spoiled, **given, data={"outliers": True})
        spoiled.flat[bad] = np.nan
        plain = distflex.solve(b=spoiled, **given)
        ratio = distance(found.solution, truth) / distance(plain.solution, truth)
        cost = found.summary["products"] / plain.summary["products"]
        yield [count, len(found.summary["outliers"]), ratio, cost]


def best_richardson_lucy(counts: np.ndarray, truth: np.ndarray) -> float:
    x = np.full_like(counts, counts.mean())
    errors = []
    for _ in range(1000):
        x *= ndimage.correlate(counts / np.maximum(ndimage.convolve(x, PSF), 1e-30), PSF)
        errors.append(distance(x, truth))
    return min(errors)


def poisson_counts() -> Iterator[list]:
    rng = np.random.default_rng(1)
    dark = ellipses(SIZE, rng)
    scenes = {
        "Shapes on a dark field": (dark, None),
        "Shapes on a bright field": (dark + dark.max() / 2, None),
        "Stars, with ℓ1": (spikes((SIZE, SIZE), 15, rng), True),
    }
    for name, (scene, sparse) in scenes.items():
        for peak in (10, 300, 10_000):
            truth = scene * peak / ndimage.convolve(scene, PSF).max()
            counts = rng.poisson(ndimage.convolve(truth, PSF)).astype(float)
            found = distflex.solve({"psf": PSF}, counts, data={"noise": "poisson"}, sparse=sparse)
            errors = [distance(found.solution, truth), best_richardson_lucy(counts, truth)]
            work = [found.summary["passes"], found.summary["products"], len(found.warnings)]
            yield [name, peak, *errors, found.solution.sum() / counts.sum(), *work]


def lognormal_costs() -> Iterator[list]:
    for spread in (1.5, 2, 3, 5):
        for noise in (0.2, 0.02):
            case = Hourly(60, spread=spread, noise=noise)
            found = distflex.solve(**case.arguments(geometric_sigma=spread))
            plain = distflex.solve(**case.arguments(relative_sigma=np.log(spread)))
            error = np.abs(found.solution.ravel() / case.lognormal_answer(spread)[0] - 1).max()
            cost = found.summary["products"] / plain.summary["products"]
            yield [spread, f"{noise:.0%}", found.summary["passes"], cost, error]


def report() -> None:
    warnings.simplefilter("ignore", distflex.ResultWarning)
    columns = ["Observations", "Spikes", "Correlation, hours", "Missed", "False"]
    table([*columns, "Largest shift of the total, in sd"], tower_outliers())
    columns = ["Saturated pixels", "Left out", "Error over that without them"]
    table([*columns, "Cost in solves"], image_outliers())
    columns = ["Scene", "Peak count", "Error", "Richardson–Lucy's best", "Counts kept"]
    table([*columns, "Passes", "Products", "Warnings"], poisson_counts())
    columns = ["geometric_sigma", "Noise", "Passes", "Cost in solves"]
    table([*columns, "Largest relative error"], lognormal_costs())
