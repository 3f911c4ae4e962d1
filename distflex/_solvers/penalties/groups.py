"""Ways to group a vector's entries. A rank sees every group that holds one of its entries."""

from typing import Protocol

import numpy as np
from scipy import sparse

from ..._parallel.exchange import Exchange
from ..._parallel.layout import Layout
from ..._parallel.team import Team


class Groups(Protocol):
    owned: np.ndarray | slice  # of this rank's groups, those it counts in a sum over all ranks
    disjoint: bool  # whether no entry is in two groups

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
        # This rank's groups are the named ones, in order, and then the entries that are alone.
        self._names, rows = np.unique(names, return_inverse=True)
        self._members = _membership(layout.local_size, places, rows, len(self._names))
        self._transposed = self._members.T
        self.disjoint = not team.any(self._members.nnz > layout.local_size)

        owners = _find_owners(team, self._names)
        self._foreign = np.flatnonzero(owners != team.rank)
        self._exchange = Exchange(
            team, owners[self._foreign], self._names[self._foreign], find=self._names.searchsorted
        )
        owned = np.ones(self._members.shape[0], bool)
        owned[self._foreign] = False
        self.owned: np.ndarray | slice = owned

    def squares(self, x: np.ndarray) -> np.ndarray:
        sums = self._members @ (x * x)
        # Each owner adds up the parts of its groups, and hands the totals back.
        self._exchange.add(sums[self._foreign], sums)
        sums[self._foreign] = self._exchange.fetch(sums)
        return sums

    def spread(self, values: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._transposed @ values

    def labels(self, places: np.ndarray, indices: np.ndarray) -> np.ndarray:
        row_of_entry = self._transposed @ np.arange(self._members.shape[0])
        rows = row_of_entry[places].astype(np.int64)
        labels = -1 - indices  # An entry that is alone gets a negative label, which no name has.
        is_named = rows < len(self._names)
        labels[is_named] = self._names[rows[is_named]]
        return labels


def _membership(entries: int, places: np.ndarray, rows: np.ndarray, named: int) -> sparse.csr_array:
    """The matrix with a 1 where a group, by row, holds an entry, by column."""
    alone = np.flatnonzero(np.bincount(places, minlength=entries) == 0)
    groups = named + len(alone)
    index_type = np.int32 if max(groups, entries) < 2**31 else np.int64
    rows = np.concatenate([rows, np.arange(named, groups)], dtype=index_type)
    columns = np.concatenate([places, alone], dtype=index_type)
    members = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(groups, entries))
    members.data[:] = 1.0  # An entry that is listed twice counts once.
    return members


def _find_owners(team: Team, names: np.ndarray) -> np.ndarray:
    """For each of this rank's groups, the lowest rank that holds a part of it.

    No rank knows all the groups. Each asks a group's registrar, the rank (name mod size).
    """
    registrars = names % team.size
    counts, (asked,) = team.route(registrars, names)
    askers = np.repeat(np.arange(team.size), counts)
    # Questions arrive in the order of the ranks, so the first to ask of a group is the lowest.
    _, first_question, group = np.unique(asked, return_index=True, return_inverse=True)
    _, (answers,) = team.route(askers, askers[first_question][group])
    owners = np.empty_like(answers)
    owners[np.argsort(registrars, kind="stable")] = answers
    return owners
