"""The large runs, on two ranks. They need 12 GB of memory, and 15 GB in the working directory."""

import tempfile
from collections.abc import Iterator

from .common import command, table


def row(name: str, summary: dict) -> list:
    keys = (
        "observations",
        "unknowns",
        "status",
        "iterations",
        "solve_seconds",
        "wall",
        "peak_memory_mb",
        "chi2",
    )
    return [name, *(summary[key] for key in keys)]


def runs() -> Iterator[list]:
    yield row("The paper's atmosphere", command(2, "atmosphere-paper", []))
    with tempfile.TemporaryDirectory(dir=".") as folder:
        yield row(
            "A year, first part",
            command(2, "atmosphere-year", ["solver.max_iterations=40"], at=folder),
        )
        yield row("A year, resumed", command(2, "atmosphere-year", [], "--resume", at=folder))
    yield row(
        "8192 × 8192 deblurring",
        command(
            2, "deblur", ["example.size=8192", "solver.method=lo-cir", "solver.max_iterations=30"]
        ),
    )


def report() -> None:
    header = [
        "Run",
        "Observations",
        "Unknowns",
        "Status",
        "Iterations",
        "Iterating, s",
        "Wall, s",
        "MB a rank",
        "χ²",
    ]
    table(header, runs())
