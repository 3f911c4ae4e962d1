"""The smooth part of `lo-cir`, kept in data space:  ξ = QAᵀPw,  Aξ = KPw,  K = AQAᵀ.

Each iteration adds the column d = r − αPw, since QAᵀd is the objective's gradient in ξ under the
preconditioner Q. The coefficients w are then eliminated from the projected problem, exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..chooser import Chooser
from ..gap import SmoothTerms
from ..problem import Problem, Settings
from ..projected.problem import Diagonal, gram_inverse
from ..projected.rules import RULES
from ..space import ratio
from ..state import State, empty


@dataclass
class Coefficients:
    fit: np.ndarray = empty(0, 0)  # (KP)ᵀKP
    prior: np.ndarray = empty(0, 0)  # PᵀKP
    w: np.ndarray = empty(0)
    last_change: np.ndarray = empty(0)  # of w


def default_columns(observations: int, unknowns: int) -> int:
    """As many as fit in four solution vectors, or in 32 MB."""
    return int(np.clip(max(2 * unknowns, 2e6) // observations, 5, 120))


class SmoothBlock:
    """`images` has the rows Az, AΔ, Ax and r of the sparse part; `update` changes r."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        chooser: Chooser,
        state: State,
        images: np.ndarray,
    ) -> None:
        self._problem, self._rule, self._chooser = problem, settings.alpha, chooser
        self.state, self._images, self._r = state, images, images[3]
        columns = max(4, settings.max_basis)
        self.P, self.KP = (state.basis(name, problem.A.data, columns) for name in ("P", "KP"))
        for basis in (self.P, self.KP):
            basis.occupy()
        self.small = state.keep(Coefficients())
        self._change = np.zeros((0, 4))
        if isinstance(settings.alpha, float):
            state.alpha = settings.alpha

    def field(self) -> np.ndarray:
        A = self._problem.A
        return self._problem.Q(A.adjoint(self.P.combine(self.small.w, A.data.zeros())))

    def expand(self) -> np.ndarray:
        """Add a column. Returns this rank's part of KP times (d, Kd, Az, AΔ, Ax, r)."""
        A = self._problem.A
        if self.P.count == self.P.capacity:
            self._compress()
        d, image = self.P.spare, self.KP.spare
        d[:] = self._r
        self.P.combine(-self.state.alpha * self.small.w, d, keep=1.0)
        A.forward(self._problem.Q(A.adjoint(d)), image)
        self.P.count = self.KP.count = self.P.count + 1
        return self.KP.rows @ np.vstack([d, image, self._images]).T

    def eliminate(
        self, images: np.ndarray, sums: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], float]]:
        """Turn the Gram matrix of (Az, AΔ, Ax, r) into that of the problem in which w is optimal
        for each y. Also returns ‖b − Ax‖ as a function of y."""
        state, small = self.state, self.small
        if _repeats(small.prior, sums[:, 0]):
            self.P.rows[-1] = self.KP.rows[-1] = sums[-1] = sums[:, :2] = 0.0
        fit = small.fit = _bordered(small.fit, sums[:, 1])
        prior = small.prior = _bordered(small.prior, sums[:, 0])
        w = small.w = np.append(small.w, 0.0)
        cross = sums[:, 2:]
        if isinstance(self._rule, str):
            state.alpha = self._choose_alpha(cross[:, 3], images[3, 3])

        pull = cross.copy()
        pull[:, 3] -= state.alpha * (prior @ w)
        change = self._change = _solve(fit + state.alpha * prior, pull)
        reduced = images - pull.T @ change
        reduced[3, 3] += state.alpha * (w @ prior @ w)
        true = images - cross.T @ change - change.T @ cross + change.T @ fit @ change
        return reduced, partial(residual_norm, true)

    def update(self, y: np.ndarray) -> tuple[float, float]:
        """Take the step that goes with y. Returns its relative size, and ξᵀQ⁻¹ξ."""
        small = self.small
        change = small.last_change = self._change @ np.append(-y, 1.0)
        w = small.w = small.w + change
        self.KP.combine(-change, self._r, keep=1.0)
        size = float(w @ small.prior @ w)
        return ratio(max(change @ small.prior @ change, 0.0), size), size

    def minimise(self) -> float:
        """Add a column, and find the best ξ with the sparse part held still. Returns ξᵀQ⁻¹ξ."""
        sums = self.P.team.sums(smooth=self.expand(), images=self._images @ self._images.T)
        self.eliminate(sums["images"], sums["smooth"])
        return self.update(np.zeros(3))[1]

    def terms(self, pull: np.ndarray) -> SmoothTerms:
        """For the duality gap, given Aᵀr before any transform."""
        w = self.small.w
        along, spread = self.P.team.sum(
            [w @ (self.KP.rows @ self._r), pull @ self._problem.Q(pull)]
        )
        return SmoothTerms(float(w @ self.small.prior @ w), along, spread)

    def _choose_alpha(self, along: np.ndarray, squared: float) -> float:
        """The rule's α with the sparse part held still, descending by at most 30% a step."""
        fit, prior, w = self.small.fit, self.small.prior, self.small.w
        form = Diagonal.of_grams(fit, along, squared, prior, prior @ w, self._problem.observations)
        lowest = 0.7 * (self.state.alpha or float(form.s.max(initial=1e-150)) ** 2)
        alpha = RULES[str(self._rule)](form, self._chooser.evidence(self.state.alpha))
        return min(max(alpha, lowest, 1e-24 * form.span[1]), 1e-6 * form.span[1])

    def _compress(self) -> None:
        """Keep ξ, its last step, and the half of the space on which K is largest: those are the
        directions that a short recurrence would have to find again and again."""
        small = self.small
        fit, prior = small.fit, small.prior
        frame = gram_inverse(prior)[0]
        ritz = np.linalg.eigh(frame.T @ fit @ frame)[1][:, ::-1][:, : self.P.capacity // 2 - 1]
        wanted = frame.T @ prior @ np.column_stack([small.w, small.last_change])
        kept = np.linalg.qr(np.column_stack([wanted, ritz]))[0]
        # Every rank must mix its shares by the same matrix, and eigenvectors are not unique.
        mixing, w = self.P.team.broadcast((frame @ kept, kept.T @ wanted[:, 0]))
        self.P.rotate(mixing.T)
        self.KP.rotate(mixing.T)
        small.fit, small.prior, small.w = mixing.T @ fit @ mixing, mixing.T @ prior @ mixing, w


def residual_norm(images: np.ndarray, y: np.ndarray) -> float:
    """‖r − [Az AΔ Ax]y‖, from the Gram matrix of those four."""
    v = np.append(-y, 1.0)
    return max(float(v @ images @ v), 0.0) ** 0.5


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
