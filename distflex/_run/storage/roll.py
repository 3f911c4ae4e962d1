"""A hidden folder in which every rank keeps a small file while a run lasts.

Making it proves that all ranks share the run's directory, and the watchdog writes its marks there.
"""

import secrets
import socket
import time
from pathlib import Path

from ..._parallel.team import Team
from .directory import ROLL, remove_rolls
from .files import storing

# A network file system may be slow to show a new folder, so a rank tries for five seconds.
_TRIES = 20
_SECONDS_BETWEEN_TRIES = 0.25


def call_roll(team: Team, directory: Path) -> tuple[Path, str | None]:
    """Returns the folder, and why some rank cannot write there if one cannot."""
    folder = team.first(lambda: _make(directory))
    fault = None
    for _ in range(_TRIES):
        try:
            (folder / f"rank-{team.rank}").touch()
            fault = None
            break
        except OSError as error:
            fault = f"rank {team.rank} on {socket.gethostname()} finds: {error.strerror}"
            time.sleep(_SECONDS_BETWEEN_TRIES)
    if not team.any(fault):
        return folder, None
    return folder, team.fold(fault, lambda one, other: one or other)


def _make(directory: Path) -> Path:
    remove_rolls(directory)
    folder = directory / f"{ROLL}{secrets.token_hex(4)}"
    with storing(directory):
        folder.mkdir()
        (folder / "work-0").touch()
    return folder
