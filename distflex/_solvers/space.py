"""The interface between a method and the loop. `problem.py` has the symbols.

Every method seeks x in a small *search space*, which it changes a little in each iteration.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .chooser import Chooser
from .problem import Problem, Settings
from .state import State

# Reweighting replaces |x| by √(x² + τ²), which is smooth. By default τ starts at this fraction of
# max|x|. Much less makes the iteration chaotic.
TAU_START = 1e-4
# `state.scale` stays above this fraction of its first value, so that τ > 0 if x dies away.
_LEAST_SCALE = 1e-12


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

    Sums over ranks may differ between ranks in the last bit. So no rank may decide from such a
    number alone whether to enter a collective. It either asks `team.any`, or returns its verdict
    from `proposals` and acts on the agreed one in `restart`.
    """

    # By default τ/max|x| falls to `tau_pace` times the relative step, but not below `tau_floor`.
    tau_pace = 1.0
    tau_floor = 1e-6
    # Something has settled when it has stood still for this many iterations. A single small step is
    # common in Krylov methods, and proves nothing.
    window = 5

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self.method = settings.method
        self.A = problem.A
        self.team = problem.A.team
        self.state = State()
        self.smoothing = self.state.keep(Smoothing())
        self.tally = self.state.keep(Tally())
        self.chooser = Chooser(settings, problem.observations, self.state)
        # Set when the space can grow no more, and holds the method's answer. That ends the run.
        self.exhausted = False
        # Long work calls this now and then. It raises if the run has been told to stop.
        self.pause: Callable[[], None] = lambda: None
        # The same, for work that has all its progress in the state. It also shows the text.
        self.report: Callable[[str], None] = lambda progress: None
        # This rank's max|x| of the sparse part. `state.scale` is that of all ranks.
        self.peak = 0.0

    @property
    def has_converged(self) -> bool:
        return self.state.stop is not None and self.state.stop.status == "converged"

    @property
    def target(self) -> float:
        """The misfit at the noise level."""
        return self.chooser.target

    @abstractmethod
    def start(self) -> None:
        """Prepare the first iteration. A resumed run does not call this."""

    @abstractmethod
    def expand(self) -> None:
        """Add a column, using the current weights."""

    @abstractmethod
    def project(self) -> np.ndarray:
        """Solve the problem within the space, and return the coefficients y of its columns.

        This chooses λ and α, and sets them and the residual's norm in the state.
        """

    @abstractmethod
    def update(self, y: np.ndarray) -> None:
        """Move to the new iterate, reweight, and call `conclude`."""

    @abstractmethod
    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """ξ, and the sparse part's coefficients. Collective; the caller must not change them."""

    def smooth_dual(self) -> np.ndarray:
        """The w with ξ = Qw, found without inverting Q. Collective; not to be changed."""
        raise NotImplementedError

    def admits_prior(self) -> bool:
        """Whether the prior mean lies within any bounds. Collective."""
        return True

    def proposals(self) -> dict[str, float]:
        """What this rank concludes from an iteration, by name."""
        return {"peak": self.peak}

    def restart(self, agreed: Mapping[str, float]) -> None:
        """Act on the maxima of all ranks' proposals."""
        self.state.scale = max(agreed["peak"], _LEAST_SCALE * self.smoothing.first_scale)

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
        if smooth is None:
            return sparse
        return smooth + sparse

    def set_tau(self) -> None:
        """τ follows the steps down: smoothing must vanish for the true minimiser to be reached."""
        state = self.state
        if self.settings.tau is not None:
            state.tau = self.settings.tau
            return
        steps = state.history.get("step", [])[-self.window :]
        wanted = max(self.tau_floor, self.tau_pace * max(steps, default=1.0))
        self.smoothing.tau_ratio = min(self.smoothing.tau_ratio, wanted)
        state.tau = self.smoothing.tau_ratio * state.scale
        if state.tau == 0:
            state.tau = 1.0  # While x is zero, any τ gives all entries the same weight.

    def local_error(self) -> float:
        """This rank's part of ‖x − truth‖²."""
        if self.problem.truth is None:
            return 0.0
        with self.uncounted():
            miss = self.problem.where_known(self.solution() - self.problem.truth)
        return float(miss @ miss)

    def conclude(self, step: float, smooth: float, sparse: float, error: float) -> None:
        """Record an iteration, given its relative step, ξᵀQ⁻¹ξ, P(c) and ‖x − truth‖²."""
        state = self.state
        objective = (state.residual**2 + state.alpha * smooth) / 2 + state.lam * sparse
        require_finite(objective)
        row = {
            "residual_norm": state.residual,
            "alpha": state.alpha,
            "objective": objective,
            "products": self.A.products,
            "step": step,
            "tau": state.tau,
            "lambda": state.lam,
        }
        state.record(**row)
        if self.problem.truth is not None:
            # A truth that was added on resuming has no record for the iterations before.
            errors = state.history.setdefault("error", [])
            while len(errors) < state.iteration - 1:
                errors.append(np.nan)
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
    """The ratio of two norms, given their squares. If the lower is 0, it is 1, or 0 for 0/0."""
    if below > 0:
        return float(np.sqrt(above / below))
    return 1.0 if above > 0 else 0.0
