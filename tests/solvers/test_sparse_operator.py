"""`sparse.operator`, the penalty P(Lx), against an independent dense solver."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import io, sparse
from scipy.sparse.linalg import aslinearoperator

from distflex import InputError, solve
from tests.convex import Objective, blocks, gaussian_blur, gradient_matrix, observe
from tests.dense import distance

SHAPE = (6, 8)
SIZE = 48


def problem():
    rng = np.random.default_rng(0)
    A = gaussian_blur(SHAPE, 0.7)
    return A, *observe(A, blocks(SHAPE, rng), 0.1, rng)


def operators():
    rng = np.random.default_rng(1)
    return {
        "weights": sparse.diags(np.geomspace(0.1, 10, SIZE)),
        "second differences": np.diff(np.eye(SIZE), 2, axis=0),
        "anisotropic": gradient_matrix(SHAPE),
        "few dense rows": rng.standard_normal((30, SIZE)),
        "many dense rows": rng.standard_normal((100, SIZE)) / 10,
    }


@pytest.mark.parametrize("method", [None, "lo-cir"])
@pytest.mark.parametrize("name", operators())
def test_it_reaches_the_minimum(name, method):
    A, b, _ = problem()
    L = operators()[name]
    objective = Objective(A, b, 0.05, L, lower=0)
    found = solve(A, b, sparse={"operator": L, "lambda": 0.05, "lower": 0}, method=method)
    assert found.status == "converged" and found.solution.min() >= 0
    assert objective(found.solution) == pytest.approx(objective(objective.minimiser()), rel=3e-3)


def test_groups_of_its_rows_give_total_variation():
    A, b, sigma = problem()
    table = {"operator": gradient_matrix(SHAPE), "groups": np.tile(np.arange(SIZE), 2)}
    found = solve(A, b, sigma=sigma, sparse=table)
    objective = Objective.total_variation(A, b, found.summary["lambda"] * sigma**2, SHAPE)
    assert objective(found.solution) == pytest.approx(objective(objective.minimiser()), rel=3e-3)


def test_with_p_of_two_it_is_general_form_tikhonov():
    A, b, _ = problem()
    L = operators()["second differences"]
    found = solve(A, b, sparse={"operator": L, "lambda": 0.3, "p": 2}, solver={"tolerance": 1e-8})
    assert distance(found.solution, np.linalg.solve(A.T @ A + 0.3 * L.T @ L, A.T @ b)) < 1e-5


@pytest.mark.parametrize("method", [None, "lo-cir"])
def test_the_units_of_the_operator_change_only_lambda(method):
    A, b, sigma = problem()
    plain, scaled = (
        solve(A, b, sigma=sigma, sparse={"operator": unit * gradient_matrix(SHAPE)}, method=method)
        for unit in (1, 2.0**-30)
    )
    assert distance(scaled.solution, plain.solution) < 1e-3
    assert scaled.summary["lambda"] == pytest.approx(2.0**30 * plain.summary["lambda"], rel=1e-2)


def test_every_form_of_the_matrix_gives_the_same_answer(tmp_path):
    A, b, _ = problem()
    L = sparse.csr_matrix(gradient_matrix(SHAPE))
    sparse.save_npz(tmp_path / "L.npz", L)
    io.mmwrite(tmp_path / "L.mtx", L)
    np.savetxt(tmp_path / "L.csv", L.toarray(), delimiter=",")
    mat = PETSc.Mat().createAIJ(L.shape, csr=(L.indptr, L.indices, L.data))
    forms = [L, L.toarray(), mat, *(tmp_path / f"L.{kind}" for kind in ("npz", "mtx", "csv"))]
    results = [solve(A, b, sparse={"operator": form, "lambda": 0.05}) for form in forms]
    for result in results[1:]:
        assert np.array_equal(result.solution, results[0].solution)
        assert result.summary["identity"] == results[0].summary["identity"]


def test_a_run_does_not_resume_with_another_operator(tmp_path):
    A, b, _ = problem()
    given = {"directory": tmp_path, "resume": True, "max_iterations": 3}
    given["output"] = {"figure": False}
    solve(A, b, sparse={"operator": np.eye(SIZE), "lambda": 1}, **given)
    with pytest.raises(InputError, match=r"sparse\.operator"):
        solve(A, b, sparse={"operator": np.eye(SIZE, k=1), "lambda": 1}, **given)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ({"operator": np.ones((4, 3))}, "4 columns.*Transpose it"),
        ({"operator": np.ones(4)}, "diagonal matrix"),
        ({"operator": np.zeros((2, 4))}, "only zeros"),
        ({"operator": np.diag([1, 1, np.nan, 1])}, "row 3, column 3"),
        ({"operator": aslinearoperator(np.eye(4))}, "SciPy sparse matrix"),
        ({"operator": np.eye(4), "total_variation": True}, "cannot go with sparse.total_variation"),
        ({"operator": np.eye(4), "l2_ratio": 1}, "cannot go with sparse.l2_ratio"),
        ({"operator": np.eye(3, 4), "groups": [0, 0, 1, 1]}, "of its 3 rows"),
        ({"operator": np.eye(4), "groups": sparse.csr_array(np.ones((2, 4)))}, "in two groups"),
    ],
)
def test_what_cannot_work_is_refused(table, said):
    with pytest.raises(InputError, match=said):
        solve(np.eye(4), np.ones(4), sigma=0.1, sparse=table)


def test_a_published_method_refuses_it():
    with pytest.raises(InputError, match=r"cannot use sparse\.operator"):
        solve(np.eye(4), np.ones(4), sparse={"operator": np.eye(4)}, method="flsqr")
