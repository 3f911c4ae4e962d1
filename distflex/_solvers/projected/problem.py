"""The projected problem  min ‖My − c‖² + λ‖Ry + d‖²,  in forms that are quick for any λ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..._kernels import kernels

EPS = float(np.finfo(float).eps)


class Projected(Protocol):
    """What a rule needs to know of the projected problem."""

    def solve(self, lam: float) -> np.ndarray: ...

    def residual(self, lam: float) -> float:
        """‖b − Ax‖ for the solution at λ."""

    @property
    def span(self) -> tuple[float, float]:
        """Beyond these two values, λ no longer changes the solution."""

    @property
    def diagonal(self) -> "Diagonal": ...


@dataclass
class Diagonal:
    """With y = Xu, the problem is  min ‖s∘u − f‖² + rest + λ‖u + q‖².

    `misfit` gives ‖b − Ax‖ from y where that is not the norm being fitted, as in LSMR.
    `variance` is that of the noise in the norm being fitted, or a bound on it.
    """

    X: np.ndarray
    s: np.ndarray
    f: np.ndarray
    q: np.ndarray
    rest: float
    rows: int
    misfit: Callable[[np.ndarray], float] | None = None
    variance: float = 1.0

    @classmethod
    def of(
        cls, M: np.ndarray, c: np.ndarray, inverse: np.ndarray | None, d: np.ndarray | None = None
    ) -> "Diagonal":
        """By one SVD. R·`inverse` has orthonormal columns, in which `d` is given; None is R = I."""
        left, s, right = np.linalg.svd(M if inverse is None else M @ inverse, full_matrices=False)
        f = left.T @ c
        X = right.T if inverse is None else inverse @ right.T
        # Where columns cancel, each leaves its rounding error, which must not be fitted.
        rounding = np.maximum(np.linalg.norm(M, axis=0) @ np.abs(X), s.max(initial=0.0))
        s[s <= EPS * len(c) * rounding] = 0.0
        q = np.zeros_like(s) if d is None else right @ d
        return cls(X, s, f, q, float(np.sum((c - left @ f) ** 2)), len(c))

    @classmethod
    def of_grams(
        cls, G: np.ndarray, g: np.ndarray, total: float, B: np.ndarray, b: np.ndarray, rows: int
    ) -> "Diagonal":
        """From G = MᵀM, g = Mᵀc, total = ‖c‖², B = RᵀR and b = Rᵀd."""
        inverse, _ = gram_inverse(B)
        squares, vectors = np.linalg.eigh(inverse.T @ G @ inverse)
        X = inverse @ vectors
        seen = squares > 10 * EPS * squares.max(initial=0.0)
        s = np.sqrt(squares * seen)
        f = (g @ X) * seen / (s + ~seen)
        return cls(X, s, f, b @ X, max(total - f @ f, 0.0), rows)

    @property
    def diagonal(self) -> "Diagonal":
        return self

    @cached_property
    def span(self) -> tuple[float, float]:
        squares = self.s[self.s > 0] ** 2
        return (1e-12 * squares.min(), 1e12 * squares.max()) if len(squares) else (1.0, 1.0)

    # These take an array of λ too, and complex ones, which is how the rules differentiate them.

    def coefficients(self, lam: Any) -> np.ndarray:
        lam = np.asarray(lam)[..., None]
        below = self.s**2 + lam
        return (self.s * self.f - lam * self.q) / (below + (below == 0))

    def fit(self, lam: Any) -> Any:
        """The square of the norm being fitted."""
        return np.sum((self.s * self.coefficients(lam) - self.f) ** 2, axis=-1) + self.rest

    def trace(self, lam: Any) -> Any:
        """The degrees of freedom that the fit uses."""
        below = self.s**2 + np.asarray(lam)[..., None]
        return np.sum(self.s**2 / (below + (below == 0)), axis=-1)

    def solve(self, lam: float) -> np.ndarray:
        return self.X @ self.coefficients(lam)

    def residual(self, lam: float) -> float:
        if self.misfit is not None:
            return self.misfit(self.solve(lam))
        # Plain floats: a root search calls this often, with few terms.
        terms = ((a * lam / (b + lam) if b else a) ** 2 for a, b in self._terms)
        return (self.rest + sum(terms)) ** 0.5

    @cached_property
    def _terms(self) -> list[tuple[float, float]]:
        return list(zip((self.f + self.s * self.q).tolist(), (self.s**2).tolist(), strict=True))


class Bidiagonal:
    """Golub–Kahan's problem, M lower bidiagonal, c = βe₁ and R = I, in O(k) for each λ."""

    def __init__(self, diagonal: np.ndarray, below: np.ndarray, beta: float) -> None:
        self._main, self._below, self._beta = diagonal, below, beta

    def solve(self, lam: float) -> np.ndarray:
        y, work = np.empty(len(self._main)), np.empty(2 * len(self._main))
        kernels.bidiagonal_solve(self._main, self._below, self._beta, lam, y, work)
        return y

    def residual(self, lam: float) -> float:
        y = self.solve(lam)
        misfit = np.append(self._main * y, 0.0) + np.append(-self._beta, self._below * y)
        return float(np.linalg.norm(misfit))

    @property
    def span(self) -> tuple[float, float]:
        largest = float(np.max(self._main**2 + self._below**2)) or 1.0
        return 1e-30 * largest, 1e12 * largest

    @cached_property
    def diagonal(self) -> Diagonal:
        k = len(self._main)
        M = np.eye(k + 1, k) * self._main + np.eye(k + 1, k, -1) * self._below
        return Diagonal.of(M, self._beta * np.eye(k + 1)[0], None)


def gram_inverse(gram: np.ndarray) -> tuple[np.ndarray, float]:
    """X with Xᵀ·gram·X = I, less any dependent directions, and the scaled gram's condition."""
    norms = np.sqrt(np.maximum(gram.diagonal(), 0.0))
    scale = (norms > 0) / (norms + (norms == 0))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > 1e-12 * values[-1]
    condition = values[-1] / values[0] if kept[0] else np.inf
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]), float(condition)


def factor_inverse(R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X and an orthonormal P with RX = P, less any dependent directions."""
    norms = np.linalg.norm(R, axis=0)
    scale = (norms > 0) / (norms + (norms == 0))
    left, values, right = np.linalg.svd(R * scale, full_matrices=False)
    kept = values > 1e-13 * values[0]
    return scale[:, None] * right[kept].T / values[kept], left[:, kept]
