"""Writing files so that a crash or a full disk leaves the old one or the new one, never a part."""

import contextlib
import io
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._errors import StorageError

PARTIAL = ".partial"


class PatientFile(io.FileIO):
    """Holds back a write error until `finish`. HDF5 cannot close a file after one, and then
    crashes the interpreter; and the other ranks must not be left in the middle of a transfer."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return 0

    def finish(self) -> None:
        if self._error is not None:
            raise self._error
        os.fsync(self.fileno())


@contextlib.contextmanager
def storing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a message."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or correct the "
            "permissions, then run again with --resume; earlier checkpoints are untouched."
        ) from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[PatientFile]:
    """A file that takes the name `path` once it is whole and on disk."""
    partial = path.with_name(path.name + PARTIAL)
    with storing(path):
        try:
            with PatientFile(partial) as file:
                yield file
                file.finish()
            os.replace(partial, path)
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
        sync_directory(path.parent)


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # Not every file system can.
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as file:
        file.write((json.dumps(_strict(content), indent=1, allow_nan=False) + "\n").encode())


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
