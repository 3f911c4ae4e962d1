"""The duality gap: a proven bound on how far a convex sparse objective is above its minimum."""

from dataclasses import dataclass

import numpy as np

from .._penalties.convex import Convex
from .problem import Problem
from .state import State

# No run with a gap above this counts as exact.
EXACT = 1e-4


@dataclass(frozen=True)
class SmoothTerms:
    """What a smooth part ξ adds to the gap."""

    size: float  # ξᵀQ⁻¹ξ
    along: float  # rᵀAξ
    spread: float  # rᵀAQAᵀr


def is_convex(problem: Problem) -> bool:
    """Whether `Convex` describes the problem's penalty."""
    penalty = problem.penalty
    if penalty is None or penalty.p != 1 or penalty.differences or not penalty.groups.disjoint:
        return False
    if penalty.bounds is None:
        return True
    return problem.transform is None and (penalty.is_entrywise or penalty.bounds.is_cone)


def measure_gap(
    convex: Convex,
    state: State,
    lam: float,
    x: np.ndarray,
    pull: np.ndarray,
    smooth: SmoothTerms | None,
) -> tuple[float, float]:
    """The gap relative to the objective, and the highest score. Both are the same on all ranks."""
    squared, team = state.residual**2, convex.team
    worst = team.peak(convex.scores(x, pull, lam))
    gap, value, s = convex.gap(x, pull, lam, squared, worst)
    objective = squared / 2 + lam * value
    if smooth is not None:
        objective += state.alpha * smooth.size / 2
        gap += (state.alpha * smooth.size + s * s * smooth.spread / state.alpha) / 2
        gap -= s * smooth.along
    return float(team.max([max(gap, 0.0) / (objective or 1.0)])[0]), worst
