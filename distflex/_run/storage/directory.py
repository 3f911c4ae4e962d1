"""A run's directory, and the lock that keeps a second run out of it."""

import contextlib
import errno
import fcntl
import json
import os
import shutil
import struct
import time
from pathlib import Path
from typing import Any

from ..._errors import InputError
from ..._results.names import (
    ANOMALIES,
    CHECKPOINTS,
    FIGURE,
    OUTLIERS,
    PROGRESS,
    RESULT,
    RESULT_FORMAT,
    SUMMARY,
    TOTALS,
    newer_format,
)
from .files import storing

ROLL = ".ranks-"

_LOCK = ".lock"
_BUSY = (errno.EAGAIN, errno.EACCES)
# The ranks of a run that was just killed may take a moment to go, so a lock is tried for 2 s.
_TRIES = 20
_SECONDS_BETWEEN_TRIES = 0.1


def remove_rolls(directory: Path) -> None:
    """For the holder of the directory's lock. A run that was killed leaves its roll behind."""
    with contextlib.suppress(OSError):
        for folder in directory.glob(f"{ROLL}*"):
            shutil.rmtree(folder, ignore_errors=True)


class RunDirectory:
    """For rank 0 alone. The kernel drops the lock when its holder dies, however it dies."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: int | None = None
        self._created = False

    def acquire(self) -> list[str]:
        """Make the directory, and lock it. Returns any warnings."""
        try:
            self._created = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(
                f"Cannot use {self.path} as the output directory: {error.strerror}. Choose "
                "another with --output, or correct its permissions."
            ) from None
        for _ in range(_TRIES):
            try:
                _lock(self._lock)
                return []
            except OSError as error:
                if error.errno not in _BUSY:
                    return [f"{self.path} cannot be locked here; start only one run in it."]
            time.sleep(_SECONDS_BETWEEN_TRIES)
        os.close(self._lock)
        self._lock = None
        raise InputError(
            f"Another run is using {self.path} and holds its lock. Wait for it to end, or choose "
            "another directory with --output."
        )

    def release(self) -> None:
        if self._lock is None:
            return
        remove_rolls(self.path)
        with contextlib.suppress(OSError):
            if self._created and os.listdir(self.path) == [_LOCK]:
                shutil.rmtree(self.path)
        os.close(self._lock)
        self._lock = None

    def holds_run(self) -> bool:
        finished = any((self.path / name).exists() for name in (RESULT, SUMMARY))
        return finished or any((self.path / CHECKPOINTS).glob("*/manifest.json"))

    def summary(self) -> dict[str, Any] | None:
        """The earlier run's summary, if it has one that can be read."""
        try:
            summary = json.loads((self.path / SUMMARY).read_bytes())
            version = int(summary["format_version"])
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if version > RESULT_FORMAT:
            raise newer_format(self.path / SUMMARY, version, RESULT_FORMAT)
        return summary

    def remove(self, *names: str) -> None:
        with storing(self.path):
            for name in names:
                (self.path / name).unlink(missing_ok=True)

    def clear(self) -> None:
        """Remove an earlier run, and nothing else. The rename makes its checkpoints go at once."""
        discarded = self.path / (CHECKPOINTS + ".discarded")
        shutil.rmtree(discarded, ignore_errors=True)
        with storing(self.path), contextlib.suppress(FileNotFoundError):
            (self.path / CHECKPOINTS).rename(discarded)
        self.remove(SUMMARY, RESULT, PROGRESS, ANOMALIES, OUTLIERS, TOTALS, FIGURE)
        shutil.rmtree(discarded, ignore_errors=True)


def _lock(descriptor: int) -> None:
    """Take a lock that holds across nodes, which flock's does not on GPFS.

    Earlier releases take flock's, so that is tested first and taken last: NFS turns it into the
    other kind, and the two would then clash.
    """
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(descriptor, fcntl.LOCK_UN)
    except OSError as error:
        if error.errno in _BUSY:
            raise
    if hasattr(fcntl, "F_OFD_SETLK"):
        # This kind belongs to the open file, so it also keeps out a second run in one process.
        whole_file = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, whole_file)
    else:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    with contextlib.suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
