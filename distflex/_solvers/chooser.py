"""Applying the job's rule for λ or α to a projected problem."""

from .._projected.problem import Projected
from .._projected.rules import RULES, AdaptiveWeight, Evidence
from .problem import Settings
from .state import State


class Chooser:
    """`target` is the misfit at the noise level, η√m."""

    def __init__(self, settings: Settings, observations: int, state: State) -> None:
        self._settings, self._observations, self._state = settings, observations, state
        self._adaptive = state.keep(AdaptiveWeight())
        self.target = settings.eta * observations**0.5

    def evidence(self, previous: float) -> Evidence:
        return Evidence(self.target, previous, self._settings.gcv_weight, self._adaptive)

    def choose(self, problem: Projected, given: object, evidence: Evidence) -> float:
        """The parameter: zero for None, the number given, or the choice of the rule named."""
        if not isinstance(given, str):
            value = given if isinstance(given, float) else 0.0
        else:
            value = RULES[given](problem, evidence)
        if "gcv" in self._settings.stop_rules:
            form = problem.diagonal
            free = max(self._observations - float(form.trace(value)), 1e-3)
            self._state.record(gcv=float(form.fit(value)) / free**2)
        return value
