"""What a run found. `conclude` gathers it from the solver, for the files and for Python."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._notes import warnings_among
from .._parallel.layout import Field
from .._problem.inputs import Inputs
from .._solvers.space import Space
from .anomalies import find_anomalies
from .borders import border_notes
from .coarsening import describe_coarsening
from .names import SECTOR_PREFIX
from .outliers import list_outliers, listing_notes, unasked_warnings, unblurred_warnings
from .predictions import listed_field, predict, summarise_offsets
from .solution import Solution, find_solution, reported_field
from .summary import history, summarise
from .totals import Totals, summarise_totals
from .uncertainty import Uncertainty, find_uncertainty
from .verdict import judge


@dataclass
class Outcome:
    summary: dict[str, Any]
    # Under the names that result.nc uses.
    fields: dict[str, Field] = field(default_factory=dict)
    history: dict[str, np.ndarray] = field(default_factory=dict)
    # The lines of each CSV file, or None where the run has no such file.
    anomalies: list[dict[str, Any]] | None = None
    totals: list[dict[str, Any]] | None = None
    outliers: list[dict[str, Any]] | None = None


def conclude(inputs: Inputs, space: Space, pause: Callable[[str], None] | None) -> Outcome:
    """Work out all the results from the solver's last iterate. Collective.

    `pause` is told of the progress of the error bars, and may interrupt them. Without it, they
    and the totals are left out.
    """
    totals = None
    if pause is not None and inputs.regions is not None:
        totals = Totals(inputs)

    uncertainty = Uncertainty()
    anomalies = None
    coarsening = None
    with space.uncounted():
        if pause is not None:
            with inputs.team.clock("totals"):
                uncertainty = find_uncertainty(inputs, space, totals, pause)
                coarsening = describe_coarsening(inputs, space, pause)
        solution = find_solution(inputs, space)
        predictions = predict(inputs, space, solution.whole)
        if solution.sparse is not None and inputs.grid.cells is not None:
            anomalies = find_anomalies(inputs, space, solution.sparse, solution.whole)

    summary = summarise(inputs, space) | uncertainty.summary
    summary["notes"] += uncertainty.notes
    outcome = Outcome(summary, history=history(inputs, space), anomalies=anomalies)

    if coarsening is not None:
        summary["coarsened"] = coarsening.entry
        summary["notes"].append(coarsening.note)
    if predictions.offsets is not None:
        summary["background"] = summarise_offsets(
            inputs, space, predictions.offsets, uncertainty.offset_sd
        )
    if anomalies is not None:
        summary["anomalies"] = len(anomalies)
    if inputs.truth is not None and not space.state.iteration:
        # The history has the error of each iterate, but this run made none.
        miss = space.problem.where_known(solution.whole - inputs.truth.full())
        summary["error"] = inputs.team.norm(miss) / space.problem.truth_norm
    if totals is not None:
        outcome.totals = totals.table(
            solution, uncertainty.total_variances, uncertainty.total_prior_variances
        )
        summary |= summarise_totals(outcome.totals, inputs.smooth.has_sectors)
        summary["notes"] += totals.notes()

    if inputs.job["data.outliers"]:
        outcome.outliers = list_outliers(inputs, predictions)
        summary["outliers"] = [line["observation"] for line in outcome.outliers]
        summary["notes"] += listing_notes(outcome.outliers)
        summary["notes"] += unblurred_warnings(space)
        flags = inputs.plan.data.zeros() + inputs.observations.is_outlier
        outcome.fields["outlier"] = listed_field(inputs, flags)
    else:
        summary["notes"] += unasked_warnings(inputs, space, predictions)

    verdict = judge(inputs, space, predictions, uncertainty)
    summary |= verdict.summary
    if uncertainty.is_given:
        summary["notes"] += verdict.notes
    summary["notes"] += border_notes(inputs, space, predictions)
    summary["warnings"] = warnings_among(summary["notes"])

    for name, share in (_solution_fields(inputs, solution) | uncertainty.fields).items():
        outcome.fields[name] = reported_field(inputs, share)
    for name, share in predictions.fields().items():
        outcome.fields[name] = listed_field(inputs, share)
    return outcome


def _solution_fields(inputs: Inputs, solution: Solution) -> dict[str, np.ndarray]:
    """The solution, its two parts if it has both, its sectors, and the prior mean of a flux."""
    fields = {"solution": solution.whole}
    if solution.smooth is not None and solution.sparse is not None:
        fields["smooth"] = solution.smooth
        fields["sparse"] = solution.sparse
    for name, share in solution.sectors.items():
        fields[SECTOR_PREFIX + name] = share
    has_prior_flux = inputs.grid.cells is not None and inputs.smooth.has_mean
    if inputs.job.sites or has_prior_flux:
        fields["prior"] = inputs.smooth.mean.full()
    return fields
