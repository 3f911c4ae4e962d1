"""The transform that makes a sparse anomaly last in time."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._parallel.layout import Layout

# `inverse` leaves out the directions that L shrinks by more than this, which are mostly rounding.
_SMALLEST_ROOT = 1e-6


class Persistence:
    """s = L·s′ along time, where L is the symmetric square root of a time kernel's matrix."""

    def __init__(self, layout: Layout, time: sparse.csr_array) -> None:
        self.layout = layout
        eigenvalues, self._eigenvectors = np.linalg.eigh(time.toarray())
        self._roots = np.sqrt(np.maximum(eigenvalues, 0.0))

    @cached_property
    def _root(self) -> np.ndarray:
        return (self._eigenvectors * self._roots) @ self._eigenvectors.T

    def synthesis(self, x: np.ndarray) -> np.ndarray:
        return (self._root @ x.reshape(self.layout.local_shape)).ravel()

    analysis = synthesis  # L is symmetric.

    def variances(self, x: np.ndarray) -> np.ndarray:
        """The variances after `synthesis`, for independent entries with the variances x."""
        return (self._root**2 @ x.reshape(self.layout.local_shape)).ravel()

    def inverse(self, x: np.ndarray) -> np.ndarray:
        """The pseudo-inverse of `synthesis`."""
        kept = self._roots > _SMALLEST_ROOT * self._roots.max()
        vectors = self._eigenvectors[:, kept]
        field = x.reshape(self.layout.local_shape)
        return ((vectors / self._roots[kept]) @ (vectors.T @ field)).ravel()
