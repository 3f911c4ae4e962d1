"""A stored matrix, split by unknowns, so that only data-sized vectors travel."""

import numpy as np

from .._kernels import kernels
from .._parallel.exchange import Exchange
from .._parallel.layout import Layout

# Entries on their way into a matrix: observation, place in this rank's share, value.
Batch = tuple[np.ndarray, np.ndarray, np.ndarray]


class StoredMatrix:
    """Each rank keeps the rows of Aᵀ for its unknowns. `batches` is emptied as it is used.

    `index` counts within the observations in `seen`, or within all of them if that is None.
    """

    def __init__(self, unknowns: Layout, data: Layout, batches: list[Batch]) -> None:
        self.unknowns, self.data, team = unknowns, data, data.team
        seen = _observations_seen(batches, data.size)
        # Where ranks see most observations, one collective beats a message to every rank.
        self._exchange = self.seen = None
        self._counts = np.diff(data.bounds) * data.inner
        if team.sum([len(seen)])[0] < 0.75 * team.size * data.size:
            self._exchange, self.seen = Exchange(team, *data.locate(seen)), seen
        self._near = np.empty(data.size if self._exchange is None else len(seen))

        self.starts = np.zeros(unknowns.local_size + 1, np.int64)
        for _, places, _ in batches:
            np.add.at(self.starts[1:], places, 1)
        np.cumsum(self.starts, out=self.starts)
        single = all(values.dtype == np.float32 for _, _, values in batches)
        self.index = np.empty(self.starts[-1], np.uint16 if len(self._near) <= 2**16 else np.uint32)
        self.values = np.empty(self.starts[-1], np.float32 if single else np.float64)
        free = self.starts[:-1].copy()
        batches.reverse()
        while batches:
            rows, places, values = batches.pop()
            slots = np.empty(len(rows), np.int64)
            kernels.take_places(free, places.astype(np.int64), slots)
            self.index[slots] = rows if self._exchange is None else np.searchsorted(seen, rows)
            self.values[slots] = values

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        self._near[:] = 0.0
        kernels.sparse_product(self.starts, self.index, self.values, x, self._near, True)
        if self._exchange is None:
            self.data.team.sum_to_owners(self._near, self._counts, out)
        else:
            out[:] = 0.0
            self._exchange.add(self._near, out)

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        near = self._near
        if self._exchange is None:
            self.data.team.allgather(y, self._counts, near)
        else:
            near = self._exchange.fetch(y)
        kernels.sparse_product(self.starts, self.index, self.values, near, out, False)


def _observations_seen(batches: list[Batch], count: int) -> np.ndarray:
    if count > 8 * sum(len(rows) for rows, _, _ in batches):
        return np.unique(np.concatenate([np.empty(0, np.int64), *(b[0] for b in batches)]))
    seen = np.zeros(count, bool)
    for rows, _, _ in batches:
        seen[rows] = True
    return np.flatnonzero(seen)
