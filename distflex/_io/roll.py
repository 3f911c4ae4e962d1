"""A hidden folder in which every rank keeps a small file while a run lasts.

Making it proves that all ranks share the run's directory, and the watchdog writes its marks there.
"""

import contextlib
import secrets
import shutil
import socket
import time
from pathlib import Path

from .._parallel.team import Team
from .files import storing

_PREFIX = ".ranks-"


def call_roll(team: Team, directory: Path) -> tuple[Path, str | None]:
    """Returns the folder, and why some rank cannot write there if one cannot."""
    folder = team.first(lambda: _make(directory))
    fault = None
    for _ in range(20):  # A network file system may be slow to show a new folder.
        try:
            (folder / f"rank-{team.rank}").touch()
            fault = None
            break
        except OSError as error:
            fault = f"rank {team.rank} on {socket.gethostname()} finds: {error.strerror}"
            time.sleep(0.25)
    return folder, team.fold(fault, lambda one, other: one or other) if team.any(fault) else None


def remove_rolls(directory: Path) -> None:
    """For the holder of the directory's lock. A run that was killed leaves its roll behind."""
    with contextlib.suppress(OSError):
        for folder in directory.glob(f"{_PREFIX}*"):
            shutil.rmtree(folder, ignore_errors=True)


def _make(directory: Path) -> Path:
    remove_rolls(directory)
    folder = directory / f"{_PREFIX}{secrets.token_hex(4)}"
    with storing(directory):
        folder.mkdir()
        (folder / "work-0").touch()
    return folder
