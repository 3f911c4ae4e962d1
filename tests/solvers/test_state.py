"""Records keep their stored names, whatever their fields are called."""

from dataclasses import dataclass

import numpy as np
import pytest
from mpi4py import MPI

from distflex._parallel.layout import Layout
from distflex._parallel.team import Team
from distflex._run.storage.checkpoints import Checkpoints
from distflex._solvers.state import State, stored_as


@dataclass
class Renamed:
    count: int = stored_as("n", 0)
    gram: np.ndarray = stored_as("G", np.zeros((0, 0)))
    is_done: bool = False


@pytest.mark.parametrize("is_kept_first", [True, False])
def test_a_renamed_field_is_read_and_written_under_its_stored_name(is_kept_first):
    state = State()
    if is_kept_first:
        state.keep(Renamed())
    state.restore({"n": 3.0, "G": np.eye(2), "is_done": 1.0})
    record = state.keep(Renamed())
    assert record.count == 3 and isinstance(record.count, int)
    assert record.gram.shape == (2, 2) and record.is_done is True
    assert set(state.values()) == {"n", "G", "is_done"}


def test_two_records_cannot_share_a_stored_name():
    @dataclass
    class Other:
        n: int = 0

    state = State()
    state.keep(Renamed())
    with pytest.raises(AssertionError, match="stored name"):
        state.keep(Other())


@dataclass
class Count:
    done: int = 0


def test_saved_work_lasts_until_what_it_depends_on_changes(tmp_path):
    team = Team(MPI.COMM_SELF)
    unknowns = Layout.even(team, (5,))
    data = Layout.even(team, (3,))
    other = Layout.even(team, (2, 4), axis=1)

    def work_of(state, size):
        outer = state.work("outer", size=size, names=("a", "b"))
        inner = outer.work("inner")
        return outer.keep(Count()), inner.keep(Count()), inner.vector("x", other)

    first = State()
    outer, inner, x = work_of(first, 0.1)
    outer.done = 2
    inner.done = 3
    x[:] = np.arange(8)
    Checkpoints(tmp_path, unknowns, data).save(first, {})

    def resumed_with(size):
        state = State()
        Checkpoints(tmp_path, unknowns, data).load(state, lambda manifest: None, print)
        outer, inner, x = work_of(state, size)
        return outer.done, inner.done, x.sum()

    assert resumed_with(0.1 + 1e-16) == (2, 3, 28)
    assert resumed_with(0.1001) == (0, 0, 0)
