"""A solver for a sequence of nearly equal Gaussian problems, each of which learns from the last.

`hybrid-lsqr` starts each problem from nothing, so ten passes would cost it ten solves. This finds
the same minimiser of  ½‖Aξ − b‖² + (α/2) ξᵀQ⁻¹ξ,  for a fixed α, from

    Sp = b,   with S = AQAᵀ + αI,   and ξ = QAᵀp.

It uses conjugate gradients, which start from the last pass's p. Every direction d is kept, with Sd,
and scaled so that dᵀSd = 1. A pass's directions D and their products Y = SD show how S⁻¹ acts on
the span of Y. So they improve any approximation H of S⁻¹, by the BFGS update

    H ← (I − DYᵀ) H (I − YDᵀ) + DDᵀ.

A pass is preconditioned by I/α, updated in this way for each earlier pass in turn. That is a
limited-memory preconditioner (Gratton, Sartenaer and Tshimanga, 2011, doi:10.1137/08074008).
It affects only the speed, so it does no harm that S has changed since.

The norm of the residual b − Sp bounds the error of ξ in units of its posterior sd.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._parallel.basis import Basis
from ..._parallel.layout import Layout
from ..problem import Problem, Settings
from ..space import Space, ratio, require_finite
from ..state import State, empty

# A pass ends when its residual has fallen to this fraction. The next pass changes the problem by
# about as much as this one changed the answer, so more accuracy would be lost.
FORCING = 0.1
# While the answer still changes much, the residual must also be below this fraction of the misfit.
# Otherwise the error could exceed the prior's sd, and the step would lead nowhere.
LARGEST_RESIDUAL = 0.05
# A residual below this fraction of ‖b‖ is rounding.
ROUNDING = 1e-13


@dataclass
class PassStarts:
    first_rows: np.ndarray = empty(0)  # for each pass, the row of its first direction


@dataclass
class Residuals:
    first_residual: float = 0.0
    last_residual: float = 0.0


class RecyclingSpace(Space):
    """`shared` is a state that outlives the pass."""

    @staticmethod
    def suits(settings: Settings) -> bool:
        return settings.name == "hybrid-lsqr" and isinstance(settings.alpha, float)

    def __init__(self, problem: Problem, settings: Settings, shared: State) -> None:
        super().__init__(problem, settings)
        assert isinstance(settings.alpha, float)
        self._alpha = settings.alpha
        data = self.A.data
        # There is room for the longest pass, beside the directions of earlier ones.
        room = settings.max_iterations + min(settings.max_iterations, data.size) + 1
        self._D = _with_room(shared, "directions", data, room)
        self._Y = _with_room(shared, "products", data, room)
        self._p = shared.vector("p", data)
        self._starts = shared.keep(PassStarts())
        self._residual = self.state.vector("residual", data)  # b − Sp
        self._norms = self.state.keep(Residuals())
        self._dual: np.ndarray | None = None

    def start(self) -> None:
        starts = self._starts
        if self._D.count > self.settings.max_iterations:
            self._D.count = 0
            self._Y.count = 0
            starts.first_rows = np.zeros(0)
        starts.first_rows = np.append(starts.first_rows, self._D.count)
        self.state.alpha = self._alpha
        self._residual[:] = self.problem.b
        if self.team.any(self._p.any()):
            self._residual -= self._S(self._p)
        self._norms.first_residual = self.team.norm(self._residual)

    def expand(self) -> None:
        """Add the preconditioned residual, made conjugate to this pass's other directions."""
        own = slice(int(self._starts.first_rows[-1]), None)
        direction = self._precondition(self._residual)
        for _ in range(2):  # The second time removes the first's rounding.
            direction -= self.team.sum(self._Y.rows[own] @ direction) @ self._D.rows[own]
        product = self._S(direction)
        length = max(self.team.dot(direction, product), 0.0) ** 0.5
        require_finite(length)
        scale = 1 / length if length else 0.0
        self._D.spare[:] = scale * direction
        self._Y.spare[:] = scale * product
        self._D.count += 1
        self._Y.count += 1
        self.exhausted = length == 0 or self.state.iteration >= self.A.data.size

    def project(self) -> np.ndarray:
        """The length of the step along the new direction."""
        return self.team.sum([self._D.rows[-1] @ self._residual])

    def update(self, y: np.ndarray) -> None:
        (step,) = y
        self._p += step * self._D.rows[-1]
        self._residual -= step * self._Y.rows[-1]
        self._dual = None
        misfit = self._residual + self._alpha * self._p  # b − Aξ
        sums = self.team.sums(
            residual=self._residual @ self._residual,
            misfit=misfit @ misfit,
            smooth=self._p @ (self.problem.b - misfit),  # ξᵀQ⁻¹ξ = pᵀAξ
            size=self._p @ self.problem.b,
            data=self.problem.b @ self.problem.b,
            error=self.local_error(),
        )
        self.state.residual = sums["misfit"] ** 0.5
        self._norms.last_residual = sums["residual"] ** 0.5
        self.exhausted = self.exhausted or sums["residual"] <= ROUNDING**2 * sums["data"]
        self.conclude(ratio(step**2, sums["size"]), max(sums["smooth"], 0.0), 0.0, sums["error"])

    def settled(self) -> bool:
        allowed = min(FORCING * self._norms.first_residual, LARGEST_RESIDUAL * self.state.residual)
        return self._norms.last_residual <= allowed

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        return self.problem.Q(self.smooth_dual()), None

    def smooth_dual(self) -> np.ndarray:
        if self._dual is None:
            self._dual = self.A.adjoint(self._p)
        return self._dual

    def _S(self, p: np.ndarray) -> np.ndarray:
        return self.A.forward(self.problem.Q(self.A.adjoint(p))) + self._alpha * p

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        """H·residual, by L-BFGS's two loops, with a whole pass's directions at a time."""
        earlier = [slice(*ends) for ends in pairwise(self._starts.first_rows.astype(int))]
        D = self._D.rows
        Y = self._Y.rows
        result = residual.copy()
        coefficients = []
        for rows in reversed(earlier):
            coefficients.append(self.team.sum(D[rows] @ result))
            result -= coefficients[-1] @ Y[rows]
        result /= self._alpha
        for rows in earlier:
            result += (coefficients.pop() - self.team.sum(Y[rows] @ result)) @ D[rows]
        return result


def _with_room(state: State, name: str, layout: Layout, room: int) -> Basis:
    """The state's basis of this name. One from a run with a lower cap on iterations is enlarged."""
    basis = state.basis(name, layout, room)
    if basis.capacity < room:
        state.bases[name] = Basis(layout, room, basis.count)
        state.bases[name].rows[:] = basis.rows
    return state.bases[name]
