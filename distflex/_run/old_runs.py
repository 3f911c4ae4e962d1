"""Judging a run that a release of checkpoint format 1 or 2 began.

Such a run recorded exact checksums of its inputs, which any rounding changes, and did not record
its questions. What it did leave, its results and its iterate, stands in for both.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._job.job import Job
from .._job.keys import Resume
from .._job.schema import KEYS
from .._parallel.fingerprint import agree, fingerprint, is_fingerprint
from .._problem.inputs import Inputs
from .._results.names import RESULT
from .._results.predictions import listed_field
from .._results.region_means import RegionMeans
from .._solvers.space import Space
from .storage.publish import read_back

# The inputs that the misfit ‖b − Ax‖ depends on directly, whatever the method.
_IN_MISFIT = ("model", "data.values", "data.background", "data.sigma", "smooth.mean")
# Entries of the identity that are worked out from files, though they are no fingerprints.
_FROM_FILES = ("the units", "grid", "grid.cells", "grid.step_hours", "data.times", "data.sigma")
# A misfit is reproduced if it is this close, as a fraction of ‖b‖. Inputs that agree to 10⁻¹² move
# it by up to 10⁻¹⁰, since a background may be hundreds of times larger than b.
_SAME_MISFIT = 1e-9
# The relative difference within which a figure of the summary is reproduced.
_SAME_FIGURE = 1e-9
_STOPPING_KEYS = ("solver.tolerance", "solver.stop_rules", "solver.stop_early")


def comes_from_files(changed: list[str], inputs: Inputs) -> bool:
    """Whether another reading of the same files could have changed some of these entries."""
    return any(key in _FROM_FILES or is_fingerprint(inputs.identity.get(key)) for key in changed)


def may_be_rounding(changed: list[str], identity: Mapping[str, Any], inputs: Inputs) -> bool:
    """Whether all that has changed are checksums which `differs_by_rounding` can judge."""
    if "model" in changed and not inputs.job.sites:
        return False  # The matrix is read as it is stored, so it has really changed.
    return all(
        key in _IN_MISFIT
        and isinstance(identity.get(key), int)
        and is_fingerprint(inputs.identity.get(key))
        for key in changed
    )


def differs_by_rounding(path: Path, summary: dict[str, Any], inputs: Inputs, space: Space) -> bool:
    """Whether the present inputs give the loaded iterate the misfit that it had, and agree with
    those that the run's result shows, if it has one. Collective."""
    team = inputs.team
    b = space.problem.b
    with space.uncounted():
        misfit = team.norm(b - space.A.forward(space.solution()))
    if team.any(abs(misfit - space.state.residual) > _SAME_MISFIT * team.norm(b)):
        return False
    if not team.first((path / RESULT).exists):
        return True
    stored = read_back(path, inputs, summary).fields
    present = {
        "prior": inputs.smooth.mean.full(),
        "observed": listed_field(inputs, inputs.observations.values.full()).share,
    }
    for name, share in present.items():
        if name in stored:
            layout = stored[name].layout
            if not agree(fingerprint(layout, stored[name].share), fingerprint(layout, share)):
                return False
    return True


def stopping_keys(summary: Mapping[str, Any], job: Job) -> dict[str, Any]:
    """How the run was to stop, if the job says anything of that. A new default is no change."""
    if all(job[key] is None for key in _STOPPING_KEYS):
        return {}
    found = {key: _recorded(summary, key) for key in ("solver.tolerance", "solver.stop_rules")}
    return {key: value for key, value in found.items() if value is not None}


def answers_questions(path: Path, summary: dict[str, Any], inputs: Inputs) -> bool:
    """Whether a finished run's results are those that the job asks for. Collective."""
    job = inputs.job
    keys = [key for key, row in KEYS.items() if row.resume is Resume.RECOMPUTE]
    for key in (*keys, "grid.step_hours"):
        recorded = _recorded(summary, key)
        if KEYS[key].resume is Resume.RECOMPUTE and KEYS[key].through is not None:
            is_same = (recorded is None) == (job[key] is None)  # Its content is judged below.
        else:
            is_same = agree(recorded, job[key])
        if not is_same:
            return False
    for key, recorded in stopping_keys(summary, job).items():
        if not agree(recorded, inputs.questions[key]):
            return False
    if inputs.regions is None and job["output.truth"] is None:
        return True
    solution = read_back(path, inputs, summary).fields["solution"].share
    is_same = _has_same_means(summary, inputs, solution)
    is_same &= _has_same_error(summary, inputs, solution)
    return not inputs.team.any(not is_same)


def _has_same_means(summary: Mapping[str, Any], inputs: Inputs, solution: np.ndarray) -> bool:
    """Whether the present regions give the means that the summary has."""
    if inputs.regions is None:
        return True
    recorded = summary.get("totals", {})
    if list(recorded) != inputs.regions.names:
        return False
    fields = np.column_stack([solution, np.abs(solution)])
    means, sizes = inputs.team.sum(RegionMeans(inputs).local_means(fields)).T
    recorded_means = np.array([line["mean"] for line in recorded.values()], float)
    return bool(np.all(np.abs(means - recorded_means) <= _SAME_FIGURE * sizes))


def _has_same_error(summary: Mapping[str, Any], inputs: Inputs, solution: np.ndarray) -> bool:
    if inputs.truth is None:
        return True
    error = inputs.team.norm(solution - inputs.truth.full()) / inputs.problem.truth_norm
    return math.isclose(error, summary.get("error") or 0.0, rel_tol=_SAME_FIGURE)


def _recorded(summary: Mapping[str, Any], key: str) -> Any:
    """The value that the run's job had for a key."""
    value = summary.get("job", {})
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value
