"""A correlation matrix, stored so that it multiplies many vectors quickly."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._kernels import tiles

# A matrix with more than this fraction of its entries is multiplied as a dense one.
DENSE = 0.2
_TALL = 4  # rows in a tile, as in tiles.c


class Factor:
    """A sparse matrix is kept as tiles, each one column of a few neighbouring rows."""

    def __init__(self, matrix: sparse.csr_array | np.ndarray) -> None:
        self.shape = rows, columns = matrix.shape
        if not isinstance(matrix, np.ndarray) and matrix.nnz > DENSE * rows * columns:
            matrix = matrix.toarray()
        self._dense = matrix if isinstance(matrix, np.ndarray) else None
        if not isinstance(matrix, np.ndarray):
            # Rows that are linked go together, as do the steps at one hour of the day.
            self._order = np.arange(rows)
            if rows == columns:
                self._order = np.argsort(connected_components(matrix)[1], kind="stable")
                matrix = matrix[self._order]
            starts = np.pad(matrix.indptr, (0, -rows % _TALL), mode="edge")
            padded = sparse.csr_array(
                (matrix.data, matrix.indices, starts), (len(starts) - 1, columns)
            )
            tiled = padded.tobsr((_TALL, 1))
            self._tiles = (
                tiled.indptr.astype(np.int64),
                tiled.indices.astype(np.int32),
                tiled.data,
            )

    def product(self, rows: np.ndarray, total: np.ndarray | None = None) -> np.ndarray:
        """The matrix times an array, added to `total` in place if that is given."""
        if self._dense is not None:
            return self._dense @ rows if total is None else np.add(total, self._dense @ rows, total)
        out = np.empty((self.shape[0], rows.shape[1])) if total is None else total
        tiles.multiply(*self._tiles, self._order, rows, rows.shape[1], out, total is not None)
        return out
