"""LSQR and hybrid LSQR with fewer observations than unknowns, keeping only the data-sized basis U.

    minimise  ½‖Aξ − b‖² + (α/2) ξᵀQ⁻¹ξ

For these methods, Golub and Kahan's process is a recurrence of two terms:

    a_k v_k = Aᵀu_k − β_k v_(k−1)          with a_k such that v_kᵀQv_k = 1
    β_(k+1) u_(k+1) = AQv_k − a_k u_k      with u made orthonormal to all of U

So M is a bidiagonal matrix B, with the a's on its diagonal and the β's below. The iterate is
ξ = QVy, where y minimises ‖By − β₁e₁‖² + α‖y‖². V would take most of the memory, and is not needed:

- At a fixed α, ξ follows a short recurrence, as in LSQR itself.
- Under a rule, α changes in each iteration, and ξ is formed only when it is asked for. That costs
  one product, since V = AᵀU·L⁻ᵀ, where L is B without its last row.

The iterates are those of `space.py`, and `__init__.py` gives the papers.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from ..._parallel.basis import DEPENDENT
from ..problem import Problem, Settings
from ..projected.problem import Bidiagonal
from ..space import ratio, require_finite
from ..state import empty, stored_as
from .bidiagonal import is_within_tolerance, solves_least_squares
from .guard import GuardedSpace


@dataclass
class Bidiagonalisation:
    """B, and the projected problem's last solution. Checkpoints hold them."""

    beta: float = 0.0  # β₁, the norm of the first residual
    main: np.ndarray = empty(0)  # a_1 … a_k
    below: np.ndarray = empty(0)  # β_2 … β_(k+1)
    y: np.ndarray = empty(0)
    # For the short recurrence: the last pivot of BᵀB + αI, and 1 − β²_(k+1)/pivot, which is kept
    # because computing it from the pivot would cancel.
    pivot: float = 1.0
    pivot_share: float = stored_as("kept", 1.0)


class DataSpace(GuardedSpace):
    @staticmethod
    def suits(settings: Settings, observations: int, unknowns: int) -> bool:
        """The rule "optimal" compares every column with the truth, so it needs V."""
        return settings.is_bidiagonal and observations < unknowns and settings.rule != "optimal"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        most_columns = min(settings.max_iterations, self.A.data.size)
        self.U = self.state.basis("U", self.A.data, most_columns + 2)
        self.v = self.state.vector("v", self.A.unknowns)
        if settings.rule is None:
            self.x = self.state.vector("x", self.A.unknowns)
            self.direction = self.state.vector("direction", self.A.unknowns)
        self.B = self.state.keep(Bidiagonalisation())
        self._Qv = np.zeros(0)

    @property
    def _has_fixed_alpha(self) -> bool:
        return self.settings.rule is None and not self.chooser.is_overruled

    @property
    def _x0(self) -> np.ndarray | None:
        """Plain LSQR corrects a starting guess. With a penalty, a guess is of no use."""
        return self.problem.guess if self.method.penalty == "none" else None

    def start(self) -> None:
        self.U.spare[:] = self.problem.b
        if self._x0 is not None:
            self.x[:] = self._x0
            self.U.spare[:] -= self.A.forward(self._x0)
        self.B.beta = float(self.U.extend()[0])

    def expand(self) -> None:
        B = self.B
        beta = B.below[-1] if len(B.below) else 0.0
        self.v *= -beta
        self.v += self.A.adjoint(self.U.rows[-1])
        self._Qv = self.problem.Q(self.v)
        a = np.sqrt(max(self.team.dot(self.v, self._Qv), 0.0))
        require_finite(a)
        if self._is_exact(a * beta) or a <= DEPENDENT * beta:
            a = 0.0  # A column of zeros follows, and ends the run.
        scale = 1 / a if a else 0.0
        self.v *= scale
        self._Qv *= scale

        self.A.forward(self._Qv, self.U.spare)
        B.main = np.append(B.main, a)
        B.below = np.append(B.below, self.U.extend()[-1])
        self.exhausted = B.below[-1] == 0

    def project(self) -> np.ndarray:
        state = self.state
        with self.team.clock("projected"):
            projected = Bidiagonal(self.B.main, self.B.below, self.B.beta)
            inputs = self.chooser.rule_inputs(state.alpha)
            state.alpha = self.chooser.choose(projected, self.settings.alpha, inputs)
            state.residual = projected.residual(state.alpha)
            return projected.solve(state.alpha)

    def update(self, y: np.ndarray) -> None:
        if self._has_fixed_alpha:
            self._step_by_recurrence(y[-1])
        # V is orthonormal in Q's inner product, so lengths of y are lengths of ξ in that of Q⁻¹.
        change = y - np.append(self.B.y[: len(y) - 1], 0.0)
        self.B.y = y
        error = 0.0
        if self.problem.truth is not None:
            error = self.team.sum([self.local_error()])[0]
        self.conclude(ratio(change @ change, y @ y), y @ y, 0.0, error)
        self.state.record(size=float(np.linalg.norm(y)))

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        if self._has_fixed_alpha:
            return self.x, None
        return self.problem.Q(self.smooth_dual()), None

    def smooth_dual(self) -> np.ndarray:
        """Vy, as AᵀU·L⁻ᵀy."""
        B = self.B
        k = np.count_nonzero(B.main)
        coefficients = np.zeros(0)
        if k:
            bands_of_transpose = np.array([np.append(0.0, B.below[: k - 1]), B.main[:k]])
            coefficients = solve_banded((0, 1), bands_of_transpose, B.y[:k])
        dual = self.A.adjoint(self.U.combine(coefficients, self.A.data.zeros()))
        if self._x0 is not None:
            dual += self._x0  # Without a penalty, Q is I.
        return dual

    def settled(self) -> bool:
        if self.state.alpha == 0:
            return super().settled()
        last_column = np.array([self.B.main[-1], self.B.below[-1]])
        return is_within_tolerance(self.state, self.settings.tolerance, last_column, self.B.y)

    def _is_exact(self, a_times_beta: float) -> bool:
        """Whether the last iterate already solves the least-squares problem. Collective."""
        B = self.B
        if not len(B.main):
            return False
        gradient = a_times_beta * B.y[-1]
        return self.team.any(solves_least_squares(self.state, gradient, B.main.max()))

    def _step_by_recurrence(self, last_coefficient: float) -> None:
        """Add to ξ its step along the newest direction.

        Factor the tridiagonal BᵀB + αI as FDFᵀ, with F unit lower bidiagonal and the pivots in D.
        The directions are the columns of QV·F⁻ᵀ, so each needs only the one before it.
        """
        B = self.B
        a = B.main[-1]
        self.direction *= -a * B.below[-2] / B.pivot if len(B.below) > 1 else 0.0
        self.direction += self._Qv
        self.x += last_coefficient * self.direction
        without_beta = a**2 * B.pivot_share + self.state.alpha
        B.pivot = float(without_beta + B.below[-1] ** 2) or 1.0
        B.pivot_share = float(without_beta / B.pivot)
