"""Ways to group a vector's entries. A rank sees every group that holds one of its entries."""

from typing import Protocol

import numpy as np
from scipy import sparse

from ..._parallel.exchange import Exchange
from ..._parallel.layout import Layout


class Groups(Protocol):
    owned: np.ndarray | slice  # of this rank's groups, those it counts in a sum over all ranks
    disjoint: bool

    def squares(self, x: np.ndarray) -> np.ndarray:
        """‖x_g‖² for each of this rank's groups, in a new array."""

    def spread(self, values: np.ndarray, out: np.ndarray) -> None:
        """out[j] = Σ values[g] over the groups that hold entry j."""

    def labels(self, places: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """For disjoint groups: a number, the same on every rank, for the group of each of these
        entries of the share."""


class Singles:
    """Each entry alone: the ℓp penalty."""

    owned: np.ndarray | slice = slice(None)
    disjoint = True

    def squares(self, x: np.ndarray) -> np.ndarray:
        return x * x

    def spread(self, values: np.ndarray, out: np.ndarray) -> None:
        out[:] = values

    def labels(self, places: np.ndarray, indices: np.ndarray) -> np.ndarray:
        return indices


class TimeSeries:
    """One group for each cell of a (steps, cells) field that is cut by cell."""

    owned: np.ndarray | slice = slice(None)
    disjoint = True

    def __init__(self, layout: Layout) -> None:
        self._shape = (layout.outer, layout.stop - layout.start)
        self._cells = layout.length

    def squares(self, x: np.ndarray) -> np.ndarray:
        field = x.reshape(self._shape)
        return np.einsum("tc,tc->c", field, field)

    def spread(self, values: np.ndarray, out: np.ndarray) -> None:
        out.reshape(self._shape)[...] = values

    def labels(self, places: np.ndarray, indices: np.ndarray) -> np.ndarray:
        return indices % self._cells


class Listed:
    """Any groups: the entry at places[i] of this rank's share is in the group named names[i] ≥ 0.

    Groups may overlap and cross ranks. An entry that is in none is a group of its own.
    """

    def __init__(self, layout: Layout, places: np.ndarray, names: np.ndarray) -> None:
        team = layout.team
        known, rows = np.unique(names, return_inverse=True)
        alone = np.flatnonzero(np.bincount(places, minlength=layout.local_size) == 0)
        count = len(known) + len(alone)
        kind = np.int32 if max(count, layout.local_size) < 2**31 else np.int64
        rows = np.concatenate([rows, np.arange(len(known), count)], dtype=kind)
        columns = np.concatenate([places, alone], dtype=kind)
        self._members = sparse.csr_array(
            (np.ones(len(rows)), (rows, columns)), shape=(count, layout.local_size)
        )
        self._members.data[:] = 1.0  # An entry that is listed twice counts once.
        self.disjoint = not team.any(self._members.nnz > layout.local_size)
        self._transposed, self._known = self._members.T, known

        # The lowest rank that has a part of a group owns it; rank (name mod size) finds out which.
        desks = known % team.size
        counts, (asked,) = team.route(desks, known)
        senders = np.repeat(np.arange(team.size), counts)
        _, first, which = np.unique(asked, return_index=True, return_inverse=True)
        _, (answers,) = team.route(senders, senders[first][which])
        owners = np.empty_like(answers)
        owners[np.argsort(desks, kind="stable")] = answers
        self._foreign = np.flatnonzero(owners != team.rank)
        self._exchange = Exchange(
            team, owners[self._foreign], known[self._foreign], find=known.searchsorted
        )
        owned = np.ones(count, bool)
        owned[self._foreign] = False
        self.owned: np.ndarray | slice = owned

    def squares(self, x: np.ndarray) -> np.ndarray:
        sums = self._members @ (x * x)
        self._exchange.add(sums[self._foreign], sums)
        sums[self._foreign] = self._exchange.fetch(sums)
        return sums

    def spread(self, values: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._transposed @ values

    def labels(self, places: np.ndarray, indices: np.ndarray) -> np.ndarray:
        rows = (self._transposed @ np.arange(self._members.shape[0]))[places].astype(np.int64)
        names = np.append(self._known, 0)[np.minimum(rows, len(self._known))]
        return np.where(rows < len(self._known), names, -1 - indices)
