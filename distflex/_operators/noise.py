"""The covariance of the data's errors, and the whitening that turns it into the identity.

    R = diag(σ)·C·diag(σ) + BBᵀ

C correlates errors in time. Each column of B is an unknown offset of the data, scaled by its prior
sd. Counting the offsets as error gives the unknowns the same posterior as solving for both, so no
method needs to know of them. Every function takes a share, or a block with a share in each column.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from .._parallel.exchange import Exchange
from .._parallel.layout import Layout


@dataclass(frozen=True)
class Series:
    """Observations in the order of their sites and times. It is the same on every rank."""

    order: np.ndarray  # their indices
    gaps: np.ndarray  # the hours since the one before, and infinity for the first of a site

    @classmethod
    def of(cls, times: np.ndarray, sites: np.ndarray, used: np.ndarray) -> "Series":
        order = np.flatnonzero(used)
        order = order[np.lexsort((times[order], sites[order]))]
        gaps = np.diff(times[order], prepend=-np.inf)
        gaps[np.diff(sites[order], prepend=-1) != 0] = np.inf
        return cls(order, gaps)


class Markov:
    """C = exp(−Δt/range) within a site. Each error then depends only on the one before it, so
    L with LCLᵀ = I is bidiagonal:  (Le)ᵢ = (eᵢ − ρᵢeᵢ₋₁)/√(1 − ρᵢ²)."""

    def __init__(self, layout: Layout, series: Series, range_hours: float) -> None:
        self._layout, self._order = layout, series.order
        scale = 1 / np.sqrt(-np.expm1(-2 * series.gaps / range_hours))
        self._bands = np.array([scale, -scale * np.exp(-series.gaps / range_hours)])
        owners, places = layout.locate(series.order)
        mine = np.flatnonzero((owners == layout.team.rank) & np.isfinite(series.gaps))
        self._followers, self._own, self._before = places[mine], *self._bands[:, mine, None]
        self._exchange = Exchange(layout.team, owners[mine - 1], places[mine - 1])

    def whiten(self, block: np.ndarray) -> None:
        before = self._exchange.fetch(block)
        block[self._followers] = self._own * block[self._followers] + self._before * before

    def whiten_transposed(self, block: np.ndarray) -> None:
        followers = block[self._followers]
        block[self._followers] = self._own * followers
        self._exchange.add(self._before * followers, block)

    def correlate(self, block: np.ndarray) -> np.ndarray:
        """C·block. The recurrence is serial, so every rank runs it on all the data."""
        layout, (own, before) = self._layout, self._bands
        whole = np.zeros((layout.size, block.shape[1]))
        whole[layout.indices()] = block
        whole = layout.team.sum(whole)
        half = solve_banded((0, 1), np.array([before, own]), whole[self._order])
        whole[self._order] = solve_banded((1, 0), np.array([own, np.roll(before, -1)]), half)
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
        self.layout, self.weights, self._markov, self.offsets = layout, weights, markov, offsets
        self.is_diagonal = markov is None and offsets is None
        self._column = np.reshape(weights, (-1, 1))
        if offsets is not None:
            # With G the offsets' columns after `decorrelate`, the rest of the whitening is
            # (I + GGᵀ)^(−1/2) = I − G·shrink·Gᵀ.
            pieces = range(0, offsets.shape[1], 32)
            parts = [self.decorrelate(offsets[:, at : at + 32].toarray()) for at in pieces]
            self._G = sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")
            gram = layout.team.sum((self._G.T @ self._G).toarray())
            values, vectors = np.linalg.eigh(gram)
            roots = np.sqrt(1 + np.maximum(values, 0.0))
            self._shrink = (vectors / (roots * (roots + 1))) @ vectors.T
            # The offsets' posterior covariance if the unknowns were known, over their prior's.
            self.offset_covariance = (vectors / roots**2) @ vectors.T

    def whiten(self, y: np.ndarray) -> np.ndarray:
        return self._without_offsets(self.decorrelate(y))

    def whiten_transposed(self, y: np.ndarray) -> np.ndarray:
        return self._decorrelate_transposed(self._without_offsets(y))

    def decorrelate(self, y: np.ndarray) -> np.ndarray:
        """The whitening of the errors that remain once the offsets are known."""
        block = _as_block(y) * self._column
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
        sigma = np.divide(1.0, self._column, np.zeros_like(self._column), where=self._column > 0)
        result = sigma * block
        result = sigma * (result if self._markov is None else self._markov.correlate(result))
        if self.offsets is not None:
            result += self.offsets @ self.layout.team.sum(self.offsets.T @ block)
        return result

    def _without_offsets(self, y: np.ndarray) -> np.ndarray:
        if self.offsets is None:
            return y
        return y - self._G @ (self._shrink @ self.layout.team.sum(self._G.T @ y))

    def _decorrelate_transposed(self, y: np.ndarray) -> np.ndarray:
        block = _as_block(y)
        if self._markov is not None:
            block = block.copy()
            self._markov.whiten_transposed(block)
        return (block * self._column).reshape(y.shape)


def _as_block(y: np.ndarray) -> np.ndarray:
    return y[:, None] if y.ndim == 1 else y
