"""The solution in the user's terms: the solver's iterate, with the prior mean added back."""

from dataclasses import dataclass

import numpy as np

from .._problem.inputs import Inputs
from .._solvers.space import Space


@dataclass(frozen=True)
class Solution:
    """This rank's share of the solution and of its parts. A part that it lacks is None."""

    whole: np.ndarray
    smooth: np.ndarray | None  # with the prior mean
    sparse: np.ndarray | None


def with_mean(inputs: Inputs, share: np.ndarray) -> np.ndarray:
    """The solvers find the change from the prior mean. This adds the mean back."""
    if inputs.smooth.has_mean:
        return share + inputs.smooth.mean.full()
    return share


def find_solution(inputs: Inputs, space: Space) -> Solution:
    """Collective."""
    change, coefficients = space.parts()
    if coefficients is None:
        assert change is not None
        smooth = _within_bounds(inputs, space, with_mean(inputs, change))
        return Solution(whole=smooth, smooth=smooth, sparse=None)

    sparse = space.problem.synthesis(coefficients)
    if change is None:
        return Solution(whole=with_mean(inputs, sparse), smooth=None, sparse=sparse)
    smooth = with_mean(inputs, change)
    return Solution(whole=smooth + sparse, smooth=smooth, sparse=sparse)


def _within_bounds(inputs: Inputs, space: Space, smooth: np.ndarray) -> np.ndarray:
    """Adding the mean back can round an entry that is on a bound to just beyond it."""
    stop = space.state.stop
    if inputs.smooth.bounds is None or stop is None or stop.status != "converged":
        return smooth
    lower, upper = inputs.smooth.bounds
    return np.clip(smooth, lower.full(), upper.full())
