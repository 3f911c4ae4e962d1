"""All the error bars of one solution, found so that an interrupted run carries on with them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._solvers.krylov.data_space import DataSpace
from ..._solvers.space import Space
from .directions import Directions
from .maps import Map, find_map
from .prior import Prior
from .variances import Sums, Variances, find_variances

# The largest ratio of a prior variance to a posterior one that double precision resolves.
_WIDEST = 1e11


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
    prior = Prior(space)
    state = space.state.work(
        "error bars",
        iteration=space.state.iteration,
        count=sums.count,
        sums=identity,
        with_map=with_map,
    )
    directions = Directions(space.A, prior, state)
    variances = prior.variances() if with_map else None
    found = None if variances is None else find_map(directions, variances, state, pause)
    if found is None and not directions.count and isinstance(space, DataSpace):
        _start_from_solve(directions, space)
    prior_sd = None if variances is None else np.sqrt(variances)
    totals = find_variances(directions, sums, state, pause)
    # For a direction p, ‖Sp‖² is a mean of the eigenvalues of S.
    sizes = space.team.sum(np.einsum("ij,ij->i", directions.SP.rows, directions.SP.rows))
    is_lost = np.any(sizes > _WIDEST) or np.any(_WIDEST * totals.variances < totals.prior_variances)
    return Errors(totals, found, prior_sd, space.team.any(is_lost))


def _start_from_solve(directions: Directions, space: DataSpace) -> None:
    """The solve's own basis costs no product, since AQAᵀU = UBLᵀ for its bidiagonal matrix B with
    the square part L. Rounding spoils that relation when the data outweigh the prior too far."""
    B, alpha = space.B, space.state.alpha
    k = min(int(np.count_nonzero(B.main)), directions.P.capacity // 2, space.U.count - 1, 500)
    if k < 1 or not space.team.broadcast(bool(B.main.max() ** 2 < 1e7 * alpha)):
        return
    bidiagonal = np.eye(k + 1, k) * B.main[:k] + np.eye(k + 1, k, -1) * B.below[:k]
    U = space.U.rows[: k + 1]
    directions.take(U[:k], bidiagonal[:k] @ bidiagonal.T @ U / alpha)
