"""A missing or too small σ does not let a Krylov method fit the noise, nor spoil an exact solve."""

import re

import numpy as np
import pytest

from distflex import solve
from tests import dense
from tests.dense import distance


def said(result):
    return " ".join(result.summary["notes"])


@pytest.mark.parametrize("method", ["lsqr", "lsmr", "gmres", "flsqr"])
@pytest.mark.parametrize(
    ("size", "width", "noise"), [(64, 2, 0.02), (100, 25, 0.01), (150, 4, 0.1)]
)
def test_without_sigma_the_answer_is_about_that_with_it(size, width, noise, method):
    A, b, x, sigma = dense.blurred_signal(size, width, noise)
    told, alone = (solve(A, b, sigma=s, method=method) for s in (sigma, None))
    assert distance(np.linalg.lstsq(A, b, rcond=None)[0], x) > 100
    assert distance(alone.solution, x) < 1.5 * distance(told.solution, x)
    assert alone.status == "converged"
    assert float(re.search(r"sigma of about (\S+),", said(alone))[1]) == pytest.approx(
        sigma, rel=0.35
    )
    assert alone.summary["chi2"] == pytest.approx(np.mean((b - A @ alone.solution) ** 2))


def test_a_projected_gcv_that_fits_the_noise_gives_way():
    A, b, x, _ = dense.blurred_signal(100, 25, 0.01)
    plain = solve(A, b, method="hybrid-lsmr", solver={"eta": 1.01})
    assert distance(plain.solution, x) > 10
    assert distance(solve(A, b, method="hybrid-lsmr").solution, x) < 0.4


def test_fewer_observations_a_start_missing_data_and_other_units():
    A, b, x, _ = dense.blurred_signal(240, 6, 0.03)
    A, b = A[::2], b[::2]
    b[::9] = np.nan
    plain = solve(A, b, solver={"start": np.full(240, 0.5)})
    scaled = solve(1e-7 * A, 1e5 * b, solver={"start": np.full(240, 0.5e12)})
    assert distance(plain.solution, x) < 0.2
    assert distance(scaled.solution, 1e12 * plain.solution) < 1e-6


def systems(rng):
    second_difference = 2 * np.eye(50) - np.eye(50, k=1) - np.eye(50, k=-1)
    yield second_difference, rng.standard_normal(50)
    yield second_difference, second_difference @ np.sin(np.arange(50) / 16)
    yield rng.random((50, 50)), rng.random(50)
    yield rng.standard_normal((90, 30)), rng.standard_normal(90)
    yield rng.standard_normal((30, 90)), rng.standard_normal(30)
    yield dense.sparse_problem(60, 60, rng.integers(99), noise=0, decay=5)[:2]
    yield dense.blurred_signal(64, 2, 0)[:2]
    scales = np.logspace(-3, 3, 30)
    A = rng.standard_normal((90, 30)) * scales
    yield A, A @ (1 / scales) + 0.1 * rng.standard_normal(90)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_exact_and_well_posed_systems_get_least_squares(seed):
    for A, b in systems(np.random.default_rng(seed)):
        assert distance(solve(A, b).solution, np.linalg.lstsq(A, b, rcond=None)[0]) < 1e-4


def test_noise_too_strong_to_tell_from_exact_data_is_at_least_noted():
    A, b, *_ = dense.blurred_signal(100, 3, 0.6)
    assert "would amplify" in said(solve(A, b))


@pytest.mark.parametrize("factor", [0.85, 0.2])
@pytest.mark.parametrize(
    "method", ["lsqr", "hybrid-lsqr", "hybrid-lsmr", "hybrid-gmres", "hybrid-flsqr"]
)
def test_a_sigma_that_is_too_small_is_overruled(method, factor):
    A, b, x, sigma = dense.blurred_signal(300, 5, 0.05)
    right, low = (solve(A, b, sigma=s, method=method) for s in (sigma, factor * sigma))
    assert said(right) == ""
    assert distance(low.solution, x) < 1.2 * distance(right.solution, x)
    assert float(re.search(r"about (\S+) times", said(low))[1]) == pytest.approx(
        1 / factor, rel=0.1
    )


def test_with_many_observations_a_few_percent_are_too_small():
    A, _, x, _ = dense.blurred_signal(60, 4, 0)
    A = np.repeat(A, 50, axis=0)
    b = A @ x + 0.05 * np.random.default_rng(0).standard_normal(len(A))
    sigma = np.sqrt(np.mean((b - A @ x) ** 2))
    assert distance(solve(A, b, sigma=0.96 * sigma).solution, x) < 0.2


def test_a_given_eta_is_obeyed():
    A, b, x, sigma = dense.blurred_signal(300, 5, 0.05)
    result = solve(A, b, sigma=0.85 * sigma, solver={"eta": 1.01})
    assert distance(result.solution, x) > 1


@pytest.mark.slow
def test_cir_recovers_sparse_spikes_with_a_sigma_that_is_too_small():
    x = np.zeros(400)
    x[15::40] = 1.0
    A, b, _, sigma = dense.blurred_signal(400, 2, 0.1, x)
    given = {"method": "cir-flsqr", "max_iterations": 300}
    right, low = (solve(A, b, sigma=s, **given) for s in (sigma, 0.8 * sigma))
    assert distance(low.solution, x) < 1.5 * distance(right.solution, x)
    assert "times data.sigma" in said(low)


@pytest.mark.parametrize("method", ["hybrid-lsqr", "hybrid-flsqr", "irw-flsqr"])
def test_a_target_below_the_least_squares_misfit_gives_way(method):
    A, b, _, sigma = dense.sparse_problem(200, 20, noise=0.2)
    result = solve(A, b, sigma=sigma / 3, method=method)
    least = np.linalg.lstsq(A, b, rcond=None)[1][0]
    assert np.sum((b - A @ result.solution) ** 2) == pytest.approx(least * 200 / 180, rel=0.1)
    assert (result.summary["lambda"] or result.summary["alpha"]) > 0
    assert "not reached" not in result.reason


@pytest.mark.parametrize("given", [{"smooth": True}, {"sparse": True, "method": "cir-flsqr"}])
def test_many_observations_of_few_unknowns_are_not_over_regularised(given):
    rng = np.random.default_rng(0)
    A, x, noise = rng.standard_normal((8000, 12)), np.arange(12.0) % 3, rng.standard_normal(8000)
    b = A @ x + 9 * noise / np.sqrt(np.mean(noise**2))
    least = np.linalg.norm(np.linalg.lstsq(A, b, rcond=None)[0] - x)
    assert np.linalg.norm(solve(A, b, sigma=9, **given).solution - x) < 1.5 * least
