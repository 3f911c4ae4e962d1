"""The dense linear algebra of the subproblem's Newton steps."""

import numpy as np
from scipy.linalg import blas, lapack

# These are added in turn to a unit diagonal until a Cholesky factor exists. The first is lost in
# rounding, and is enough unless columns repeat or outnumber the observations.
_DAMPINGS = 10.0 ** np.arange(-12, 5, 2)
# Room for the updates of `newton_step_in_box` is added by this many at a time, to save copying.
_UPDATES_AT_ONCE = 64


class Cholesky:
    """A positive semidefinite matrix H, factored as SHS ≈ LLᵀ, where S makes the diagonal 1."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
        for damping in _DAMPINGS:
            scaled = matrix * self.scale
            scaled *= self.scale[:, None]
            np.fill_diagonal(scaled, 1 + damping)
            self._lower, failed = lapack.dpotrf(scaled.T, lower=1, clean=0, overwrite_a=1)
            if not failed:
                break

    def half_solve(self, v: np.ndarray) -> np.ndarray:
        """L⁻¹Sv, whose squared norm is vᵀH⁻¹v. `v` is a vector, or a matrix of columns."""
        if v.ndim == 1:
            return blas.dtrsv(self._lower, self.scale * v, lower=1)
        return blas.dtrsm(1.0, self._lower, self.scale[:, None] * v, lower=1)

    def solve(self, v: np.ndarray) -> np.ndarray:
        """H⁻¹v."""
        return self.scale * blas.dtrsv(self._lower, self.half_solve(v), lower=1, trans=1)

    def inverse(self) -> np.ndarray:
        solved, _ = lapack.dpotrs(self._lower, np.diag(self.scale), lower=1)
        return self.scale[:, None] * solved

    def trace_of_solve(self, symmetric: np.ndarray) -> float:
        """trace(H⁻¹·symmetric)."""
        scaled = symmetric * self.scale * self.scale[:, None]
        # LAPACK gives one triangle of the inverse, so count it twice, and its diagonal once.
        triangle = np.tril(lapack.dpotri(self._lower, lower=1)[0])
        return float(2 * np.vdot(triangle, scaled) - triangle.diagonal() @ scaled.diagonal())


def newton_step_in_box(
    hessian: np.ndarray, descent: np.ndarray, x: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Move x towards the minimum of a quadratic, within low ≤ x ≤ high, and return the new point.

    `descent` is minus the gradient at x. The Newton step is followed until an entry meets a bound.
    That entry stays there, and the others go on towards their own minimum. Holding an entry changes
    the inverse Hessian by rank one, so the Hessian is factored only once.
    """
    factor = Cholesky(hessian)
    size = len(x)
    x = x.copy()
    step = factor.solve(descent)
    is_held = np.zeros(size, bool)
    # With `count` entries held, the inverse Hessian is H⁻¹ − UᵀU, where U is updates[:count].
    updates = np.empty((0, size))
    for count in range(size):
        bound = np.where(step > 0, high, low)
        fractions = np.divide(bound - x, step, out=np.full(size, np.inf), where=step != 0)
        blocking = int(fractions.argmin())
        fraction = fractions[blocking]
        if fraction >= 1:
            return np.clip(x + step, low, high)
        x += fraction * step
        x[blocking] = bound[blocking]
        is_held[blocking] = True

        unit = np.zeros(size)
        unit[blocking] = 1.0
        column = factor.solve(unit) - updates[:count, blocking] @ updates[:count]
        if not column[blocking] > 0:  # Rounding has spoiled the inverse.
            break
        if count == len(updates):
            updates = np.vstack([updates, np.empty((_UPDATES_AT_ONCE, size))])
        updates[count] = column / np.sqrt(column[blocking])
        step = (1 - fraction) * (step - step[blocking] / column[blocking] * column)
        step[is_held] = 0.0
    return np.clip(x, low, high)
