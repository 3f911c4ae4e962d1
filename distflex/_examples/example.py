"""What an example is made of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._grid.grid import Grid
from .._job.job import Job
from .._job.values import Parser
from .._operators.model import ModelPlan
from .._parallel.layout import Layout
from .._parallel.team import Team


@dataclass(frozen=True)
class Context:
    """The ranks, the function that long work calls to allow a stop, and the [example] table."""

    team: Team
    pause: Callable[[], None]
    options: Mapping[str, Any]


@dataclass(frozen=True)
class GeneratedProblem:
    """A model, its grid and the true solution.

    `truth` makes a rank's share of that solution, which is the same on any rank count.
    """

    plan: ModelPlan
    grid: Grid
    truth: Callable[[Layout], np.ndarray]


@dataclass(frozen=True)
class Example:
    """`options` are the keys of its [example] table, each with a default and a parser; every
    example also has `noise` and `seed`. `job` holds the tables that it is solved with, and
    `adjust` may change them once the user's own settings are in."""

    summary: str
    build: Callable[[Context], GeneratedProblem]
    noise: float
    options: Mapping[str, tuple[Any, Parser]]
    job: Mapping[str, Any]
    adjust: Callable[[Job], None] | None = None
