"""What rank 0 holds and hears outside the iterations, and who reads a file. Counts, not times."""

import tracemalloc
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy import io

from distflex._coordinates.grid import Grid
from distflex._inputs.fields import read_share
from distflex._io.result_file import Variable, write_result
from distflex._parallel.layout import Field, Layout
from distflex._parallel.team import Team
from mpi_tests.harness import on_ranks

RANKS = 8
# The layout's shape, the axis that is cut, and the shape in the file.
SHAPES = {
    "one step": ((1, 2**22), 1, (1, 2**10, 2**12)),
    "steps": ((37, 1200), 1, (37, 30, 40)),
    "flat": ((37, 1200), 1, (44_400,)),
    "image": ((90, 7, 100), 0, (90, 7, 100)),
    "tiny": ((2, 3), 1, (2, 3)),
}


def uneven(team, shape, axis):
    """The second rank has nothing."""
    bounds = np.linspace(0, shape[axis], team.size).astype(int)
    return Layout(team, shape, axis, np.insert(bounds, 1, bounds[1]))


def written():
    team, found, swap = Team(MPI.COMM_WORLD), {}, Team.swap
    for name, (shape, axis, stored) in SHAPES.items():
        layout, heard = uneven(team, shape, axis), set()
        dims = {f"axis{n}": length for n, length in enumerate(stored)}
        variables = {"x": Variable(dims, Field(layout, layout.indices() + 0.5))}

        def listening(team, sends, receives, heard=heard):
            heard.update(receives)
            swap(team, sends, receives)

        tracemalloc.start()
        with mock.patch.object(Team, "swap", listening):
            write_result(Path("result.nc"), team, variables, {})
        held = team.max([tracemalloc.get_traced_memory()[1]])[0] / (8 * layout.size)
        tracemalloc.stop()
        if team.rank == 0:
            with h5py.File("result.nc") as file:
                is_right = np.array_equal(file["x"], np.arange(layout.size).reshape(stored) + 0.5)
            found[name] = {"is_right": is_right, "heard": len(heard), "held": held}
    found["compressed"] = compressed(team)
    return found


def compressed(team):
    """How many ranks open a compressed array, and the error of their shares."""
    values = np.random.default_rng(0).random((5, 60))
    team.first(lambda: io.savemat("x.mat", {"x": values.T}, do_compression=True))
    layout, grid = uneven(team, values.shape, 1), Grid(values.shape, is_image=False)
    with mock.patch.object(Path, "open", autospec=True, side_effect=Path.open) as opened:
        share = read_share(str(Path("x.mat").absolute()), "x", layout, grid).full()
    return team.sum([opened.called])[0], team.peak(share - values.ravel()[layout.indices()])


@pytest.mark.parametrize("name", SHAPES)
def test_a_result_reaches_the_first_rank_along_a_tree(name):
    found = on_ranks(RANKS, written)[name]
    assert found["is_right"] and found["heard"] == np.log2(RANKS)


def test_no_rank_holds_a_whole_time_step_while_it_is_written():
    assert on_ranks(RANKS, written)["one step"]["held"] < 0.25


def test_one_rank_unpacks_a_small_compressed_array():
    assert on_ranks(RANKS, written)["compressed"] == (1, 0)
