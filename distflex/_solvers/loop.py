"""The one loop that every method runs. A method is a `Space`, and each iteration is:

1. `expand`: add a direction to the space in which x is sought.
2. `project`: choose λ or α, and solve the small problem within that space.
3. `update`: move x, and add a row to the history.
4. Agree on what happens next. Sums over ranks may differ between ranks in the last bit, so a
   rank only *proposes* to stop, to checkpoint or to restart. One allreduce takes the maximum of
   each proposal, and every rank acts on that.
5. `restart`: act on what was agreed. The state is then whole, and may be checkpointed.
"""

from time import perf_counter
from typing import Protocol

from .bounded import BoundedSpace
from .direct.active_set import DirectBoundedSpace
from .direct.space import DIRECT, DirectSpace
from .gap import is_convex
from .krylov.data_space import DataSpace
from .krylov.space import KrylovSpace
from .lo_cir.space import LoCirSpace
from .primal_dual.space import PrimalDualSpace
from .problem import Problem, Settings
from .space import Space
from .state import Stop
from .stopping import proposed_stop
from .working_set.space import WorkingSetSpace

# A proposal to stop travels as its index in this list, so the latest entry wins.
_STOPS = [None, *Stop]


class Observer(Protocol):
    """The world outside the mathematics: signals, the clock, checkpoints and progress."""

    def observe(self, space: Space) -> tuple[Stop | None, bool]:
        """After an iteration: whether this rank wants to stop, and whether to checkpoint."""

    def checkpoint(self, space: Space) -> None: ...


def make_space(problem: Problem, settings: Settings) -> Space:
    """The implementation of the method that suits the problem."""
    method = settings.method
    if settings.name == DIRECT and problem.smooth_bounds is not None:
        return DirectBoundedSpace(problem, settings)
    if settings.name == DIRECT:
        return DirectSpace(problem, settings)
    if problem.smooth_bounds is not None:
        return BoundedSpace(problem, settings)
    if method.process == "gradient":
        if method.primal_dual and PrimalDualSpace.suits(problem, settings):
            return PrimalDualSpace(problem, settings)
        if method.exact and settings.lam != "threshold" and is_convex(problem):
            return WorkingSetSpace(problem, settings)
        return LoCirSpace(problem, settings)
    if DataSpace.suits(settings, problem.A.data.size, problem.A.unknowns.size):
        return DataSpace(problem, settings)
    return KrylovSpace(problem, settings)


def iterate(space: Space, observer: Observer) -> None:
    """Start, or carry on from a loaded state, until `state.stop` is set."""
    state = space.state
    if state.iteration == 0 and state.stop is None:
        _begin(space)
    elif not space.has_converged:
        # Whatever stopped the last run no longer holds, unless it was a cap that still stands.
        state.stop = None
        if state.iteration >= space.settings.max_iterations:
            state.stop = Stop.MAX_ITERATIONS

    while state.stop is None:
        began = perf_counter()
        with space.team.clock("basis"):
            wants_checkpoint = _one_iteration(space, observer)
        state.products = space.A.products
        state.seconds += perf_counter() - began
        if wants_checkpoint and state.stop is None:
            observer.checkpoint(space)


def _one_iteration(space: Space, observer: Observer) -> bool:
    """Returns whether any rank wants a checkpoint."""
    space.state.iteration += 1
    space.expand()
    y = space.project()
    space.update(y)

    outside_stop, wants_checkpoint = observer.observe(space)
    stop = proposed_stop(space) or outside_stop
    agreed = space.team.maxima(stop=_STOPS.index(stop), save=wants_checkpoint, **space.proposals())
    space.state.stop = _STOPS[int(agreed["stop"])]
    space.restart(agreed)
    return bool(agreed["save"])


def _begin(space: Space) -> None:
    """Set up the first iteration, unless the prior mean is already the answer."""
    state = space.state
    began = perf_counter()
    with space.team.clock("basis"):
        state.residual = space.team.norm(space.problem.b)
        state.stop = _stop_at_prior(space)
        if state.stop is None:
            space.start()
    state.products = space.A.products
    state.seconds += perf_counter() - began


def _stop_at_prior(space: Space) -> Stop | None:
    """The reason why the prior mean is the answer, if it is."""
    if not space.admits_prior():
        return None
    if space.problem.observations == 0:
        return Stop.PRIOR
    residual = space.state.residual
    if space.team.any(space.settings.aims_at_noise_level and residual <= space.target):
        return Stop.PRIOR
    if residual == 0:
        return Stop.BREAKDOWN
    return None
