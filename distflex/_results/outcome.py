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

from .._job.choices import defaults_used
from .._notes import WarningNote, warnings_among
from .._parallel.layout import Field, Layout
from .._parallel.memory import peak_bytes
from .._problem.inputs import Inputs
from .._solvers.space import Space
from .._solvers.state import Stop
from .._version import VERSION
from .anomalies import find_anomalies
from .names import RESULT_FORMAT
from .totals import ALL, MEAN_COLUMNS, TOTAL_COLUMNS, Totals
from .uncertainty import Uncertainty, factor_of, find_uncertainty, fitted_values
from .verdict import judge

HISTORY = ("residual_norm", "lambda", "alpha", "objective", "products", "error", "tau")
_ACCOUNTS = ("loading", "products", "covariance", "transform", "basis", "projected", "waiting")


@dataclass
class Outcome:
    summary: dict[str, Any]
    # Under the names that result.nc uses.
    fields: dict[str, Field] = field(default_factory=dict)
    history: dict[str, np.ndarray] = field(default_factory=dict)
    anomalies: list[dict[str, Any]] | None = None
    totals: list[dict[str, Any]] | None = None  # by region, sector and period


def with_mean(inputs: Inputs, share: np.ndarray) -> np.ndarray:
    return share + inputs.smooth.mean.full() if inputs.smooth.has_mean else share


def conclude(inputs: Inputs, space: Space, pause: Callable[[str], None] | None) -> Outcome:
    """`pause` is told of the progress of the error bars, and may interrupt them. Without it, they
    and the totals are left out."""
    unknowns, team, state = inputs.plan.unknowns, inputs.team, space.state
    totals = None if inputs.regions is None or pause is None else Totals(inputs)
    with space.uncounted():
        with team.clock("totals"):
            found = (
                Uncertainty() if pause is None else find_uncertainty(inputs, space, totals, pause)
            )
        parts, sparse = _parts(inputs, space)
        solution, extra = parts["solution"], found.summary
        fits = _fits(inputs, space, solution, found, extra)
        outcome = Outcome({}, history=history(inputs, space))
        if sparse is not None and inputs.grid.cells is not None:
            outcome.anomalies = find_anomalies(inputs, space, sparse, solution)
            extra["anomalies"] = len(outcome.anomalies)
    if inputs.truth is not None and not state.iteration:
        extra["error"] = team.norm(solution - inputs.truth.full()) / space.problem.truth_norm
    if totals is not None:
        outcome.totals = totals.table(solution, *found.totals)
        whole = [line for line in outcome.totals if line["sector"] == line["period"] == ALL]
        extra["totals"] = {
            line["region"]: {
                key: line[key] for key in (*MEAN_COLUMNS, *TOTAL_COLUMNS) if key in line
            }
            for line in whole
        }
        extra["prior_means"] = {line["region"]: line["prior_mean"] for line in whole}
        found.notes += totals.notes()
    judged, notes = judge(inputs, space, fits, found)
    if inputs.grid.lattice is not None or (inputs.grid.cells and inputs.smooth.has_mean):
        parts["prior"] = inputs.smooth.mean.full()
    outcome.fields = {
        name: Field(unknowns, share) for name, share in (parts | found.fields).items()
    }
    outcome.fields |= {name: _listed(inputs, share) for name, share in fits.items()}
    outcome.summary = summarise(inputs, space) | extra | judged
    outcome.summary["notes"] += found.notes + notes
    outcome.summary["warnings"] = warnings_among(outcome.summary["notes"])
    return outcome


