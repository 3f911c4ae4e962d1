"""Choosing between a user's files and a generated example. Nothing later asks which it was."""

from collections.abc import Callable, Sequence
from pathlib import Path

from .._errors import InputError
from .._examples import example_job, generate
from .._inputs.inputs import Survey, survey
from .._inputs.origin import from_files
from .._job.choices import choose_method
from .._job.job import Job
from .._parallel.team import Team


def choose_job(path: Path | None, example: str | None, overrides: Sequence[str]) -> Job:
    """A job file, a named example, or the built-in one."""
    if path is None:
        return example_job(example or "atmosphere", overrides)
    if example is not None:
        raise InputError("Give a job file or an example, not both.")
    job = Job.read(path)
    job.override(overrides)
    return job


def survey_job(job: Job, team: Team, pause: Callable[[], None]) -> Survey:
    """Check all that the job names. `pause` is called collectively now and then, and may raise."""
    notes: list[str] = []
    choose_method(job)
    origin = (from_files if job.example is None else generate)(job, team, pause, notes)
    found = survey(job, team, origin, notes)
    pause()
    return found
