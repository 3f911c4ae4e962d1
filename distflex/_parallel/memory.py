"""How much memory there is, and refusing sizes that cannot work."""

import contextlib
import math
import os
import resource
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from .._errors import InputError
from .team import Team


def check_size(team: Team, observations: int, unknowns: int, name: str) -> None:
    """Refuse sizes that cannot work, before anything of that size is allocated."""
    if min(observations, unknowns) == 0:
        raise InputError(f"{name} is empty ({observations} x {unknowns}). Check the file.")
    check_index_range(observations, f"the number of observations in {name}")
    check_index_range(unknowns, f"the number of unknowns in {name}")
    least = 8 * 4 * (unknowns + observations)
    there = float(team.sum([_physical() / team.node_ranks])[0])
    if least > there and not team.is_planning:
        raise InputError(
            f"{name} declares {observations:,} observations and {unknowns:,} unknowns, which need "
            f"over {least / 1e9:,.0f} GB, but these nodes have {there / 1e9:,.0f} GB. Check the "
            "sizes, or plan for more nodes with --dry-run --ranks N."
        )


def available_per_rank(team: Team, alone: bool = False) -> float:
    """The tightest limit of the node, a control group, the scheduler and `ulimit`.

    With `alone`, a rank is taken to have its node to itself.
    """
    limits = [_physical()]
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path("/sys/fs/cgroup", controllers, name.lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", folder / "memory.limit_in_bytes"):
                    if file.exists() and file.read_text().strip().isdigit():
                        limits.append(int(file.read_text()))
    for name, count in (("SLURM_MEM_PER_NODE", "1"), ("SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")):
        megabytes, times = os.environ.get(name, ""), os.environ.get(count, "1")
        if megabytes.isdigit() and times.isdigit() and int(megabytes):
            limits.append(2**20 * int(megabytes) * int(times))
    own = min(min(limits) / (1 if alone else team.node_ranks), _status("VmRSS") + address_room())
    return -float(team.max([-own])[0])


def address_room() -> float:
    """The bytes that this process may still map under `ulimit -v` and `-d`, used or not."""
    room = math.inf
    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = min(room, limit - _status(name))
    return room


def peak_bytes() -> int:
    """This process's peak resident memory. getrusage would count its parent's too."""
    return _status("VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _status(name: str) -> int:
    """One of Linux's counts of this process's memory, in bytes; 0 on other systems."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith(f"{name}:"):
                return 1024 * int(line.split()[1])
    return 0


def _physical() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def check_index_range(count: int, what: str) -> None:
    limit = np.iinfo(PETSc.IntType).max
    if count > limit:
        raise InputError(
            f"The problem is too large for this PETSc's {np.iinfo(PETSc.IntType).bits}-bit "
            f"indices: {what} is {count:,}, and the limit is {limit:,}. If that size is right, "
            "run DISTFLEX_INDEX_BITS=64 scripts/setup, or use a PETSc with 64-bit indices."
        )
