"""Outliers, counts and a lognormal prior give one answer on any ranks, and resume in any pass."""

import time
import warnings

import numpy as np
import pytest
from mpi4py import MPI

from distflex import solve
from mpi_tests.harness import on_ranks
from tests.convex import gaussian_blur, observe, points
from tests.dense import distance
from tests.fits import Hourly


def cases():
    tower = Hourly(30, spread=1.4, range_hours=4)
    tower.b[[8, 20]] += 50 * tower.sigma
    data = tower.data | {"outliers": True}
    yield "correlated outliers", tower.arguments(relative_sigma=0.4) | {"data": data}
    yield "lognormal", Hourly(30).arguments(geometric_sigma=2)

    rng = np.random.default_rng(0)
    # With two unknowns, one rank has none.
    A = rng.random((12, 2))
    counts = rng.poisson(A @ [30, 5]).astype(float)
    yield "counts", {"A": A, "b": counts, "data": {"noise": "poisson"}}
    A = gaussian_blur((80,), 2.0)
    b, sigma = observe(A, points(80, 4, rng), 0.02, rng)
    b[40] += 80 * sigma
    yield "outliers without the key", {"A": A, "b": b, "sigma": sigma, "sparse": True}


def in_stages(given, directory, stop_at, rank_counts):
    """Stop once, after iteration `stop_at`, and go on with the second rank count."""
    world = MPI.COMM_WORLD
    saving = {"directory": directory, "resume": True, "output": {"figure": False}}
    statuses = []
    for ranks in rank_counts:
        comm = world.Split(world.rank >= ranks)
        if world.rank < ranks:
            found = solve(**given, **saving, comm=comm, callback=lambda p: p.iteration == stop_at)
            statuses.append(found.status)
        comm.Free()
        barrier = world.Ibarrier()
        while not barrier.Test():  # A rank that waits in MPI would keep its core.
            time.sleep(0.01)
    return found.solution, found.summary, statuses


def all_ways():
    warnings.simplefilter("ignore", UserWarning)
    found = {}
    for name, given in cases():
        straight = solve(**given)
        found[name, "straight"] = (straight.solution, straight.summary, [straight.status])
        middle = 2 * straight.iterations // 3
        found[name, "resumed"] = in_stages(given, f"{name} 1", middle, [3, 3])
        found[name, "moved"] = in_stages(given, f"{name} 2", middle, [3, 2])
    return found


@pytest.mark.filterwarnings("ignore::distflex.ResultWarning")
def test_any_ranks_and_any_resume_give_one_answer():
    found = on_ranks(3, all_ways)
    for name, given in cases():
        serial = solve(**given)
        straight, summary, _ = found[name, "straight"]
        assert summary["passes"] >= 2, name
        assert distance(straight, serial.solution) < 1e-6, name
        assert summary.get("outliers") == serial.summary.get("outliers"), name

        solution, theirs, statuses = found[name, "resumed"]
        assert statuses == ["interrupted", "converged"], name
        assert np.array_equal(solution, straight), name
        assert theirs["iterations"] == summary["iterations"], name

        solution, _, statuses = found[name, "moved"]
        assert statuses == ["interrupted", "converged"], name
        assert distance(solution, straight) < 1e-6, name
