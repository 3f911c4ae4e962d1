"""The prior covariance Q = D (time ⊗ space) D, applied without forming or inverting it."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._kernels import kernels
from .._parallel.layout import Layout
from .correlations import Kernel, arc_km, chord_of

# A matrix with more than this fraction of its entries is multiplied as a dense one.
_DENSE = 0.2


class Covariance:
    """The field has shape (steps, cells), cut by cell, so only the space factor communicates.

    `sigma` is a number, one value for each of this rank's cells, or its share of a vector.
    """

    def __init__(
        self,
        layout: Layout,
        sigma: np.ndarray | float,
        space: "SpaceFactor | None" = None,
        time: sparse.csr_array | None = None,
    ) -> None:
        self.layout, self._space = layout, space
        self._sigma = sigma
        self._time = None if time is None else _Factor(time)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        with self.layout.team.clock("covariance"):
            field = self._scaled(x.copy())
            if self._time is not None:
                rows = field.reshape(self.layout.local_shape)
                field = self._time.add_product(rows, np.zeros_like(rows)).ravel()
            if self._space is not None:
                field = self._space(field.reshape(self.layout.outer, -1))
            return self._scaled(field)

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        if len(x):
            x.reshape(-1, np.size(self._sigma))[...] *= self._sigma
        return x


class SpaceFactor:
    """The correlation between cells. A rank trades the cells within reach with one partner at a
    time, so it never holds more than one other share."""

    def __init__(self, layout: Layout, points: np.ndarray, kernel: Kernel) -> None:
        self._team = team = layout.team
        mine, radius = points[layout.start : layout.stop], chord_of(kernel.reach)
        near = np.flatnonzero(_within(points, mine, radius))
        owners = np.searchsorted(layout.bounds, near, side="right") - 1
        counts, (asked,) = team.route(owners, near - layout.bounds[owners])
        askers = np.repeat(np.arange(team.size), counts)
        self._sends = {int(r): asked[askers == r] for r in np.unique(askers)}
        self._blocks = {
            int(r): _Factor(_correlations(mine, points[near[owners == r]], kernel))
            for r in np.unique(owners)
        }
        shifts = [(r - team.rank) % team.size for r in self._sends]
        self._shifts = sorted({*shifts, *((team.rank - r) % team.size for r in self._blocks)})

    def __call__(self, field: np.ndarray) -> np.ndarray:
        team = self._team
        by_cell = np.ascontiguousarray(field.T)
        result = np.zeros_like(by_cell)
        for shift in self._shifts:
            ahead, behind = (team.rank + shift) % team.size, (team.rank - shift) % team.size
            block = self._blocks.get(behind)
            if shift == 0 and block is not None:
                block.add_product(by_cell, result)
                continue
            theirs = {} if block is None else {behind: np.empty((block.shape[1], len(field)))}
            team.swap({ahead: by_cell[self._sends[ahead]]} if ahead in self._sends else {}, theirs)
            if block is not None:
                block.add_product(theirs[behind], result)
        return result.T.ravel()


class Persistence:
    """s = L·s′ along time, where L is the symmetric square root of a time kernel's matrix."""

    def __init__(self, layout: Layout, time: sparse.csr_array) -> None:
        self.layout = layout
        values, self._vectors = np.linalg.eigh(time.toarray())
        self._roots = np.sqrt(np.maximum(values, 0.0))

    @cached_property
    def _root(self) -> np.ndarray:
        return (self._vectors * self._roots) @ self._vectors.T

    def synthesis(self, x: np.ndarray) -> np.ndarray:
        return (self._root @ x.reshape(self.layout.local_shape)).ravel()

    analysis = synthesis

    def inverse(self, x: np.ndarray) -> np.ndarray:
        kept = self._roots > 1e-6 * self._roots.max()
        vectors = self._vectors[:, kept]
        field = x.reshape(self.layout.local_shape)
        return ((vectors / self._roots[kept]) @ (vectors.T @ field)).ravel()


def space_bytes(points: np.ndarray, kernel: Kernel) -> float:
    """About how much memory the space factor takes over all ranks."""
    filled = _filled(points, points, chord_of(kernel.reach))
    return len(points) ** 2 * (8 if filled > _DENSE else 12 * filled)


class _Factor:
    """A sparse or dense matrix that multiplies a block of rows."""

    def __init__(self, matrix: sparse.csr_array | np.ndarray) -> None:
        self.shape = matrix.shape
        if not isinstance(matrix, np.ndarray) and matrix.nnz > _DENSE * np.prod(self.shape):
            matrix = matrix.toarray()
        self._dense = matrix if isinstance(matrix, np.ndarray) else None
        if not isinstance(matrix, np.ndarray):
            index = matrix.indices.astype(np.int32, copy=False)
            self._sparse = (matrix.indptr.astype(np.int64), index, matrix.data)

    def add_product(self, rows: np.ndarray, out: np.ndarray) -> np.ndarray:
        if self._dense is None:
            kernels.sparse_times_rows(*self._sparse, rows, rows.shape[1], out)
        else:
            out += self._dense @ rows
        return out


def _within(points: np.ndarray, centres: np.ndarray, radius: float) -> np.ndarray:
    if not len(centres):
        return np.zeros(len(points), bool)
    return np.isfinite(KDTree(centres).query(points, distance_upper_bound=radius)[0])


def _filled(rows: np.ndarray, columns: np.ndarray, radius: float) -> float:
    """The fraction of pairs within the radius, from a sample of the rows."""
    sample = rows[:: max(1, len(rows) // 101)]
    return float(KDTree(columns).query_ball_point(sample, radius, return_length=True).mean()) / len(
        columns
    )


def _correlations(
    rows: np.ndarray, columns: np.ndarray, kernel: Kernel
) -> sparse.csr_array | np.ndarray:
    radius = chord_of(kernel.reach)
    filled = _filled(rows, columns, radius)
    step = max(1, int(2**17 / (1 + len(columns) * (1 if filled > _DENSE else filled))))
    if filled > _DENSE:
        dense = np.empty((len(rows), len(columns)))
        for first in range(0, len(rows), step):
            dense[first : first + step] = kernel(arc_km(cdist(rows[first : first + step], columns)))
        return dense
    tree, bands = KDTree(columns), []
    for first in range(0, len(rows), step):
        band = KDTree(rows[first : first + step])
        pairs = band.sparse_distance_matrix(tree, radius, output_type="ndarray")
        places = (pairs["i"].astype(np.int32), pairs["j"].astype(np.int32))
        bands.append(sparse.csr_array((kernel(arc_km(pairs["v"])), places), (band.n, tree.n)))
    return sparse.vstack(bands, format="csr")
