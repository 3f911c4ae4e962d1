"""Catching a launcher that does not match the MPI library."""

import os
from collections.abc import Mapping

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


def _whole(text: str | None, default: int) -> int:
    return int(text) if text and text.isdigit() else default
