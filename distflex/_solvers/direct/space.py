"""The solution by the direct method. The package's opening has the symbols.

K may have been formed in single precision, so each iteration is a step of iterative refinement:

    r = d − Ax − Ry,      y += S⁻¹r,      x = CAᵀy.

The products are in double precision, and only S⁻¹ is approximate. So x converges to the exact
answer, as a rule by four digits or more in each iteration.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._operators.dense import DenseModel
from ..problem import Problem, Settings
from ..space import Space, ratio
from ..state import empty
from .system import System, dense_model

DIRECT = "direct"
# The most rows of S. Its triangle then takes 4.4 GB over all ranks, and a few minutes to factorise.
MOST_ROWS = 32_768

# Refinement has reached the limit of rounding when a step is more than this part of the last one.
_STAGNATION = 0.5
# Steps that stagnate below this relative size still count as converged.
_ROUNDING_FLOOR = 1e-5


@dataclass
class Refinement:
    y: np.ndarray = empty(0, 1)


class DirectSpace(Space):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        assert isinstance(settings.alpha, float)
        self.alpha = settings.alpha
        self.x = self.state.vector("x", self.A.unknowns)
        self.w = self.state.vector("w", self.A.unknowns)  # Q⁻¹x
        self.refinement = self.state.keep(Refinement())

    @cached_property
    def dense_model(self) -> DenseModel:
        with self.team.clock("products"):
            return dense_model(self.problem)

    @cached_property
    def system(self) -> System:
        """It is made at its first use, when any checkpoint is loaded and any fit is over."""
        saved = self.state.work("factor")
        return System(self.problem, self.dense_model, self.alpha, saved, self._report_if_whole)

    def _report_if_whole(self, progress: str) -> None:
        """A resumed run makes its system within an iteration, where no checkpoint may be taken."""
        if self.state.iteration == len(self.state.history.get("step", [])):
            self.report(progress)

    def start(self) -> None:
        self.state.alpha = self.alpha
        self.system.factorise(self.report, self.settings.keeps_products)
        self.A.products += self.system.size  # one for each column of K
        self.refinement.y = np.zeros((self.system.size, 1))

    def expand(self) -> None:
        self.refine(self.x)

    def refine(self, x: np.ndarray) -> None:
        """Correct y, given the x that belongs to it."""
        system = self.system
        y = self.refinement.y
        residual = system.d - system.R(y)
        if self.state.iteration > 1:
            residual -= system.forward(x[:, None])
        # The copies of y must stay the same on every rank.
        self.refinement.y = self.team.broadcast(y + system.solve(residual))

    def project(self) -> np.ndarray:
        """The new Q⁻¹x."""
        return self.system.adjoint(self.refinement.y)[:, 0] / self.alpha

    def update(self, y: np.ndarray) -> None:
        w = y
        x = self.problem.Q(w)
        squared_step = (x - self.x) @ (w - self.w)
        self.x[:] = x
        self.w[:] = w
        self.state.residual = self.team.norm(self.problem.b - self.A.forward(x))
        sums = self.team.sums(size=x @ w, step=squared_step, error=self.local_error())
        size = max(sums["size"], 0.0)
        self.conclude(ratio(abs(sums["step"]), size), size, 0.0, sums["error"])

    def settled(self) -> bool:
        steps = self.state.history["step"]
        if steps[-1] <= self.settings.tolerance:
            return True
        return len(steps) > 1 and _STAGNATION * steps[-2] < steps[-1] <= _ROUNDING_FLOOR

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        return self.x, None

    def smooth_dual(self) -> np.ndarray:
        return self.w
