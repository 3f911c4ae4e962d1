"""Total variation and bounds in `primal-dual` and `lo-cir`, against an independent solver."""

from functools import cache

import numpy as np
import pytest
import pywt
from scipy import sparse

from distflex import InputError, solve
from tests.convex import Objective, blocks, gaussian_blur, observe
from tests.dense import distance

VARIATION = {"total_variation": True}


def scene(shape, width, noise=0.05, seed=0):
    rng = np.random.default_rng(seed)
    A, truth = gaussian_blur(shape, width), blocks(shape, rng)
    return A, truth, *observe(A, truth, noise, rng)


@pytest.mark.parametrize("bounds", [{}, {"lower": 0.1, "upper": 1.2}], ids=["free", "box"])
@pytest.mark.parametrize(
    ("shape", "width"), [((80,), 2.0), ((14, 17), 1.2), ((14, 17), 0.01), ((5, 6, 7), 0.7)]
)
@pytest.mark.parametrize("method", ["primal-dual", "lo-cir"])
def test_it_stops_near_the_minimum_for_its_lambda(method, shape, width, bounds):
    A, _, b, sigma = scene(shape, width)
    table = VARIATION | bounds | ({"lambda": 0.5 / sigma} if bounds else {})
    solver = {"method": method, "eta": 1.01}
    found = solve(A, b, sigma=sigma, sparse=table, grid={"shape": shape}, solver=solver)
    lam = found.summary["lambda"] * sigma**2
    objective = Objective.total_variation(A, b, lam, shape, **bounds)
    assert found.status == "converged" and found.solution.shape == shape
    assert objective(found.solution) == pytest.approx(
        objective(objective.minimiser(1000)), rel=3e-3
    )
    assert objective.lower <= found.solution.min() <= found.solution.max() <= objective.upper
    assert bounds or found.summary["chi2"] == pytest.approx(1.01**2, rel=1e-3)
    assert "duality_gap" not in found.summary


@pytest.mark.parametrize("unit", [1e-9, 1e6])
@pytest.mark.parametrize("method", ["primal-dual", "lo-cir"])
def test_the_units_change_nothing(method, unit):
    A, _, b, sigma = scene((12, 12), 1.0)
    given = {"sigma": sigma, "sparse": VARIATION | {"lower": 0}, "grid": {"shape": (12, 12)}}
    given["method"] = method
    assert (
        distance(solve(A / unit, b, **given).solution / unit, solve(A, b, **given).solution) < 5e-3
    )


def test_a_constant_image_is_found():
    found = solve(
        np.eye(30), np.full(30, 2.0), sparse=VARIATION | {"lambda": 1}, grid={"shape": (5, 6)}
    )
    assert found.solution == pytest.approx(2.0, rel=1e-4)


@pytest.mark.parametrize("factor", [0.6, None], ids=["sigma too small", "no sigma"])
@pytest.mark.parametrize("method", ["primal-dual", "lo-cir"])
def test_without_a_good_sigma_it_still_regularises(method, factor):
    A, truth, b, sigma = scene((24, 24), 1.3, 0.1)
    given = {"sparse": VARIATION, "grid": {"shape": (24, 24)}, "method": method}
    right, found = (solve(A, b, sigma=s, **given) for s in (sigma, factor and factor * sigma))
    assert found.status == "converged" and "data.sigma" in found.summary["notes"][0]
    assert distance(found.solution, truth) < 1.5 * distance(right.solution, truth)


@pytest.mark.parametrize("lam", [1.5, 30])
def test_at_a_large_lambda_converged_means_near_the_minimum(lam):
    shape = (24, 24)
    A, _, b, _ = scene(shape, 0.01, 0.1)
    found = solve(A, b, sparse=VARIATION | {"lambda": lam}, grid={"shape": shape})
    objective = Objective.total_variation(A, b, lam, shape)
    assert (found.status, found.summary["method"]) == ("converged", "primal-dual")
    assert objective(found.solution) < 1.003 * objective(objective.minimiser(1500))


