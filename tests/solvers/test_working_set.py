"""The default sparse solver: exact minimisers, true duality gaps, and a safe choice of λ."""

import numpy as np
import pytest
import pywt
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

from distflex import solve
from distflex._solvers.working_set import gram, sets
from tests import dense
from tests.convex import Objective, gaussian_blur, lasso_gap, observe, points
from tests.dense import distance

FOURS = np.arange(220) // 4
# The table [sparse], and the same for `Objective`.
PENALTIES = {
    "lasso": ({}, {}),
    "elastic net": ({"l2_ratio": 0.4}, {"l2": 0.4}),
    "groups": ({"groups": FOURS}, {"labels": FOURS}),
    "sparse groups": (
        {"groups": FOURS, "l1_ratio": 0.5, "l2_ratio": 0.1},
        {"labels": FOURS, "l1": 0.5, "l2": 0.1},
    ),
    "positive": ({"lower": 0}, {"lower": 0}),
    "positive groups": ({"groups": FOURS, "lower": 0}, {"labels": FOURS, "lower": 0}),
    "box": ({"lower": -0.2, "upper": 0.9}, {"lower": -0.2, "upper": 0.9}),
    "box without zero": (
        {"lower": np.linspace(-1, 0.1, 220)},
        {"lower": np.linspace(-1, 0.1, 220)},
    ),
}


def regression(seed=0, shape=(90, 220)):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal(shape) / shape[0] ** 0.5
    truth = points(shape[1], 10, rng) * rng.choice([-1, 1], shape[1])
    return A, truth, *observe(A, truth, 0.05, rng)


def star_field(seed, noise, shape=(24, 24)):
    rng = np.random.default_rng(seed)
    A, truth = gaussian_blur(shape, 1.4), points(np.prod(shape), 12, rng)
    return A, truth, *observe(A, truth, noise, rng)


@pytest.mark.parametrize("way", ["sets", "no columns", "large support"])
@pytest.mark.parametrize("name", PENALTIES)
def test_every_way_reaches_the_minimum_and_its_gap_is_a_bound(name, way, monkeypatch):
    (table, terms), (A, _, b, _) = PENALTIES[name], regression()
    if way == "large support":
        monkeypatch.setattr(sets, "MAX_SET_SIZE", 32)
    model, objective = (
        aslinearoperator(A) if way == "no columns" else A,
        Objective(A, b, 0.01, **terms),
    )
    best = objective.minimiser(600)
    found, early = (
        solve(model, b, sparse=table | {"lambda": 0.01}, max_iterations=cap) for cap in (None, 3)
    )
    assert found.status == "converged" and found.summary["duality_gap"] < 1e-4
    assert objective(found.solution) == pytest.approx(objective(best), rel=1e-4)
    assert np.all(found.solution >= objective.lower) and np.all(found.solution <= objective.upper)
    assert found.summary["nonzeros"] == np.count_nonzero(found.solution) < 200
    for result in (found, early):
        excess = 1 - objective(best) / objective(result.solution)
        assert excess <= result.summary.get("duality_gap", 1) + 1e-12


@pytest.mark.parametrize("method", ["working-set", "lo-cir", "cir-flsqr"])
def test_the_gap_is_the_textbook_one(method):
    A, _, b, _ = regression(1)
    found = solve(A, b, sparse={"lambda": 0.02}, method=method, max_iterations=5)
    assert found.summary["duality_gap"] == pytest.approx(lasso_gap(A, b, 0.02, found.solution))
    assert found.summary["duality_gap"] > 1e-3 and found.status == "max_iterations"


def test_the_nonzeros_are_those_of_the_minimiser():
    A, _, b, _ = regression(2)
    found = solve(A, b, sparse={"lambda": 0.03})
    assert np.array_equal(found.solution != 0, dense.lasso(A, b, 0.03) != 0)


@pytest.mark.parametrize("make", [np.array, aslinearoperator], ids=["matrix", "operator"])
def test_a_blurred_star_field_is_solved_at_the_noise_level(make):
    A, _, b, sigma = star_field(0, 0.01)
    found = solve(make(A), b, sigma=sigma, sparse=True)
    assert found.status == "converged" and found.summary["notes"] == []
    assert np.linalg.norm(A @ found.solution - b) == pytest.approx(1.01 * 24 * sigma, rel=1e-4)
    assert lasso_gap(A / sigma, b / sigma, found.summary["lambda"], found.solution) < 1e-4


