"""What an iteration keeps and sends. Counts, never timings."""

import re
import tracemalloc

import numpy as np
import pytest
from mpi4py import MPI

import distflex
from distflex._run.forecast import kept_vectors
from distflex._run.supervisor import Supervisor
from distflex._solvers.methods import METHODS
from mpi_tests.cases import arguments
from mpi_tests.harness import command, on_ranks, results, sets
from tests import dense

QUIET = ("output.figure=false", "output.checkpoint_every=false", "solver.stop_early=false")


def watched(run, look):
    """What `look` makes of the search space after each iteration."""
    seen, observe = [], Supervisor.observe
    Supervisor.observe = lambda self, space: (seen.append(look(space)), observe(self, space))[1]
    try:
        run()
    finally:
        Supervisor.observe = observe
    return seen


def tally(space):
    unknowns, data = space.A.unknowns, space.A.data
    bases = space.state.bases.values()
    kept = [
        sum(basis.count for basis in bases if basis.layout is side) for side in (unknowns, data)
    ]
    covariance = space.problem.covariance is not None
    allowed = kept_vectors(
        space.settings, data.size, unknowns.size, covariance, space.state.iteration
    )
    return space.team.traffic["allreduces"], kept, allowed


def cases():
    for name in METHODS:
        yield name, arguments(name)
    yield "lo-cir alone", arguments("lo-cir") | {"smooth": None, "truth": None}
    wide = dense.Fluxes()
    for alpha in (1, "discrepancy"):
        given = {"A": wide.A, "b": wide.b, "smooth": wide.smooth | {"alpha": alpha}, **wide.given}
        yield f"data space, {alpha}", given | {"solver": {"stop_early": False}}


def tallies():
    return {
        name: watched(lambda given=given: distflex.solve(**given, max_iterations=25), tally)
        for name, given in cases()
    }


def vectors_allocated(*overrides):
    """The peak of NumPy's memory over a whole run, in this rank's vectors."""
    tracemalloc.start()
    size = ("example.size=1536", "solver.max_iterations=12")
    distflex.run_job(example="deblur", overrides=[*QUIET, *size, *overrides], overwrite=True)
    return MPI.COMM_WORLD.allreduce(tracemalloc.get_traced_memory()[1], MPI.MAX) / (8 * 1536**2 / 2)


@pytest.mark.parametrize("case", dict(cases()))
def test_a_method_keeps_no_more_vectors_than_its_formula(case):
    _, kept, allowed = map(np.array, zip(*on_ranks(2, tallies)[case], strict=True))
    assert np.all(kept <= allowed)
    assert kept.max(axis=0).sum() >= allowed.max(axis=0).sum() - 2


@pytest.mark.parametrize("case", dict(cases()))
def test_the_allreduces_of_an_iteration_do_not_grow_with_the_basis(case):
    counts = np.diff([count for count, _, _ in on_ranks(2, tallies)[case]])
    assert len(set(counts[1:])) == 1
    assert counts[-1] <= (4 if case.startswith("lo-cir") else 10)


@pytest.mark.parametrize(
    ("overrides", "limit"),
    [((), 30), (("solver.method=cir-flsqr", "solver.max_basis=8"), 3 * 8 + 15)],
    ids=["lo-cir", "cir-flsqr"],
)
def test_a_whole_run_stays_within_its_vectors(overrides, limit):
    assert limit / 3 < on_ranks(2, vectors_allocated, *overrides) <= limit


@pytest.mark.parametrize(
    "flags",
    [
        ["--example", "deblur", *sets("example.size=2500", "solver.max_iterations=3")],
        [
            "--example",
            "atmosphere-paper",
            *sets("example.observations=6000", "solver.max_iterations=3"),
        ],
    ],
    ids=["deblur", "atmosphere"],
)
def test_a_dry_run_predicts_the_memory_and_the_checkpoint(tmp_path, flags):
    flags = [*flags, "--output", tmp_path / "out", *sets("output.figure=false")]
    plan = command(0, *flags, "--dry-run", "--ranks", 2).stdout
    assert not (tmp_path / "out").exists()
    memory, checkpoint = (
        float(found[1]) * {"M": 1, "G": 1e3}[found[2]]
        for found in (re.search(rf"{name}: ([\d.]+) ([MG])B", plan) for name in ("rank", "size"))
    )
    command(2, *flags)
    assert memory == pytest.approx(results(tmp_path / "out")[1]["peak_memory_mb"], rel=0.25)
    written = sum(path.stat().st_size for path in tmp_path.glob("out/checkpoints/*/*"))
    assert checkpoint == pytest.approx(written / 1e6, rel=0.05)