@cache
def noisy_scene(width):
    """A problem, and the least error that any λ gives it, by the independent solver."""
    shape = (24, 24)
    A, truth, b, sigma = scene(shape, width, 0.15, seed=2)
    lams = sigma * np.geomspace(0.1, 1.6, 7)
    minimisers = [Objective.total_variation(A, b, lam, shape).minimiser(300) for lam in lams]
    least = min(distance(x, truth.ravel()) for x in minimisers)
    return {"A": A, "b": b, "grid": {"shape": shape}, "truth": truth}, sigma, least


@pytest.mark.parametrize("width", [0.01, 0.8], ids=["denoising", "deblurring"])
@pytest.mark.parametrize("rule", ["gcv", "upre", "discrepancy", "optimal"])
def test_each_rule_comes_near_the_best_lambda(rule, width):
    given, sigma, least = noisy_scene(width)
    given = given | {"method": "primal-dual"}
    found = solve(
        **given, sigma=None if rule == "gcv" else sigma, sparse=VARIATION | {"lambda": rule}
    )
    assert found.status == "converged" and found.summary["warnings"] == []
    assert found.summary["error"] < (1.02 if rule == "optimal" else 1.2) * least


def test_variances_that_equal_the_data_do_not_mislead_the_first_lambda():
    shape = (16, 16)
    rng = np.random.default_rng(0)
    A = gaussian_blur(shape, 1.0)
    counts = rng.poisson(3000 * A @ (1 + blocks(shape, rng).ravel()))
    given = {"sparse": VARIATION, "grid": {"shape": shape}}
    solver = {"method": "primal-dual", "eta": 1.1}
    found = solve(A, counts, sigma=np.sqrt(counts), solver=solver, **given)
    assert found.status == "converged"
    assert found.summary["chi2"] == pytest.approx(1.1**2, rel=1e-3)


def test_lo_cir_warns_that_its_gcv_is_rough():
    A, _, b, _ = scene((40,), 1.0)
    found = solve(A, b, sparse=VARIATION, grid={"shape": (40,)}, method="lo-cir")
    assert "only roughly" in found.summary["warnings"][0]


def test_with_wavelets_the_bounds_hold_for_the_image():
    A, _, b, _ = scene((8, 16), 0.8, 0.3)
    images = np.eye(128).reshape(-1, 8, 16)
    haar = np.array([pywt.ravel_coeffs(pywt.wavedec2(e, "haar", level=2))[0] for e in images])
    objective = Objective(A, b, 0.02, haar.T, lower=0)
    table = {"lambda": 0.02, "wavelet": {"levels": 2}, "lower": 0}
    found = solve(A, b, sparse=table, grid={"shape": (8, 16)})
    assert found.status == "converged" and found.solution.min() > -1e-12
    assert objective(found.solution) == pytest.approx(objective(objective.minimiser()), rel=3e-3)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"sparse": VARIATION | {"wavelet": True}}, "cannot go with sparse.wavelet"),
        ({"sparse": VARIATION, "method": "cir-flsqr"}, "cannot use sparse.total_variation"),
        ({"sparse": {"lower": 0}, "method": "flsqr"}, "cannot use sparse.lower"),
        ({"sparse": {"lower": 1, "upper": [2, 2, 0, 2]}}, "entry 3 .* at most sparse.upper"),
        ({"sparse": {"upper": [1, np.nan, 1, 1]}}, "entry 2 .* NaN"),
    ],
)
def test_what_cannot_work_is_refused(given, said):
    with pytest.raises(InputError, match=said):
        solve(np.eye(4), np.ones(4), sigma=0.1, **given)


@pytest.mark.parametrize(("lower", "error"), [(None, 0.053), (0, 0.05)])
def test_the_ct_benchmark(data, lower, error):
    ct, A = np.load(data / "sparse" / "ct.npz"), sparse.load_npz(data / "sparse" / "ct_matrix.npz")
    given = {"sigma": float(ct["sigma"]), "grid": {"shape": (128, 128)}, "truth": ct["x_true"]}
    found = solve(A, ct["b"], sparse=VARIATION | {"lower": lower}, **given)
    assert found.history["products"][found.history["error"] < 0.06][0] <= 100
    assert found.status == "converged" and found.summary["products"] <= 1000
    assert distance(found.solution, ct["x_true"]) < error
