"""The duality gap: a proven bound on how far a convex sparse objective is above its minimum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .penalties.convex import Convex
from .problem import Problem
from .space import Space
from .state import State, Stop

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


def certify(
    space: Space, x: np.ndarray, measure: Callable[[np.ndarray], SmoothTerms | None] | None
) -> dict[str, Any]:
    """The summary's count of nonzeros in the sparse part's coefficients x and, where there is one,
    its duality gap. `measure` fills its argument with Aᵀr; None says that x has no known r."""
    state, given = space.state, space.settings.lam
    found: dict[str, Any] = {"nonzeros": int(space.team.sum([np.count_nonzero(x)])[0])}
    if not is_convex(space.problem) or given in (None, "threshold"):
        return found
    # A run that was cut short may not have come down to a given λ yet.
    lam = given if isinstance(given, float) else state.lam
    if state.stop in (Stop.PRIOR, Stop.BREAKDOWN) and not state.iteration:
        found["duality_gap"] = 0.0
    elif lam > 0 and measure is not None and state.iteration:
        assert space.problem.penalty is not None
        with space.uncounted():
            terms = measure(pull := space.A.unknowns.zeros())
        convex = Convex(space.problem.penalty, space.team)
        found["duality_gap"] = measure_gap(convex, state, lam, x, pull, terms)[0]
    return found


def certify_basis(space: Space) -> dict[str, Any]:
    """The same for a method that keeps no residual."""
    with space.uncounted():
        smooth, x = space.parts()
    if x is None:
        return {}

    def measure(out: np.ndarray) -> None:
        space.problem.adjoint(space.problem.b - space.problem.forward(x), out)

    return certify(space, x, measure if smooth is None else None)
