"""What happens around the iterations: signals, the time limit, checkpoints and progress."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._job.values import seconds
from .._parallel.team import Team
from .._results.names import PROGRESS, RESULT_FORMAT
from .._results.screen import Screen
from .._solvers.space import Space
from .._solvers.state import Stop
from . import signals, watchdog
from .storage.checkpoints import Checkpoints
from .storage.files import write_json

# What a state has grown by since its last checkpoint is taken to be written at this many bytes a
# second by a node, unless that one went faster. Too low a guess costs one more checkpoint.
_SLOW_DISK = 50e6
_PROGRESS_SECONDS = 5.0
# Work that took less than this is not worth a checkpoint between two phases.
_CHEAP_SECONDS = 10.0


class Interrupted(Exception):
    """Raised on all ranks, between two steps of work. If it has a `space`, that was saved."""

    def __init__(self, space: Space | None = None) -> None:
        self.space = space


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
    # Only the command is watched, since the watchdog ends the process.
    is_watched: bool = False
    stall_time: float | None = None
    # Whether a warning ends the run as an error.
    strict: bool = False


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
        self._saved_bytes = 0  # of the state in the newest checkpoint

    @property
    def saves(self) -> bool:
        return self._every is not False

    def observe(self, space: Space) -> tuple[Stop | None, bool]:
        state, options = space.state, self._options
        self._screen.progress(state, space.settings)
        stop = None
        if options.callback is not None:
            stop = Stop.CALLBACK if options.callback(space, self.inputs) else None
        self._count_step()
        is_late = self._is_late(space)
        if signals.received() or (is_late and self.store is None):
            stop = stop or Stop.INTERRUPTED
        if self._team.rank == 0 and self._last_step - self._last_progress > _PROGRESS_SECONDS:
            self._write_progress(space)
        by_count = type(self._every) is int and state.iteration % self._every == 0
        # Under a time limit, an early checkpoint shows what the last one will cost.
        untimed = self.store is not None and self.store.seconds is None
        to_measure = self.saves and options.max_time is not None and untimed
        return stop, is_late or by_count or to_measure or self._is_due()

    def checkpoint(self, space: Space) -> None:
        """Save, and stop if there is no time for another step and another checkpoint.

        So a run stops on the measured cost of a checkpoint, and never on a guess.
        """
        self.save(space)
        if self._options.max_time is not None and self._team.any(self._is_late(space)):
            raise Interrupted(space)

    def save(self, space: Space) -> None:
        if self.store is None:
            return
        with self._team.clock("checkpoints"):
            self.store.save(space.state, self.inputs.identity)
        self.note_saved(space)

    def note_saved(self, space: Space) -> None:
        """The store's newest checkpoint holds this state: it was just written, or just loaded."""
        assert self.store is not None
        self._last_step = self._last_save = time.monotonic()
        self._saved_bytes = _bytes(space)
        watchdog.advise(
            f"The last good checkpoint is {self.store.newest}, after iteration "
            f"{space.state.iteration}. Run again with --resume."
        )

    def use(self, store: Checkpoints) -> None:
        """Loading is over. No checkpoint could spare it, so its time does not count as unsaved."""
        self.store, self._last_save = store, time.monotonic()

    def secure(self, space: Space, always: bool = False) -> None:
        """Save between phases, if the work since the last checkpoint cost far more than that."""
        unsaved = time.monotonic() - self._last_save
        is_costly = unsaved > max(_CHEAP_SECONDS, 4 * self._saving_seconds(space))
        if self.saves and self._team.any(always or is_costly):
            self.save(space)

    def pause(self, space: Space | None = None) -> None:
        """A point outside the loop at which all ranks may stop. Pass `space` if its state is fit
        to be saved; it is then saved before a stop, and whenever a checkpoint is due."""
        self._count_step()
        flags = [signals.received(), self._is_late(space), self._is_due()]
        is_told, is_late, is_due = self._team.max(flags)
        if space is None:
            if is_told or is_late:
                raise Interrupted
        elif is_told:
            self.save(space)
            raise Interrupted(space)
        elif is_late or is_due:
            self.checkpoint(space)

    def begin_steps(self) -> None:
        """The time since the last pause was set-up, and says nothing of a step's cost."""
        self._last_step, self._step_seconds = time.monotonic(), 0.0

    def _is_due(self) -> bool:
        return self._interval is not None and time.monotonic() - self._last_save >= self._interval

    def _count_step(self) -> None:
        now = time.monotonic()
        self._step_seconds = max(now - self._last_step, 0.98 * self._step_seconds)
        self._last_step = now

    def _is_late(self, space: Space | None) -> bool:
        limit = self._options.max_time
        if limit is None:
            return False
        # Twice the next step and the checkpoint, and time for the ranks to start and exit.
        needed = 2 * (self._step_seconds + self._saving_seconds(space))
        return (
            time.monotonic() - self._options.began + needed + min(0.5 + 0.02 * limit, 10) >= limit
        )

    def _saving_seconds(self, space: Space | None) -> float:
        if self.store is None or space is None:
            return 0.0
        took, size = self.store.seconds or 0.0, self._saved_bytes
        rate = max(_SLOW_DISK / self._team.node_ranks, size / took if took else 0.0)
        return took + max(_bytes(space) - (size if took else 0), 0) / rate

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
    return sum(basis.rows.nbytes for basis in space.state.all_bases().values())
