"""The entries of summary.json that every run has, even an interrupted one."""

import platform
from functools import cache
from importlib import metadata
from typing import Any

import mpi4py
import numpy as np
import petsc4py
from mpi4py import MPI

from .._job.choices import defaults_used
from .._notes import WarningNote, warnings_among
from .._parallel.memory import peak_bytes
from .._problem.inputs import Inputs
from .._solvers.space import Space
from .._solvers.state import Stop
from .._version import VERSION
from .fitted_keys import fit_notes, fitted_factor, fitted_values
from .names import RESULT_FORMAT

# What the results give for each iteration.
HISTORY = ("residual_norm", "lambda", "alpha", "objective", "products", "error", "tau")

# The kinds of work whose time the summary gives.
_TIMED_WORK = (
    "loading",
    "products",
    "covariance",
    "transform",
    "basis",
    "projected",
    "waiting",
    "fitting",
    "checkpoints",
    "totals",
    "writing",
)

# A residual norm within this factor of its target has reached it. The rules aim no more exactly.
_TARGET_SLACK = 1.001

# A squared residual is far too large beyond this factor times its expected size, plus this margin.
# The factor allows for a σ that is wrong by 2, and the margin for chance with very few data.
_BAD_FIT_FACTOR = 4
_BAD_FIT_MARGIN = 20

# A solution that changes the residual's norm by less than this fraction is as good as zero. The
# reweighting methods never give exact zeros.
_NO_FIT = 1e-6

_UNREACHED = "The noise level was not reached"


def summarise(inputs: Inputs, space: Space, stop: Stop | None = None) -> dict[str, Any]:
    """`stop` is why the run ended, if that is not what the solver's state says. Collective."""
    state = space.state
    settings = inputs.settings
    data = inputs.observations
    stop = stop or state.stop
    assert stop is not None

    reason = stop.value
    if _missed_noise_level(space):
        reason += f". {_UNREACHED}"
    errors = history(inputs, space).get("error", np.zeros(0))
    notes = [
        *inputs.notes,
        *fit_notes(inputs, space),
        *space.notes(),
        *_misfit_warnings(space, stop),
        *_zero_warnings(inputs, space, stop),
    ]

    summary = {
        "format_version": RESULT_FORMAT,
        "status": stop.status,
        "reason": reason,
        "method": settings.name,
        "iterations": state.iteration,
        "products": state.products,
        "extra_products": space.tally.extra_products,
        "ranks": inputs.team.size,
        "unknowns": inputs.plan.unknowns.size,
        "observations": data.count,
        "missing_observations": data.missing,
        "lambda": _final_parameter(settings.lam, state.lam, state.iteration),
        "alpha": _final_parameter(settings.alpha, state.alpha, state.iteration),
        "sigma": _uniform_sigma(inputs, space),
        "chi2": state.residual**2 / data.count if data.count else None,
        "error": float(errors[-1]) if len(errors) else None,
        "solve_seconds": state.seconds,
        **space.findings(),
    }
    fitted = fitted_values(inputs, space)
    if fitted:
        summary["fit"] = fitted
    return summary | {
        **costs(inputs),
        "notes": notes,
        "warnings": warnings_among(notes),
        "inputs": inputs.account,
        "job": inputs.job.resolved(defaults_used(settings)),
        "versions": dict(_versions()),
        "identity": inputs.identity,
        "questions": inputs.questions,
    }


def history(inputs: Inputs, space: Space) -> dict[str, np.ndarray]:
    """Each quantity of HISTORY, with a value for each iteration."""
    records = {name: np.array(space.state.history.get(name, [])) for name in HISTORY}
    records["products"] = records["products"].astype(np.int64)
    if inputs.truth is None or len(records["error"]) != space.state.iteration:
        del records["error"]
    return records


def costs(inputs: Inputs) -> dict[str, Any]:
    """The largest rank's memory, and the mean over the ranks of where this start's time went."""
    team = inputs.team
    seconds = team.sum([team.clock.seconds[name] for name in _TIMED_WORK]) / team.size
    return {
        "peak_memory_mb": float(team.max([peak_bytes()])[0]) / 1e6,
        "seconds": dict(zip(_TIMED_WORK, seconds.tolist(), strict=True)),
    }


