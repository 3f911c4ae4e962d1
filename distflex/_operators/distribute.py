"""From entries that any rank may read to a stored matrix with balanced shares.

The entries are read once. Their owners are not known until all have been counted, so meanwhile
they wait in piles, which are dealt around so that no rank holds much more than its share.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._kernels import kernels, stored
from .._parallel.layout import Layout, balanced_bounds
from .._parallel.team import Team
from .matrix import StoredMatrix
from .model import ModelPlan
from .pile import Batch, Pile, paged

# Yields this rank's part of the entries, in batches of (observation, index, value).
Entries = Callable[[], Iterator[Batch]]

# The solver's work on one unknown costs about as much as the products' work on so many entries.
UNKNOWN_COST = 6
_BINS = 2**16
_BATCH = 2**17
# The ranks meet after this many batches, to hear of errors and signals.
_ROUND = 8


def plan_matrix(
    team: Team,
    entries: Entries,
    observations: int,
    shape: tuple[int, ...],
    axis: int,
    pause: Callable[[], None],
) -> ModelPlan:
    """Read the entries. `pause` is called collectively between batches, and may raise."""
    length, size = shape[axis], math.prod(shape)
    counts, checksum, doubles = np.zeros(min(length, _BINS), np.int64), 0, 0
    pile, batches, more, turn = Pile(), _regular(entries()), True, 0
    while more:
        fresh, taken = Pile(), 0
        with team.together():
            while taken < _ROUND and (batch := next(batches, None)) is not None:
                rows, indices, values = batch
                stored.count_bins(indices, math.prod(shape[axis:]), counts)
                checksum += kernels.checksum(values, rows * size + indices, 0, 0, 0)
                values = _narrowed(values)
                doubles += values.itemsize == 8
                taken += 1
                if not team.is_planning:
                    fresh.add(rows, indices, values)
        turn += _deal(team, fresh, pile, turn)
        more = team.any(taken == _ROUND)
        pause()
    counts = team.sum(counts, np.int64)
    count, dtype = float(counts.sum()), np.float64 if team.any(doubles) else np.float32
    cost = counts + UNKNOWN_COST * size / len(counts)
    unknowns = Layout(team, shape, axis, balanced_bounds(cost, length, team.size))
    data = Layout.even(team, (observations,))
    is_built = False

    def routed(rows: np.ndarray, indices: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        owners, places = unknowns.locate(indices)
        rows, places = rows.astype(_index_type(observations)), places.astype(_index_type(size))
        return team.route(owners, rows, places, values.astype(dtype, copy=False))[1]

    def arrivals() -> Iterator[Sequence[np.ndarray]]:
        nothing = (np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        waiting, most = pile.drain(), int(team.max([len(pile.packs)])[0])
        for first in range(0, most, _ROUND):
            # One batch often goes to a single rank, but a round of them keeps all busy.
            yield from [routed(*next(waiting, nothing)) for _ in range(min(_ROUND, most - first))]
            pause()

    def build() -> StoredMatrix:
        nonlocal is_built
        if is_built or team.is_planning:
            raise RuntimeError("a plan's entries serve one matrix, and a dry run keeps none")
        is_built = True
        return StoredMatrix(unknowns, data, arrivals(), dtype)

    entry = np.dtype(dtype).itemsize + (2 if observations <= 2**16 else 4)
    return ModelPlan(
        unknowns,
        data,
        build,
        int(team.sum([checksum % 2**64], np.uint64)[0]),
        stored_bytes=entry * count + 8 * size,
        loading_bytes=(entry + 3) * count + 8 * size,
        work_bytes=8 * min(observations, count / team.size),
        largest_share=lambda ranks: np.diff(balanced_bounds(cost, length, ranks)).max() / length,
    )


def _deal(team: Team, fresh: Pile, pile: Pile, turn: int) -> bool:
    """Add what was just read to the piles. Returns whether it went to other ranks' piles.

    It stays where it is, unless that would leave some rank with well over the mean.
    """
    held = len(pile.packs) + len(fresh.packs)
    if not team.any(held > 1.1 * team.sum([held])[0] / team.size + _ROUND):
        pile.packs += fresh.packs
        return False
    for number in range(_ROUND):
        step = 1 + turn * _ROUND + number
        target, source = (team.rank + step) % team.size, (team.rank - step) % team.size
        pack = fresh.packs.popleft() if fresh.packs else np.empty(0, np.uint8)
        length = np.zeros(1, np.int64)
        team.swap({target: np.array([len(pack)], np.int64)}, {source: length})
        arrived = paged(int(length[0]), np.uint8)
        team.swap({target: pack}, {source: arrived})
        if len(arrived):
            pile.packs.append(arrived)
    return True


def _regular(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Batches of about one size, in 64-bit types, without zeros."""
    held: list[Batch] = []
    count = 0

    def joined() -> Batch:
        rows, indices, values = (
            np.concatenate(parts, dtype=kind, casting="unsafe")
            for parts, kind in zip(zip(*held, strict=True), ("i8", "i8", "f8"), strict=True)
        )
        held.clear()
        kept = slice(None) if values.all() else values != 0
        return rows[kept], indices[kept], values[kept]

    for rows, indices, values in batches:
        first = 0
        while first < len(values):
            piece = slice(first, first + _BATCH - count)
            held.append((rows[piece], indices[piece], values[piece]))
            first, count = piece.stop, (count + len(held[-1][2])) % _BATCH
            if count == 0:
                yield joined()
    if held:
        yield joined()


def _narrowed(values: np.ndarray) -> np.ndarray:
    """The values in single precision, if that changes none of them."""
    with np.errstate(over="ignore", under="ignore"):
        single = values.astype(np.float32)
    return single if np.array_equal(single, values) else values


def _index_type(count: int) -> type:
    return np.uint16 if count <= 2**16 else np.uint32 if count <= 2**32 else np.int64
