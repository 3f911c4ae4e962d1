"""A Krylov space's projected problem: its fit, its penalty on y, and the choice of λ or α."""

from dataclasses import dataclass

import numpy as np

from ..._parallel.basis import Basis
from ..chooser import Chooser
from ..problem import Problem, Settings
from ..projected.problem import Bidiagonal, Diagonal, Projected, factor_inverse, gram_inverse
from .processes import Arnoldi, GolubKahan
from .restarts import Cycle

# A Gram matrix loses as many digits as its condition number has. Beyond this one, the penalty is
# factored by tall-skinny QR instead.
_ILL_CONDITIONED = 1e7


@dataclass(frozen=True)
class Solution:
    y: np.ndarray
    lam: float
    alpha: float
    residual: float  # ‖b − Ax‖
    smooth_norm: float  # ξᵀQ⁻¹ξ


@dataclass(frozen=True)
class Projection:
    """`Z` and `weights` are empty for a method without a sparse part."""

    problem: Problem
    settings: Settings
    chooser: Chooser
    cycle: Cycle
    process: GolubKahan | Arnoldi
    Z: Basis
    weights: np.ndarray

    def solve(self, lam: float, alpha: float) -> Solution:
        """The rules start from the last iteration's `lam` and `alpha`."""
        method, M, metric = self.settings.method, self.cycle.M, None
        if self.settings.is_bidiagonal:
            form: Projected = Bidiagonal(
                M.diagonal().copy(), M.diagonal(-1).copy(), self.cycle.c[0]
            )
        elif method.smooth == "must":
            return self._decomposed(lam, alpha)
        elif method.penalty in ("Zy", "WZy"):
            form = self._form(*self._sparse_penalty())
        elif method.process == "arnoldi" and self.problem.covariance is not None:
            metric = self.Z.team.sum(self.process.V.rows @ self.process.QV.rows.T)
            form = self._form(gram_inverse(metric)[0])
        else:
            form = self._form(None)

        if method.takes_sparse:
            lam = value = self._choose(form, self.settings.lam, lam)
        else:
            alpha = value = self._choose(form, self.settings.alpha, alpha)
        y = form.solve(value)
        smooth_norm = float(y @ y if metric is None else y @ metric @ y)
        return Solution(y, lam, alpha, self._misfit(y), smooth_norm)

    def _misfit(self, y: np.ndarray) -> float:
        return float(np.linalg.norm(self.cycle.M @ y - self.cycle.c))

    def _form(self, inverse: np.ndarray | None, d: np.ndarray | None = None) -> Diagonal:
        M, c = self.cycle.M, self.cycle.c
        if not self.settings.method.normal:
            return Diagonal.of(M, c, inverse, d)
        assert isinstance(self.process, GolubKahan)
        T = self.process.triangle.T
        form = Diagonal.of(T @ M, T @ c, inverse, d)
        form.misfit = self._misfit
        if self.settings.rule == "upre":
            # Chung and Palmer's (3.12) takes the noise in Aᵀb to be that in b, so ‖A‖ = 1 there.
            form.variance = float(np.linalg.norm(T, 2)) ** 2
        return form

    def _sparse_penalty(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Write ‖W(x₀ + Zy)‖² as ‖Ry + d‖² plus a constant, and return R's inverse and d."""
        team, first = self.Z.team, self.cycle.offset
        weights = self.weights if self.settings.method.penalty == "WZy" else None
        with team.clock("basis"):
            gram = team.sum(self.Z.local_gram(weights))
        inverse, condition = gram_inverse(gram[first:, first:])
        if not team.any(condition > _ILL_CONDITIONED):
            return inverse, gram[0, 1:] @ inverse if first else None
        with team.clock("basis"):
            R = self.Z.triangular_factor(weights)
        inverse, frame = factor_inverse(R[:, first:])
        return inverse, R[:, 0] @ frame if first else None

    def _decomposed(self, last_lam: float, last_alpha: float) -> Solution:
        """Minimise ‖My − c‖² + α‖y‖² + λ‖Zy‖².

        A rule gives one equation, so two automatic parameters are tied by λ‖z₁‖² = α: the first
        column then costs the same in both terms, in any units.
        """
        lam, alpha, team = self.settings.lam, self.settings.alpha, self.Z.team
        M, c = self.cycle.M, self.cycle.c
        with team.clock("basis"):
            gram = team.sum(self.Z.local_gram(None))
        eye = np.eye(len(gram))
        if isinstance(lam, str) and isinstance(alpha, str):
            tie = 1 / (gram[0, 0] or 1.0)
            form = self._form(gram_inverse(eye + tie * gram)[0])
            value = self._choose(form, lam, last_alpha)
            chosen = (tie * value, value)
        else:
            # The term whose parameter is fixed becomes extra rows of the fit.
            number = lam if isinstance(lam, float) else alpha
            assert isinstance(number, float)
            fixed, free = (number * gram, eye) if isinstance(lam, float) else (number * eye, gram)
            values, vectors = np.linalg.eigh(fixed)
            stacked = np.vstack([M, np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T])
            form = Diagonal.of(stacked, np.append(c, 0 * values), gram_inverse(free)[0])
            form.misfit, form.rows = self._misfit, len(c)
            if isinstance(lam, float):
                value = self._choose(form, alpha, last_alpha)
                chosen = (lam, value)
            else:
                value = self._choose(form, lam, last_lam)
                chosen = (value, number)
        y = form.solve(value)
        return Solution(y, *chosen, self._misfit(y), float(y @ y))

    def _choose(self, form: Projected, given: object, previous: float) -> float:
        evidence = self.chooser.evidence(previous)
        evidence.truth = self._towards_truth
        return self.chooser.choose(form, given, evidence)

    def _towards_truth(self) -> tuple[np.ndarray, np.ndarray]:
        """The Gram matrix of the solution's columns, and their products with the truth."""
        problem, method, truth = self.problem, self.settings.method, self.problem.truth
        assert truth is not None
        if method.takes_sparse and not method.takes_smooth:
            rows, truth = self.Z.rows[self.cycle.offset :], problem.coefficients(truth)
            truth = truth - self.Z.rows[0] if self.cycle.offset else truth
        else:
            rows = self.process.QV.rows[: self.cycle.M.shape[1]]
            if method.takes_sparse:
                rows = rows + np.array([problem.synthesis(z) for z in self.Z.rows])
        sums = self.Z.team.sums(gram=rows @ rows.T, towards=rows @ truth)
        return sums["gram"], sums["towards"]
