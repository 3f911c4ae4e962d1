"""The worked examples of CONTRIBUTING.md, run as the page gives them."""

import importlib
import re
import runpy
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from distflex import InputError, solve
from distflex._job.schema import KEYS
from distflex._solvers.methods import METHODS
from distflex._solvers.projected.rules import RULES
from distflex._solvers.stopping import STOP_RULES
from tests import dense
from tests.dense import distance

PAGE = Path(__file__).parents[2] / "CONTRIBUTING.md"


@pytest.fixture(autouse=True, scope="module")
def extended():
    examples = re.findall(r"```python\n# (\S+)\.py\n(.*?)```", PAGE.read_text(), re.DOTALL)
    assert len(examples) == 3
    tables = [mock.patch.dict(table) for table in (METHODS, RULES, STOP_RULES, KEYS)]
    for table in tables:
        table.start()
    for path, code in examples:
        module = importlib.import_module("distflex." + path.replace("/", "."))
        exec(code, dict(vars(module)))
    # The schema lists the tables' names when it is imported, so do that again.
    schema = importlib.import_module("distflex._job.schema")
    fresh = runpy.run_path(schema.__file__, run_name="distflex._job.fresh_schema")["KEYS"]
    for key in ("solver.method", "solver.stop_rules", "sparse.lambda", "smooth.alpha"):
        KEYS[key] = fresh[key]
    yield
    for table in tables:
        table.stop()


@pytest.mark.parametrize("shape", [(40, 40), (50, 30), (25, 50)])
def test_the_new_method_has_the_dense_iterates(shape):
    A, b, *_ = dense.sparse_problem(*shape)
    sparse = {"lambda": 0.05, "tau": 1e-2}
    found = solve(A, b, sparse=sparse, method="irw-flsmr", max_iterations=12)
    assert distance(found.solution, dense.krylov("irw-flsmr", A, b, 12, 0.05, 1e-2)[-1]) < 1e-9


@pytest.mark.parametrize("guess", [None, 0.1])
@pytest.mark.parametrize("shape", [(10, 10), (20, 8), (6, 14), (1, 5), (5, 1), (12, 16)])
def test_the_new_method_reaches_its_minimiser_after_its_basis_is_full(shape, guess):
    A, b, *_ = dense.sparse_problem(*shape)
    x0 = None if guess is None else np.full(shape[1], guess)
    found = solve(A, b, sparse={"lambda": 0.05}, method="irw-flsmr", x0=x0, max_iterations=600)
    assert found.status == "converged"
    assert distance(found.solution, dense.lasso(A.T @ A, A.T @ b, 0.05)) < 2e-3


def test_the_new_method_takes_a_rule():
    A, b, _, sigma = dense.sparse_problem(14, 20, noise=0.1)
    found = solve(A, b, sigma=sigma, sparse=True, method="irw-flsmr")
    assert np.linalg.norm(A @ found.solution - b) == pytest.approx(1.01 * sigma * 14**0.5)


def test_the_new_rule():
    A, b, _, sigma = dense.sparse_problem(40, 60)
    found = solve(A, b, sigma=sigma, smooth={"alpha": "cautious"})
    assert np.linalg.norm(A @ found.solution - b) == pytest.approx(2 * 1.01 * sigma * 40**0.5)
    damped = A.T @ A + found.summary["alpha"] * sigma**2 * np.eye(60)
    assert distance(found.solution, np.linalg.solve(damped, A.T @ b)) < 1e-5
    with pytest.raises(InputError, match='cannot use the rule "cautious"'):
        solve(A, b, sigma=sigma, sparse={"lambda": "cautious"})


def test_the_new_stopping_rule():
    A, b, *_ = dense.sparse_problem(60, 30, noise=0.2)
    found = solve(A, b, solver={"stop_rules": "plateau"})
    misfits = np.linalg.norm(b - np.array(dense.krylov("lsqr", A, b, 20)) @ A.T, axis=1)
    first_small_gain = np.flatnonzero(misfits[1:] > 0.99 * misfits[:-1])[0]
    assert (found.status, found.iterations) == ("converged", first_small_gain + 2)
