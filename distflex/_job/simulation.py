"""The keys of [simulate]: what they need, and what they rule out."""

from .job import Job
from .priors import states_prior_size

DRAW = "draw"


def is_simulated(job: Job) -> bool:
    return "simulate" in job.tables


def is_drawn(job: Job) -> bool:
    """Whether the truth is a draw from the prior."""
    return isinstance(job["simulate.truth"], str) and job["simulate.truth"] == DRAW


def check_simulation(job: Job) -> None:
    if not is_simulated(job):
        return
    if job.example is not None:
        raise job.error("an example makes its own observations. Remove [simulate].")
    if job["output.truth"] is not None:
        raise job.error("with [simulate], the truth is simulate.truth. Remove output.truth.")
    if isinstance(job["data.sigma"], str) and job["data.sigma"] == "estimate":
        raise job.error('[simulate] draws errors of a stated size. Replace "estimate" by a number.')
    if is_drawn(job) and not states_prior_size(job):
        raise job.error(
            f'simulate.truth = "{DRAW}" needs a prior of a stated size. Set smooth.sigma or '
            "smooth.relative_sigma, or give the truth as an array."
        )
    if job["model.psf"] is not None and job["data.values"] is None and not job["grid.shape"]:
        raise job.error("without data.values, the image's shape is not known. Set grid.shape.")
