"""A resumed job takes the keys that it leaves out from the run that it resumes, so a checkpoint
outlives a change of default."""

from collections.abc import Mapping
from typing import Any

from .._solvers.methods import METHODS, Method
from .job import Job
from .keys import Resume
from .priors import has_smooth_prior
from .schema import KEYS

# "grid" is not a key, but the shapes of the unknowns and the data.
_INHERITED = ("grid", *(key for key, row in KEYS.items() if row.resume is Resume.INHERIT))


def inherit(job: Job, identity: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults that the earlier run's `identity` gives to the job.

    There are none if the job poses another problem, which the comparison of identities refuses.
    """
    name = identity.get("solver.method")
    if name not in METHODS:
        return {}
    method = METHODS[name]
    if job.example is not None and not job.was_overridden("solver.method"):
        _restore_example(job, identity)
    if job["solver.method"] not in (None, name) or not _has_same_priors(job, method, identity):
        return {}
    found = {key: identity[key] for key in _INHERITED if identity.get(key) is not None}
    if not found.get("solver.max_basis"):  # An unrestarted method records 0.
        found.pop("solver.max_basis", None)
    return found


def _has_same_priors(job: Job, method: Method, identity: Mapping[str, Any]) -> bool:
    if "sparse" in job.tables and not method.takes_sparse:
        return False
    had_smooth = identity.get("smooth.alpha") is not None
    if has_smooth_prior(job):
        return had_smooth
    # A method without a sparse part has a smooth one even if the job has no table for it.
    return not (had_smooth and method.takes_sparse)


def _restore_example(job: Job, identity: Mapping[str, Any]) -> None:
    """An example's own method and transform are defaults too."""
    job.remove("solver.method")
    if identity.get("sparse.wavelet") and not job.was_overridden("sparse.total_variation"):
        job.remove("sparse.total_variation")
        if "sparse" in job.tables and "sparse.wavelet" not in job.tables:
            name, levels = identity["sparse.wavelet"]
            job.set("sparse.wavelet", {"name": name, "levels": levels})
