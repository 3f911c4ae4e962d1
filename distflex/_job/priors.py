"""Where a job states its smooth prior: in [smooth], or in a table for each sector.

Both kinds of table take the same keys for a mean and a covariance. Each is one term of the prior.
"""

from typing import Any

from .job import Job

# The name of the whole solution. It is also that of the only term of a prior without [sectors].
WHOLE = "all"
# The name of the sparse part, among the sectors' totals.
SPARSE = "sparse"

_SIZE_KEYS = ("sigma", "relative_sigma", "geometric_sigma")
_TERM_KEYS = ("mean", *_SIZE_KEYS, "space", "time")


def has_smooth_prior(job: Job) -> bool:
    return "smooth" in job.tables or "sectors" in job.tables


def term_tables(job: Job) -> dict[str, str]:
    """The table of each term of the prior, by the term's name."""
    names = job.names("sectors")
    if not names:
        return {WHOLE: "smooth"}
    return {name: f"sectors.{name}" for name in names}


def term_means(job: Job, table: str) -> dict[str, Any]:
    """One term's mean by its key, or the parts of it, if smooth.mean is a table of them."""
    key = f"{table}.mean"
    mean = job.get(key, 0.0)
    if isinstance(mean, dict):
        return {f"{key}.{name}": part for name, part in mean.items()}
    return {key: mean}


def prior_means(job: Job) -> dict[str, Any]:
    """All the parts of the prior mean, by key. Each is a number, a file or an array."""
    means: dict[str, Any] = {}
    for table in term_tables(job).values():
        means |= term_means(job, table)
    return means


def prior_sigmas(job: Job) -> dict[str, Any]:
    """Each term's `sigma` by its key, or None where it has none."""
    return {f"{table}.sigma": job[f"{table}.sigma"] for table in term_tables(job).values()}


def is_prior_mean(key: str) -> bool:
    return key.startswith("smooth.mean") or (key.startswith("sectors.") and key.endswith(".mean"))


def size_keys(job: Job) -> list[str]:
    """The keys with which the job states the prior's sd."""
    keys = [f"{table}.{key}" for table in term_tables(job).values() for key in _SIZE_KEYS]
    return [key for key in keys if job[key] is not None]


def lognormal_keys(job: Job) -> list[str]:
    """The keys that make terms of the prior lognormal."""
    return [key for key in size_keys(job) if key.endswith(".geometric_sigma")]


def states_prior_size(job: Job) -> bool:
    """Whether the job says how wide the prior is, so that α is 1 unless it says otherwise."""
    return "sectors" in job.tables or bool(size_keys(job))


def check_prior_keys(job: Job) -> None:
    if "sectors" in job.tables:
        _check_sectors(job)
    for table in term_tables(job).values():
        if job[f"{table}.relative_sigma"] is not None and job[f"{table}.mean"] is None:
            raise job.error(f"{table}.relative_sigma is a fraction of {table}.mean. Set that too.")


def _check_sectors(job: Job) -> None:
    names = job.names("sectors")
    if not names:
        raise job.error(
            "[sectors] needs a table for each sector, such as [sectors.fossil], with its mean and "
            "its sd. Add one, or remove [sectors]."
        )
    for key in _TERM_KEYS:
        if job.given(f"smooth.{key}"):
            raise job.error(
                f"smooth.{key} cannot go with [sectors], where each sector has its own. Move it to "
                f"a sector, as sectors.{names[0]}.{key}, or remove it."
            )
    for name in names:
        if name in (WHOLE, SPARSE):
            raise job.error(
                f'a sector cannot be called "{name}", which has a meaning of its own in '
                f"totals.csv. Rename sectors.{name}."
            )
        # These are netCDF's rules for a variable's name.
        if "/" in name or not name.isprintable() or name != name.rstrip():
            raise job.error(
                f"the sector {name!r} cannot name a variable of result.nc. Rename it, without a "
                "slash, a control character or a space at the end."
            )
