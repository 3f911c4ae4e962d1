"""LSQR and hybrid LSQR with fewer observations than unknowns, keeping only the data-sized basis.

    α_k v_k = Aᵀu_k − β_k v_(k−1)          ‖v_k‖_Q = 1
    β_(k+1) u_(k+1) = AQv_k − α_k u_k      u orthogonalised against all of U

So V = AᵀU·L⁻ᵀ, for the square part L of the bidiagonal matrix, and ξ = QVy needs no V.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from ..._parallel.basis import DEPENDENT
from ..problem import Problem, Settings
from ..projected.problem import Bidiagonal
from ..space import ratio, require_finite
from ..state import State, empty
from .guard import GuardedSpace


@dataclass
class Bidiagonalisation:
    beta: float = 0.0  # the norm of the first residual
    main: np.ndarray = empty(0)  # α_1 … α_k
    below: np.ndarray = empty(0)  # β_2 … β_(k+1)
    y: np.ndarray = empty(0)
    # At a fixed parameter: the last pivot of BᵀB + αI, and the share of it that is not β²_(k+1).
    pivot: float = 1.0
    kept: float = 1.0


class DataSpace(GuardedSpace):
    """At a fixed parameter, ξ follows LSQR's short recurrence. Under a rule it is formed on
    demand, for one product."""

    @staticmethod
    def suits(settings: Settings, observations: int, unknowns: int) -> bool:
        return settings.is_bidiagonal and observations < unknowns and settings.rule != "optimal"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.U = self.state.basis(
            "U", self.A.data, min(settings.max_iterations, self.A.data.size) + 2
        )
        self.v = self.state.vector("v", self.A.unknowns)
        if settings.rule is None:
            self.x = self.state.vector("x", self.A.unknowns)
            self.direction = self.state.vector("direction", self.A.unknowns)
        self.B = self.state.keep(Bidiagonalisation())
        self._column = np.zeros(0)

    @property
    def _recurs(self) -> bool:
        return self.settings.rule is None and not self.chooser.is_overruled

    def start(self) -> None:
        problem = self.problem
        self.U.spare[:] = problem.b
        if problem.guess is not None and self.method.penalty == "none":
            self.x[:] = problem.guess
            self.U.spare[:] -= self.A.forward(problem.guess)
        self.B.beta = float(self.U.extend()[0])

    def expand(self) -> None:
        B, v = self.B, self.v
        main, below = B.main, B.below
        beta = below[-1] if len(below) else 0.0
        v *= -beta
        v += self.A.adjoint(self.U.rows[-1])
        self._column = self.problem.Q(v)
        alpha = np.sqrt(max(self.team.dot(v, self._column), 0.0))
        require_finite(alpha)
        exact = len(main) > 0 and self.team.any(is_exact(self.state, alpha * beta, B.y, main.max()))
        if exact or alpha <= DEPENDENT * beta:
            alpha = 0.0
        for vector in (v, self._column):
            vector *= 1 / alpha if alpha else 0.0
        self.A.forward(self._column, self.U.spare)
        B.main = np.append(main, alpha)
        B.below = np.append(below, self.U.extend()[-1])
        self.exhausted = B.below[-1] == 0

    def project(self) -> np.ndarray:
        state, B = self.state, self.B
        with self.team.clock("projected"):
            problem = Bidiagonal(B.main, B.below, B.beta)
            evidence = self.chooser.evidence(state.alpha)
            state.alpha = self.chooser.choose(problem, self.settings.alpha, evidence)
            state.residual = problem.residual(state.alpha)
            return problem.solve(state.alpha)

    def update(self, y: np.ndarray) -> None:
        state, B = self.state, self.B
        if self._recurs:
            # With BᵀB + αI = LDLᵀ, the directions are the columns of QV·L⁻ᵀ.
            main, below = B.main[-1], B.below
            pivot, kept = B.pivot, B.kept
            self.direction *= -main * below[-2] / pivot if len(below) > 1 else 0.0
            self.direction += self._column
            self.x += y[-1] * self.direction
            damped = main**2 * kept + state.alpha
            pivot = damped + below[-1] ** 2 or 1.0
            B.pivot, B.kept = float(pivot), float(damped / pivot)
        change = y - np.append(B.y[: len(y) - 1], 0.0)
        B.y = y
        error = 0.0 if self.problem.truth is None else self.team.sum([self.local_error()])[0]
        self.conclude(ratio(change @ change, y @ y), y @ y, 0.0, error)
        state.record(size=float(np.linalg.norm(y)))

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        if self._recurs:
            return self.x, None
        B = self.B
        k = np.count_nonzero(B.main)
        weights = np.zeros(0)
        if k:
            bands = np.array([np.append(0.0, B.below[: k - 1]), B.main[:k]])
            weights = solve_banded((0, 1), bands, B.y[:k])
        x = self.problem.Q(self.A.adjoint(self.U.combine(weights, self.A.data.zeros())))
        if self.problem.guess is not None and self.method.penalty == "none":
            x += self.problem.guess
        return x, None

    def settled(self) -> bool:
        B = self.B
        if self.state.alpha == 0:
            return super().settled()
        last = np.array([B.main[-1], B.below[-1]])
        return bidiagonal_settled(self.state, self.settings.tolerance, last, B.y)


def bidiagonal_settled(
    state: State, tolerance: float, last_column: np.ndarray, y: np.ndarray
) -> bool:
    """The gradient of the objective is α_(k+1)·β_(k+1)·y_k, and ‖ξ − ξ*‖ ≤ gradient/α in the norm
    of Q⁻¹. α_(k+1) would cost a product, so the norm of the last column stands in for it."""
    gradient = np.linalg.norm(last_column) * abs(last_column[-1] * y[-1])
    allowed = tolerance * state.alpha * np.linalg.norm(y)
    return bool(gradient <= allowed) and state.history["step"][-1] <= 1e-3


def is_exact(state: State, coupling: float, y: np.ndarray, size: float) -> bool:
    """Whether an unpenalised iterate solves the normal equations to rounding, for ‖A‖ ≈ `size`.
    `coupling` is α_(k+1)·β_(k+1). Further columns would come from rounding in A's null space."""
    exact = abs(coupling * y[-1]) <= 1e-14 * size * state.residual
    return bool(exact) and state.alpha == 0
