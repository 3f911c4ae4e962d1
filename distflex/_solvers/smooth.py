"""The smooth part of `lo-cir`, kept in data space:  ξ = QAᵀPw,  Aξ = KPw,  K = AQAᵀ.

Each iteration adds the column d = r − αPw, since QAᵀd is the objective's gradient in ξ under the
preconditioner Q. The coefficients w are then eliminated from the projected problem, exactly.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from .._projected.problem import Diagonal, gram_inverse
from .._projected.rules import RULES
from .space import ratio

if TYPE_CHECKING:
    from .local import LocalSpace


def default_columns(observations: int, unknowns: int) -> int:
    """As many as fit in four solution vectors, or in 32 MB."""
    return int(np.clip(max(2 * unknowns, 2e6) // observations, 5, 120))


class SmoothBlock:
    """The small matrices are fit = (KP)ᵀKP and prior = PᵀKP."""

    def __init__(self, space: "LocalSpace") -> None:
        self.space, self.state = space, space.state
        columns = max(4, space.settings.max_basis)
        self.P, self.KP = (space.basis(name, space.A.data, columns) for name in ("P", "KP"))
        for basis in (self.P, self.KP):
            basis.occupy()
        self.state.arrays.update(fit=np.zeros((0, 0)), prior=np.zeros((0, 0)))
        self.state.arrays.update(w=np.zeros(0), last_change=np.zeros(0))
        self._change = np.zeros((0, 4))
        if isinstance(space.settings.alpha, float):
            self.state.alpha = space.settings.alpha

    def field(self) -> np.ndarray:
        A = self.space.A
        dual = self.P.combine(self.state.arrays["w"], A.data.zeros())
        return self.space.problem.Q(A.adjoint(dual))

    def expand(self) -> np.ndarray:
        """Add a column. Returns this rank's part of KP times (d, Kd, Az, AΔ, Ax, r)."""
        space, A, w = self.space, self.space.A, self.state.arrays["w"]
        if self.P.count == self.P.capacity:
            self._compress()
            w = self.state.arrays["w"]
        d, image = self.P.spare, self.KP.spare
        d[:] = space.r
        self.P.combine(-self.state.alpha * w, d, keep=1.0)
        A.forward(space.problem.Q(A.adjoint(d)), image)
        self.P.count = self.KP.count = self.P.count + 1
        return (self.KP.rows @ np.vstack([d, image, space.AZ.rows]).T).ravel()

    def eliminate(
        self, images: np.ndarray, sums: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], float]]:
        """Turn the Gram matrix of (Az, AΔ, Ax, r) into that of the problem in which w is optimal
        for each y. Also returns ‖b − Ax‖ as a function of y."""
        state, arrays, sums = self.state, self.state.arrays, sums.reshape(-1, 6)
        if _repeats(arrays["prior"], sums[:, 0]):
            self.P.rows[-1] = self.KP.rows[-1] = sums[-1] = sums[:, :2] = 0.0
        fit = arrays["fit"] = _bordered(arrays["fit"], sums[:, 1])
        prior = arrays["prior"] = _bordered(arrays["prior"], sums[:, 0])
        w = arrays["w"] = np.append(arrays["w"], 0.0)
        cross = sums[:, 2:]
        if isinstance(self.space.settings.alpha, str):
            state.alpha = self._choose_alpha(cross[:, 3], images[3, 3])

        pull = cross.copy()
        pull[:, 3] -= state.alpha * (prior @ w)
        change = self._change = _solve(fit + state.alpha * prior, pull)
        reduced = images - pull.T @ change
        reduced[3, 3] += state.alpha * (w @ prior @ w)
        true = images - cross.T @ change - change.T @ cross + change.T @ fit @ change

        def misfit(y: np.ndarray) -> float:
            v = np.append(-y, 1.0)
            return max(float(v @ true @ v), 0.0) ** 0.5

        return reduced, misfit

    def update(self, y: np.ndarray) -> tuple[float, float]:
        """Take the step that goes with y. Returns its relative size, and ξᵀQ⁻¹ξ."""
        arrays = self.state.arrays
        change = arrays["last_change"] = self._change @ np.append(-y, 1.0)
        w = arrays["w"] = arrays["w"] + change
        self.KP.combine(-change, self.space.r, keep=1.0)
        size = float(w @ arrays["prior"] @ w)
        return ratio(max(change @ arrays["prior"] @ change, 0.0), size), size

    def _choose_alpha(self, along: np.ndarray, squared: float) -> float:
        """The rule's α with the sparse part held still, descending by at most 30% a step."""
        space, (fit, prior, w) = self.space, (self.state.arrays[k] for k in ("fit", "prior", "w"))
        form = Diagonal.of_grams(fit, along, squared, prior, prior @ w, space.problem.observations)
        lowest = 0.7 * (self.state.alpha or float(form.s.max(initial=1e-150)) ** 2)
        alpha = RULES[str(space.settings.alpha)](form, space.evidence(self.state.alpha))
        return min(max(alpha, lowest, 1e-24 * form.span[1]), 1e-6 * form.span[1])

    def _compress(self) -> None:
        """Keep ξ, its last step, and the half of the space on which K is largest: those are the
        directions that a short recurrence would have to find again and again."""
        arrays = self.state.arrays
        fit, prior = arrays["fit"], arrays["prior"]
        frame = gram_inverse(prior)[0]
        ritz = np.linalg.eigh(frame.T @ fit @ frame)[1][:, ::-1][:, : self.P.capacity // 2 - 1]
        wanted = frame.T @ prior @ np.column_stack([arrays["w"], arrays["last_change"]])
        kept = np.linalg.qr(np.column_stack([wanted, ritz]))[0]
        # Every rank must mix its shares by the same matrix, and eigenvectors are not unique.
        mixing, w = self.space.team.broadcast((frame @ kept, kept.T @ wanted[:, 0]))
        self.P.rotate(mixing.T)
        self.KP.rotate(mixing.T)
        arrays.update(fit=mixing.T @ fit @ mixing, prior=mixing.T @ prior @ mixing, w=w)


def _repeats(prior: np.ndarray, column: np.ndarray) -> bool:
    """A gradient is K-orthogonal to the columns before it, unless it is mere rounding. Such
    columns repeat each other, and would ruin the small matrices at the next compression."""
    lengths = prior.diagonal()
    return bool(
        np.sum(column[:-1] ** 2 / np.where(lengths > 0, lengths, np.inf)) > 0.01 * column[-1]
    )


def _bordered(matrix: np.ndarray, column: np.ndarray) -> np.ndarray:
    grown = np.empty((len(column), len(column)))
    grown[:-1, :-1] = matrix
    grown[-1] = grown[:, -1] = column
    return grown


def _solve(matrix: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """By Cholesky, or in the independent directions if some columns are not."""
    try:
        factor = cho_factor(matrix, check_finite=False)
        if np.all(factor[0].diagonal() ** 2 > 1e-10 * matrix.diagonal()):
            return cho_solve(factor, sides, check_finite=False)
    except LinAlgError:
        pass
    frame = gram_inverse(matrix)[0]
    return frame @ (frame.T @ sides)
