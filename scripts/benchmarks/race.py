"""Seconds on one rank to reach an error, without loading. Each solver is run once to find its
iteration count, then timed for that count with no error recorded (best of three). FISTA is handed
lo-cir's λ, and its step. A solver that never gets there shows its least error."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, lsqr

import distflex
from distflex._examples import example_job

from . import peers
from .common import QUIET, data_folder, loaded, seconds, table
from .problems import Problem, reference_set

MOST = 1500


def outcome(goal: float, errors: np.ndarray, timed: Callable[[int], float]) -> str:
    if errors.min() > goal:
        return f"no ({errors.min():.2g})"
    count = int(np.argmax(errors <= goal)) + 1
    took = min(timed(count) for _ in range(3))
    return f"{took:.3g} s ({count} × {1e3 * took / count:.2g} ms)"


def row(problem: Problem, stored, run: Callable, second: str, lam: float | None = None) -> list:
    """`run(method, iterations, truth)` is our solver; `stored` is the sparse matrix, if any."""
    cells, goal, lasso = [], problem.goal, peers.Lasso(problem)
    runs = {
        name: run(name, 100 if name == "lsqr" else MOST // 3, True)
        for name in ("lo-cir", second, "lsqr")
    }
    for name, result in runs.items():
        timed = partial(lambda name, k: run(name, k, False).summary["solve_seconds"], name)
        cells.append(outcome(goal, result.history["error"], timed))
    lam = lam or runs["lo-cir"].summary["lambda"]
    cells.append(
        outcome(
            goal, lasso.fista_curve(lam, MOST)[1], lambda k: seconds(lambda: lasso.fista(lam, k))
        )
    )
    # LSQR's iterates are the same whoever computes them.
    errors, exact = runs["lsqr"].history["error"], {"atol": 0, "btol": 0, "conlim": 0}
    cells.append(
        outcome(
            goal, errors, lambda k: seconds(lambda: lsqr(problem.A, problem.b, iter_lim=k, **exact))
        )
    )
    mat = (
        None
        if stored is None
        else PETSc.Mat().createAIJ(stored.shape, csr=(stored.indptr, stored.indices, stored.data))
    )
    cells.append(
        outcome(goal, errors, lambda k: seconds(lambda: peers.petsc_lsqr(mat, problem.b, k)))
    )
    return [problem.name, goal, *cells]


def rows(folder: Path) -> Iterator[list]:
    (stars, ct), files = reference_set(), data_folder("sparse")

    def from_file(name: str, keys: list[str]) -> Callable:
        def run(method: str, iterations: int, truth: bool) -> distflex.Result:
            overrides = [
                f"data.values={files}/{name}.npz:b",
                f"data.sigma={files}/{name}.npz:sigma",
            ]
            overrides += [
                *QUIET,
                *keys,
                f"solver.method={method}",
                f"solver.max_iterations={iterations}",
            ]
            overrides += [f"output.truth={files}/{name}.npz:x_true"] * truth + ["sparse=false"] * (
                method == "lsqr"
            )
            return distflex.run_job(
                folder / "job.toml", overrides=overrides, directory=folder, overwrite=True
            )

        return run

    (folder / "job.toml").write_text("solver.stop_early = false\n[sparse]")
    keys = [f"model.psf={files}/stars.npz:psf", "model.boundary=zero"]
    yield row(stars, None, from_file("stars", keys), "cir-flsqr")
    keys = [
        f"model.matrix={files}/ct_matrix.npz",
        "grid.shape=[128, 128]",
        "sparse.wavelet.levels=4",
    ]
    yield row(
        ct, sparse.load_npz(files / "ct_matrix.npz").tocsr(), from_file("ct", keys), "cir-flsqr"
    )

    job = example_job("atmosphere", [])
    with loaded(job) as (inputs, whitened):
        A, truth, sigma = (
            peers.own_rows(whitened.A.model).T.tocsr(),
            whitened.truth,
            job["data.sigma"],
        )
        b, cells = (
            whitened.b * sigma,
            np.column_stack([inputs.grid.cells.lat, inputs.grid.cells.lon]),
        )
    tables = job.resolved({})

    def run(method: str, iterations: int, wanted: bool) -> distflex.Result:
        parts = {"lo-cir": ("smooth", "sparse"), "hybrid-lsqr": ("smooth",), "lsqr": ()}[method]
        given = {name: tables[name] for name in parts} | {"grid": {"cells": cells, "step_hours": 3}}
        given |= {"max_iterations": iterations, "truth": truth if wanted else None}
        return distflex.solve(
            A, b, sigma=sigma, method=method, solver={"stop_early": False}, **given
        )

    # FISTA has no smooth prior, so its λ is that of the ℓ1 penalty alone.
    lam = distflex.solve(A, b, sigma=sigma, sparse=True).summary["lambda"]
    for goal in (0.8, 0.7, 0.3):
        yield row(
            Problem("atmosphere", aslinearoperator(A), b, sigma, truth, goal=goal),
            A,
            run,
            "hybrid-lsqr",
            lam,
        )


def report() -> None:
    header = [
        "Problem",
        "Error",
        "lo-cir",
        "cir-flsqr; hybrid-lsqr",
        "lsqr",
        "PyLops FISTA",
        "SciPy LSQR",
        "PETSc LSQR",
    ]
    with tempfile.TemporaryDirectory() as folder:
        table(header, rows(Path(folder)))
