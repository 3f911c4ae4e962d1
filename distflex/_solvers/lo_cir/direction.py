"""The new search direction of `lo-cir`, where the penalty's majorant is diagonal.

    z = ℓS(g − λW²x) + (√(S/S′) − 1)Δ,        S = 1/(μD + λHW²)

- g − λW²x is the descent direction, and S is the preconditioner: a diagonal stand-in for the
  inverse of the Hessian AᵀA + λW². The λ in S is never below the floor of `continuation.py`.
- μ scales D to the curvature that the steps have met.
- H ≥ 1 shortens the steps where Aᵀb is bright. Neighbours add their curvature to an entry's own
  there. Faint sources then converge as fast as bright ones.
- S′ is the last iteration's S. So the second term lengthens the last step for entries that have
  grown, and shortens it for those that have shrunk.
- ℓ adapts so that z's coefficient in the step stays near 1, which gives the second term its
  intended size.
"""

import numpy as np

from ..._kernels import kernels
from ..penalties.groups import Singles
from .iterate import Iterate

# μ is this multiple of the last step's curvature over the first's. Entries near zero then take
# short steps, and larger ones about equal steps.
CURVATURE_MULTIPLE = 4.0
# For p = 1, H runs from 1 where Aᵀb is zero to 1 plus this where it is brightest.
BRIGHTNESS_DAMPING = 7.5
# ℓ is multiplied by this power of z's last coefficient. A power below 1 keeps it from oscillating.
ADAPTATION_POWER = 0.5
# That coefficient counts only within this factor of 1, since a single one can be wild.
LARGEST_COEFFICIENT = 4.0
# ℓ stays above this, or z would be a multiple of the last step alone ...
SHORTEST_GRADIENT_STEP = 2e-3
# ... and below this, so that it cannot overflow once the gradient has vanished.
LONGEST_GRADIENT_STEP = 1e6


def measure_brightness(
    iterate: Iterate, gradient: np.ndarray, group_weights: np.ndarray | None, H: np.ndarray
) -> float:
    """Fill H from the first gradient, Aᵀb. Returns that gradient's largest norm over a group."""
    # With an operator, the penalty's groups are not groups of unknowns.
    groups = iterate.penalty.groups if iterate.penalty.operator is None else Singles()
    team = iterate.problem.A.team
    norms = np.sqrt(groups.squares(gradient))
    if group_weights is not None:
        norms /= group_weights
    groups.spread(norms, H)
    H /= team.peak(H) or 1.0
    H *= BRIGHTNESS_DAMPING * (2 - iterate.penalty.p)
    H += 1.0
    return team.peak(norms)


def make_direction(
    iterate: Iterate,
    vectors: np.ndarray,
    H: np.ndarray,
    last_weights: np.ndarray,
    preconditioner_lambda: float,
) -> tuple[float, float]:
    """`vectors` has the rows g, Δ and x. Overwrite g with z, and `last_weights` with W².

    Returns this rank's max g²/D and max|W²x|, which the same pass finds.
    """
    measures = iterate.measures
    mu = CURVATURE_MULTIPLE * measures.curvature / measures.coherence
    return kernels.descent_column(
        vectors,
        iterate.weights,
        iterate.D,
        H,
        last_weights,
        iterate.state.lam,
        mu,
        preconditioner_lambda,
        measures.gradient_step,
    )


def adapted_gradient_step(gradient_step: float, coefficient: float) -> float:
    """The next ℓ, given z's coefficient in the step just taken."""
    coefficient = min(max(coefficient, 1 / LARGEST_COEFFICIENT), LARGEST_COEFFICIENT)
    gradient_step *= coefficient**ADAPTATION_POWER
    return min(max(gradient_step, SHORTEST_GRADIENT_STEP), LONGEST_GRADIENT_STEP)
