"""The posterior variances of weighted sums hᵀx of the solution, such as a region's total.

    h    the weights of one sum
    a    ACh, the covariance of the whitened data with that sum
    w    an approximate solution of Sw = a, with the residual r = a − Sw

The prior variance is hᵀCh, and the posterior one is hᵀCh − aᵀS⁻¹a. For any w, wᵀ(a + r) falls short
of aᵀS⁻¹a by rᵀS⁻¹r, which is at most ‖r‖². So each variance is too large if anything, and ‖r‖²
bounds its error. The sums are taken in groups:

1. Multiply each h by C, for its prior variance, and then by A, for its a.
2. Solve for all the w of the group together, until each bound is a small part of its variance.

A sum may be over one part of the solution, such as a sector. The parts are independent under the
prior, so the same formulas hold with that part's own term of C in step 1. S stays as it is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._job.priors import WHOLE
from ..._solvers.state import State, empty
from .directions import Directions, row_dots

# The relative error allowed in a variance. It gives an sd to 1%, which is finer than any prior.
_TOLERANCE = 0.0197
# While the work is cheap, the solves go on to this relative error.
_CHEAP_TOLERANCE = 1e-4
# The work is cheap while the directions times the unknowns are below this: about a second.
_CHEAP_WORK = 2e7
# So many sums are solved for together. Each holds three data-sized vectors meanwhile.
_GROUP_SIZE = 96
# A variance is a difference of two numbers, which rounding leaves unknown below this part of them.
ROUNDING = 1e-14


@dataclass(frozen=True)
class Sums:
    """The weighted sums whose variances are wanted."""

    count: int
    # Given the numbers of some sums, returns a block with the h of each in a column.
    weights: Callable[[np.ndarray], np.ndarray]
    # The covariances between the first `joint` sums are wanted too.
    joint: int
    # Given a block, returns this rank's part of those first sums, for each of its columns.
    apply: Callable[[np.ndarray], np.ndarray]
    # The part of the solution that each of the first sums is over. Any others are over the whole.
    parts: Sequence[str] = ()

    def covariances(
        self, prior: Callable[..., np.ndarray], chosen: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """A block with the prior covariance of the solution with each chosen sum, given their h."""
        parts = [self.parts[number] if number < len(self.parts) else WHOLE for number in chosen]
        if len(set(parts)) == 1:
            return prior(weights, parts[0])
        covariances = np.empty(weights.shape)
        for part in dict.fromkeys(parts):  # in the same order on every rank, unlike a set
            columns = [own == part for own in parts]
            covariances[:, columns] = prior(weights[:, columns], part)
        return covariances


@dataclass
class Variances:
    """The results for the sums that have been reached so far. Checkpoints hold them."""

    prior_variances: np.ndarray = empty(0)
    variances: np.ndarray = empty(0)
    covariances: np.ndarray = empty(0, 0)  # of the prior at first, and then of the posterior
    worst_excess: float = 0.0  # the largest bound on an error, over its tolerance


def find_variances(
    directions: Directions, sums: Sums, state: State, pause: Callable[[str], None]
) -> Variances:
    """All progress is in the state whenever `pause` is called."""
    found = state.keep(Variances())

    def report() -> None:
        pause(f"error bars: {len(found.variances)} of {sums.count}, {directions.count} directions")

    group = _Group(directions, sums, found, state)
    while len(found.variances) < sums.count:
        last = min(len(found.variances) + group.size, sums.count)
        while len(found.prior_variances) < last:
            first = len(found.prior_variances)
            group.add(np.arange(first, min(first + directions.width, last)))
            report()
        group.solve(report)
    return found


class _Group:
    """The sums that have a prior variance, but no posterior one yet."""

    def __init__(self, directions: Directions, sums: Sums, found: Variances, state: State) -> None:
        self._directions = directions
        self._team = directions.team
        self._sums = sums
        self._found = found
        # A group that is large beside the room for directions would keep evicting its own.
        size = min(_GROUP_SIZE, directions.P.capacity // 2 + 8)
        # Sums whose covariances are wanted must all be in the first group.
        self.size = max(size, sums.joint)
        data = directions.A.data
        self._a = state.basis("sums_images", data, self.size)
        self._w = state.basis("sums_solutions", data, self.size)
        self._r = state.basis("sums_residuals", data, self.size)

    def add(self, chosen: np.ndarray) -> None:
        """Find the prior variance and the vector a of the next few sums."""
        found = self._found
        weights = self._sums.weights(chosen)
        covariances = self._sums.covariances(self._directions.prior, chosen, weights)
        prior_variances = self._team.sum(row_dots(weights.T, covariances.T))
        del weights
        found.prior_variances = np.append(found.prior_variances, prior_variances)

        joint = self._sums.joint
        if chosen[0] < joint:
            earlier = found.covariances.reshape(joint, chosen[0])
            columns = self._team.sum(self._sums.apply(covariances))
            found.covariances = np.hstack([earlier, columns[:, chosen < joint]])

        place = chosen[0] - len(found.variances)
        for basis in (self._a, self._w, self._r):
            basis.count = place + len(chosen)
        self._a.rows[place:] = self._directions.A.forward_block(covariances).T
        self._w.rows[place:] = 0.0
        self._r.rows[place:] = self._a.rows[place:]

    def solve(self, pause: Callable[[], None]) -> None:
        """Find the posterior variances of the group, which leaves it empty."""
        found = self._found
        excess = self._directions.solve(self._w.rows, self._r.rows, self._tolerances, pause)
        found.worst_excess = max(found.worst_excess, excess)
        is_first_group = len(found.variances) == 0
        if is_first_group and len(found.covariances) > 0:
            self._update_covariances()
        found.variances = np.append(found.variances, self._variances())

    def _variances(self) -> np.ndarray:
        prior = self._found.prior_variances[len(self._found.variances) :]
        reduction = self._team.sum(row_dots(self._w.rows, self._a.rows + self._r.rows))
        return np.maximum(prior - reduction, ROUNDING * prior)

    def _tolerances(self) -> np.ndarray:
        work = self._directions.count * self._directions.A.unknowns.size
        if work < _CHEAP_WORK:
            return _CHEAP_TOLERANCE * self._variances()
        return _TOLERANCE * self._variances()

    def _update_covariances(self) -> None:
        """From the prior's covariances between the first sums to the posterior's."""
        joint = len(self._found.covariances)
        a = self._a.rows[:joint]
        w = self._w.rows[:joint]
        r = self._r.rows[:joint]
        covariances = self._found.covariances - self._team.sum(w @ a.T + r @ w.T)
        self._found.covariances = (covariances + covariances.T) / 2
