"""`lo-cir` against independent solvers of the problems that it minimises."""

from functools import partial

import numpy as np
import pytest
import pywt

import distflex
from tests import dense
from tests.dense import distance

solve = partial(distflex.solve, method="lo-cir")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("size", [1, 5], ids=["lasso", "group lasso"])
def test_a_fixed_lambda_reaches_the_independent_objective(size, seed):
    rng = np.random.default_rng(seed)
    A, b, *_ = dense.sparse_problem(int(rng.integers(60, 200)), 120, seed, decay=seed % 3)
    lam = 10 ** rng.uniform(-2, -0.5) * np.abs(A.T @ b).max()
    groups = np.arange(120) // size
    found = solve(A, b, sparse={"lambda": lam, "groups": groups if size > 1 else None})
    ours, best = (
        dense.lasso_objective(A, b, lam, x, groups)
        for x in (found.solution, dense.lasso(A, b, lam, groups))
    )
    assert found.status == "converged"
    assert ours == pytest.approx(best, rel=5e-4)


def test_with_wavelets_it_minimises_over_the_coefficients():
    A, b, *_ = dense.sparse_problem(90, 128)
    haar = np.array(
        [
            pywt.coeffs_to_array(pywt.wavedec2(e.reshape(16, 8), "haar", level=2))[0].ravel()
            for e in np.eye(128)
        ]
    )
    found = solve(A, b, sparse={"lambda": 0.1, "wavelet": {"levels": 2}}, grid={"shape": (16, 8)})
    ours, best = (
        dense.lasso_objective(A @ haar, b, 0.1, c)
        for c in (found.solution.ravel() @ haar, dense.lasso(A @ haar, b, 0.1))
    )
    assert ours == pytest.approx(best, rel=5e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_discrepancy_principle_gives_the_lasso_that_fits_the_noise(seed):
    A, b, _, sigma = dense.sparse_problem(100, 160, seed, noise=0.05)
    found = solve(A, b, sigma=sigma, sparse=True)
    assert found.status == "converged"
    assert np.linalg.norm(A @ found.solution - b) == pytest.approx(1.01 * 10 * sigma, rel=1e-4)
    assert (
        distance(found.solution, dense.lasso(A / sigma, b / sigma, found.summary["lambda"])) < 0.01
    )


@pytest.mark.parametrize("seed", range(3))
def test_without_sigma_it_picks_a_sensible_lambda_and_says_how(seed):
    A, b, truth, _ = dense.sparse_problem(120, 160, seed, noise=0.1)
    found = solve(A, b, sparse=True)
    best = min(
        distance(dense.lasso(A, b, lam, iterations=500), truth)
        for lam in np.geomspace(0.005, 0.5, 12)
    )
    assert found.status == "converged" and "gcv" in found.summary["notes"][0]
    assert distance(found.solution, truth) < 1.5 * best


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize("columns", [None, 6])
def test_with_both_parts_it_converges_to_the_joint_minimiser(lasting, columns):
    """Eliminating the smooth part leaves a group lasso, whitened by AQAᵀ + I."""
    case, kernel = dense.Fluxes(), {"kernel": "exponential", "range_days": 3.0}
    A, b = case.A / case.sigma, case.b / case.sigma
    L = np.kron(
        np.linalg.cholesky(dense.in_time(6, 12, **kernel)) if lasting else np.eye(6), np.eye(14)
    )
    K = A @ case.Q @ A.T + np.eye(len(b))
    white = np.linalg.inv(np.linalg.cholesky(K))
    sparse = L @ dense.lasso(white @ A @ L, white @ b, 1.5, case.labels, 20000)
    smooth = case.Q @ A.T @ np.linalg.solve(K, b - A @ sparse)

    table = {"lambda": 1.5, "groups": "time", "persistence": kernel if lasting else None}
    solver = {"tolerance": 1e-8, "max_basis": columns}
    found = solve(case.A, case.b, smooth=case.smooth, sparse=table, solver=solver, **case.given)
    assert found.status == "converged"
    assert distance(found.sparse, sparse) < 1e-4
    assert distance(found.smooth, smooth) < 1e-4


@pytest.mark.parametrize(
    ("both", "sparse", "columns"),
    [
        (True, {"groups": "time"}, None),
        (True, {"lambda": 2.0}, 12),
        (False, {"lambda": 20.0}, None),
        (False, {"lambda": 1e4}, None),
    ],
    ids=["dying sparse part", "few smooth columns", "lasso", "lasso of zero"],
)
def test_iterating_long_after_convergence_does_no_harm(both, sparse, columns):
    case, solver = dense.Fluxes(), {"max_basis": columns, "tolerance": 1e-9}
    given = {"smooth": case.smooth if both else None, "sparse": sparse, **case.given}
    settled = solve(case.A, case.b, solver=solver, **given)
    late = solve(case.A, case.b, solver=solver | {"stop_early": False}, **given)
    misfit = np.linalg.norm((case.A @ late.solution.ravel() - case.b) / case.sigma)
    assert settled.iterations < 1500 < late.iterations
    assert late.history["residual_norm"][-1] == pytest.approx(misfit, rel=1e-9)
    assert late.solution == pytest.approx(settled.solution, abs=1e-5)


@pytest.mark.parametrize("p", [1, 1.2])
def test_columns_may_have_any_units(p):
    rng = np.random.default_rng(3)
    units = rng.permutation(np.logspace(-4, 4, 40))
    scaled, b = rng.standard_normal((120, 40)), rng.standard_normal(120)

    def objective(z):
        return np.sum((scaled @ z - b) ** 2) / 2 + 0.01 * np.sum(np.abs(z / units) ** p) / p

    best = np.linalg.lstsq(scaled, b, rcond=None)[0]
    for _ in range(300):  # Reweighted least squares, in the scaled unknowns.
        weights = 0.01 * (np.abs(best / units) + 1e-30) ** (p - 2) / units**2
        best = np.linalg.solve(scaled.T @ scaled + np.diag(weights), scaled.T @ b)
    found = solve(scaled * units, b, sparse={"lambda": 0.01, "p": p})
    assert objective(found.solution * units) == pytest.approx(objective(best), rel=1e-3)
