"""The prior covariance Q = D (time ⊗ space) D, applied without forming or inverting it."""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from .._kernels import tiles
from .._parallel.layout import Layout
from .factor import Factor

_MANY_STEPS = 16


class Spatial(Protocol):
    def by_cell(self, block: np.ndarray) -> np.ndarray:
        """The correlation between cells times an array with a row for each of this rank's."""


class Covariance:
    """The field has shape (steps, cells), cut by cell, so only the space factor communicates.

    `sigma` is a number, one value for each of this rank's cells, or its share of a vector.
    """

    def __init__(
        self,
        layout: Layout,
        sigma: np.ndarray | float,
        space: Spatial | None = None,
        time: sparse.csr_array | None = None,
    ) -> None:
        self.layout, self._space = layout, space
        self._sigma = sigma
        self._time = None if time is None else Factor(time)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Q times a share, or a block with a share in each column."""
        layout, width = self.layout, x.shape[1] if x.ndim == 2 else 1
        steps, cells = layout.outer, layout.local_size // layout.outer
        if width > 1 and steps >= _MANY_STEPS:
            # Each vector is then a block already, and one at a time stays in cache.
            rows = _transposed(np.ascontiguousarray(x)[..., None])
            for row in rows:
                row[:] = self(row)
            return _transposed(rows).reshape(x.shape)
        sigma = np.reshape(self._sigma, (-1, cells, 1)) if np.size(self._sigma) > 1 else self._sigma
        with layout.team.clock("covariance"):
            field = np.multiply(x.reshape(steps, cells, width), sigma if cells else 1.0, order="C")
            if self._time is not None:
                field = self._time.product(field.reshape(steps, cells * width)).reshape(field.shape)
            if self._space is not None:
                field = _transposed(field).reshape(cells, steps * width)
                field = _transposed(self._space.by_cell(field).reshape(cells, steps, width))
            field *= sigma if cells else 1.0
            return field.reshape(x.shape)

    def diagonal(self) -> np.ndarray:
        variances = np.ravel(np.square(self._sigma))
        return np.tile(variances, self.layout.local_size // max(len(variances), 1))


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

    def variances(self, x: np.ndarray) -> np.ndarray:
        """The variances after `synthesis`, for independent entries with the variances x."""
        return (self._root**2 @ x.reshape(self.layout.local_shape)).ravel()

    def inverse(self, x: np.ndarray) -> np.ndarray:
        kept = self._roots > 1e-6 * self._roots.max()
        vectors = self._vectors[:, kept]
        field = x.reshape(self.layout.local_shape)
        return ((vectors / self._roots[kept]) @ (vectors.T @ field)).ravel()


def _transposed(field: np.ndarray) -> np.ndarray:
    """With its first two axes exchanged, in C order."""
    rows, columns, width = field.shape
    if min(rows, columns) <= 1:
        return field.reshape(columns, rows, width)
    tiles.transpose(field, rows, columns, width, out := np.empty((columns, rows, width)))
    return out
