"""The Gram matrix of the working set's whitened columns, which every rank keeps whole."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..problem import Problem
from ..state import State, empty

# Dense temporaries hold about this many numbers at most.
_ROOM = 2**22
# The matrix is filled by so many rows at a time.
_ROWS = 400
# A rank holds no more entries of the set's columns than this. Beyond it, products take over.
MOST_ENTRIES = 10**7


@dataclass
class Members:
    members: np.ndarray = empty(0)  # the indices of the set's unknowns
    members_gram: np.ndarray = empty(0, 0)


def has_columns(problem: Problem) -> bool:
    """Whether the model hands out its columns. Otherwise each costs two products."""
    return problem.transform is None and getattr(problem.A.model, "columns", None) is not None


class Gram:
    def __init__(self, problem: Problem, state: State) -> None:
        self._problem, self._A, self._team = problem, problem.A, problem.A.team
        self._kept = state.keep(Members())
        # Checkpoints leave the columns out, since they are quick to fetch again.
        self._columns = sparse.csc_array((self._A.data.local_size, 0))
        self._held = np.zeros(0, np.int64)

    @property
    def indices(self) -> np.ndarray:
        return self._kept.members.astype(np.int64)

    def clear(self) -> None:
        self._kept.members, self._kept.members_gram = np.zeros(0), np.zeros((0, 0))
        self._columns, self._held = self._columns[:, :0], self._held[:0]

    def move_to(self, indices: np.ndarray) -> np.ndarray:
        """The Gram matrix of these unknowns. Only the rows of newcomers are computed."""
        kept, before = self._kept, _positions(indices, self.indices)
        new = np.flatnonzero(before < 0)
        gram = np.empty((len(indices), len(indices)))
        for first in range(0, len(indices) if len(kept.members) else 0, _ROWS):
            rows = slice(first, first + _ROWS)
            gram[rows] = kept.members_gram.take(before[rows], 0).take(before, 1)
        kept.members, kept.members_gram = indices, gram
        is_held = len(new) and has_columns(self._problem) and self._hold(indices)
        find = self._from_columns if is_held else self._from_products
        for first in range(0, len(new), _ROWS):
            some = new[first : first + _ROWS]
            block = self._team.sum(find(indices, some))
            block[:, some] = (block[:, some] + block[:, some].T) / 2
            gram[some], gram[:, some] = block, block.T
        return gram

    def _from_products(self, indices: np.ndarray, new: np.ndarray) -> np.ndarray:
        owners, places = self._A.unknowns.locate(indices)
        mine, block = owners == self._team.rank, np.zeros((len(new), len(indices)))
        for row, at in zip(block, new, strict=True):
            unit = self._A.unknowns.zeros()
            unit[places[at : at + 1][mine[at : at + 1]]] = 1.0
            row[mine] = self._problem.adjoint(self._problem.forward(unit))[places[mine]]
        return block

    def _hold(self, indices: np.ndarray) -> bool:
        """Fetch the columns that are missing, unless together they would take too much memory."""
        places = _positions(indices, self._held)
        missing, staying = indices[places < 0], places[places >= 0]
        parts, held = [self._columns[:, staying]], np.concatenate([self._held[staying], missing])
        self._columns, self._held = self._columns[:, :0], self._held[:0]
        for first in range(0, len(missing), 128):
            parts.append(self._fetch(missing[first : first + 128]))
            if self._team.any(sum(part.nnz for part in parts) > MOST_ENTRIES):
                return False
        self._columns = sparse.hstack(parts, format="csc")[:, _positions(indices, held)]
        self._held = indices
        return True

    def _from_columns(self, indices: np.ndarray, new: np.ndarray) -> np.ndarray:
        """This rank's observations' part of the newcomers' rows."""
        columns = self._columns
        noise, (rows, count) = self._A.noise, columns.shape
        density = columns.nnz / max(rows * count, 1)
        if noise.is_diagonal and density < 0.03:
            weighted = columns[:, new]
            weighted.data *= np.broadcast_to(noise.weights, rows)[weighted.indices] ** 2
            return (weighted.T @ columns).toarray()
        # Dense products are far quicker, so take as many columns at a time as there is room for.
        width = max(1, _ROOM // int(np.diff(self._A.data.bounds).max() * self._A.data.inner))
        block = np.empty((len(new), count))
        for first in range(0, len(new), width):
            some = columns[:, new[first : first + width]].toarray(order="C")
            some = noise.whiten_transposed(noise.whiten(some)).T
            for at in range(0, count, width):
                others = columns if count <= width else columns[:, at : at + width]
                others = others.toarray() if density >= 0.03 else others
                block[first : first + width, at : at + width] = some @ others
        return block

    def _fetch(self, indices: np.ndarray) -> sparse.csc_array:
        """This rank's rows of some unwhitened columns, which their owners send."""
        data, (owners, places) = self._A.data, self._A.unknowns.locate(indices)
        mine = np.flatnonzero(owners == self._team.rank)
        found = self._A.model.columns(places[mine])  # type: ignore[attr-defined]
        if self._team.size == 1:
            return found
        found = found.tocoo()
        targets, rows = data.locate(found.row.astype(np.int64))
        _, (rows, columns, values) = self._team.route(targets, rows, mine[found.col], found.data)
        return sparse.csc_array((values, (rows, columns)), (data.local_size, len(indices)))


def _positions(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each of `wanted` is in `among`, or -1."""
    if not len(among):
        return np.full(len(wanted), -1)
    order = np.argsort(among)
    found = order[np.minimum(np.searchsorted(among, wanted, sorter=order), len(among) - 1)]
    return np.where(among[found] == wanted, found, -1)
