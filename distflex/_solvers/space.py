"""A search space: the part of a method that the loop drives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from .._parallel.basis import Basis
from .._parallel.layout import Layout
from .._projected.rules import Evidence
from .problem import Problem, Settings
from .state import State

# By default τ is this fraction of max|x|. Much less makes the iteration chaotic.
TAU_START = 1e-4


class Space(ABC):
    """A space keeps all that changes in `state`, so a new one carries on from a loaded state.

    Within an iteration the sequence of collectives never depends on a computed number. What a rank
    concludes from such numbers, it proposes; the loop takes the maximum over the ranks.
    """

    # The smallest default τ, over max|x|, and its ratio to the relative step on the way there.
    tau_floor, tau_pace = 1e-6, 1.0
    # A rule or the solution has settled when it stood still for so many iterations.
    window = 5

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.method = problem, settings, settings.method
        self.A, self.team = problem.A, problem.A.team
        self.state = State()
        self.target = settings.eta * problem.observations**0.5
        self.exhausted = False  # The space can grow no more.
        self.pause: Callable[[], None] = lambda: None  # A long `start` calls it; it may raise.
        self.peak = 0.0  # This rank's max|x| of the sparse part.

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def expand(self) -> None:
        """Add a column, using the current weights."""

    @abstractmethod
    def project(self) -> np.ndarray:
        """Choose λ and α, set them and the residual in the state, and return y."""

    @abstractmethod
    def update(self, y: np.ndarray) -> None:
        """Move to the new iterate, reweight, and call `conclude`."""

    @abstractmethod
    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """ξ, and the sparse part's coefficients. Collective; the caller must not change them."""

    def proposals(self) -> list[float]:
        return [self.peak]

    def restart(self, agreed: Sequence[float]) -> None:
        """Act on the maxima of all ranks' proposals."""
        self.state.scale = max(agreed[0], 1e-12 * self.state.memory.get("first_scale", 0.0))

    def settled(self) -> bool:
        """Whether the solution has stopped moving."""
        steps = self.state.history["step"][-self.window :]
        return len(steps) == self.window and max(steps) <= self.settings.tolerance

    def solution(self) -> np.ndarray:
        """The iterate, without the prior mean."""
        smooth, sparse = self.parts()
        if sparse is None:
            assert smooth is not None
            return smooth
        sparse = self.problem.synthesis(sparse)
        return sparse if smooth is None else smooth + sparse

    def basis(self, name: str, layout: Layout, capacity: int, count: int = 0) -> Basis:
        self.state.bases[name] = Basis(layout, capacity, count)
        return self.state.bases[name]

    def vector(self, name: str, layout: Layout) -> np.ndarray:
        return self.basis(name, layout, 1, 1).rows[0]

    def evidence(self, previous: float) -> Evidence:
        return Evidence(self.target, previous, self.settings.gcv_weight, self.state.memory)

    def set_tau(self) -> None:
        """τ follows the steps down: smoothing must vanish for the true minimiser to be reached."""
        state = self.state
        if self.settings.tau is not None:
            state.tau = self.settings.tau
            return
        steps = state.history.get("step", [])[-self.window :]
        wanted = max(self.tau_floor, self.tau_pace * max(steps, default=1.0))
        state.memory["tau_ratio"] = min(state.memory.get("tau_ratio", TAU_START), wanted)
        state.tau = state.memory["tau_ratio"] * state.scale or 1.0

    def local_error(self) -> float:
        """This rank's part of ‖x − truth‖²."""
        if self.problem.truth is None:
            return 0.0
        with self.uncounted():
            miss = self.solution() - self.problem.truth
        return float(miss @ miss)

    def conclude(self, step: float, smooth: float, sparse: float, error: float) -> None:
        """Record an iteration, given its relative step, ξᵀQ⁻¹ξ, P(c) and ‖x − truth‖²."""
        state = self.state
        objective = (state.residual**2 + state.alpha * smooth) / 2 + state.lam * sparse
        require_finite(objective)
        state.record(residual_norm=state.residual, alpha=state.alpha, objective=objective)
        state.record(products=self.A.products, step=step, tau=state.tau, **{"lambda": state.lam})
        if self.problem.truth is not None:
            # A truth that was added on resuming has no record for the iterations before.
            errors = state.history.setdefault("error", [])
            errors.extend([np.nan] * (state.iteration - 1 - len(errors)))
            errors.append(error**0.5 / self.problem.truth_norm)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Products that only report on an iterate are tallied apart from those that find it."""
        before = self.A.products
        try:
            yield
        finally:
            self.A.reporting_products += self.A.products - before
            self.A.products = before


def require_finite(values: np.ndarray | float) -> None:
    if not np.isfinite(values).all():
        raise FloatingPointError(
            "The iteration met NaN or infinity. The model may have returned one, or its units, "
            "squared, may overflow: check the model, or rescale it."
        )


def ratio(above: float, below: float) -> float:
    """√(above/below), where 0/0 is 0."""
    return float(np.sqrt(above / below)) if below > 0 else float(above > 0)
