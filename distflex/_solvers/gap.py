"""The duality gap: a proven bound on how far a convex sparse objective is above its minimum.

Every feasible point of the dual problem has a value below the minimum, so the objective less that
value bounds the excess. At the minimiser, the residual r is the best dual point. Elsewhere it may
be infeasible, and is shrunk to s·r. For the lasso, s = min(1, λ/‖Aᵀr‖∞).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .penalties.convex import ConvexPenalty
from .problem import Problem
from .space import Space
from .state import State, Stop

# No run with a relative gap above this counts as exact.
EXACT = 1e-4


@dataclass(frozen=True)
class SmoothTerms:
    """What the gap needs to know of a smooth part ξ."""

    norm: float  # ξᵀQ⁻¹ξ
    overlap: float  # rᵀAξ
    gradient_norm: float  # rᵀAQAᵀr


# Fills its argument with Aᵀr, and returns the terms of the smooth part if there is one.
GradientMeasure = Callable[[np.ndarray], SmoothTerms | None]


def is_convex(problem: Problem) -> bool:
    """Whether `ConvexPenalty` describes the problem's penalty, so that it has a gap."""
    penalty = problem.penalty
    if penalty is None or penalty.operator is not None:
        return False
    if penalty.p != 1 or not penalty.groups.disjoint:
        return False
    if penalty.bounds is None:
        return True
    if problem.transform is not None:
        return False
    return penalty.is_entrywise or penalty.bounds.is_cone


def measure_gap(
    convex: ConvexPenalty,
    state: State,
    lam: float,
    x: np.ndarray,
    gradient: np.ndarray,
    smooth: SmoothTerms | None,
) -> tuple[float, float]:
    """The gap relative to the objective, and the highest score. Both are the same on all ranks."""
    team = convex.team
    squared_misfit = state.residual**2
    highest_score = team.peak(convex.scores(x, gradient, lam))
    s = 1.0
    if highest_score > lam:
        s = lam / highest_score

    penalty_gap, penalty_value = convex.gap(x, gradient, lam, s)
    gap = (1 - s) ** 2 * squared_misfit / 2 + penalty_gap
    objective = squared_misfit / 2 + lam * penalty_value
    if smooth is not None:
        alpha = state.alpha
        objective += alpha * smooth.norm / 2
        gap += (alpha * smooth.norm + s * s * smooth.gradient_norm / alpha) / 2
        gap -= s * smooth.overlap
    relative_gap = max(gap, 0.0) / (objective or 1.0)
    return float(team.max([relative_gap])[0]), highest_score


def certify(space: Space, x: np.ndarray, measure: GradientMeasure | None) -> dict[str, Any]:
    """The summary's `nonzeros` of the sparse coefficients x and, where there is one, its
    `duality_gap`. `measure` is None if the residual of x is not known."""
    state = space.state
    given = space.settings.lam
    findings: dict[str, Any] = {"nonzeros": int(space.team.sum([np.count_nonzero(x)])[0])}
    if not is_convex(space.problem) or given in (None, "threshold"):
        return findings
    if state.iteration == 0:
        if state.stop in (Stop.PRIOR, Stop.BREAKDOWN):
            findings["duality_gap"] = 0.0
        return findings

    # A run that was cut short may not have come down to a given λ yet.
    lam = given if isinstance(given, float) else state.lam
    if lam > 0 and measure is not None:
        assert space.problem.penalty is not None
        gradient = space.A.unknowns.zeros()
        with space.uncounted():
            smooth = measure(gradient)
        convex = ConvexPenalty(space.problem.penalty, space.team)
        findings["duality_gap"] = measure_gap(convex, state, lam, x, gradient, smooth)[0]
    return findings


def certify_basis(space: Space) -> dict[str, Any]:
    """The same as `certify`, for a method that keeps a basis and no residual."""
    problem = space.problem
    with space.uncounted():
        smooth, x = space.parts()
    if x is None:
        return {}
    if smooth is not None:
        return certify(space, x, None)

    def measure(out: np.ndarray) -> None:
        problem.adjoint(problem.b - problem.forward(x), out)

    return certify(space, x, measure)
