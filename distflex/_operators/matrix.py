"""A stored matrix, split by unknowns, so that only data-sized vectors travel.

A rank keeps the columns of its own unknowns, in compressed sparse column form. Those columns touch
some of the observations, which are its *near* ones. For Ax, each rank sums its columns into the
near observations and sends the sums to their owners. For Aᵀy, it fetches the near entries of y.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._kernels import stored
from .._parallel.exchange import Exchange
from .._parallel.layout import Layout
from .pile import Batch, Pile, paged

if TYPE_CHECKING:
    from scipy.sparse import csc_array

__all__ = ["Batch", "StoredMatrix"]

# The C kernels serve one of these numbers of vectors in a pass over the matrix.
_WIDTHS = (1, 4, 8, 16)
# They read this many entries at a time, so as many zeros follow the last entry.
_SPARE_ENTRIES = 8
# Once the ranks touch this fraction of the observations, on average, one collective over all the
# observations beats a message to every rank.
_MOSTLY_NEAR = 0.75
# A slab of columns has about this many entries, so that it is sorted within the cache. It has at
# most 2 to this power of columns, since an entry's column within its slab is kept in one byte.
_SLAB_ENTRIES = 2**18
_SLAB_BITS = 8
# A table of every observation's place among the near ones is faster than a search. It is made if
# there are so many entries for each observation, so that its memory is negligible.
_ENTRIES_FOR_TABLE = 64
# An entry takes at least this many bytes of a pack.
_LEAST_ENTRY_BYTES = 6
_CACHE_LINE_NUMBERS = 8


class StoredMatrix:
    """This rank's columns, in the narrowest types that lose nothing.

    Column j has the entries starts[j]:starts[j + 1] of `index` and `values`. `index` counts within
    the observations in `seen`, or within all of them if that is None.

    `pile` is emptied. Its columns are places in this rank's share, and its values fit `dtype`.
    """

    def __init__(self, unknowns: Layout, data: Layout, pile: Pile, dtype: type) -> None:
        self.unknowns = unknowns
        self.data = data
        team = data.team
        self.starts = np.zeros(unknowns.local_size + 1, np.int64)
        seen = _tally(pile, self.starts[1:], data.size)
        np.cumsum(self.starts, out=self.starts)

        self.seen = None
        self._exchange = None
        self._near_count = data.size
        if team.sum([len(seen)])[0] < _MOSTLY_NEAR * team.size * data.size:
            self.seen = seen
            self._exchange = Exchange(team, *data.locate(seen))
            self._near_count = len(seen)
        if team.any(self._near_count > 2**32):
            raise MemoryError("one rank's columns reach over 2³² observations")
        self._share_sizes = np.diff(data.bounds) * data.inner

        count = int(self.starts[-1])
        index_type = np.uint16 if self._near_count <= 2**16 else np.uint32
        self._padded_index = paged(count + _SPARE_ENTRIES, index_type)
        self._padded_values = paged(count + _SPARE_ENTRIES, dtype)
        self.index = self._padded_index[:count]
        self.values = self._padded_values[:count]
        self._fill(pile)

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        self.forward_block(x[:, None], out[:, None])

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        self.adjoint_block(y[:, None], out[:, None])

    def forward_block(self, X: np.ndarray, out: np.ndarray) -> None:
        """out = A·X, for a C-contiguous X with a column for each vector."""
        for first, used, width in _passes(X.shape[1]):
            near = _aligned_zeros(self._near_count, width)
            self._local_product(X, first, near, forward=True)
            own = np.zeros((len(out), width))
            if self._exchange is None:
                self.data.team.sum_to_owners(near, self._share_sizes * width, own)
            else:
                self._exchange.add(near, own)
            out[:, first : first + used] = own[:, :used]

    def adjoint_block(self, Y: np.ndarray, out: np.ndarray) -> None:
        """out = Aᵀ·Y, for a C-contiguous `out` with a column for each vector."""
        for first, used, width in _passes(Y.shape[1]):
            own = np.zeros((len(Y), width))
            own[:, :used] = Y[:, first : first + used]
            near = _aligned_zeros(self._near_count, width)
            if self._exchange is None:
                self.data.team.allgather(own, self._share_sizes * width, near)
            else:
                near[:] = self._exchange.fetch(own)
            self._local_product(out, first, near, forward=False)

    def columns(self, places: np.ndarray) -> "csc_array":
        """The columns at these places of the share, over all observations. Not collective."""
        from scipy.sparse import csc_array

        places = np.asarray(places, np.int64)
        lengths = self.starts[places + 1] - self.starts[places]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        # An entry lies as far into its stored column as into the new one.
        entries = np.repeat(self.starts[places] - starts[:-1], lengths) + np.arange(starts[-1])
        rows = self.index[entries].astype(np.int64)
        if self.seen is not None:
            rows = self.seen[rows]
        values = self.values[entries].astype(np.float64)
        chosen = csc_array((values, rows, starts), shape=(self.data.size, len(places)))
        chosen.sum_duplicates()
        return chosen

    def _fill(self, pile: Pile) -> None:
        """Sort the entries first into slabs of columns, and then within each slab.

        A sort straight into columns would touch every page while the pile is still whole.
        """
        count = len(self.values)
        columns_per_slab = _SLAB_ENTRIES * self.unknowns.local_size // max(count, 1)
        slab_bits = min(max(columns_per_slab.bit_length() - 1, 0), _SLAB_BITS)
        slab_ends = self.starts[:: 2**slab_bits].copy()  # They grow as the slabs fill.
        column_in_slab = paged(count, np.uint8)

        place_in_seen = None
        if self.seen is not None and _ENTRIES_FOR_TABLE * self.data.size < count:
            place_in_seen = np.zeros(self.data.size, np.int64)
            place_in_seen[self.seen] = np.arange(len(self.seen))

        entries = (self.index, self.values, column_in_slab)
        while pile:
            stored.append(pile.popleft(), self.seen, place_in_seen, slab_bits, slab_ends, *entries)
        stored.sort_slabs(self.starts, *entries, slab_bits)

    def _local_product(self, X: np.ndarray, first: int, near: np.ndarray, forward: bool) -> None:
        """Between the near observations and as many columns of X, from column `first` on."""
        matrix = (self.starts, self._padded_index, self._padded_values)
        stored.product(*matrix, X, X.shape[1], first, near, near.shape[1], forward)


def _passes(vectors: int) -> Iterator[tuple[int, int, int]]:
    """For each pass over the matrix: its first vector, how many it takes, and its width."""
    widest = _WIDTHS[-1]
    for first in range(0, vectors, widest):
        used = min(vectors - first, widest)
        yield first, used, min(width for width in _WIDTHS if width >= used)


def _aligned_zeros(rows: int, width: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no row of eight lies across two."""
    if width == 1:
        return np.zeros((rows, 1))
    room = np.zeros(rows * width + _CACHE_LINE_NUMBERS)
    skipped = -(room.ctypes.data // room.itemsize) % _CACHE_LINE_NUMBERS
    return room[skipped : skipped + rows * width].reshape(rows, width)


def _tally(pile: Pile, counts: np.ndarray, observations: int) -> np.ndarray:
    """Add the number of entries of each column to `counts`. Returns the observations that any
    entry belongs to, in order."""
    if observations < sum(len(pack) for pack in pile):
        is_seen = np.zeros(observations, np.uint8)
        for pack in pile:
            stored.tally(pack, counts, is_seen, None)
        return np.flatnonzero(is_seen)

    # A flag for each observation would take more memory than the entries, so list them instead.
    seen = [np.empty(0, np.int64)]
    for pack in pile:
        rows = np.empty(len(pack) // _LEAST_ENTRY_BYTES, np.int64)
        listed = stored.tally(pack, counts, None, rows)
        seen.append(np.unique(rows[:listed]))
    return np.unique(np.concatenate(seen))
