"""The Gram matrix AᵀA of the working set's whitened columns, which every rank keeps whole.

When the set changes, only the rows of its newcomers are computed. They come from the model's own
columns if it hands them out, as a stored matrix and a PSF do. Otherwise row j is AᵀAe_j, which
costs two products.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..problem import Problem
from ..state import State, empty, stored_as

# These four bound the memory in use, and do not change the answer.
# A rank holds at most this many entries of the set's columns. Beyond that, products take over.
MAX_COLUMN_ENTRIES = 10**7
_MAX_DENSE_ENTRIES = 2**22  # in a temporary block of columns
_ROWS_AT_ONCE = 400  # of the Gram matrix
_COLUMNS_AT_ONCE = 128  # fetched between two checks of MAX_COLUMN_ENTRIES
# With this fraction of nonzeros, a dense product of columns is quicker than a sparse one.
_DENSE_FROM = 0.03


@dataclass
class SetMembers:
    indices: np.ndarray = stored_as("members", np.zeros(0))  # of the set's unknowns
    members_gram: np.ndarray = empty(0, 0)


def has_columns(problem: Problem) -> bool:
    """Whether the model hands out its columns."""
    return problem.transform is None and getattr(problem.A.model, "columns", None) is not None


class Gram:
    """Every method but `clear` is collective."""

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem = problem
        self._A = problem.A
        self._team = problem.A.team
        self._members = state.keep(SetMembers())
        # This rank's rows of the unwhitened columns of some unknowns. Checkpoints leave them out,
        # since they are quick to fetch again.
        self._columns = sparse.csc_array((self._A.data.local_size, 0))
        self._column_indices = np.zeros(0, np.int64)

    @property
    def indices(self) -> np.ndarray:
        """The global indices of the set's unknowns."""
        return self._members.indices.astype(np.int64)

    def clear(self) -> None:
        self._members.indices = np.zeros(0)
        self._members.members_gram = np.zeros((0, 0))
        self._drop_columns()

    def move_to(self, indices: np.ndarray) -> np.ndarray:
        """Make these unknowns the set, and return their Gram matrix."""
        old_places = _positions(indices, self.indices)
        gram = self._copy_known_entries(old_places)
        self._members.indices = indices
        self._members.members_gram = gram

        newcomers = np.flatnonzero(old_places < 0)
        local_rows = self._rows_from_products
        if len(newcomers) and has_columns(self._problem) and self._hold_columns(indices):
            local_rows = self._rows_from_columns
        for first in range(0, len(newcomers), _ROWS_AT_ONCE):
            some = newcomers[first : first + _ROWS_AT_ONCE]
            rows = self._team.sum(local_rows(some))
            rows[:, some] = (rows[:, some] + rows[:, some].T) / 2  # exactly symmetric
            gram[some] = rows
            gram[:, some] = rows.T
        return gram

    def _copy_known_entries(self, old_places: np.ndarray) -> np.ndarray:
        """The new set's matrix, with arbitrary values in the rows and columns of newcomers."""
        old = self._members.members_gram
        size = len(old_places)
        gram = np.empty((size, size))
        if len(old):
            for first in range(0, size, _ROWS_AT_ONCE):
                rows = slice(first, first + _ROWS_AT_ONCE)
                gram[rows] = old.take(old_places[rows], 0).take(old_places, 1)
        return gram

    def _rows_from_products(self, members: np.ndarray) -> np.ndarray:
        """These members' rows, with zeros in the columns of the unknowns that other ranks own."""
        owners, places = self._A.unknowns.locate(self.indices)
        is_mine = owners == self._team.rank
        rows = np.zeros((len(members), len(owners)))
        for row, member in zip(rows, members, strict=True):
            unit = self._A.unknowns.zeros()
            if is_mine[member]:
                unit[places[member]] = 1.0
            product = self._problem.adjoint(self._problem.forward(unit))
            row[is_mine] = product[places[is_mine]]
        return rows

    def _rows_from_columns(self, members: np.ndarray) -> np.ndarray:
        """What this rank's observations add to these members' rows."""
        columns = self._columns
        noise = self._A.noise
        height, size = columns.shape
        is_dense = columns.nnz / max(height * size, 1) >= _DENSE_FROM
        if noise.is_diagonal and not is_dense:
            weighted = columns[:, members]
            weighted.data *= np.broadcast_to(noise.weights, height)[weighted.indices] ** 2
            return (weighted.T @ columns).toarray()

        # Whitening may communicate, so the blocks have the same width on every rank.
        tallest = int(np.diff(self._A.data.bounds).max() * self._A.data.inner)
        width = max(1, _MAX_DENSE_ENTRIES // tallest)
        rows = np.empty((len(members), size))
        for first in range(0, len(members), width):
            some = slice(first, first + width)
            block = columns[:, members[some]].toarray(order="C")
            weighted = noise.whiten_transposed(noise.whiten(block)).T
            for start in range(0, size, width):
                others = slice(start, start + width)
                block = columns if size <= width else columns[:, others]
                if is_dense:
                    block = block.toarray()
                rows[some, others] = weighted @ block
        return rows

    def _drop_columns(self) -> None:
        self._columns = self._columns[:, :0]
        self._column_indices = self._column_indices[:0]

    def _hold_columns(self, indices: np.ndarray) -> bool:
        """Fetch the missing columns. Returns False, and holds none, if they are too large."""
        places = _positions(indices, self._column_indices)
        staying = places[places >= 0]
        missing = indices[places < 0]
        blocks = [self._columns[:, staying]]
        order = np.concatenate([self._column_indices[staying], missing])
        self._drop_columns()
        for first in range(0, len(missing), _COLUMNS_AT_ONCE):
            blocks.append(self._fetch_columns(missing[first : first + _COLUMNS_AT_ONCE]))
            entries = sum(block.nnz for block in blocks)
            if self._team.any(entries > MAX_COLUMN_ENTRIES):
                return False
        self._columns = sparse.hstack(blocks, format="csc")[:, _positions(indices, order)]
        self._column_indices = indices
        return True

    def _fetch_columns(self, indices: np.ndarray) -> sparse.csc_array:
        """This rank's rows of some unwhitened columns. The owner of each unknown sends them."""
        data = self._A.data
        owners, places = self._A.unknowns.locate(indices)
        mine = np.flatnonzero(owners == self._team.rank)
        whole_columns = self._A.model.columns(places[mine])  # type: ignore[attr-defined]
        if self._team.size == 1:
            return whole_columns
        entries = whole_columns.tocoo()
        receivers, rows = data.locate(entries.row.astype(np.int64))
        _, received = self._team.route(receivers, rows, mine[entries.col], entries.data)
        rows, columns, values = received
        return sparse.csc_array((values, (rows, columns)), (data.local_size, len(indices)))


def _positions(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each of `wanted` is in `among`, or -1."""
    if not len(among):
        return np.full(len(wanted), -1)
    order = np.argsort(among)
    ranks = np.searchsorted(among, wanted, sorter=order)
    nearest = order[np.minimum(ranks, len(among) - 1)]
    return np.where(among[nearest] == wanted, nearest, -1)
