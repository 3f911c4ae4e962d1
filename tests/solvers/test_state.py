"""Records keep their stored names, whatever their fields are called."""

from dataclasses import dataclass

import numpy as np
import pytest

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
