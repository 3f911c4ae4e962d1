"""Where a Krylov method's next direction v comes from."""

import numpy as np

from .._parallel.basis import DEPENDENT, Basis
from .._parallel.exchange import Relayout
from .space import Space


class GolubKahan:
    """AᵀU = VT, with V orthonormal in the inner product of Q. `QV` is V itself when Q = I."""

    def __init__(self, space: Space, U: Basis, capacity: int) -> None:
        self._space, self._U = space, U
        self.V = self.QV = space.basis("V", space.A.unknowns, capacity)
        if space.problem.covariance is not None:
            self.QV = space.basis("QV", space.A.unknowns, capacity)
        self.dependent = False

    def clear(self) -> None:
        self.V.count = self.QV.count = 0
        self._space.state.arrays["T"] = np.zeros((0, 0))
        self.dependent = False

    def advance(self) -> None:
        """Add the v of the newest u."""
        space, arrays = self._space, self._space.state.arrays
        # Beside a smooth part, V stays in the space of the unknowns themselves.
        adjoint = space.A.adjoint if space.method.takes_smooth else space.problem.adjoint
        adjoint(self._U.rows[-1], self.V.spare)
        column = self.V.extend() if self.QV is self.V else self._extend_in_Q()
        arrays["T"] = with_column(arrays["T"], column)
        self.dependent = column[-1] == 0

    def _extend_in_Q(self) -> np.ndarray:
        team, w = self._space.team, self.V.spare
        column = np.zeros(self.V.count)
        for _ in range(2):
            part = team.sum(self.QV.local_dots(w))[:-1]
            self.V.combine(-part, w, keep=1.0)
            column += part
        image = self._space.problem.Q(w)
        norm = np.sqrt(max(team.dot(w, image), 0.0))
        if norm <= DEPENDENT * np.linalg.norm(column) or self.V.count >= self.V.layout.size:
            norm = 0.0
        w *= 1 / norm if norm else 0.0
        np.multiply(image, 1 / norm if norm else 0.0, out=self.QV.spare)
        self.V.count = self.QV.count = self.V.count + 1
        return np.append(column, norm)


class Arnoldi:
    """v is the newest u, read as a vector of unknowns and transformed like them."""

    dependent = False

    def __init__(self, space: Space, U: Basis, capacity: int) -> None:
        self._space, self._U = space, U
        self._move = Relayout(space.A.data, space.A.unknowns)
        # The flexible forms need only the newest v.
        self._keeps = not space.method.takes_sparse
        self.V = self.QV = Basis(space.A.unknowns, 1)
        if self._keeps:
            self.V = self.QV = space.basis("V", space.A.unknowns, capacity)
        if space.problem.covariance is not None:
            self.QV = space.basis("QV", space.A.unknowns, capacity)

    def clear(self) -> None:
        self.V.count = self.QV.count = 0

    def advance(self) -> None:
        problem = self._space.problem
        if not self._keeps:
            self.clear()
        self.V.spare[:] = problem.analysis(self._move.forward(self._U.rows[-1]))
        if self.QV is not self.V:
            self.QV.spare[:] = problem.Q(self.V.spare)
        self.V.count = self.QV.count = self.V.count + 1


def with_column(matrix: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The matrix, padded below with zeros to the column's length, and then the column."""
    grown = np.zeros((len(column), matrix.shape[1] + 1))
    grown[: len(matrix), :-1] = matrix
    grown[:, -1] = column
    return grown
