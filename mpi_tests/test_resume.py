"""Every method resumes in mid-cycle, on the same number of ranks or another."""

import warnings

import numpy as np
import pytest
from mpi4py import MPI

from distflex import ResultWarning, solve
from distflex._solvers.methods import METHODS
from mpi_tests.cases import arguments, stop_at
from mpi_tests.harness import on_ranks, wait_for_all
from tests import dense
from tests.dense import distance


def cases():
    for name in METHODS:
        yield name, arguments(name, steps=12)
    for rule in ("discrepancy", "gcv", 0.3):
        alone = {"smooth": None, "sparse": {"lambda": rule}}
        yield f"lo-cir, {rule}", arguments("lo-cir") | alone
    yield "adaptive wgcv", arguments("hybrid-flsqr") | {"sparse": {"lambda": "wgcv"}}
    yield "two cells", arguments("cir-flsqr", cells=2, steps=30)
    wide = dense.Fluxes(observations=70)
    for alpha in (1, "discrepancy"):
        given = {"A": wide.A, "b": wide.b, "smooth": wide.smooth | {"alpha": alpha}, **wide.given}
        yield f"data space, {alpha}", given | {"solver": {"stop_early": False}}


def in_stages(given, directory, *stages):
    """Each stage is a rank count and the arguments that end it. Rank 0 gets the last result."""
    world = MPI.COMM_WORLD
    for ranks, ending in stages:
        comm = world.Split(world.rank >= ranks)
        if world.rank < ranks:
            seen, ending = [], {"max_iterations": 40, "callback": lambda _: None} | ending
            told = ending["callback"]
            ending["callback"] = lambda p, seen=seen, told=told: seen.append(p.iteration) or told(p)
            result = solve(**given, **ending, comm=comm, directory=directory, resume=True)
        comm.Free()
        wait_for_all()
    return (result.solution, result.history, seen[0]) if world.rank == 0 else None


def all_ways():
    from distflex._run.storage import publish

    # Only checkpoints are under test, and these two would take most of the time.
    publish._draw = lambda *_: []
    publish.write_result = lambda *_: None
    warnings.simplefilter("ignore", ResultWarning)
    found = {}
    early, late = {"callback": stop_at(11)}, {"callback": stop_at(24)}
    ways = {
        "straight": [(2, {})],
        "same ranks": [(2, early), (2, {"max_iterations": 24}), (2, {})],
        "other ranks": [(2, early), (3, late), (1, {})],
    }
    for number, (name, given) in enumerate(cases()):
        for way, stages in ways.items():
            found[name, way] = in_stages(given, f"{number} {way}", *stages)
    return found


@pytest.mark.parametrize("case", dict(cases()))
def test_on_the_same_ranks_and_past_a_raised_cap_the_answer_is_identical(case):
    (expected, history, _), (solution, theirs, first) = (
        on_ranks(3, all_ways)[case, way] for way in ("straight", "same ranks")
    )
    assert first == 25
    assert np.array_equal(solution, expected)
    for name, values in history.items():
        assert np.array_equal(theirs[name], values), name


@pytest.mark.parametrize("case", dict(cases()))
def test_from_two_ranks_to_three_and_from_three_to_one(case):
    (expected, history, _), (solution, theirs, first) = (
        on_ranks(3, all_ways)[case, way] for way in ("straight", "other ranks")
    )
    assert first == 25
    assert distance(solution, expected) < 1e-8
    assert np.array_equal(theirs["products"], history["products"])
