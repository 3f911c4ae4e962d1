"""Bounds on the rounding errors in AΔ and Ax, which `lo-cir` updates without products.

The errors come to matter when the steps are mere rounding, or when x dies away. The next solve
would then lower the misfit by exploiting them, so both vectors must be computed afresh.
"""

from dataclasses import dataclass

import numpy as np

from ..projected.problem import EPS
from ..state import stored_as

# The largest relative error that is let stand. It is far below any useful tolerance.
LARGEST_DRIFT = 1e-8


@dataclass
class Drift:
    in_step: float = stored_as("step_drift", 0.0)  # a bound on the norm of the error in AΔ
    in_x: float = stored_as("x_drift", 0.0)  # the same for Ax

    def follow(self, y: np.ndarray, old_norms: np.ndarray, new_x_norm: float) -> None:
        """Carry the bounds through the step Δ = y₀z + y₁Δ + y₂x, x += Δ.

        `old_norms` are those of Az, AΔ and Ax before it, and `new_x_norm` is ‖Ax‖ after it.
        """
        in_both = abs(y[1]) * self.in_step + EPS * float(np.abs(y) @ old_norms)
        self.in_step = float(in_both + abs(y[2]) * self.in_x)
        self.in_x = float(in_both + abs(1 + y[2]) * self.in_x + EPS * new_x_norm)

    def is_too_large(self, step_norm: float, x_norm: float) -> bool:
        """The arguments are ‖AΔ‖ and ‖Ax‖."""
        return self.in_step > LARGEST_DRIFT * step_norm or self.in_x > LARGEST_DRIFT * x_norm

    def clear(self) -> None:
        self.in_step = 0.0
        self.in_x = 0.0
