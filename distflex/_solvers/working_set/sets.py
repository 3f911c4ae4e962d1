"""One iteration on a working set: choose the set, gather its subproblem, and solve it."""

import numpy as np

from ..penalties.convex import ConvexPenalty
from ..problem import Problem
from ..space import require_finite
from ..state import State
from .gram import Gram, has_columns
from .selection import select_groups
from .subproblem import Subproblem

# The most unknowns in a set. Its matrices take about 20 bytes times the square of this on every
# rank, which is 80 MB.
MAX_SET_SIZE = 2000
# The support may fill this much of the largest set. The rest is needed for candidates.
MAX_SUPPORT_SHARE = 0.7
# A set always has room for this many of the widest group, beside the support.
SPARE_GROUPS = 4

# Where the model hands out its columns, a large set is cheap and saves iterations. It then has room
# for this multiple of the support plus this many entries.
SET_GROWTH = 2.5
SPARE_ENTRIES = 200
# Otherwise a column costs two products. An iteration then adds about this many, so that it is short
# enough for Ctrl-C or a time limit to stop the run promptly.
COSTLY_COLUMNS = 40

# The subproblem is solved to this fraction of the highest score's excess over λ, since more
# accuracy is wasted while the set still lacks groups, ...
SUBPROBLEM_TOLERANCE = 1e-3
# ... but never beyond this fraction of λ, where rounding begins.
FINEST_TOLERANCE = 1e-10


class WorkingSet:
    """`x` and `correlations` are the solver's own shares of x and Aᵀr. All is collective."""

    def __init__(
        self,
        problem: Problem,
        state: State,
        convex: ConvexPenalty,
        x: np.ndarray,
        correlations: np.ndarray,
    ) -> None:
        self.gram = Gram(problem, state)
        self._has_columns = has_columns(problem)
        self._layout = problem.A.unknowns
        self._team = problem.A.team
        self._convex = convex
        self._x = x
        self._correlations = correlations

    def can_hold(self, support_size: float) -> bool:
        if self._layout.size <= MAX_SET_SIZE:
            return True
        return support_size <= MAX_SUPPORT_SHARE * MAX_SET_SIZE

    def can_hold_groups(self, widest_group: int) -> bool:
        """Whether the room that is kept for spare groups is at most half of the largest set."""
        return SPARE_GROUPS * widest_group <= MAX_SET_SIZE // 2

    def count_support(self, x: np.ndarray) -> int:
        """The number of entries in the groups of the support."""
        return int(self._team.sum([np.count_nonzero(self._in_support(x))])[0])

    def prepare(self) -> bool:
        """Compute some of the support's columns. Returns True once few enough are missing."""
        priority = self._in_support(self._x).astype(float)
        support, _ = select_groups(self._layout, self._convex.groups, priority, 1.0, MAX_SET_SIZE)
        missing = np.setdiff1d(support, self.gram.indices)
        if self._has_columns or len(missing) <= COSTLY_COLUMNS:
            return True
        self.gram.move_to(np.setdiff1d(support, missing[COSTLY_COLUMNS:]))
        return False

    def choose(
        self, lam: float, support_size: int, widest_group: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next set's indices, and where its groups start among them.

        The support comes first, and then the groups whose score is above λ, highest first. The
        last set's other members stay if there is room, since their columns are paid for.
        """
        room = support_size + max(COSTLY_COLUMNS, SPARE_GROUPS * widest_group)
        if self._has_columns:
            room = int(SET_GROWTH * support_size) + max(SPARE_ENTRIES, SPARE_GROUPS * widest_group)
        last_set = self.gram.indices
        room = min(max(room, len(last_set)), MAX_SET_SIZE)

        priority = self._convex.scores(self._x, self._correlations, lam)
        _, members = self._mine(last_set)
        priority[members] = np.maximum(priority[members], lam)
        priority[self._in_support(self._x)] = np.inf
        least_score = max(lam, 1e-300)  # Even at λ = 0, leave out scores of 0.
        return select_groups(self._layout, self._convex.groups, priority, least_score, room)

    def gather(self, indices: np.ndarray, starts: np.ndarray) -> Subproblem:
        """Make these unknowns the set, and give every rank its whole subproblem."""
        gram = self.gram.move_to(indices)
        require_finite(gram.diagonal())
        bounds = self._convex.bounds
        is_mine, places = self._mine(indices)
        # Each rank fills in its own entries, and a sum joins them.
        mine = np.zeros((4, len(indices)))
        mine[0, is_mine] = self._x[places]
        mine[1, is_mine] = self._correlations[places]
        if bounds is not None:
            mine[2:, is_mine] = bounds.at(places)
        x, correlations, lower, upper = self._team.sum(mine)
        if bounds is None:
            lower[:] = -np.inf
            upper[:] = np.inf
        ratios = (self._convex.l1, self._convex.l2)
        return Subproblem(gram, starts, x, correlations, lower, upper, *ratios)

    def solve(
        self, subproblem: Subproblem, lam: float, highest_score: float, step: np.ndarray
    ) -> None:
        """Solve the subproblem and put its answer into x. `step` receives the change in x."""
        tolerance = max(SUBPROBLEM_TOLERANCE * (highest_score - lam), FINEST_TOLERANCE * lam)
        with self._team.clock("projected"):
            subproblem.solve(lam, tolerance)
        # Rounding could tip an entry to zero on one rank alone, so all take the first's answer.
        is_mine, places = self._mine(self.gram.indices)
        values = self._team.broadcast(subproblem.x)[is_mine]
        step[:] = 0.0
        step[places] = values - self._x[places]
        self._x[places] = values

    def _mine(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these unknowns this rank owns, and their places in its share."""
        owners, places = self._layout.locate(indices)
        is_mine = owners == self._team.rank
        return is_mine, places[is_mine]

    def _in_support(self, x: np.ndarray) -> np.ndarray:
        if self._convex.is_entrywise:
            return x != self._convex.resting_value
        return self._convex.norms(x) > 0
