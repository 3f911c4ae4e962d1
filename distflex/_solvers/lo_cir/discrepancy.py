"""The discrepancy principle in `lo-cir`: choose λ so that the misfit equals the noise level.

The *target* is the misfit ‖r‖ = η√m, where η is a little above 1. The misfit of the projected
problem rises with λ, so in each solve there are two cases:

- With λ at the floor (`continuation.py`), the misfit is still above the target. λ is then the
  floor. This is the case early in the run.
- With λ at the floor, the misfit would be below the target. λ is then the larger value that meets
  the target. This is the case from then on, and λ settles as x does.

If the job's σ is too small, the target can be met only by fitting noise, and λ would keep falling.
`LowerLambdaTrial` notices that, and raises the target. A job that gives `solver.eta` turns it off.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..projected import rules
from ..projected.problem import DiagonalForm
from ..state import stored_as
from .continuation import Continuation
from .iterate import WINDOW, Iterate

# A misfit this little above the target has met it. The root search is far more exact.
TARGET_TOLERANCE = 1e-6
# A misfit that varies by less than this fraction while λ falls is that of least squares.
CONSTANT_MISFIT = 1e-7
# λ is at most this multiple of λ_max. Where a smooth part fits the data alone, no λ would raise
# the misfit to the target.
HIGHEST_LAMBDA = 4

# A largest gradient below this multiple of pure noise's suggests that σ is too small.
OVERFIT_GRADIENT = 0.9
# The trial lowers λ by this factor: enough for the misfit to follow if it holds signal.
TRIAL_FACTOR = 0.33
# λ counts as being at the trial's value within this factor, which allows for rounding.
AT_TRIAL_LAMBDA = 1.001
# A misfit that falls below this fraction in the trial still held signal.
SIGNAL_MISFIT = 0.8
# The new target is this multiple of the suspect misfit, since some noise was fitted by then.
TARGET_MARGIN = 1.06


class Discrepancy(Continuation):
    """The rules `discrepancy` and `secant`. The second takes one secant step towards the target in
    each solve, where the first finds the root."""

    def __init__(self, iterate: Iterate) -> None:
        super().__init__(iterate)
        self._trial = LowerLambdaTrial(iterate)

    def update_floor(self, sums: np.ndarray) -> None:
        super().update_floor(sums)
        if self._trial.is_running:
            self.descent.floor = max(self.descent.floor, self._trial.trial_lambda)

    def least_descent_factor(self) -> float:
        """The misfit falls at most in proportion to λ. So a floor that falls by no more than
        target/misfit does not pass the λ that is sought."""
        return min(1.0, self.iterate.chooser.target / (self.state.residual or 1.0))

    def choose(self, projected: DiagonalForm) -> float:
        floor = self.descent.floor
        inputs = self.iterate.chooser.rule_inputs(self.state.lam)
        if projected.residual(floor) >= inputs.target:
            lam = floor
        elif self.iterate.settings.lam == "discrepancy":
            lam = rules.discrepancy(projected, inputs, floor)
        else:
            inputs.previous = max(self.state.lam, floor)
            lam = max(floor, rules.secant(projected, inputs))
        return min(lam, HIGHEST_LAMBDA * self.descent.lambda_max)

    def proposals(self) -> dict[str, float]:
        return self._trial.proposals()

    def act_on(self, agreed: Mapping[str, float]) -> None:
        self._trial.act_on(agreed)

    def has_arrived(self) -> bool:
        """λ is final at the target, or else where a lower λ no longer changes the misfit."""
        if _meets_target(self.iterate):
            return True
        if self._trial.is_running:
            return False
        misfits = self.iterate.recent_misfits()
        return max(misfits) - min(misfits) <= CONSTANT_MISFIT * misfits[-1]


@dataclass
class SuspectPoint:
    """The λ and the misfit at which the residual first looked overfitted, or zeros."""

    lam: float = stored_as("doubted_lambda", 0.0)
    misfit: float = stored_as("doubted_residual", 0.0)
    trial_iterations: int = stored_as("doubt_held", 0)  # those spent at the trial's λ


class LowerLambdaTrial:
    """Decides whether σ is too small, while the misfit is above the target.

    1. If r were pure noise, each |g|/√D would be about ‖r‖/√m, and the largest several times
       that. So if even the largest is below ‖r‖/√m, x has already fitted some noise. Suspect σ
       then, and remember this λ and misfit.
    2. Let λ fall to a third of that, and hold it there for ten iterations.
    3. If the misfit falls by a fifth, it did hold signal: drop the suspicion, and go on down.
       If not, it was noise: raise the target to just above the remembered misfit.
       λ then rises to meet the new target, and the user gets a warning.
    """

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self.suspect = iterate.state.keep(SuspectPoint())

    @property
    def is_running(self) -> bool:
        return self.suspect.lam > 0 and not self._iterate.chooser.is_overruled

    @property
    def trial_lambda(self) -> float:
        return TRIAL_FACTOR * self.suspect.lam

    def proposals(self) -> dict[str, float]:
        iterate = self._iterate
        suspect = self.suspect
        if not iterate.chooser.may_overrule or _meets_target(iterate):
            return {"looks_overfitted": False, "held_signal": False, "trial_is_over": False}
        return {
            "looks_overfitted": suspect.lam == 0 and _looks_overfitted(iterate),
            "held_signal": iterate.state.residual < SIGNAL_MISFIT * suspect.misfit,
            "trial_is_over": suspect.trial_iterations >= WINDOW,
        }

    def act_on(self, agreed: Mapping[str, float]) -> None:
        suspect = self.suspect
        state = self._iterate.state
        if agreed["looks_overfitted"]:
            suspect.lam = state.lam
            suspect.misfit = state.residual
        elif agreed["held_signal"]:
            suspect.lam = 0.0
            suspect.misfit = 0.0
            suspect.trial_iterations = 0
        elif agreed["trial_is_over"]:
            self._iterate.chooser.overrule(TARGET_MARGIN * suspect.misfit)
        if 0 < state.lam <= AT_TRIAL_LAMBDA * self.trial_lambda:
            suspect.trial_iterations += 1


def _meets_target(iterate: Iterate) -> bool:
    return iterate.state.residual <= (1 + TARGET_TOLERANCE) * iterate.chooser.target


def _looks_overfitted(iterate: Iterate) -> bool:
    """Whether the largest |g|/√D is below what is typical if r is white noise."""
    typical = iterate.state.residual / iterate.problem.observations**0.5
    return 0 < iterate.measures.largest_gradient < OVERFIT_GRADIENT * typical
