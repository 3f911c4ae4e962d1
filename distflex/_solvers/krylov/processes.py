"""The two processes that give a Krylov method its next direction v.

Both keep the v's as the rows of `V`, and their products with the prior covariance as those of `QV`.
When Q = I the two are the same object.
"""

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
    """v is Aᵀu, made orthonormal to the earlier v's in the inner product of Q.

    So AᵀU = VT, where T is upper triangular.
    """

    def __init__(self, problem: Problem, method: Method, state: State, capacity: int) -> None:
        self._problem = problem
        self.V = state.basis("V", problem.A.unknowns, capacity)
        self.QV = self.V
        if problem.covariance is not None:
            self.QV = state.basis("QV", problem.A.unknowns, capacity)
        self._triangle = state.keep(Triangle())
        # Beside a smooth part, V stays in the space of the unknowns and is not transformed.
        self._adjoint = problem.A.adjoint if method.takes_smooth else problem.adjoint

    @property
    def T(self) -> np.ndarray:
        return self._triangle.T

    @property
    def has_broken_down(self) -> bool:
        """Whether the newest Aᵀu lay in the span of the earlier v's, so that its v is zero."""
        return bool(self.T.size and self.T[-1, -1] == 0)

    def clear(self) -> None:
        self.V.count = 0
        self.QV.count = 0
        self._triangle.T = np.zeros((0, 0))

    def advance(self, u: np.ndarray) -> None:
        """Add the v that comes from u, a unit vector of data."""
        self._adjoint(u, self.V.spare)
        column = self.V.extend() if self.QV is self.V else self._extend_in_Q()
        self._triangle.T = with_column(self.T, column)

    def _extend_in_Q(self) -> np.ndarray:
        """As `Basis.extend`, in the inner product of Q: classical Gram–Schmidt, twice."""
        team = self.V.team
        v = self.V.spare
        column = np.zeros(self.V.count)
        for _ in range(2):
            overlaps = team.sum(self.QV.local_dots(v))[:-1]
            self.V.combine(-overlaps, v, keep=1.0)
            column += overlaps
        Qv = self._problem.Q(v)
        norm = np.sqrt(max(team.dot(v, Qv), 0.0))
        if norm <= DEPENDENT * np.linalg.norm(column) or self.V.count >= self.V.layout.size:
            norm = 0.0
        scale = 1 / norm if norm else 0.0
        v *= scale
        np.multiply(Qv, scale, out=self.QV.spare)
        self.V.count += 1
        self.QV.count += 1
        return np.append(column, norm)


class Arnoldi:
    """v is u itself, read as a vector of unknowns and transformed like them."""

    has_broken_down = False  # Its breakdown shows in U.

    def __init__(self, problem: Problem, method: Method, state: State, capacity: int) -> None:
        self._problem = problem
        self._to_unknowns = Relayout(problem.A.data, problem.A.unknowns)
        # A flexible method has its columns in Z, so it needs only the newest v.
        self._keeps_all = not method.takes_sparse
        if self._keeps_all:
            self.V = state.basis("V", problem.A.unknowns, capacity)
        else:
            self.V = Basis(problem.A.unknowns, 1)
        self.QV = self.V
        if problem.covariance is not None:
            self.QV = state.basis("QV", problem.A.unknowns, capacity)

    def clear(self) -> None:
        self.V.count = 0
        self.QV.count = 0

    def advance(self, u: np.ndarray) -> None:
        if not self._keeps_all:
            self.clear()
        v = self.V.spare
        v[:] = self._problem.analysis(self._to_unknowns.forward(u))
        self.V.count += 1
        if self.QV is not self.V:
            self.QV.spare[:] = self._problem.Q(v)
            self.QV.count += 1


def with_column(matrix: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The matrix, padded below with zeros to the column's length, and then the column."""
    grown = np.zeros((len(column), matrix.shape[1] + 1))
    grown[: len(matrix), :-1] = matrix
    grown[:, -1] = column
    return grown
