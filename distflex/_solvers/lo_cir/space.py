"""The iteration of `lo-cir`. The package's docstring has the problem, the symbols and the steps."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._kernels import kernels
from ..gap import SmoothTerms, certify
from ..penalties.operator import MatrixOperator
from ..penalties.penalty import Penalty
from ..problem import Problem, Settings
from ..projected.problem import DiagonalForm
from ..space import Space, ratio, require_finite
from . import direction
from .continuation import Continuation
from .coupled import CoupledTerms
from .discrepancy import Discrepancy
from .drift import Drift
from .iterate import WINDOW, Iterate, Measures
from .scan import Scan
from .smooth_part import SmoothPart, misfit_after_step
from .threshold import Threshold

# The coherence counts only up to this. Beyond it, slowing λ further gains nothing.
LARGEST_COHERENCE = 50.0
# τ/max|x| falls to this multiple of the relative step, so that smoothing never limits accuracy ...
TAU_OVER_STEP = 0.01
# ... but not below this, where the weights would span more than the Gram matrices can hold.
SMALLEST_TAU = 1e-8
# With an operator or bounds, a small τ makes the direction's equations hard to solve. So
# τ/max|x| starts at this ...
COUPLED_FIRST_TAU = 1e-3
# ... and falls only to this multiple of the relative step.
COUPLED_TAU_OVER_STEP = 0.1
# A sparse part that dies away has settled once it is this fraction of its first size.
VANISHED = 1e-6
# The misfit is known only to this fraction of its first value.
MISFIT_ROUNDING = 1e-14
# Progress is judged against the noise, but against no less than this fraction of the objective.
LEAST_NOISE_SHARE = 1e-5

# The coefficients of z, Δ and x that give x itself.
_X_ITSELF = np.array([0.0, 0.0, 1.0])

Misfit = Callable[[np.ndarray], float]


class LoCirSpace(Space):
    """y is always the three coefficients of a step: the new Δ is y₀z + y₁Δ + y₂x."""

    tau_floor = SMALLEST_TAU
    tau_pace = TAU_OVER_STEP
    window = WINDOW
    keeps_bounds = True
    # A duality gap above this is reported. The gap of a smoothed iterate far overstates its error.
    loose_gap = 0.25

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        assert problem.penalty is not None
        self.penalty = problem.penalty
        state = self.state
        unknowns = self.A.unknowns
        self.Z = state.basis("Z", unknowns, 3, 3)  # z, Δ and x
        self.AZ = state.basis("AZ", self.A.data, 4, 4)  # Az, AΔ, Ax and r
        self.z, self.step, self.x = self.Z.rows
        self.Az, self.A_step, self.Ax, self.r = self.AZ.rows
        weighed = unknowns if self.penalty.operator is None else self.penalty.operator.positions
        self.weights = state.vector("weights", weighed)
        self.last_weights = state.vector("last_weights", weighed)
        self.D = state.vector("D", unknowns)
        self.H = state.vector("H", unknowns)
        self.measures = state.keep(Measures())
        self._drift = state.keep(Drift())
        self.smooth = None
        if settings.alpha is not None:
            self.smooth = SmoothPart(problem, settings, self.chooser, state, self.AZ.rows)
        self.iterate = Iterate(
            problem=problem,
            settings=settings,
            penalty=self.penalty,
            chooser=self.chooser,
            state=state,
            smoothing=self.smoothing,
            measures=self.measures,
            x=self.x,
            weights=self.weights,
            D=self.D,
        )
        self.lambda_rule = _make_rule(self.iterate)
        # Lx is about this much larger than x, and so is the τ that suits it.
        self._row_norm = _typical_row_norm(self.penalty)
        self.coupled = None
        if self.penalty.operator or (self.penalty.bounds and self.keeps_bounds):
            self.coupled = CoupledTerms(self.iterate, self._row_norm)
            self.tau_pace = COUPLED_TAU_OVER_STEP
            self.smoothing.tau_ratio = COUPLED_FIRST_TAU

        # These last only from one part of an iteration to the next.
        self._trial = unknowns.zeros()
        self._extremes = (0.0, 0.0)  # this rank's max g²/D and max|W²x|
        self._rule_statistics = np.zeros(0)
        self._data_norms = np.zeros(3)  # of Az, AΔ and Ax
        self._has_drifted = False
        self._gap = 0.0

    def start(self) -> None:
        self.r[:] = self.problem.b
        self.lambda_rule.start(self.pause)

    def expand(self) -> None:
        """Step 1: the gradient, the new direction z in its place, and Az."""
        gradient = self.problem.adjoint(self.r, self.z)
        self._rule_statistics = self.lambda_rule.local_statistics(gradient)
        if self.iterate.is_first:
            self._first_direction()
            return
        lam = self.lambda_rule.preconditioner_lambda
        if self.coupled is None:
            self._extremes = direction.make_direction(
                self.iterate, self.Z.rows, self.H, self.last_weights, lam
            )
        else:
            free = self.coupled.free_gradient(gradient)
            # Here the gradient does not show which λ the iterate has reached. An infinite
            # gradient of the penalty keeps it from holding the floor back.
            self._extremes = (float(np.max(free * free / self.D, initial=0.0)), np.inf)
            self.coupled.make_direction(gradient, lam)
        self.problem.forward(self.z, self.Az)

    def project(self) -> np.ndarray:
        """Steps 2 and 3: choose λ and solve, reweight at the result, and do both again."""
        local = self._local_majorant(self.x)
        local["data_gram"] = self.AZ.local_gram(None)
        if self.smooth is not None:
            local["smooth_products"] = self.smooth.expand()
        sums = self.team.sums(**local, rule=self._rule_statistics)
        for values in sums.values():
            require_finite(values)
        data_gram = sums["data_gram"]
        self._data_norms = np.sqrt(data_gram.diagonal()[:3])

        with self.team.clock("projected"):
            # A smooth part or bounds add terms to the fit, which the misfit must leave out.
            misfit: Misfit | None = None
            if self.smooth is not None:
                data_gram, misfit = self.smooth.eliminate(data_gram, sums["smooth_products"])
            elif self.coupled is not None:
                misfit = partial(misfit_after_step, data_gram)
            self.lambda_rule.update_floor(sums["rule"])

        y = self._solve_projected(data_gram, misfit, sums, start=np.zeros(3))
        trial = self.Z.combine(y + _X_ITSELF, self._trial)
        self._reweight(trial, self.state.tau)
        majorant = self.team.sums(**self._local_majorant(trial))
        return self._solve_projected(data_gram, misfit, majorant, start=y)

    def update(self, y: np.ndarray) -> None:
        """Step 4: move, reweight, and record the iteration."""
        step_norm, x_norm, self.peak, step_norm_in_D = kernels.descent_step(self.Z.rows, y, self.D)
        self.A_step *= y[1]
        self.A_step += y[0] * self.Az + y[2] * self.Ax
        self.Ax += self.A_step
        self.r -= self.A_step
        smooth_norm = 0.0
        if self.smooth is not None:
            self.measures.smooth_step, smooth_norm = self.smooth.update(y)
        self.set_tau()
        penalty_value = self._reweight(self.x, self.state.tau)

        # The norms here are squared.
        sums = self.team.sums(
            step=step_norm,
            x=x_norm,
            step_in_D=step_norm_in_D,
            A_step=self.A_step @ self.A_step,
            Ax=self.Ax @ self.Ax,
            r=self.r @ self.r,
            penalty=penalty_value,
            error=self.local_error(),
            freedom=self.lambda_rule.local_freedom(),
        )
        self.state.residual = sums["r"] ** 0.5
        self._drift.follow(y, self._data_norms, sums["Ax"] ** 0.5)
        self._has_drifted = self._drift.is_too_large(sums["A_step"] ** 0.5, sums["Ax"] ** 0.5)
        self._adapt_preconditioner(y, sums["A_step"], sums["step_in_D"])
        self._record_gain(sums["r"], smooth_norm, sums["penalty"])
        vanished = (VANISHED * self.smoothing.first_scale) ** 2
        step = max(ratio(sums["step"], max(sums["x"], vanished)), self.measures.smooth_step)
        self.conclude(step, smooth_norm, sums["penalty"], sums["error"])
        self.lambda_rule.after_step(sums["freedom"])

    def proposals(self) -> dict[str, float]:
        mine = {
            "squared_gradient": self._extremes[0],
            "penalty_gradient": self._extremes[1],
            "score": self.lambda_rule.largest_score,
            "has_drifted": self._has_drifted,
        }
        return super().proposals() | mine | self.lambda_rule.proposals()

    def restart(self, agreed: Mapping[str, float]) -> None:
        super().restart(agreed)
        self.measures.largest_gradient = agreed["squared_gradient"] ** 0.5
        self.measures.largest_penalty_gradient = agreed["penalty_gradient"]
        self.measures.largest_score = agreed["score"]
        self.state.scale = max(self.state.scale, self.lambda_rule.least_scale())
        self.lambda_rule.act_on(agreed)
        if agreed["has_drifted"]:
            self._recompute_products()

    def settled(self) -> bool:
        """Small steps may still be steady progress, which shows in the objective when the noise
        is low. So the objective must also have stopped falling, in units of the noise."""
        if not super().settled() or not self.lambda_rule.has_arrived():
            return False
        history = self.state.history
        tolerance = self.settings.tolerance
        if self.problem.noise_known:
            noise = float(self.problem.observations)
        else:
            rounding = (MISFIT_ROUNDING * history["residual_norm"][0]) ** 2 / tolerance
            noise = max(self.state.residual**2, rounding)
        noise = max(noise, LEAST_NOISE_SHARE * history["objective"][-1])
        return sum(history["gain"][-self.window :]) <= tolerance * noise

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        if self.smooth is None:
            return None, self._within_bounds()
        return self.smooth.field(), self._within_bounds()

    def smooth_dual(self) -> np.ndarray:
        """Q⁻¹ξ."""
        assert self.smooth is not None
        return self.smooth.dual()

    def admits_prior(self) -> bool:
        return self.penalty.bounds is None or self.penalty.bounds.holds_zero

    def measure_gradient(self, out: np.ndarray) -> SmoothTerms | None:
        """Put Aᵀr in `out`, and return what a smooth part adds to the duality gap."""
        self.A.adjoint(self.r, out)
        terms = None
        if self.smooth is not None:
            terms = self.smooth.gap_terms(out)
        out[:] = self.problem.analysis(out)
        return terms

    def findings(self) -> dict[str, Any]:
        x = self._within_bounds()
        if self.penalty.bounds is not None and self.team.any(np.any(x != self.x)):
            findings = certify(self, x, None)  # Clipping has moved x, so r is not its residual.
        else:
            findings = certify(self, x, self.measure_gradient)
        self._gap = findings.get("duality_gap", 0.0)
        return findings

    def notes(self) -> list[str]:
        notes = self.chooser.notes(self.problem.noise_known)
        notes += self.lambda_rule.notes()
        stop = self.state.stop
        if stop is not None and stop.status != "interrupted" and self._gap > self.loose_gap:
            notes.append(
                f"The objective may be up to {100 * self._gap:.2g}% above its minimum. For an "
                "exact answer, leave out solver.method and solver.stop_rules, and raise "
                "solver.max_iterations if that was reached."
            )
        return notes

    def sparse_variances(self) -> np.ndarray:
        return 1 / (self.state.lam * self.weights)

    def effects(self) -> np.ndarray | None:
        return self.lambda_rule.effects()

    def _first_direction(self) -> None:
        """z = g/D. It also shows the coherence of A, the size of x, and λ_max."""
        state = self.state
        rule = self.lambda_rule
        z = self.z
        largest_gradient = direction.measure_brightness(self.iterate, z, rule.group_weights, self.H)
        z /= self.D
        self.problem.forward(z, self.Az)
        norm_in_D, norm_in_A = self.team.sum([z @ (self.D * z), self.Az @ self.Az])
        coherence = float(np.clip(norm_in_A / (norm_in_D or 1.0), 1.0, LARGEST_COHERENCE))
        self.measures.coherence = coherence
        self.measures.curvature = coherence

        # Take max|x| to be that of the best multiple of z.
        state.scale = self.team.peak(z) * norm_in_D / (norm_in_A or np.inf)
        self.smoothing.first_scale = state.scale
        self.exhausted = state.scale == 0
        size = state.scale or 1.0
        weight = self.penalty.typical_weight(size)
        self.weights[:] = weight * self._row_norm ** (self.penalty.p - 2)
        # At λ_max, the penalty's gradient λW²x balances the largest gradient of the misfit.
        rule.begin(largest_gradient / (size * weight * self._row_norm**self.penalty.p))
        if self.problem.guess is not None and not self.exhausted:
            self._take_guess(self.problem.coefficients(self.problem.guess))
        elif rule.group_weights is not None:
            self._reweight(self.x, size)
        self.set_tau()

    def _take_guess(self, guess: np.ndarray) -> None:
        self.x[:] = guess
        self.r -= self.problem.forward(guess, self.Ax)
        self.state.scale = self.team.peak(guess)
        self.set_tau()
        penalty_value = self._reweight(guess, self.state.tau)
        overlap, penalty_value = self.team.sum([self.r @ self.Ax, penalty_value])
        # A minimiser has xᵀg = λxᵀ∇P(x), which is rᵀAx = λpP(x). That gives the guess's own λ.
        self.lambda_rule.skip_to(overlap / (self.penalty.p * penalty_value))

    def _local_majorant(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """This rank's part of the small matrices of the penalty, and of the bounds at `point`."""
        if self.coupled is None:
            return {"penalty_gram": self.Z.local_gram(self.weights)}
        return {
            "penalty_gram": self.coupled.local_penalty_gram(self.Z.rows),
            "bounds_gram": self.coupled.local_bounds_gram(self.Z.rows, point),
        }

    def _solve_projected(
        self,
        data_gram: np.ndarray,
        misfit: Misfit | None,
        majorant: Mapping[str, np.ndarray],
        start: np.ndarray,
    ) -> np.ndarray:
        """Choose λ, and minimise ‖r − A[z Δ x]y‖² + λ‖W(x + [z Δ x]y)‖² over y."""
        penalty_gram = majorant["penalty_gram"]
        with self.team.clock("projected"):
            fit = data_gram + majorant.get("bounds_gram", 0.0)
            projected = DiagonalForm.from_grams(
                fit_gram=fit[:3, :3],
                fit_side=fit[3, :3],
                squared_misfit=fit[3, 3],
                penalty_gram=penalty_gram,
                penalty_side=penalty_gram[2],
                rows=self.problem.observations,
            )
            projected.misfit = misfit
            self.state.lam = self.lambda_rule.choose(projected)
            y = projected.solve(self.state.lam)
        if self.coupled is None:
            return y
        hessian = data_gram[:3, :3] + self.state.lam * penalty_gram
        descent = data_gram[3, :3] - self.state.lam * penalty_gram[2]
        return self.coupled.line_search(
            self.Z.rows, start, y, lambda y: y @ (hessian @ y / 2 - descent)
        )

    def _reweight(self, x: np.ndarray, tau: float) -> float:
        """Set W² at x, and return this rank's part of P(x)."""
        rule = self.lambda_rule
        return self.penalty.weigh(
            x, tau * self._row_norm, self.weights, rule.group_weights, rule.descent.debiasing
        )

    def _adapt_preconditioner(self, y: np.ndarray, norm_in_A: float, norm_in_D: float) -> None:
        """The norms are ‖AΔ‖² and ΔᵀDΔ, for the step just taken."""
        measures = self.measures
        if self.iterate.is_first:
            self.last_weights[:] = self.weights
        else:
            measures.gradient_step = direction.adapted_gradient_step(measures.gradient_step, y[0])
        if norm_in_A > 0 and norm_in_D > 0:
            measures.curvature = norm_in_A / norm_in_D

    def _record_gain(self, squared_misfit: float, smooth_norm: float, penalty_value: float) -> None:
        """The gain is how far the objective fell, with both iterates judged at the new λ and α."""
        measures = self.measures
        before = [measures.squared_misfit, measures.smooth_norm, measures.penalty_value]
        after = [squared_misfit, smooth_norm, penalty_value]
        factors = np.array([0.5, self.state.alpha / 2, self.state.lam])
        self.state.record(gain=factors @ np.subtract(before, after))
        measures.squared_misfit = squared_misfit
        measures.smooth_norm = smooth_norm
        measures.penalty_value = penalty_value

    def _recompute_products(self) -> None:
        self.problem.forward(self.step, self.A_step)
        self.r += self.Ax
        self.r -= self.problem.forward(self.x, self.Ax)
        self._drift.clear()

    def _within_bounds(self) -> np.ndarray:
        """x, with its small violations of the bounds clipped."""
        bounds = self.penalty.bounds
        if bounds is None:
            return self.x
        return self.problem.coefficients(bounds.clip(self.problem.synthesis(self.x)))


def _typical_row_norm(penalty: Penalty) -> float:
    """That of a user's operator, and else 1. Collective."""
    operator = penalty.operator
    if not isinstance(operator, MatrixOperator):
        return 1.0
    total = operator.positions.team.sum([np.sum(operator.squared_row_norms)])[0]
    return float(total / operator.positions.size) ** 0.5


def _make_rule(iterate: Iterate) -> Continuation:
    given = iterate.settings.lam
    if not isinstance(given, str):
        return Continuation(iterate)
    if given in ("discrepancy", "secant"):
        return Discrepancy(iterate)
    if given == "threshold":
        return Threshold(iterate)
    return Scan(iterate)
