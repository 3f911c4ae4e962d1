"""Peak memory of the largest rank, by the kernel's count (VmHWM), in MB."""

import tempfile
from collections.abc import Iterator

from .common import QUIET, command, loaded, on_ranks, table
from .speed import our_seconds

FIXED = [*QUIET, "solver.stop_early=false"]
# With λ fixed, CIR first restarts when its 20 columns are full.
FIRST_RESTART = {"lo-cir": 3, "cir-flsqr": 21, "ir-flsqr": 21, "irn-lsqr": 21}


def growth(method: str, directory: str) -> list:
    import distflex
    from distflex._parallel.memory import peak_bytes
    from distflex._run.supervisor import Supervisor

    peaks, observe = [], Supervisor.observe
    Supervisor.observe = lambda *both: (peaks.append(peak_bytes() / 1e6), observe(*both))[1]
    overrides = [*FIXED, "example.size=1024", "solver.max_iterations=500", "sparse.lambda=10"]
    overrides.append(f"solver.method={method}")
    distflex.run_job(example="deblur", overrides=overrides, directory=directory, overwrite=True)
    first, last = peaks[FIRST_RESTART[method] - 1], peaks[499]
    return [method, first, last, f"{last / first - 1:.1%}"]


def over_bare(overrides: list[str]) -> float:
    from distflex._examples import example_job

    from . import peers

    with loaded(example_job("atmosphere-paper", overrides)) as (inputs, problem):
        transpose, problem.truth = peers.petsc_transpose(problem.A.model), None
        ratios = [
            our_seconds(problem, inputs.settings)[0] / peers.bare_seconds(transpose, 10)
            for _ in range(3)
        ]
    return sorted(ratios)[1]


def by_ranks(example: str, overrides: list[str], tiny: list[str]) -> list:
    """Above a run of next to no unknowns, which is the interpreter's own."""
    overrides = [*FIXED, "solver.max_iterations=5", *overrides]
    own = command(2, example, overrides + tiny)["peak_memory_mb"]
    above = [command(ranks, example, overrides)["peak_memory_mb"] - own for ranks in (1, 2, 4, 8)]
    return [example, own, *above]


def by_size() -> Iterator[list]:
    """More cells, since more steps would also lengthen the footprints that the first one cuts."""
    tables = ["smooth=false", "sparse.p=1", "solver.max_iterations=40", *FIXED]
    for method in ("lo-cir", "cir-flsqr"):
        chosen = [*tables, f"solver.method={method}", "example.footprint=4200"]
        own = command(2, "atmosphere", [*chosen, "example.observations=9", "example.cells=9"])[
            "peak_memory_mb"
        ]
        for times in (1, 10):
            overrides = [
                *chosen,
                "example.steps=160",
                f"example.cells={3222 * times}",
                f"example.observations={1900 * times}",
            ]
            summary = command(2, "atmosphere-paper", overrides)
            yield [
                method,
                summary["unknowns"],
                summary["peak_memory_mb"] - own,
                on_ranks(2, over_bare, overrides),
            ]


def report() -> None:
    with tempfile.TemporaryDirectory(dir=".") as folder:
        header = ["1024 × 1024 deblurring, 2 ranks", "First restart", "Iteration 500", "Growth"]
        table(header, (on_ranks(2, growth, method, folder) for method in FIRST_RESTART))
    cases = [
        ("deblur", ["example.size=4096", "solver.method=lo-cir"], ["example.size=16"]),
        ("atmosphere-paper", [], ["example.observations=9", "example.cells=9"]),
    ]
    header = [
        "Whole run",
        "Interpreter",
        *(f"Above that, {n} rank{'s' * (n > 1)}" for n in (1, 2, 4, 8)),
    ]
    table(header, (by_ranks(*case) for case in cases))
    table(
        ["Footprints, 2 ranks", "Unknowns", "Above the interpreter", "× bare products"], by_size()
    )
