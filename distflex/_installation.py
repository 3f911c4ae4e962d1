"""Explaining an installation in which mpi4py or petsc4py cannot be loaded.

Both are compiled against other libraries, so pip alone cannot make sure that they work.
"""

import importlib
import sys

_GUIDE = "docs/install.md has the steps for Debian, conda-forge and a cluster's own PETSc."


def check_installation() -> None:
    """Load MPI and then PETSc, or raise an ImportError that gives the cause and the remedy."""
    for module in ("mpi4py.MPI", "petsc4py.PETSc"):
        try:
            importlib.import_module(module)
        except (ImportError, ValueError, RuntimeError, OSError) as error:
            package = module.partition(".")[0]
            raise ImportError(_diagnosis(package, error), name=package) from None


def _diagnosis(package: str, error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError) and error.name == package:
        return f"{package} is not installed for {sys.executable}. {_GUIDE}"
    cause = " ".join(str(error).split())
    if "numpy.dtype size changed" in cause:
        # This is what a module that was compiled against NumPy 1 says under NumPy 2.
        numpy_version = sys.modules["numpy"].__version__
        return (
            f"{package} was built for NumPy 1, but NumPy {numpy_version} is installed. "
            'Repeat the pip command that installed distflex, with "numpy<2" added to it.'
        )
    return (
        f"{package} is installed, but cannot be loaded ({cause}). It needs the Python, NumPy and "
        f"libraries that it was built with; on a cluster, load the same modules. {_GUIDE}"
    )
