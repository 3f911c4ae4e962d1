"""What one iteration sends from its busiest rank, counted on 2 to 64 ranks; and a model, not a
measurement, of an iteration on many more."""

import math

import numpy as np

from .common import QUIET, loaded, on_ranks, table

RANKS = (2, 4, 16, 64)
CASES = {
    "deblurring, lo-cir": ("deblur", ["example.size=1024"]),
    "deblurring, cir-flsqr": ("deblur", ["example.size=1024", "solver.method=cir-flsqr"]),
    "atmosphere, hybrid-lsqr": (
        "atmosphere-paper",
        ["example.steps=164", "example.observations=4000"],
    ),
}
COUNTS = ("allreduces", "collectives", "messages", "bytes")

# The model's machine: seconds for a message and for a byte sent, with every rank of a node busy.
LATENCY, PER_BYTE = 2e-6, 1 / 1e9
# Seconds of work on this machine's cores; docs/performance.md says where each comes from.
PER_PIXEL, PER_NONZERO, PER_FLUX = 75e-9, 2e-9, 60e-9


def count() -> dict:
    from distflex._examples import example_job
    from distflex._solvers.loop import iterate, make_space

    class Tally:
        def observe(self, space):
            seen.append([space.team.traffic[name] for name in COUNTS])
            return None, False

    found = {}
    for name, (example, overrides) in CASES.items():
        job, seen = example_job(example, [*QUIET, *overrides, "solver.max_iterations=6"]), []
        with loaded(job) as (inputs, problem):
            problem.truth = None
            iterate(make_space(problem, inputs.settings), Tally())
            found[name] = inputs.team.max(np.subtract(seen[-1], seen[-2])).astype(int).tolist()
    return found


def deblurring(ranks: int, side: int = 31623, reach: int = 5) -> tuple[float, float, float]:
    """Work, collectives and halos. Slabs of whole rows also transform their halo's rows."""
    rows = math.ceil(side / ranks)
    halos = 4 * (LATENCY + 8 * reach * side * PER_BYTE)
    return PER_PIXEL * (rows + reach) * side, 4 * 2 * math.log2(ranks) * LATENCY, halos


def atmosphere(
    ranks: int, cells: int = 342_000, steps: int = 2920, m: int = 10**7
) -> tuple[float, float, float]:
    """A rank is a strip of cells. Its observations are those whose tracks cross it, a tenth of
    all, and its covariance halo is the cells within 15 rows."""
    mine, row = math.ceil(cells / ranks), math.sqrt(1.5 * cells)
    work = PER_FLUX * mine * steps + PER_NONZERO * 4000 * m / ranks
    partners = min(ranks - 1, 2 * math.ceil(15 * row / mine))
    halo = partners * LATENCY + 8 * steps * min(30 * row, 31 * (mine + 30) * 2) * PER_BYTE
    data = 2 * (ranks * LATENCY + 8 * m * max(0.1, 1 / ranks) * PER_BYTE)
    return work, 4 * 2 * math.log2(ranks) * LATENCY, halo + data


def report() -> None:
    found = {ranks: on_ranks(ranks, count) for ranks in RANKS}
    table(
        ["Problem", "Ranks", *COUNTS], ([name, r, *found[r][name]] for name in CASES for r in RANKS)
    )
    rows = []
    for model in (deblurring, atmosphere):
        for ranks in (64, 256, 1024, 4096):
            parts = model(ranks)
            efficiency = model(1)[0] / ranks / sum(parts)
            rows.append(
                [model.__name__, ranks, *(1e3 * part for part in parts), f"{efficiency:.0%}"]
            )
    table(
        [
            "Model, 10⁹ unknowns",
            "Ranks",
            "Work, ms",
            "Allreduces, ms",
            "Messages, ms",
            "Efficiency",
        ],
        rows,
    )
