"""Generated problems. A new one is an `Example` and a row of EXAMPLES."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._job import values
from .._job.job import Job
from .._parallel.team import Team
from . import atmosphere, ct, deblurring, signals, stars, superresolution
from .scene import Example, Scene, Stage

EXAMPLES: dict[str, Example] = {
    "atmosphere": atmosphere.SMALL,
    "atmosphere-paper": atmosphere.PAPER,
    "atmosphere-year": atmosphere.YEAR,
    "spectrum": signals.SPECTRUM,
    "heat": signals.HEAT,
    "stars": stars.STARS,
    "satellite": deblurring.SATELLITE,
    "ct": ct.UNDERSAMPLED,
    "ct-noisy": ct.NOISY,
    "dynamic": deblurring.DYNAMIC,
    "superresolution": superresolution.SUPERRESOLUTION,
    "deblur": deblurring.DEBLUR,
}

_GENERATED = ("model", "grid", "data.values", "data.background")


def choose_job(path: Path | None, example: str | None, overrides: Sequence[str]) -> Job:
    """A job file, a named example, or the built-in one."""
    if path is None:
        return example_job(example or "atmosphere", overrides)
    if example is not None:
        raise InputError("Give a job file or an example, not both.")
    job = Job.read(path)
    job.override(overrides)
    return job


def example_job(name: str, overrides: Sequence[str]) -> Job:
    if name not in EXAMPLES:
        near = values.nearest(name, EXAMPLES)
        hint = f" Did you mean {near}?" if near else ""
        raise InputError(f"There is no example {name!r}.{hint} They are: {', '.join(EXAMPLES)}.")
    job = Job(name, Path.cwd(), f"example {name}")
    job.example = name
    job.merge(EXAMPLES[name].job)
    job.override(overrides)
    job.set("example", _options(job))
    for key in _GENERATED:
        if job.was_overridden(key):
            known = ", ".join(f"example.{option}" for option in job["example"])
            raise job.error(f"{key} is generated, and cannot be set. Its settings are {known}.")
    return job


def stage(job: Job, team: Team, pause: Callable[[], None]) -> Scene:
    assert job.example is not None
    scene = EXAMPLES[job.example].build(Stage(team, pause, job["example"]))
    scene.options = job["example"]
    scene.tells_sigma = not job.was_overridden("data.sigma")
    scene.identity = {f"example.{key}": value for key, value in scene.options.items()}
    scene.identity |= {"model": job.example, "data.values": None}
    if scene.tells_sigma:
        scene.identity["data.sigma"] = "generated"
    return scene


def _options(job: Job) -> dict[str, Any]:
    assert job.example is not None
    example, given = EXAMPLES[job.example], job.get("example", {})
    known = {"noise": (example.noise, values.positive), "seed": (0, values.whole(0, 2**31))}
    known |= example.options
    for key in given.keys() - known.keys():
        near = values.nearest(key, known)
        hint = f"Did you mean example.{near}?" if near else f"Use one of {', '.join(known)}."
        raise job.error(f"example.{key} is not a known key. {hint}")
    options = {}
    for key, (default, parse) in known.items():
        try:
            options[key] = parse(given.get(key, default))
        except values.Wrong as wrong:
            raise job.error(f"example.{key} is {given[key]!r}, but must be {wrong}.") from None
    return options
