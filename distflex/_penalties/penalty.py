"""The smoothed penalty, and the weights of its quadratic majorant."""

from dataclasses import dataclass

import numpy as np

from .._kernels import kernels
from .groups import Groups, Singles

# Without some slope, a group's many entries would be free to fit the noise.
KEPT = 0.2


@dataclass(frozen=True)
class Penalty:
    """P(x) = (1/p) Σ_g ω_g (‖x_g‖² + τ²)^(p/2) + l1_ratio Σ (x² + τ²)^½ + (l2_ratio/2) ‖x‖²."""

    groups: Groups
    p: float = 1.0
    l1_ratio: float = 0.0
    l2_ratio: float = 0.0

    def weigh(
        self,
        x: np.ndarray,
        tau: float,
        out: np.ndarray,
        omega: np.ndarray | None = None,
        relief: float = 0.0,
    ) -> float:
        """Fill `out` with W², so that ∇P = W²x, and return this rank's part of P(x).

        With a `relief` κ, the slope of a group's term t falls to KEPT as t grows past 1/κ.
        """
        if isinstance(self.groups, Singles) and self.p == 1 and omega is None:
            value = kernels.l1_weights(x, tau, out)
        else:
            terms = self.groups.squares(x)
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
