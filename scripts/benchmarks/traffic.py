"""What one iteration sends from its busiest rank, counted on 2 to 64 ranks beside the bytes that
the cost model expects; and that model, not a measurement, for 10⁹ unknowns."""

import math
from collections.abc import Iterator

import numpy as np

from .common import QUIET, loaded, on_ranks, table

RANKS = (2, 4, 16, 64)
CASES = {
    "deblurring, lo-cir": ("deblur", ["example.size=1024", "solver.method=lo-cir"]),
    "deblurring, cir-flsqr": ("deblur", ["example.size=1024", "solver.method=cir-flsqr"]),
    "atmosphere, hybrid-lsqr": ("atmosphere-paper", ["example.observations=2000"]),
}
COUNTS = ("allreduces", "collectives", "messages", "bytes")

# The model's network: seconds for a message and for a byte sent, with every rank of a node busy.
LATENCY, PER_BYTE = 2e-6, 1 / 1e9
# Seconds of one core in an iteration, as measured by the benchmark `large`.
PER_PIXEL, PER_NONZERO, PER_FLUX = 140e-9, 2.5e-9, 80e-9
# Rows of an image that the PSF reaches.
REACH = 6


def count() -> dict:
    from distflex._examples import example_job
    from distflex._operators.correlations import unit_vectors
    from distflex._solvers.loop import iterate, make_space

    class Tally:
        def observe(self, space):
            seen.append([space.team.traffic[name] for name in COUNTS])
            return None, False

    found = {}
    for name, (example, overrides) in CASES.items():
        job, seen = example_job(example, [*QUIET, *overrides, "solver.max_iterations=6"]), []
        with loaded(job) as (inputs, problem):
            problem.truth, team, grid = None, inputs.team, inputs.grid
            iterate(make_space(problem, inputs.settings), Tally())
            found[name] = team.max(np.subtract(seen[-1], seen[-2])).astype(int).tolist()
            if grid.cells is None:
                found[name].append(image_bytes(grid.shape[1], team.size))
                continue
            points = unit_vectors(grid.cells.lat, grid.cells.lon)
            sent = flux_bytes(points, inputs.smooth.terms[0].space, grid.shape[0], team.size)
            found[name].append(round(sent + 16 * problem.observations))
    return found


def image_bytes(side: int, ranks: int) -> int:
    """Two products, each with a halo to either side."""
    return 2 * min(2, ranks - 1) * 8 * REACH * side


def flux_bytes(points: np.ndarray, kernel, steps: int, ranks: int, bands: bool = True) -> float:
    from distflex._operators.space_factor import band_workers, shares_sent

    workers = band_workers(points, kernel, steps, ranks) if bands else 1
    return 8 * len(points) * steps / ranks * shares_sent(points, kernel, ranks, workers)


def deblurring(ranks: int, side: int = 31623) -> tuple[float, float]:
    """Work and messages. Slabs of whole rows also transform their halo's rows."""
    rows = math.ceil(side / ranks) + 2 * REACH * (ranks > 1)
    return PER_PIXEL * rows * side, 4 * LATENCY + image_bytes(side, ranks) * PER_BYTE


def atmosphere(ranks: int, bands: bool = True) -> tuple[float, float]:
    """0.36° cells to 60° of latitude, 3,000 steps, a range of 555 km, and 10⁷ observations of
    4,000 nonzeros. A tenth of the observations cross a rank's cells, and every rank owns some."""
    from distflex._operators.correlations import Kernel, unit_vectors

    points = unit_vectors(*np.mgrid[-60:60:0.36, 0:360:0.36].reshape(2, -1))
    steps, observations = 3000, 10**7
    work = PER_FLUX * math.ceil(len(points) / ranks) * steps
    work += PER_NONZERO * 4000 * observations / ranks
    sent = flux_bytes(points, Kernel("spherical", 555.0), steps, ranks, bands) + 1.6 * observations
    return work, 3 * ranks * LATENCY + sent * PER_BYTE


def modelled() -> Iterator[list]:
    models = {
        "deblurring": deblurring,
        "atmosphere": atmosphere,
        "atmosphere, were there no bands": lambda ranks: atmosphere(ranks, bands=False),
    }
    for name, model in models.items():
        serial = model(1)[0]
        for ranks in (64, 1024, 4096):
            parts = (*model(ranks), 4 * 2 * math.log2(ranks) * LATENCY)
            efficiency = serial / ranks / sum(parts)
            yield [name, ranks, *(1e3 * part for part in parts), f"{efficiency:.0%}"]


def report() -> None:
    found = {ranks: on_ranks(ranks, count) for ranks in RANKS}
    rows = ([name, ranks, *found[ranks][name]] for name in CASES for ranks in RANKS)
    table(["Problem", "Ranks", *map(str.title, COUNTS), "Model's bytes"], rows)
    parts = ["Work, ms", "Messages, ms", "Allreduces, ms"]
    table(["Model", "Ranks", *parts, "Efficiency"], modelled())
