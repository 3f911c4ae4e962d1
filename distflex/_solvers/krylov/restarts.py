"""Ways to begin a cycle of a Krylov space. Each resets U, and says how the new cycle opens.

IR, CIR and IRN restart from vectors that we already hold, so they cost no product with A and no
communication.
"""

from dataclasses import dataclass

import numpy as np

from ..._parallel.basis import Basis
from ..state import empty


@dataclass
class Cycle:
    """The small matrices of  AZ = UM,  b − Ax₀ = Uc  and  x = x₀ + Zy."""

    M: np.ndarray = empty(1, 0)
    c: np.ndarray = empty(0)
    y: np.ndarray = empty(0)
    lambdas: np.ndarray = empty(0)  # the last three values of λ in this cycle
    offset: int = 0  # 1 when the first row of Z is x₀, whose coefficient is held at 1
    cycle_start: int = 0  # the iteration after which this cycle began
    full: bool = False  # Z spans all the unknowns, so only the weights still change.
    descending: bool = False  # The Krylov process has run out, and v is Aᵀr from now on.

    @property
    def residual(self) -> np.ndarray:
        """b − Ax, in the basis U."""
        return self.c - self.M @ self.y


@dataclass(frozen=True)
class Opening:
    """M has a column if x is the new cycle's first column. With `offset`, x is its x₀ instead."""

    M: np.ndarray
    c: np.ndarray
    offset: bool = False


def begin(U: Basis, residual: np.ndarray, offset: bool = False) -> Opening:
    """u₁ ∝ the residual, which is that of x₀ = x with `offset` and of zero without."""
    U.count = 0
    U.spare[:] = residual
    return Opening(np.zeros((1, 0)), U.extend(), offset)


def begin_with_guess(U: Basis, image: np.ndarray, b: np.ndarray) -> Opening:
    """As after `correct`, for an x whose image Ax is not yet in the span of U."""
    U.count = 0
    U.spare[:] = image
    length = U.extend()
    U.spare[:] = b
    return Opening(np.array([length, [0.0]]), U.extend())


def afresh(U: Basis, cycle: Cycle) -> Opening:
    """IRN starts again from zero, so u₁ ∝ b stays as it is."""
    U.count = 1
    return Opening(np.zeros((1, 0)), cycle.c[:1])


def refine(U: Basis, cycle: Cycle) -> Opening:
    """IR: x₀ = x and u₁ ∝ b − Ax."""
    size = np.linalg.norm(cycle.residual)
    U.rotate(cycle.residual[None] / (size or 1.0))
    return Opening(np.zeros((1, 0)), np.array([size]), offset=True)


def correct(U: Basis, cycle: Cycle) -> Opening:
    """CIR: z₁ = x, u₁ ∝ Ax, and u₂ ∝ the residual made orthogonal to u₁."""
    mixing, triangle = np.linalg.qr(np.column_stack([cycle.M @ cycle.y, cycle.c]))
    signs = np.where(triangle.diagonal() < 0, -1.0, 1.0)
    U.rotate(signs[:, None] * mixing.T)
    triangle *= signs[:, None]
    return Opening(triangle[:, :1].copy(), triangle[:, 1].copy())
