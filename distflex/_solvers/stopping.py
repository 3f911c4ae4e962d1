"""Stopping rules. Each looks at the records of the iterations so far."""

from collections.abc import Callable

from .methods import Method
from .space import Space
from .state import Stop

# Successive relative changes below these count as standing still.
LAMBDA_SETTLED = 1e-3
GCV_FLAT = 1e-6
# The relative gradient above which a run has not converged, though x or λ stands still. On random
# and blurred problems, runs at the minimiser were below 4e-4 and stalled ones above 0.1.
STALLED, FAR = 3e-3, 0.05


def lambda_settled(values: list[float]) -> bool:
    """Whether the last two relative changes of a positive parameter are both small."""
    if len(values) < 3 or min(values[-3:]) <= 0:
        return False
    first, second, third = values[-3:]
    return max(abs(1 - first / second), abs(1 - second / third)) <= LAMBDA_SETTLED


def has_stalled(space: Space) -> bool:
    """Whether x stands still short of the minimiser, for a space that records its `gradient`."""
    return space.settled() and _gradient(space) > max(STALLED, 3 * space.settings.tolerance**0.5)


def _gradient(space: Space) -> float:
    return space.state.history.get("gradient", [0.0])[-1]


def _discrepancy(space: Space) -> bool:
    # The secant rule closes in on the noise level from either side.
    slack = 1 + 1e-4 if space.settings.rule or space.chooser.is_overruled else 1.0
    return space.state.residual <= slack * space.target


def _lambda(space: Space) -> bool:
    name = "lambda" if isinstance(space.settings.lam, str) else "alpha"
    return lambda_settled(space.state.history[name]) and _gradient(space) <= FAR


def _gcv(space: Space) -> bool:
    """Equation (3.20) of Chung and Palmer: flat, or above its minimum three times running.

    As in the authors' code, flatness is measured against the first score. That alone would also
    stop a run that is fitting exact data, whose score is small but still falls geometrically.
    """
    scores = space.state.history.get("gcv", [])
    if len(scores) < 4:
        return False
    flat = abs(scores[-1] - scores[-2]) <= GCV_FLAT * scores[0]
    flat = flat and scores[len(scores) // 2 - 1] <= 100 * scores[-1]
    return flat or min(scores[-3:]) > min(scores[:-3])


def _sparsity(space: Space) -> bool:
    """Equation (4.4) of Gazzola, Nagy and Sabaté Landman, over a window of iterations."""
    counts = space.state.history.get("nonzeros", [])[-space.window :]
    return len(counts) == space.window and min(counts) == max(counts)


STOP_RULES: dict[str, tuple[Stop, Callable[[Space], bool]]] = {
    "discrepancy": (Stop.DISCREPANCY, _discrepancy),
    "solution": (Stop.SOLUTION, lambda space: space.settled() and not has_stalled(space)),
    "lambda": (Stop.LAMBDA, _lambda),
    "gcv": (Stop.GCV, _gcv),
    "sparsity": (Stop.SPARSITY, _sparsity),
}


def default_rules(method: Method, rule: str | None, noise_known: bool) -> tuple[str, ...]:
    if method.penalty == "none":
        return ("discrepancy", "solution") if noise_known else ("solution",)
    if rule is None or method.restart != "never":
        return ("solution",)
    if rule in ("gcv", "wgcv", "upre"):
        return ("gcv", "solution")
    if rule == "secant":
        return ("discrepancy", "solution")
    return ("lambda", "solution") if method.takes_sparse else ("solution",)


def proposed_stop(space: Space) -> Stop | None:
    is_damped = space.method.penalty == "none" or not space.problem.noise_known
    if is_damped and space.chooser.is_overruled and _discrepancy(space):
        return Stop.DISCREPANCY
    if space.exhausted:
        return Stop.BREAKDOWN
    for name in space.settings.stop_rules:
        stop, reached = STOP_RULES[name]
        if reached(space):
            return stop
    return Stop.MAX_ITERATIONS if space.state.iteration >= space.settings.max_iterations else None
