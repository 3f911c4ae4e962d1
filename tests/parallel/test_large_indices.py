"""Index arithmetic past 2³¹ and 2³², against Python's own integers. Nothing that large is made."""

from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from distflex._kernels import kernels, stored
from distflex._operators.distribute import plan_matrix
from distflex._operators.pile import Packer, paged
from distflex._parallel.layout import Layout
from distflex._parallel.random import noise
from distflex._parallel.team import Team
from distflex._run.storage import shards

RANKS = 2**20


def last_rank(shape, axis):
    return Layout.even(SimpleNamespace(rank=RANKS - 1, size=RANKS), shape, axis)


@pytest.mark.parametrize(
    ("shape", "axis"), [((7 * 2**31 + 5,), 0), ((3000, 5_000_011), 1), ((3_000_017, 4099), 0)]
)
def test_a_share_knows_its_indices_and_their_owner(shape, axis):
    layout = last_rank(shape, axis)
    first, length = (RANKS - 1) * shape[axis] // RANKS, shape[axis]
    outer, inner = (shape[0], 1) if axis else (1, layout.size // length)
    expected = [
        (step * length + at) * inner + i
        for step in range(outer)
        for at in range(first, length)
        for i in range(inner)
    ]
    assert layout.indices().tolist() == expected and expected[-1] == layout.size - 1 > 2**33
    owners, places = layout.locate(np.array(expected)[::-1])
    assert set(owners) == {RANKS - 1} and places[::-1].tolist() == list(range(len(expected)))
    assert layout.locate(np.array([expected[0] - 1]))[0] == [RANKS - 2]
    assert len(np.unique(noise(layout, seed=1))) == len(expected)

    rows = np.ones((2, outer, length - first, inner))
    start = shards.zlib.crc32(b"V") << 28
    keys = np.array([start + j * layout.size + index for j in range(2) for index in expected])
    keyed = kernels.checksum(rows.ravel(), keys, 0, 0, 0)
    assert shards._checksum("V", rows, layout, first) % 2**64 == keyed


def test_entries_keep_their_positions_on_the_way_to_their_owners():
    """The steps include those on both sides of the longest that fits in a word."""
    steps = np.cumsum([0, 16383, 16384, 16385, -16383, -16384, -16385])
    rows = np.array([2**33, 0, 2**62, 7, *(2**31 + steps), *[5] * 7])
    places = np.array([5, 40_000, 0, 3, *[9] * 7, *steps])
    cuts, ends = np.array([0, 2**40, 2**40 + 50_000]), np.zeros(2, np.int64)
    packer = Packer(cuts[-1], cuts[-1], 8)
    (pack,) = packer.packs([(rows, cuts[1] + places, np.ones(len(rows)))])
    stored.split(pack, cuts, ends, code := np.empty(1000, np.uint8))
    counts, found = np.zeros(50_000, np.int64), np.zeros(1000, np.int64)
    assert ends[0] == 0 and stored.tally(code[: ends[1]], counts, None, found) == len(rows)
    assert found[: len(rows)].tolist() == rows.tolist()
    assert np.array_equal(counts, np.bincount(places, minlength=50_000))


def test_a_plan_tells_entries_at_large_indices_apart():
    team, shape = Team(MPI.COMM_SELF), (3, 2**33)
    team.is_planning = True
    rows, indices = np.array([2**32 + 1, 1]), np.array([3 * 2**33 - 1, 2**33 + 2**31])

    def checksum(shift):
        batch = (rows, indices - shift, np.ones(2))
        return plan_matrix(team, lambda: iter([batch]), 2**33, shape, 1, lambda: None).checksum[
            "checksum"
        ]

    assert len({checksum(shift) for shift in (0, 2**31, 2**32)}) == 3
    list((packer := Packer(3 * 2**33, 2**33, 8)).packs([(rows, indices, np.ones(2))]))
    assert packer.counts.tolist() == [0, 0, 1, 0, 0, 0, 0, 1]


@pytest.mark.parametrize("width", [1, 8])
def test_a_product_reaches_entries_past_the_first_2_to_the_31(width):
    first = 2**31 + 3
    try:
        index, values = paged(first + 20, np.uint16), paged(first + 20, np.float32)
    except MemoryError:
        pytest.skip("this machine will not reserve 13 GB")
    index[first : first + 3], values[first : first + 3] = (0, 1, 1), (2, 3, 5)
    matrix, x = (first + np.array([0, 2, 3]), index, values), np.ones((2, width))
    stored.product(*matrix, x, width, 0, near := np.zeros((2, width)), width, True)
    stored.product(*matrix, x, width, 0, near, width, False)
    assert (near == [[2], [8]]).all() and (x == [[28], [40]]).all()
