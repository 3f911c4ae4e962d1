"""What a run found: the fields, the fit, totals and the summary."""

import platform
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from typing import Any

import mpi4py
import numpy as np
import petsc4py
from mpi4py import MPI

from .._inputs.inputs import Inputs
from .._io.directory import RESULT_FORMAT
from .._job.choices import defaults_used
from .._parallel.layout import Field
from .._parallel.memory import peak_bytes
from .._posterior.totals import deviations, has_proper_prior
from .._solvers.space import Space
from .._solvers.state import Stop
from .._version import VERSION
from .anomalies import find_anomalies

HISTORY = ("residual_norm", "lambda", "alpha", "objective", "products", "error", "tau")
_ACCOUNTS = ("loading", "products", "covariance", "transform", "basis", "projected", "waiting")


@dataclass
class Outcome:
    summary: dict[str, Any]
    # "solution", "smooth" and "sparse", then "fitted", "fitted_prior" and "observed".
    fields: dict[str, Field] = field(default_factory=dict)
    history: dict[str, np.ndarray] = field(default_factory=dict)
    anomalies: list[dict[str, Any]] | None = None


def with_mean(inputs: Inputs, share: np.ndarray) -> np.ndarray:
    return share + inputs.smooth.mean.full() if inputs.smooth.has_mean else share


def conclude(inputs: Inputs, space: Space, pause: Callable[[], None] | None) -> Outcome:
    """`pause` may interrupt the totals; without it they are left out."""
    unknowns, data, state = inputs.plan.unknowns, inputs.plan.data, space.state
    extra: dict[str, Any] = {}
    with space.uncounted():
        if inputs.regions is not None and pause is not None:
            with inputs.team.clock("totals"):
                spreads = _spreads(inputs, space, pause)
        smooth, coefficients = space.parts()
        sparse = None if coefficients is None else space.problem.synthesis(coefficients)
        if smooth is not None and sparse is not None:
            smooth = with_mean(inputs, smooth)
            parts = {"solution": smooth + sparse, "smooth": smooth, "sparse": sparse}
        else:
            parts = {"solution": with_mean(inputs, sparse if smooth is None else smooth)}  # type: ignore[arg-type]
        solution = parts["solution"]
        fits = {
            "fitted": _fit(inputs, space, solution),
            "observed": inputs.observations.values.full(),
        }
        fits["fitted_prior"] = _fit(
            inputs, space, inputs.smooth.mean.full() if inputs.smooth.has_mean else None
        )
        anomalies = None
        if sparse is not None and inputs.grid.cells is not None:
            anomalies = find_anomalies(inputs, space, sparse, solution)
            extra["anomalies"] = len(anomalies)
    if inputs.truth is not None and not state.iteration:
        extra["error"] = inputs.team.norm(solution - inputs.truth.full()) / space.problem.truth_norm
    if inputs.regions is not None and pause is not None:
        extra["totals"] = {
            name: {"mean": inputs.team.dot(inputs.regions.weights(code), solution), **spreads[code]}
            for code, name in enumerate(inputs.regions.names)
        }
        extra["prior_means"] = {
            name: inputs.team.dot(inputs.regions.weights(code), inputs.smooth.mean.full())
            for code, name in enumerate(inputs.regions.names)
        }
    fields = {name: Field(unknowns, share) for name, share in parts.items()}
    fields |= {name: Field(data, share) for name, share in fits.items()}
    return Outcome(summarise(inputs, space) | extra, fields, history(inputs, space), anomalies)


def history(inputs: Inputs, space: Space) -> dict[str, np.ndarray]:
    records = {name: np.array(space.state.history.get(name, [])) for name in HISTORY}
    records["products"] = records["products"].astype(np.int64)
    if inputs.truth is None or len(records["error"]) != space.state.iteration:
        del records["error"]
    return records


