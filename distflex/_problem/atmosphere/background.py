"""The background of a job with [sites]: its own series, and the boundary's files."""

from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._files import remedied
from ..._grid.dates import shown
from ..._grid.maps import span_note
from ..._job.job import Job
from ..._notes import WarningNote
from ..reading import Reading, counted, files_of
from ..series import read_series
from .boundary import Boundary, BoundaryFile
from .network import Network


def given_background(reading: Reading, network: Network) -> np.ndarray | float:
    """A number, or a dated series that is interpolated to the middle of each window."""
    given = reading.job.get("data.background", 0.0)
    if isinstance(given, float):
        return given
    if not isinstance(given, str):
        raise reading.job.error(
            "with [sites], data.background is a number or a file of dated values."
        )
    background = np.zeros(len(network.values))
    for number in np.unique(network.site):
        rows = network.site == number
        middles = network.windows[rows].mean(axis=1)
        record = read_series(reading, given, network.sites[number].name)
        record = record.select(~np.isnan(record.values))
        times, places = np.unique(record.bounds.mean(axis=1), return_inverse=True)
        # The series may stop short by one of its own steps, of up to a month.
        spacing = np.median(np.diff(times)) if len(times) > 1 else 0.0
        slack = np.clip(spacing, 1.0, 31 * 24.0)
        if not len(times) or np.abs(middles - middles.clip(times[0], times[-1])).max() > slack:
            raise InputError(
                f"data.background ({record.name}) does not cover {shown(middles.min())} to "
                f"{shown(middles.max())}. Extend it, or narrow data.start and data.end."
            )
        with remedied(reading.files.job_lines(given, units="ppb")):
            scale = reading.gas.fraction(record.units or network.units, record.name)
        means = np.bincount(places, record.values) / np.bincount(places)
        background[rows] = np.interp(middles, times, means) * scale
    return background / reading.gas.fraction(network.units, "")


def open_boundary(reading: Reading, network: Network) -> tuple[Boundary | None, list[str]]:
    key = "background.boundary"
    if reading.job[key] is None:
        return None, []

    def survey(spec: str) -> BoundaryFile:
        with reading.files.open(spec) as file:
            return BoundaryFile.survey(file, spec)

    files = reading.team.first(lambda: [survey(spec) for spec in files_of(reading.job[key], key)])
    boundary = Boundary(reading, files)
    name = boundary.specs[0]
    coverage = boundary.coverage
    span = network.windows.min(), network.windows.max()
    reading.notes += span_note(coverage, f"{key} ({name})", *span)
    fields = counted(len(coverage.spans), "field")
    return boundary, [f"{key}: {Path(name).name}, in {boundary.units}, {fields} {coverage}"]


def column_background_warnings(job: Job, network: Network, given: np.ndarray | float) -> list[str]:
    """A warning if data.background seems to hold the retrieval's prior, which is added to it."""
    warnings: list[str] = []
    if job["background.boundary"] is not None or network.sigma is None:
        return warnings
    for number, site in enumerate(network.sites):
        rows = (network.site == number) & (network.retrieval_prior != 0)
        if not rows.any():
            continue
        added = float(np.median(network.retrieval_prior[rows]))
        excess = float(np.median((network.values - given)[rows]))
        if abs(excess) < abs(added) / 3 and abs(added) > np.median(network.sigma[rows]):
            text = (
                f"Site {site.name}: the retrieval's prior adds {added:.3g} {network.units} to "
                "data.background, but the observations match that background without it. Give "
                "the background of the modelled levels alone, or put the averaging kernel in "
                "the `ignore` of its [files] table."
            )
            warnings.append(WarningNote(text))
    return warnings
