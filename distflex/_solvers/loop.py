"""The one loop that every method runs."""

from time import perf_counter
from typing import Protocol

from .bounded import BoundedSpace
from .gap import is_convex
from .krylov.data_space import DataSpace
from .krylov.space import KrylovSpace
from .lo_cir.space import LocalSpace
from .problem import Problem, Settings
from .space import Space
from .state import Stop
from .stopping import proposed_stop
from .working_set.space import ExactSpace

_STOPS = [None, *Stop]


class Supervisor(Protocol):
    """The world outside the mathematics: signals, the clock, checkpoints, progress."""

    def observe(self, space: Space) -> tuple[Stop | None, bool]:
        """After an iteration: whether this rank wants to stop, and whether to checkpoint."""

    def checkpoint(self, space: Space) -> None: ...


def make_space(problem: Problem, settings: Settings) -> Space:
    if problem.smooth_bounds is not None:
        return BoundedSpace(problem, settings)
    if settings.method.process == "gradient":
        exact = settings.method.exact and settings.lam != "threshold" and is_convex(problem)
        return (ExactSpace if exact else LocalSpace)(problem, settings)
    if DataSpace.suits(settings, problem.A.data.size, problem.A.unknowns.size):
        return DataSpace(problem, settings)
    return KrylovSpace(problem, settings)


def iterate(space: Space, supervisor: Supervisor) -> None:
    """Start, or carry on from a loaded state, until `state.stop` is set."""
    state, team = space.state, space.team
    if state.iteration == 0 and state.stop is None:
        _begin(space)
    elif state.stop is None or state.stop.status != "converged":
        at_cap = state.iteration >= space.settings.max_iterations
        state.stop = Stop.MAX_ITERATIONS if at_cap else None

    while state.stop is None:
        began = perf_counter()
        state.iteration += 1
        with team.clock("basis"):
            space.expand()
            y = space.project()
            space.update(y)

            outside, save = supervisor.observe(space)
            mine = _STOPS.index(proposed_stop(space) or outside)
            agreed = team.maxima(stop=mine, save=save, **space.proposals())
            state.stop = _STOPS[int(agreed["stop"])]
            space.restart(agreed)
        state.products = space.A.products
        state.seconds += perf_counter() - began
        if agreed["save"] and state.stop is None:
            supervisor.checkpoint(space)


def _begin(space: Space) -> None:
    """Set up the first iteration, unless the prior is already the answer."""
    state, settings = space.state, space.settings
    began = perf_counter()
    with space.team.clock("basis"):
        state.residual = space.team.norm(space.problem.b)
        terms = [value for value in (settings.lam, settings.alpha) if value is not None]
        by_noise = all(value in ("discrepancy", "secant") for value in terms)
        if not terms:
            by_noise = "discrepancy" in settings.stop_rules
        if not space.admits_prior():
            space.start()
        elif not space.problem.observations or space.team.any(
            by_noise and state.residual <= space.target
        ):
            state.stop = Stop.PRIOR
        elif state.residual == 0:
            state.stop = Stop.BREAKDOWN
        else:
            space.start()
    state.products = space.A.products
    state.seconds += perf_counter() - began
