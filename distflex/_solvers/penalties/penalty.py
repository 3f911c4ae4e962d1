"""The smoothed penalty, and the weights of its quadratic majorant.

Reweighting replaces P by ½‖Wx‖², with W chosen so that both have the same gradient at the present
x. For p ≤ 2 that quadratic, plus a constant, lies above P, so lowering it also lowers P. See
Gazzola, Nagy and Sabaté Landman (2021), https://doi.org/10.1137/20M1333948.
"""

from dataclasses import dataclass

import numpy as np

from ..._kernels import kernels
from .bounds import Bounds
from .groups import Groups, Singles
from .operator import PenaltyOperator

# Debiasing leaves a large group this fraction of its penalty. With none, the group's many entries
# would be free to fit the noise.
DEBIASED_FRACTION = 0.2


@dataclass(frozen=True)
class Penalty:
    """P(x) = (1/p) Σ_g ω_g (‖x_g‖² + τ²)^(p/2) + l1_ratio Σ (x² + τ²)^½ + (l2_ratio/2) ‖x‖².

    With an `operator` L, the penalty is P(Lx), and the groups are groups of L's rows. For total
    variation, x_g is then the gradient at a pixel. The `bounds` hold for the sparse part itself,
    after any transform.
    """

    groups: Groups
    p: float = 1.0
    l1_ratio: float = 0.0
    l2_ratio: float = 0.0
    operator: PenaltyOperator | None = None
    bounds: Bounds | None = None

    @property
    def is_entrywise(self) -> bool:
        return isinstance(self.groups, Singles) and self.operator is None

    def weigh(
        self,
        x: np.ndarray,
        tau: float,
        out: np.ndarray,
        group_weights: np.ndarray | None = None,
        debiasing: float = 0.0,
    ) -> float:
        """Fill `out` with W², so that ∇P = W²x, and return this rank's part of P(x). With an
        operator, W² has an entry for each position of Lx, and ∇P = LᵀW²Lx.

        `group_weights` are the ω, by default 1. With a `debiasing` κ, the penalty on a group is
        lowered as its term in the sum grows past 1/κ.
        """
        if self.is_entrywise and self.p == 1 and group_weights is None:
            value = kernels.l1_weights(x, tau, out)
        else:
            value = self._weigh_groups(x, tau, out, group_weights, debiasing)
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

    def field_squares(self, field: np.ndarray) -> np.ndarray:
        """The squared norm of each of this rank's groups, in a field such as Lx."""
        if len(field) == 1:
            return self.groups.squares(field[0])
        assert isinstance(self.groups, Singles)
        return np.einsum("cp,cp->p", field, field)

    def _weigh_groups(
        self,
        x: np.ndarray,
        tau: float,
        out: np.ndarray,
        group_weights: np.ndarray | None,
        debiasing: float,
    ) -> float:
        """`weigh`, for the sum over the groups alone."""
        squares = self._squares(x)
        squares += tau * tau
        # For p = 1, a square root is much quicker than the general power.
        weights = 1 / np.sqrt(squares) if self.p == 1 else squares ** (self.p / 2 - 1)
        if group_weights is not None:
            weights *= group_weights
        terms = np.multiply(squares, weights, out=squares)
        terms /= self.p
        if debiasing:
            removed = 1 - DEBIASED_FRACTION
            weights *= DEBIASED_FRACTION + removed / (1 + debiasing * terms) ** 2
            terms *= DEBIASED_FRACTION + removed / (1 + debiasing * terms)
        self.groups.spread(weights, out)
        return float(terms[self.groups.owned].sum())

    def _squares(self, x: np.ndarray) -> np.ndarray:
        if self.operator is None:
            return self.groups.squares(x)
        return self.field_squares(self.operator.apply(x))
