"""From entries that any rank may read to a stored matrix with balanced shares.

The entries are read once, in three steps:

1. Each rank packs what it reads, and counts the entries of each part of the grid. Their owners are
   not known yet, so the packs wait in piles. They are dealt around so that no pile grows too tall.
2. The unknowns are cut into shares of equal cost.
3. When the matrix is built, each entry is sent to the owner of its unknown.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._kernels import stored
from .._parallel.layout import Layout, balanced_bounds
from .._parallel.team import Team, by_rank
from .matrix import StoredMatrix
from .model import DenseSize, ModelPlan
from .pile import PACK_BYTES, Batch, Packer, Pile, paged

# Yields this rank's part of the entries, in batches of (observation, index, value).
Entries = Callable[[], Iterator[Batch]]

# The solver's work on one unknown costs about as much as the products' work on so many entries.
UNKNOWN_COST = 6
# The entries are counted in so many bins along the cut axis at most, which keeps the counts small.
_MOST_BINS = 2**16
# The ranks meet after this many packs, to hear of errors and signals.
_PACKS_PER_ROUND = 8
# A pile may be this many times the mean, and one round more, before the packs are dealt around.
_TALLEST_PILE = 1.1
# While the matrix is built, an entry takes so many more bytes than it will in the end.
_LOADING_BYTES = 3


def plan_matrix(
    team: Team,
    entries: Entries,
    observations: int,
    shape: tuple[int, ...],
    axis: int,
    pause: Callable[[], None],
) -> ModelPlan:
    """Steps 1 and 2, for unknowns of a `shape` that is cut along `axis`. Collective.

    `pause` is called collectively between batches, and may raise.
    """
    length = shape[axis]
    size = math.prod(shape)
    packer = Packer(size, math.prod(shape[axis:]), min(length, _MOST_BINS))
    pile = _pile_up(team, packer.packs(entries()), pause)

    counts = team.sum(packer.counts, np.int64)
    costs = counts + UNKNOWN_COST * size / len(counts)
    unknowns = Layout(team, shape, axis, balanced_bounds(costs, length, team.size))
    data = Layout.even(team, (observations,))
    dtype = np.float64 if team.any(packer.value_bytes == 8) else np.float32
    is_built = False

    def build() -> StoredMatrix:
        nonlocal is_built
        if is_built or team.is_planning:
            raise RuntimeError("a plan's entries serve one matrix, and a dry run keeps none")
        is_built = True
        return StoredMatrix(unknowns, data, _deliver(pile, unknowns, pause), dtype)

    def largest_share(ranks: int) -> float:
        return np.diff(balanced_bounds(costs, length, ranks)).max() / length

    nonzeros = float(counts.sum())
    index_bytes = 2 if observations <= 2**16 else 4
    stored_bytes = (np.dtype(dtype).itemsize + index_bytes) * nonzeros + 8 * size
    entry_count = float(observations) * size  # at most, and with the zeros
    return ModelPlan(
        unknowns,
        data,
        build,
        packer.fingerprint.finish(team),
        stored_bytes=stored_bytes,
        loading_bytes=stored_bytes + _LOADING_BYTES * nonzeros,
        work_bytes=8 * min(observations, nonzeros / team.size),
        largest_share=largest_share,
        dense=DenseSize(observations, entry_count, np.dtype(dtype).itemsize * entry_count),
    )


def _pile_up(team: Team, packs: Iterator[np.ndarray], pause: Callable[[], None]) -> Pile:
    """Read all the packs, in rounds. A dry run keeps none of them."""
    pile = Pile()
    deals = 0
    has_more = True
    while has_more:
        with team.together():
            fresh = Pile(itertools.islice(packs, _PACKS_PER_ROUND))
        has_more = team.any(len(fresh) == _PACKS_PER_ROUND)
        if not team.is_planning:
            height = len(pile) + len(fresh)
            mean_height = team.sum([height])[0] / team.size
            if team.any(height > _TALLEST_PILE * mean_height + _PACKS_PER_ROUND):
                _deal(team, fresh, pile, first_shift=1 + deals * _PACKS_PER_ROUND)
                deals += 1
            else:
                pile += fresh
        pause()
    return pile


def _deal(team: Team, fresh: Pile, pile: Pile, first_shift: int) -> None:
    """Send each fresh pack one rank further ahead than the last, and pile up those that arrive."""
    for shift in range(first_shift, first_shift + _PACKS_PER_ROUND):
        receiver = (team.rank + shift) % team.size
        sender = (team.rank - shift) % team.size
        pack = fresh.popleft() if fresh else np.empty(0, np.uint8)
        length = np.zeros(1, np.int64)
        team.swap({receiver: np.array([len(pack)], np.int64)}, {sender: length})
        arrived = paged(int(length[0]), np.uint8)
        team.swap({receiver: pack}, {sender: arrived})
        if len(arrived):
            pile.append(arrived)


def _deliver(pile: Pile, unknowns: Layout, pause: Callable[[], None]) -> Pile:
    """Step 3. It empties the piles, and returns this rank's entries by their places."""
    team = unknowns.team
    if team.size == 1:
        return pile
    delivered = Pile()
    while team.any(pile):
        packed, bytes_going = _sort_by_owner(pile, unknowns)
        bytes_coming = team.announce(bytes_going)
        # All may send to one rank, which must be able to free what it got in small steps. So the
        # senders are put in groups of about one round's bytes, with a pack for each group.
        groups = np.cumsum(bytes_coming) // (_PACKS_PER_ROUND * PACK_BYTES)
        receives: dict[int, np.ndarray] = {}
        for group in np.unique(groups[bytes_coming > 0]):
            sizes = np.where(groups == group, bytes_coming, 0)
            delivered.append(paged(int(sizes.sum()), np.uint8, at_once=True))
            receives |= by_rank(delivered[-1], sizes)
        team.swap(by_rank(packed, bytes_going), receives)
        pause()
    return delivered


def _sort_by_owner(pile: Pile, unknowns: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Take a round of packs off the pile. One pack often goes to a single rank, but a round keeps
    all busy. Returns their entries, packed in the order of the ranks, and the bytes for each."""
    packs = Pile(pile.popleft() for _ in range(min(_PACKS_PER_ROUND, len(pile))))
    cuts = unknowns.bounds * unknowns.inner
    sizes = np.zeros(unknowns.team.size, np.int64)
    for pack in packs:
        stored.split(pack, cuts, sizes, None)  # With nowhere to write, it only counts.
    packed = np.empty(sizes.sum(), np.uint8)
    ends = np.cumsum(sizes) - sizes  # They grow as the ranks' pieces fill.
    while packs:
        stored.split(packs.popleft(), cuts, ends, packed)
    return packed, sizes
