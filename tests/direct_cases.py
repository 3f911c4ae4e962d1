"""Jobs for the direct method and for solver.coarsen, with their answers by dense algebra.

Each case is a function of a folder. It returns the job's keys, and a check of the run's fields and
summary. The tests run them on one rank and on several, whole and in pieces.
"""

from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import pytest
from scipy.optimize import minimize, nnls

from distflex._grid.quadtree import quadtree
from tests import dense, towers
from tests.dense import distance
from tests.drawn import Drawn

DIRECT = {"solver.method": "direct"}


@contextmanager
def small_pieces():
    """Panels, tiles and blocks so small that a tiny problem has several of each."""
    sizes = {
        "_parallel.triangle._PANEL_WIDTH": 21,
        "_operators.dense._TILE_COLUMNS": 7,
        "_solvers.direct.gram.BLOCK_NUMBERS": 1,
        "_solvers.direct.compression._TILE_ROWS": 3,
        "_solvers.direct.compression._COLUMNS_AT_ONCE": 4,
        "_problem.atmosphere.transport._SLAB": 500,
    }
    with ExitStack() as stack:
        for name, size in sizes.items():
            stack.enter_context(mock.patch(f"distflex.{name}", size))
        yield


def gaps_and_offsets(folder):
    case = Drawn(50)
    mean, covariance, dofs = case.posterior(slice(7, None))
    case.b[:7] = np.nan

    def check(fields, summary):
        assert distance(fields["solution"], mean) < 1e-9
        assert distance(fields["sd"] ** 2, covariance.diagonal()) < 1e-9
        assert summary["dofs"] == pytest.approx(dofs)
        H = np.array(list(case.H.values()))
        sd = np.sqrt((H @ covariance @ H.T).diagonal())
        assert [summary["totals"][name]["sd"] for name in case.H] == pytest.approx(sd)
        correlation = H[0] @ covariance @ H[1] / sd.prod()
        assert summary["correlations"]["east"]["west"] == pytest.approx(correlation, abs=1e-6)

    return case.keys() | DIRECT, check


