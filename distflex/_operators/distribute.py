"""From entries that any rank may read to a stored matrix with balanced shares.

The entries are read once. Their owners are not known until all have been counted, so meanwhile
they wait in piles, which are dealt around so that no rank holds much more than its share.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._kernels import stored
from .._parallel.layout import Layout, balanced_bounds
from .._parallel.team import Team, by_rank
from .matrix import StoredMatrix
from .model import ModelPlan
from .pile import PACK_BYTES, Batch, Packer, Pile, paged

# Yields this rank's part of the entries, in batches of (observation, index, value).
Entries = Callable[[], Iterator[Batch]]

# The solver's work on one unknown costs about as much as the products' work on so many entries.
UNKNOWN_COST = 6
_BINS = 2**16
# The ranks meet after this many packs, to hear of errors and signals.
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
    packer = Packer(size, math.prod(shape[axis:]), min(length, _BINS))
    pile, packs, more, turn = Pile(), packer.packs(entries()), True, 0
    while more:
        with team.together():
            fresh = Pile(itertools.islice(packs, _ROUND))
        more = team.any(len(fresh) == _ROUND)
        if not team.is_planning:
            turn += _deal(team, fresh, pile, turn)
        pause()
    counts = team.sum(packer.counts, np.int64)
    count = float(counts.sum())
    dtype = np.float64 if team.any(packer.value_bytes == 8) else np.float32
    cost = counts + UNKNOWN_COST * size / len(counts)
    unknowns = Layout(team, shape, axis, balanced_bounds(cost, length, team.size))
    data = Layout.even(team, (observations,))
    is_built = False

    def build() -> StoredMatrix:
        nonlocal is_built
        if is_built or team.is_planning:
            raise RuntimeError("a plan's entries serve one matrix, and a dry run keeps none")
        is_built = True
        return StoredMatrix(unknowns, data, _delivered(pile, unknowns, pause), dtype)

    entry = np.dtype(dtype).itemsize + (2 if observations <= 2**16 else 4)
    return ModelPlan(
        unknowns,
        data,
        build,
        packer.fingerprint.finish(team),
        stored_bytes=entry * count + 8 * size,
        loading_bytes=(entry + 3) * count + 8 * size,
        work_bytes=8 * min(observations, count / team.size),
        largest_share=lambda ranks: np.diff(balanced_bounds(cost, length, ranks)).max() / length,
    )


def _deal(team: Team, fresh: Pile, pile: Pile, turn: int) -> bool:
    """Add what was just read to the piles. Returns whether it went to other ranks' piles.

    It stays where it is, unless that would leave some rank with well over the mean.
    """
    held = len(pile) + len(fresh)
    if not team.any(held > 1.1 * team.sum([held])[0] / team.size + _ROUND):
        pile += fresh
        return False
    for number in range(_ROUND):
        step = 1 + turn * _ROUND + number
        target, source = (team.rank + step) % team.size, (team.rank - step) % team.size
        pack = fresh.popleft() if fresh else np.empty(0, np.uint8)
        length = np.zeros(1, np.int64)
        team.swap({target: np.array([len(pack)], np.int64)}, {source: length})
        arrived = paged(int(length[0]), np.uint8)
        team.swap({target: pack}, {source: arrived})
        if len(arrived):
            pile.append(arrived)
    return True


def _delivered(pile: Pile, unknowns: Layout, pause: Callable[[], None]) -> Pile:
    """Empty the piles. Returns the entries of this rank, by their places in its share."""
    team, cuts, mine = unknowns.team, unknowns.bounds * unknowns.inner, Pile()
    if team.size == 1:
        return pile
    while team.any(pile):
        # One pack often goes to a single rank, but a round of them keeps all busy.
        packs = [pile.popleft() for _ in range(min(_ROUND, len(pile)))]
        going = np.zeros(team.size, np.int64)
        for pack in packs:
            stored.split(pack, cuts, going, None)
        code, ends = np.empty(going.sum(), np.uint8), np.cumsum(going) - going
        while packs:
            stored.split(packs.pop(0), cuts, ends, code)
        coming = team.announce(going)
        # All may send to one rank, which must be able to free what it got in small steps.
        groups, receives = np.cumsum(coming) // (_ROUND * PACK_BYTES), dict[int, np.ndarray]()
        for group in np.unique(groups[coming > 0]):
            sizes = coming * (groups == group)
            mine.append(paged(int(sizes.sum()), np.uint8, True))
            receives |= by_rank(mine[-1], sizes)
        team.swap(by_rank(code, going), receives)
        pause()
    return mine
