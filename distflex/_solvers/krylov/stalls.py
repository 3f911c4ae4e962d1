"""Telling a stall from convergence. Tiny steps look the same in both, but the gradient does not."""

import numpy as np

from ..._parallel.basis import Basis
from ..space import Space
from ..stopping import has_stalled, lambda_settled


def record_gradient(space: Space, x: np.ndarray, U: Basis, residual: np.ndarray) -> None:
    """Record ‖W⁻¹(Aᵀr − λW²x)‖ over ‖W⁻¹Aᵀr‖ if the run looks converged, and else 0.

    `residual` is r in the basis U. A little of Aᵀb stands in for Aᵀr as λ goes to 0.
    """
    problem, state = space.problem, space.state
    if not _can_stall(space):
        return
    if not space.team.any(_looks_converged(space)):
        state.record(gradient=0.0)
        return
    weights = np.ones_like(x)
    if problem.penalty is not None and state.lam:
        problem.penalty.weigh(x, state.tau, weights)
    with space.uncounted():
        pull = problem.adjoint(U.combine(residual, space.A.data.zeros()))
        vectors = (pull - state.lam * weights * x, pull, problem.adjoint(problem.b))
    gradient, size, first = np.sqrt(space.team.sum([v @ (v / weights) for v in vectors]))
    state.record(gradient=gradient / (size + 1e-3 * first) if gradient else 0.0)


def notes(space: Space) -> list[str]:
    if "gradient" not in space.state.history or not has_stalled(space):
        return []
    return [
        f"{space.settings.name} has stalled: its steps are tiny, but it is not at the minimiser, "
        "and more iterations are unlikely to help. Leave out solver.method."
    ]


def _can_stall(space: Space) -> bool:
    """LSQR and LSMR always descend, but a flexible or Arnoldi basis need not hold a way down."""
    method = space.method
    risky = method.takes_sparse or method.process == "arnoldi"
    return risky and method.smooth != "must" and bool(space.settings.stop_rules)


def _looks_converged(space: Space) -> bool:
    state = space.state
    if space.method.penalty != "WZy" and (state.lam or state.alpha):
        return False  # A penalty on the projected problem alone has no minimiser to compare with.
    by_lambda = "lambda" in space.settings.stop_rules and lambda_settled(state.history["lambda"])
    return by_lambda or space.settled()
