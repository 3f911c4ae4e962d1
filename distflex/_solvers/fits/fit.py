"""What a data fit is. `__init__.py` has the idea."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._operators.covariance import Covariance
from ..._operators.model import Shell
from ..._operators.noise import Noise
from .. import loop
from ..problem import Problem, Settings
from ..space import Space

Parts = tuple[np.ndarray | None, np.ndarray | None]  # as `Space.parts` returns them


@dataclass
class GaussianProblem:
    """The parts of a pass's problem that a fit may change. Replace an array; never write to it."""

    signal: np.ndarray  # b before it is whitened
    noise: Noise
    # The ‖r‖² that the noise alone would give, which is all that the rules know of their number.
    observations: int
    covariance: Covariance | None
    settings: Settings
    truth: np.ndarray | None
    # Whether the pass may start from the last one's answer, if its method can.
    starts_warm: bool = True
    make_space: Callable[[Problem, Settings], Space] = loop.make_space

    def fix_parameters(self, lam: float, alpha: float) -> None:
        """Use these values in the place of the job's rules for λ and α. A 0 leaves the rule."""
        if isinstance(self.settings.lam, str) and lam > 0:
            self.settings = replace(self.settings, lam=lam, stop_rules=("solution",))
        if isinstance(self.settings.alpha, str) and alpha > 0:
            self.settings = replace(self.settings, alpha=alpha, stop_rules=("solution",))


@dataclass
class Answer:
    """What a pass found. All that is distributed is this rank's share."""

    space: Space
    gaussian: GaussianProblem  # the problem that it solved
    signal: np.ndarray  # the job's own data, less the background and the prior mean's fit
    x: np.ndarray  # the solution less the prior mean. A fit may correct it for those that follow.
    pause: Callable[[], None]  # Long work calls this, but only before it changes what is saved.

    def residual(self) -> np.ndarray:
        """The job's data less the model's prediction, not whitened. Collective."""
        return self.signal - model_product(self.space.A, self.x)


class DataFit(ABC):
    """A fit keeps all that changes in a `State`, so that a run can resume in any pass. Every
    method but `has_seen_enough` is collective, and returns the same on every rank."""

    @abstractmethod
    def prepare(self, gaussian: GaussianProblem) -> None:
        """Change the job's problem into the next pass's, from what the fit has saved."""

    @abstractmethod
    def review(self, answer: Answer) -> bool:
        """Return True if the fit accepts the answer. Otherwise save what the next pass needs.

        After True, `prepare` must give the same problem again, since the error bars rest on it.
        """

    def has_seen_enough(self, space: Space) -> bool:
        """Whether this rank would end the present pass before it has converged."""
        return False

    def corrected(self, space: Space, parts: Parts) -> Parts:
        """The parts of the solution, given those of the present pass's Gaussian problem."""
        return parts

    def findings(self) -> dict[str, Any]:
        """What the fit adds to the summary."""
        return {}

    def notes(self) -> list[str]:
        return []


def model_product(A: Shell, x: np.ndarray) -> np.ndarray:
    """The model times x, not whitened."""
    return A.unwhitened("forward", x[:, None]).ravel()
