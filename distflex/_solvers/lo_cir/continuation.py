"""How `lo-cir` chooses λ: by continuation, which means starting high and coming down.

A high λ keeps only the strongest entries of x, and weaker ones join as it falls. The other way does
not work: after too small a λ, x is full of noise, which reweighting removes only slowly. So there
is a *floor* under λ. It starts at a tenth of λ_max, the λ that makes x zero, and falls by up
to 70% in each iteration. What λ is, given the floor, depends on the job's `sparse.lambda`:

    a number                   `Continuation`, here. λ is that number from the start. The floor
                               only enters the preconditioner, which holds small entries back.
    discrepancy, secant        `discrepancy.py`. λ follows the floor down, until the misfit has
                               fallen to the noise level. From then on λ keeps the misfit there.
    gcv, wgcv, upre, optimal   `scan.py`. λ is the floor, which moves in stages. Each stage gets a
                               score, and λ ends at the best.
    threshold                  `threshold.py`. λ is the floor, which is set so that noise alone
                               would hardly ever make a group nonzero.

In each iteration, the solver calls a rule's methods in this order:

    local_statistics(g)   what the rule needs to know of the gradient
    update_floor(sums)    move the floor
    choose(projected)     return λ; called for each of the iteration's two solves
    after_step(freedom)   look at the new iterate
    proposals, act_on     take any decision on which all ranks must agree
    has_arrived()         whether λ is final. The run cannot converge before that.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..projected.problem import DiagonalForm
from ..state import stored_as
from .diagonal import estimate_diagonal
from .iterate import Iterate

# The floor starts at this fraction of λ_max. Above it, x has too few entries to be of use.
FIRST_FLOOR = 0.1
# The *coherence* says how alike A's columns are: 1 if they are orthogonal, and tens for a blur.
# An iteration multiplies the floor by exp(−DESCENT_SPEED/√coherence). Where columns are alike,
# the iterate needs longer to tell which of them carry the signal, and λ must wait for it.
DESCENT_SPEED = 1.2
# While λ falls, x lags: it is about the minimiser for some higher λ (`_lambda_reached`). The floor
# stays above that λ times LEAD·√coherence, so that it does not run too far ahead of x.
LEAD = 0.09
# Whatever holds the floor back, it falls by at least this factor, so that the descent ends.
SLOWEST_DESCENT = 0.98
# Below this fraction of λ_max, the penalty is lost in the rounding of the misfit.
LOWEST_FLOOR = 1e-14


@dataclass
class Descent:
    """How far λ has come down."""

    lambda_max: float = stored_as("ceiling", 1.0)  # about the smallest λ that makes x zero
    floor: float = stored_as("level", 0.0)
    least_diagonal: float = stored_as("least_curvature", 0.0)  # the smallest entry of D
    debiasing: float = stored_as("relief", 0.0)  # the penalty's κ; only `threshold` sets it


class Continuation:
    """The rule for a λ that the job gives as a number, and the base class of the other rules."""

    # This rank's highest score of a group, divided by λ. Only the threshold rule sets it.
    largest_score = 0.0

    def __init__(self, iterate: Iterate) -> None:
        self.iterate = iterate
        self.state = iterate.state
        self.team = iterate.problem.A.team
        self.descent = self.state.keep(Descent())

    @property
    def preconditioner_lambda(self) -> float:
        """The λ that the preconditioner assumes."""
        return max(self.state.lam, self.descent.floor)

    @property
    def group_weights(self) -> np.ndarray | None:
        """A factor ω on each group's term in the penalty, if the rule has one."""
        return None

    def start(self, pause: Callable[[], None]) -> None:
        """Fill in D, before the first iteration."""
        diagonal = self.iterate.D
        estimate_diagonal(self.iterate.problem, diagonal)
        least_here = float(diagonal.min(initial=math.inf))
        self.descent.least_diagonal = -float(self.team.max([-least_here])[0])

    def begin(self, lambda_max: float) -> None:
        """Set the first floor."""
        self.descent.lambda_max = lambda_max or 1.0
        self.descent.floor = FIRST_FLOOR * self.descent.lambda_max

    def skip_to(self, lam: float) -> None:
        """Skip the descent as far as `lam`, which is the λ that a starting guess suits."""
        if 0 < lam < self.descent.floor:
            self.descent.floor = float(lam)

    def local_statistics(self, gradient: np.ndarray) -> np.ndarray:
        """This rank's part of the sums that `update_floor` gets."""
        return np.zeros(0)

    def update_floor(self, sums: np.ndarray) -> None:
        """Put the floor a little below the last λ or the last floor, whichever is higher."""
        if self.iterate.is_first:
            return
        root_coherence = self.iterate.measures.coherence**0.5
        factor = math.exp(-DESCENT_SPEED / root_coherence)
        factor = max(factor, self.least_descent_factor())

        last = self.preconditioner_lambda
        floor = max(factor * last, LEAD * root_coherence * self._lambda_reached())
        floor = min(floor, SLOWEST_DESCENT * last)
        self.descent.floor = max(floor, LOWEST_FLOOR * self.descent.lambda_max)

    def least_descent_factor(self) -> float:
        """A rule slows the descent by returning a factor near 1."""
        return 0.0

    def choose(self, projected: DiagonalForm) -> float:
        """The λ with which to solve this projected problem."""
        assert isinstance(self.iterate.settings.lam, float)
        return self.iterate.settings.lam

    def local_freedom(self) -> float:
        """This rank's part of the fit's degrees of freedom, if `after_step` needs them."""
        return 0.0

    def after_step(self, freedom: float) -> None:
        """Look at the new iterate. `freedom` is `local_freedom`, summed over the ranks."""

    def proposals(self) -> dict[str, float]:
        """What this rank concludes from the iteration, by name."""
        return {}

    def act_on(self, agreed: Mapping[str, float]) -> None:
        """Act on the largest of all ranks' proposals."""

    def has_arrived(self) -> bool:
        return self.descent.floor <= self.state.lam or self.state.lam == 0

    def least_scale(self) -> float:
        """τ is a fraction of max|x|, or of this if max|x| is smaller."""
        return 0.0

    def effects(self) -> np.ndarray | None:
        """For each entry, about how far its groups move the whitened data, if the rule knows."""
        return None

    def notes(self) -> list[str]:
        return []

    def _lambda_reached(self) -> float:
        """About the λ for which the iterate is the minimiser. There g = λW²x, so λ is the ratio of
        their largest entries. While the iterate lags behind, this is above the λ in use."""
        measures = self.iterate.measures
        # `largest_gradient` was divided by √D. Undo that, erring on the low side.
        gradient = measures.largest_gradient * self.descent.least_diagonal**0.5
        return gradient / (measures.largest_penalty_gradient or 1.0)
