"""Keys that need each other, or cannot go together. No file is read."""

from .data_fits import check_data_fits
from .job import Job
from .priors import check_prior_keys, prior_means
from .simulation import check_simulation, is_simulated

_ONLY_SITES = (
    "grid.step",
    "data.period",
    "data.average",
    "solver.coarsen",
    "data.variability",
    "background.boundary",
)
_NOT_SITES = ("model", "data.values", "data.times", "grid.cells", "grid.shape", "grid.step_hours")


def check_keys(job: Job) -> None:
    if "sites" in job.tables:
        _check_sites(job)
    for key in _ONLY_SITES:
        if job[key] and not job.sites:
            raise job.error(f"{key} belongs with [sites]. Remove it.")
    if job["background.per"] is not None and job["background.sigma"] is None:
        raise job.error("background.per needs background.sigma, the offsets' prior sd. Set it.")
    ranges = [key for key in job.given("data.correlation") if ".range_" in key]
    if "data.correlation" in job.tables and len(ranges) != 1:
        raise job.error(
            'data.correlation needs one range, as in { kernel = "exponential", range_hours = 6 }.'
        )
    if job["data.start"] and job["data.end"] and job["data.start"] >= job["data.end"]:
        raise job.error("data.start is not before data.end. Swap or correct them.")
    check_prior_keys(job)
    check_simulation(job)
    if job["data.relative_sigma"] and all(_is_zero(mean) for mean in prior_means(job).values()):
        raise job.error(
            "data.relative_sigma is a fraction of the enhancement that the prior mean gives, but "
            "the job has no mean. Set smooth.mean, or remove it."
        )
    check_data_fits(job)
    if job["output.period"] is not None and job["output.regions"] is None and not job.sites:
        raise job.error("output.period gives totals for each region. Set output.regions too.")
    for key in job.get("fit.parameters"):
        if not _has_value(job, key):
            raise job.error(
                f"fit.parameters has {key}, which the job does not set. Give it a first value, or "
                "take it off the list."
            )


def _is_zero(value: object) -> bool:
    return isinstance(value, float) and value == 0


def _has_value(job: Job, key: str) -> bool:
    if job[key] is not None:
        return True
    # The noise level may also come from the sites, or from an example's generated data.
    sites_have_sigma = any(job[f"sites.{site}.sigma"] is not None for site in job.sites)
    return key == "data.sigma" and (sites_have_sigma or job.example is not None)


def _check_sites(job: Job) -> None:
    if not job.sites or job.example is not None:
        raise job.error(
            "[sites] needs a job file with a table for each site, such as [sites.MHD], with its "
            "footprints and observations."
        )
    clashing = [key for table in (*_NOT_SITES, "grid.start") for key in job.given(table)]
    if clashing:
        raise job.error(
            f"{clashing[0]} cannot go with [sites], whose files say the same. Remove it."
        )
    needed = ["footprints"] if is_simulated(job) else ["footprints", "observations"]
    for site in job.sites:
        for key in (f"sites.{site}.{name}" for name in needed):
            if job[key] is None:
                raise job.error(f"the job has no {key}. Name the file, a pattern or a list there.")
    if all(job[f"sites.{site}.holdout"] for site in job.sites):
        raise job.error("every site has holdout = true, so none is left to fit. Remove one.")
    if job["data.background"] is None and job["background.boundary"] is None:
        raise job.error(
            "the job has no background. Set background.boundary, or data.background: that is 0 if "
            "the observations are enhancements."
        )
    if job["data.sigma"] is not None and not isinstance(job["data.sigma"], float):
        raise job.error("with [sites], data.sigma is one number. A site may have its own sigma.")
    without = [site for site in job.sites if job[f"sites.{site}.sigma"] is None]
    if job["data.sigma"] is None and 0 < len(without) < len(job.sites):
        raise job.error(f"site {without[0]} has no sigma, but others do. Set data.sigma.")
