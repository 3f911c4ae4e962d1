"""Outliers, counts and a lognormal prior give one answer on any ranks, and resume in any pass."""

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


def in_stages(given, directory, stride, rank_counts):
    """Stop after every `stride` iterations, and go on with the next rank count."""
    world = MPI.COMM_WORLD
    more = {"directory": directory, "resume": True, "output": {"figure": False}}
    for stage in range(100):
        ranks = rank_counts[stage % len(rank_counts)]
        comm = world.Split(world.rank >= ranks)
        outcome = None
        if world.rank < ranks:
            found = solve(**given, **more, comm=comm, callback=lambda p: p.iteration % stride == 0)
            outcome = (found.status, found.solution, found.summary, stage)
        comm.Free()
        outcome = world.bcast(outcome)
        if outcome[0] != "interrupted":
            break
    return outcome


def all_ways():
    warnings.simplefilter("ignore", UserWarning)
    found = {}
    for name, given in cases():
        found[name, "one rank"] = in_stages(given, f"{name} 1", 10**6, [1])
        stride = found[name, "one rank"][2]["iterations"] // 3 + 1
        found[name, "straight"] = in_stages(given, f"{name} 2", 10**6, [3])
        found[name, "resumed"] = in_stages(given, f"{name} 3", stride, [3])
        found[name, "moved"] = in_stages(given, f"{name} 4", stride, [2, 3, 1])
    return found


@pytest.mark.parametrize("case", dict(cases()))
def test_a_resumed_run_is_identical(case):
    _, expected, summary, _ = on_ranks(3, all_ways)[case, "straight"]
    status, solution, theirs, stops = on_ranks(3, all_ways)[case, "resumed"]
    assert status == "converged" and stops >= 2 and summary["passes"] >= 2
    assert np.array_equal(solution, expected)
    assert theirs["iterations"] == summary["iterations"]


@pytest.mark.parametrize("way", ["straight", "moved"])
@pytest.mark.parametrize("case", dict(cases()))
def test_the_rank_count_does_not_change_the_answer(case, way):
    _, expected, summary, _ = on_ranks(3, all_ways)[case, "one rank"]
    status, solution, theirs, _ = on_ranks(3, all_ways)[case, way]
    assert status == "converged"
    assert distance(solution, expected) < 1e-5
    assert theirs.get("outliers") == summary.get("outliers")
