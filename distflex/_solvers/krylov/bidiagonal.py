"""Two tests of convergence that LSQR's bidiagonal matrix gives at no cost.

The matrix has a_1 … a_k on its diagonal and β_2 … β_(k+1) below it. At the iterate with
coefficients y, the norm of the objective's gradient is |a_(k+1)·β_(k+1)·y_k|.
"""

import numpy as np

from ..state import State

# `is_within_tolerance` has only an estimate of the gradient, so the last relative step must also be
# below this.
_SMALL_STEP = 1e-3
# A gradient below this fraction of ‖A‖·‖r‖ is rounding.
_ROUNDING = 1e-14


def is_within_tolerance(
    state: State, tolerance: float, last_column: np.ndarray, y: np.ndarray
) -> bool:
    """Whether ξ is this near to the minimiser for α > 0, relative to ξ and in the norm of Q⁻¹.

    The distance is at most the gradient over α. `last_column` is (a_k, β_(k+1)). Its norm stands in
    for a_(k+1), which would cost a product.
    """
    gradient = np.linalg.norm(last_column) * abs(last_column[-1] * y[-1])
    allowed = tolerance * state.alpha * np.linalg.norm(y)
    return bool(gradient <= allowed) and state.history["step"][-1] <= _SMALL_STEP


def solves_least_squares(state: State, gradient: float, norm_of_A: float) -> bool:
    """Whether an unpenalised iterate is exact. Further columns would then be mere rounding."""
    return state.alpha == 0 and bool(abs(gradient) <= _ROUNDING * norm_of_A * state.residual)
