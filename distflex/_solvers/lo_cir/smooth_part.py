"""The smooth part ξ of `lo-cir`, which adds (α/2)ξᵀQ⁻¹ξ to the objective and Aξ to the fit.

The best ξ has the form QAᵀv for some vector v of the data's size, so v is what is kept. It is a
combination Pw of a few columns P:

    ξ = QAᵀPw,      Aξ = KPw,      ξᵀQ⁻¹ξ = wᵀPᵀKPw,      where K = AQAᵀ

In each iteration:

1. `expand` adds the column d = r − αPw. QAᵀd is the descent direction in ξ, preconditioned by Q.
2. `eliminate` solves for the best w as a function of the sparse part's coefficients y. That leaves
   a projected problem in y alone, of the same form as without a smooth part.
3. `update` moves w, once y is known.

When P is full, it is compressed to half its size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..chooser import Chooser
from ..gap import SmoothTerms
from ..problem import Problem, Settings
from ..projected.problem import DiagonalForm, gram_inverse
from ..projected.rules import RULES
from ..space import ratio
from ..state import State, empty, stored_as

# By default P may hold this many numbers, or two solution vectors' worth if that is more.
DEFAULT_NUMBERS = 2e6
# It has at least this many columns by default: ξ, its last step, and a few to make progress with.
FEWEST_DEFAULT_COLUMNS = 5
# Beyond this many, the small matrices cost more than the iterations that they save.
MOST_DEFAULT_COLUMNS = 120
# Compressing keeps three columns or more, and must leave room for a new one.
FEWEST_COLUMNS = 4
# A rule lowers α by at most this factor in an iteration, or ξ would take the sources for itself.
FASTEST_ALPHA_FALL = 0.7
# α stays within these multiples of the upper end of the projected problem's range, which is 1e12
# times its largest curvature. Beyond them ξ is zero, or the small matrices are singular.
ALPHA_RANGE = (1e-24, 1e-6)
# A new column with this share of its squared K-norm in the earlier ones is mere rounding.
REPEATED_SHARE = 0.01
# A Cholesky pivot below this fraction of its diagonal entry shows a dependent column.
DEPENDENT_PIVOT = 1e-10


@dataclass
class SmoothCoefficients:
    fit_gram: np.ndarray = stored_as("fit", np.zeros((0, 0)))  # (KP)ᵀKP
    prior_gram: np.ndarray = stored_as("prior", np.zeros((0, 0)))  # PᵀKP
    w: np.ndarray = empty(0)
    last_change: np.ndarray = empty(0)  # of w


def default_columns(observations: int, unknowns: int) -> int:
    """The default for `solver.max_basis`."""
    columns = max(2 * unknowns, DEFAULT_NUMBERS) // observations
    return int(np.clip(columns, FEWEST_DEFAULT_COLUMNS, MOST_DEFAULT_COLUMNS))


class SmoothPart:
    """`data_vectors` has the rows Az, AΔ, Ax and r of the sparse part. `update` changes r."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        chooser: Chooser,
        state: State,
        data_vectors: np.ndarray,
    ) -> None:
        self._problem = problem
        self._team = problem.A.team
        self._rule = settings.alpha
        self._chooser = chooser
        self._state = state
        self._data_vectors = data_vectors
        self._r = data_vectors[3]
        columns = max(FEWEST_COLUMNS, settings.max_basis)
        self.P = state.basis("P", problem.A.data, columns)
        self.KP = state.basis("KP", problem.A.data, columns)
        self.P.occupy()
        self.KP.occupy()
        self._kept = state.keep(SmoothCoefficients())
        # The best change of w is this matrix times (−y, 1).
        self._response = np.zeros((0, 4))
        if isinstance(settings.alpha, float):
            state.alpha = settings.alpha

    def dual(self) -> np.ndarray:
        """Q⁻¹ξ, which is AᵀPw."""
        A = self._problem.A
        return A.adjoint(self.P.combine(self._kept.w, A.data.zeros()))

    def field(self) -> np.ndarray:
        """ξ."""
        return self._problem.Q(self.dual())

    def expand(self) -> np.ndarray:
        """Add the column d. Returns this rank's part of (KP)ᵀ[d, Kd, Az, AΔ, Ax, r]."""
        A = self._problem.A
        if self.P.count == self.P.capacity:
            self._compress()
        d = self.P.spare
        Kd = self.KP.spare
        d[:] = self._r
        self.P.combine(-self._state.alpha * self._kept.w, d, keep=1.0)
        A.forward(self._problem.Q(A.adjoint(d)), Kd)
        self.P.count += 1
        self.KP.count = self.P.count
        return self.KP.rows @ np.vstack([d, Kd, self._data_vectors]).T

    def eliminate(
        self, data_gram: np.ndarray, products: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], float]]:
        """`data_gram` is the Gram matrix of Az, AΔ, Ax and r, and `products` is what `expand`
        returned, summed over the ranks.

        Returns the matrix that takes the place of `data_gram` once w is the best for each y, and
        the misfit as a function of y. They differ, since the matrix includes α·ξᵀQ⁻¹ξ.
        """
        self._take_new_column(products)
        fit = self._kept.fit_gram
        prior = self._kept.prior_gram
        w = self._kept.w
        cross = products[:, 2:]  # (KP)ᵀ[Az, AΔ, Ax, r]
        if isinstance(self._rule, str):
            self._state.alpha = self._choose_alpha(cross[:, 3], data_gram[3, 3])
        alpha = self._state.alpha

        right_sides = cross.copy()
        right_sides[:, 3] -= alpha * (prior @ w)
        response = _solve(fit + alpha * prior, right_sides)
        self._response = response

        schur_complement = data_gram - right_sides.T @ response
        schur_complement[3, 3] += alpha * (w @ prior @ w)
        misfit_gram = data_gram - cross.T @ response - response.T @ cross
        misfit_gram += response.T @ fit @ response
        return schur_complement, partial(misfit_after_step, misfit_gram)

    def update(self, y: np.ndarray) -> tuple[float, float]:
        """Take the step that goes with y. Returns its relative size, and the new ξᵀQ⁻¹ξ."""
        kept = self._kept
        change = self._response @ np.append(-y, 1.0)
        kept.last_change = change
        kept.w = kept.w + change
        self.KP.combine(-change, self._r, keep=1.0)
        norm = self._norm()
        change_norm = max(change @ kept.prior_gram @ change, 0.0)
        return ratio(change_norm, norm), norm

    def minimise(self) -> float:
        """Add a column, and find the best ξ with the sparse part held still. Returns ξᵀQ⁻¹ξ."""
        vectors = self._data_vectors
        sums = self._team.sums(products=self.expand(), data_gram=vectors @ vectors.T)
        self.eliminate(sums["data_gram"], sums["products"])
        return self.update(np.zeros(3))[1]

    def gap_terms(self, gradient: np.ndarray) -> SmoothTerms:
        """What ξ adds to the duality gap, given Aᵀr before any transform."""
        overlap = self._kept.w @ (self.KP.rows @ self._r)
        gradient_norm = gradient @ self._problem.Q(gradient)
        overlap, gradient_norm = self._team.sum([overlap, gradient_norm])
        return SmoothTerms(self._norm(), overlap, gradient_norm)

    def _norm(self) -> float:
        """ξᵀQ⁻¹ξ."""
        return float(self._kept.w @ self._kept.prior_gram @ self._kept.w)

    def _take_new_column(self, products: np.ndarray) -> None:
        """Extend the small matrices and w. A column that repeats the earlier ones becomes zero."""
        kept = self._kept
        if _is_repeated(kept.prior_gram, products[:, 0]):
            self.P.rows[-1] = 0.0
            self.KP.rows[-1] = 0.0
            products[-1] = 0.0
            products[:, :2] = 0.0
        kept.prior_gram = _bordered(kept.prior_gram, products[:, 0])
        kept.fit_gram = _bordered(kept.fit_gram, products[:, 1])
        kept.w = np.append(kept.w, 0.0)

    def _choose_alpha(self, residual_products: np.ndarray, squared_misfit: float) -> float:
        """The rule's α with the sparse part held still. Like λ, it comes down from above."""
        kept = self._kept
        projected = DiagonalForm.from_grams(
            fit_gram=kept.fit_gram,
            fit_side=residual_products,
            squared_misfit=squared_misfit,
            penalty_gram=kept.prior_gram,
            penalty_side=kept.prior_gram @ kept.w,
            rows=self._problem.observations,
        )
        last = self._state.alpha
        alpha = RULES[str(self._rule)](projected, self._chooser.rule_inputs(last))
        if not last:
            last = max(float(projected.s.max(initial=0.0)) ** 2, float(np.finfo(float).tiny))
        lowest, highest = np.multiply(ALPHA_RANGE, projected.lambda_range[1])
        return min(max(alpha, FASTEST_ALPHA_FALL * last, lowest), highest)

    def _compress(self) -> None:
        """Keep ξ, its last step, and the Ritz vectors on which K is largest. Those are the
        directions that a short recurrence would have to find again and again."""
        kept = self._kept
        # The columns of P·frame are orthonormal in the inner product of K.
        frame = gram_inverse(kept.prior_gram)[0]
        ascending = np.linalg.eigh(frame.T @ kept.fit_gram @ frame)[1]
        ritz_vectors = ascending[:, ::-1][:, : self.P.capacity // 2 - 1]
        xi_and_step = frame.T @ kept.prior_gram @ np.column_stack([kept.w, kept.last_change])
        basis = np.linalg.qr(np.column_stack([xi_and_step, ritz_vectors]))[0]
        # Every rank must mix its shares by the same matrix, and eigenvectors are not unique.
        mixing, kept.w = self._team.broadcast((frame @ basis, basis.T @ xi_and_step[:, 0]))
        self.P.rotate(mixing.T)
        self.KP.rotate(mixing.T)
        kept.fit_gram = mixing.T @ kept.fit_gram @ mixing
        kept.prior_gram = mixing.T @ kept.prior_gram @ mixing


def misfit_after_step(data_gram: np.ndarray, y: np.ndarray) -> float:
    """‖r − [Az AΔ Ax]y‖, from the Gram matrix of those four vectors."""
    coefficients = np.append(-y, 1.0)
    return max(float(coefficients @ data_gram @ coefficients), 0.0) ** 0.5


def _is_repeated(prior_gram: np.ndarray, new_column: np.ndarray) -> bool:
    """A descent direction is K-orthogonal to the columns before it, unless it is mere rounding.
    Such columns repeat each other, and would ruin the small matrices at the next compression."""
    norms = prior_gram.diagonal()
    in_earlier = np.sum(new_column[:-1] ** 2 / np.where(norms > 0, norms, np.inf))
    return bool(in_earlier > REPEATED_SHARE * new_column[-1])


def _bordered(matrix: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The symmetric matrix with one more row and column."""
    grown = np.empty((len(column), len(column)))
    grown[:-1, :-1] = matrix
    grown[-1] = column
    grown[:, -1] = column
    return grown


def _solve(matrix: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
    """Solve by Cholesky's method or, if some columns are dependent, in the other directions."""
    try:
        factor = cho_factor(matrix, check_finite=False)
        if np.all(factor[0].diagonal() ** 2 > DEPENDENT_PIVOT * matrix.diagonal()):
            return cho_solve(factor, right_sides, check_finite=False)
    except LinAlgError:
        pass
    frame = gram_inverse(matrix)[0]
    return frame @ (frame.T @ right_sides)
