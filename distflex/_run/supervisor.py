"""What happens around the iterations: signals, the time limit, checkpoints and progress."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from .._job.values import seconds
from .._parallel.team import Team
from .._problem.inputs import Inputs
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
# progress.json is renewed this often, and less often if writing it takes over 1% of the time.
_PROGRESS_SECONDS = 5.0
_PROGRESS_SHARE = 0.01
# Work is worth a checkpoint between two phases if it took this long, and also this many times
# longer than the checkpoint would.
_CHEAP_SECONDS = 10.0
_CHEAP_CHECKPOINTS = 4
# A step is expected to take as long as the longest recent one. A step's weight in that shrinks by
# this factor with each later step, so one slow step is remembered for about fifty.
_STEP_MEMORY = 0.98
# Under a time limit, the next step and a checkpoint may take this many times what is expected.
_SAFETY_FACTOR = 2
# The time that is left for the ranks to start and exit: so many seconds and this share of the
# limit, but no more than the last figure.
_LAUNCH_SECONDS = 0.5
_LAUNCH_SHARE = 0.02
_MOST_LAUNCH_SECONDS = 10.0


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
    max_time: float | None = None  # in seconds since `began`
    began: float = field(default_factory=time.monotonic)
    verbose: bool = False
    # Called on every rank after each iteration; True stops the run.
    callback: Callable[[Space, Inputs], bool] | None = None
    # Only the command is watched, since the watchdog ends the process.
    is_watched: bool = False
    stall_time: float | None = None
    # Whether a warning ends the run as an error.
    strict: bool = False


class Supervisor:
    """Decides when a run saves and when it stops. `every` is output.checkpoint_every."""

    # The run sets this once the inputs are loaded, which is before anything is saved or observed.
    inputs: Inputs

    def __init__(
        self, team: Team, options: Options, every: bool | int | str, screen: Screen
    ) -> None:
        self._team = team
        self._options = options
        self._screen = screen
        self.store: Checkpoints | None = None
        # Whether checkpoints are written without being needed for a stop, and if so how often.
        self.saves = options.directory is not None and every is not False
        self._every_seconds = None
        self._every_iterations = None
        if self.saves and isinstance(every, str):
            self._every_seconds = seconds(every)
        elif self.saves:
            self._every_iterations = int(every)

        now = time.monotonic()
        self._last_step = now
        self._last_save = now
        self._last_progress = now
        self._step_seconds = 0.0
        # Of the state in the newest checkpoint: its size, and its iteration and stop.
        self._saved_bytes = 0
        self._saved_point: tuple[int, Stop | None] | None = None

    def observe(self, space: Space) -> tuple[Stop | None, bool]:
        """After an iteration: whether this rank wants to stop, and whether to checkpoint."""
        self._screen.progress(space.state, space.settings)
        callback = self._options.callback
        is_called_off = callback is not None and callback(space, self.inputs)
        self._count_step()
        is_late = self._is_late(space)
        if self._team.rank == 0 and self._last_step - self._last_progress > _PROGRESS_SECONDS:
            self._write_progress(space)

        stop = None
        if is_called_off:
            stop = Stop.CALLBACK
        elif signals.received() or (is_late and self.store is None):
            stop = Stop.INTERRUPTED
        every = self._every_iterations
        is_due_by_count = every is not None and space.state.iteration % every == 0
        return stop, is_late or is_due_by_count or self._is_due() or self._must_time_a_checkpoint()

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
        self._last_save = time.monotonic()
        self._last_step = self._last_save
        self._saved_bytes = _bytes(space)
        self._saved_point = (space.state.iteration, space.state.stop)
        watchdog.advise(
            f"The last good checkpoint is {self.store.newest}, after iteration "
            f"{space.state.iteration}. Run again with --resume."
        )

    def has_saved(self, space: Space) -> bool:
        """Whether the newest checkpoint holds the present iterate, and why the iterations ended."""
        return self._saved_point == (space.state.iteration, space.state.stop)

    def use(self, store: Checkpoints) -> None:
        """Loading is over. No checkpoint could spare it, so its time does not count as unsaved."""
        self.store = store
        self._last_save = time.monotonic()

    def secure(self, space: Space, always: bool = False) -> None:
        """Save between phases, if the work since the last checkpoint cost far more than that."""
        unsaved = time.monotonic() - self._last_save
        is_costly = unsaved > max(_CHEAP_SECONDS, _CHEAP_CHECKPOINTS * self._saving_seconds(space))
        if self.saves and self._team.any(always or is_costly):
            self.save(space)

    def pause(self, space: Space | None = None) -> None:
        """A point outside the loop at which all ranks may stop. Pass `space` if its state is fit
        to be saved; it is then saved before a stop, and whenever a checkpoint is due."""
        self._count_step()
        flags = [signals.received(), self._is_late(space), self._is_due()]
        is_signalled, is_late, is_due = self._team.max(flags)
        if space is None:
            if is_signalled or is_late:
                raise Interrupted
        elif is_signalled:
            self.save(space)
            raise Interrupted(space)
        elif is_late or is_due:
            self.checkpoint(space)

    def begin_steps(self) -> None:
        """The time since the last pause was set-up, and says nothing of a step's cost."""
        self._last_step = time.monotonic()
        self._step_seconds = 0.0

    def _is_due(self) -> bool:
        if self._every_seconds is None:
            return False
        return time.monotonic() - self._last_save >= self._every_seconds

    def _must_time_a_checkpoint(self) -> bool:
        """Under a time limit, an early checkpoint shows what the last one will cost."""
        is_untimed = self.store is not None and self.store.seconds is None
        return self.saves and self._options.max_time is not None and is_untimed

    def _count_step(self) -> None:
        now = time.monotonic()
        self._step_seconds = max(now - self._last_step, _STEP_MEMORY * self._step_seconds)
        self._last_step = now

    def _is_late(self, space: Space | None) -> bool:
        """Whether another step and a checkpoint might overrun the time limit."""
        limit = self._options.max_time
        if limit is None:
            return False
        elapsed = time.monotonic() - self._options.began
        work = _SAFETY_FACTOR * (self._step_seconds + self._saving_seconds(space))
        launch = min(_LAUNCH_SECONDS + _LAUNCH_SHARE * limit, _MOST_LAUNCH_SECONDS)
        return elapsed + work + launch >= limit

    def _saving_seconds(self, space: Space | None) -> float:
        """How long a checkpoint would take: as long as the last, and more for what is new."""
        if self.store is None or space is None:
            return 0.0
        slow_rate = _SLOW_DISK / self._team.node_ranks
        last_seconds = self.store.seconds
        if not last_seconds:
            return _bytes(space) / slow_rate
        rate = max(slow_rate, self._saved_bytes / last_seconds)
        return last_seconds + max(_bytes(space) - self._saved_bytes, 0) / rate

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
        self._last_progress += (time.monotonic() - self._last_step) / _PROGRESS_SHARE


def _bytes(space: Space) -> int:
    """This rank's part of a checkpoint."""
    return sum(basis.rows.nbytes for basis in space.state.all_bases().values())
