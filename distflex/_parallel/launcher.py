"""Catching a launcher that does not match the MPI library, and a PETSc that cannot serve.

The command imports this before it starts MPI or loads NumPy, so it must import neither.
"""

import os
from collections.abc import Mapping

from .._errors import InputError

# The variables in which each launcher gives the number of ranks and this rank. The innermost
# launcher comes first, because mpiexec inside a Slurm step inherits that step's variables.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)

# Slurm counts the steps of srun from 0, and gives its own steps numbers just below 2³².
_SLURM_SPECIAL_STEPS = 2**31


def launched(environment: Mapping[str, str] = os.environ) -> tuple[int, int]:
    """How many ranks the launcher started, and which of them this is."""
    launchers = list(_LAUNCHERS)
    # A batch script has SLURM_NTASKS as well, but is not one of a step's tasks.
    step = _integer(environment.get("SLURM_STEP_ID"), default=_SLURM_SPECIAL_STEPS)
    if step < _SLURM_SPECIAL_STEPS:
        launchers.append(("SLURM_NTASKS", "SLURM_PROCID"))
    # Nor is a command that was typed into the shell of `srun --pty`: the shell is the task.
    if "SLURM_PTY_PORT" in environment and environment.get("SLURM_TASK_PID") != str(os.getpid()):
        launchers = [names for names in launchers if not names[0].startswith("SLURM")]
    for size_name, rank_name in launchers:
        if size_name in environment:
            size = _integer(environment[size_name], default=1)
            rank = _integer(environment.get(rank_name), default=0)
            return size, rank
    return 1, 0


def check_launcher(world_size: int, vendor: str) -> None:
    """Refuse to run if the launcher started several ranks, but MPI sees only one."""
    size, _ = launched()
    if size > 1 and world_size == 1:
        raise InputError(
            f"The launcher started {size} processes, but each sees itself as the only rank: it "
            f"does not match this MPI library ({vendor}). Use the library's own "
            "mpiexec (.venv/bin/mpiexec after scripts/setup), or under Slurm use "
            "srun --mpi=pmi2 for MPICH and srun --mpi=pmix for Open MPI."
        )


def check_petsc(scalar: type) -> None:
    """With any other type, PETSc would work on copies of our arrays, and the answer would be 0."""
    if scalar.__name__ != "float64":
        raise InputError(
            f"This PETSc was built for {scalar.__name__} numbers, but distflex needs real "
            "numbers in double precision. docs/install.md says how to get such a build."
        )


def _integer(text: str | None, default: int) -> int:
    if text and text.isdigit():
        return int(text)
    return default
