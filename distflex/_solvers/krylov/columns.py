"""Step 2 of a flexible method: the column W^(−power)·v, and its independence of the units.

The papers start with W = I, which means something else in each choice of units. If the user gives
τ, we follow the papers. Otherwise we take the size of x from the first column, and start as if
every entry had that size.
"""

from functools import cached_property

import numpy as np

from ..._parallel.basis import Basis
from ..._parallel.random import noise
from ..space import Space


class SparseColumns:
    """`weights` holds W², and Z the columns."""

    def __init__(self, space: Space, Z: Basis, weights: np.ndarray) -> None:
        self._problem = space.problem
        self._state = space.state
        self._smoothing = space.smoothing
        self._Z = Z
        self._weights = weights
        self._power = space.method.power
        self._has_smooth = space.method.takes_smooth
        self._follows_papers = space.settings.tau is not None

    def add(self, v: np.ndarray) -> np.ndarray:
        """Add the column that comes from v to Z, and return it as a vector of unknowns."""
        z = self._Z.spare
        self._Z.count += 1
        if self._has_smooth:
            v = self._problem.analysis(v)  # Beside a smooth part, v has not been transformed yet.
        divisor = self._weights if self._power == 2 else np.sqrt(self._weights, out=z)
        np.divide(v, divisor, out=z)
        if self._has_smooth and not self._follows_papers:
            # Qv and z share a coefficient, so their relative size matters. This is the paper's
            # column in the units where Q has a mean variance of 1 and the first iterate peaks at 1.
            z *= self._prior_variance * self._typical_weight() ** (self._power / 2)
        return self._problem.synthesis(z)

    def find_scale(self, Qv: np.ndarray, in_U: np.ndarray, residual_norm: float) -> None:
        """Take the size of x to be that at which the newest column's image is as long as r.

        `in_U` is that image's column of M. It is rescaled along with the column. Collective.
        """
        if not in_U.any():
            return
        z = self._Z.rows[-1]
        peak = self._Z.team.peak(z + Qv if self._has_smooth else z)
        size = float(peak * residual_norm / np.linalg.norm(in_U))
        self._state.scale = size
        self._smoothing.first_scale = size
        if self._follows_papers or self._has_smooth:
            return
        weight = self._typical_weight()
        self._weights[:] = weight
        z *= weight ** (-self._power / 2)
        in_U *= weight ** (-self._power / 2)

    @cached_property
    def _prior_variance(self) -> float:
        """The mean of Q's diagonal, estimated from a vector of random signs."""
        unknowns = self._problem.A.unknowns
        signs = noise(unknowns, seed=5, signs=True)
        return unknowns.team.dot(signs, self._problem.Q(signs)) / unknowns.size

    def _typical_weight(self) -> float:
        """W² for an entry of the size that x was first found to have, and 1 until then."""
        assert self._problem.penalty is not None
        size = self._smoothing.first_scale
        return self._problem.penalty.typical_weight(size) if size else 1.0
