"""Footprints that are constant within groups of cells.

The model is still one of the fine grid, but it sees only each group's sum of the fluxes:

    A = F·P,

where P sums each time step's cells over the groups, and F has a column for each step and group.
The rows of F are shared among the ranks. A *coarse* block has a row for each column of F. It is
small, and whole on every rank.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._parallel.layout import Layout
from .dense import Tiles


class Groups:
    """P. `labels` has the group of each of this rank's cells."""

    def __init__(self, layout: Layout, labels: np.ndarray, count: int) -> None:
        self.layout = layout
        self.labels = labels
        self.count = count

    def summing(self, weights: np.ndarray) -> sparse.csc_array:
        """The matrix that sums this rank's cells over the groups, each with its weight."""
        starts = np.arange(len(self.labels) + 1)
        return sparse.csc_array((weights, self.labels, starts), (self.count, len(self.labels)))

    def sums(self, block: np.ndarray) -> np.ndarray:
        """P·block, in the block's precision. Collective."""
        steps = self.layout.outer
        matrix = self.summing(np.ones(len(self.labels), block.dtype))
        fields = block.reshape(steps, len(self.labels), block.shape[1])
        own = np.concatenate([matrix @ field for field in fields])
        return self.layout.team.sum(own, block.dtype)

    def spread(self, coarse: np.ndarray) -> np.ndarray:
        """Pᵀ·coarse: each cell gets its group's value."""
        width = coarse.shape[1]
        by_step = coarse.reshape(self.layout.outer, self.count, width)
        return by_step.take(self.labels, axis=1).reshape(self.layout.local_size, width)


@dataclass(frozen=True)
class ExactSample:
    """A few footprints as they were before they were coarsened, to judge what was lost."""

    observations: np.ndarray
    rows: sparse.csr_array  # one for each of those, over this rank's unknowns


class CoarseModel:
    """It is both a `Model` and a `DenseModel`. `tiles` has this rank's rows of F, and each tile
    lies within one time step. Every method is collective."""

    def __init__(
        self, groups: Groups, data: Layout, tiles: Tiles, sample: ExactSample | None = None
    ) -> None:
        self.groups = groups
        self.unknowns = groups.layout
        self.data = data
        self.tiles = tiles
        self.sample = sample
        self._team = data.team

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        self.forward_block(x[:, None], out[:, None])

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        self.adjoint_block(y[:, None], out[:, None])

    def forward_block(self, block: np.ndarray, out: np.ndarray) -> None:
        out[:] = self.times(block, self.data.size)[self.data.start : self.data.stop]

    def adjoint_block(self, block: np.ndarray, out: np.ndarray) -> None:
        whole = np.empty((self.data.size, block.shape[1]))
        counts = np.diff(self.data.bounds) * block.shape[1]
        self._team.allgather(np.ascontiguousarray(block), counts, whole)
        out[:] = self.transposed_times(whole)

    def times(self, block: np.ndarray, rows: int) -> np.ndarray:
        return self.coarse_times(self.groups.sums(block), rows)

    def transposed_times(self, block: np.ndarray) -> np.ndarray:
        return self.groups.spread(self._team.sum(self.tiles.transposed_times(block), block.dtype))

    def transposed_rows(self, wanted: range, dtype: type) -> np.ndarray:
        return self.groups.spread(self.coarse_rows(wanted, dtype))

    def coarse_times(self, coarse: np.ndarray, rows: int) -> np.ndarray:
        """The first `rows` rows of F·coarse."""
        return self._team.sum(self.tiles.times(coarse, rows))

    def coarse_rows(self, wanted: range, dtype: type) -> np.ndarray:
        """Some columns of Fᵀ."""
        return self._team.sum(self.tiles.transposed_rows(wanted, dtype), dtype)
