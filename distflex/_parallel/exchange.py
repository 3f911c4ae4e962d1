"""Reading and adding to rows that other ranks own, with messages to those ranks only."""

from collections.abc import Callable

import numpy as np

from .layout import Layout
from .team import Team, by_rank


class Exchange:
    """A reusable plan for getting row places[i] of rank owners[i]'s array, for each i.

    No row may be requested twice. With `find`, the places are keys, which their owner turns
    into rows.
    """

    def __init__(
        self,
        team: Team,
        owners: np.ndarray,
        places: np.ndarray,
        find: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.team = team
        self.count = len(owners)
        in_order = bool(np.all(owners[:-1] <= owners[1:]))
        self._order = None if in_order else np.argsort(owners, kind="stable")
        self._counts = np.bincount(owners, minlength=team.size)
        counts, (asked,) = team.route(owners, places)
        if find is not None:
            asked = find(asked)
        # The rows of this rank's array that each other rank has requested.
        self._asked = {rank: as_slice(rows) for rank, rows in by_rank(asked, counts).items()}

    def fetch(self, mine: np.ndarray) -> np.ndarray:
        """The requested rows, given this rank's array."""
        rows = np.empty((self.count, *mine.shape[1:]), mine.dtype)
        sends = {rank: np.ascontiguousarray(mine[at]) for rank, at in self._asked.items()}
        self.team.swap(sends, by_rank(rows, self._counts))
        if self._order is not None:
            rows[self._order] = rows.copy()
        return rows

    def add(self, rows: np.ndarray, mine: np.ndarray) -> None:
        """The transpose of `fetch`: add each row to the one that it stands for."""
        if self._order is not None:
            rows = rows[self._order]
        rows = np.ascontiguousarray(rows)
        receives = {rank: np.empty(mine[at].shape, rows.dtype) for rank, at in self._asked.items()}
        self.team.swap(by_rank(rows, self._counts), receives)
        for rank, at in self._asked.items():
            mine[at] += receives[rank]


class Halo:
    """Rows of an array that is cut at `bounds`, by number; -1 is a row of zeros."""

    def __init__(self, team: Team, bounds: np.ndarray, rows: np.ndarray) -> None:
        self._real = rows >= 0
        distinct, self._copies = np.unique(rows[self._real], return_inverse=True)
        owners = np.searchsorted(bounds, distinct, side="right") - 1
        self._exchange = Exchange(team, owners, distinct - bounds[owners])

    def fetch(self, mine: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(self._real), *mine.shape[1:]))
        rows[self._real] = self._exchange.fetch(mine)[self._copies]
        return rows

    def add(self, rows: np.ndarray, mine: np.ndarray) -> None:
        distinct = np.zeros((self._exchange.count, *mine.shape[1:]))
        np.add.at(distinct, self._copies, rows[self._real])
        self._exchange.add(distinct, mine)


class Relayout:
    """Moves a vector between two layouts of the same indices."""

    def __init__(self, source: Layout, target: Layout) -> None:
        self._source = source
        self._exchange = None
        if not source.matches(target):
            self._exchange = Exchange(source.team, *source.locate(target.indices()))

    def forward(self, share: np.ndarray) -> np.ndarray:
        """The target's share, which may be the argument itself."""
        if self._exchange is None:
            return share
        return self._exchange.fetch(share)

    def back(self, share: np.ndarray) -> np.ndarray:
        if self._exchange is None:
            return share
        moved = self._source.zeros()
        self._exchange.add(share, moved)
        return moved


def as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """Consecutive rows as a slice, which copies faster and takes no memory."""
    if len(rows) and np.all(np.diff(rows) == 1):
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows.copy()
