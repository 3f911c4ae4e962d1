"""Step 4 of a Krylov method: set up the projected problem, choose λ or α, and solve for y.

    minimise  ‖My − c‖² + parameter·‖Ry + d‖²

    `Method.penalty`   ‖Ry + d‖² is, up to a constant
    "y"                ‖y‖², or ξᵀQ⁻¹ξ for a smooth part
    "Zy"               ‖Zy‖²
    "WZy"              ‖W(x₀ + Zy)‖²

`projected/` diagonalises such a problem, so that a rule can try many values of the parameter. It
takes R by its inverse. Every rank solves the problem for itself.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._parallel.basis import Basis
from ..chooser import Chooser
from ..problem import Problem, Settings
from ..projected.problem import Bidiagonal, DiagonalForm, Projected, factor_inverse, gram_inverse
from .processes import Arnoldi, GolubKahan
from .restarts import Cycle

# A Gram matrix loses as many digits as its condition number has. Beyond this one, the penalty is
# factored by tall-skinny QR instead.
_ILL_CONDITIONED = 1e7


class ProjectedSolution(NamedTuple):
    y: np.ndarray
    lam: float
    alpha: float
    residual: float  # ‖b − Ax‖
    smooth_norm: float  # ξᵀQ⁻¹ξ


@dataclass(frozen=True)
class Projection:
    """`Z` and `weights`, which holds W², are empty for a method without a sparse part."""

    problem: Problem
    settings: Settings
    chooser: Chooser
    cycle: Cycle
    process: GolubKahan | Arnoldi
    Z: Basis
    weights: np.ndarray

    def solve(self, last_lam: float, last_alpha: float) -> ProjectedSolution:
        """The rules start their search from the last iteration's values. Collective."""
        method = self.settings.method
        if method.smooth == "must":
            return self._solve_both_parts(last_lam, last_alpha)
        if method.takes_sparse:
            return self._solve_sparse(last_lam)
        return self._solve_smooth(last_alpha)

    def _solve_smooth(self, last_alpha: float) -> ProjectedSolution:
        """ξ = QVy, so ξᵀQ⁻¹ξ = yᵀ(VᵀQV)y. In Golub and Kahan's process, VᵀQV is I."""
        method = self.settings.method
        metric = None
        projected: Projected
        if method.is_bidiagonal:
            M = self.cycle.M
            projected = Bidiagonal(M.diagonal().copy(), M.diagonal(-1).copy(), self.cycle.c[0])
        elif method.process == "arnoldi" and self.problem.covariance is not None:
            metric = self.Z.team.sum(self.process.V.rows @ self.process.QV.rows.T)
            R_inverse, _ = gram_inverse(metric)
            projected = self._diagonalise(R_inverse)
        else:
            projected = self._diagonalise(None)
        alpha = self._choose(projected, self.settings.alpha, last_alpha)
        y = projected.solve(alpha)
        smooth_norm = y @ y if metric is None else y @ metric @ y
        return ProjectedSolution(y, 0.0, alpha, self._misfit(y), float(smooth_norm))

    def _solve_sparse(self, last_lam: float) -> ProjectedSolution:
        if self.settings.method.penalty in ("Zy", "WZy"):
            projected = self._diagonalise(*self._sparse_penalty())
        else:
            projected = self._diagonalise(None)
        lam = self._choose(projected, self.settings.lam, last_lam)
        y = projected.solve(lam)
        return ProjectedSolution(y, lam, 0.0, self._misfit(y), 0.0)

    def _solve_both_parts(self, last_lam: float, last_alpha: float) -> ProjectedSolution:
        """`hybrid-sd` minimises ‖My − c‖² + α‖y‖² + λ‖Zy‖². A rule can fix only one parameter."""
        lam = self.settings.lam
        alpha = self.settings.alpha
        with self.Z.team.clock("basis"):
            gram = self.Z.team.sum(self.Z.local_gram(None))
        identity = np.eye(len(gram))
        if isinstance(lam, float):
            projected = self._with_fixed_term(lam * gram, free=identity)
            alpha = self._choose(projected, alpha, last_alpha)
            y = projected.solve(alpha)
        elif isinstance(alpha, float):
            projected = self._with_fixed_term(alpha * identity, free=gram)
            lam = self._choose(projected, lam, last_lam)
            y = projected.solve(lam)
        else:
            # Tie them by λ‖z₁‖² = α. The first column then costs the same in both, in any units.
            lam_per_alpha = 1 / (gram[0, 0] or 1.0)
            R_inverse, _ = gram_inverse(identity + lam_per_alpha * gram)
            projected = self._diagonalise(R_inverse)
            alpha = self._choose(projected, lam, last_alpha)
            lam = lam_per_alpha * alpha
            y = projected.solve(alpha)
        return ProjectedSolution(y, lam, alpha, self._misfit(y), float(y @ y))

    def _with_fixed_term(self, fixed: np.ndarray, free: np.ndarray) -> DiagonalForm:
        """The problem ‖My − c‖² + yᵀ·fixed·y + parameter·yᵀ·free·y.

        The fixed term becomes further rows of the fit, which the rules do not count as data.
        """
        values, vectors = np.linalg.eigh(fixed)
        root = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
        M = np.vstack([self.cycle.M, root])
        c = np.append(self.cycle.c, np.zeros(len(root)))
        R_inverse, _ = gram_inverse(free)
        projected = DiagonalForm.from_matrices(M, c, R_inverse)
        projected.misfit = self._misfit
        projected.rows = len(self.cycle.c)
        return projected

    def _misfit(self, y: np.ndarray) -> float:
        return float(np.linalg.norm(self.cycle.M @ y - self.cycle.c))

    def _diagonalise(
        self, R_inverse: np.ndarray | None, d: np.ndarray | None = None
    ) -> DiagonalForm:
        """The method's fit, with the penalty ‖Ry + d‖². None stands for R = I, or for d = 0."""
        M = self.cycle.M
        c = self.cycle.c
        if not self.settings.method.normal:
            return DiagonalForm.from_matrices(M, c, R_inverse, d)
        # AᵀU = VT, so LSMR's fit ‖Aᵀ(Ax − b)‖ is ‖T(My − c)‖.
        assert isinstance(self.process, GolubKahan)
        T = self.process.T
        projected = DiagonalForm.from_matrices(T @ M, T @ c, R_inverse, d)
        projected.misfit = self._misfit
        if self.settings.rule == "upre":
            # Chung and Palmer's (3.12) takes the noise in Aᵀb to be that in b, so ‖A‖ = 1 there.
            projected.variance = float(np.linalg.norm(T, 2)) ** 2
        return projected

    def _sparse_penalty(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Write ‖W(x₀ + Zy)‖² as ‖Ry + d‖² plus a constant, and return R's inverse and d."""
        team = self.Z.team
        columns = slice(self.cycle.first_column, None)
        weights = self.weights if self.settings.method.penalty == "WZy" else None
        d = None
        with team.clock("basis"):
            gram = team.sum(self.Z.local_gram(weights))
        R_inverse, condition = gram_inverse(gram[columns, columns])
        if team.any(condition > _ILL_CONDITIONED):
            with team.clock("basis"):
                triangle = self.Z.triangular_factor(weights)
            R_inverse, orthonormal = factor_inverse(triangle[:, columns])
            if self.cycle.has_x0:
                d = triangle[:, 0] @ orthonormal
        elif self.cycle.has_x0:
            d = gram[0, columns] @ R_inverse
        return R_inverse, d

    def _choose(self, projected: Projected, given: object, previous: float) -> float:
        inputs = self.chooser.rule_inputs(previous)
        inputs.truth = self._compare_with_truth
        return self.chooser.choose(projected, given, inputs)

    def _compare_with_truth(self) -> tuple[np.ndarray, np.ndarray]:
        """ZᵀZ and Zᵀ(truth − x₀), from which the rule "optimal" finds the error of any y."""
        method = self.settings.method
        truth = self.problem.truth
        assert truth is not None
        if method.takes_sparse and not method.takes_smooth:
            columns = self.Z.rows[self.cycle.first_column :]
            truth = self.problem.coefficients(truth)
            if self.cycle.has_x0:
                truth = truth - self.Z.rows[0]
        else:
            columns = self.process.QV.rows[: self.cycle.columns]
            if method.takes_sparse:
                columns = columns + np.array([self.problem.synthesis(z) for z in self.Z.rows])
        sums = self.Z.team.sums(gram=columns @ columns.T, with_truth=columns @ truth)
        return sums["gram"], sums["with_truth"]
