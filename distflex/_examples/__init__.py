"""Generated problems. A new one is an `Example` and a row of EXAMPLES."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._job import values
from .._job.job import Job
from .._operators.model import Model
from .._parallel.layout import Field
from .._parallel.random import noise
from .._parallel.team import Team
from .._problem.fields import Share
from .._problem.observations import Observations, read_observations
from .._problem.origin import Origin
from .._problem.reading import Reading
from . import atmosphere, blobs, ct, deblurring, signals, stars, superresolution
from .example import Context, Example, GeneratedProblem

EXAMPLES: dict[str, Example] = {
    "atmosphere": atmosphere.SMALL,
    "atmosphere-paper": atmosphere.PAPER,
    "atmosphere-year": atmosphere.YEAR,
    "spectrum": signals.SPECTRUM,
    "heat": signals.HEAT,
    "stars": stars.STARS,
    "star-cluster": stars.CLUSTER,
    "satellite": deblurring.SATELLITE,
    "satellite-glow": deblurring.GLOW,
    "chart": deblurring.CHART,
    "ct": ct.UNDERSAMPLED,
    "ct-noisy": ct.NOISY,
    "ct-blobs": blobs.BLOBS,
    "dynamic": deblurring.DYNAMIC,
    "superresolution": superresolution.SUPERRESOLUTION,
    "deblur": deblurring.DEBLUR,
}

_GENERATED = ("model", "grid", "data.values", "data.background")
_NOISE_SEED = 1000  # added to example.seed, so that the noise is not the draw that made the truth


def example_job(name: str, overrides: Sequence[str]) -> Job:
    if name not in EXAMPLES:
        near = values.nearest(name, EXAMPLES)
        hint = f" Did you mean {near}?" if near else ""
        raise InputError(f"There is no example {name!r}.{hint} They are: {', '.join(EXAMPLES)}.")
    job = Job(name, Path.cwd(), f"example {name}")
    job.example = name
    job.merge(EXAMPLES[name].job)
    job.override(overrides)
    adjust = EXAMPLES[name].adjust
    if adjust is not None:
        adjust(job)
    job.set("example", _options(job))
    for key in _GENERATED:
        if job.was_overridden(key):
            known = ", ".join(f"example.{option}" for option in job["example"])
            raise job.error(f"{key} is generated, and cannot be set. Its settings are {known}.")
    return job


def build_example(job: Job, team: Team, pause: Callable[[], None]) -> GeneratedProblem:
    assert job.example is not None
    return EXAMPLES[job.example].build(Context(team, pause, job["example"]))


def generate(reading: Reading) -> Origin:
    """The noise's standard deviation is `example.noise` times the exact data's root mean square."""
    job = reading.job
    team = reading.team
    problem = build_example(job, team, reading.pause)
    options = job["example"]
    tells_sigma = not job.was_overridden("data.sigma")

    def observe(model: Model) -> tuple[Observations, Share]:
        truth = problem.truth(model.unknowns)
        data = model.data.zeros()
        model.forward(truth, data)
        level = options["noise"] * team.norm(data) / model.data.size**0.5
        # Rounded, so that it is the same number on any rank count.
        sigma = float(f"{level:.6g}")
        data += sigma * noise(model.data, seed=_NOISE_SEED + options["seed"])
        job.set("data.values", Field(model.data, data))
        if tells_sigma and job["data.sigma"] is None:
            job.set("data.sigma", sigma)
        observations = read_observations(reading, model.data)
        return observations, Share(truth, model.unknowns, "the example's truth")

    # Generated numbers differ by rounding with the rank count, so their recipe identifies them.
    identity = {f"example.{key}": value for key, value in options.items()}
    identity |= {"model": job.example, "data.values": None, "output.truth": None}
    if tells_sigma:
        identity["data.sigma"] = "generated"
    known = tells_sigma or job["data.sigma"] is not None
    return Origin(problem.plan, problem.grid, observe, known, has_truth=True, identity=identity)


def _options(job: Job) -> dict[str, Any]:
    assert job.example is not None
    example = EXAMPLES[job.example]
    given = job.get("example", {})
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
