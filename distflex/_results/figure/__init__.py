"""The picture of a run, from the files in its directory. Nothing here imports MPI or PETSc."""

import contextlib
import io
import logging
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._errors import InputError, StorageError
from ..names import FIGURE
from .record import read_record

_FORMATS = ("png", "pdf", "svg")


def draw(directory: Path, summary: dict[str, Any] | None = None) -> Path:
    """Write the directory's figure.png. A run that is ending passes the summary it will write."""
    return draw_to(directory / FIGURE, directory, summary)


def draw_to(path: Path, directory: Path, summary: dict[str, Any] | None = None) -> Path:
    kind = path.suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise InputError(f"Cannot draw to {path}. Give a name that ends in .png, .pdf or .svg.")
    record = read_record(directory, summary)
    picture = io.BytesIO()
    with _unlogged():
        try:
            from .page import compose
            from .style import house_style
        except ImportError as error:
            raise InputError(
                f"Drawing needs matplotlib, which cannot be imported ({error}). Install it with "
                "python -m pip install matplotlib."
            ) from None
        with house_style():
            compose(record).savefig(picture, format=kind)
    _store(path, picture.getvalue())
    return path


@contextlib.contextmanager
def _unlogged() -> Iterator[None]:
    """Matplotlib logs when it builds its font cache, or finds the home directory read-only."""
    logger = logging.getLogger("matplotlib")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _store(path: Path, content: bytes) -> None:
    """No lock is held, and a run and its viewers may write at once, so each has its own name."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror}. Choose another place with "
            "python -m distflex.plot DIR --output FILE."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