def two_sectors():
    """A problem with three steps, and the keys and the covariance of each of its sectors."""
    rng = np.random.default_rng(4)
    cells = np.mgrid[:4, :5].reshape(2, -1).T * [0.5, 0.8] + [50, 0]
    A = rng.random((60, 3, 20)) ** 6 * (np.arange(60)[:, None, None] // 20 == np.c_[:3])
    mean = rng.uniform(0.2, 2, 60)
    keys = {
        "model.matrix": A.reshape(60, 60),
        "grid.cells": cells,
        "grid.step_hours": 24.0,
        "data.sigma": 0.3,
        "output.sd": True,
        "output.regions": np.full(20, "land"),
        "sectors.near.mean": mean,
        "sectors.near.relative_sigma": 0.6,
        "sectors.near.sigma": 0.5,
        "sectors.near.space": {"kernel": "exponential", "range_km": 90.0},
        "sectors.near.time": {"kernel": "exponential", "range_hours": 30.0},
        "sectors.wide.sigma": 0.4,
        "sectors.wide.space": {"kernel": "constant"},
    }

    def covariances(values):
        sd = np.maximum(values.get("sectors.near.relative_sigma", 0.6) * mean, 0.5)
        lags = 24.0 * np.abs(np.c_[:3] - np.r_[:3])
        in_space = dense.in_space(cells, "exponential", values.get(SPACE_RANGE, 90.0))
        near = np.outer(sd, sd) * np.kron(np.exp(-lags / 30), in_space)
        wide = values.get("sectors.wide.sigma", 0.4) ** 2 * np.kron(np.eye(3), np.ones((20, 20)))
        return near, wide

    truth = mean + np.linalg.cholesky(sum(covariances({}))) @ rng.standard_normal(60)
    keys["data.values"] = keys["model.matrix"] @ truth + 0.3 * rng.standard_normal(60)
    return keys, covariances


SPACE_RANGE = "sectors.near.space.range_km"


def fitted_sectors(folder):
    """Two shapes of one sector, the scale of another, and the errors."""
    keys, covariances = two_sectors()
    A = keys["model.matrix"]
    mean = keys["sectors.near.mean"]
    d = keys["data.values"] - A @ mean
    fitted = ["data.sigma", "sectors.near.relative_sigma", SPACE_RANGE, "sectors.wide.sigma"]

    def data_covariance(values):
        return A @ sum(covariances(values)) @ A.T + values["data.sigma"] ** 2 * np.eye(len(d))

    def objective(logs):
        S = data_covariance(dict(zip(fitted, np.exp(logs), strict=True)))
        return (np.linalg.slogdet(S)[1] + d @ np.linalg.solve(S, d)) / 2

    def check(fields, summary):
        values = {key: summary["fit"][key]["value"] for key in fitted}
        logs = np.log(list(values.values()))
        assert objective(logs) < minimize(objective, logs, method="L-BFGS-B").fun + 0.1
        near, _ = covariances(values)
        gain = near @ A.T @ np.linalg.inv(data_covariance(values))
        assert distance(fields["sector_near"], mean + gain @ d) < 1e-8
        area = np.tile(np.cos(np.radians(keys["grid.cells"][:, 0])), 3)
        h = area / area.sum()
        found = summary["sectors"]["near"]["land"]["sd"]
        assert found**2 == pytest.approx(h @ (near - gain @ A @ near) @ h)

    return keys | DIRECT | {"fit.parameters": fitted, "data.sigma": 1.0}, check


def bounded_minimiser(A, b, mean, Q, R, lower):
    """By Lawson and Hanson's method on the stacked least-squares problem."""
    whiten = np.linalg.inv(np.linalg.cholesky(R))
    root = np.linalg.inv(np.linalg.cholesky(Q))
    stacked = np.vstack([whiten @ A, root])
    values = np.concatenate([whiten @ b, root @ mean]) - stacked.sum(axis=1) * lower
    return lower + nnls(stacked, values)[0]


def bounded_sectors(folder):
    keys, covariances = two_sectors()
    A = keys["model.matrix"]
    R = np.eye(len(A))
    mean = keys["sectors.near.mean"]
    expected = bounded_minimiser(A, keys["data.values"], mean, sum(covariances({})), R, 0.9)

    def check(fields, summary):
        assert distance(fields["solution"], expected) < 1e-4
        assert summary["at_bounds"] == np.sum(expected == 0.9) > 5
        assert summary["iterations"] < 25

    return keys | DIRECT | {"smooth.lower": 0.9, "data.sigma": 1.0, "output.sd": False}, check


def coarse_form(A, sd, groups):
    """The model with each footprint averaged over the groups of a 4 × 5 grid."""
    by_step = A.reshape(len(A), -1, 20)
    labels = quadtree((np.abs(by_step).sum(axis=(0, 1)) * sd).reshape(4, 5), groups).ravel()
    weights = (labels[:, None] == labels) * sd[:, None]
    return (by_step @ (weights / weights.sum(axis=0))).reshape(A.shape)


def coarsened_towers(folder):
    """Two months with far more observations than groups, correlated errors and offsets."""
    case = towers.Towers(folder, count=60)
    hours = np.tile(case.hours, 2)
    site = np.repeat([0, 1], 60)
    month = (hours >= 48).astype(int)
    A = (np.eye(2)[month][:, :, None] * case.A[:, None]).reshape(120, 40)
    prior = np.tile(case.prior.ravel(), 2)
    coarse = coarse_form(A, case.prior.ravel(), 7)
    in_time = np.array([[1, np.exp(-1)], [np.exp(-1), 1]])
    Q = np.kron(in_time, towers.covariance(case.prior))
    R = 4 * np.exp(-np.abs(hours[:, None] - hours) / 3) * (site[:, None] == site)
    b = case.b - (A - coarse) @ prior
    mean, covariance = towers.posterior(coarse, b, prior, Q, R, 5 * np.eye(2)[site])
    keys = {
        "inputs.directory": str(case.folder),
        "grid.step": "month",
        "smooth.time": {"kernel": "exponential", "range_days": 30.5},
        "data.correlation.range_hours": 3.0,
        "background.sigma": 5.0,
        "solver.coarsen": 7,
        "output.sd": True,
    }

    def check(fields, summary):
        assert summary["coarsened"]["groups"] == 7
        assert distance(fields["solution"], mean[:40]) < 1e-5
        assert distance(fields["sd"] ** 2, covariance.diagonal()[:40]) < 1e-5
        assert distance(fields["fitted_prior"] - 1900, A @ prior) < 1e-6
        offsets = [offset["sd"] for offset in summary["background"].values()]
        assert offsets == pytest.approx(5 * np.sqrt(covariance.diagonal()[40:]), rel=1e-4)

    return towers.JOB | case.keys | keys | DIRECT, check


CASES = [gaps_and_offsets, fitted_sectors, bounded_sectors, coarsened_towers]
