"""A Krylov space's projected problem: its fit, its penalty on y, and the choice of λ or α."""

from typing import TYPE_CHECKING

import numpy as np

from .._projected.problem import Bidiagonal, Diagonal, Projected, factor_inverse, gram_inverse
from .._projected.rules import RULES, Evidence
from .space import Space

if TYPE_CHECKING:
    from .krylov import KrylovSpace

# A Gram matrix loses digits as its condition; beyond this, tall-skinny QR takes over.
_ILL_CONDITIONED = 1e7


def choose(space: Space, problem: Projected, given: object, evidence: Evidence) -> float:
    """The parameter for a projected problem: none, the number given, or a rule's choice."""
    if not isinstance(given, str):
        value = given if isinstance(given, float) else 0.0
    else:
        value = RULES[given](problem, evidence)
    if "gcv" in space.settings.stop_rules:
        form = problem.diagonal
        free = max(space.problem.observations - float(form.trace(value)), 1e-3)
        space.state.record(gcv=float(form.fit(value)) / free**2)
    return value


class Projection:
    def __init__(self, space: "KrylovSpace") -> None:
        self._space = space
        self.smooth_norm = 0.0  # ξᵀQ⁻¹ξ of the last solution

    def solve(self) -> np.ndarray:
        space = self._space
        state, settings = space.state, space.settings
        M, c = state.arrays["M"], state.arrays["c"]
        metric = None
        if space.is_bidiagonal:
            problem: Projected = Bidiagonal(M.diagonal().copy(), M.diagonal(-1).copy(), c[0])
        elif space.method.smooth == "must":
            return self._decomposed()
        elif space.method.penalty in ("Zy", "WZy"):
            problem = self._form(*self._sparse_penalty())
        elif space.method.process == "arnoldi" and space.problem.covariance is not None:
            metric = space.team.sum(space.process.V.rows @ space.process.QV.rows.T)
            problem = self._form(gram_inverse(metric)[0])
        else:
            problem = self._form(None)

        if space.method.takes_sparse:
            state.lam = value = choose(space, problem, settings.lam, self._evidence(state.lam))
        else:
            evidence = self._evidence(state.alpha)
            state.alpha = value = choose(space, problem, settings.alpha, evidence)
        y = problem.solve(value)
        state.residual = self._misfit(y)
        self.smooth_norm = float(y @ y if metric is None else y @ metric @ y)
        return y

    def _misfit(self, y: np.ndarray) -> float:
        arrays = self._space.state.arrays
        return float(np.linalg.norm(arrays["M"] @ y - arrays["c"]))

    def _form(self, inverse: np.ndarray | None, d: np.ndarray | None = None) -> Diagonal:
        arrays = self._space.state.arrays
        if not self._space.method.normal:
            return Diagonal.of(arrays["M"], arrays["c"], inverse, d)
        form = Diagonal.of(arrays["T"] @ arrays["M"], arrays["T"] @ arrays["c"], inverse, d)
        form.misfit = self._misfit
        return form

    def _sparse_penalty(self) -> tuple[np.ndarray, np.ndarray | None]:
        """‖W(x₀ + Zy)‖² as the inverse of R, and d."""
        space, first = self._space, self._space.offset
        weights = space.weights if space.method.penalty == "WZy" else None
        with space.team.clock("basis"):
            gram = space.team.sum(space.Z.local_gram(weights))
        inverse, condition = gram_inverse(gram[first:, first:])
        if not space.team.any(condition > _ILL_CONDITIONED):
            return inverse, gram[0, 1:] @ inverse if first else None
        with space.team.clock("basis"):
            R = space.Z.triangular_factor(weights)
        inverse, frame = factor_inverse(R[:, first:])
        return inverse, R[:, 0] @ frame if first else None

    def _decomposed(self) -> np.ndarray:
        """‖My − c‖² + α‖y‖² + λ‖Zy‖².

        A rule gives one equation, so two automatic parameters are tied by λ‖z₁‖² = α: the first
        column then costs the same in both terms, in any units.
        """
        space = self._space
        state, lam, alpha = space.state, space.settings.lam, space.settings.alpha
        M, c = state.arrays["M"], state.arrays["c"]
        with space.team.clock("basis"):
            gram = space.team.sum(space.Z.local_gram(None))
        eye = np.eye(len(gram))
        if isinstance(lam, str) and isinstance(alpha, str):
            tie = 1 / (gram[0, 0] or 1.0)
            form = self._form(gram_inverse(eye + tie * gram)[0])
            state.alpha = value = choose(space, form, lam, self._evidence(state.alpha))
            state.lam = tie * value
        else:
            # The term whose parameter is fixed joins the fit.
            number = lam if isinstance(lam, float) else alpha
            assert isinstance(number, float)
            fixed, free = (number * gram, eye) if isinstance(lam, float) else (number * eye, gram)
            values, vectors = np.linalg.eigh(fixed)
            stacked = np.vstack([M, np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T])
            form = Diagonal.of(stacked, np.append(c, 0 * values), gram_inverse(free)[0])
            form.misfit, form.rows = self._misfit, len(c)
            if isinstance(lam, float):
                value = choose(space, form, alpha, self._evidence(state.alpha))
                state.lam, state.alpha = lam, value
            else:
                value = choose(space, form, lam, self._evidence(state.lam))
                state.lam, state.alpha = value, number
        y = form.solve(value)
        state.residual, self.smooth_norm = self._misfit(y), float(y @ y)
        return y

    def _evidence(self, previous: float) -> Evidence:
        evidence = self._space.evidence(previous)
        evidence.truth = self._towards_truth
        return evidence

    def _towards_truth(self) -> tuple[np.ndarray, np.ndarray]:
        space, truth = self._space, self._space.problem.truth
        assert truth is not None
        if not space.has_smooth:
            rows, truth = space.Z.rows[space.offset :], space.problem.coefficients(truth)
            truth = truth - space.Z.rows[0] if space.offset else truth
        else:
            rows = space.process.QV.rows[: space.columns]
            if space.method.takes_sparse:
                rows = rows + np.array([space.problem.synthesis(z) for z in space.Z.rows])
        both = space.team.sum(np.vstack([rows @ rows.T, rows @ truth]))
        return both[:-1], both[-1]
