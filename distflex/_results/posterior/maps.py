"""The posterior variance of every unknown, and the degrees of freedom for signal:

    diag(C) − diag(CAᵀS⁻¹AC),      trace((S − I)S⁻¹).

Each conjugate direction p gives an exact term of both, since S⁻¹ = Σppᵀ. With few observations
all the terms are summed. Otherwise a block Krylov space gives the large ones, and the rest,
M = S⁻¹ − PPᵀ, is estimated without bias from random signs z: with z′ the part of z that is
conjugate to P, the mean of (CAᵀz′)∘(CAᵀMz) is diag(CAᵀMAC).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._solvers.state import State
from .directions import Directions

_MOST_LEADING = 4096
# Probes are added until the standard errors are within these fractions of the sd's reduction (as a
# root mean square) and of the degrees of freedom.
_MAP_ERROR, _DOFS_ERROR = 0.03, 0.01
_LEAST_PROBES, _MOST_PROBES = 32, 256


@dataclass
class Probing:
    leading: int = 0  # how many directions have been tried for exact terms
    fixed: int = 0  # how many of them were independent
    probes: int = 0
    mapped: bool = False
    leading_dofs: float = 0.0
    # Sums over the probes of the remaining degrees of freedom, and of their squares.
    dofs_sum: float = 0.0
    dofs_squares: float = 0.0


@dataclass(frozen=True)
class Map:
    sd: np.ndarray
    dofs: float
    # Standard errors, which are 0 for an exact map. The first is that of the sd's reduction,
    # 1 − sd/prior sd, as a root mean square over the unknowns and relative to the reduction's own.
    error: float
    dofs_error: float


def find_map(
    directions: Directions, prior: np.ndarray, state: State, pause: Callable[[str], None]
) -> Map:
    """`prior` is diag(C). It must come first in the space of directions, and all its progress is
    in the state whenever `pause` is called."""
    A, team, kept = directions.A, directions.team, state.keep(Probing())
    exact, sums, squares = (
        state.vector(f"map_{n}", A.unknowns) for n in ("exact", "sums", "squares")
    )
    is_exact = directions.P.capacity >= A.data.size
    room = directions.P.capacity
    wanted = room if is_exact else min(room - max(room // 4, 3 * directions.width), _MOST_LEADING)
    while kept.leading < wanted:
        rows = (directions.units if is_exact else directions.leading)(kept.leading)
        rows = rows[: wanted - kept.leading]
        kept.leading_dofs += directions.extend(rows, exact)
        kept.leading, kept.fixed = kept.leading + len(rows), directions.count
        pause(f"map of the sd: {kept.leading} of {wanted} directions")

    def estimate() -> Map:
        count = max(kept.probes, 1)
        reduction = np.clip(exact + sums / count, 0.0, prior)
        sd = np.sqrt(prior - reduction)
        scatter = np.maximum(squares - sums**2 / count, 0.0) / (count * max(count - 1, 1))
        # An error in the variance moves the sd by about that over twice the sd.
        moved = scatter / np.maximum(4 * (sd**2 + np.sqrt(scatter) / 4) * prior, 1e-300)
        gained = np.where(prior > 0, 1 - sd / np.sqrt(np.maximum(prior, 1e-300)), 0.0)
        total = team.sums(moved=moved.sum(), gained=gained @ gained)
        spread = max(kept.dofs_squares - kept.dofs_sum**2 / count, 0.0) / (
            count * max(count - 1, 1)
        )
        error = (total["moved"] / total["gained"]) ** 0.5 if total["gained"] else 0.0
        return Map(sd, kept.leading_dofs + kept.dofs_sum / count, error, spread**0.5)

    def report() -> None:
        pause(f"map of the sd: {kept.probes} probes")

    solutions, residuals = (
        state.basis(f"map_{name}", A.data, directions.width) for name in ("solutions", "residuals")
    )
    allowed = np.full(directions.width, 1e-3 * A.data.size)
    while not is_exact and not kept.mapped:
        z = directions.signs(kept.probes, directions.width)
        if not solutions.count:
            solutions.count = residuals.count = len(z)
            solutions.rows[:], residuals.rows[:] = 0.0, z
        directions.solve(solutions.rows, residuals.rows, lambda: allowed, report, kept.fixed)
        solved, solutions.count = solutions.rows, 0
        left, right = (A.adjoint_block(rows.T) for rows in directions.probes(z, solved, kept.fixed))
        right = directions.prior(right)
        dofs = team.sum(np.einsum("ij,ij->j", left, right))
        right *= directions.prior(left)
        sums += right.sum(axis=1)
        squares += np.einsum("ij,ij->i", right, right)
        del left, right
        kept.dofs_sum, kept.dofs_squares = (
            kept.dofs_sum + dofs.sum(),
            kept.dofs_squares + dofs @ dofs,
        )
        kept.probes += len(z)
        found = estimate()
        good = found.error <= _MAP_ERROR and found.dofs_error <= _DOFS_ERROR * found.dofs
        kept.mapped = team.any(kept.probes >= (_LEAST_PROBES if good else _MOST_PROBES))
        report()
    return estimate()
