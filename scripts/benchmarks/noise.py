"""Relative errors of the Krylov methods when σ is missing or too small. In brackets is the error
with solver.eta given, which keeps the data from overruling σ."""

import tempfile

import distflex

from .common import QUIET, table

PROBLEMS = {
    "satellite": ["example.size=96", "example.width=2"],
    "chart": ["example.size=96"],
    "ct-noisy": ["example.size=48", "example.angles=48"],
    "heat": ["example.noise=0.01"],
}


def summary(example: str, method: str, *more: str) -> dict:
    overrides = [*QUIET, *PROBLEMS[example], "solver.max_iterations=300", *more]
    with tempfile.TemporaryDirectory() as folder:
        overrides.append(f"solver.method={method}")
        return distflex.run_job(example=example, overrides=overrides, directory=folder).summary


def errors(example: str, method: str, sigma: object) -> str:
    guarded, plain = (
        summary(example, method, f"data.sigma={sigma}", *eta)["error"]
        for eta in ([], ["solver.eta=1.01"])
    )
    return f"{guarded:.3g} ({plain:.3g})"


def row(example: str) -> list:
    right = summary(example, "lsqr")
    cases = [(m, s) for s in ("false", 0.85 * right["sigma"]) for m in ("lsqr", "hybrid-lsqr")]
    costs = f"{right['products']} + {right['extra_products']}"
    return [example, right["error"], costs, *(errors(example, *case) for case in cases)]


def report() -> None:
    header = ["Example", "lsqr, true σ", "Its products + extra", "lsqr, no σ", "hybrid-lsqr, no σ"]
    table([*header, "lsqr, 0.85σ", "hybrid-lsqr, 0.85σ"], map(row, PROBLEMS))
