"""Writing an outcome to the run's directory, and reading it back."""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._coordinates.dates import shown
from .._inputs.fields import read_share
from .._inputs.inputs import Inputs
from .._io import directory as names
from .._io.directory import RunDirectory
from .._io.files import write_json
from .._io.result_file import Variable, write_result
from .._io.tables import write_table
from .._parallel.layout import Field
from .anomalies import COLUMNS
from .outcome import HISTORY, Outcome, costs

_LONG_NAMES = {
    "solution": "estimated solution",
    "smooth": "smooth part of the solution, with the prior mean",
    "sparse": "sparse part of the solution",
    "fitted": "model applied to the solution, plus the background",
    "fitted_prior": "model applied to the prior mean, plus the background",
    "observed": "observed value",
    "residual_norm": "norm of the whitened residual",
    "lambda": "parameter of the sparse penalty",
    "alpha": "parameter of the smooth prior",
    "objective": "smoothed objective",
    "products": "products with the model or its transpose so far",
    "error": "relative error against the known solution",
    "tau": "smoothing of the sparse penalty",
}
_OF_DATA = ("fitted", "fitted_prior", "observed")


def publish(directory: RunDirectory, inputs: Inputs, outcome: Outcome) -> None:
    """The summary goes last: a directory whose summary says that a run finished is complete."""
    team, path, summary = inputs.team, directory.path, outcome.summary
    with team.clock("writing"):
        team.first(lambda: directory.remove(names.SUMMARY))
        attrs = {"title": inputs.job.name, "method": summary["method"], "status": summary["status"]}
        write_result(path / names.RESULT, team, _variables(inputs, outcome), attrs)
    summary.update(costs(inputs))

    def finish() -> list[str]:
        directory.remove(names.ANOMALIES, names.TOTALS, names.FIGURE, names.PROGRESS)
        if outcome.anomalies is not None:
            columns = (*COLUMNS, *["region"] * (inputs.regions is not None))
            write_table(path / names.ANOMALIES, columns, outcome.anomalies)
        if "totals" in summary:
            rows = [{"region": name, **total} for name, total in summary["totals"].items()]
            write_table(path / names.TOTALS, ("region", "mean", "sd", "prior_sd"), rows)
        if inputs.job.get("output.figure", True):
            summary["notes"] += _draw(path, summary)
        write_json(path / names.SUMMARY, summary)
        return summary["notes"]

    summary["notes"] = team.first(finish)


def read_back(path: Path, inputs: Inputs, summary: dict[str, Any]) -> Outcome:
    """The outcome of a finished run, from its files."""
    with inputs.team.together(), h5py.File(path / names.RESULT, "r", locking=False) as file:
        stored = [name for name in _LONG_NAMES if name in file]
        history = {name: file[name][()] for name in stored if name in HISTORY}
    fields = {}
    for name in (name for name in stored if name not in HISTORY):
        layout = inputs.plan.data if name in _OF_DATA else inputs.plan.unknowns
        # The file is in the model's own order, so there is nothing to align.
        grid = None if name in _OF_DATA else replace(inputs.grid, cells=None)
        share = read_share(f"{path / names.RESULT}:{name}", name, layout, grid, uniform=False)
        fields[name] = Field(layout, share.full())
    return Outcome(summary, fields, history)


def _draw(path: Path, summary: dict[str, Any]) -> list[str]:
    """Returns notes: a figure is never worth losing a result for."""
    if find_spec("matplotlib") is None:
        return ["No figure was drawn, because matplotlib is not installed."]
    try:
        from .figure import draw

        draw(path, summary)
    except Exception as error:
        return [f"No figure was drawn: {error}"]
    return []


def _variables(inputs: Inputs, outcome: Outcome) -> dict[str, Variable]:
    job, data = inputs.job, inputs.plan.data
    dims, variables = _coordinates(inputs)
    units = job.get("output.units", inputs.smooth.mean.units or inputs.smooth.sigma.units)
    for name, field in outcome.fields.items():
        attrs: dict[str, Any] = {"long_name": _LONG_NAMES[name]}
        if name in _OF_DATA:
            attrs.update(units=inputs.observations.values.units, data_shape=np.array(data.shape))
            variables[name] = Variable({"observation": data.size}, field, attrs)
        else:
            attrs.update(units=units, coordinates="lat lon" if "lat" in variables else None)
            variables[name] = Variable(dims, field, attrs)
    steps = {"iteration": outcome.summary["iterations"]}
    variables["iteration"] = Variable(
        steps, np.arange(steps["iteration"]) + 1, {"long_name": "iteration"}
    )
    for name, values in outcome.history.items():
        variables[name] = Variable(steps, values, {"long_name": _LONG_NAMES[name]})
    return variables


def _coordinates(inputs: Inputs) -> tuple[dict[str, int], dict[str, Variable]]:
    grid, job = inputs.grid, inputs.job
    if grid.is_image:
        rank = len(grid.shape)
        axes = ("z", "y", "x")[-rank:] if rank <= 3 else tuple(f"axis_{a}" for a in range(rank))
        return dict(zip(axes, grid.shape, strict=True)), {}
    if grid.cells is None:
        return {"unknown": grid.size}, {}
    steps, cells = grid.shape[0], {"cell": grid.shape[1]}
    variables = {
        "lat": Variable(cells, grid.cells.lat, _position("latitude", "degrees_north")),
        "lon": Variable(cells, grid.cells.lon, _position("longitude", "degrees_east")),
        "area": Variable(cells, grid.cells.area, {"long_name": "weight of a cell in a total"}),
    }
    if steps == 1:
        return cells, variables
    if grid.dates is None:
        hours = job["grid.step_hours"]
        times = np.arange(steps) * (hours or 1.0)
        attrs = {"long_name": "start of the step", "units": "h"} if hours else {"long_name": "step"}
    else:
        first = grid.dates.min()
        times = np.round(3600 * (grid.dates - first)) / 3600
        attrs = {"long_name": "time of the step", "units": f"hours since {shown(first)}"}
        attrs.update(standard_name="time", calendar="standard")
    variables["time"] = Variable({"time": steps}, times, attrs)
    return {"time": steps} | cells, variables


def _position(name: str, units: str) -> dict[str, str]:
    return {"standard_name": name, "long_name": f"{name} of the cell's centre", "units": units}
