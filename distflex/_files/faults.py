"""Turn whatever goes wrong in a file into one `InputError`."""

import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import InputError

# A library's own message is cut to this many characters.
_LONGEST_CAUSE = 200


class Damaged(Exception):
    """The bytes contradict their format. `as_fault_of` adds the file's name and the remedy."""


class Unusable(Exception):
    """The file is whole but cannot serve. The text follows its name and includes the remedy."""


def not_real(kind: str) -> Unusable:
    """The refusal of a variable that holds `kind`, such as "complex numbers"."""
    return Unusable(f"holds {kind}; save the values as a plain array of real numbers")


@contextmanager
def as_fault_of(name: object) -> Iterator[None]:
    """Silence the libraries' warnings, and report any failure as a fault of the file `name`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except (Unusable, FileNotFoundError, NotADirectoryError, PermissionError, MemoryError) as error:
        raise fault_of(name, error) from None
    except Exception as error:  # The libraries raise almost any type for damaged bytes.
        raise fault_of(name, error) from error


def fault_of(name: object, error: Exception) -> InputError:
    """The message for a failure in reading the file `name`."""
    if isinstance(error, Unusable):
        return InputError(f"{name} {error}")
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return InputError(f"{name} does not exist; check the path")
    if isinstance(error, PermissionError):
        return InputError(f"{name} cannot be read: permission denied; get read access")
    if isinstance(error, MemoryError):
        return InputError(
            f"{name} does not fit in memory; use more ranks, or a sparse or binary format"
        )
    if isinstance(error, ImportError):
        return InputError(f"{name} needs a missing package ({error}); install it")
    cause = " ".join(str(error).split())[:_LONGEST_CAUSE] or type(error).__name__
    return InputError(
        f"{name} is cut off or damaged ({cause}), as when a copy is cut short; "
        "copy or write the file again"
    )


def file_size(path: Path) -> int:
    """The size in bytes of a regular file."""
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise Unusable("is a directory; name a file in it")
    if not stat.S_ISREG(status.st_mode):
        raise Unusable("is a pipe or device; save its contents to a file")
    return status.st_size


def require_bytes(needed: int, present: int) -> None:
    """Refuse a header that promises more than the file holds."""
    if not 0 <= needed <= present:
        raise Damaged(f"its header calls for {needed:,} bytes but there are {present:,}")
