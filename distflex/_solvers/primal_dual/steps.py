"""The lengths of the steps in x, y and q, which need no tuning.

Convergence fixes only the product of the primal and the dual lengths. Their ratio sets the speed,
and is best when x and the dual variables have equally far to go, each in units of its own step. How
far they have just moved stands in for that, as in the linear-programming solver PDLP.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._parallel.team import Team

# An estimate of a squared norm comes from below, so it is raised by this factor.
NORM_MARGIN = 1.1


@dataclass
class StepLengths:
    """L is taken with its rows scaled to norm 1, so that weights in it do not slow the others."""

    squared_norm_of_A: float = 1.0
    squared_norm_of_L: float = 1.0
    # s_q, which has the unit of 1/x². The other two lengths follow from it.
    penalty_step: float = 1.0

    def data_step(self, lam: float) -> float:
        """s_y. It gets the same share of the condition for convergence as s_q. But once s_y·λ
        passes 1, y all but reaches its goal in one step, so it then grows only as a square root."""
        equal_share = self.penalty_step * self.squared_norm_of_L / self.squared_norm_of_A
        return min(equal_share, (equal_share / lam) ** 0.5)

    def primal_step(self, lam: float) -> float:
        """τ, as long as convergence allows."""
        data_share = self.data_step(lam) * self.squared_norm_of_A
        return 1 / (data_share + self.penalty_step * self.squared_norm_of_L)

    def respect(self, stretch_by_A: float, stretch_by_L: float) -> None:
        """Raise a norm if a step has been stretched by more, so that a low estimate cannot make
        the iteration diverge. The arguments are ratios of squared norms."""
        if stretch_by_A > self.squared_norm_of_A:
            self.squared_norm_of_A = NORM_MARGIN * stretch_by_A
        if stretch_by_L > self.squared_norm_of_L:
            self.squared_norm_of_L = NORM_MARGIN * stretch_by_L

    def rebalance(self, primal_distance: float, dual_distance: float) -> None:
        """Move s_q halfway, on a log scale, to where τ/s_q is the squared ratio of the distances.
        With equal shares, τ·s_q is 1/(2‖L‖²)."""
        balanced = dual_distance / primal_distance / (2 * self.squared_norm_of_L) ** 0.5
        self.penalty_step = (self.penalty_step * balanced) ** 0.5


def estimate_squared_norm(
    team: Team, normal: Callable[[np.ndarray], np.ndarray], vector: np.ndarray, steps: int
) -> float:
    """The largest eigenvalue of the map `normal`, such as AᵀA, by the power method; or 1 for 0."""
    growth = team.norm(vector)
    for _ in range(steps):
        vector = normal(vector / (growth or 1.0))
        growth = team.norm(vector)
    growth = float(team.max([growth])[0])  # so that all ranks take steps of the same length
    return NORM_MARGIN * growth or 1.0
