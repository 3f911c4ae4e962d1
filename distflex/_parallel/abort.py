"""Ending a job in which some ranks have failed and the others wait for them in a collective."""

import os
import sys
import time
import traceback
from typing import NoReturn

from mpi4py import MPI

from .._errors import InputError, StorageError

_CLAIM = 2  # the tag of an empty message that says "I will report"


def wait_or_abort(
    comm: MPI.Intracomm, request: MPI.Request, error: BaseException, patience: float
) -> None:
    """Return if `request` completes in time. Otherwise one failed rank prints and aborts."""
    # Later ranks wait longer, so that few of them claim the report at once.
    deadline = time.monotonic() + patience * (1 + comm.rank / comm.size)
    while not request.Test():
        if time.monotonic() > deadline and not comm.Iprobe(tag=_CLAIM):
            _abort(error, report=_claim(comm))
        time.sleep(0.001)


def _claim(comm: MPI.Intracomm) -> bool:
    """Tell the other ranks to keep quiet. Of claims that cross, the lowest rank's holds."""
    sends = [comm.Isend(b"", rank, _CLAIM) for rank in range(comm.size) if rank != comm.rank]
    for _ in range(50):
        MPI.Request.Testall(sends)
        time.sleep(0.01)
        if any(comm.Iprobe(rank, _CLAIM) for rank in range(comm.rank)):
            return False
    return True


def explain(error: BaseException) -> tuple[str, int]:
    """What to tell the user, and the exit status. Only a fault in the code gets a traceback."""
    if isinstance(error, MemoryError):
        cause = f": {error}" if str(error) else ""
        return (
            f"Out of memory{cause}. Raise any limit from ulimit or the scheduler, use more ranks, "
            "or lower solver.max_basis; --dry-run forecasts the need.\n"
        ), 1
    if isinstance(error, InputError | StorageError | FloatingPointError):
        return f"{error}\n", 2 if isinstance(error, InputError) else 1
    return "".join(traceback.format_exception(error)), 1


def _abort(error: BaseException, report: bool) -> NoReturn:
    text, status = explain(error)
    try:
        if report:
            sys.stderr.write(f"distflex: error on rank {MPI.COMM_WORLD.rank}: {text}")
            sys.stderr.flush()
            time.sleep(0.2)  # The launcher drops output that it has not yet forwarded.
            MPI.COMM_WORLD.Abort(status)
        # MPICH's Abort only asks the launcher, and returns. To exit first would muddle the status.
        time.sleep(30)
    finally:
        os._exit(status)
