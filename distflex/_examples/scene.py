"""What an example is made of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._job.grid import Grid
from .._job.job import Job
from .._job.values import Parser
from .._operators.model import Model, ModelPlan
from .._parallel.layout import Field, Layout
from .._parallel.random import noise
from .._parallel.team import Team


@dataclass(frozen=True)
class Stage:
    """What an example is built with. `pause` goes to `plan_matrix`."""

    team: Team
    pause: Callable[[], None]
    options: Mapping[str, Any]


@dataclass
class Scene:
    """A generated problem. `truth` makes a rank's share, the same on any rank count."""

    plan: ModelPlan
    grid: Grid
    truth: Callable[[Layout], np.ndarray]
    # Filled in by `stage`.
    options: Mapping[str, Any] = field(default_factory=dict)
    tells_sigma: bool = True
    identity: dict[str, Any] = field(default_factory=dict)

    def observe(self, job: Job, model: Model) -> np.ndarray:
        """Put noisy data into the job, and return the truth. The noise's standard deviation is
        `example.noise` times the root mean square of the exact data."""
        truth, data = self.truth(model.unknowns), model.data.zeros()
        model.forward(truth, data)
        level = self.options["noise"] * model.data.team.norm(data) / model.data.size**0.5
        # Rounded, so that it is the same number on any rank count.
        sigma = float(f"{level:.6g}")
        data += sigma * noise(model.data, seed=1000 + self.options["seed"])
        job.set("data.values", Field(model.data, data))
        if self.tells_sigma and job["data.sigma"] is None:
            job.set("data.sigma", sigma)
        return truth


@dataclass(frozen=True)
class Example:
    """`options` are the keys of its [example] table, each with a default and a parser; every
    example also has `noise` and `seed`. `job` holds the tables that it is solved with."""

    summary: str
    build: Callable[[Stage], Scene]
    noise: float
    options: Mapping[str, tuple[Any, Parser]]
    job: Mapping[str, Any]
