"""The projected problem, in forms that are quick to solve for any λ.

A solver seeks its step as a combination of a few vectors. The coefficients y then solve

    minimise  ‖My − c‖² + λ‖Ry + d‖²

where M and R are small. The rules for λ try many values, so the problem is diagonalised once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..._kernels import kernels

EPS = float(np.finfo(float).eps)
# A λ this far above the largest squared singular value, or below the smallest, changes nothing.
LAMBDA_MARGIN = 1e12
# Where the smallest is not known, λ goes down to this fraction of the largest: about EPS².
SMALLEST_BIDIAGONAL_LAMBDA = 1e-30
# A symmetric matrix's eigenvalue below this fraction of the largest is rounding.
ZERO_EIGENVALUE = 10 * EPS
# Unit vectors are dependent if their Gram matrix has an eigenvalue this far below its largest ...
DEPENDENT_EIGENVALUE = 1e-12
# ... or their triangular factor has such a singular value. That test resolves more.
DEPENDENT_SINGULAR_VALUE = 1e-13


class Projected(Protocol):
    """What a rule needs to know of the projected problem."""

    def solve(self, lam: float) -> np.ndarray:
        """The coefficients y."""

    def residual(self, lam: float) -> float:
        """The misfit ‖b − Ax‖ of the solution at λ."""

    @property
    def lambda_range(self) -> tuple[float, float]:
        """Beyond these two values, λ no longer changes the solution."""

    @property
    def diagonal(self) -> "DiagonalForm": ...


@dataclass
class DiagonalForm:
    """With y = Xu, the problem is  minimise ‖s∘u − f‖² + unreachable + λ‖u + q‖².

    The s are the generalised singular values of M and R.
    """

    X: np.ndarray
    s: np.ndarray
    f: np.ndarray
    q: np.ndarray
    unreachable: float  # the part of ‖c‖² that no y can fit
    rows: int  # the number of observations that GCV counts
    # Gives ‖b − Ax‖ from y, where that is not the norm being fitted, as in LSMR.
    misfit: Callable[[np.ndarray], float] | None = None
    # The variance of the noise in the norm being fitted, or a bound on it.
    variance: float = 1.0

    @classmethod
    def from_matrices(
        cls, M: np.ndarray, c: np.ndarray, inverse: np.ndarray | None, d: np.ndarray | None = None
    ) -> "DiagonalForm":
        """By one SVD. R·`inverse` has orthonormal columns, and `d` is given in those columns.
        An `inverse` of None means R = I, and a `d` of None means zero."""
        if inverse is None:
            left, s, right = np.linalg.svd(M, full_matrices=False)
            X = right.T
        else:
            left, s, right = np.linalg.svd(M @ inverse, full_matrices=False)
            X = inverse @ right.T
        f = left.T @ c
        # Where columns cancel, each leaves its rounding error, which must not be fitted.
        magnitude = np.maximum(np.linalg.norm(M, axis=0) @ np.abs(X), s.max(initial=0.0))
        s[s <= EPS * len(c) * magnitude] = 0.0
        q = np.zeros_like(s) if d is None else right @ d
        unreachable = float(np.sum((c - left @ f) ** 2))
        return cls(X, s, f, q, unreachable, len(c))

    @classmethod
    def from_grams(
        cls,
        fit_gram: np.ndarray,
        fit_side: np.ndarray,
        squared_misfit: float,
        penalty_gram: np.ndarray,
        penalty_side: np.ndarray,
        rows: int,
    ) -> "DiagonalForm":
        """From MᵀM, Mᵀc, ‖c‖², RᵀR and Rᵀd, in that order."""
        inverse, _ = gram_inverse(penalty_gram)
        squares, vectors = np.linalg.eigh(inverse.T @ fit_gram @ inverse)
        X = inverse @ vectors
        is_seen = squares > ZERO_EIGENVALUE * squares.max(initial=0.0)
        s = np.sqrt(np.where(is_seen, squares, 0.0))
        f = _divide(fit_side @ X, s)
        unreachable = max(squared_misfit - f @ f, 0.0)
        return cls(X, s, f, penalty_side @ X, unreachable, rows)

    @property
    def diagonal(self) -> "DiagonalForm":
        return self

    @cached_property
    def lambda_range(self) -> tuple[float, float]:
        squares = self.s[self.s > 0] ** 2
        if len(squares) == 0:
            return 1.0, 1.0
        return (1 / LAMBDA_MARGIN) * squares.min(), LAMBDA_MARGIN * squares.max()

    # The next three also take an array of λ, and complex λ, by which the rules differentiate them.

    def coefficients(self, lam: Any) -> np.ndarray:
        """u."""
        lam = np.asarray(lam)[..., None]
        return _divide(self.s * self.f - lam * self.q, self.s**2 + lam)

    def fit(self, lam: Any) -> Any:
        """‖My − c‖²."""
        return np.sum((self.s * self.coefficients(lam) - self.f) ** 2, axis=-1) + self.unreachable

    def trace(self, lam: Any) -> Any:
        """The trace of the influence matrix: the degrees of freedom that the fit uses."""
        lam = np.asarray(lam)[..., None]
        return np.sum(_divide(self.s**2, self.s**2 + lam), axis=-1)

    def solve(self, lam: float) -> np.ndarray:
        return self.X @ self.coefficients(lam)

    def residual(self, lam: float) -> float:
        if self.misfit is not None:
            return self.misfit(self.solve(lam))
        # A root search calls this often, with few terms, so plain floats are quicker than arrays.
        total = 0.0
        for component, square in self._modes:
            if square:
                component = component * lam / (square + lam)
            total += component**2
        return (self.unreachable + total) ** 0.5

    @cached_property
    def _modes(self) -> list[tuple[float, float]]:
        """For each mode, its residual at an infinite λ, and s²."""
        components = self.f + self.s * self.q
        return list(zip(components.tolist(), (self.s**2).tolist(), strict=True))


class Bidiagonal:
    """Golub and Kahan's problem: M is lower bidiagonal, c = βe₁ and R = I. A solve costs O(k)."""

    def __init__(self, diagonal: np.ndarray, below: np.ndarray, beta: float) -> None:
        self._main = diagonal
        self._below = below
        self._beta = beta

    def solve(self, lam: float) -> np.ndarray:
        y = np.empty(len(self._main))
        work = np.empty(2 * len(self._main))
        kernels.bidiagonal_solve(self._main, self._below, self._beta, lam, y, work)
        return y

    def residual(self, lam: float) -> float:
        y = self.solve(lam)
        residual = np.append(self._main * y, 0.0) + np.append(-self._beta, self._below * y)
        return float(np.linalg.norm(residual))

    @property
    def lambda_range(self) -> tuple[float, float]:
        largest = float(np.max(self._main**2 + self._below**2)) or 1.0
        return SMALLEST_BIDIAGONAL_LAMBDA * largest, LAMBDA_MARGIN * largest

    @cached_property
    def diagonal(self) -> DiagonalForm:
        k = len(self._main)
        M = np.eye(k + 1, k) * self._main + np.eye(k + 1, k, -1) * self._below
        c = np.zeros(k + 1)
        c[0] = self._beta
        return DiagonalForm.from_matrices(M, c, None)


def gram_inverse(gram: np.ndarray) -> tuple[np.ndarray, float]:
    """X with Xᵀ·gram·X = I, without any dependent directions; and the condition number of the
    Gram matrix once its diagonal is scaled to 1."""
    scale = _divide(1.0, np.sqrt(np.maximum(gram.diagonal(), 0.0)))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > DEPENDENT_EIGENVALUE * values[-1]
    condition = values[-1] / values[0] if kept[0] else np.inf
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]), float(condition)


def factor_inverse(R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X and an orthonormal P with RX = P, without any dependent directions."""
    scale = _divide(1.0, np.linalg.norm(R, axis=0))
    left, values, right = np.linalg.svd(R * scale, full_matrices=False)
    kept = values > DEPENDENT_SINGULAR_VALUE * values[0]
    return scale[:, None] * right[kept].T / values[kept], left[:, kept]


def _divide(numerator: np.ndarray | float, denominator: np.ndarray) -> np.ndarray:
    """The quotient, and zero where the denominator is zero."""
    return numerator / np.where(denominator == 0, np.inf, denominator)
