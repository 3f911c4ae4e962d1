"""Catching a launcher that does not match the MPI library, and a PETSc that cannot serve."""

import os
from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from .._errors import InputError

# Innermost launcher first: mpiexec inside a Slurm step inherits that step's variables.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched(environment: Mapping[str, str] = os.environ) -> tuple[int, int]:
    """How many ranks the launcher started, and which of them this is."""
    names = list(_LAUNCHERS)
    # A batch script has SLURM_NTASKS as well, but is not one of a step's tasks.
    if _whole(environment.get("SLURM_STEP_ID"), 2**32) < 2**31:
        names.append(("SLURM_NTASKS", "SLURM_PROCID"))
    # Nor is a command that was typed into the shell of `srun --pty`: the shell is the task.
    if "SLURM_PTY_PORT" in environment and environment.get("SLURM_TASK_PID") != str(os.getpid()):
        names = [pair for pair in names if not pair[0].startswith("SLURM")]
    for size, rank in names:
        if size in environment:
            return _whole(environment[size], 1), _whole(environment.get(rank), 0)
    return 1, 0


def check_launcher() -> None:
    size, _ = launched()
    if size > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"The launcher started {size} processes, but each sees itself as the only rank: it "
            f"does not match this MPI library ({MPI.get_vendor()[0]}). Use the library's own "
            "mpiexec (.venv/bin/mpiexec after scripts/setup), or under Slurm use "
            "srun --mpi=pmi2 for MPICH and srun --mpi=pmix for Open MPI."
        )


def check_petsc(scalar: type) -> None:
    """With any other type, PETSc would work on copies of our arrays, and the answer would be 0."""
    if np.dtype(scalar) != np.float64:
        raise InputError(
            f"This PETSc was built for {np.dtype(scalar).name} numbers, but distflex needs real "
            "numbers in double precision. Point PETSC_DIR at such a build, or unset it, and run "
            "scripts/setup."
        )


def _whole(text: str | None, default: int) -> int:
    return int(text) if text and text.isdigit() else default
