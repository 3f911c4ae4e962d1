"""Where a Krylov method's next direction v comes from."""

from dataclasses import dataclass

import numpy as np

from ..._parallel.basis import DEPENDENT, Basis
from ..._parallel.exchange import Relayout
from ..methods import Method
from ..problem import Problem
from ..state import State, empty


@dataclass
class Triangle:
    T: np.ndarray = empty(0, 0)


class GolubKahan:
    """AᵀU = VT, with V orthonormal in the inner product of Q. `QV` is V itself when Q = I."""

    def __init__(self, problem: Problem, method: Method, state: State, capacity: int) -> None:
        self._problem = problem
        self.V = self.QV = state.basis("V", problem.A.unknowns, capacity)
        if problem.covariance is not None:
            self.QV = state.basis("QV", problem.A.unknowns, capacity)
        self.triangle = state.keep(Triangle())
        self.dependent = False
        # Beside a smooth part, V stays in the space of the unknowns and is not transformed.
        self._adjoint = problem.A.adjoint if method.takes_smooth else problem.adjoint

    def clear(self) -> None:
        self.V.count = self.QV.count = 0
        self.triangle.T = np.zeros((0, 0))
        self.dependent = False

    def advance(self, u: np.ndarray) -> None:
        """Add the v that comes from u, a unit vector of data."""
        self._adjoint(u, self.V.spare)
        column = self.V.extend() if self.QV is self.V else self._extend_in_Q()
        self.triangle.T = with_column(self.triangle.T, column)
        self.dependent = column[-1] == 0

    def _extend_in_Q(self) -> np.ndarray:
        team, w = self.V.team, self.V.spare
        column = np.zeros(self.V.count)
        for _ in range(2):
            part = team.sum(self.QV.local_dots(w))[:-1]
            self.V.combine(-part, w, keep=1.0)
            column += part
        image = self._problem.Q(w)
        norm = np.sqrt(max(team.dot(w, image), 0.0))
        if norm <= DEPENDENT * np.linalg.norm(column) or self.V.count >= self.V.layout.size:
            norm = 0.0
        w *= 1 / norm if norm else 0.0
        np.multiply(image, 1 / norm if norm else 0.0, out=self.QV.spare)
        self.V.count = self.QV.count = self.V.count + 1
        return np.append(column, norm)


class Arnoldi:
    """v is u itself, read as a vector of unknowns and transformed like them."""

    dependent = False

    def __init__(self, problem: Problem, method: Method, state: State, capacity: int) -> None:
        self._problem = problem
        self._move = Relayout(problem.A.data, problem.A.unknowns)
        # The flexible forms need only the newest v.
        self._keeps = not method.takes_sparse
        self.V = self.QV = Basis(problem.A.unknowns, 1)
        if self._keeps:
            self.V = self.QV = state.basis("V", problem.A.unknowns, capacity)
        if problem.covariance is not None:
            self.QV = state.basis("QV", problem.A.unknowns, capacity)

    def clear(self) -> None:
        self.V.count = self.QV.count = 0

    def advance(self, u: np.ndarray) -> None:
        problem = self._problem
        if not self._keeps:
            self.clear()
        self.V.spare[:] = problem.analysis(self._move.forward(u))
        if self.QV is not self.V:
            self.QV.spare[:] = problem.Q(self.V.spare)
        self.V.count = self.QV.count = self.V.count + 1


def with_column(matrix: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The matrix, padded below with zeros to the column's length, and then the column."""
    grown = np.zeros((len(column), matrix.shape[1] + 1))
    grown[: len(matrix), :-1] = matrix
    grown[:, -1] = column
    return grown
