"""Ending a job in which some ranks have failed and the others wait for them in a collective."""

import os
import sys
import time
import traceback
from typing import NoReturn

from mpi4py import MPI

from .._errors import InputError, StorageError

_CLAIM = 2  # the tag of an empty message that says "I will report"
# A rank that has claimed the report listens for half a second for a claim that crossed its own.
_CLAIM_POLLS = 50
_CLAIM_POLL_SECONDS = 0.01
_POLL_SECONDS = 0.001  # between looks at whether the other ranks have caught up
_FORWARDING_SECONDS = 0.2  # An abort drops output that the launcher has not yet passed on.
_ABORT_SECONDS = 30  # how long the launcher gets to end this rank


def wait_or_abort(
    comm: MPI.Intracomm, request: MPI.Request, error: BaseException, patience: float
) -> None:
    """Return if `request` completes in time. Otherwise one failed rank prints and aborts."""
    # Later ranks wait longer, so that few of them claim the report at once.
    deadline = time.monotonic() + patience * (1 + comm.rank / comm.size)
    while not request.Test():
        if time.monotonic() > deadline and not comm.Iprobe(tag=_CLAIM):
            _abort(error, report=_claim(comm))
        time.sleep(_POLL_SECONDS)


def _claim(comm: MPI.Intracomm) -> bool:
    """Tell the other ranks to keep quiet. Of claims that cross, the lowest rank's holds."""
    sends = [comm.Isend(b"", rank, _CLAIM) for rank in range(comm.size) if rank != comm.rank]
    for _ in range(_CLAIM_POLLS):
        MPI.Request.Testall(sends)
        time.sleep(_CLAIM_POLL_SECONDS)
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
    if isinstance(error, InputError):
        return f"{error}\n", 2
    if isinstance(error, StorageError | FloatingPointError):
        return f"{error}\n", 1
    return "".join(traceback.format_exception(error)), 1


def _abort(error: BaseException, report: bool) -> NoReturn:
    text, status = explain(error)
    try:
        if report:
            sys.stderr.write(f"distflex: error on rank {MPI.COMM_WORLD.rank}: {text}")
            sys.stderr.flush()
            time.sleep(_FORWARDING_SECONDS)
            MPI.COMM_WORLD.Abort(status)
        # MPICH's Abort only asks the launcher, and returns. To exit first would muddle the status.
        time.sleep(_ABORT_SECONDS)
    finally:
        os._exit(status)
