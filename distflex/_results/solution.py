"""The solution in the user's terms: the solver's iterate, with the prior mean added back."""

from dataclasses import dataclass, field

import numpy as np

from .._operators.crop import Crop
from .._parallel.layout import Field, Layout
from .._problem.inputs import Inputs
from .._solvers.fits.lognormal import Lognormal
from .._solvers.fits.passes import Passes
from .._solvers.space import Space


@dataclass(frozen=True)
class Solution:
    """This rank's share of the solution and of its parts. A part that it lacks is None."""

    whole: np.ndarray
    smooth: np.ndarray | None  # with the prior mean
    sparse: np.ndarray | None
    # With [sectors], each one by name, with its own mean. They add up to the smooth part.
    sectors: dict[str, np.ndarray] = field(default_factory=dict)


def with_mean(inputs: Inputs, share: np.ndarray) -> np.ndarray:
    """The solvers find the change from the prior mean. This adds the mean back."""
    if inputs.smooth.has_mean:
        return share + inputs.smooth.mean.full()
    return share


def reported_layout(inputs: Inputs) -> Layout:
    """That of the unknowns which the results show: all but any margins of a free boundary."""
    if inputs.grid.margins:
        return Crop(inputs.plan.unknowns, inputs.grid.margins).picture
    return inputs.plan.unknowns


def reported_field(inputs: Inputs, share: np.ndarray) -> Field:
    """A vector of unknowns, cut down to those that the results show."""
    if inputs.grid.margins:
        share = Crop(inputs.plan.unknowns, inputs.grid.margins).cut(share)
    return Field(reported_layout(inputs), share)


def find_solution(inputs: Inputs, space: Space) -> Solution:
    """Collective."""
    change, coefficients = space.parts()
    if coefficients is None:
        assert change is not None
        smooth = _within_bounds(inputs, space, with_mean(inputs, change))
        return Solution(smooth, smooth, None, _sectors(inputs, space, change))

    sparse = space.problem.synthesis(coefficients)
    if change is None:
        return Solution(whole=with_mean(inputs, sparse), smooth=None, sparse=sparse)
    smooth = with_mean(inputs, change)
    return Solution(smooth + sparse, smooth, sparse, _sectors(inputs, space, change))


def _sectors(inputs: Inputs, space: Space, change: np.ndarray) -> dict[str, np.ndarray]:
    """Share the smooth part's change from the prior mean among the sectors."""
    if not inputs.smooth.has_sectors:
        return {}
    sectors = {term.name: term.mean.full() for term in inputs.smooth.terms}
    lognormal = space.fit(Lognormal) if isinstance(space, Passes) else None
    if isinstance(space, Passes) and lognormal is not None:
        # What is left after these corrections is Qw, as it is for Gaussian sectors.
        for name, correction in lognormal.sector_corrections(space.inner).items():
            sectors[name] = sectors[name] + correction
            change = change - correction
    if inputs.team.any(change.any()):
        assert space.problem.covariance is not None
        for name, part in space.problem.covariance.split(change, space.smooth_dual()).items():
            sectors[name] = sectors[name] + part
    return sectors


def _within_bounds(inputs: Inputs, space: Space, smooth: np.ndarray) -> np.ndarray:
    """Adding the mean back can round an entry that is on a bound to just beyond it."""
    stop = space.state.stop
    if inputs.smooth.bounds is None or stop is None or stop.status != "converged":
        return smooth
    lower, upper = inputs.smooth.bounds
    return np.clip(smooth, lower.full(), upper.full())
