"""A correlation matrix, stored so that it multiplies many vectors quickly.

It is one *factor* of the Kronecker product time ⊗ space, or a block of one.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._kernels import tiles

# A matrix with more than this fraction of its entries is multiplied faster as a dense one.
DENSE_FRACTION = 0.2
_TILE_ROWS = 4  # as in tiles.c


class Factor:
    """A sparse matrix is kept as tiles, each one column of a few neighbouring rows. A row of the
    array that it multiplies is then read once for all the rows of a tile."""

    def __init__(self, matrix: sparse.csr_array | np.ndarray) -> None:
        self.shape = matrix.shape
        self._dense = None
        if isinstance(matrix, np.ndarray):
            self._dense = matrix
        elif matrix.nnz > DENSE_FRACTION * self.shape[0] * self.shape[1]:
            self._dense = matrix.toarray()
        else:
            self._row_order = np.arange(self.shape[0])
            if self.shape[0] == self.shape[1]:
                # Rows that are linked share a tile, as do the steps at one hour of the day.
                self._row_order = np.argsort(connected_components(matrix)[1], kind="stable")
                matrix = matrix[self._row_order]
            self._tiles = _as_tiles(matrix)

    def product(self, block: np.ndarray, total: np.ndarray | None = None) -> np.ndarray:
        """The matrix times a 2-d array. If `total` is given, the product is added to it."""
        if self._dense is not None:
            if total is None:
                return self._dense @ block
            total += self._dense @ block
            return total
        width = block.shape[1]
        out = np.empty((self.shape[0], width)) if total is None else total
        tiles.multiply(*self._tiles, self._row_order, block, width, out, total is not None)
        return out


def _as_tiles(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each row of tiles starts, each tile's column, and its values."""
    empty_rows = -matrix.shape[0] % _TILE_ROWS
    starts = np.pad(matrix.indptr, (0, empty_rows), mode="edge")
    shape = (matrix.shape[0] + empty_rows, matrix.shape[1])
    tiled = sparse.csr_array((matrix.data, matrix.indices, starts), shape).tobsr((_TILE_ROWS, 1))
    return tiled.indptr.astype(np.int64), tiled.indices.astype(np.int32), tiled.data
