"""Planted sources: the relative error of the time mean with the smooth prior alone and with both
parts, and which cells are flagged."""

import csv
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

import distflex
from distflex._examples import example_job
from distflex._examples.atmosphere import Domain
from distflex._job.job import Job
from distflex._parallel.layout import Layout
from distflex._run.execute import teamwork

from .common import QUIET, ROOT, data_folder, loaded, table
from .peers import own_rows

LASTING = ["sparse.persistence.kernel=exponential", "sparse.persistence.range_days=10"]


def outcome(
    truth: np.ndarray, sources: set, overrides: list[str], **job
) -> tuple[float, int, int, int]:
    """The error of the time mean, the sources found, the false cells and the iterations."""
    with tempfile.TemporaryDirectory() as folder:
        result = distflex.run_job(**job, overrides=[*overrides, *QUIET], directory=folder)
        listed = Path(folder, "anomalies.csv")
        lines = listed.read_text().splitlines() if listed.exists() else []
    flagged = {int(row["cell"]) for row in csv.DictReader(lines)}
    miss = result.solution.array_r.reshape(truth.shape).mean(0) - truth.mean(0)
    error = float(np.linalg.norm(miss) / np.linalg.norm(truth.mean(0)))
    return error, len(flagged & sources), len(flagged - sources), result.iterations


def generated(seed: int, *overrides: str) -> list:
    overrides = [f"example.seed={seed}", *overrides]
    domain = Domain(example_job("atmosphere", overrides)["example"])
    with teamwork(MPI.COMM_SELF) as team:
        shape = (domain.steps, domain.count)
        truth, sources = (
            domain.flux(Layout.even(team, shape, 1)).reshape(shape),
            set(domain.sources()),
        )
    alone = outcome(truth, sources, [*overrides, "sparse=false"], example="atmosphere")[0]
    both, *rest = outcome(truth, sources, overrides, example="atmosphere")
    return [seed, len(sources), alone, both, both / alone, *rest]


def planted(folder: Path) -> Iterator[list]:
    """Six constant sources in the real fluxes, in cells drawn from the best-seen twentieth."""
    path, rng = ROOT / "jobs" / "oco2.toml", np.random.default_rng(0)
    with loaded(Job.read(path)) as (inputs, problem):
        A, shape = own_rows(problem.A.model).T, inputs.grid.shape
    real, seen = problem.truth.reshape(shape), A.sum(0).reshape(shape).sum(0)
    cells = rng.choice(np.flatnonzero(seen > np.quantile(seen, 0.95)), 6, replace=False)
    for strength, noise in ((0, 0.05), (0, 0.5), (20, 0.05), (20, 0.5), (100, 0.05), (100, 0.5)):
        truth = real + strength * np.isin(np.arange(shape[1]), cells)
        b = A @ truth.ravel()
        sigma = noise * np.sqrt(np.mean(b**2))
        np.save(folder / "b.npy", b + sigma * rng.standard_normal(len(b)))
        given = [f"data.values={folder}/b.npy", f"data.sigma={sigma}", "output=false"]
        sources, row = set(cells) if strength else set(), [strength, f"{noise:.0%}"]
        row.append(outcome(truth, sources, given, job=path)[0])
        for more in (["sparse.groups=time"], LASTING):
            row.append("{:.3f} ({} + {})".format(*outcome(truth, sources, given + more, job=path)))
        yield row


def report() -> None:
    header = [
        "Seed",
        "Sources",
        "Smooth alone",
        "Both parts",
        "Ratio",
        "Found",
        "False",
        "Iterations",
    ]
    table(header, (generated(seed, f"example.sources={n}") for n in (8, 0) for seed in range(5)))
    data_folder("oco2")
    with tempfile.TemporaryDirectory() as folder:
        header = [
            "OCO-2: source strength",
            "Noise",
            "Smooth alone",
            "Time groups (found + false)",
            "With persistence",
        ]
        table(header, planted(Path(folder)))
