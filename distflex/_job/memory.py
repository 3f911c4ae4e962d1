"""How much memory a run needs, and how much there is. docs/performance.md has the formulas."""

import contextlib
import os
import resource
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import InputError
from .._operators.model import check_index_range
from .._parallel.team import Team
from .._solvers.bidiagonal import DataSpace
from .._solvers.problem import Settings

if TYPE_CHECKING:
    from .inputs import Inputs


@dataclass(frozen=True)
class Forecast:
    """Bytes on the largest rank, and in one checkpoint, once `max_iterations` are done."""

    peak: float
    checkpoint: float
    per_iteration: float  # what each iteration adds to the peak; 0 for a restarted method


def kept_vectors(
    settings: Settings, observations: int, unknowns: int, covariance: bool, iterations: int
) -> tuple[int, int]:
    """The solution-sized and data-sized vectors in a method's state, at most."""
    method = settings.method
    if method.process == "gradient":
        smooth = 0 if settings.alpha is None else 2 * max(4, settings.max_basis)
        return 7 + (settings.lam == "threshold"), 4 + smooth
    if DataSpace.suits(settings, observations, unknowns):
        return (1 if settings.rule else 3), min(iterations, observations) + 1
    k = min(iterations, settings.max_basis or unknowns)
    if not method.takes_sparse:
        return (1 + covariance) * (k + method.normal) + 1, k + 1
    directions = (1 + covariance) * (k + method.normal) if method.process == "golub-kahan" else 0
    return directions + k + 2 + (method.restart in ("refine", "reweight")), k + 1


def forecast(inputs: "Inputs", ranks: int) -> Forecast:
    plan, settings, priors = inputs.plan, inputs.settings, inputs.priors
    m, n, length = plan.data.size, plan.unknowns.size, plan.unknowns.length
    share = plan.largest_share(ranks) if plan.largest_share else -(-length // ranks) / length
    vector, data_vector = 8 * n * share, 8 * -(-m // ranks)

    def vectors(iterations: int) -> tuple[int, int]:
        return kept_vectors(settings, m, n, priors.has_covariance, iterations)

    # Inputs that stay, and the temporaries of the costliest step.
    held = inputs.has_truth + (inputs.guess is not None) + 2 * priors.has_mean
    held += {"none": 0, "time": 0}.get(priors.grouping, 5)
    passing = 3 if priors.space or priors.time else 1 + bool(priors.wavelet or priors.persistence)
    kept, kept_data = vectors(settings.max_iterations)
    solving = (kept + held + 1 + passing) * vector + (kept_data + 4) * data_vector
    solving += plan.stored_bytes / ranks + priors.covariance_bytes(ranks) + plan.work_bytes
    peak = _BASE + max(solving, plan.loading_bytes / ranks + held * vector)
    (more, more_data), (less, less_data) = vectors(2), vectors(1)
    growth = (more - less) * vector + (more_data - less_data) * data_vector
    restarted = settings.method.restart != "never"
    return Forecast(peak, 8.0 * (kept * n + kept_data * m), 0.0 if restarted else growth)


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


def available_per_rank(team: Team) -> float:
    """The tightest of the node's memory, a control group's limit and the scheduler's."""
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
    return -float(team.max([-min(limits) / team.node_ranks])[0])


def peak_bytes() -> int:
    """This process's peak resident memory. getrusage would count its parent's too."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _physical() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


# The interpreter with its libraries, and room for buffers of a fixed size.
_BASE = peak_bytes() + 40e6
