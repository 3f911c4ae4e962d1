"""Stopping rules. A rule is a function of a space's history, and a row of STOP_RULES.

A rule runs on each rank alone, so it must not communicate. The run stops if any rank's says so.
`krylov/__init__.py` lists the papers that are named here.
"""

from collections.abc import Callable

from .methods import Method
from .space import Space
from .state import Stop

# λ has settled when its relative changes are below this, which no longer show in x.
LAMBDA_SETTLED = 1e-3
# A rule for λ closes in on the noise level from either side, so it may stop this far above it.
DISCREPANCY_SLACK = 1e-4
# GCV's function is flat when it changes by less than this fraction of its first value, as in the
# code of Chung and Palmer.
GCV_FLAT = 1e-6
# If it fell by more than this factor in the second half of the run, it is small but not flat: the
# run is fitting exact data, and should go on.
GCV_STILL_FALLING = 100
# Limits on the relative gradient (`krylov/stalls.py`). On random and blurred problems, runs at the
# minimiser were below 4e-4 and stalled ones above 0.1. The rule "solution" claims the minimiser, so
# its limit is near the first figure. The rule "lambda" claims less, and only rules out a stall.
STALLED_GRADIENT = 3e-3
FAR_GRADIENT = 0.05


def lambda_settled(values: list[float]) -> bool:
    """Whether the last two relative changes of a positive parameter are both small."""
    if len(values) < 3 or min(values[-3:]) <= 0:
        return False
    first, second, third = values[-3:]
    return max(abs(1 - first / second), abs(1 - second / third)) <= LAMBDA_SETTLED


def has_stalled(space: Space) -> bool:
    """Whether x stands still short of the minimiser, for a space that records its `gradient`."""
    # The limit is that of the default tolerance, 1e-6, and grows with the root of a looser one.
    loosening = max(1.0, (space.settings.tolerance / 1e-6) ** 0.5)
    return space.settled() and _last_gradient(space) > loosening * STALLED_GRADIENT


def _last_gradient(space: Space) -> float:
    return space.state.history.get("gradient", [0.0])[-1]


def _solution(space: Space) -> bool:
    return space.settled() and not has_stalled(space)


def _discrepancy(space: Space) -> bool:
    target = space.target
    if space.settings.rule or space.chooser.is_overruled:
        target *= 1 + DISCREPANCY_SLACK
    return space.state.residual <= target


def _lambda(space: Space) -> bool:
    name = "lambda" if isinstance(space.settings.lam, str) else "alpha"
    return lambda_settled(space.state.history[name]) and _last_gradient(space) <= FAR_GRADIENT


def _gcv(space: Space) -> bool:
    """Equation (3.20) of Chung and Palmer: flat, or above its minimum three times running."""
    scores = space.state.history.get("gcv", [])
    if len(scores) < 4:
        return False
    if min(scores[-3:]) > min(scores[:-3]):
        return True
    halfway = scores[len(scores) // 2 - 1]
    if halfway > GCV_STILL_FALLING * scores[-1]:
        return False
    return abs(scores[-1] - scores[-2]) <= GCV_FLAT * scores[0]


def _sparsity(space: Space) -> bool:
    """Equation (4.4) of Gazzola, Nagy and Sabaté Landman, over a window of iterations."""
    counts = space.state.history.get("nonzeros", [])[-space.window :]
    return len(counts) == space.window and min(counts) == max(counts)


# For each name in solver.stop_rules: the reason that the summary gives, and the test.
STOP_RULES: dict[str, tuple[Stop, Callable[[Space], bool]]] = {
    "discrepancy": (Stop.DISCREPANCY, _discrepancy),
    "solution": (Stop.SOLUTION, _solution),
    "lambda": (Stop.LAMBDA, _lambda),
    "gcv": (Stop.GCV, _gcv),
    "sparsity": (Stop.SPARSITY, _sparsity),
}


def default_rules(method: Method, rule: str | None, noise_known: bool) -> tuple[str, ...]:
    """The stopping rules for a method whose λ or α comes from `rule`."""
    if method.penalty == "none" and noise_known:
        return ("discrepancy", "solution")
    if method.penalty == "none" or rule is None or method.restart != "never":
        return ("solution",)
    if rule in ("gcv", "wgcv", "upre"):
        return ("gcv", "solution")
    if rule == "secant":
        return ("discrepancy", "solution")
    if method.takes_sparse:
        return ("lambda", "solution")
    return ("solution",)


def proposed_stop(space: Space) -> Stop | None:
    """Why this rank would end the run after this iteration, if it would."""
    # A run with no penalty or no σ may have had to measure the noise. It then stops at that level.
    lacks_own_target = space.method.penalty == "none" or not space.problem.noise_known
    if lacks_own_target and space.chooser.is_overruled and _discrepancy(space):
        return Stop.DISCREPANCY
    if space.exhausted:
        return Stop.BREAKDOWN
    for name in space.settings.stop_rules:
        reason, is_met = STOP_RULES[name]
        if is_met(space):
            return reason
    if space.state.iteration >= space.settings.max_iterations:
        return Stop.MAX_ITERATIONS
    return None
