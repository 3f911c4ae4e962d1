"""A model as dense tiles, which multiply many vectors at the speed of BLAS-3.

The direct method uses this form. Its data-sized blocks are whole on every rank, and its
solution-sized blocks are shares. A product is done in the precision of the block that it is given.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from .._parallel.layout import Layout
from .matrix import StoredMatrix

# A tile has at most so many columns. With a few hundred vectors, its block stays in the cache.
_TILE_COLUMNS = 2048


@dataclass(frozen=True)
class Tile:
    rows: np.ndarray  # ascending
    columns: slice
    values: np.ndarray  # (rows, columns)

    def between(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers and the values of its rows from `first` up to `last`."""
        low, high = np.searchsorted(self.rows, [first, last])
        return self.rows[low:high], self.values[low:high]


class Tiles:
    """One rank's part of a matrix: a sum of tiles. Nothing here communicates."""

    def __init__(self, tiles: list[Tile], columns: int) -> None:
        self.tiles = tiles
        self.columns = columns

    def times(self, block: np.ndarray, rows: int) -> np.ndarray:
        """The first `rows` rows of the product with a block, summed in double precision."""
        result = np.zeros((rows, block.shape[1]))
        for tile in self.tiles:
            numbers, values = tile.between(0, rows)
            result[numbers] += values.astype(block.dtype, copy=False) @ block[tile.columns]
        return result

    def transposed_times(self, block: np.ndarray) -> np.ndarray:
        """The transpose's product with a block. Rows that the block lacks at its end are zero."""
        result = np.zeros((self.columns, block.shape[1]), block.dtype)
        for tile in self.tiles:
            numbers, values = tile.between(0, len(block))
            result[tile.columns] += values.astype(block.dtype, copy=False).T @ block[numbers]
        return result

    def transposed_rows(self, wanted: range, dtype: type) -> np.ndarray:
        """Some rows of the matrix, as the columns of a block. No two tiles may share an entry."""
        result: np.ndarray = np.zeros((self.columns, len(wanted)), dtype)
        for tile in self.tiles:
            numbers, values = tile.between(wanted.start, wanted.stop)
            if len(numbers) > 0:
                rows: np.ndarray = np.zeros((len(wanted), values.shape[1]), dtype)
                rows[numbers - wanted.start] = values
                result[tile.columns] += rows.T
        return result


class DenseModel(Protocol):
    """The model A, not whitened. Every method is collective."""

    unknowns: Layout
    data: Layout

    def times(self, block: np.ndarray, rows: int) -> np.ndarray:
        """The first `rows` rows of A·block, whole and in double precision."""

    def transposed_times(self, block: np.ndarray) -> np.ndarray:
        """Aᵀ·block. Rows that the block lacks at its end are zero."""

    def transposed_rows(self, wanted: range, dtype: type) -> np.ndarray:
        """Some columns of Aᵀ."""


class DenseMatrix:
    """A stored matrix, whose columns stay on their ranks. A tile has only the observations that
    see its columns, and lies within one time step, since a footprint sees few of those."""

    def __init__(self, matrix: StoredMatrix) -> None:
        self.unknowns = matrix.unknowns
        self.data = matrix.data
        self._matrix = matrix
        cells = self.unknowns.local_size // self.unknowns.outer
        tiles = []
        for step in range(self.unknowns.outer):
            end = (step + 1) * cells
            for first in range(step * cells, end, _TILE_COLUMNS):
                tiles.append(_tile(matrix, slice(first, min(first + _TILE_COLUMNS, end))))
        self._tiles = Tiles(tiles, self.unknowns.local_size)

    def times(self, block: np.ndarray, rows: int) -> np.ndarray:
        if _suits_sparse_product(block):
            share = self.data.zeros()
            self._matrix.forward(np.ascontiguousarray(block[:, 0]), share)
            return self.data.gather(share)[:rows, None]
        return self.data.team.sum(self._tiles.times(block, rows))

    def transposed_times(self, block: np.ndarray) -> np.ndarray:
        if _suits_sparse_product(block) and len(block) == self.data.size:
            share = self.unknowns.zeros()
            self._matrix.adjoint(block[self.data.indices(), 0], share)
            return share[:, None]
        return self._tiles.transposed_times(block)

    def transposed_rows(self, wanted: range, dtype: type) -> np.ndarray:
        return self._tiles.transposed_rows(wanted, dtype)


def _suits_sparse_product(block: np.ndarray) -> bool:
    """For one vector, converting the tiles to double precision would cost more than the product."""
    return block.shape[1] == 1 and block.dtype == np.float64


def _tile(matrix: StoredMatrix, columns: slice) -> Tile:
    starts = matrix.starts[columns.start : columns.stop + 1]
    entries = slice(starts[0], starts[-1])
    observations = np.arange(matrix.data.size) if matrix.seen is None else matrix.seen
    shape = (len(observations), len(starts) - 1)
    index = matrix.index[entries].astype(np.int32)
    offsets = (starts - starts[0]).astype(np.int32)
    values = sparse.csc_array((matrix.values[entries], index, offsets), shape).toarray(order="F")
    is_seen = values.any(axis=1)
    if not is_seen.all():
        values = values.T.compress(is_seen, axis=1).T
    return Tile(observations[is_seen], columns, values)
