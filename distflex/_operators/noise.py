"""The covariance of the data's errors, and the whitening that turns it into the identity.

    R = diag(σ)·C·diag(σ) + BBᵀ

C correlates errors in time. Each column of B is an unknown offset of the data, scaled by its prior
sd. Counting the offsets as error gives the unknowns the same posterior as solving for both, so no
method needs to know of them.

The whitening W, with WRWᵀ = I, has two steps:

1. *Decorrelate:* divide by σ, and multiply by the L for which LCLᵀ = I. That turns R into I + GGᵀ,
   where G is B after the same step.
2. Multiply by (I + GGᵀ)^(−1/2), which needs only the small matrix GᵀG.

Every function takes a share, or a block with a share in each column.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from .._parallel.exchange import Exchange
from .._parallel.layout import Layout

# So many columns of B are made dense at a time, which bounds the memory that they take.
_OFFSETS_AT_ONCE = 32


@dataclass(frozen=True)
class Series:
    """Observations in the order of their sites and times. It is the same on every rank."""

    order: np.ndarray  # their indices
    gaps: np.ndarray  # the hours since the one before, and infinity for the first of a site

    @classmethod
    def of(cls, times: np.ndarray, sites: np.ndarray, used: np.ndarray) -> "Series":
        indices = np.flatnonzero(used)
        order = indices[np.lexsort((times[indices], sites[indices]))]
        gaps = np.diff(times[order], prepend=-np.inf)
        starts_a_site = np.diff(sites[order], prepend=-1) != 0
        gaps[starts_a_site] = np.inf
        return cls(order, gaps)


class Markov:
    """C = exp(−Δt/range) within a site. Each error then depends only on the one before it, with
    which it has the correlation ρᵢ. So L is bidiagonal:  (Le)ᵢ = (eᵢ − ρᵢeᵢ₋₁)/√(1 − ρᵢ²)."""

    def __init__(self, layout: Layout, series: Series, range_hours: float) -> None:
        self._layout = layout
        self._order = series.order
        # The two bands of L, for all the observations in the order of the series.
        self._diagonal = 1 / np.sqrt(-np.expm1(-2 * series.gaps / range_hours))
        self._below = -self._diagonal * np.exp(-series.gaps / range_hours)

        # The same for this rank's observations that follow another, which any rank may own.
        owners, places = layout.locate(series.order)
        own = np.flatnonzero((owners == layout.team.rank) & np.isfinite(series.gaps))
        self._followers = places[own]
        self._own_diagonal = self._diagonal[own, None]
        self._own_below = self._below[own, None]
        self._predecessors = Exchange(layout.team, owners[own - 1], places[own - 1])

    def whiten(self, block: np.ndarray) -> None:
        """Multiply by L, in place."""
        earlier = self._predecessors.fetch(block)
        later = block[self._followers]
        block[self._followers] = self._own_diagonal * later + self._own_below * earlier

    def whiten_transposed(self, block: np.ndarray) -> None:
        """Multiply by Lᵀ, in place."""
        later = block[self._followers]
        block[self._followers] = self._own_diagonal * later
        self._predecessors.add(self._own_below * later, block)

    def correlate(self, block: np.ndarray) -> np.ndarray:
        """C·block, which is L⁻¹L⁻ᵀ·block. That is serial, so every rank does it on all the data."""
        layout = self._layout
        whole = np.zeros((layout.size, block.shape[1]))
        whole[layout.indices()] = block
        whole = layout.team.sum(whole)
        upper_bands = np.array([self._below, self._diagonal])
        lower_bands = np.array([self._diagonal, np.roll(self._below, -1)])
        halfway = solve_banded((0, 1), upper_bands, whole[self._order])
        whole[self._order] = solve_banded((1, 0), lower_bands, halfway)
        return whole[layout.indices()]


class Noise:
    """`weights` is 1/σ, as a number or a share, and 0 for an observation that is not fitted.
    `offsets` is this rank's rows of B."""

    def __init__(
        self,
        layout: Layout,
        weights: np.ndarray | float,
        markov: Markov | None = None,
        offsets: sparse.csr_array | None = None,
    ) -> None:
        self.layout = layout
        self.weights = weights
        self.offsets = offsets
        self.is_diagonal = markov is None and offsets is None
        self._markov = markov
        self._weight_column = np.reshape(weights, (-1, 1))
        if offsets is not None:
            self._prepare_offsets(offsets)

    @property
    def decorrelated_offsets(self) -> sparse.csr_array:
        """This rank's rows of G."""
        return self._G

    def whiten(self, y: np.ndarray) -> np.ndarray:
        return self._whiten_offsets(self.decorrelate(y))

    def whiten_transposed(self, y: np.ndarray) -> np.ndarray:
        return self._decorrelate_transposed(self._whiten_offsets(y))

    def decorrelate(self, y: np.ndarray) -> np.ndarray:
        """Step 1: the whitening of the errors that remain once the offsets are known."""
        block = _as_block(y) * self._weight_column
        if self._markov is not None:
            self._markov.whiten(block)
        return block.reshape(y.shape)

    def estimate_offsets(self, residual: np.ndarray) -> np.ndarray:
        """The offsets that best explain b − Ax, each over its prior sd."""
        return self.offset_covariance @ self.layout.team.sum(self._G.T @ self.decorrelate(residual))

    def offset_weights(self, chosen: np.ndarray) -> np.ndarray:
        """The vectors whose products with the residual give the chosen `estimate_offsets`."""
        return self._decorrelate_transposed(self._G @ self.offset_covariance[:, chosen])

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """R·block, for a block that is zero at the observations that are not fitted."""
        weights = self._weight_column
        sigma = np.divide(1.0, weights, out=np.zeros_like(weights), where=weights > 0)
        product = sigma * block
        if self._markov is not None:
            product = self._markov.correlate(product)
        product *= sigma
        if self.offsets is not None:
            product += self.offsets @ self.layout.team.sum(self.offsets.T @ block)
        return product

    def _prepare_offsets(self, offsets: sparse.csr_array) -> None:
        """With GᵀG = V·diag(s² − 1)·Vᵀ,

        (I + GGᵀ)^(−1/2) = I − G·shrink·Gᵀ,      shrink = V·diag(1/(s² + s))·Vᵀ.
        """
        pieces = []
        for first in range(0, offsets.shape[1], _OFFSETS_AT_ONCE):
            columns = offsets[:, first : first + _OFFSETS_AT_ONCE].toarray()
            pieces.append(sparse.csr_array(self.decorrelate(columns)))
        self._G = sparse.hstack(pieces, format="csr")
        eigenvalues, V = np.linalg.eigh(self.layout.team.sum((self._G.T @ self._G).toarray()))
        s = np.sqrt(1 + np.maximum(eigenvalues, 0.0))
        self._shrink = (V / (s * (s + 1))) @ V.T
        # The offsets' posterior covariance if the unknowns were known, over their prior's.
        self.offset_covariance = (V / s**2) @ V.T

    def _whiten_offsets(self, y: np.ndarray) -> np.ndarray:
        """Step 2, which is its own transpose."""
        if self.offsets is None:
            return y
        return y - self._G @ (self._shrink @ self.layout.team.sum(self._G.T @ y))

    def _decorrelate_transposed(self, y: np.ndarray) -> np.ndarray:
        block = _as_block(y)
        if self._markov is not None:
            block = block.copy()
            self._markov.whiten_transposed(block)
        return (block * self._weight_column).reshape(y.shape)


def _as_block(y: np.ndarray) -> np.ndarray:
    return y[:, None] if y.ndim == 1 else y
