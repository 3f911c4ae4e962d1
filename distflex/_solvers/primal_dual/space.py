"""`primal-dual` as the loop sees it. The package's docstring has the problem and the symbols."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._parallel.random import noise
from ..penalties.groups import Singles
from ..penalties.penalty import Penalty
from ..problem import Problem, Settings
from ..space import Space, ratio, require_finite
from .iteration import RELAXATION, Iteration, Variables, group_norms
from .search import APPROACH, WINDOW, LambdaSearch
from .steps import StepLengths, estimate_squared_norm

# The power method's steps for ‖A‖², from Aᵀb, which is already near A's strongest modes ...
POWER_STEPS_FOR_A = 2
# ... and for ‖L‖², from random signs. The iteration corrects either estimate if it is too low.
POWER_STEPS_FOR_L = 8
# The steps that give the rough solution from which all scales are taken. One is too few: for
# counts, whose variances are the data themselves, Aᵀb is a constant.
DESCENT_STEPS = 2
# The seed of the random signs.
SEED = 300
# The twin's data differ by this fraction of the noise that the first λ would suit. That is small
# enough for a derivative, and far above the rounding of a model in single precision.
PERTURBATION = 2e-3
# The steps are rebalanced whenever a stage has grown by this fraction, so ever more rarely.
REBALANCE_GROWTH = 0.25
# A change below this fraction of a vector's norm is mostly rounding.
ROUNDING = 1e-10
# A change of Ax below this fraction of its norm may be rounding, in a model of single precision.
MODEL_ROUNDING = 1e-5


@dataclass
class Progress:
    perturbation: float = 0.0  # ε
    next_rebalance: int = WINDOW  # the iteration at which the steps are next rebalanced
    squared_data_norm: float = 0.0  # ‖b‖²
    estimated_gap: float = 1.0


class PrimalDualSpace(Space):
    """The degrees of freedom are Σ ∂(Ax)ᵢ/∂bᵢ. To estimate them, a *twin* iteration takes the same
    steps on the data b + εe, where e holds random signs. The estimate is eᵀ(Ax_twin − Ax)/ε. The
    twin doubles the cost of an iteration, and runs only while λ is being sought."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        assert problem.penalty is not None and problem.penalty.operator is not None
        state = self.state
        self._penalty = problem.penalty
        self._L = problem.penalty.operator
        self._row_scales = _row_scales(problem.penalty)
        self._x = state.vector("answer", self.A.unknowns)
        self._main = Iteration(state, "main", problem, self._row_scales)
        self._at_last_rebalance = Variables.kept_in(state, "earlier", problem)
        self._steps = state.keep(StepLengths())
        self._progress = state.keep(Progress())
        self._search = LambdaSearch(problem, settings, state, self.chooser)
        self._twin = None
        if self._search.uses_freedom:
            self._twin = Iteration(state, "twin", problem, self._row_scales)
            self._signs = noise(self.A.data, SEED, signs=True)
        self._primal_step = 0.0

    @staticmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        penalty = problem.penalty
        if penalty is None or penalty.operator is None or penalty.p != 1:
            return False
        return settings.alpha is None and settings.lam != 0 and settings.tau is None

    def start(self) -> None:
        gradient = self.A.adjoint(self.problem.b)
        self._estimate_norms(gradient)
        rough = self._rough_solution(gradient)
        self._set_scales(rough)

        x = rough if self.problem.guess is None else self.problem.guess
        if self._penalty.bounds is not None:
            x = self._penalty.bounds.clip(x)
        Ax = self.A.forward(x)
        Lx = self._L.apply(x)
        for iteration in self._iterations():
            iteration.start_at(x, Ax, Lx)
        self._at_last_rebalance.copy_from(self._main.variables)
        self._x[:] = x

    def expand(self) -> None:
        """Step 1."""
        self._primal_step = self._steps.primal_step(self._search.progress.next_lambda)
        b = self.problem.b
        self._main.step_x(self._primal_step, b)
        for twin in self._iterations()[1:]:
            twin.step_x(self._primal_step, b + self._progress.perturbation * self._signs)

    def project(self) -> np.ndarray:
        """Steps 2 and 3. There is no projected problem, and so there are no coefficients."""
        lam = self._search.progress.next_lambda
        data_step = self._steps.data_step(lam)
        pushed = [iteration.push_y(data_step) for iteration in self._iterations()]
        if self._search.progress.phase == APPROACH:
            pushed_norm = float(self.team.max([self.team.norm(pushed[0])])[0])
            lam = self._search.constrained_lambda(pushed_norm, data_step)
        self.state.lam = lam
        for iteration in self._iterations():
            iteration.step_duals(data_step, self._steps.penalty_step, lam)
        return np.zeros(0)

    def update(self, y: np.ndarray) -> None:
        """Record the iteration, and take step 4."""
        state = self.state
        self._x[:] = self._main.new_x
        sums = self._agreed_sums(**self._local_sums())
        for iteration in self._iterations():
            iteration.relax()

        state.residual = sums["residual"] ** 0.5
        state.record(distance=RELAXATION * sums["x_change"] ** 0.5)
        self.conclude(ratio(sums["x_change"], sums["x"]), 0.0, sums["penalty"], sums["error"])
        self._progress.estimated_gap = self._estimate_gap(sums)
        if sums["Ax_change"] > MODEL_ROUNDING**2 * self._progress.squared_data_norm:
            change = sums["x_change"] or np.inf
            self._steps.respect(sums["Ax_change"] / change, sums["Lx_change"] / change)
        self._search.after_step(self._progress.estimated_gap, sums["freedom"])
        if self._search.stage_length == 0:
            self._progress.next_rebalance = state.iteration + WINDOW
        elif state.iteration >= self._progress.next_rebalance:
            self._rebalance(sums["x"])

    def settled(self) -> bool:
        is_near = self._progress.estimated_gap <= self.settings.tolerance
        return is_near and self._search.has_arrived()

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        return None, self._x

    def admits_prior(self) -> bool:
        return self._penalty.bounds is None or self._penalty.bounds.holds_zero

    def findings(self) -> dict[str, Any]:
        return {"nonzeros": int(self.team.sum([np.count_nonzero(self._x)])[0])}

    def notes(self) -> list[str]:
        return self.chooser.notes(self.problem.noise_known)

    def _iterations(self) -> list[Iteration]:
        """The main iteration, and the twin while it runs."""
        if self._twin is not None and self._search.is_searching:
            return [self._main, self._twin]
        return [self._main]

    def _estimate_norms(self, gradient: np.ndarray) -> None:
        A = self.A
        L = self._L
        signs = noise(A.unknowns, SEED, signs=True)
        if not self.team.any(gradient.any()):
            gradient = signs
        self._steps.squared_norm_of_A = estimate_squared_norm(
            self.team, lambda x: A.adjoint(A.forward(x)), gradient, POWER_STEPS_FOR_A
        )
        self._steps.squared_norm_of_L = estimate_squared_norm(
            self.team,
            lambda x: L.transposed(self._row_scales * L.apply(x)),
            signs,
            POWER_STEPS_FOR_L,
        )

    def _rough_solution(self, gradient: np.ndarray) -> np.ndarray:
        """A few steps of steepest descent on the misfit, from zero. `gradient` is Aᵀb."""
        x = self.A.unknowns.zeros()
        residual = self.problem.b.copy()
        for step in range(DESCENT_STEPS):
            if step > 0:
                gradient = self.A.adjoint(residual)
            image = self.A.forward(gradient)
            slope, curvature = self.team.sum([gradient @ gradient, image @ image])
            length = slope / (curvature or np.inf)
            x += length * gradient
            residual -= length * image
        return x

    def _set_scales(self, x: np.ndarray) -> None:
        """Set the first s_q, the first λ and ε, from a rough solution."""
        norms = group_norms(self._penalty, self._L.apply(x))
        sums = self._agreed_sums(
            Lx=norms.sum(),
            row_norms=np.sum(np.broadcast_to(self._L.squared_row_norms, norms.shape)),
            x=x @ x,
            b=self.problem.b @ self.problem.b,
        )
        count = self._L.positions.size
        squared_row_norm = sums["row_norms"] / count or 1.0
        typical_x = (sums["x"] / self.A.unknowns.size) ** 0.5
        typical_Lx = max(sums["Lx"] / count, MODEL_ROUNDING * typical_x * squared_row_norm**0.5)
        # q is of the order of 1, so the first s_q is the one that moves it that far in a step.
        steps = self._steps
        steps.penalty_step = squared_row_norm / (typical_Lx or 1.0)

        # At this λ, the data and the penalty are about equally stiff.
        lam = steps.squared_norm_of_A / (steps.penalty_step * steps.squared_norm_of_L)
        self._search.begin(lam)
        unscaled_norm_of_L = (steps.squared_norm_of_L * squared_row_norm) ** 0.5
        suited_noise = lam * unscaled_norm_of_L / steps.squared_norm_of_A**0.5
        self._progress.perturbation = PERTURBATION * suited_noise
        self._progress.squared_data_norm = sums["b"]

    def _agreed_sums(self, **local: Any) -> dict[str, float]:
        """Sums with the same bits on every rank, since the search branches on them."""
        sums = self.team.sums(**local)
        require_finite(np.array(list(sums.values())))
        return self.team.maxima(**sums)

    def _local_sums(self) -> dict[str, Any]:
        """This rank's part of what an iteration is judged by. Vectors give their squared norms."""
        main = self._main
        norms = np.sqrt(self._penalty.field_squares(main.new_Lx))
        y_error = self.state.lam * main.new_y
        y_error -= main.residual
        freedom = 0.0
        for twin in self._iterations()[1:]:
            # The twin's residual is that of its own data, which differ by εe.
            response = self._signs @ (twin.residual - main.residual)
            freedom = response / self._progress.perturbation + len(self._signs)
        return {
            "residual": main.residual @ main.residual,
            "penalty": norms[self._penalty.groups.owned].sum(),
            "alignment": np.vdot(main.new_q, main.new_Lx),
            "y_error": y_error @ y_error,
            "x": main.new_x @ main.new_x,
            "x_change": main.x_change @ main.x_change,
            "Ax_change": main.Ax_change @ main.Ax_change,
            "Lx_change": _weighted_square(main.Lx_change, self._row_scales),
            "freedom": freedom,
            "error": self.local_error(),
        }

    def _estimate_gap(self, sums: Mapping[str, float]) -> float:
        """About how far the objective is above its minimum, relative to the objective.

        The duality gap has three terms: how far q is from the direction of Lx, how far λy is from
        the residual, and (Aᵀy + Lᵀq)ᵀ(x − the minimiser). The last needs the distance that x has
        still to go. That is taken to be what it covered in the second half of this stage, so the
        result is an estimate and not a bound.
        """
        state = self.state
        distance_left = sum(state.history["distance"][-(self._search.stage_length // 2 + 1) :])
        imbalance = sums["x_change"] ** 0.5 / self._primal_step
        gap = state.lam * (sums["penalty"] - sums["alignment"] + imbalance * distance_left)
        gap += sums["y_error"] / 2
        objective = max(state.history["objective"][-1], ROUNDING * self._progress.squared_data_norm)
        return gap / (objective or 1.0)

    def _rebalance(self, squared_x: float) -> None:
        now = self._main.variables
        earlier = self._at_last_rebalance
        steps = self._steps
        y_weight = steps.penalty_step / steps.data_step(self.state.lam)
        dual = _weighted_square(now.q - earlier.q, 1 / self._row_scales)
        dual += y_weight * np.sum((now.y - earlier.y) ** 2)
        primal, dual = self.team.max(self.team.sum([np.sum((now.x - earlier.x) ** 2), dual]))
        if primal > ROUNDING**2 * squared_x and dual > 0:
            steps.rebalance(float(primal) ** 0.5, float(dual) ** 0.5)
        earlier.copy_from(now)
        wait = max(WINDOW, int(REBALANCE_GROWTH * self._search.stage_length))
        self._progress.next_rebalance = self.state.iteration + wait


def _row_scales(penalty: Penalty) -> np.ndarray | float:
    """1 over the squared norm of L's rows, averaged over each group. It is 1 for rows of zeros."""
    assert penalty.operator is not None
    squares = penalty.operator.squared_row_norms
    if not isinstance(squares, np.ndarray):
        return 1 / squares
    groups = penalty.groups
    if not isinstance(groups, Singles):
        means = groups.squares(np.sqrt(squares)) / groups.squares(np.ones_like(squares))
        squares = np.empty_like(squares)
        groups.spread(means, squares)
    return 1 / np.where(squares > 0, squares, 1.0)


def _weighted_square(field: np.ndarray, weights: np.ndarray | float) -> float:
    """Σ weight·‖field‖² over this rank's positions."""
    if isinstance(weights, np.ndarray):
        return float(np.vdot(field * weights, field))
    return weights * float(np.vdot(field, field))