def summarise(inputs: Inputs, space: Space, stop: Stop | None = None) -> dict[str, Any]:
    state, settings, team, data = space.state, inputs.settings, inputs.team, inputs.observations
    stop = stop or state.stop
    assert stop is not None
    errors = history(inputs, space).get("error", np.zeros(0))
    chosen = {"lambda": (settings.lam, state.lam), "alpha": (settings.alpha, state.alpha)}
    return {
        "format_version": RESULT_FORMAT,
        "status": stop.status,
        "reason": stop.value + (f". {_UNREACHED}" if _is_unreached(space) else ""),
        "method": settings.name,
        "iterations": state.iteration,
        "products": state.products,
        "extra_products": space.tally.extra_products,
        "ranks": team.size,
        "unknowns": inputs.plan.unknowns.size,
        "observations": data.count,
        "missing_observations": inputs.plan.data.size - data.count,
        **{
            name: value if isinstance(given, str) and state.iteration else _number(given)
            for name, (given, value) in chosen.items()
        },
        "sigma": data.sigma.compact() if data.sigma and data.sigma.is_uniform else None,
        "chi2": state.residual**2 / data.count,
        "error": float(errors[-1]) if len(errors) else None,
        "solve_seconds": state.seconds,
        **space.findings(),
        **costs(inputs),
        "notes": [*inputs.notes, *space.notes(), *_notes(inputs, space, stop)],
        "job": inputs.job.resolved(defaults_used(settings)),
        "versions": dict(_versions()),
        "identity": inputs.identity,
    }


def costs(inputs: Inputs) -> dict[str, Any]:
    """The largest rank's memory, and the mean over the ranks of where this start's time went."""
    team, names = inputs.team, (*_ACCOUNTS, "checkpoints", "totals", "writing")
    seconds = team.sum([team.clock.seconds[name] for name in names]) / team.size
    return {
        "peak_memory_mb": float(team.max([peak_bytes()])[0]) / 1e6,
        "seconds": dict(zip(names, seconds.tolist(), strict=True)),
    }


_UNREACHED = "The noise level was not reached"


def _number(given: float | str | None) -> float | None:
    return given if isinstance(given, float) else None


def _is_unreached(space: Space) -> bool:
    settings, state = space.settings, space.state
    aims = {settings.lam, settings.alpha} & {"discrepancy", "secant"}
    aims |= {*settings.stop_rules} & {"discrepancy"}
    ended = state.stop is not None and state.stop.status != "interrupted"
    return bool(aims) and ended and state.residual > 1.001 * space.target


def _fits_badly(space: Space) -> bool:
    """Beyond what the noise or a safety factor explains, even with very few observations."""
    count = space.problem.observations
    limit = 4 * max(space.target**2, count) + 20
    return space.problem.noise_known and space.state.residual**2 > limit


def _notes(inputs: Inputs, space: Space, stop: Stop) -> list[str]:
    notes, settings = [], inputs.settings
    if _is_unreached(space):
        misfit = space.state.residual / space.problem.observations**0.5
        more = "raise solver.max_iterations, or " if stop is Stop.MAX_ITERATIONS else ""
        notes.append(
            f"{_UNREACHED}: the misfit is {misfit:.4g} times data.sigma, so the solution has "
            f"little or no regularisation. To mend that, {more}raise data.sigma or solver.eta."
        )
    if stop.status == "converged" and _fits_badly(space):
        notes.append(
            "chi2 is far above 1, so do not trust this answer. Check data.sigma, data.background, "
            "the prior, the units, and the order of the observations."
        )
    if stop is Stop.SOLUTION and settings.method.restart in ("refine", "correct"):
        notes.append(f"{settings.name} can settle short of the minimiser. Compare it with lo-cir.")
    if inputs.regions is not None and stop.status != "interrupted":
        if not has_proper_prior(space):
            notes.append("Totals have no sd: that needs data.sigma and a positive alpha or lambda.")
        elif settings.lam is not None:
            notes.append("Each sd is conditional on the sparse part's final weights.")
    return notes


def _spreads(inputs: Inputs, space: Space, pause: Callable[[], None]) -> list[dict[str, Any]]:
    assert inputs.regions is not None
    found = [
        deviations(space, inputs.regions.weights(code), pause)
        if has_proper_prior(space)
        else (None, None)
        for code in range(len(inputs.regions.names))
    ]
    return [{"sd": sd, "prior_sd": prior_sd} for sd, prior_sd in found]


def _fit(inputs: Inputs, space: Space, x: np.ndarray | None) -> np.ndarray:
    """A·x plus the background, unwhitened, for the missing observations too."""
    fitted = inputs.plan.data.zeros()
    if x is not None:
        space.A.products += 1
        space.A.model.forward(x, fitted)
    fitted += inputs.observations.background.compact()
    return fitted


@cache
def _versions() -> dict[str, str]:
    versions = {"distflex": VERSION, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "h5py", "PyWavelets")}
    library = " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split())
    return versions | {
        "mpi4py": mpi4py.__version__,
        "petsc4py": petsc4py.__version__,
        "mpi": library,
    }
