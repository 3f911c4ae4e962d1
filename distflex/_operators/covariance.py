"""The prior covariance Q = D (time ⊗ space) D, applied without forming or inverting it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._parallel.layout import Layout
from .space_factor import Factor, SpaceFactor


class Covariance:
    """The field has shape (steps, cells), cut by cell, so only the space factor communicates.

    `sigma` is a number, one value for each of this rank's cells, or its share of a vector.
    """

    def __init__(
        self,
        layout: Layout,
        sigma: np.ndarray | float,
        space: SpaceFactor | None = None,
        time: sparse.csr_array | None = None,
    ) -> None:
        self.layout, self._space = layout, space
        self._sigma = sigma
        self._time = None if time is None else Factor(time)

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
