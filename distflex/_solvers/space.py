"""A search space: the part of a method that the loop drives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .chooser import Chooser
from .problem import Problem, Settings
from .state import State

# By default τ is this fraction of max|x|. Much less makes the iteration chaotic.
TAU_START = 1e-4


@dataclass
class Smoothing:
    """What the default τ is measured against."""

    first_scale: float = 0.0  # max|x| of the sparse part, as the first iteration estimated it
    tau_ratio: float = TAU_START  # τ over max|x|


@dataclass
class Tally:
    extra_products: int = 0  # those that only report on an iterate


class Space(ABC):
    """A space keeps all that changes in `state`, so a new one carries on from a loaded state.

    Within an iteration the sequence of collectives never depends on a computed number. What a rank
    concludes from such numbers, it proposes; the loop takes the maximum over the ranks.
    """

    # By default τ/max|x| is `tau_pace` times the relative step, and never below `tau_floor`.
    tau_floor, tau_pace = 1e-6, 1.0
    # A rule or the solution has settled when it stood still for so many iterations.
    window = 5

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.method = problem, settings, settings.method
        self.A, self.team = problem.A, problem.A.team
        self.state = State()
        self.smoothing, self.tally = self.state.keep(Smoothing()), self.state.keep(Tally())
        self.chooser = Chooser(settings, problem.observations, self.state)
        self.exhausted = False  # The space can grow no more.
        self.pause: Callable[[], None] = lambda: None  # A long `start` calls it; it may raise.
        self.peak = 0.0  # This rank's max|x| of the sparse part.

    @property
    def target(self) -> float:
        """The misfit at the noise level."""
        return self.chooser.target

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

    def admits_prior(self) -> bool:
        """Whether the prior mean lies within any bounds. Collective."""
        return True

    def proposals(self) -> dict[str, float]:
        """What this rank concludes from an iteration, by name."""
        return {"peak": self.peak}

    def restart(self, agreed: Mapping[str, float]) -> None:
        """Act on the maxima of all ranks' proposals."""
        self.state.scale = max(agreed["peak"], 1e-12 * self.smoothing.first_scale)

    def sparse_variances(self) -> np.ndarray:
        """(λW²)⁻¹, the Gaussian prior that the sparse penalty amounts to at its final weights."""
        raise NotImplementedError

    def effects(self) -> np.ndarray | None:
        """About how far each sparse entry's group moves the whitened data, if that is known."""
        return None

    def findings(self) -> dict[str, Any]:
        """What the method adds to the summary. Collective."""
        return {}

    def notes(self) -> list[str]:
        """What the user should know of how the method fared."""
        return []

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

    def set_tau(self) -> None:
        """τ follows the steps down: smoothing must vanish for the true minimiser to be reached."""
        state = self.state
        if self.settings.tau is not None:
            state.tau = self.settings.tau
            return
        steps = state.history.get("step", [])[-self.window :]
        wanted = max(self.tau_floor, self.tau_pace * max(steps, default=1.0))
        self.smoothing.tau_ratio = min(self.smoothing.tau_ratio, wanted)
        state.tau = self.smoothing.tau_ratio * state.scale or 1.0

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
            self.tally.extra_products += self.A.products - before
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
