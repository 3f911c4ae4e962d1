"""The measurement of the noise, and the test for a stall, on several ranks and across a resume."""

from unittest import mock

import numpy as np
import pytest

from distflex import solve
from distflex._run import signals
from distflex._solvers.krylov.guard import GuardedSpace
from mpi_tests.harness import on_ranks
from tests import dense
from tests.dense import distance


def cases():
    A, b, _, sigma = dense.blurred_signal(90, 4, 0.05)
    yield "no sigma", {"A": A, "b": b}
    yield "data space", {"A": A[::2], "b": b[::2]}
    low = {"A": A, "b": b, "sigma": 0.6 * sigma}
    yield "small sigma", low | {"method": "hybrid-lsqr"}
    yield "restarted", low | {"method": "cir-flsqr", "max_iterations": 30}
    # One of three ranks has no unknowns.
    yield "two unknowns", low | {"A": A[:, [30, 60]], "sigma": 0.01, "method": "irw-flsqr"}
    A, b, _, sigma = dense.sparse_problem(40, 40, seed=1, noise=0.3)
    yield "stalled", {"A": A, "b": b, "sigma": sigma, "method": "irn-gmres", "max_iterations": 300}


def outcomes():
    results = {name: solve(**given) for name, given in cases()}
    return {name: (r.solution, r.reason, r.summary["notes"]) for name, r in results.items()}


def interrupted_while_measuring():
    given = dict(cases())["small sigma"] | {"directory": "out", "resume": True}
    measure = GuardedSpace._measure

    def signalled(self, steps):
        with mock.patch.object(signals, "received", lambda: self.team.rank == 1):
            return measure(self, steps)

    with mock.patch.object(GuardedSpace, "_measure", signalled):
        first = solve(**given)
    second = solve(**given)
    return first.status, first.iterations, second.solution, second.summary["notes"]


@pytest.mark.parametrize("case", dict(cases()))
def test_every_rank_count_takes_the_same_decision(case):
    (one, reason, notes), three = (on_ranks(ranks, outcomes)[case] for ranks in (1, 3))
    assert any("show" in note or "stalled" in note for note in notes)
    assert distance(three[0], one) < 1e-5
    assert three[1:] == (reason, notes)


def test_an_interrupted_measurement_is_repeated_on_resuming():
    status, iterations, solution, notes = on_ranks(3, interrupted_while_measuring)
    expected, _, expected_notes = on_ranks(3, outcomes)["small sigma"]
    assert (status, iterations) == ("interrupted", 16)
    assert np.allclose(solution, expected, rtol=0, atol=1e-4)
    assert notes == expected_notes
