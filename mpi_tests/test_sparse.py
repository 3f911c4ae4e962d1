"""Exact sparse answers, total variation and PyLops-MPI on several ranks, some with empty shares."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import block_diag
from scipy.sparse.linalg import aslinearoperator

from distflex import run_job, solve
from distflex._run.storage import publish
from distflex._solvers.working_set import sets
from mpi_tests.cases import stop_at, write_job
from mpi_tests.harness import on_ranks
from tests import dense
from tests.convex import blocks, gaussian_blur, lasso_gap, observe, points
from tests.dense import distance

WORLD = MPI.COMM_WORLD
RESUMED = ("sets", "outgrown", "total variation, (7, 4, 3)")


def cases():
    """The arguments of `solve`, and the largest working set."""
    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((70, 210)), points(210, 8, rng)
    b, sigma = observe(A, truth, 0.05, rng)
    lasso = {"A": A, "b": b, "sigma": sigma, "sparse": True}
    yield "sets", lasso, 2000
    yield "two observations", lasso | {"A": A[:2], "b": b[:2]}, 2000
    yield "outgrown", lasso, 24
    yield "no columns", lasso | {"A": aslinearoperator(A)}, 2000
    yield "groups across ranks", lasso | {"sparse": {"groups": np.arange(210) % 53 - 1}}, 2000
    yield "bounds", lasso | {"sparse": {"lower": np.linspace(-1, 0.01, 210), "upper": 3}}, 2000
    case = dense.Fluxes(2, 30, 40)
    yield "two cells", {"A": case.A, "b": case.b, "sparse": {"groups": "time"}, **case.given}, 2000

    psf, image = gaussian_blur((5, 5), 1.0)[12].reshape(5, 5), points(80, 5, rng).reshape(2, 40)
    b, sigma = observe(gaussian_blur((2, 40), 1.0), image, 0.1, rng)
    blur = {"A": {"psf": psf, "boundary": "zero"}, "b": b.reshape(2, 40), "sigma": 0.6 * sigma}
    yield "two rows, sigma too small", blur | {"sparse": True}, 2000
    for shape in ((2, 15), (7, 4, 3)):
        A = gaussian_blur(shape, 0.7)
        b, sigma = observe(A, blocks(shape, rng), 0.05, rng)
        table = {"total_variation": True, "lower": 0, "lambda": 0.5 / sigma}
        given = {"A": A, "b": b, "sigma": sigma, "grid": {"shape": shape}, "sparse": table}
        yield f"total variation, {shape}", given | {"max_iterations": 12}, 2000


def in_stages(name, given, last):
    """Stop and resume in each third of the run, and so in each of its ways."""
    for stop in (2, last // 2, last - 2, None):
        result = solve(**given, directory=name, resume=True, callback=stop_at(stop))
    return result


def trials():
    publish._draw = lambda *_: []
    found = {}
    for number, (name, given, sets.MAX_SET_SIZE) in enumerate(cases()):
        if number % WORLD.size == WORLD.rank:
            found[name, "alone"] = solve(**given, comm=MPI.COMM_SELF)
    for name, given, sets.MAX_SET_SIZE in cases():
        whole = found[name, "shared"] = solve(**given)
        if name not in RESUMED:
            continue
        found[name, "resumed"] = in_stages(name, given, whole.iterations)
        if name != "sets":
            continue
        options = {"directory": "moved", "resume": True}
        solve(**given, **options, callback=stop_at(whole.iterations - 3))
        if WORLD.rank == 0:
            found[name, "moved"] = solve(**given, **options, comm=MPI.COMM_SELF)
    return {key: result for part in WORLD.allgather(found) for key, result in part.items()}


NAMES = [name for name, _, _ in cases()]


@pytest.mark.parametrize(("name", "way"), [("sets", "moved"), *((n, "shared") for n in NAMES)])
def test_the_rank_count_does_not_change_the_answer(name, way):
    alone, found = (on_ranks(3, trials)[name, each] for each in ("alone", way))
    assert (found.status, found.summary["notes"]) == (alone.status, alone.summary["notes"])
    assert distance(found.solution, alone.solution) < 1e-6
    assert "variation" in name or found.summary["duality_gap"] < 1e-4


@pytest.mark.parametrize("name", RESUMED)
def test_a_resumed_run_is_identical(name):
    whole, resumed = (on_ranks(3, trials)[name, each] for each in ("shared", "resumed"))
    assert np.array_equal(resumed.solution, whole.solution)
    assert np.array_equal(resumed.history["products"], whole.history["products"])


def other_models():
    found, case = {}, dense.Fluxes()
    if WORLD.rank == 0:
        write_job(Path(), case)
    WORLD.Barrier()
    overrides = ["smooth=false", "sparse.lambda=1.5", "background.sigma=3"]
    result = run_job("job.toml", overrides=overrides)
    found["offset"] = np.concatenate(WORLD.allgather(result.solution.array.copy()))
    try:
        pickle.dumps(result)
    except pickle.PicklingError as error:
        found["pickle"] = str(error)
    import pylops
    import pylops_mpi

    rng = np.random.default_rng(1)
    parts = [rng.standard_normal((9 + 2 * rank, 6 + rank)) for rank in range(3)]
    tall = [rng.standard_normal((5 + rank, 8)) for rank in range(3)]
    diagonal = pylops_mpi.MPIBlockDiag([pylops.MatrixMult(parts[WORLD.rank])])
    stack = pylops_mpi.MPIVStack([pylops.MatrixMult(tall[WORLD.rank])])
    models = {
        "blocks": (diagonal, block_diag(*parts)),
        "scaled": (2 * diagonal, 2 * block_diag(*parts)),
        "stack": (stack, np.vstack(tall)),
        "adjoint": (stack.H, np.vstack(tall).T),
    }
    for name, (operator, matrix) in models.items():
        b = rng.standard_normal(len(matrix))
        given = {"smooth": {"alpha": 0.5}, "solver": {"tolerance": 1e-12}}
        shared = solve(operator, pylops_mpi.DistributedArray.to_dist(b), **given)
        found[name] = [
            np.linalg.solve(matrix.T @ matrix + 0.5 * np.eye(matrix.shape[1]), matrix.T @ b),
            solve(operator, b, **given).solution,
            shared.solution.asarray(),
        ]
        found[name, "fit"] = distance(
            (operator @ shared.solution).asarray(), shared.fitted.asarray()
        )
    return found


def test_an_unknown_offset_is_whitened_into_the_columns():
    case = dense.Fluxes()
    white = np.linalg.inv(np.linalg.cholesky(0.7**2 * np.eye(len(case.b)) + 3**2))
    assert (
        lasso_gap(white @ case.A, white @ case.b, 1.5, on_ranks(3, other_models)["offset"]) < 1e-7
    )


def test_one_rank_refuses_to_pickle_a_shared_result():
    assert "several ranks" in on_ranks(3, other_models)["pickle"]


@pytest.mark.parametrize("name", ["blocks", "scaled", "stack", "adjoint"])
def test_a_pylops_mpi_operator_runs_distributed(name):
    found = on_ranks(3, other_models)
    expected, *solutions = found[name]
    assert max(distance(solution, expected) for solution in solutions) < 1e-8
    assert found[name, "fit"] < 1e-12
