"""Applying the job's rule for λ or α, and keeping the noise level at which the rules aim.

The discrepancy principle aims at the *target*: the misfit η√m that m whitened observations have
from noise alone. If the job's σ is too small, only a solution that fits noise can meet it. A solver
that finds so *overrules* σ here. The target then becomes the noise level that the data show, and
the user gets a warning. A job that gives `solver.eta` is never overruled.

The target, the permission and the warning are the same for all solvers. The evidence is not, since
each can see something that the others cannot:

    krylov/guard.py           the spectrum of the data levels off at the noise
    working_set/search.py     GCV passes its minimum, with the nonzeros as degrees of freedom
    lo_cir/discrepancy.py     the gradient looks like noise, and a lower λ hardly lowers the misfit
"""

from dataclasses import dataclass

from .._notes import WarningNote
from .problem import Settings
from .projected.problem import Projected
from .projected.rules import RULES, AdaptiveWeight, RuleInputs
from .state import State, stored_as

# GCV divides by the degrees of freedom that are left. This keeps it finite when none are.
LEAST_FREEDOM_LEFT = 1e-3


@dataclass
class Overruling:
    target: float = stored_as("fallback_target", 0.0)  # 0 while the job's σ stands


class Chooser:
    def __init__(self, settings: Settings, observations: int, state: State) -> None:
        self._settings = settings
        self._observations = observations
        self._state = state
        self._adaptive = state.keep(AdaptiveWeight())
        self._overruling = state.keep(Overruling())

    @property
    def target(self) -> float:
        """The misfit at the noise level."""
        return self._overruling.target or self._stated_target

    @property
    def is_overruled(self) -> bool:
        return self._overruling.target > 0

    @property
    def may_overrule(self) -> bool:
        """σ is overruled at most once, and only if the job leaves η to us."""
        return self._settings.guarded and not self.is_overruled

    def overrule(self, target: float) -> None:
        """Aim at this misfit from now on. With 0, go back to the job's σ."""
        self._overruling.target = target

    def notes(self, noise_known: bool) -> list[str]:
        if not self.is_overruled:
            return []
        shown = self.target / self._stated_target
        if noise_known:
            text = (
                f"The data show noise of about {shown:.3g} times data.sigma, so the discrepancy "
                "principle was applied at that level instead. Error bars still use data.sigma: "
                "check it, the background and the model. To insist on it, set solver.eta."
            )
        else:
            text = (
                "No data.sigma was given, and the run had begun to amplify the noise. The data "
                f"show a sigma of about {shown:.3g}, and the solution is damped to that level. Set "
                "data.sigma if you know it, or solver.stop_early = false to go on undamped."
            )
        return [WarningNote(text)]

    def rule_inputs(self, previous: float) -> RuleInputs:
        """`previous` is the parameter's value in the last iteration."""
        return RuleInputs(self.target, previous, self._settings.gcv_weight, self._adaptive)

    def choose(self, problem: Projected, given: object, inputs: RuleInputs) -> float:
        """The parameter: zero for None, the number given, or the choice of the rule named."""
        if self.is_overruled and given in (None, "gcv", "wgcv"):
            # The run has met the noise, so damp it back to the level that was measured.
            given = "discrepancy"
        if isinstance(given, str):
            value = RULES[given](problem, inputs)
        elif isinstance(given, float):
            value = given
        else:
            value = 0.0
        if "gcv" in self._settings.stop_rules:
            self._record_gcv(problem, value)
        return value

    @property
    def _stated_target(self) -> float:
        return self._settings.eta * self._observations**0.5

    def _record_gcv(self, problem: Projected, value: float) -> None:
        """Record the whole problem's GCV score, for the stopping rule of that name."""
        form = problem.diagonal
        freedom_left = max(self._observations - float(form.trace(value)), LEAST_FREEDOM_LEFT)
        self._state.record(gcv=float(form.fit(value)) / freedom_left**2)
