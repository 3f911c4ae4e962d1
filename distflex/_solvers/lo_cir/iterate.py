"""What `lo-cir` knows of its iterate, and shows to the rules that set λ."""

from dataclasses import dataclass

import numpy as np

from ..chooser import Chooser
from ..penalties.penalty import Penalty
from ..problem import Problem, Settings
from ..space import Smoothing
from ..state import State

# The solution and the objective must stand still for this many iterations.
WINDOW = 10


@dataclass
class Measures:
    """Numbers that one iteration leaves for the next. D is the estimated diagonal of AᵀA."""

    first: int = 0  # the iteration after which `lo-cir` began
    coherence: float = 1.0  # ‖Az‖²/zᵀDz for the first column: how alike A's columns are
    curvature: float = 1.0  # the same ratio for the last step
    length: float = 1.0  # ℓ, the length of the gradient step in a column
    pull: float = 0.0  # max|Aᵀr|/√D
    slope: float = 0.0  # max|W²x|
    violation: float = 0.0  # the highest score of a group, over λ
    smooth_step: float = 0.0  # the relative step of the smooth part
    # The three terms of the objective: ‖r‖², ξᵀQ⁻¹ξ and P(x).
    squared: float = 0.0
    smooth: float = 0.0
    sparse: float = 0.0
    # Bounds on the rounding errors in the images of Δ and x.
    step_drift: float = 0.0
    x_drift: float = 0.0


@dataclass(frozen=True)
class Iterate:
    """The arrays are this rank's shares, which the iteration changes in place."""

    problem: Problem
    settings: Settings
    penalty: Penalty
    chooser: Chooser
    state: State
    smoothing: Smoothing
    measures: Measures
    x: np.ndarray
    weights: np.ndarray
    D: np.ndarray

    @property
    def is_first(self) -> bool:
        return self.state.iteration == self.measures.first + 1
