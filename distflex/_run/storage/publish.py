"""Writing an outcome to the run's directory, and reading it back."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py

from ..._parallel.layout import Field
from ..._problem.inputs import Inputs
from ..._results import names
from ..._results.anomalies import COLUMNS
from ..._results.outcome import Outcome
from ..._results.outliers import outlier_columns
from ..._results.predictions import listed_layout
from ..._results.solution import reported_layout
from ..._results.summary import HISTORY, costs
from ..._results.totals import MEAN_COLUMNS, TOTAL_COLUMNS, TRUE_COLUMNS
from ..._results.variables import OF_DATA, long_names, variables
from .directory import RunDirectory
from .files import write_json
from .result_file import read_field, write_result
from .tables import write_table


def publish(directory: RunDirectory, inputs: Inputs, outcome: Outcome) -> None:
    """The summary goes last: a directory whose summary says that a run finished is complete."""
    team = inputs.team
    path = directory.path
    summary = outcome.summary
    with team.clock("writing"):
        team.first(lambda: directory.remove(names.SUMMARY))
        attrs = {"title": inputs.job.name, "method": summary["method"], "status": summary["status"]}
        write_result(path / names.RESULT, team, variables(inputs, outcome), attrs)
    summary.update(costs(inputs))

    def finish() -> list[str]:
        directory.remove(
            names.ANOMALIES, names.OUTLIERS, names.TOTALS, names.FIGURE, names.PROGRESS
        )
        if outcome.anomalies is not None:
            columns = COLUMNS if inputs.regions is None else (*COLUMNS, "region")
            write_table(path / names.ANOMALIES, columns, outcome.anomalies)
        if outcome.outliers is not None:
            write_table(path / names.OUTLIERS, outlier_columns(inputs), outcome.outliers)
        if outcome.totals:
            write_table(path / names.TOTALS, _columns(inputs, outcome.totals[0]), outcome.totals)
        if inputs.job.get("output.figure"):
            summary["notes"] += _draw(path, summary)
        write_json(path / names.SUMMARY, summary)
        return summary["notes"]

    summary["notes"] = team.first(finish)


def read_back(path: Path, inputs: Inputs, summary: dict[str, Any]) -> Outcome:
    """The outcome of a finished run, from its files."""
    with inputs.team.together(), h5py.File(path / names.RESULT, "r", locking=False) as file:
        stored = [name for name in long_names(inputs) if name in file]
        history = {name: file[name][()] for name in stored if name in HISTORY}
    fields = {}
    for name in stored:
        if name in HISTORY:
            continue
        layout = listed_layout(inputs) if name in OF_DATA else reported_layout(inputs)
        with inputs.team.together(), h5py.File(path / names.RESULT, "r", locking=False) as file:
            fields[name] = Field(layout, read_field(file[name], layout))
    return Outcome(summary, fields, history)


def _columns(inputs: Inputs, line: dict[str, Any]) -> list[str]:
    """A job with no sites, sectors or periods has a line for each region, and no more."""
    has_sectors = inputs.smooth.has_sectors or inputs.smooth.mean_parts
    is_split = inputs.job.sites or has_sectors or inputs.job["output.period"]
    splits = ["sector", "period"] if is_split else []
    return [
        "region",
        *splits,
        *MEAN_COLUMNS,
        *(key for key in (*TOTAL_COLUMNS, *TRUE_COLUMNS) if key in line),
    ]


def _draw(path: Path, summary: dict[str, Any]) -> list[str]:
    """Returns notes: a figure is never worth losing a result for."""
    if find_spec("matplotlib") is None:
        return ["No figure was drawn, because matplotlib is not installed."]
    try:
        from ..._results.figure import draw

        draw(path, summary)
    except Exception as error:
        return [f"No figure was drawn: {error}"]
    return []
