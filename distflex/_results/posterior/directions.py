"""Conjugate directions for S = I + ACAᵀ, the covariance of the whitened data under the prior.

The directions P satisfy PᵀSP = I, so PPᵀ is S⁻¹ within their span, and is S⁻¹ itself once they are
as many as the observations. Totals, maps and the likelihood all solve with S, and share this one
growing space. P and SP have a data-sized vector in each row, as do the arguments here.
"""

from collections.abc import Callable

import numpy as np

from ..._operators.model import Shell
from ..._parallel.random import noise
from ..._solvers.projected.problem import gram_inverse
from ..._solvers.state import State

Multiply = Callable[[np.ndarray], np.ndarray]

# With at most this many observations, the space may grow until it is complete.
FEW_OBSERVATIONS = 3000
_MOST_ROUNDS = 5000
_SEED = 100_000


def block_width(unknowns: int) -> int:
    """How many vectors are multiplied at once. A product holds about four such blocks."""
    return 64 if unknowns <= 2**14 else 16 if unknowns <= 2**22 else 8


def capacity(observations: int, unknowns: int) -> int:
    """The most directions to keep: as a rule they fill four solution vectors, or 400 MB."""
    room = max(2 * unknowns, 2.5e7) // observations
    return min(
        observations, FEW_OBSERVATIONS if observations <= FEW_OBSERVATIONS else max(64, int(room))
    )


class Directions:
    def __init__(self, A: Shell, prior: Multiply, state: State) -> None:
        self.A, self.prior, self.team = A, prior, A.team
        self.width, room = block_width(A.unknowns.size), capacity(A.data.size, A.unknowns.size)
        self.P, self.SP = (state.basis(name, A.data, room) for name in ("conjugate", "conjugate_S"))

    @property
    def count(self) -> int:
        return self.P.count

    @property
    def is_complete(self) -> bool:
        return self.count >= self.A.data.size

    def keep(self, count: int) -> None:
        self.P.count = self.SP.count = count

    def remainder(self, rows: np.ndarray, count: int | None = None) -> np.ndarray:
        """The part of each row that is conjugate to the first `count` directions, or to all."""
        P, SP = self.P.rows[:count], self.SP.rows[:count]
        return rows - self.team.sum(rows @ SP.T) @ P

    def units(self, first: int) -> np.ndarray:
        """A block of the identity. Extending by each in turn is Cholesky's factorisation."""
        wanted = np.arange(first, min(first + self.width, self.A.data.size))
        return (wanted[:, None] == self.A.data.indices()).astype(float)

    def signs(self, first: int, count: int) -> np.ndarray:
        """Rows of random signs, which depend on their numbers alone."""
        return np.array([noise(self.A.data, _SEED + first + n, signs=True) for n in range(count)])

    def leading(self, tried: int) -> np.ndarray:
        """The next block of a Krylov space, which soon holds the largest eigenvectors of S, after
        so many rows were tried. New signs join where that space ends."""
        if tried and tried == self.count:
            return self.SP.rows[-self.width :]
        return self.signs(-tried - self.width, self.width)

    def probes(self, z: np.ndarray, solved: np.ndarray, fixed: int) -> tuple[np.ndarray, ...]:
        """From random signs z and S⁻¹z, pairs of rows whose mean outer product is S⁻¹ less the part
        that the first `fixed` directions give. Those must not depend on z."""
        P = self.P.rows[:fixed]
        return self.remainder(z, fixed), solved - self.team.sum(z @ P.T) @ P

    def extend(self, rows: np.ndarray, squares: np.ndarray | None = None) -> float:
        """Add what is new in at most `width` rows. With the new directions p, this adds Σ(CAᵀp)²
        to `squares`, and returns Σ pᵀ(S − I)p."""
        team, rows = self.team, self.remainder(rows[: self.P.capacity - self.count])
        # Eigenvectors are not unique, so every rank uses those of the first.
        frame = team.broadcast(gram_inverse(team.sum(rows @ rows.T))[0])
        if not frame.size:
            return 0.0
        rows = self.remainder(frame.T @ rows)
        spread = self.prior(self.A.adjoint_block(rows.T))
        images = self.A.forward_block(spread).T
        frame, gained = self.take(rows, images)
        if squares is not None:
            spread = spread @ frame
            squares += np.einsum("ij,ij->i", spread, spread)
        return gained

    def take(self, rows: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, float]:
        """Add orthonormal rows that are conjugate to the directions, given their products with
        S − I. Returns how they were mixed, and Σ pᵀ(S − I)p."""
        team, first = self.team, self.count
        sums = team.sums(plain=rows @ rows.T, signal=rows @ images.T)
        signal = (sums["signal"] + sums["signal"].T) / 2
        values, vectors = np.linalg.eigh(sums["plain"] + signal)
        frame = team.broadcast(vectors / np.sqrt(np.maximum(values, 1e-3)))
        self.keep(first + len(frame))
        self.P.rows[first:], self.SP.rows[first:] = frame.T @ rows, frame.T @ (rows + images)
        return frame, float(np.sum(frame * (signal @ frame)))

    def complete(self, pause: Callable[[], None]) -> None:
        for first in range(0, self.A.data.size, self.width):
            self.extend(self.units(first))
            pause()

    def solve(
        self,
        solutions: np.ndarray,
        residuals: np.ndarray,
        allowed: Callable[[], np.ndarray],
        pause: Callable[[], None],
        fixed: int = 0,
    ) -> float:
        """Improve solutions of Sw = a in place, with their residuals a − Sw, until the squared
        norm of each residual is within `allowed()`. Returns the largest ratio of the two.

        Each round adds the directions along which the residuals, together, are furthest from that.
        When the space is full, the oldest directions after the first `fixed` make room.
        """
        team = self.team
        for _ in range(_MOST_ROUNDS):
            # Every round uses all the directions, so that a resumed solve takes the same steps.
            steps = team.sum(residuals @ self.P.rows.T)
            solutions += steps @ self.P.rows
            residuals -= steps @ self.SP.rows
            limits = np.maximum(allowed(), 1e-300)
            excess = team.max(team.sum(np.einsum("ij,ij->i", residuals, residuals)) / limits)
            if excess.max(initial=0.0) <= 1 or self.is_complete:
                break
            scaled = residuals[excess > 1] / np.sqrt(limits[excess > 1, None])
            values, vectors = np.linalg.eigh(team.sum(scaled @ scaled.T))
            chosen = vectors[:, ::-1][:, : min(self.width, np.count_nonzero(values > 0.5))]
            chosen = team.broadcast(chosen)
            if self.count + chosen.shape[1] > self.P.capacity < self.A.data.size:
                self._make_room(fixed)
            self.extend(chosen.T @ scaled)
            pause()
        return 0.0 if self.is_complete else float(excess.max(initial=0.0))

    def inverse(
        self, rows: np.ndarray, allowed: np.ndarray, pause: Callable[[], None], fixed: int = 0
    ) -> np.ndarray:
        """S⁻¹ times each row, with a squared residual within `allowed`."""
        solutions = np.zeros_like(rows)
        self.solve(solutions, rows.copy(), lambda: allowed, pause, fixed)
        return solutions

    def _make_room(self, fixed: int) -> None:
        """The newest directions stay, since conjugate gradients owe their speed to them."""
        kept = min((self.count - fixed) // 2, self.P.capacity - fixed - self.width)
        for basis in (self.P, self.SP):
            basis.rows[fixed : fixed + kept] = basis.rows[self.count - kept : self.count]
        self.keep(fixed + kept)
