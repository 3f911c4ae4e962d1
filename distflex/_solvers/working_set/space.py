"""`working-set`, which takes whichever of three ways to the minimiser suits the problem.

- *Sets.* The support and its likeliest additions are solved for exactly, on every rank, from their
  Gram matrix. It needs a small support, and is the first choice where the model has columns.
- *Reweighting.* `lo-cir` comes near the minimiser in few products, whatever the support.
- *Proximal steps* go on from there, to exact zeros and a small gap. If they are slow and the
  support is small, sets take over, with columns computed by products.

The last two keep the same few vectors. In the first and last, z holds Aᵀr between iterations.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..gap import EXACT, measure_gap
from ..lo_cir.space import LocalSpace
from ..penalties.convex import Convex
from ..problem import Problem, Settings
from ..space import ratio, require_finite
from .gram import Gram, has_columns
from .proximal import Proximal
from .search import STEP, Search
from .selection import select
from .small import Small

SETS, REWEIGHTING, PROXIMAL = range(3)
# The most unknowns in a set. Its matrices take about 20·LARGEST² bytes on every rank.
LARGEST = 2000
# Up to this many unknowns, all the columns cost fewer products than `lo-cir` would.
_FEW = 200
_MOST_REWEIGHTINGS = 1000
# An iteration computes about this many columns by products, so that signals are heard soon.
_AT_ONCE = 40


@dataclass
class Course:
    way: int = SETS
    way_start: int = 0  # the iteration after which this way began
    stage_began: int = 0  # the same for this λ
    has_reweighted: bool = False
    sets_failed: bool = False  # the support outgrew them
    widest_group: int = 1
    support: int = 0
    gap: float = 1.0
    worst: float = 0.0  # the highest score
    idle: int = 0  # iterations in a row that changed nothing


class ExactSpace(LocalSpace):
    keeps_bounds = False  # Reweighting only comes near, so it is spared them.
    loose_gap = EXACT

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.convex, self.course = Convex(self.penalty, self.team), self.state.keep(Course())
        self.search = Search(problem, settings, self.state, self.chooser, self.z)
        self._gram, self._proximal = Gram(problem, self.state), Proximal(self, self.convex)
        self._tolerance = min(EXACT, settings.tolerance)

    def start(self) -> None:
        course, groups = self.course, self.penalty.groups
        course.widest_group = int(self.team.peak(groups.squares(np.ones_like(self.x))))
        course.sets_failed = self.smooth is not None or course.widest_group > LARGEST // 8
        if course.sets_failed or not (has_columns(self.problem) or self.A.unknowns.size <= _FEW):
            self._start_reweighting(0)
            return
        # Memory that `lo-cir` may need later is better missed now.
        for vector in (self.weights, self.last_weights, self.D, self.H):
            vector[:] = 0.0
        self.x[:] = self.convex.rest
        self._refit()
        ceiling = highest = self.team.peak(self.convex.scores(self.x, self.z, 0.0))
        if self.problem.guess is not None:
            guess = self._feasible(self.problem.coefficients(self.problem.guess))
            if self._fits(self._count_support(guess)):
                self.x[:] = guess
                self._refit()
                highest = self.team.peak(self.convex.scores(self.x, self.z, 0.0)) or ceiling
        self.search.begin(ceiling or 1.0, STEP * (highest or 1e-11))
        course.support, course.worst = self._count_support(self.x), highest

    def expand(self) -> None:
        course = self.course
        # The support is judged here, so that a run that ends with a set still has its answer.
        if course.way == SETS and not self._fits(course.support):
            course.sets_failed = True
            self._gram.clear()
            if course.has_reweighted:
                self._start_proximal(self.state.iteration - 1)
            else:
                self._start_reweighting(self.state.iteration - 1)
        elif course.way == PROXIMAL and not course.sets_failed:
            is_due = 3 * course.support <= self.A.products and self._fits(1.2 * course.support)
            if is_due and self.state.iteration > course.way_start + self.window:
                self._prepare_set()
        if course.way == REWEIGHTING:
            super().expand()

    def project(self) -> np.ndarray:
        return super().project() if self.course.way == REWEIGHTING else np.zeros(0)

    def update(self, y: np.ndarray) -> None:
        course, state = self.course, self.state
        if course.way == REWEIGHTING:
            super().update(y)
            return
        if self.search.trail.next_lambda != state.lam:
            state.lam, course.stage_began = self.search.trail.next_lambda, state.iteration - 1
        small, has_grown, last_gap = None, True, course.gap
        if course.way == SETS:
            small, has_grown = self._solve_set()
        else:
            self._proximal.advance()
        terms = self.measure_pull(self.z)
        course.gap, course.worst = measure_gap(self.convex, state, state.lam, self.x, self.z, terms)
        sums = self.team.sums(
            moved=self.step @ self.step,
            size=self.x @ self.x,
            value=self.convex.local_value(self.x),
            error=self.local_error(),
        )
        course.support = self._count_support(self.x)
        step = ratio(sums["moved"], sums["size"])
        self.conclude(step, self.measures.smooth, sums["value"], sums["error"])
        is_idle = not has_grown and course.gap >= last_gap / 2
        is_idle = is_idle and course.stage_began < state.iteration - 1
        course.idle = course.idle + 1 if is_idle else 0

        if small is None:
            misfits = state.history["residual_norm"][course.stage_began :][-self.window :]
            is_ripe = len(misfits) == self.window and self.search.is_ripe(misfits)
            if self.team.any(is_ripe or course.gap <= self._tolerance):
                self.search.review(self._proximal.freedom(), None)
        elif course.worst <= 1.3 * state.lam or not has_grown:
            with self.team.clock("projected"):
                slope, freedom = small.sensitivity(state.lam)
            self.search.review(freedom, slope)

    def proposals(self) -> dict[str, float]:
        if self.course.way != REWEIGHTING:
            return {}
        is_long = self.state.iteration - self.course.way_start >= _MOST_REWEIGHTINGS
        is_near = is_long or self.chooser.is_overruled or super().settled()
        return super().proposals() | {"near": is_near}

    def restart(self, agreed: Mapping[str, float]) -> None:
        if self.course.way == REWEIGHTING:
            super().restart(agreed)
            if agreed["near"]:
                lam = float(self.team.max([self.pacer.trusted_lambda()])[0])
                self.search.begin(self.pacer.pace.ceiling, lam, chosen=True)
                self._start_proximal(self.state.iteration)

    def settled(self) -> bool:
        course, trail = self.course, self.search.trail
        if course.way == REWEIGHTING or not trail.arrived or trail.next_lambda != self.state.lam:
            return False
        if self.state.lam == 0:  # Least squares has no dual point to measure a gap by.
            return course.idle >= 2 or course.worst <= 10 * trail.lowest_lambda
        # One more pass is cheap, and makes a set's answer exact to rounding.
        wanted = min(self._tolerance, 1e-8) if course.way == SETS else self._tolerance
        return course.gap <= (EXACT if course.idle else wanted)

    def sparse_variances(self) -> np.ndarray:
        if self.course.way == REWEIGHTING:
            return super().sparse_variances()
        # W² is 1/‖x_g‖ + l1_ratio/|x| + l2_ratio, and infinite where x is zero.
        convex, variances, on = self.convex, np.zeros_like(self.x), self.x != 0
        weights = 1 / convex.norms(self.x)[on] + convex.l1 / np.abs(self.x[on]) + convex.l2
        variances[on] = 1 / (self.state.lam * weights)
        return variances

    def notes(self) -> list[str]:
        return super().notes() + self.search.notes()

    def _prepare_set(self) -> None:
        """Compute a few of the support's columns, and go over to sets once all are there."""
        priority = self._in_support(self.x).astype(float)
        support = select(self.A.unknowns, self.convex.groups, priority, 1.0, LARGEST)[0]
        missing = np.setdiff1d(support, self._gram.indices)
        if has_columns(self.problem) or len(missing) <= _AT_ONCE:
            self.course.way = SETS
        else:
            self._gram.move_to(np.setdiff1d(support, missing[_AT_ONCE:]))

    def _choose_set(self) -> tuple[np.ndarray, np.ndarray]:
        """The next set's indices, and where its groups start. Members stay if there is room."""
        course, team, layout, lam = self.course, self.team, self.A.unknowns, self.state.lam
        convex, before = self.convex, self._gram.indices
        # Columns that cost products are taken sparingly.
        is_cheap = has_columns(self.problem)
        least, growth, spare = (0.9 * lam, 2.5, 200) if is_cheap else (lam, 1.0, _AT_ONCE)
        room = growth * course.support + max(spare, 4 * course.widest_group)
        room = int(min(max(room, len(before)), LARGEST))
        priority = convex.scores(self.x, self.z, lam)
        owners, places = layout.locate(before)
        members = places[owners == team.rank]
        priority[members] = np.maximum(priority[members], least)
        priority[self._in_support(self.x)] = np.inf
        return select(layout, convex.groups, priority, max(least, 1e-300), room)

    def _solve_set(self) -> tuple[Small, bool]:
        """Returns the solved small problem, and whether the set had newcomers."""
        course, team, layout, lam = self.course, self.team, self.A.unknowns, self.state.lam
        convex, before = self.convex, self._gram.indices
        indices, starts = self._choose_set()
        gram = self._gram.move_to(indices)
        require_finite(gram.diagonal())

        owners, places = layout.locate(indices)
        mine = owners == team.rank
        places, given = places[mine], np.zeros((4, len(indices)))
        given[:2, mine] = self.x[places], self.z[places]
        if convex.bounds is not None:
            given[2:, mine] = convex.bounds.at(places)
        x, pull, lower, upper = team.sum(given)
        if convex.bounds is None:
            lower[:], upper[:] = -np.inf, np.inf
        small = Small(gram, starts, x, pull, lower, upper, convex.l1, convex.l2)
        with team.clock("projected"):
            small.solve(lam, np.clip(1e-3 * (course.worst - lam), 1e-10 * lam, 1e-2 * lam))
        # Rounding could tip an entry to zero on one rank alone, so all take the first's answer.
        self.step[:] = 0.0
        self.step[places] = (found := team.broadcast(small.x)[mine]) - self.x[places]
        self.x[places] = found
        self._refresh_residual()
        return small, not np.isin(indices, before).all()

    def _refresh_residual(self) -> None:
        """Compute Ax and r from x."""
        fitted = self.AZ.rows[2]
        if self.smooth is None:
            self.r[:] = self.problem.b
        else:
            self.r += fitted
        self.r -= self.problem.forward(self.x, fitted)
        self.state.residual = self.team.norm(self.r)

    def _refit(self) -> None:
        self._refresh_residual()
        self.problem.adjoint(self.r, self.z)

    def _start_reweighting(self, done: int) -> None:
        course = self.course
        course.way, course.has_reweighted = REWEIGHTING, True
        course.way_start = self.measures.first = done
        self.Z.rows[:], self.AZ.rows[:], self.state.lam = 0.0, 0.0, 0.0
        self.chooser.fallback.fallback_target = 0.0
        super().start()

    def _start_proximal(self, done: int) -> None:
        course = self.course
        course.way, course.way_start = PROXIMAL, done
        course.stage_began, course.gap, self.state.tau = done, 1.0, 0.0
        self.x[:] = self._feasible(self.x)
        self._refit()
        self._proximal.start()

    def _feasible(self, x: np.ndarray) -> np.ndarray:
        return x if self.convex.bounds is None else self.convex.bounds.clip(x)

    def _in_support(self, x: np.ndarray) -> np.ndarray:
        return x != self.convex.rest if self.convex.is_single else self.convex.norms(x) > 0

    def _count_support(self, x: np.ndarray) -> int:
        return int(self.team.sum([np.count_nonzero(self._in_support(x))])[0])

    def _fits(self, support: float) -> bool:
        return self.A.unknowns.size <= LARGEST or support <= 0.7 * LARGEST
