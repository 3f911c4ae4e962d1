"""What `lo-cir` knows of its iterate, and shows to the rules that choose λ."""

from dataclasses import dataclass

import numpy as np

from ..chooser import Chooser
from ..penalties.penalty import Penalty
from ..problem import Problem, Settings
from ..space import Smoothing
from ..state import State, stored_as

# A quantity has settled once it has stood still for this many iterations. Single steps of this
# method vary widely in length, so a shorter window would stop it early.
WINDOW = 10


@dataclass
class Measures:
    """Numbers that one iteration leaves for the next."""

    # The iteration after which `lo-cir` began. It is not 0 if `working-set` handed over to it.
    began_after: int = stored_as("first", 0)
    # ‖Az‖²/zᵀDz for the first direction z. It is near 1 if A's columns are nearly orthogonal, and
    # large if neighbouring columns are alike, as in a blur.
    coherence: float = 1.0
    # The same ratio for the last step.
    curvature: float = 1.0
    # The factor ℓ on the gradient in the new direction.
    gradient_step: float = stored_as("length", 1.0)
    # max |g|/√D. If r is white noise, each |g|/√D is about as large as that noise's σ.
    largest_gradient: float = stored_as("pull", 0.0)
    # max |W²x|, the largest entry of the penalty's gradient. For the ℓ1 norm it is about 1.
    largest_penalty_gradient: float = stored_as("slope", 0.0)
    # The highest score of a group, divided by λ. Only the threshold rule sets it.
    largest_score: float = stored_as("violation", 0.0)
    # The last step of the smooth part, relative to that part's size.
    smooth_step: float = 0.0
    # The three terms of the objective: ‖r‖², ξᵀQ⁻¹ξ and P(x).
    squared_misfit: float = stored_as("squared", 0.0)
    smooth_norm: float = stored_as("smooth", 0.0)
    penalty_value: float = stored_as("sparse", 0.0)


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
    weights: np.ndarray  # W²
    D: np.ndarray

    @property
    def is_first(self) -> bool:
        return self.state.iteration == self.measures.began_after + 1

    def recent_misfits(self) -> list[float]:
        return self.state.history["residual_norm"][-WINDOW:]