def test_groups_of_alike_columns_take_few_passes():
    A, _, b, sigma = star_field(1, 1e-3, (200,))
    found = solve(A, b, sigma=sigma, sparse={"groups": np.arange(200) // 2})
    assert found.status == "converged" and found.iterations < 40


def test_repeated_and_empty_columns_do_no_harm():
    A, _, b, _ = regression(3, (40, 60))
    A = np.hstack([A, A, np.zeros((40, 5))])
    found = solve(A, b, sparse={"lambda": 1e-4})
    assert lasso_gap(A, b, 1e-4, found.solution) < 1e-8 and not found.solution[-5:].any()


def test_with_wavelets_the_coefficients_have_exact_zeros():
    A, b, *_ = dense.sparse_problem(90, 256)
    found = solve(A, b, sparse={"lambda": 0.1, "wavelet": {"levels": 2}}, grid={"shape": (16, 16)})
    images = np.eye(256).reshape(-1, 16, 16)
    haar = np.array([pywt.ravel_coeffs(pywt.wavedec2(e, "haar", level=2))[0] for e in images])
    coefficients = found.solution.ravel() @ haar
    assert lasso_gap(A @ haar, b, 0.1, coefficients) < 1e-4
    assert found.summary["nonzeros"] == np.sum(np.abs(coefficients) > 1e-12) <= 90


def test_lambda_zero_with_a_bound_is_nonnegative_least_squares():
    A, _, b, _ = regression(4, (60, 30))
    found = solve(A, b, sparse={"lambda": 0, "lower": 0})
    assert found.status == "converged"
    assert distance(found.solution, optimize.nnls(A, b)[0]) < 1e-8


def test_zero_is_not_the_answer_where_the_bounds_exclude_it():
    found = solve(np.eye(3), np.array([0.0, 0.1, 0.0]), sigma=1, sparse={"lower": 0.5})
    assert (found.status, found.solution.tolist()) == ("converged", [0.5] * 3)


def test_beside_a_smooth_part_the_gap_bounds_the_joint_objective():
    """Eliminating the smooth part leaves a lasso, whitened by AQAᵀ + I."""
    case = dense.Fluxes()
    A, b = case.A / case.sigma, case.b / case.sigma
    white = np.linalg.inv(np.linalg.cholesky(A @ case.Q @ A.T + np.eye(len(b))))
    best = dense.lasso(white @ A, white @ b, 0.5, iterations=20000)
    least = Objective(white @ A, white @ b, 0.5)(best)
    given = {"smooth": case.smooth, "sparse": {"lambda": 0.5}, **case.given}
    found, early = solve(case.A, case.b, **given), solve(case.A, case.b, max_iterations=20, **given)
    assert found.status == "converged" and found.summary["duality_gap"] < 1e-4
    assert np.array_equal(found.sparse.ravel() != 0, best != 0)
    assert 0 < 1 - least / early.history["objective"][-1] <= early.summary["duality_gap"]


@pytest.mark.parametrize("make", [np.array, aslinearoperator], ids=["matrix", "operator"])
@pytest.mark.parametrize("unknowns", [30, 210])
def test_columns_may_have_any_units(make, unknowns):
    rng = np.random.default_rng(5)
    units = 10 ** rng.uniform(-4, 4, unknowns)
    A = rng.standard_normal((2 * unknowns, unknowns)) * units
    truth = points(unknowns, 10, rng) / units
    b, sigma = observe(A, truth, 0.02, rng)
    found = solve(make(A), b, sparse={"lambda": 0.005})
    assert found.status == "converged" and lasso_gap(A, b, 0.005, found.solution) < 1e-4
    found = solve(make(A), b, sigma=sigma, sparse=True)
    assert distance(found.solution * units, truth * units) < 0.05


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_the_solution_change_nothing(unit):
    A, _, b, sigma = regression(6)
    plain, scaled = (solve(A / u, b, sigma=sigma, sparse=True).solution / u for u in (1, unit))
    assert distance(scaled, plain) < 1e-6


@pytest.mark.parametrize("factor", [0.85, 0.3])
@pytest.mark.parametrize("way", ["matrix", "operator", "lo-cir"])
def test_too_small_a_sigma_is_overruled_and_said(way, factor):
    A, truth, b, sigma = star_field(2, 0.1, (32, 32))
    A = sparse.csr_array(A * (A > 1e-6))
    model, method = (
        aslinearoperator(A) if way == "operator" else A,
        way if way == "lo-cir" else None,
    )
    right, low = (solve(model, b, sigma=f * sigma, sparse=True, method=method) for f in (1, factor))
    assert distance(low.solution, truth) < 1.5 * distance(right.solution, truth)
    assert low.status == "converged" and "times data.sigma" in low.summary["notes"][0]
    assert factor * low.summary["chi2"] ** 0.5 == pytest.approx(1, abs=0.06)
    assert right.summary["notes"] == []


def test_a_given_eta_is_obeyed():
    A, _, b, sigma = star_field(2, 0.1)
    found = solve(A, b, sigma=sigma, sparse=True, solver={"eta": 0.85})
    assert found.summary["chi2"] == pytest.approx(0.85**2, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_many_observations_are_neither_over_nor_under_regularised(seed):
    """By chance alone, ‖noise‖² is further from m than 30 unknowns can make up for."""
    rng = np.random.default_rng(seed)
    A, truth = rng.standard_normal((8000, 30)), points(30, 6, rng)
    b, sigma = observe(A, truth, 1.0, rng)
    plain = distance(np.linalg.lstsq(A, b, rcond=None)[0], truth)
    assert distance(solve(A, b, sigma=sigma, sparse=True).solution, truth) < 1.8 * plain


@pytest.mark.parametrize("way", ["sets", "proximal steps", "both parts"])
def test_iterating_long_after_convergence_does_no_harm(way, monkeypatch):
    monkeypatch.setattr(sets, "MAX_SET_SIZE", 2000 if way == "sets" else 4)
    case = dense.Fluxes()
    given = {"smooth": case.smooth if way == "both parts" else None, **case.given}
    given["sparse"] = {"lambda": 3.0 if way == "both parts" else 20.0}
    settled = solve(case.A, case.b, **given)
    solver = {"stop_early": False, "max_iterations": 4 * settled.iterations}
    late = solve(case.A, case.b, solver=solver, **given)
    misfit = np.linalg.norm((case.A @ late.solution.ravel() - case.b) / case.sigma)
    assert late.history["residual_norm"][-1] == pytest.approx(misfit, rel=1e-9)
    assert late.summary["duality_gap"] < 1e-6


def test_columns_that_are_too_long_to_hold_come_from_products(monkeypatch):
    A, _, b, sigma = regression(8)
    held = solve(A, b, sigma=sigma, sparse=True)
    monkeypatch.setattr(gram, "MAX_COLUMN_ENTRIES", 500)
    found = solve(A, b, sigma=sigma, sparse=True)
    assert distance(found.solution, held.solution) < 1e-7
    assert found.summary["products"] > 2 * held.summary["products"]


def test_a_run_that_ends_as_its_set_overflows_keeps_its_iterate(monkeypatch):
    monkeypatch.setattr(sets, "MAX_SET_SIZE", 10)
    A, _, b, _ = regression(9)
    for cap in range(1, 6):
        found = solve(A, b, sparse={"lambda": 1e-3}, max_iterations=cap)
        misfit = np.linalg.norm(A @ found.solution - b)
        assert misfit == pytest.approx(found.history["residual_norm"][-1])


def test_a_good_starting_guess_saves_passes():
    A, _, b, _ = regression(7)
    cold = solve(A, b, sparse={"lambda": 0.01})
    warm = solve(A, b, sparse={"lambda": 0.01}, x0=cold.solution)
    assert warm.iterations <= 2 < cold.iterations
    assert distance(warm.solution, cold.solution) < 1e-6


@pytest.mark.parametrize("boundary", ["zero", "reflexive", "periodic"])
@pytest.mark.parametrize("widths", [(3, 4), (9, 2)])
def test_the_columns_of_a_psf_are_those_of_its_products(boundary, widths):
    """A wrong column would leave a gap, since the gap comes from the products alone."""
    rng = np.random.default_rng(8)
    model = {"psf": rng.uniform(0, 1, widths), "boundary": boundary}
    found = solve(model, rng.standard_normal((4, 7)), sparse={"lambda": 0.05})
    assert (
        found.summary["duality_gap"] < 1e-8
        and found.summary["products"] <= 2 * found.iterations + 2
    )
    assert found.iterations < 15


def test_the_star_benchmark_stops_at_its_limit(data):
    stars = np.load(data / "sparse" / "stars.npz")
    model = {"psf": stars["psf"], "boundary": "zero"}
    found = solve(model, stars["b"], sigma=float(stars["sigma"]), sparse=True)
    assert found.status == "converged" and found.summary["duality_gap"] < 1e-4
    assert distance(found.solution, stars["x_true"]) < 0.0275