def _final_parameter(setting: float | str | None, chosen: float, iterations: int) -> float | None:
    """λ or α: the job's number, or else its rule's last choice, if the rule ever ran."""
    if not isinstance(setting, str):
        return setting
    return chosen if iterations else None


def _uniform_sigma(inputs: Inputs, space: Space) -> float | None:
    """The data's σ after any fit, if one number holds for all the observations."""
    data = inputs.observations
    sigma = data.sigma
    has_more = data.variability is not None or data.relative_error is not None
    if sigma is None or not sigma.is_uniform or has_more:
        return None
    return float(sigma.compact()) * fitted_factor("data.sigma", inputs, space)


def _missed_noise_level(space: Space) -> bool:
    """Whether a run that aimed to fit the data to the noise level ended above it."""
    settings = space.settings
    state = space.state
    has_rule = any(rule in ("discrepancy", "secant") for rule in (settings.lam, settings.alpha))
    if not has_rule and "discrepancy" not in settings.stop_rules:
        return False
    if state.stop is None or state.stop.status == "interrupted":
        return False
    return state.residual > _TARGET_SLACK * space.target


def _fits_badly(space: Space) -> bool:
    """Whether the residual is beyond what the noise, or the user's safety factor η, explains."""
    count = space.problem.observations
    if not count or not space.problem.noise_known:
        return False
    expected = max(space.target**2, count)
    return space.state.residual**2 > _BAD_FIT_FACTOR * expected + _BAD_FIT_MARGIN


def _misfit_warnings(space: Space, stop: Stop) -> list[str]:
    warnings: list[str] = []
    # Without a stopping rule, the job asked for just so many iterations.
    if stop is Stop.MAX_ITERATIONS and space.settings.stop_rules:
        warnings.append(
            WarningNote(
                f"The run did not converge in {space.state.iteration:,} iterations. Continue it "
                "with --resume, and a higher solver.max_iterations."
            )
        )
    if _missed_noise_level(space):
        misfit = space.state.residual / space.problem.observations**0.5
        remedy = "raise data.sigma or solver.eta"
        if stop is Stop.MAX_ITERATIONS:
            remedy = f"raise solver.max_iterations, or {remedy}"
        warnings.append(
            WarningNote(
                f"{_UNREACHED}: the misfit is {misfit:.4g} times data.sigma, so the solution has "
                f"little or no regularisation. To mend that, {remedy}."
            )
        )
    if stop.status == "converged" and _fits_badly(space):
        warnings.append(
            WarningNote(
                "chi2 is far above 1, so do not trust this answer. Check data.sigma, "
                "data.background, the prior, the units, and the order of the observations."
            )
        )
    return warnings


def _zero_warnings(inputs: Inputs, space: Space, stop: Stop) -> list[str]:
    """A finished run whose answer is zero. With a prior mean, the answer is that mean instead."""
    if stop.status != "converged" or inputs.smooth.has_mean or not space.admits_prior():
        return []
    data_norm = inputs.team.norm(space.problem.b)
    if inputs.team.any(abs(space.state.residual - data_norm) > _NO_FIT * data_norm):
        return []
    if data_norm == 0:
        cause = "no observation differs from the background. Check data.values"
    elif space.problem.noise_known and data_norm <= space.target:
        cause = "the data are no larger than their noise. Check data.sigma and its units"
    else:
        cause = "the prior outweighs the data. Check the model, the prior's weight and any bounds"
    return [WarningNote(f"The solution is zero, or too small to fit any of the data: {cause}.")]


@cache
def _versions() -> dict[str, str]:
    versions = {"distflex": VERSION, "python": platform.python_version()}
    for name in ("numpy", "scipy", "h5py", "PyWavelets"):
        versions[name] = metadata.version(name)
    versions["mpi4py"] = mpi4py.__version__
    versions["petsc4py"] = petsc4py.__version__
    first_line = MPI.Get_library_version().splitlines()[0].strip("\0")
    versions["mpi"] = " ".join(first_line.split())
    return versions
