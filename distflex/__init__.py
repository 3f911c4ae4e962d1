"""Flexible hybrid Krylov methods for very large linear inverse problems, on PETSc and MPI.

The names in `__all__` are the whole public API; docs/reference/python.md describes them.
"""

from typing import TYPE_CHECKING, Any

from ._errors import InputError, ResultWarning, StorageError
from ._installation import check_installation
from ._version import VERSION as __version__

if TYPE_CHECKING:
    from ._api import Progress, Result, run_job, solve

__all__ = [
    "InputError",
    "Progress",
    "Result",
    "ResultWarning",
    "StorageError",
    "__version__",
    "run_job",
    "solve",
]


def __getattr__(name: str) -> Any:
    # Importing the solver starts MPI, which plotting does not need and the command must delay.
    if name not in __all__:
        raise AttributeError(f"module 'distflex' has no attribute {name!r}")
    check_installation()
    from . import _api

    return getattr(_api, name)


def __dir__() -> list[str]:
    return __all__
