"""The loop over passes. To the rest of the program, all the passes together look like one space.

    1. Let each fit change the job's problem, and make the method's space for the result.
    2. Run the usual loop on that space. Its iterations are added to the run's count and history.
    3. Let each fit review the answer. Stop if all accept it, and else go back to 1.

The present pass's state is a piece of work within the run's own, so checkpoints hold both.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from ..._notes import WarningNote
from ..loop import Observer, iterate
from ..space import Space
from ..state import State, Stop
from .fit import Answer, DataFit, GaussianProblem, Parts

Fit = TypeVar("Fit", bound=DataFit)

# The name under which a run's state holds the work of its fits.
PASSES = "passes"
# The fits settle within about fifteen passes, so one that takes this many is cycling.
MAX_PASSES = 60

# What is copied from a pass's history to the run's.
_HISTORY = ("residual_norm", "lambda", "alpha", "objective", "products", "step", "tau", "error")


@dataclass
class PassCount:
    passes_done: int = 0
    iterations_before: int = 0  # those of the run before the present pass
    is_accepted: bool = False  # whether the fits have accepted the present pass's answer
    has_guess: bool = False  # whether the vector "guess" holds the last pass's sparse part


class Passes(Space):
    """It takes the place of `plain`, the space for the job's own problem, and takes over its state.

    `signal` is b before it was whitened. `make_fits` gets the state in which the fits are to keep
    their work. A pass has at most `plain.settings.max_iterations`, and the run `max_iterations`.
    """

    def __init__(
        self,
        plain: Space,
        signal: np.ndarray,
        make_fits: Callable[[State], Sequence[DataFit]],
        max_iterations: int,
    ) -> None:
        super().__init__(plain.problem, plain.settings)
        self.state = plain.state
        self.tally = plain.tally
        self.state.bases.clear()  # The plain space is not used again.
        problem = self.problem
        self._job_problem = GaussianProblem(
            signal,
            problem.A.noise,
            problem.observations,
            problem.covariance,
            self.settings,
            problem.truth,
        )
        self._job_guess = problem.guess
        self._max_iterations = max_iterations
        self._saved = self.state.work(PASSES)
        # A checkpoint's count replaces this one. Without one, a plain solve may have gone before.
        self._count = self._saved.keep(PassCount(iterations_before=self.state.iteration))
        self._seconds_before = 0.0  # those of the run before the present pass
        self.fits = make_fits(self._saved)

    def open(self) -> None:
        """Set up the present pass, and carry on with it if a checkpoint held it. Collective."""
        gaussian = replace(self._job_problem)
        for fit in self.fits:
            fit.prepare(gaussian)
        problem = self.problem
        problem.A.noise = gaussian.noise
        problem.b = gaussian.noise.whiten(gaussian.signal)
        problem.observations = gaussian.observations
        problem.covariance = gaussian.covariance
        problem.truth = gaussian.truth
        problem.guess = self._job_guess
        if gaussian.starts_warm and self._count.has_guess:
            problem.guess = self._saved.vector("guess", self.A.unknowns)

        self._gaussian = gaussian
        self.inner = gaussian.make_space(problem, gaussian.settings)
        self.inner.tally = self.tally
        self.inner.pause = self._pause
        self.inner.report = self.report
        loaded = self._saved.works.get("pass")
        if loaded is not None and (loaded.iteration or loaded.stop):
            self.inner.state.take_over(loaded)
        elif loaded is not None:
            self.inner.state.works = loaded.works  # such as a factorisation that its start began
        self._saved.works["pass"] = self.inner.state

    def run(self, observer: Observer) -> None:
        """What `loop.iterate` is to any other space."""
        state = self.state
        if self._count.is_accepted and self.has_converged:
            return
        if self._count.is_accepted:  # The run has been resumed with stricter limits.
            self._next_pass()
        state.stop = None
        while state.stop is None:
            self._seconds_before = state.seconds - self.inner.state.seconds
            relay = _Relay(self, observer)
            if not self.is_at_cap and not self.team.any(self.may_cut_pass()):
                iterate(self.inner, relay)
                self.follow_pass()
            state.stop = self._early_stop(relay.stop) or self._review()
        if self.problem.truth is not None and state.iteration:
            self._record_error()

    def fit(self, kind: type[Fit]) -> Fit | None:
        """The run's fit of this kind, if it has one."""
        return next((fit for fit in self.fits if isinstance(fit, kind)), None)

    @property
    def is_at_cap(self) -> bool:
        return self.state.iteration >= self._max_iterations

    def may_cut_pass(self) -> bool:
        return any(fit.has_seen_enough(self.inner) for fit in self.fits)

    def follow_pass(self) -> None:
        """Bring the run's numbers and history up to the present pass's."""
        state = self.state
        inner = self.inner.state
        state.iteration = self._count.iterations_before + inner.iteration
        state.products = self.A.products
        state.seconds = self._seconds_before + inner.seconds
        state.lam = inner.lam
        state.alpha = inner.alpha
        state.residual = inner.residual
        for name in _HISTORY:
            if inner.history.get(name):
                values = state.history.setdefault(name, [])
                del values[state.iteration - 1 :]
                while len(values) < state.iteration - 1:
                    values.append(np.nan)
                values.append(inner.history[name][-1])

    def _early_stop(self, outside_stop: Stop | None) -> Stop | None:
        """Why the run ends before the present pass is reviewed. A resumed run goes on from here."""
        # The loop hides a request to stop if the pass converges in the same iteration.
        asked = self.team.maxima(
            signal=outside_stop is Stop.INTERRUPTED, callback=outside_stop is Stop.CALLBACK
        )
        if self.is_at_cap or self._count.passes_done + 1 >= MAX_PASSES:
            return Stop.MAX_ITERATIONS
        if asked["callback"]:
            return Stop.CALLBACK
        if asked["signal"]:
            return Stop.INTERRUPTED
        return None

    def _review(self) -> Stop | None:
        """If the fits accept the pass's answer, return why the pass ended. Else open the next."""
        began = perf_counter()
        signal = self._job_problem.signal
        answer = Answer(self.inner, self._gaussian, signal, self.inner.solution(), self._pause)
        # In reverse, so that a fit which changed the problem last can correct x for the others.
        verdicts = [fit.review(answer) for fit in reversed(self.fits)]
        self.state.products = self.A.products
        self.state.seconds += perf_counter() - began
        if all(verdicts):
            self._count.is_accepted = True
            return self.inner.state.stop
        self._next_pass()
        return None

    def _next_pass(self) -> None:
        count = self._count
        # Of the methods, only these two gain by a guess and reach the same answer from any.
        if self.method.process == "gradient":
            _, sparse = self.inner.parts()
            assert sparse is not None
            guess = self._saved.vector("guess", self.A.unknowns)
            guess[:] = self.problem.synthesis(sparse)
            count.has_guess = self.team.any(guess.any())
        count.passes_done += 1
        count.iterations_before = self.state.iteration
        count.is_accepted = False
        self._saved.drop("pass")
        self.open()

    def _pause(self) -> None:
        self.state.products = self.A.products
        self.pause()

    def _record_error(self) -> None:
        """A pass's errors are those of its Gaussian problem. Make the last that of the solution."""
        with self.uncounted():
            miss = self.problem.where_known(self.solution() - self._job_problem.truth)
        errors = self.state.history.get("error")
        if errors:
            errors[-1] = self.team.norm(miss) / self.problem.truth_norm

    # The results are those of the present pass, as the fits correct them.

    @property
    def target(self) -> float:
        if self.settings.rule and not self.inner.settings.rule:
            return self.state.residual  # A fit has applied the rule in an earlier pass.
        return self.inner.target

    def parts(self) -> Parts:
        parts = self.inner.parts()
        for fit in self.fits:
            parts = fit.corrected(self.inner, parts)
        return parts

    def smooth_dual(self) -> np.ndarray:
        return self.inner.smooth_dual()

    def sparse_variances(self) -> np.ndarray:
        return self.inner.sparse_variances()

    def effects(self) -> np.ndarray | None:
        return self.inner.effects()

    def findings(self) -> dict[str, Any]:
        found = self.inner.findings() | {"passes": self._count.passes_done + 1}
        for fit in self.fits:
            found |= fit.findings()
        return found

    def notes(self) -> list[str]:
        notes = self.inner.notes()
        for fit in self.fits:
            notes += fit.notes()
        if self._count.passes_done + 1 >= MAX_PASSES:
            text = f"The answer still changed after {MAX_PASSES} passes, so do not trust it."
            notes.append(WarningNote(f"{text} Check that the model and the prior suit the data."))
        return notes

    # `loop.iterate` drives each pass's own space, and never this one.

    def start(self) -> None:
        raise NotImplementedError

    def expand(self) -> None:
        raise NotImplementedError

    def project(self) -> np.ndarray:
        raise NotImplementedError

    def update(self, y: np.ndarray) -> None:
        raise NotImplementedError


class _Relay:
    """Shows the run's observer the whole run, whenever the loop reports on a pass."""

    def __init__(self, passes: Passes, observer: Observer) -> None:
        self._passes = passes
        self._observer = observer
        self.stop: Stop | None = None  # what the observer last asked for on this rank

    def observe(self, space: Space) -> tuple[Stop | None, bool]:
        self._passes.follow_pass()
        self.stop, wants_checkpoint = self._observer.observe(self._passes)
        if self._passes.is_at_cap or self._passes.may_cut_pass():
            return Stop.MAX_ITERATIONS, wants_checkpoint
        return self.stop, wants_checkpoint

    def checkpoint(self, space: Space) -> None:
        self._passes.follow_pass()
        self._observer.checkpoint(self._passes)