def listed_layout(inputs: Inputs) -> Layout:
    """That of the observations which the results show."""
    listed = inputs.observations.sampling.listed
    return inputs.plan.data if listed is None else Layout.even(inputs.team, (int(listed.sum()),))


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
    sigma = data.sigma.compact() if data.sigma and data.sigma.is_uniform else None
    fitted, fit_notes = fitted_values(inputs, space)
    errors = history(inputs, space).get("error", np.zeros(0))
    chosen = {"lambda": (settings.lam, state.lam), "alpha": (settings.alpha, state.alpha)}
    notes = [*inputs.notes, *fit_notes, *space.notes(), *_notes(inputs, space, stop)]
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
        "missing_observations": data.missing,
        **{
            name: value if isinstance(given, str) and state.iteration else _number(given)
            for name, (given, value) in chosen.items()
        },
        "sigma": sigma * factor_of("data.sigma", inputs, space) if sigma else None,
        "chi2": state.residual**2 / data.count if data.count else None,
        "error": float(errors[-1]) if len(errors) else None,
        "solve_seconds": state.seconds,
        **space.findings(),
        **({"fit": fitted} if fitted else {}),
        **costs(inputs),
        "notes": notes,
        "warnings": warnings_among(notes),
        "inputs": inputs.account,
        "job": inputs.job.resolved(defaults_used(settings)),
        "versions": dict(_versions()),
        "identity": inputs.identity,
    }


def costs(inputs: Inputs) -> dict[str, Any]:
    """The largest rank's memory, and the mean over the ranks of where this start's time went."""
    team, names = inputs.team, (*_ACCOUNTS, "fitting", "checkpoints", "totals", "writing")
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
    return count > 0 and space.problem.noise_known and space.state.residual**2 > limit


def _notes(inputs: Inputs, space: Space, stop: Stop) -> list[str]:
    notes = []
    if _is_unreached(space):
        misfit = space.state.residual / space.problem.observations**0.5
        more = "raise solver.max_iterations, or " if stop is Stop.MAX_ITERATIONS else ""
        notes.append(
            WarningNote(
                f"{_UNREACHED}: the misfit is {misfit:.4g} times data.sigma, so the solution has "
                f"little or no regularisation. To mend that, {more}raise data.sigma or solver.eta."
            )
        )
    if stop.status == "converged" and _fits_badly(space):
        notes.append(
            WarningNote(
                "chi2 is far above 1, so do not trust this answer. Check data.sigma, "
                "data.background, the prior, the units, and the order of the observations."
            )
        )
    return notes


def _parts(inputs: Inputs, space: Space) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """The solution, with its two parts if it has both; and the sparse part."""
    smooth, coefficients = space.parts()
    if coefficients is None:
        assert smooth is not None
        solution, bounds = with_mean(inputs, smooth), inputs.smooth.bounds
        if bounds is not None and space.state.stop and space.state.stop.status == "converged":
            # Adding the mean back can round an entry that is on a bound to just beyond it.
            solution = np.clip(solution, bounds[0].full(), bounds[1].full())
        return {"solution": solution}, None
    sparse = space.problem.synthesis(coefficients)
    if smooth is None:
        return {"solution": with_mean(inputs, sparse)}, sparse
    smooth = with_mean(inputs, smooth)
    return {"solution": smooth + sparse, "smooth": smooth, "sparse": sparse}, sparse


def _fits(
    inputs: Inputs, space: Space, solution: np.ndarray, found: Uncertainty, summary: dict[str, Any]
) -> dict[str, np.ndarray]:
    """The observations and their fits, missing ones included. The offsets go into `summary`."""
    data, layout = inputs.observations, inputs.plan.data

    def product(x: np.ndarray) -> np.ndarray:
        space.A.products += 1
        space.A.model.forward(x, out := layout.zeros())
        return out

    after = product(solution)
    before = product(inputs.smooth.mean.full()) if inputs.smooth.has_mean else layout.zeros()
    if data.offsets is not None:
        offsets = space.A.noise.estimate_offsets(data.signal() - after)
        after += space.A.noise.offsets @ offsets
        scale = data.offsets.sigma * factor_of("background.sigma", inputs, space)
        spreads = (
            [None] * len(offsets) if found.offset_sd is None else (scale * found.offset_sd).tolist()
        )
        summary["background"] = {
            name: {"mean": float(scale * offset), "sd": sd}
            for name, offset, sd in zip(data.offsets.names, offsets, spreads, strict=True)
        }
    fitted, prior = (data.gain * fit + data.background.compact() for fit in (after, before))
    return {"fitted": fitted, "observed": data.values.full(), "fitted_prior": prior}


def _listed(inputs: Inputs, share: np.ndarray) -> Field:
    layout, listed = listed_layout(inputs), inputs.observations.sampling.listed
    if listed is not None:
        share = inputs.plan.data.gather(share)[listed][layout.start : layout.stop]
    return Field(layout, share)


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
