"""The keys that make a problem other than Gaussian: what they imply, and what they rule out."""

from .job import Job
from .priors import has_smooth_prior, lognormal_keys

# Counts bring their own errors, so these have no meaning for them.
_NOT_WITH_COUNTS = (
    "data.sigma",
    "data.relative_sigma",
    "data.variability",
    "data.correlation",
    "background.sigma",
    "fit.parameters",
    "simulate",
    "sites",
)
_KEEP_BOUNDS = ("lo-cir", "working-set", "primal-dual", "hybrid-lsqr", "direct")
_POISSON = 'data.noise = "poisson"'


def is_poisson(job: Job) -> bool:
    return job["data.noise"] == "poisson"


def data_fit_keys(job: Job) -> list[str]:
    """The job's keys that need several passes of the solver, as a message would name them."""
    keys = lognormal_keys(job)
    if job["data.outliers"]:
        keys.append("data.outliers")
    if is_poisson(job):
        keys.append(_POISSON)
    return keys


def check_data_fits(job: Job) -> None:
    """Refuse what cannot go with those keys, and add to the job what they imply."""
    keys = data_fit_keys(job)
    if keys and job["solver.stop_early"] is False:
        raise job.error(
            f"{keys[0]} solves again after each solve has converged, so it cannot go with "
            "solver.stop_early = false. Remove that."
        )
    if job["data.outliers"] and "gmres" in (job["solver.method"] or ""):
        raise job.error(
            f'data.outliers leaves rows out, but "{job["solver.method"]}" needs a square model. '
            "Leave out solver.method."
        )
    for key in lognormal_keys(job):
        _check_lognormal(job, key)
    if is_poisson(job):
        _check_counts(job)
        _keep_positive(job)


def _check_lognormal(job: Job, key: str) -> None:
    table = key.removesuffix(".geometric_sigma")
    if job[f"{table}.mean"] is None:
        raise job.error(
            f"{key} gives a factor on {table}.mean, which is the prior's median. Set that too."
        )
    for other in (f"{table}.sigma", f"{table}.relative_sigma"):
        if job[other] is not None:
            raise job.error(f"{key} and {other} both give the prior's sd. Remove one of them.")
    for bound in ("smooth.lower", "smooth.upper"):
        if job[bound] is not None:
            raise job.error(
                f"{bound} cannot go with {key}, which keeps the sign of each cell by itself. "
                "Remove one of them."
            )
    if job["smooth.alpha"] == 0:
        raise job.error(f"smooth.alpha = 0 would remove the prior that {key} gives. Leave it out.")
    method = job["solver.method"]
    if method is not None and ("lsmr" in method or "gmres" in method or method == "hybrid-sd"):
        raise job.error(
            f'{key} needs the minimiser of each Gaussian problem, which "{method}" does not give. '
            "Leave out solver.method."
        )


def _check_counts(job: Job) -> None:
    if job.example is not None:
        raise job.error(f"the examples have Gaussian noise, so they cannot use {_POISSON}.")
    for key in _NOT_WITH_COUNTS:
        if job.given(key):
            raise job.error(
                f"{key} cannot go with {_POISSON}, where a count's variance is its mean. Remove "
                "one of them."
            )
    if job["data.outliers"]:
        raise job.error(
            f"data.outliers cannot go with {_POISSON}. Remove it, and make each bad count NaN."
        )
    if has_smooth_prior(job) and "sparse" in job.tables:
        raise job.error(
            f"{_POISSON} keeps the solution positive, which cannot be done for the sum of a smooth "
            "and a sparse part. Remove one of the two."
        )
    if job["solver.method"] not in (None, *_KEEP_BOUNDS):
        raise job.error(
            f'{_POISSON} keeps the solution positive, which "{job["solver.method"]}" cannot do. '
            "Leave out solver.method."
        )


def _keep_positive(job: Job) -> None:
    """Counts imply x ≥ 0. With no prior, an image gets total variation, and anything else ℓ1."""
    if lognormal_keys(job):
        return
    table = "smooth" if has_smooth_prior(job) else "sparse"
    if table == "sparse" and "sparse" not in job.tables:
        is_image = job["model.psf"] is not None or job["grid.shape"] is not None
        job.set("sparse.total_variation", is_image)
    lower = job[f"{table}.lower"]
    if lower is None:
        job.set(f"{table}.lower", 0.0)
    elif isinstance(lower, float) and lower < 0:
        raise job.error(
            f"{table}.lower is {lower:g}, but {_POISSON} allows no negative solution. Remove it."
        )
