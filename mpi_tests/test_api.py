"""`distflex.solve` with each kind of model, on three ranks."""

import contextlib
import copy
import io

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from distflex import solve
from jobs.running_mean import build
from mpi_tests.cases import stop_at
from mpi_tests.harness import on_ranks
from tests import dense
from tests.dense import distance

WORLD = MPI.COMM_WORLD
CASE = dense.Fluxes()
GIVEN = {"smooth": CASE.smooth, "solver": {"tolerance": 1e-12}, **CASE.given}
POSTERIOR = dense.posterior(CASE.A, CASE.b, CASE.sigma, CASE.Q)[0]
ARRAYS = {
    "array": np.array,
    "Fortran order": np.asfortranarray,
    "big-endian": lambda A: A.astype(">f8"),
    "csr_array": sparse.csr_array,
    "coo_matrix": sparse.coo_matrix,
    "LinearOperator": aslinearoperator,
}
A, B, _, SIGMA = dense.sparse_problem(60, 40)
GUESSED = {
    "lsqr": {},
    "lsmr": {},
    "hybrid-lsqr": {"smooth": {"alpha": 0.1}},
    "irw-flsqr": {"sparse": {"lambda": 0.05}},
    "lo-cir": {"sparse": {"lambda": 0.05}},
}


def whole(vector):
    return np.concatenate(WORLD.allgather(vector.array_r.copy()))


def as_petsc(matrix, b):
    """Uneven shares, with no observations on rank 1 and no unknowns on rank 2."""
    sizes = (((30, 0, 10)[WORLD.rank], 40), ((20, 64, 0)[WORLD.rank], 84))
    mat = PETSc.Mat().createAIJ(sizes, nnz=(84, 84), comm=WORLD)
    rows = range(*mat.getOwnershipRange())
    mat.setValues(rows, range(84), matrix[rows])
    mat.assemble()
    vector = mat.createVecLeft()
    vector.array = b[rows]
    return mat, vector


def raised(*arguments, **given):
    """The exception of each rank."""
    try:
        solve(*arguments, **given)
    except Exception as error:
        return WORLD.allgather((type(error).__name__, str(error)))


def fail_on_last(progress):
    if WORLD.rank == 2 and progress.iteration == 3:
        raise KeyError("mine")


def trials():
    found, printed = {}, io.StringIO()
    b, tables = CASE.b.copy(), copy.deepcopy(GIVEN)
    b.flags.writeable = False
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        for name, make in ARRAYS.items():
            found[name] = WORLD.allgather(solve(make(CASE.A), b, **tables).solution)
    found["quiet"] = printed.getvalue(), repr(tables) == repr(GIVEN)

    mat, vector = as_petsc(CASE.A, CASE.b)
    result = solve(mat, vector, **GIVEN)
    found["Mat"] = whole(result.solution), whole(result.fitted), whole(vector) - CASE.b
    found["shares"] = WORLD.allgather(
        (result.solution.getLocalSize(), result.fitted.getLocalSize())
    )
    for size in (50, 6):
        shell, values = build(WORLD, size, 5), np.sin(np.arange(size - 4.0) + 1)
        found["shell", size] = whole(
            solve(shell, values, smooth={"alpha": 0.01}, solver=GIVEN["solver"]).solution
        )
        shell.destroy()  # PETSc 3.18 crashes at exit over a shell that was merely dropped.

    comm = WORLD.Split(WORLD.rank == 0)
    own = solve(CASE.A, CASE.b * (1 + (WORLD.rank == 0)), comm=comm, **GIVEN)
    found["split"] = WORLD.allgather((own.solution, own.summary["ranks"]))

    seen = []
    stopped = solve(
        A, B, sparse=True, sigma=SIGMA, callback=lambda p: seen.append(p) or stop_at(3)(p)
    )
    found["callback"] = seen, stopped
    guess = np.random.default_rng(0).standard_normal(40)
    for name, table in GUESSED.items():
        given = {"method": name, "solver": {"tolerance": 1e-9}, "max_iterations": 600, **table}
        found["guess", name] = [solve(A, B, x0=x0, **given).solution for x0 in (None, guess)]

    wrong = LinearOperator(A.shape, lambda x: A @ x, lambda y: 1.01 * A.T @ y)
    found["errors"] = {
        "adjoint test": raised(wrong, B),
        "no rmatvec": raised(LinearOperator(A.shape, lambda x: A @ x), B),
        "59 values, but the model has 60": raised(A, B[1:]),
        "different solver settings": raised(A, B, max_iterations=5 + WORLD.rank // 2),
        "different arrays": raised(A, B + WORLD.rank),
        "Did you mean sparse.lambda": raised(A, B, sparse={"lamda": 1}),
        "row 2, column 40": raised(
            np.where(np.arange(A.size).reshape(A.shape) == 79, np.nan, A), B
        ),
        "must be a positive number": raised(A, B, sigma=0),
        "mine": raised(A, B, callback=fail_on_last),
    }
    found["afterwards"] = solve(CASE.A, CASE.b, **GIVEN).solution
    return found


@pytest.fixture
def found():
    return on_ranks(3, trials)


@pytest.mark.parametrize("kind", ARRAYS)
def test_every_rank_gets_the_posterior_mean(found, kind):
    assert max(distance(solution, POSTERIOR) for solution in found[kind]) < 1e-9


def test_nothing_is_printed_or_modified(found):
    assert found["quiet"] == ("", True)


def test_a_petsc_mat_gives_vecs_with_its_own_shares(found):
    solution, fitted, change_in_b = found["Mat"]
    assert distance(solution, POSTERIOR) < 1e-9
    assert distance(fitted, CASE.A @ POSTERIOR) < 1e-9
    assert not change_in_b.any()
    assert found["shares"] == [(20, 30), (64, 0), (0, 10)]


@pytest.mark.parametrize("size", [50, 6])
def test_the_worked_example_is_a_running_mean(found, size):
    matrix = sum(np.eye(size - 4, size, k) for k in range(5)) / 5
    expected = dense.posterior(matrix, np.sin(np.arange(size - 4.0) + 1), 0.1, np.eye(size))[0]
    assert distance(found["shell", size], expected) < 1e-9


def test_communicators_solve_their_own_problems(found):
    assert [ranks for _, ranks in found["split"]] == [1, 2, 2]
    for (solution, _), factor in zip(found["split"], (2, 1, 1), strict=True):
        assert distance(solution, factor * POSTERIOR) < 1e-9


def test_a_callback_sees_each_iterate_and_can_stop_the_run(found):
    seen, result = found["callback"]
    assert [progress.iteration for progress in seen] == [1, 2, 3]
    for progress in seen:
        assert progress.residual_norm == pytest.approx(
            np.linalg.norm(B - A @ progress.solution) / SIGMA
        )
    assert (result.status, result.iterations) == ("interrupted", 3)
    assert np.array_equal(result.solution, seen[-1].solution)


@pytest.mark.parametrize("name", GUESSED)
def test_a_guess_changes_the_start_and_never_the_problem(found, name):
    assert distance(*found["guess", name]) < 1e-4


def test_exceptions_reach_every_rank_and_leave_them_usable(found):
    for words, errors in found["errors"].items():
        assert len(errors) == 3
        for kind, message in errors:
            assert kind == ("KeyError" if words == "mine" else "InputError")
            assert words in message
    assert distance(found["afterwards"], POSTERIOR) < 1e-9


def test_a_pylops_operator():
    import pylops

    result = solve(pylops.MatrixMult(CASE.A), CASE.b, **GIVEN)
    assert distance(result.solution, POSTERIOR) < 1e-9
