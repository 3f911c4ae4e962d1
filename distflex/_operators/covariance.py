"""The prior covariance Q = D (time ⊗ space) D, applied without forming or inverting it."""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from .._parallel.layout import Layout
from .space_factor import Factor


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
        sigma = np.reshape(self._sigma, (-1, cells, 1)) if np.size(self._sigma) > 1 else self._sigma
        with layout.team.clock("covariance"):
            field = x.reshape(steps, cells, width) * (sigma if cells else 1.0)
            if self._time is not None:
                rows = field.reshape(steps, cells * width)
                field = self._time.add_product(rows, np.zeros_like(rows)).reshape(field.shape)
                del rows
            if self._space is not None:
                field = np.ascontiguousarray(field.transpose(1, 0, 2)).reshape(cells, steps * width)
                field = self._space.by_cell(field).reshape(cells, steps, width).transpose(1, 0, 2)
            return np.multiply(field, sigma if cells else 1.0, order="C").reshape(x.shape)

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
