"""The smoothed penalty, and the weights of its quadratic majorant."""

from dataclasses import dataclass

import numpy as np

from ..._kernels import kernels
from .bounds import Bounds
from .differences import Differences
from .groups import Groups, Singles

# Without some slope, a group's many entries would be free to fit the noise.
KEPT = 0.2


@dataclass(frozen=True)
class Penalty:
    """P(x) = (1/p) Σ_g ω_g (‖x_g‖² + τ²)^(p/2) + l1_ratio Σ (x² + τ²)^½ + (l2_ratio/2) ‖x‖².

    With `differences`, x_g is the gradient at a pixel, and P is the total variation. The `bounds`
    hold for the sparse part itself, after any transform.
    """

    groups: Groups
    p: float = 1.0
    l1_ratio: float = 0.0
    l2_ratio: float = 0.0
    differences: Differences | None = None
    bounds: Bounds | None = None

    @property
    def is_entrywise(self) -> bool:
        return isinstance(self.groups, Singles) and self.differences is None

    def weigh(
        self,
        x: np.ndarray,
        tau: float,
        out: np.ndarray,
        omega: np.ndarray | None = None,
        relief: float = 0.0,
    ) -> float:
        """Fill `out` with W², so that ∇P = W²x, and return this rank's part of P(x). For total
        variation, W² weighs each pixel's gradient.

        With a `relief` κ, the slope of a group's term t falls to KEPT as t grows past 1/κ.
        """
        if self.is_entrywise and self.p == 1 and omega is None:
            value = kernels.l1_weights(x, tau, out)
        else:
            terms = self._squares(x)
            terms += tau * tau
            weights = 1 / np.sqrt(terms) if self.p == 1 else terms ** (self.p / 2 - 1)
            if omega is not None:
                weights *= omega
            terms *= weights
            terms /= self.p
            if relief:
                weights *= KEPT + (1 - KEPT) / (1 + relief * terms) ** 2
                terms *= KEPT + (1 - KEPT) / (1 + relief * terms)
            self.groups.spread(weights, out)
            value = float(terms[self.groups.owned].sum())
        if self.l1_ratio:
            extra = np.empty_like(out)
            value += self.l1_ratio * kernels.l1_weights(x, tau, extra)
            extra *= self.l1_ratio
            out += extra
        if self.l2_ratio:
            value += self.l2_ratio * float(x @ x) / 2
            out += self.l2_ratio
        return value

    def typical_weight(self, size: float) -> float:
        """W² for a lone entry of this size."""
        return size ** (self.p - 2) + self.l1_ratio / size + self.l2_ratio

    def _squares(self, x: np.ndarray) -> np.ndarray:
        if self.differences is None:
            return self.groups.squares(x)
        field = self.differences.apply(x)
        return np.einsum("an,an->n", field, field)
