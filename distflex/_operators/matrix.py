"""A stored matrix, split by unknowns, so that only data-sized vectors travel."""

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

# A pass over the matrix serves one of these numbers of vectors.
_WIDTHS = (1, 4, 8, 16)
_SLAB = 2**18
_SPARE = 8  # zeros past the last entry, which the kernels read


class StoredMatrix:
    """Each rank keeps the columns of its unknowns, in the narrowest types that lose nothing.

    `pile` is emptied. Its columns are places in this rank's share, and its values fit `dtype`.
    `index` counts within the observations in `seen`, or within all of them if that is None.
    """

    def __init__(self, unknowns: Layout, data: Layout, pile: Pile, dtype: type) -> None:
        self.unknowns, self.data, team = unknowns, data, data.team
        self.starts = np.zeros(unknowns.local_size + 1, np.int64)
        seen = _tally(pile, self.starts[1:], data.size)
        np.cumsum(self.starts, out=self.starts)
        # Where ranks see most observations, one collective beats a message to every rank.
        self._exchange = self.seen = None
        self._counts = np.diff(data.bounds) * data.inner
        if team.sum([len(seen)])[0] < 0.75 * team.size * data.size:
            self._exchange, self.seen = Exchange(team, *data.locate(seen)), seen
        self._near_size = data.size if self.seen is None else len(seen)
        if team.any(self._near_size > 2**32):
            raise MemoryError("one rank's columns reach over 2³² observations")
        count = int(self.starts[-1])
        index = paged(count + _SPARE, np.uint16 if self._near_size <= 2**16 else np.uint32)
        values = paged(count + _SPARE, dtype)
        self._arrays = (self.starts, index, values)
        self.index, self.values = index[:count], values[:count]
        self._fill(pile)

    def _fill(self, pile: Pile) -> None:
        """Sort the entries first into slabs of columns, and then within each slab.

        A sort straight into columns would touch every page while the pile is still whole.
        """
        per_slab = _SLAB * self.unknowns.local_size // max(len(self.values), 1)
        shift = min(8, max(per_slab.bit_length() - 1, 0))
        ends, offsets = self.starts[:: 2**shift].copy(), paged(len(self.values), np.uint8)
        numbers = None
        if self.seen is not None and 64 * self.data.size < len(self.values):
            numbers = np.zeros(self.data.size, np.int64)
            numbers[self.seen] = np.arange(len(self.seen))
        while pile:
            stored.append(
                pile.popleft(), self.seen, numbers, shift, ends, self.index, self.values, offsets
            )
        stored.sort_slabs(self.starts, self.index, self.values, offsets, shift)

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        self.forward_block(x[:, None], out[:, None])

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        self.adjoint_block(y[:, None], out[:, None])

    def forward_block(self, X: np.ndarray, out: np.ndarray) -> None:
        """out = A·X, for a C-contiguous X with a column for each vector."""
        for first, used, width in _passes(X.shape[1]):
            near, mine = _lined(self._near_size, width), np.zeros((len(out), width))
            self._product(X, first, near, True)
            if self._exchange is None:
                self.data.team.sum_to_owners(near, self._counts * width, mine)
            else:
                self._exchange.add(near, mine)
            out[:, first : first + used] = mine[:, :used]

    def adjoint_block(self, Y: np.ndarray, out: np.ndarray) -> None:
        """out = Aᵀ·Y, for a C-contiguous `out` with a column for each vector."""
        for first, used, width in _passes(Y.shape[1]):
            near, mine = _lined(self._near_size, width), np.zeros((len(Y), width))
            mine[:, :used] = Y[:, first : first + used]
            if self._exchange is None:
                self.data.team.allgather(mine, self._counts * width, near)
            else:
                near[:] = self._exchange.fetch(mine)
            self._product(out, first, near, False)

    def columns(self, places: np.ndarray) -> "csc_array":
        """The columns at these places of the share, over all observations. Not collective."""
        from scipy.sparse import csc_array

        places = np.asarray(places, np.int64)
        lengths = self.starts[places + 1] - self.starts[places]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        at = np.repeat(self.starts[places] - starts[:-1], lengths) + np.arange(starts[-1])
        rows = self.index[at].astype(np.int64) if self.seen is None else self.seen[self.index[at]]
        values = self.values[at].astype(np.float64)
        chosen = csc_array((values, rows, starts), shape=(self.data.size, len(places)))
        chosen.sum_duplicates()
        return chosen

    def _product(self, X: np.ndarray, first: int, near: np.ndarray, forward: bool) -> None:
        stored.product(*self._arrays, X, X.shape[1], first, near, near.shape[1], forward)


def _passes(vectors: int) -> Iterator[tuple[int, int, int]]:
    """For each pass over the matrix: its first vector, how many it takes, and its width."""
    for first in range(0, vectors, _WIDTHS[-1]):
        used = min(vectors - first, _WIDTHS[-1])
        yield first, used, next(width for width in _WIDTHS if width >= used)


def _lined(rows: int, width: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no row of eight lies across two."""
    room = np.zeros(rows * width + 8)
    skip = -room.ctypes.data // 8 % 8 if width > 1 else 0
    return room[skip : skip + rows * width].reshape(rows, width)


def _tally(pile: Pile, counts: np.ndarray, observations: int) -> np.ndarray:
    """Count the entries of each column, and return the observations that they belong to. Those
    are flagged, unless the flags would take more memory than the entries."""
    if observations < sum(map(len, pile)):
        flags = np.zeros(observations, np.uint8)
        for pack in pile:
            stored.tally(pack, counts, flags, None)
        return np.flatnonzero(flags)
    lists = [np.empty(0, np.int64)]
    for pack in pile:
        rows = np.empty(len(pack) // 6, np.int64)
        lists.append(np.unique(rows[: stored.tally(pack, counts, None, rows)]))
    return np.unique(np.concatenate(lists))
