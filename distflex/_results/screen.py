"""What rank 0 prints."""

import contextlib
import os
import sys
import time
from pathlib import Path
from typing import Any

from .._solvers.problem import Settings
from .._solvers.state import State
from .findings import findings

_BAR = 24


class Screen:
    """A progress bar on a terminal, and plain lines in a log."""

    def __init__(self, active: bool) -> None:
        self._active = active
        self._terminal = active and _reaches_terminal()
        self._bar_shown = False
        self._last = 0.0

    def say(self, text: str, stream: Any = None) -> None:
        if self._active:
            if self._bar_shown:
                _write("\r\x1b[K", sys.stdout)
            self._bar_shown = False
            _write(text + "\n", stream or sys.stdout)

    def warn(self, text: str) -> None:
        self.say(f"distflex: warning: {text}", sys.stderr)

    def progress(self, state: State, settings: Settings) -> None:
        if not self._active:
            return
        now, k = time.monotonic(), state.iteration
        round_number = k in (1, 2, 5) or k % (10 if k <= 100 else 50) == 0
        if now - self._last < (0.1 if self._terminal else 30) and (
            self._terminal or not round_number
        ):
            return
        self._last = now
        line = f"{k}/{settings.max_iterations}  residual {state.residual:.5g}"
        for name, given in (("lambda", settings.lam), ("alpha", settings.alpha)):
            line += "" if given is None else f"  {name} {state.history[name][-1]:.3g}"
        if "error" in state.history:
            line += f"  error {state.history['error'][-1]:.4f}"
        if self._terminal:
            done = _BAR * k // settings.max_iterations
            _write(f"\r\x1b[K[{'#' * done:.<{_BAR}}] {line}", sys.stdout)
            self._bar_shown = True
        else:
            self.say(f"iteration {line}")

    def phase(self, text: str) -> None:
        """The progress of long work outside the iterations."""
        now = time.monotonic()
        if not self._active or now - self._last < (0.2 if self._terminal else 10):
            return
        self._last = now
        if self._terminal:
            _write(f"\r\x1b[K{text}", sys.stdout)
            self._bar_shown = True
        else:
            self.say(text)

    def report(self, summary: dict[str, Any], directory: Path | None) -> None:
        lines = [
            f"{summary['status']} after {summary['iterations']} iterations and "
            f"{summary['products']} products, in {summary['solve_seconds']:.1f} s",
            f"  {summary['reason']}",
        ]
        figures = [
            (name, summary.get(name)) for name in ("lambda", "alpha", "chi2", "error", "dofs")
        ]
        lines.append("  " + ", ".join(f"{k} {v:.6g}" for k, v in figures if v is not None))
        if summary.get("anomalies") is not None:
            lines.append(f"  cells flagged as anomalies: {summary['anomalies']}")
        lines += [f"  {line}" for line in findings(summary)]
        warnings = summary["warnings"]
        lines += [f"  note: {note}" for note in summary["notes"] if note not in warnings]
        if directory is not None and summary["status"] == "max_iterations":
            lines.append("  To go on, raise solver.max_iterations and run again with --resume.")
        if directory is not None and summary["status"] == "interrupted":
            lines.append(f"The work so far is in {directory}. Run again with --resume.")
        elif directory is not None:
            files = sorted(p.name for p in directory.glob("[!.]*.*"))
            lines.append(f"Results are in {directory}: {', '.join(files)}")
        lines += [f"warning: {warning}" for warning in warnings]
        self.say("\n".join(line for line in lines if line.strip()))


def size_text(count: float) -> str:
    if count < 1e6:
        return f"{count / 1e3:.1f} kB"
    return f"{count / 1e9:.2f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def _write(text: str, stream: Any) -> None:
    """Neither a narrow locale nor a closed pipe may end a run."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    with contextlib.suppress(OSError):
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()


def _reaches_terminal() -> bool:
    """A launcher puts a pipe or a pseudo-terminal in between, so look at its own output."""
    found, pid = sys.stdout.isatty(), os.getppid()
    with contextlib.suppress(OSError, ValueError):
        for _ in range(3):
            name = Path(f"/proc/{pid}/comm").read_text()
            if not name.startswith(("hydra", "mpiexec", "mpirun", "orte", "prte")):
                break
            found = os.readlink(f"/proc/{pid}/fd/1").startswith(("/dev/pts", "/dev/tty"))
            pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    return found
