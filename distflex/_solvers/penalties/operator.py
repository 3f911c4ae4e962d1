"""A matrix L under the penalty, which is then P(Lx). L need not be square or invertible.

Lx is called a *field*. It is an array of shape (components, positions of this rank), and the
penalty takes the norm over the components at each position. Total variation's field has one
component for each axis of the image (`differences.py`). A user's matrix has one component, and a
position for each of its rows.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from ..._parallel.exchange import Exchange
from ..._parallel.layout import Layout


class PenaltyOperator(Protocol):
    """Every method is collective."""

    positions: Layout
    components: int
    # The squared norm of L's rows at each of this rank's positions, or one number for all.
    squared_row_norms: np.ndarray | float

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Lx, as a new field."""

    def transposed(self, field: np.ndarray) -> np.ndarray:
        """Lᵀ·field, as a new array."""

    def diagonal(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of Lᵀ·diag(weights)·L, for a weight at each position."""


class MatrixOperator:
    """A stored L. Each rank holds a run of its rows, and fetches the entries of x that they use.

    `rows` counts from this rank's first row, and `columns` are indices of the unknowns.
    """

    components = 1

    def __init__(
        self,
        positions: Layout,
        unknowns: Layout,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
    ) -> None:
        self.positions = positions
        self._unknowns = unknowns
        used, local_columns = np.unique(columns, return_inverse=True)
        self._used = used
        self._exchange = Exchange(unknowns.team, *unknowns.locate(used))
        shape = (positions.local_size, len(used))
        self._matrix = sparse.csr_array((values, (rows, local_columns)), shape=shape)
        self._matrix.eliminate_zeros()
        self._transpose = self._matrix.T
        self.squared_row_norms: np.ndarray | float = self._matrix.power(2) @ np.ones(len(used))

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of this rank's nonzeros, in the whole matrix."""
        entries = self._matrix.tocoo()
        rows = entries.row.astype(np.int64) + self.positions.start
        return rows, self._used[entries.col], entries.data

    def apply(self, x: np.ndarray) -> np.ndarray:
        return (self._matrix @ self._exchange.fetch(x))[None, :]

    def transposed(self, field: np.ndarray) -> np.ndarray:
        return self._to_owners(self._transpose @ field[0])

    def diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._to_owners(self._transpose.power(2) @ weights)

    def _to_owners(self, sums: np.ndarray) -> np.ndarray:
        """Add up the ranks' values for each unknown, on the rank that owns it."""
        share = self._unknowns.zeros()
        self._exchange.add(sums, share)
        return share
