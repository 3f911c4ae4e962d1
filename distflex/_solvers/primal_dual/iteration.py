"""The four steps of the primal-dual iteration, for one set of data."""

from dataclasses import dataclass

import numpy as np

from ..penalties.groups import Singles
from ..penalties.penalty import Penalty
from ..problem import Problem
from ..state import State

# Step 4 moves this far. Any factor below 2 converges, and one near 2 almost halves the iterations.
RELAXATION = 1.8


@dataclass(frozen=True)
class Variables:
    """This rank's shares of x, y and q, in vectors that checkpoints hold."""

    x: np.ndarray
    y: np.ndarray
    q: np.ndarray

    @classmethod
    def kept_in(cls, state: State, name: str, problem: Problem) -> "Variables":
        x = state.vector(f"{name}_x", problem.A.unknowns)
        y = state.vector(f"{name}_y", problem.A.data)
        return cls(x, y, _kept_field(state, f"{name}_q", problem))

    def copy_from(self, other: "Variables") -> None:
        self.x[:] = other.x
        self.y[:] = other.y
        self.q[:] = other.q


class Iteration:
    """`row_scales` is 1 over the squared norm of L's rows, and the same throughout a group.

    Each step leaves what it found in attributes, for the next step and for the caller.
    """

    def __init__(
        self, state: State, name: str, problem: Problem, row_scales: np.ndarray | float
    ) -> None:
        assert problem.penalty is not None and problem.penalty.operator is not None
        self._A = problem.A
        self._L = problem.penalty.operator
        self._penalty = problem.penalty
        self._row_scales = row_scales
        self.variables = Variables.kept_in(state, name, problem)
        self._Ax = state.vector(f"{name}_Ax", problem.A.data)
        self._Lx = _kept_field(state, f"{name}_Lx", problem)

    def start_at(self, x: np.ndarray, Ax: np.ndarray, Lx: np.ndarray) -> None:
        self.variables.x[:] = x
        self._Ax[:] = Ax
        self._Lx[:] = Lx

    def step_x(self, primal_step: float, b: np.ndarray) -> None:
        """Step 1, with the products of its result x̃. `residual` is Ax̃ − b."""
        variables = self.variables
        x = self._A.adjoint(variables.y)
        x += self._L.transposed(variables.q)
        x *= -primal_step
        x += variables.x
        if self._penalty.bounds is not None:
            x = self._penalty.bounds.clip(x)
        self.new_x = x
        self.new_Lx = self._L.apply(x)
        self.residual = self._A.forward(x)
        self.x_change = x - variables.x
        self.Lx_change = self.new_Lx - self._Lx
        self.Ax_change = self.residual - self._Ax
        self.residual -= b

    def push_y(self, data_step: float) -> np.ndarray:
        """The numerator of step 2, which does not depend on λ."""
        self.new_y = self.residual + self.Ax_change
        self.new_y *= data_step
        self.new_y += self.variables.y
        return self.new_y

    def step_duals(self, data_step: float, penalty_step: float, lam: float) -> None:
        """The rest of step 2, and step 3."""
        self.new_y *= 1 / (1 + data_step * lam)
        q = self.new_Lx + self.Lx_change
        q *= penalty_step * self._row_scales
        q += self.variables.q
        norms = group_norms(self._penalty, q)
        q /= np.maximum(norms, 1.0, out=norms)
        self.new_q = q

    def relax(self) -> None:
        """Step 4. It uses up the changes, `new_y` and `new_q`."""
        variables = self.variables
        self.new_y -= variables.y
        self.new_q -= variables.q
        for vector, change in (
            (variables.x, self.x_change),
            (self._Ax, self.Ax_change),
            (self._Lx, self.Lx_change),
            (variables.y, self.new_y),
            (variables.q, self.new_q),
        ):
            change *= RELAXATION
            vector += change


def group_norms(penalty: Penalty, field: np.ndarray) -> np.ndarray:
    """For each position of the field, the norm of its group."""
    norms = np.sqrt(penalty.field_squares(field))
    if isinstance(penalty.groups, Singles):
        return norms
    spread = np.empty(field.shape[1])
    penalty.groups.spread(norms, spread)
    return spread


def _kept_field(state: State, name: str, problem: Problem) -> np.ndarray:
    assert problem.penalty is not None and problem.penalty.operator is not None
    operator = problem.penalty.operator
    return state.basis(name, operator.positions, operator.components, operator.components).rows
