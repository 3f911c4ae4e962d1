"""Seeded random jobs with sectors, and their answers from dense code.

The reference stacks the sectors' unknowns side by side, with the model [A A ...] and a prior that
is block-diagonal. The solver never does that, so the two share no formula.
"""

import csv
from pathlib import Path

import h5py
import numpy as np
from scipy.linalg import block_diag

from tests import dense

STEP_HOURS = 8
NOISE_SD = 0.7

SPACE_KERNELS = [
    None,
    {"kernel": "constant"},
    {"kernel": "spherical", "range_km": 450.0},
    {"kernel": "exponential", "range_km": 200.0},
    {"kernel": "matern", "range_km": 150.0, "nu": 2.5},
]
TIME_KERNELS = [
    None,
    {"kernel": "constant"},
    {"kernel": "constant", "same_hour": True},
    {"kernel": "exponential", "range_days": 1.5},
    {"kernel": "spherical", "range_days": 3.0, "same_hour": True},
]


def prior_covariance(sector, cells, steps):
    """Of one sector's table, whose arrays have a value for each cell or for each unknown."""
    space = np.eye(len(cells))
    if "space" in sector:
        kernel = {"range_km": np.inf} | sector["space"]
        regions = kernel.pop("regions", np.zeros(len(cells)))
        regions = np.nan_to_num(regions, nan=-1)
        kernel["kernel"] = kernel["kernel"].replace("constant", "exponential")
        space = dense.in_space(cells, **kernel) * (regions[:, None] == regions)
    time = np.eye(steps)
    if "time" in sector:
        kernel = {"range_days": np.inf} | sector["time"]
        kernel["kernel"] = kernel["kernel"].replace("constant", "exponential")
        time = dense.in_time(steps, STEP_HOURS, **kernel)
    relative = sector.get("relative_sigma", 0) * np.abs(filled(sector, "mean", cells, steps))
    sd = np.maximum(relative, filled(sector, "sigma", cells, steps))
    return sd[:, None] * np.kron(time, space) * sd


def filled(sector, key, cells, steps):
    return np.broadcast_to(sector.get(key, 0.0), (steps, len(cells))).ravel()


def random_sector(rng, cells, steps, is_free):
    shapes = [(), (cells,), (steps, cells)]
    mean = rng.uniform(-1, 3, shapes[rng.integers(3)])
    sector = {"mean": mean if mean.ndim else float(mean)}
    if not is_free:
        return sector
    sizes = rng.integers(3)
    if sizes != 0:
        sector["relative_sigma"] = rng.uniform(0.3, 1)
    if sizes != 1:
        sigma = rng.uniform(0.3, 1.5, shapes[rng.integers(3)])
        sector["sigma"] = sigma if sigma.ndim else float(sigma)
    space = SPACE_KERNELS[rng.integers(len(SPACE_KERNELS))]
    if space is not None:
        sector["space"] = dict(space)
        if rng.random() < 0.5:
            # The first cell is always in a region, and others may be in none.
            regions = rng.choice([3.0, 7.0, 8.0, np.nan], cells)
            regions[0] = 3.0
            sector["space"]["regions"] = regions
    time = TIME_KERNELS[rng.integers(len(TIME_KERNELS))]
    if time is not None:
        sector["time"] = time
    return sector


class Sectors:
    """A small space-time problem. Without `sectors`, two to four are drawn, and the first of those
    is never held fixed."""

    def __init__(self, seed=0, cells=9, steps=6, observations=30, sectors=None):
        rng = np.random.default_rng(seed)
        self.steps = steps
        self.cells = rng.uniform([40, -100], [46, -92], (cells, 2))
        # Some cells are seen far more than others, so that balanced shares are uneven.
        seen = rng.random((observations, steps, cells)) < np.linspace(0.9, 0.15, cells)
        self.A = (seen * rng.random(seen.shape)).reshape(observations, -1)
        self.regions = np.arange(cells) % 2
        self.sectors = sectors or {
            f"s{number}": random_sector(rng, cells, steps, number == 0 or rng.random() < 0.8)
            for number in range(rng.integers(2, 5))
        }
        self.means = self.each(filled, "mean")
        self.mean = sum(self.means.values())
        self.covariances = self.each(prior_covariance)
        self.Q = sum(self.covariances.values())
        truth = rng.multivariate_normal(self.mean, self.Q, method="eigh")
        self.b = self.A @ truth + NOISE_SD * rng.standard_normal(observations)

    def each(self, function, *arguments):
        return {
            name: function(sector, *arguments, self.cells, self.steps)
            for name, sector in self.sectors.items()
        }

    def arguments(self, **changes):
        """Those of `solve`."""
        return {
            "A": self.A,
            "b": self.b,
            "sigma": NOISE_SD,
            "sectors": self.sectors,
            "grid": {"cells": self.cells, "step_hours": STEP_HOURS},
            "regions": self.regions,
            "solver": {"tolerance": 1e-10},
            "output": {"figure": False},
        } | changes

    def posterior(self, covariances=None, b=None):
        """For each sector, and for "all", its posterior mean and covariance."""
        covariances = covariances or self.covariances
        means = [self.means.get(name, 0 * self.mean) for name in covariances]
        return stacked_posterior(self.A, self.b if b is None else b, NOISE_SD, means, covariances)

    def weights(self, region):
        """Those of a region's mean."""
        areas = np.cos(np.radians(self.cells[:, 0])) * (self.regions == int(region))
        return np.tile(areas / areas.sum() / self.steps, self.steps)


def stacked_posterior(A, b, sigma, means, covariances):
    count = len(covariances)
    size = A.shape[1]
    mean, covariance = dense.posterior(
        np.tile(A, count), b, sigma, block_diag(*covariances.values()), np.concatenate(means)
    )
    pickers = dict(zip(covariances, np.split(np.eye(count * size), count), strict=True))
    pickers["all"] = np.tile(np.eye(size), count)
    return {name: (P @ mean, P @ covariance @ P.T) for name, P in pickers.items()}


def written(directory):
    """The maps of result.nc by sector, and the lines of totals.csv."""
    with h5py.File(Path(directory, "result.nc")) as file:
        maps = {name[7:]: file[name][()].ravel() for name in file if name.startswith("sector_")}
        maps["all"] = file["solution"][()].ravel()
    with open(Path(directory, "totals.csv")) as file:
        return maps, list(csv.DictReader(file))


def assert_matches(case, maps, lines, expected, priors=None):
    """Every sector's map, and every line's mean, sd and prior sd."""
    priors = priors or case.covariances
    priors = priors | {"all": sum(priors.values())}
    assert set(maps) == {*case.sectors, "all"}
    for name, found in maps.items():
        np.testing.assert_allclose(found, expected[name][0], atol=2e-5, err_msg=name)
    assert len(lines) == 2 * len(expected)
    for line in lines:
        h = case.weights(line["region"])
        mean, covariance = expected[line["sector"]]
        wanted = [h @ mean, (h @ covariance @ h) ** 0.5, (h @ priors[line["sector"]] @ h) ** 0.5]
        found = [float(line[column]) for column in ("mean", "sd", "prior_sd")]
        np.testing.assert_allclose(found, wanted, rtol=2e-4, atol=2e-5, err_msg=str(line))
