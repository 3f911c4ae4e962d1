"""Applying the job's rule for λ or α to a projected problem."""

from dataclasses import dataclass

from .problem import Settings
from .projected.problem import Projected
from .projected.rules import RULES, AdaptiveWeight, Evidence
from .state import State


@dataclass
class Fallback:
    fallback_target: float = 0.0  # the misfit at the noise level that the data show, once in use


class Chooser:
    def __init__(self, settings: Settings, observations: int, state: State) -> None:
        self._settings, self._observations, self._state = settings, observations, state
        self._adaptive = state.keep(AdaptiveWeight())
        self.fallback = state.keep(Fallback())

    @property
    def target(self) -> float:
        """The misfit at the noise level: η√m, unless the data have overruled σ."""
        return self.fallback.fallback_target or self._settings.eta * self._observations**0.5

    @property
    def is_overruled(self) -> bool:
        return self.fallback.fallback_target > 0

    def notes(self, noise_known: bool) -> list[str]:
        if not self.is_overruled:
            return []
        shown = self.target / (self._settings.eta * self._observations**0.5)
        if noise_known:
            return [
                f"The data show noise of about {shown:.3g} times data.sigma, so the discrepancy "
                "principle was applied at that level instead. Error bars still use data.sigma: "
                "check it, the background and the model. To insist on it, set solver.eta."
            ]
        return [
            "No data.sigma was given, and the run had begun to amplify the noise. The data show "
            f"a sigma of about {shown:.3g}, and the solution is damped to that level. Set "
            "data.sigma if you know it, or solver.stop_early = false to go on undamped."
        ]

    def evidence(self, previous: float) -> Evidence:
        return Evidence(self.target, previous, self._settings.gcv_weight, self._adaptive)

    def choose(self, problem: Projected, given: object, evidence: Evidence) -> float:
        """The parameter: zero for None, the number given, or the choice of the rule named.

        A run that has met the noise with no rule, or with GCV, is damped back to the noise level.
        """
        if given in (None, "gcv", "wgcv") and self.is_overruled:
            given = "discrepancy"
        if not isinstance(given, str):
            value = given if isinstance(given, float) else 0.0
        else:
            value = RULES[given](problem, evidence)
        if "gcv" in self._settings.stop_rules:
            form = problem.diagonal
            free = max(self._observations - float(form.trace(value)), 1e-3)
            self._state.record(gcv=float(form.fit(value)) / free**2)
        return value
