"""The posterior variances of weighted sums hᵀx of the solution:

    hᵀCh − aᵀS⁻¹a,      a = ACh.

For any w with the residual r = a − Sw, wᵀ(a + r) falls short of aᵀS⁻¹a by at most ‖r‖². So each
variance is too large if anything, and comes with a bound.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._solvers.state import State, empty
from .directions import Directions

# Bounds on a variance's relative error. The second gives an sd to 1%, and applies once the
# directions times the unknowns exceed _CHEAP, which is about a second's work.
_TIGHT, _LOOSE, _CHEAP = 1e-4, 0.0197, 2e7
# The sums are solved for in groups of this many, after those whose covariances are wanted.
_GROUP = 96


@dataclass(frozen=True)
class Sums:
    count: int
    weights: Callable[[np.ndarray], np.ndarray]  # a block with the h of each of the chosen sums
    # The covariances of the first `joint` sums are wanted too. `apply` gives this rank's part of
    # those sums, for each column of a block.
    joint: int
    apply: Callable[[np.ndarray], np.ndarray]


@dataclass
class Variances:
    """For the sums that have been reached so far."""

    prior_variances: np.ndarray = empty(0)
    variances: np.ndarray = empty(0)
    covariances: np.ndarray = empty(0, 0)  # of the prior at first, and then of the posterior
    worst_excess: float = 0.0  # the largest bound on an error, over what was aimed for


def find_variances(
    directions: Directions, sums: Sums, state: State, pause: Callable[[str], None]
) -> Variances:
    """All progress is in the state whenever `pause` is called."""
    A, team, found = directions.A, directions.team, state.keep(Variances())
    group = max(sums.joint, min(_GROUP, directions.P.capacity // 2 + 8))
    images, solutions, residuals = (
        state.basis(f"sums_{name}", A.data, group) for name in ("images", "solutions", "residuals")
    )

    def report() -> None:
        pause(f"error bars: {len(found.variances)} of {sums.count}, {directions.count} directions")

    while (first := len(found.variances)) < sums.count:
        last = min(first + group, sums.count)
        if first == len(found.prior_variances):
            images.count = solutions.count = residuals.count = 0
        while (reached := len(found.prior_variances)) < last:
            chosen = np.arange(reached, min(reached + directions.width, last))
            weights = sums.weights(chosen)
            spread = directions.prior(weights)
            own = np.einsum("ij,ij->j", weights, spread)
            del weights
            found.prior_variances = np.append(found.prior_variances, team.sum(own))
            if reached < sums.joint:
                columns = team.sum(sums.apply(spread))[:, chosen < sums.joint]
                found.covariances = np.hstack(
                    [found.covariances.reshape(sums.joint, reached), columns]
                )
            images.count = solutions.count = residuals.count = chosen[-1] + 1 - first
            images.rows[reached - first :] = A.forward_block(spread).T
            solutions.rows[reached - first :] = 0.0
            residuals.rows[reached - first :] = images.rows[reached - first :]
            del spread
            report()
        _solve_group(directions, found, images.rows, solutions.rows, residuals.rows, report)
    return found


def _solve_group(
    directions: Directions,
    found: Variances,
    a: np.ndarray,
    w: np.ndarray,
    r: np.ndarray,
    pause: Callable[[], None],
) -> None:
    team, first = directions.team, len(found.variances)
    prior = found.prior_variances[first:]

    def variances() -> np.ndarray:
        return np.maximum(prior - team.sum(np.einsum("ij,ij->i", w, a + r)), 1e-14 * prior)

    def allowed() -> np.ndarray:
        is_cheap = directions.count * directions.A.unknowns.size < _CHEAP
        return (_TIGHT if is_cheap else _LOOSE) * variances()

    found.worst_excess = max(found.worst_excess, directions.solve(w, r, allowed, pause))
    if first == 0 and (joint := len(found.covariances)):
        both = found.covariances - team.sum(w[:joint] @ a[:joint].T + r[:joint] @ w[:joint].T)
        found.covariances = (both + both.T) / 2
    found.variances = np.append(found.variances, variances())
