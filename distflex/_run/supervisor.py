"""What happens around the iterations: signals, the time limit, checkpoints and progress."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._io.checkpoints import Checkpoints
from .._io.directory import PROGRESS, RESULT_FORMAT
from .._io.files import write_json
from .._job.values import seconds
from .._parallel.team import Team
from .._report.screen import Screen
from .._solvers.space import Space
from .._solvers.state import Stop
from . import signals

# Until a large checkpoint has been timed, a node is assumed to write this many bytes a second.
_SLOW_DISK = 50e6
_PROGRESS_SECONDS = 5.0


class Interrupted(Exception):
    """Raised on all ranks, between two steps of work outside the loop."""


@dataclass
class Options:
    """How to run a job, as opposed to what to solve."""

    directory: Path | None = None
    resume: bool = False
    overwrite: bool = False
    max_time: float | None = None
    began: float = field(default_factory=time.monotonic)
    verbose: bool = False
    # Called on every rank after each iteration; True stops the run.
    callback: Callable[[Space, Any], bool] | None = None


class Supervisor:
    def __init__(
        self, team: Team, options: Options, every: bool | int | str, screen: Screen
    ) -> None:
        self._team, self._options, self._screen = team, options, screen
        self._every = every if options.directory else False
        self._interval = seconds(every) if isinstance(self._every, str) else None
        self.store: Checkpoints | None = None
        self.inputs: Any = None
        self._last_step = self._last_save = self._last_progress = time.monotonic()
        self._step_seconds = 0.0
        self._measured: tuple[float, int] | None = None  # a checkpoint's seconds and bytes

    @property
    def saves(self) -> bool:
        return self._every is not False

    def observe(self, space: Space) -> tuple[Stop | None, bool]:
        state, options = space.state, self._options
        self._screen.progress(state, space.settings)
        stop = None
        if options.callback is not None:
            stop = Stop.CALLBACK if options.callback(space, self.inputs) else None
        if self._must_stop(space):
            stop = stop or Stop.INTERRUPTED
        if self._team.rank == 0 and self._last_step - self._last_progress > _PROGRESS_SECONDS:
            self._write_progress(space)
        by_count = type(self._every) is int and state.iteration % self._every == 0
        # Under a time limit, an early checkpoint shows what the last one will cost.
        to_measure = self.saves and options.max_time is not None and self._measured is None
        return stop, by_count or to_measure or self._is_due()

    def checkpoint(self, space: Space) -> None:
        if self.store is None:
            return
        began = time.monotonic()
        with self._team.clock("checkpoints"):
            self.store.save(space.state, self.inputs.identity)
        self._last_step = self._last_save = time.monotonic()
        self._measured = (self._last_save - began, _bytes(space))

    def pause(self, space: Space | None = None) -> None:
        """A point outside the loop at which all ranks may checkpoint, or stop."""
        stop, save = self._team.max([self._must_stop(space), space is not None and self._is_due()])
        if stop:
            raise Interrupted
        if save and space is not None:
            self.checkpoint(space)

    def begin_steps(self) -> None:
        """The time since the last pause was set-up, and says nothing of a step's cost."""
        self._last_step, self._step_seconds = time.monotonic(), 0.0

    def _is_due(self) -> bool:
        return self._interval is not None and time.monotonic() - self._last_save >= self._interval

    def _must_stop(self, space: Space | None) -> bool:
        now, limit = time.monotonic(), self._options.max_time
        self._step_seconds = max(now - self._last_step, 0.98 * self._step_seconds)
        self._last_step = now
        if limit is None or signals.received():
            return signals.received()
        took, size = self._measured or (0.0, 0)
        more = max((_bytes(space) if space else 0) - size, 0)
        rate = max(_SLOW_DISK / self._team.node_ranks, size / took if took else 0.0)
        # Twice the next step and the checkpoint, and time for the ranks to start and exit.
        needed = 2 * (self._step_seconds + took + more / rate) + min(0.5 + 0.02 * limit, 10.0)
        return now - self._options.began + needed >= limit

    def _write_progress(self, space: Space) -> None:
        self._last_progress = self._last_step
        if self._options.directory is None:
            return
        content = {
            "format_version": RESULT_FORMAT,
            "method": space.settings.name,
            "observations": space.problem.observations,
            "noise_known": space.problem.noise_known,
            "iterations": space.state.iteration,
            "max_iterations": space.settings.max_iterations,
            "history": space.state.history,
        }
        with contextlib.suppress(OSError):  # A checkpoint will report a full disk.
            write_json(self._options.directory / PROGRESS, content)
        # A slow file system is asked less often.
        self._last_progress += 100 * (time.monotonic() - self._last_step)


def _bytes(space: Space) -> int:
    return sum(basis.rows.nbytes for basis in space.state.bases.values())
