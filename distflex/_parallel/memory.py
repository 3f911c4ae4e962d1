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

# No method holds fewer vectors than this of the unknowns, and as many of the data.
_FEWEST_VECTORS = 4


def check_size(team: Team, observations: int, unknowns: int, name: str) -> None:
    """Refuse sizes that cannot work, before anything of that size is allocated."""
    if min(observations, unknowns) == 0:
        raise InputError(f"{name} is empty ({observations} x {unknowns}). Check the file.")
    check_index_range(observations, f"the number of observations in {name}")
    check_index_range(unknowns, f"the number of unknowns in {name}")
    least = 8 * _FEWEST_VECTORS * (unknowns + observations)
    installed = float(team.sum([_physical() / team.node_ranks])[0])
    if least > installed and not team.is_planning:
        raise InputError(
            f"{name} declares {observations:,} observations and {unknowns:,} unknowns, which need "
            f"over {least / 1e9:,.0f} GB, but these nodes have {installed / 1e9:,.0f} GB. Check "
            "the sizes, or plan for more nodes with --dry-run --ranks N."
        )


def available_per_rank(team: Team, alone: bool = False) -> float:
    """The tightest limit of the node, a control group, the scheduler and `ulimit`.

    With `alone`, a rank is taken to have its node to itself.
    """
    node_limit = min([_physical(), *_control_group_limits(), *_slurm_limits()])
    sharers = 1 if alone else team.node_ranks
    own = min(node_limit / sharers, _status("VmRSS") + address_room())
    return -float(team.max([-own])[0])


def _control_group_limits() -> list[int]:
    """In bytes, of this process's Linux control groups and of those that contain them."""
    limits = []
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path("/sys/fs/cgroup", controllers, name.lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", folder / "memory.limit_in_bytes"):
                    if file.exists() and file.read_text().strip().isdigit():
                        limits.append(int(file.read_text()))
    return limits


def _slurm_limits() -> list[int]:
    """In bytes for this node. Slurm gives megabytes, and 0 for no limit."""
    per_node = os.environ.get("SLURM_MEM_PER_NODE", "")
    per_cpu = os.environ.get("SLURM_MEM_PER_CPU", "")
    cpus = os.environ.get("SLURM_CPUS_ON_NODE", "1")
    megabytes = []
    if per_node.isdigit():
        megabytes.append(int(per_node))
    if per_cpu.isdigit() and cpus.isdigit():
        megabytes.append(int(per_cpu) * int(cpus))
    return [2**20 * limit for limit in megabytes if limit > 0]


def address_room() -> float:
    """The bytes that this process may still map under `ulimit -v` and `-d`, used or not."""
    room = math.inf
    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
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
