"""The penalty itself, unsmoothed, for p = 1 and groups that do not overlap.

    P(x) = Σ_g ‖x_g‖ + l1·‖x‖₁ + (l2/2)·‖x‖²,   within the bounds

`gradient` is always Aᵀr. Groups of more than one entry may have no bound other than zero.
"""

import numpy as np

from ..._parallel.team import Team
from .penalty import Penalty


class ConvexPenalty:
    def __init__(self, penalty: Penalty, team: Team) -> None:
        self.team = team
        self.groups = penalty.groups
        self.bounds = penalty.bounds
        self.l1 = penalty.l1_ratio
        self.l2 = penalty.l2_ratio
        self.is_entrywise = penalty.is_entrywise
        # The value that an entry takes when the data do not move it: zero, or the nearest bound.
        self.resting_value: np.ndarray | float = 0.0
        if self.bounds is not None:
            self.resting_value = self.bounds.clip(np.zeros(1))

    def norms(self, x: np.ndarray) -> np.ndarray:
        """For each entry, the norm of its group."""
        if self.is_entrywise:
            return np.abs(x)
        norms = np.empty_like(x)
        self.groups.spread(np.sqrt(self.groups.squares(x)), norms)
        return norms

    def local_value(self, x: np.ndarray) -> float:
        """This rank's part of P(x)."""
        if self.is_entrywise:
            value = float(np.abs(x).sum())
        else:
            value = float(np.sqrt(self.groups.squares(x))[self.groups.owned].sum())
        if self.l1:
            value += self.l1 * np.abs(x).sum()
        if self.l2:
            value += self.l2 * (x @ x) / 2
        return value

    def prox(self, point: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The proximal map: the x that minimises Σ (x − point)²/(2·step) + P(x).

        `step` has a value for each entry, which must be the same throughout a group.
        """
        entrywise_weight = self.l1 + 1 if self.is_entrywise else self.l1
        x = _soft_threshold(point, step * entrywise_weight)
        if self.l2:
            x /= 1 + self.l2 * step
            step = step / (1 + self.l2 * step)
        if self.bounds is not None:
            x = self.bounds.clip(x)
        if not self.is_entrywise:
            norms = self.norms(x)
            x *= np.maximum(norms - step, 0.0) / np.where(norms > 0, norms, 1.0)
        return x

    def scores(self, x: np.ndarray, gradient: np.ndarray, lam: float) -> np.ndarray:
        """For each entry, the norm of its group's gradient, less what the l1 and l2 terms and the
        bounds take up. At the minimiser, nonzero groups score λ and no group scores more."""
        if self.l2:
            gradient = gradient - lam * self.l2 * x
        if self.bounds is not None:
            can_move = np.where(gradient > 0, x < self.bounds.upper, x > self.bounds.lower)
            gradient = gradient * can_move
        if not self.l1:
            return self.norms(gradient)
        if self.is_entrywise:
            return np.abs(gradient) / (1 + self.l1)
        return self.norms(_soft_threshold(gradient, lam * self.l1))

    def gap(self, x: np.ndarray, gradient: np.ndarray, lam: float, s: float) -> tuple[float, float]:
        """The penalty's part of the duality gap at the dual point s·r, and P(x).

        The l2 term is treated as more observations, which say that x is zero.
        """
        value = self.local_value(x)
        gap = lam * value - s * float(gradient @ x)
        if self.l2:
            gap += s * s * (lam * self.l2 * float(x @ x)) / 2
        if self.bounds is not None and not self.bounds.is_cone:
            # The penalty's conjugate is then not zero. For each entry, it is reached either at the
            # resting value or at the bound that holds the entry.
            slope = s * (gradient - lam * self.l2 * x)
            weight = lam * (1 + self.l1)
            at_x = weight * np.abs(x) - slope * x
            at_rest = weight * np.abs(self.resting_value) - slope * self.resting_value
            gap -= float(np.minimum(at_x, at_rest).sum())
        gap, value = self.team.sum([gap, value]).tolist()
        return gap, value

    def local_freedom(self, x: np.ndarray, step: np.ndarray) -> float:
        """About how many degrees of freedom x uses, where `step` is λ over the diagonal of AᵀA.

        For the lasso it is the number of nonzeros (Zou, Hastie and Tibshirani, 2007,
        https://doi.org/10.1214/009053607000000127). Where P is curved, an entry counts for less.
        """
        is_free = x != 0
        if self.bounds is not None:
            is_free &= (x > self.bounds.lower) & (x < self.bounds.upper)
        curvature = self.l2
        if not self.is_entrywise:
            norms = self.norms(x)[is_free]
            curvature = curvature + (1 - (x[is_free] / norms) ** 2) / norms
        return float(np.sum(1 / (1 + step[is_free] * curvature)))


def _soft_threshold(x: np.ndarray, threshold: np.ndarray | float) -> np.ndarray:
    return x - np.clip(x, -threshold, threshold)
