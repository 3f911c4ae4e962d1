"""Where a problem comes from. A user's files and a generated example give the same record."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._coordinates.grid import Grid
from .._job.job import Job
from .._operators.model import Model, ModelPlan
from .._parallel.team import Team
from .fields import Share
from .models import plan_model
from .observations import Observations, read_observations


@dataclass(frozen=True)
class Origin:
    plan: ModelPlan
    grid: Grid
    # The observations, and the solution that they were made from if that is known. It is handed
    # the model once that is built, because generated data need it.
    observe: Callable[[Model], tuple[Observations, Share | None]]
    noise_known: bool
    has_truth: bool = False
    missing: int = 0  # how many of the observations are missing
    # Entries of the run's identity that take the place of those computed from the data.
    identity: Mapping[str, Any] = field(default_factory=dict)


def from_files(job: Job, team: Team, pause: Callable[[], None], notes: list[str]) -> Origin:
    if job["example"] is not None:
        raise job.error("the table [example] belongs with --example. Remove it.")
    plan, grid = plan_model(job, team, pause, notes)
    observations = read_observations(job, plan.data, notes)
    known, missing = observations.sigma is not None, plan.data.size - observations.count
    return Origin(plan, grid, lambda model: (observations, None), known, missing=missing)
