"""What a run's results depend on besides its iterates: the regions, the periods and the like."""

from typing import Any

import numpy as np

from .._grid.grid import Grid
from .._job.identity import complete_questions
from .._job.job import Job
from .._parallel.fingerprint import Fingerprint, FingerprintSums, whole_fingerprint
from .._parallel.layout import Layout
from .._solvers.problem import Settings
from .fields import Share
from .observations import Observations
from .regions import Regions
from .smooth_prior import SmoothPrior

# Added to latitudes and longitudes, so that the rounding of one near 0 is small beside it.
_DEGREES_OFFSET = 1000.0


def find_questions(
    job: Job,
    settings: Settings,
    grid: Grid,
    smooth: SmoothPrior,
    data: Observations,
    truth: Share | None,
    regions: Regions | None,
) -> dict[str, Any]:
    """By job key where there is one. Collective."""
    questions: dict[str, Any] = {
        "solver.tolerance": settings.tolerance,
        "solver.stop_rules": list(settings.stop_rules),
        "the solution's units": smooth.units,
        "the observations' units": data.values.units,
        "the observations' times": _optional_fingerprint(data.sampling.times),
        "the observations' sites": _optional_fingerprint(data.sampling.site),
        "the sites' names": list(data.sampling.sites),
        "the steps' dates": _optional_fingerprint(grid.dates),
        "the steps' spans": _optional_fingerprint(grid.spans),
        "the sectors": {name: part.checksum() for name, part in smooth.mean_parts.items()},
    }
    if smooth.has_sectors or smooth.mean_parts:
        # Saved error bars are matched to the rows of the totals by their places.
        names = [term.name for term in smooth.terms]
        questions["the order of the sectors"] = [*names, *smooth.mean_parts]
    cells = grid.cells
    if cells is not None:
        positions = np.append(cells.lat, cells.lon) + _DEGREES_OFFSET
        areas = cells.area * (cells.square_metres or 1.0)
        questions["the cells"] = whole_fingerprint(np.append(positions, areas))
    if truth is not None:
        questions["output.truth"] = truth.checksum()
    if regions is not None:
        questions["output.regions"] = {
            "names": regions.names,
            "members": _members_fingerprint(regions, smooth.mean.layout),
        }
    return complete_questions(job, questions)


def _optional_fingerprint(values: np.ndarray | None) -> Fingerprint | None:
    return None if values is None else whole_fingerprint(values)


def _members_fingerprint(regions: Regions, layout: Layout) -> Fingerprint:
    members = regions.members.tocoo()
    columns = members.col.astype(np.int64)
    if members.shape[1] == layout.local_size:  # There is a column for each unknown.
        indices = layout.indices()[columns]
    else:
        indices = layout.start + columns
    sums = FingerprintSums()
    sums.add(members.data.astype(float), members.row.astype(np.int64) * layout.size + indices)
    return sums.finish(layout.team)
