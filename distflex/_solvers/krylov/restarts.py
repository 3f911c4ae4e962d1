"""Ways to begin a cycle. Each function resets U, and returns the new cycle's M and c.

    Method   `Method.restart`   The new cycle
    IRN      "reweight"         starts from zero again, with weights from the last cycle's answer
    IR       "refine"           seeks a correction to x₀ = x
    CIR      "correct"          has x as its first column, so it can also rescale x

These three start from vectors that we already hold, so they cost no product and no message.
"""

from dataclasses import dataclass

import numpy as np

from ..._parallel.basis import Basis
from ..state import empty, stored_as


@dataclass
class Cycle:
    """The small matrices of  AZ = UM,  b − Ax₀ = Uc  and  x = x₀ + Zy. Checkpoints hold them."""

    M: np.ndarray = empty(1, 0)
    c: np.ndarray = empty(0)
    y: np.ndarray = empty(0)
    lambdas: np.ndarray = empty(0)  # the last three values of λ in this cycle
    # Whether x₀ is not zero. It is then kept as the first row of Z, ahead of the columns.
    has_x0: bool = stored_as("offset", False)
    began: int = stored_as("cycle_start", 0)  # the last iteration before this cycle
    # Whether Z spans all the unknowns, so that only the weights still change.
    spans_all: bool = stored_as("full", False)
    # Whether the process has broken down, so that v is minus the fit's gradient from now on.
    uses_gradient: bool = stored_as("descending", False)

    @property
    def columns(self) -> int:
        return self.M.shape[1]

    @property
    def first_column(self) -> int:
        """The row of Z that holds the first column."""
        return 1 if self.has_x0 else 0

    @property
    def residual(self) -> np.ndarray:
        """b − Ax, in the basis U."""
        return self.c - self.M @ self.y


@dataclass(frozen=True)
class CycleStart:
    """The present x is the new cycle's first column if M has one, or its x₀ with `has_x0`."""

    M: np.ndarray
    c: np.ndarray
    has_x0: bool = False


def from_residual(U: Basis, residual: np.ndarray, has_x0: bool = False) -> CycleStart:
    """The first cycle: u₁ ∝ b − Ax₀."""
    U.count = 0
    U.spare[:] = residual
    return CycleStart(np.zeros((1, 0)), U.extend(), has_x0)


def from_first_column(U: Basis, A_x: np.ndarray, b: np.ndarray) -> CycleStart:
    """As `correct`, for an x whose product Ax is not yet in the span of U."""
    U.count = 0
    U.spare[:] = A_x
    (length,) = U.extend()
    U.spare[:] = b
    return CycleStart(np.array([[length], [0.0]]), U.extend())


def reweight(U: Basis, cycle: Cycle) -> CycleStart:
    """IRN: u₁ ∝ b stays as it is."""
    U.count = 1
    return CycleStart(np.zeros((1, 0)), cycle.c[:1])


def refine(U: Basis, cycle: Cycle) -> CycleStart:
    """IR: x₀ = x and u₁ ∝ b − Ax."""
    length = np.linalg.norm(cycle.residual)
    U.rotate(cycle.residual[None] / (length or 1.0))
    return CycleStart(np.zeros((1, 0)), np.array([length]), has_x0=True)


def correct(U: Basis, cycle: Cycle) -> CycleStart:
    """CIR: z₁ = x, u₁ ∝ Ax, and u₂ ∝ the residual made orthogonal to u₁."""
    rotation, triangle = np.linalg.qr(np.column_stack([cycle.M @ cycle.y, cycle.c]))
    # QR leaves the signs open. Fix them, so that every rank turns U in the same way.
    signs = np.where(triangle.diagonal() < 0, -1.0, 1.0)[:, None]
    U.rotate(signs * rotation.T)
    triangle *= signs
    return CycleStart(triangle[:, :1].copy(), triangle[:, 1].copy())
