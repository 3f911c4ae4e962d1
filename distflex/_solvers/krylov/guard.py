"""Keeping a Krylov method out of the noise when σ is missing or too small.

A run's own records tell when it may be fitting noise, but cannot prove it: its space adapts to b,
so it fits far more modes than it has columns. A suspect run therefore measures the noise in the
data, and if that overrules σ, the discrepancy principle goes on with the measured level.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..._parallel.basis import Basis
from ..._parallel.random import noise
from ..problem import Problem, Settings
from ..projected.floor import Floor, Spectrum, bracket, find_floor
from ..space import Space
from ..state import Stop
from ..stopping import proposed_stop

# The floor still holds a little signal, so it must exceed σ by this factor to overrule it.
_MARGIN = 1.05
# Lanczos's process keeps at most this many numbers to reorthogonalise against.
_KEPT = 2**21


@dataclass
class Reviews:
    reviewed_at: int = 0  # the last iteration at which the noise was measured
    target_met: bool = False
    noise_suspected: float = 0.0  # a measured σ that was too doubtful to act on


class GuardedSpace(Space):
    """A subclass records each iterate's norm as `size`."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.reviews = self.state.keep(Reviews())
        self._is_penalised = self.method.penalty != "none"
        if not self._is_penalised:
            at_risk = "discrepancy" in settings.stop_rules or not problem.noise_known
        elif problem.noise_known:
            at_risk = settings.rule in ("discrepancy", "secant")
        else:
            at_risk = settings.rule in ("gcv", "wgcv") and not self.method.takes_sparse
        self._is_watched = at_risk and settings.guarded and bool(settings.stop_rules)

    def next_cycle(self, agreed: Mapping[str, float]) -> None:
        """Restart, if the method does."""

    def start_again(self) -> None:
        """Forget a flexible basis, whose weights have come from iterates that fit the noise."""
        raise NotImplementedError

    def proposals(self) -> dict[str, float]:
        met = self.state.residual <= (1 + 1e-4) * self.target and self.problem.noise_known
        return super().proposals() | {"met": met, "suspect": self._is_suspect()}

    def restart(self, agreed: Mapping[str, float]) -> None:
        super().restart(agreed)
        state, reviews, stop = self.state, self.reviews, self.state.stop
        ended = stop is not None and stop.status == "converged"
        at_cap = state.iteration >= self.settings.max_iterations
        due = ended or at_cap or agreed["met"] or state.iteration >= 4 * max(reviews.reviewed_at, 4)
        # A flexible method needs further iterations to act on what is found.
        due = due and not (at_cap and self.method.takes_sparse)
        if not (due and agreed["suspect"]):
            reviews.target_met |= bool(agreed["met"])
            self.next_cycle(agreed)
            return
        # The measurement may be interrupted, and must then leave a state that can go on.
        state.stop, state.products = None, self.A.products
        self.next_cycle(agreed)
        with self.uncounted():
            self._review(unmet=ended and not agreed["met"])
        reviews.reviewed_at, reviews.target_met = state.iteration, bool(agreed["met"])
        state.stop = self._after_fallback(stop) if self.chooser.is_overruled else stop

    def notes(self) -> list[str]:
        is_bare = not (self._is_penalised or self.problem.noise_known or self.chooser.is_overruled)
        if is_bare and self.reviews.reviewed_at and not self.reviews.noise_suspected:
            return [
                "With no sigma and no prior, this is plain least squares, which here amplifies any "
                "noise in the data. Unless they are exact, set data.sigma."
            ]
        if self.chooser.is_overruled or not self.reviews.noise_suspected:
            return self.chooser.notes(self.problem.noise_known)
        return [
            f"The data look like noise with a sigma of about {self.reviews.noise_suspected:.3g}, "
            "which this solution would amplify. Unless they are exact, set data.sigma."
        ]

    def _is_suspect(self) -> bool:
        """Whether the misfit has all but stopped falling, or the solution keeps growing."""
        k, history = self.state.iteration, self.state.history
        if not self._is_watched or self.chooser.is_overruled or self.reviews.target_met or k < 4:
            return False
        sizes, misfits = history["size"], history["residual_norm"]
        if not self.problem.noise_known:
            return sizes[-1] >= 1.15 * sizes[k // 3]
        # A sparse prior is harmed by a smaller error in σ than a smooth one.
        slow = misfits[k // 2 - 1] <= (1.3 if self.method.takes_sparse else 1.1) * misfits[-1]
        return slow or sizes[-1] * misfits[-1] >= 1.15 * sizes[k // 3] * misfits[k // 3]

    def _review(self, unmet: bool) -> None:
        """`unmet` says that the run has converged to a misfit above the target."""
        problem, eta = self.problem, self.settings.eta
        length, root = self.team.norm(problem.b), problem.observations**0.5
        # Arnoldi's process reaches the weak modes in far fewer steps than Lanczos's does.
        reach = self.state.iteration * (4 if self.method.process == "arnoldi" else 1)
        floor = self._measure(max(reach, 48))
        if floor is None:
            return
        # Exact data can be white from the first mode on, so only a floor far below them counts.
        share = floor.sigma * root / length
        amplified = floor.growth >= (1.5 if floor.modes >= 6 else 100)
        if self._is_penalised and not problem.noise_known:
            # GCV on the projected problem has failed only if it fits more than the true GCV.
            amplified = amplified and self.state.residual < floor.misfit
        adopt = amplified and share <= 0.35
        if problem.noise_known:
            too_small = floor.sigma > _MARGIN * eta * np.exp(2 * floor.spread)
            if self._is_penalised or floor.growth >= 1.1:
                adopt = adopt or unmet or floor.sigma <= 2 * eta
            adopt = adopt and (too_small or self.target < floor.misfit)
        target = max(eta * floor.sigma * root, floor.misfit)
        adopt = adopt and target < length
        warn = amplified and share <= 0.9 and not problem.noise_known
        # Every rank must take the same decision.
        target, suspected = self.team.broadcast((target * adopt, floor.sigma * warn))
        self.chooser.fallback.fallback_target = float(target)
        self.reviews.noise_suspected = float(suspected)

    def _measure(self, steps: int) -> Floor | None:
        """Run Lanczos's process on b and on white noise, until σ is vindicated or for `steps`."""
        problem, data = self.problem, self.A.data
        chains = [self._lanczos(u, steps) for u in (problem.b, noise(data, seed=7, signs=True))]
        for signal, white in zip(*chains, strict=True):
            bound, floor = self.team.broadcast(
                find_floor(signal, white, data.size - problem.observations)
            )
            if problem.noise_known and bound <= self.settings.eta:
                return None
        return floor

    def _lanczos(self, start: np.ndarray, steps: int) -> Iterator[tuple[Spectrum, Spectrum]]:
        """The spectrum of `start` under AQAᵀ, after 8, 16, 32, … steps and after the last."""
        A, team = self.A, self.team
        kept = Basis(A.data, min(steps, _KEPT // A.data.size))
        total = team.dot(start, start)
        u, before = start / total**0.5, A.data.zeros()
        main: list[float] = []
        beside: list[float] = []
        for step in range(1, steps + 1):
            self.pause()
            if not beside or beside[-1]:
                w = A.forward(self.problem.Q(A.adjoint(u)))
                main.append(team.dot(u, w))
                w -= main[-1] * u + (beside[-1] * before if beside else 0.0)
                if kept.count < kept.capacity:
                    kept.spare[:] = u
                    kept.count += 1
                kept.combine(-team.sum(kept.local_dots(w))[:-1], w, keep=1.0)
                norm = team.norm(w)
                beside.append(0.0 if team.any(norm <= 1e-14 * max(main)) else norm)
                u, before = w / (norm or 1.0), u
            if step == steps or (step >= 8 and step.bit_count() == 1):
                yield bracket(np.array(main), np.array(beside), total)

    def _after_fallback(self, stop: Stop | None) -> Stop | None:
        """Make for the new target. A plain Krylov space already holds the answer for it."""
        if stop is not None and stop.status == "converged":
            stop = None
        if self.method.takes_sparse:
            self.start_again()
            return stop
        for values in self.state.history.values():
            del values[self.state.iteration - 1 :]
        self.update(self.project())
        return self.team.broadcast(proposed_stop(self)) or stop
