"""Bounds on the smooth part, against SciPy's bounded least squares."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from distflex import InputError, solve
from tests import dense
from tests.dense import distance

CASE = dense.Fluxes()


def constrained(A, b, Q, mean, lower, upper):
    root = np.linalg.inv(np.linalg.cholesky(Q))
    stacked, sides = np.vstack([A, root]), np.append(b, root @ (mean + np.zeros(len(Q))))
    return lsq_linear(stacked, sides, (lower, upper), method="bvls", tol=1e-14).x


@pytest.mark.parametrize("scale", [1.0, 1e-9])
@pytest.mark.parametrize("seed", range(4))
def test_the_answer_is_the_constrained_minimiser_in_any_units(seed, scale):
    case, rng = dense.Fluxes(seed=seed), np.random.default_rng(seed)
    lower = np.where(rng.random(84) < 0.8, rng.uniform(-1, 0.5, 84), -np.inf)
    upper, mean = (np.inf, 3.0)[seed % 2], 0.2
    expected = constrained(case.A / case.sigma, case.b / case.sigma, case.Q, mean, lower, upper)
    sizes = {
        "sigma": 2 * scale,
        "mean": mean * scale,
        "lower": lower * scale,
        "upper": upper * scale,
    }
    result = solve(case.A / scale, case.b, smooth=case.smooth | sizes, **case.given)
    found = result.solution.ravel()
    assert result.status == "converged" and distance(found / scale, expected) < 2e-5
    assert np.all((found >= sizes["lower"]) & (found <= sizes["upper"]))
    assert result.summary["at_bounds"] == np.sum(
        np.isclose(expected, lower) | np.isclose(expected, upper)
    )


def test_a_prior_that_fits_but_breaks_a_bound_is_not_the_answer():
    result = solve(CASE.A, 0 * CASE.b, smooth=CASE.smooth | {"lower": 0.1}, **CASE.given)
    expected = constrained(CASE.A / CASE.sigma, 0 * CASE.b, CASE.Q, 0.0, 0.1, np.inf)
    assert distance(result.solution.ravel(), expected) < 2e-5


def test_without_a_prior_sd_alpha_meets_the_noise_level():
    rng = np.random.default_rng(0)
    A = np.exp(-0.5 * ((np.arange(60) - np.arange(60)[:, None]) / 2) ** 2)
    b = A @ np.maximum(np.sin(np.arange(60) / 5), 0) + 0.1 * rng.standard_normal(60)
    result = solve(A, b, sigma=0.1, smooth={"lower": 0}, solver={"eta": 1.0})
    expected = constrained(A / 0.1, b / 0.1, np.eye(60) / result.summary["alpha"], 0.0, 0, np.inf)
    assert distance(result.solution, expected) < 2e-5
    assert result.summary["chi2"] == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize(
    ("smooth", "more", "words"),
    [
        ({"lower": 2, "upper": 1}, {}, "must be at most smooth.upper"),
        ({"lower": 1, "sigma": np.arange(14.0)}, {}, "since its sd is 0"),
        ({"lower": 0, "alpha": "gcv"}, {}, "needs a positive smooth.alpha"),
        ({"lower": 0}, {"sparse": True}, r"cannot go with \[sparse\]"),
    ],
)
def test_bad_input(smooth, more, words):
    with pytest.raises(InputError, match=words):
        solve(CASE.A, CASE.b, smooth=CASE.smooth | smooth, **CASE.given, **more)
