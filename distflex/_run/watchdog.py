"""Ending a job that has stalled, which MPI itself would leave to hang.

MPI cannot carry this news, since it is what hangs. So each rank has a thread that writes a mark in
a file of its own, and another mark in a common file while its rank is at work. A rank that has
taken no step for the stall time ends the job if the next rank's marks have stopped, or if no rank
is at work. A slow rank is at work, and so the others wait for it.
"""

import math
import os
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .._kernels import watch
from .._parallel.team import Team

# By default the stall time is this many seconds, or so many times the longest step if that is more.
_LEAST_STALL = 300.0
_STEPS_IN_STALL = 10.0
# One step counts as work for this long, or for four times the longest step so far.
_PATIENCE = 3600.0
# A user's product may be waiting inside MPI, which cannot be told from work. If the stall time was
# given, a product counts as work for only so many of them.
_PRODUCT_STALLS = 3
# Near the deadline, the stall time shrinks to this share of the run's time, within these seconds.
_LAST_SHARE = 0.005
_LAST_SECONDS = (3.0, 30.0)


def start(team: Team, folder: Path | None, stall: float | None, deadline: float | None) -> None:
    """Watch this process until `stop`. `folder` is the roll, if all ranks can see one.

    `stall` is None for the default, and infinite for no limit but the `deadline`, which is on the
    clock of `time.monotonic`.
    """
    left = math.inf if deadline is None else deadline - time.monotonic()
    if stall == left == math.inf:
        return
    product = _PATIENCE if stall is None else _PRODUCT_STALLS * stall
    watch.start(
        np.frombuffer(team.clock.pulse, np.int64),
        os.fsencode(folder or ""),
        team.rank,
        team.size,
        stall or _LEAST_STALL,
        _STEPS_IN_STALL if stall is None else 0.0,
        product,
        max(product, _PATIENCE),
        left,
        float(np.clip(_LAST_SHARE * left, *_LAST_SECONDS)),
        os.fsencode(MPI.__file__),
        getattr(MPI.COMM_WORLD, "handle", None) or MPI._handleof(MPI.COMM_WORLD),
    )


def advise(text: str) -> None:
    """Set what a stalled job tells its user to do."""
    watch.advise(os.fsencode(text))


def carry_on_without_files() -> None:
    watch.forget_files()


def stop() -> None:
    watch.stop()
