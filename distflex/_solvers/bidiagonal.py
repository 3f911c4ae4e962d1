"""LSQR and hybrid LSQR with fewer observations than unknowns, keeping only the data-sized basis.

    α_k v_k = Aᵀu_k − β_k v_(k−1)          ‖v_k‖_Q = 1
    β_(k+1) u_(k+1) = AQv_k − α_k u_k      u orthogonalised against all of U

So V = AᵀU·L⁻ᵀ, for the square part L of the bidiagonal matrix, and ξ = QVy needs no V.
"""

import numpy as np
from scipy.linalg import solve_banded

from .._parallel.basis import DEPENDENT
from .._projected.problem import Bidiagonal
from .problem import Problem, Settings
from .projection import choose
from .space import Space, ratio, require_finite


class DataSpace(Space):
    """At a fixed parameter, ξ follows LSQR's short recurrence. Under a rule it is formed on
    demand, for one product."""

    @staticmethod
    def suits(settings: Settings, observations: int, unknowns: int) -> bool:
        plain = settings.name in ("lsqr", "hybrid-lsqr")
        return plain and observations < unknowns and settings.rule != "optimal"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.U = self.basis("U", self.A.data, min(settings.max_iterations, self.A.data.size) + 2)
        self.v = self.vector("v", self.A.unknowns)
        if settings.rule is None:
            self.x = self.vector("x", self.A.unknowns)
            self.direction = self.vector("direction", self.A.unknowns)
        self._column = np.zeros(0)

    def start(self) -> None:
        problem, state = self.problem, self.state
        self.U.spare[:] = problem.b
        if problem.guess is not None and self.method.penalty == "none":
            self.x[:] = problem.guess
            self.U.spare[:] -= self.A.forward(problem.guess)
        state.memory["beta"] = float(self.U.extend()[0])
        state.arrays.update(main=np.zeros(0), below=np.zeros(0), y=np.zeros(0))

    def expand(self) -> None:
        arrays, v = self.state.arrays, self.v
        main, below = arrays["main"], arrays["below"]
        beta = below[-1] if len(below) else 0.0
        v *= -beta
        v += self.A.adjoint(self.U.rows[-1])
        self._column = self.problem.Q(v)
        alpha = np.sqrt(max(self.team.dot(v, self._column), 0.0))
        require_finite(alpha)
        exact = len(main) > 0 and is_exact(self, alpha, beta, arrays["y"], main.max())
        if exact or alpha <= DEPENDENT * beta:
            alpha = 0.0
        for vector in (v, self._column):
            vector *= 1 / alpha if alpha else 0.0
        self.A.forward(self._column, self.U.spare)
        arrays["main"] = np.append(main, alpha)
        arrays["below"] = np.append(below, self.U.extend()[-1])
        self.exhausted = arrays["below"][-1] == 0

    def project(self) -> np.ndarray:
        state, arrays = self.state, self.state.arrays
        with self.team.clock("projected"):
            problem = Bidiagonal(arrays["main"], arrays["below"], state.memory["beta"])
            state.alpha = choose(self, problem, self.settings.alpha, self.evidence(state.alpha))
            state.residual = problem.residual(state.alpha)
            return problem.solve(state.alpha)

    def update(self, y: np.ndarray) -> None:
        state, arrays = self.state, self.state.arrays
        if self.settings.rule is None:
            # With BᵀB + αI = LDLᵀ, the directions are the columns of QV·L⁻ᵀ.
            main, below = arrays["main"][-1], arrays["below"]
            pivot, kept = state.memory.get("pivot", 1.0), state.memory.get("kept", 1.0)
            self.direction *= -main * below[-2] / pivot if len(below) > 1 else 0.0
            self.direction += self._column
            self.x += y[-1] * self.direction
            damped = main**2 * kept + state.alpha
            pivot = damped + below[-1] ** 2 or 1.0
            state.memory.update(pivot=float(pivot), kept=float(damped / pivot))
        change = y - np.append(arrays["y"], 0.0)
        arrays["y"] = y
        error = 0.0 if self.problem.truth is None else self.team.sum([self.local_error()])[0]
        self.conclude(ratio(change @ change, y @ y), y @ y, 0.0, error)

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        if self.settings.rule is None:
            return self.x, None
        arrays = self.state.arrays
        k = np.count_nonzero(arrays.get("main", []))
        weights = np.zeros(0)
        if k:
            bands = np.array([np.append(0.0, arrays["below"][: k - 1]), arrays["main"][:k]])
            weights = solve_banded((0, 1), bands, arrays["y"][:k])
        return self.problem.Q(self.A.adjoint(self.U.combine(weights, self.A.data.zeros()))), None

    def settled(self) -> bool:
        arrays = self.state.arrays
        if self.state.alpha == 0:
            return super().settled()
        last = np.array([arrays["main"][-1], arrays["below"][-1]])
        return bidiagonal_settled(self, last, arrays["y"])


def bidiagonal_settled(space: Space, last_column: np.ndarray, y: np.ndarray) -> bool:
    """The gradient of the objective is α_(k+1)·β_(k+1)·y_k, and ‖ξ − ξ*‖ ≤ gradient/α in the norm
    of Q⁻¹. α_(k+1) would cost a product, so the norm of the last column stands in for it."""
    gradient = np.linalg.norm(last_column) * abs(last_column[-1] * y[-1])
    allowed = space.settings.tolerance * space.state.alpha * np.linalg.norm(y)
    return bool(gradient <= allowed) and space.state.history["step"][-1] <= 1e-3


def is_exact(space: Space, alpha: float, beta: float, y: np.ndarray, size: float) -> bool:
    """Whether an unpenalised iterate solves the normal equations to rounding, for ‖A‖ ≈ `size`.
    Further columns would then come from rounding errors in A's null space. Collective."""
    exact = abs(alpha * beta * y[-1]) <= 1e-14 * size * space.state.residual
    return space.team.any(exact and space.state.alpha == 0)
