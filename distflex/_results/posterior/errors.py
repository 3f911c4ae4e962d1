"""All the error bars of one solution, found so that an interrupted run carries on with them.

The map comes first, and then the weighted sums. The direct method has a factor of S that gives
both. After any other method they share one set of conjugate directions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._solvers.direct.space import DirectSpace
from ..._solvers.fits.passes import Passes
from ..._solvers.krylov.data_space import DataSpace
from ..._solvers.space import Space
from ..._solvers.state import State
from .directions import Directions, row_dots
from .factored import factored_map, factored_variances
from .maps import Map, find_map
from .prior import Prior
from .variances import Sums, Variances, find_variances

# The largest ratio of a prior variance to a posterior one that double precision resolves.
_WIDEST = 1e11
# The solve's basis serves only below this ratio. Beyond it, rounding spoils its relation to AQAᵀ.
_WIDEST_FROM_SOLVE = 1e7
# At most so many of its vectors are taken, since making them conjugate costs their number cubed.
_MOST_FROM_SOLVE = 500


@dataclass(frozen=True)
class Errors:
    variances: Variances
    map: Map | None
    prior_sd: np.ndarray | None
    # A variance is the small difference of two large numbers when the data far outweigh the prior.
    is_lost_to_rounding: bool


def find_errors(
    space: Space, sums: Sums, identity: object, with_map: bool, pause: Callable[[str], None]
) -> Errors:
    """`identity` tells these sums from any others that a checkpoint may hold work for."""
    if isinstance(space, Passes):
        space = space.inner  # The error bars are those of the last Gaussian problem.
    prior = Prior(space)
    state = space.state.work(
        "error bars",
        iteration=space.state.iteration,
        count=sums.count,
        sums=identity,
        with_map=with_map,
    )
    if isinstance(space, DirectSpace):
        return _from_factor(space, prior, sums, with_map, state, pause)
    return _from_directions(space, prior, sums, with_map, state, pause)


def _from_directions(
    space: Space,
    prior: Prior,
    sums: Sums,
    with_map: bool,
    state: State,
    pause: Callable[[str], None],
) -> Errors:
    directions = Directions(space.A, prior, state)
    prior_variances = prior.variances() if with_map else None
    found_map = None
    prior_sd = None
    if prior_variances is not None:
        found_map = find_map(directions, prior_variances, state, pause)
        prior_sd = np.sqrt(prior_variances)
    elif directions.count == 0 and isinstance(space, DataSpace):
        _start_from_solve(directions, space)
    found = find_variances(directions, sums, state, pause)
    # For a direction p, ‖Sp‖² is a mean of the eigenvalues of S.
    eigenvalues = space.team.sum(row_dots(directions.SP.rows, directions.SP.rows))
    is_lost = np.any(eigenvalues > _WIDEST)
    is_lost = is_lost or np.any(_WIDEST * found.variances < found.prior_variances)
    return Errors(found, found_map, prior_sd, space.team.any(is_lost))


def _from_factor(
    space: DirectSpace,
    prior: Prior,
    sums: Sums,
    with_map: bool,
    state: State,
    pause: Callable[[str], None],
) -> Errors:
    system = space.system
    system.factorise(pause, with_map)  # The solve skips it if the prior mean is the answer.
    prior_variances = prior.variances() if with_map else None
    found_map = None
    prior_sd = None
    if prior_variances is not None:
        found_map = factored_map(system, prior_variances, state, pause)
        prior_sd = np.sqrt(prior_variances)
    found = factored_variances(system, prior, sums, state, pause)
    is_lost = np.any(_WIDEST * found.variances < found.prior_variances)
    if found_map is not None:
        is_lost = is_lost or np.any(_WIDEST * found_map.sd**2 < prior_variances)
    return Errors(found, found_map, prior_sd, space.team.any(is_lost))


def _start_from_solve(directions: Directions, space: DataSpace) -> None:
    """Take the solve's own basis U as the first directions. It costs no product, since
    AQAᵀU = UBLᵀ for the solve's bidiagonal matrix B, whose square part is L."""
    B = space.B
    alpha = space.state.alpha
    count = min(
        int(np.count_nonzero(B.main)),
        space.U.count - 1,
        directions.P.capacity // 2,
        _MOST_FROM_SOLVE,
    )
    if count < 1 or not space.team.broadcast(bool(B.main.max() ** 2 < _WIDEST_FROM_SOLVE * alpha)):
        return
    bidiagonal = np.eye(count + 1, count) * B.main[:count]
    bidiagonal += np.eye(count + 1, count, -1) * B.below[:count]
    U = space.U.rows[: count + 1]
    directions.take(U[:count], bidiagonal[:count] @ bidiagonal.T @ U / alpha)
