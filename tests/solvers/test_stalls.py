"""A method that stands still short of its minimiser does not say that it has converged."""

import numpy as np
import pytest

from distflex import solve
from tests import dense
from tests.dense import distance


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ir-flsqr", "ir-fgmres", "cir-fgmres", "irn-gmres"])
def test_a_stalled_method_ends_at_the_cap_and_says_why(name):
    A, b, _, sigma = dense.sparse_problem(40, 40, seed=1, noise=0.3)
    result = solve(A, b, sigma=sigma, method=name)
    minimiser = dense.lasso(A / sigma, b / sigma, result.summary["lambda"], iterations=500)
    assert distance(result.solution, minimiser) > 0.02
    assert (result.status, result.iterations) == ("max_iterations", 500)
    assert any(f"{name} has stalled" in note for note in result.summary["notes"])


@pytest.mark.parametrize("name", ["irw-flsqr", "irw-fgmres"])
def test_a_settled_lambda_stops_irw_only_near_the_minimiser(name):
    A, b, _, sigma = dense.sparse_problem(40, 40, seed=1, noise=0.3)
    result = solve(A, b, sigma=sigma, method=name)
    minimiser = dense.lasso(A / sigma, b / sigma, result.summary["lambda"], iterations=500)
    assert result.reason.startswith("lambda")
    assert distance(result.solution, minimiser) < 0.05


@pytest.mark.parametrize("name", ["gmres", "fgmres"])
def test_gmres_goes_on_through_its_stagnation_on_a_cyclic_shift(name):
    A, b = np.roll(np.eye(12), 1, axis=0), np.eye(12)[0]
    assert distance(solve(A, b, method=name).solution, A.T @ b) < 1e-12
