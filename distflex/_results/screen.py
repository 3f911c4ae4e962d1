"""What rank 0 prints."""

import contextlib
import os
import sys
import time
from pathlib import Path
from typing import Any

from .._solvers.problem import Settings
from .._solvers.state import State
from .report import report_lines

_BAR_WIDTH = 24
_CLEAR_LINE = "\r\x1b[K"

# The least seconds between two reports of progress. A terminal overwrites its line, so it can take
# many. A log keeps them all.
_ITERATION_SECONDS = {"terminal": 0.1, "log": 30.0}
_PHASE_SECONDS = {"terminal": 0.2, "log": 10.0}

# How the names of MPI launchers and of their daemons begin, and how many lie above a rank at most.
_LAUNCHERS = ("hydra", "mpiexec", "mpirun", "orte", "prte")
_LAUNCHER_DEPTH = 3


class Screen:
    """A progress bar on a terminal, and plain lines in a log. An inactive screen prints nothing."""

    def __init__(self, active: bool) -> None:
        self._active = active
        self._medium = "terminal" if active and _reaches_terminal() else "log"
        self._has_open_line = False  # The terminal shows progress that must be wiped.
        self._last_progress = time.monotonic()

    def say(self, text: str, stream: Any = None) -> None:
        if not self._active:
            return
        if self._has_open_line:
            _write(_CLEAR_LINE, sys.stdout)
            self._has_open_line = False
        _write(text + "\n", stream or sys.stdout)

    def warn(self, text: str) -> None:
        self.say(f"distflex: warning: {text}", sys.stderr)

    def progress(self, state: State, settings: Settings) -> None:
        """The progress of the iterations."""
        if not self._active:
            return
        is_milestone = self._medium == "log" and _is_round(state.iteration)
        if not is_milestone and not self._has_waited(_ITERATION_SECONDS):
            return
        line = _iteration_line(state, settings)
        if self._medium == "terminal":
            done = _BAR_WIDTH * state.iteration // settings.max_iterations
            bar = ("#" * done).ljust(_BAR_WIDTH, ".")
            self._show_progress(f"[{bar}] {line}")
        else:
            self._show_progress(f"iteration {line}")

    def phase(self, text: str) -> None:
        """The progress of long work outside the iterations."""
        if self._active and self._has_waited(_PHASE_SECONDS):
            self._show_progress(text)

    def report(self, summary: dict[str, Any], directory: Path | None) -> None:
        """What a run found."""
        self.say("\n".join(report_lines(summary, directory)))

    def _has_waited(self, seconds: dict[str, float]) -> bool:
        return time.monotonic() - self._last_progress >= seconds[self._medium]

    def _show_progress(self, text: str) -> None:
        self._last_progress = time.monotonic()
        if self._medium == "terminal":
            _write(_CLEAR_LINE + text, sys.stdout)
            self._has_open_line = True
        else:
            self.say(text)


def size_text(count: float) -> str:
    """A number of bytes, in the unit that suits it."""
    if count < 1e6:
        return f"{count / 1e3:.1f} kB"
    if count < 1e9:
        return f"{count / 1e6:.1f} MB"
    return f"{count / 1e9:.2f} GB"


def _is_round(iteration: int) -> bool:
    """The iterations that a log always shows: 1, 2, 5, every tenth to 100, and every fiftieth."""
    if iteration <= 100:
        return iteration in (1, 2, 5) or iteration % 10 == 0
    return iteration % 50 == 0


def _iteration_line(state: State, settings: Settings) -> str:
    figures = [f"{state.iteration}/{settings.max_iterations}", f"residual {state.residual:.5g}"]
    if settings.lam is not None:
        figures.append(f"lambda {state.history['lambda'][-1]:.3g}")
    if settings.alpha is not None:
        figures.append(f"alpha {state.history['alpha'][-1]:.3g}")
    if "error" in state.history:
        figures.append(f"error {state.history['error'][-1]:.4f}")
    return "  ".join(figures)


def _write(text: str, stream: Any) -> None:
    """Neither a narrow locale nor a closed pipe may end a run."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    with contextlib.suppress(OSError):
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()


def _reaches_terminal() -> bool:
    """Whether what this process prints ends on a terminal.

    An MPI launcher puts a pipe or a pseudo-terminal in between, so look at the launcher's own
    output, where Linux shows it.
    """
    is_terminal = sys.stdout.isatty()
    process = Path(f"/proc/{os.getppid()}")
    with contextlib.suppress(OSError, ValueError):
        for _ in range(_LAUNCHER_DEPTH):
            if not (process / "comm").read_text().startswith(_LAUNCHERS):
                break
            is_terminal = os.readlink(process / "fd/1").startswith(("/dev/pts", "/dev/tty"))
            # The line reads "pid (name) state parent ...", and the name may hold any character.
            after_name = (process / "stat").read_text().rpartition(")")[2]
            parent = int(after_name.split()[1])
            process = Path(f"/proc/{parent}")
    return is_terminal
