"""A broken installation gets one message, with the remedy."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]

# What Debian 12's petsc4py raises beside NumPy 2.
NUMPY_MISMATCH = (
    "import numpy\n"
    "raise ValueError('numpy.dtype size changed, may indicate binary incompatibility. "
    "Expected 96 from C header, got 88 from PyObject')"
)


def broken(folder, package, source, *words, **variables):
    """Run Python with a `package` that runs `source` when it is imported."""
    (folder / "mpi4py").mkdir()
    (folder / "mpi4py" / "MPI.py").touch()
    (folder / "mpi4py" / "__init__.py").touch()
    (folder / package).mkdir(exist_ok=True)
    (folder / package / "__init__.py").write_text(source)
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMI"))}
    environment |= variables | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"}
    command = [sys.executable, *words]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("package", "source", "message"),
    [
        ("petsc4py", NUMPY_MISMATCH, '"numpy<2"'),
        ("petsc4py", "raise ModuleNotFoundError(name='petsc4py')", "petsc4py is not installed"),
        ("petsc4py", "raise ImportError('libpetsc.so.3.21: cannot open')", "libpetsc.so.3.21"),
        ("mpi4py", "raise RuntimeError('cannot load MPI library\\nlibmpi.so')", "same modules"),
    ],
)
def test_the_command_gives_one_line(tmp_path, package, source, message):
    done = broken(tmp_path, package, source, "-m", "distflex.run")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert line.startswith(f"distflex: error: {package} ")
    assert message in line


def test_other_ranks_fail_in_silence(tmp_path):
    rank = {"PMI_SIZE": "4", "PMI_RANK": "3"}
    done = broken(tmp_path, "petsc4py", NUMPY_MISMATCH, "-m", "distflex.run", **rank)
    assert (done.returncode, done.stderr) == (2, "")


def test_python_gets_an_import_error(tmp_path):
    done = broken(tmp_path, "petsc4py", NUMPY_MISMATCH, "-c", "from distflex import solve")
    assert done.stderr.splitlines()[-1].startswith("ImportError: petsc4py was built for NumPy 1")
    assert done.stderr.count("Traceback") == 1
