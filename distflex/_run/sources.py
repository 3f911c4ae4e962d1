"""Choosing between a user's files and a generated example. Nothing later asks which it was."""

from collections.abc import Callable, Sequence
from pathlib import Path

from .._errors import InputError
from .._examples import example_job, generate
from .._job.choices import choose_method
from .._job.consistency import check_keys
from .._job.job import Job
from .._parallel.team import Team
from .._problem.inputs import Survey, survey
from .._problem.origin import from_files
from .._problem.reading import Reading
from .._problem.sites import from_sites


def choose_job(path: Path | None, example: str | None, overrides: Sequence[str]) -> Job:
    """A job file, a named example, or the built-in one."""
    if path is None:
        return example_job(example or "atmosphere", overrides)
    if example is not None:
        raise InputError("Give a job file or an example, not both.")
    job = Job.read(path)
    job.override(overrides)
    return job


def survey_job(
    job: Job,
    team: Team,
    pause: Callable[[], None],
    show: Callable[[str], None] = lambda progress: None,
) -> Survey:
    """Check all that the job names. `pause` is called collectively now and then, and may raise.
    `show` is told of the progress."""
    check_keys(job)
    choose_method(job)
    reading = Reading(job, team, pause, show)
    if job.example:
        origin = generate(reading)
    elif job.sites:
        origin = from_sites(reading)
    else:
        origin = from_files(reading)
    found = survey(reading, origin)
    pause()
    return found
