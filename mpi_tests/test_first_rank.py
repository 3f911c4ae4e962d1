"""What rank 0 holds and hears outside the iterations, and who reads a file. Counts, not times."""

import gzip
import tracemalloc
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy import io, sparse

import distflex
from distflex._files.source import Source
from distflex._grid.grid import Grid
from distflex._job.job import Job
from distflex._parallel.layout import Field, Layout
from distflex._parallel.team import Team
from distflex._problem.fields import read_on_grid
from distflex._problem.reading import Reading
from distflex._results.variables import ResultVariable
from distflex._run.storage.result_file import write_result
from mpi_tests.harness import on_ranks, results
from tests.dense import distance

RANKS = 8
# The layout's shape, the axis that is cut, and the shape in the file.
SHAPES = {
    "one step": ((1, 2**22), 1, (1, 2**10, 2**12)),
    "steps": ((37, 1200), 1, (37, 30, 40)),
    "flat": ((37, 1200), 1, (44_400,)),
    "image": ((90, 7, 100), 0, (90, 7, 100)),
    "tiny": ((2, 3), 1, (2, 3)),
}
ONE_STREAM = ("table.txt", "dense.npz", "sparse.npz", "packed.mat", "packed.mtx.gz")
READERS = {
    **{f"matrix={name}": 1 for name in ONE_STREAM},
    **{f"matrix={name}": RANKS for name in ("plain.npy", "plain.mat")},
    **{"strips=packed.mat": 1, "strips=plain.mat": RANKS},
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
        variables = {"x": ResultVariable(dims, Field(layout, layout.indices() + 0.5))}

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
    return found | matrices(team)


def matrices(team):
    """For each file of one matrix: how many ranks read its entries, and the solution's error."""
    rng = np.random.default_rng(1)
    A, b = rng.random((30, 6)) * (rng.random((30, 6)) < 0.7), rng.random(30)

    def write():
        np.save("b.npy", b), np.save("plain.npy", A), np.savetxt("table.txt", A)
        np.savez_compressed("dense.npz", A), sparse.save_npz("sparse.npz", sparse.csr_array(A))
        for name, is_packed in (("packed.mat", True), ("plain.mat", False)):
            io.savemat(name, {"A": sparse.csc_matrix(A)}, do_compression=is_packed)
        with gzip.open("packed.mtx.gz", "wb") as file:
            io.mmwrite(file, sparse.coo_array(A))
        Path("job.toml").write_text(
            'data = {values = "b.npy", sigma = 1}\nsmooth.sigma = 1\nsolver.tolerance = 1e-10\n'
            "output.figure = false"
        )

    team.first(write)
    found, exact = {}, np.linalg.solve(A.T @ A + np.eye(6), A.T @ b)
    for key in READERS:
        with mock.patch.object(
            Source, "entries", autospec=True, side_effect=Source.entries
        ) as read:
            distflex.run_job("job.toml", overrides=[f"model.{key}"], directory="o", overwrite=True)
        solution = team.first(lambda: results("o")[0]["solution"].ravel())
        found[key] = team.sum([read.call_count])[0], distance(solution, exact)
    return found


def compressed(team):
    """How many ranks open a compressed array, and the error of their shares."""
    values = np.random.default_rng(0).random((5, 60))
    team.first(lambda: io.savemat("x.mat", {"x": values.T}, do_compression=True))
    layout, grid = uneven(team, values.shape, 1), Grid(values.shape, is_image=False)
    reading = Reading(Job("x", Path()), team)
    with mock.patch.object(Path, "open", autospec=True, side_effect=Path.open) as opened:
        share = read_on_grid(reading, str(Path("x.mat").absolute()), "x", layout, grid).full()
    return team.sum([opened.called])[0], team.peak(share - values.ravel()[layout.indices()])


@pytest.mark.parametrize("name", SHAPES)
def test_a_result_reaches_the_first_rank_along_a_tree(name):
    found = on_ranks(RANKS, written)[name]
    assert found["is_right"] and found["heard"] == np.log2(RANKS)


def test_no_rank_holds_a_whole_time_step_while_it_is_written():
    assert on_ranks(RANKS, written)["one step"]["held"] < 0.25


def test_one_rank_unpacks_a_small_compressed_array():
    assert on_ranks(RANKS, written)["compressed"] == (1, 0)


@pytest.mark.parametrize("key", READERS)
def test_a_matrix_is_read_in_parts_only_where_they_can_be_reached(key):
    readers, error = on_ranks(RANKS, written)[key]
    assert readers == READERS[key] and error < 1e-8
