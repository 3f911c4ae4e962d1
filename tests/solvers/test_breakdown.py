"""Problems on which a Krylov space stops growing."""

import numpy as np
import pytest

from distflex import ResultWarning, solve
from distflex._solvers.methods import METHODS
from tests import dense
from tests.dense import distance

pytestmark = pytest.mark.filterwarnings("error")


def tables(name, lam):
    method, given = METHODS[name], {"method": name}
    if method.takes_sparse:
        given["sparse"] = {"lambda": lam}
    if method.smooth == "must" or (method.takes_smooth and not method.takes_sparse):
        given["smooth"] = {"alpha": lam}
    return given


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("case", ["b = 0", "A = 0", "b outside the range"])
def test_nothing_to_fit_gives_zero(name, case):
    A = np.diag([1.0, 2, 3, 0, 0]) * (case != "A = 0")
    b = np.array([0, 0, 0, 1.0, 2]) * (case != "b = 0")
    with pytest.warns(ResultWarning, match="The solution is zero"):
        result = solve(A, b, **tables(name, 0.1))
    assert result.status == "converged"
    assert not result.solution.any()
    assert result.summary["chi2"] == pytest.approx(b @ b / 5)


@pytest.mark.parametrize("name", METHODS)
def test_an_exact_solution_after_one_step(name):
    b = np.array([1.0, -2, 3, 0, 5, 1])
    result = solve(2 * np.eye(6), b, **tables(name, 0.0))
    assert result.status == "converged"
    assert distance(result.solution, b / 2) < 1e-12


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("n", [1, 7])
def test_more_iterations_than_unknowns(name, n):
    A, b, *_ = dense.sparse_problem(n, n, seed=2)
    result = solve(A, b, max_iterations=400, solver={"tolerance": 1e-10}, **tables(name, 0.0))
    assert result.status == "converged"
    assert distance(result.solution, np.linalg.solve(A, b)) < 1e-8


@pytest.mark.parametrize("shape", [(30, 12), (12, 30), (20, 20)])
@pytest.mark.parametrize("name", ["lsqr", "lsmr", "hybrid-lsqr", "flsqr", "irw-flsqr", "cir-flsqr"])
@pytest.mark.parametrize("seed", range(6))
def test_a_rank_deficient_model(name, shape, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((shape[0], 5)) @ rng.standard_normal((5, shape[1]))
    b = rng.standard_normal(shape[0])
    result = solve(A, b, solver={"stop_early": False}, max_iterations=25, **tables(name, 0.0))
    least_norm = np.linalg.pinv(A) @ b
    assert distance(A @ result.solution, A @ least_norm) < 1e-9
    if not METHODS[name].takes_sparse:
        assert result.reason.startswith("breakdown")
        assert distance(result.solution, least_norm) < 1e-9


@pytest.mark.parametrize("shape", [(20, 8), (8, 20)])
@pytest.mark.parametrize("name", ["irw-flsqr", "cir-flsqr", "ir-flsqr", "irn-lsqr", "lo-cir"])
def test_reweighting_goes_on_to_the_lasso_in_a_full_space(name, shape):
    A, b, *_ = dense.sparse_problem(*shape, seed=4, noise=0.2)
    result = solve(A, b, max_iterations=3000, **tables(name, 0.05))
    best = dense.lasso_objective(A, b, 0.05, dense.lasso(A, b, 0.05))
    assert result.status == "converged"
    assert dense.lasso_objective(A, b, 0.05, result.solution) < best * (1 + 5e-4)
