"""Telling a stall from convergence. Tiny steps look the same in both, but the gradient does not.

A flexible or Arnoldi basis need not hold a descent direction, so x can stand still far from the
minimiser. When a run looks converged we therefore measure the relative gradient

    ‖W⁻¹(Aᵀr − λW²x)‖ / ‖W⁻¹Aᵀr‖,

and `stopping.py` lets the run stop only if that is small. It costs two extra products.
"""

import numpy as np

from ..._parallel.basis import Basis
from ..space import Space
from ..stopping import has_stalled, lambda_settled

# As λ goes to 0, so does Aᵀr. This fraction of ‖W⁻¹Aᵀb‖ is added to the denominator for that case.
_LEAST_DENOMINATOR = 1e-3


def record_gradient(space: Space, x: np.ndarray, U: Basis, residual: np.ndarray) -> None:
    """Record the relative gradient if the run looks converged, and else 0. Collective.

    `residual` is r in the basis U.
    """
    if not _can_stall(space):
        return
    gradient = 0.0
    if space.team.any(_looks_converged(space)):
        with space.uncounted():
            gradient = _relative_gradient(space, x, U.combine(residual, space.A.data.zeros()))
    space.state.record(gradient=gradient)


def notes(space: Space) -> list[str]:
    if "gradient" not in space.state.history or not has_stalled(space):
        return []
    return [
        f"{space.settings.name} has stalled: its steps are tiny, but it is not at the minimiser, "
        "and more iterations are unlikely to help. Leave out solver.method."
    ]


def _relative_gradient(space: Space, x: np.ndarray, residual: np.ndarray) -> float:
    problem = space.problem
    lam = space.state.lam
    weights = np.ones_like(x)  # W²
    if problem.penalty is not None and lam:
        problem.penalty.weigh(x, space.state.tau, weights)

    def fit_descent(r: np.ndarray) -> np.ndarray:
        """Minus the gradient of the fit, at a residual r. A penalty is weighed against that."""
        descent = problem.adjoint(r)
        if space.method.normal and lam:
            descent = problem.adjoint(problem.forward(descent))  # The fit is ½‖Aᵀr‖².
        return descent

    of_fit = fit_descent(residual)
    vectors = (of_fit - lam * weights * x, of_fit, fit_descent(problem.b))
    whole, now, at_zero = np.sqrt(space.team.sum([v @ (v / weights) for v in vectors]))
    if whole == 0:
        return 0.0
    return float(whole / (now + _LEAST_DENOMINATOR * at_zero))


def _can_stall(space: Space) -> bool:
    """LSQR and LSMR always descend, and `hybrid-sd` minimises no fixed objective."""
    method = space.method
    if not space.settings.stop_rules or method.smooth == "must":
        return False
    return method.takes_sparse or method.process == "arnoldi"


def _looks_converged(space: Space) -> bool:
    state = space.state
    if space.method.penalty != "WZy" and (state.lam or state.alpha):
        return False  # A penalty on the projected problem alone has no minimiser to compare with.
    if "lambda" in space.settings.stop_rules and lambda_settled(state.history["lambda"]):
        return True
    return space.settled()
