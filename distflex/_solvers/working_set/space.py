"""The iterations of `working-set`, and when it changes phase. `__init__.py` has the method.

    From          To            When
    the start     sets          columns are cheap, the groups are small, and there is no smooth part
    the start     reweighting   otherwise
    sets          reweighting   the support outgrows a set, and the run has not reweighted yet
    sets          proximal      the support outgrows a set, and the run has reweighted before
    reweighting   proximal      `lo-cir` has settled, or has overruled σ
    proximal      sets          the support is small, and its columns would cost fewer products than
                                the run has used so far. Never, once sets have been ruled out.

The class extends `lo-cir`'s, which does the reweighting, and all phases share its vectors. In the
other two phases, its vector z holds Aᵀr between iterations.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..gap import EXACT, measure_gap
from ..lo_cir.space import LoCirSpace
from ..penalties.convex import ConvexPenalty
from ..problem import Problem, Settings
from ..space import ratio
from ..state import stored_as
from .gram import has_columns
from .proximal import ProximalSteps
from .search import LAMBDA_STEP, LOWEST_LAMBDA, LambdaSearch
from .sets import WorkingSet

# Up to this many unknowns, computing every column costs fewer products than `lo-cir` would.
FEW_UNKNOWNS = 200
# `lo-cir` hands over after this many iterations even if it has not settled, as exact steps follow.
MAX_REWEIGHTINGS = 1000
# What a set costs for each entry of the support: two products for its column, and half as many
# again for the candidates that come and go.
PRODUCTS_PER_ENTRY = 3
# A set's stage ends once no score is above this multiple of λ. Only the last stage must be exact,
# but the search for λ would be misled by one whose set was too small for it.
NEAR_OPTIMAL = 1.3
# Sets go on to this gap, since one more iteration is cheap and makes x exact to rounding.
SET_GAP = 1e-8


class Phase(IntEnum):
    SETS = 0
    REWEIGHTING = 1
    PROXIMAL = 2


@dataclass
class PhaseProgress:
    """Where the run stands. Checkpoints hold it."""

    phase: int = stored_as("way", Phase.SETS)
    phase_began: int = stored_as("way_start", 0)  # the last iteration before this phase
    stage_began: int = 0  # the last iteration before this λ
    has_reweighted: bool = False
    sets_ruled_out: bool = stored_as("sets_failed", False)
    widest_group: int = 1
    support_size: int = stored_as("support", 0)
    gap: float = 1.0
    highest_score: float = stored_as("worst", 0.0)
    # Iterations in a row, at one λ, in which a set neither gained a member nor halved the gap.
    # Rounding then limits the accuracy.
    stalls: int = stored_as("idle", 0)


class WorkingSetSpace(LoCirSpace):
    keeps_bounds = False  # Reweighting ignores the bounds. The later phases impose them exactly.
    loose_gap = EXACT

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.progress = self.state.keep(PhaseProgress())
        self._correlations = self.z
        self._convex = ConvexPenalty(self.penalty, self.team)
        self._search = LambdaSearch(problem, settings, self.state, self.chooser, self._correlations)
        self._set = WorkingSet(problem, self.state, self._convex, self.x, self._correlations)
        self._proximal = ProximalSteps(self, self._convex)
        self._gap_tolerance = min(EXACT, settings.tolerance)

    @property
    def _is_reweighting(self) -> bool:
        return self.progress.phase == Phase.REWEIGHTING

    # What the loop calls

    def start(self) -> None:
        progress = self.progress
        group_sizes = self.penalty.groups.squares(np.ones_like(self.x))
        progress.widest_group = int(self.team.peak(group_sizes))
        groups_fit = self._set.can_hold_groups(progress.widest_group)
        progress.sets_ruled_out = self.smooth is not None or not groups_fit
        columns_are_cheap = has_columns(self.problem) or self.A.unknowns.size <= FEW_UNKNOWNS
        if columns_are_cheap and not progress.sets_ruled_out:
            self._start_sets()
        else:
            self._start_reweighting(iterations_done=0)

    def expand(self) -> None:
        # The phase changes here and not after a step, so that a run that ends has that step's x.
        progress = self.progress
        if progress.phase == Phase.SETS and not self._set.can_hold(progress.support_size):
            self._give_up_sets()
        elif progress.phase == Phase.PROXIMAL and self._sets_would_pay() and self._set.prepare():
            progress.phase = Phase.SETS
        if self._is_reweighting:
            super().expand()

    def project(self) -> np.ndarray:
        if self._is_reweighting:
            return super().project()
        return np.zeros(0)  # The other phases do all their work in `update`.

    def update(self, y: np.ndarray) -> None:
        if self._is_reweighting:
            super().update(y)
            return
        if self._search.path.next_lambda != self.state.lam:
            self.state.lam = self._search.path.next_lambda
            self.progress.stage_began = self.state.iteration - 1
        if self.progress.phase == Phase.SETS:
            self._iterate_on_set()
        else:
            self._iterate_proximally()

    def proposals(self) -> dict[str, float]:
        if not self._is_reweighting:
            return {}
        is_overdue = self.state.iteration - self.progress.phase_began >= MAX_REWEIGHTINGS
        hand_over = is_overdue or self.chooser.is_overruled or super().settled()
        return super().proposals() | {"hand_over": hand_over}

    def restart(self, agreed: Mapping[str, float]) -> None:
        if not self._is_reweighting:
            return
        super().restart(agreed)
        if agreed["hand_over"]:
            lam = float(self.team.max([self.state.lam])[0])
            self._search.begin(self.lambda_rule.descent.lambda_max, lam, is_chosen=True)
            self._start_proximal(iterations_done=self.state.iteration)

    def settled(self) -> bool:
        """Whether λ is the final one, and x is its minimiser."""
        progress = self.progress
        path = self._search.path
        if self._is_reweighting or not path.has_arrived or path.next_lambda != self.state.lam:
            return False
        if self.state.lam == 0:
            # Least squares has no duality gap. Its correlations must vanish, or stop falling.
            return progress.stalls >= 2 or progress.highest_score <= 10 * path.lowest_lambda
        if progress.stalls:
            return progress.gap <= EXACT
        if progress.phase == Phase.SETS:
            return progress.gap <= min(self._gap_tolerance, SET_GAP)
        return progress.gap <= self._gap_tolerance

    def sparse_variances(self) -> np.ndarray:
        if self._is_reweighting:
            return super().sparse_variances()
        # W² is 1/‖x_g‖ + l1_ratio/|x| + l2_ratio. It is infinite where x is zero.
        convex = self._convex
        nonzero = self.x != 0
        of_groups = 1 / convex.norms(self.x)[nonzero]
        weights = of_groups + convex.l1 / np.abs(self.x[nonzero]) + convex.l2
        variances = np.zeros_like(self.x)
        variances[nonzero] = 1 / (self.state.lam * weights)
        return variances

    def notes(self) -> list[str]:
        return super().notes() + self._search.notes()

    # One iteration

    def _iterate_on_set(self) -> None:
        progress = self.progress
        lam = self.state.lam
        indices, starts = self._set.choose(lam, progress.support_size, progress.widest_group)
        has_newcomers = not np.isin(indices, self._set.gram.indices).all()
        subproblem = self._set.gather(indices, starts)
        self._set.solve(subproblem, lam, progress.highest_score, self.step)
        self._compute_residual()
        last_gap = progress.gap
        self._measure_and_record()

        is_new_stage = progress.stage_began == self.state.iteration - 1
        if has_newcomers or is_new_stage or progress.gap < last_gap / 2:
            progress.stalls = 0
        else:
            progress.stalls += 1
        if progress.highest_score <= NEAR_OPTIMAL * lam or not has_newcomers:
            with self.team.clock("projected"):
                slope, freedom = subproblem.sensitivity(lam)
            self._search.end_stage(freedom, slope)

    def _iterate_proximally(self) -> None:
        progress = self.progress
        self._proximal.advance()
        self._measure_and_record()
        progress.stalls = 0
        misfits = self.state.history["residual_norm"][progress.stage_began :][-self.window :]
        is_steady = len(misfits) == self.window and self._search.is_steady(misfits)
        if self.team.any(is_steady or progress.gap <= self._gap_tolerance):
            self._search.end_stage(self._proximal.degrees_of_freedom(), slope=None)

    def _measure_and_record(self) -> None:
        """Compute Aᵀr, the gap and the size of the support at the new x, and add to the history."""
        progress = self.progress
        smooth_terms = self.measure_gradient(self._correlations)
        progress.gap, progress.highest_score = measure_gap(
            self._convex, self.state, self.state.lam, self.x, self._correlations, smooth_terms
        )
        sums = self.team.sums(
            moved=self.step @ self.step,
            size=self.x @ self.x,
            penalty=self._convex.local_value(self.x),
            error=self.local_error(),
        )
        progress.support_size = self._set.count_support(self.x)
        relative_step = ratio(sums["moved"], sums["size"])
        self.conclude(relative_step, self.measures.smooth_norm, sums["penalty"], sums["error"])

    # Changing phase

    def _start_sets(self) -> None:
        # Touch lo-cir's vectors now, so that a lack of memory shows at the start.
        for vector in (self.weights, self.last_weights, self.D, self.H):
            vector[:] = 0.0
        lambda_max = self._move_to(self._convex.resting_value)
        highest_score = lambda_max
        if self.problem.guess is not None:
            guess = self._clip(self.problem.coefficients(self.problem.guess))
            if self._set.can_hold(self._set.count_support(guess)):
                # If the guess is the minimiser for some λ, its highest score is that λ.
                highest_score = self._move_to(guess) or lambda_max
        self.progress.support_size = self._set.count_support(self.x)
        self.progress.highest_score = highest_score
        if highest_score > 0:
            self._search.begin(lambda_max or 1.0, LAMBDA_STEP * highest_score)
        else:
            # Nothing pulls x from where it is, at any λ, so start at the end of the path.
            self._search.begin(1.0, LAMBDA_STEP * LOWEST_LAMBDA)

    def _sets_would_pay(self) -> bool:
        """Whether proximal steps have cost as much as a set would. Changing then at most doubles
        the cost of whichever is the better."""
        progress = self.progress
        if progress.sets_ruled_out or not self._set.can_hold(progress.support_size):
            return False
        # The first steps are still zeroing lo-cir's small entries, so the support is not yet known.
        if self.state.iteration <= progress.phase_began + self.window:
            return False
        return PRODUCTS_PER_ENTRY * progress.support_size <= self.A.products

    def _give_up_sets(self) -> None:
        self.progress.sets_ruled_out = True
        self._set.gram.clear()
        if self.progress.has_reweighted:
            self._start_proximal(iterations_done=self.state.iteration - 1)
        else:
            self._start_reweighting(iterations_done=self.state.iteration - 1)

    def _start_reweighting(self, iterations_done: int) -> None:
        """Start `lo-cir` afresh."""
        self.progress.phase = Phase.REWEIGHTING
        self.progress.phase_began = iterations_done
        self.progress.has_reweighted = True
        self.measures.began_after = iterations_done
        self.Z.rows[:] = 0.0
        self.AZ.rows[:] = 0.0
        self.state.lam = 0.0
        self.chooser.overrule(0.0)
        super().start()

    def _start_proximal(self, iterations_done: int) -> None:
        self.progress.phase = Phase.PROXIMAL
        self.progress.phase_began = iterations_done
        self.progress.stage_began = iterations_done
        self.progress.gap = 1.0
        self.state.tau = 0.0  # The penalty is no longer smoothed.
        self._move_to(self._clip(self.x))
        self._proximal.start()

    def _move_to(self, x: np.ndarray | float) -> float:
        """Set x, and compute r and Aᵀr there. Returns the highest score."""
        self.x[:] = x
        self._compute_residual()
        self.problem.adjoint(self.r, self._correlations)
        return self.team.peak(self._convex.scores(self.x, self._correlations, 0.0))

    def _compute_residual(self) -> None:
        """Compute Ax and r from x, for one product."""
        A_x = self.AZ.rows[2]
        if self.smooth is None:
            self.r[:] = self.problem.b
        else:
            self.r += A_x  # This leaves b less the smooth part's image.
        self.r -= self.problem.forward(self.x, A_x)
        self.state.residual = self.team.norm(self.r)

    def _clip(self, x: np.ndarray) -> np.ndarray:
        if self._convex.bounds is None:
            return x
        return self._convex.bounds.clip(x)
