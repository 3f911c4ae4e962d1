"""The penalty itself, unsmoothed, for p = 1 and groups that do not overlap.

    P(x) = Σ_g ‖x_g‖ + l1_ratio·‖x‖₁ + (l2_ratio/2)·‖x‖²,   within the bounds

`pull` is always Aᵀr, the data's pull on x. Groups may have no bound other than zero.
"""

import numpy as np

from ..._parallel.team import Team
from .penalty import Penalty


class Convex:
    def __init__(self, penalty: Penalty, team: Team) -> None:
        self.groups, self.bounds, self.team = penalty.groups, penalty.bounds, team
        self.l1, self.l2 = penalty.l1_ratio, penalty.l2_ratio
        self.is_single = penalty.is_entrywise
        # The value that an entry takes when the data do not move it.
        self.rest = 0.0 if self.bounds is None else self.bounds.clip(np.zeros(1))

    def norms(self, x: np.ndarray) -> np.ndarray:
        """For each entry, the norm of its group."""
        if self.is_single:
            return np.abs(x)
        self.groups.spread(np.sqrt(self.groups.squares(x)), out := np.empty_like(x))
        return out

    def local_value(self, x: np.ndarray) -> float:
        sizes = np.abs(x) if self.is_single else np.sqrt(self.groups.squares(x))[self.groups.owned]
        value = float(sizes.sum())
        return value + (self.l1 and self.l1 * np.abs(x).sum()) + (self.l2 and self.l2 * (x @ x) / 2)

    def shrink(self, point: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The x that minimises Σ (x − point)²/(2·reach) + P(x). `reach` is even within a group."""
        x = _soft(point, reach * (self.l1 + self.is_single))
        if self.l2:
            x /= 1 + self.l2 * reach
            reach = reach / (1 + self.l2 * reach)
        if self.bounds is not None:
            x = self.bounds.clip(x)
        if not self.is_single:
            norms = self.norms(x)
            x *= np.maximum(norms - reach, 0.0) / np.where(norms > 0, norms, 1.0)
        return x

    def scores(self, x: np.ndarray, pull: np.ndarray, lam: float) -> np.ndarray:
        """For each entry, the pull on its group. At the minimiser none is above λ."""
        if self.l2:
            pull = pull - lam * self.l2 * x
        if (bounds := self.bounds) is not None:
            pull = pull * np.where(pull > 0, x < bounds.upper, x > bounds.lower)
        if self.l1 and self.is_single:
            return np.abs(pull) / (1 + self.l1)
        return self.norms(_soft(pull, lam * self.l1) if self.l1 else pull)

    def gap(
        self, x: np.ndarray, pull: np.ndarray, lam: float, squared: float, worst: float
    ) -> tuple[float, float, float]:
        """The objective at x, less the dual objective at s·r; P(x); and s, which makes that point
        feasible. `squared` is ‖r‖², and `worst` the highest score. The l2 term counts as data."""
        s = min(1.0, lam / worst) if worst else 1.0
        ridge = lam * self.l2 * float(x @ x) if self.l2 else 0.0
        value = self.local_value(x)
        slack = lam * value - s * float(pull @ x) + s * s * ridge / 2
        if self.bounds is not None and not self.bounds.is_cone:
            # An entry's conjugate is reached at rest, or at the bound that holds the entry.
            slope = s * (pull - lam * self.l2 * x)
            terms = (lam * (1 + self.l1) * np.abs(at) - slope * at for at in (x, self.rest))
            slack -= float(np.minimum(*terms).sum())
        slack, value = self.team.sum([slack, value]).tolist()
        return (1 - s) ** 2 * squared / 2 + slack, value, s

    def local_freedom(self, x: np.ndarray, reach: np.ndarray) -> float:
        """About how many degrees of freedom x uses, where `reach` is λ over AᵀA's diagonal. For
        the lasso it is the number of nonzeros (Zou, Hastie and Tibshirani, 2007)."""
        free = x != 0
        if self.bounds is not None:
            free &= (x > self.bounds.lower) & (x < self.bounds.upper)
        stiffness = self.l2
        if not self.is_single:
            norms = self.norms(x)[free]
            stiffness = stiffness + (1 - (x[free] / norms) ** 2) / norms
        return float(np.sum(1 / (1 + reach[free] * stiffness)))


def _soft(x: np.ndarray, threshold: np.ndarray | float) -> np.ndarray:
    return x - np.clip(x, -threshold, threshold)
