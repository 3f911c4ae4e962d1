"""Dated maps in one or more files, as one series in time on the model's lattice."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._files import InputFiles, LabelledArray, Times
from .._files.times import bounds_around
from .._notes import WarningNote
from .dates import shown
from .gases import weighed_units
from .lattice import Lattice
from .periods import SLACK, Coverage, calendar_edges, overlaps
from .regrid import Regridder
from .units import is_monthly

# Footprints reach a little way back before a prior begins. More than this share is a mistake.
_MOST_UNCOVERED = 0.1
_HOURS_A_MONTH = 365.25 * 24 / 12


@dataclass(frozen=True)
class FieldDates:
    """The dates of the fields in one file."""

    spec: str
    stamps: np.ndarray  # one NaN for a field without a date
    bounds: np.ndarray  # a (start, end) row for each, or NaN
    into: float | None = None  # how far into its interval the job says that a stamp lies

    @classmethod
    def of(cls, spec: str, array: LabelledArray, times: Times | None) -> "FieldDates":
        stamps = np.full(1, np.nan) if times is None else times.stamps
        bounds = None if times is None else times.bounds
        if bounds is None:
            bounds = np.full((len(stamps), 2), np.nan)
        into = times.into if times is not None and array.file.rules.stamp else None
        return cls(spec, stamps, bounds, into)


@dataclass(frozen=True)
class MapFile:
    dates: FieldDates
    units: str | None
    regridder: Regridder
    time_axis: int | None

    @property
    def spec(self) -> str:
        return self.dates.spec

    @classmethod
    def survey(
        cls, array: LabelledArray, spec: str, name: str, lattice: Lattice
    ) -> "MapFile | None":
        """None for an array that is not on a regular grid."""
        regridder = Regridder.of(array, lattice, name)
        if regridder is None:
            return None
        others = [axis for axis in range(len(array.shape)) if axis not in regridder.axes]
        time_axis = next((axis for axis in others if _is_dated(array.times(axis))), None)
        for axis in others:
            if axis != time_axis and array.shape[axis] != 1:
                dim = array.dims[axis] if array.dims else "an axis"
                raise array.file.refusal(
                    f"{name} has {array.shape[axis]} maps along {dim}, which has no dates. Give "
                    'that axis units such as "days since 2020-01-01", or say how to read it with '
                    "`time` and `time_format`, or keep one map:",
                    keep={dim: 0},
                )
        dates = FieldDates.of(spec, array, array.times(time_axis))
        return cls(dates, weighed_units(array.units, array.attrs), regridder, time_axis)


def _is_dated(times: Times | None) -> bool:
    return times is not None and bool(np.isfinite(times.stamps).all())


class Maps:
    """`scales` multiplies each file's values."""

    def __init__(
        self, inputs: InputFiles, files: Sequence[MapFile], scales: Sequence[float], name: str
    ) -> None:
        self.files = files
        self.name = name
        self.coverage, self._fields = in_time_order([file.dates for file in files], name)
        self.gaps = 0  # the most cells of a map that met a gap, in what this rank has read
        self._inputs = inputs
        self._scales = scales

    def file_of(self, field: int) -> int:
        return self._fields[field][0]

    def mean(
        self, weights: np.ndarray, rows: slice = slice(None), keep_gaps: bool = False
    ) -> np.ndarray:
        """The sum of the maps times their weights, on some rows of the lattice. What is missing
        counts as 0, or with `keep_gaps` makes the cell NaN."""
        down, across = self.files[0].regridder.shares
        total = np.zeros((down[rows].shape[0], across.shape[0]))
        wanted = np.flatnonzero(weights).tolist()
        for number in sorted({self.file_of(field) for field in wanted}):
            file = self.files[number]
            with self._inputs.array(file.spec, self.name) as array:
                array.apply_keep()
                for field in (field for field in wanted if self.file_of(field) == number):
                    at = {} if file.time_axis is None else {file.time_axis: self._fields[field][1]}
                    values, gaps = file.regridder.read(array, at, rows)
                    scale = self._scales[number] * self._month_factor(field)
                    total += weights[field] * scale * np.where(gaps & keep_gaps, np.nan, values)
                    self.gaps = max(self.gaps, int(gaps.sum()))
        return total

    def _month_factor(self, field: int) -> float:
        """A flux "per month" is for its own month, which is longer or shorter than the mean."""
        number, place = self._fields[field]
        dates = self.files[number].dates
        if not is_monthly(self.files[number].units) or np.isnan(dates.stamps[place]):
            return 1.0
        if dates.into is None:
            within = np.nanmean([*dates.bounds[place], dates.stamps[place]])
        else:
            within = self.coverage.spans[field].mean()
        return _HOURS_A_MONTH / float(np.ptp(calendar_edges(within, within, "month")))


def in_time_order(files: Sequence[FieldDates], key: str) -> tuple[Coverage, list[tuple[int, int]]]:
    """The spans of some files' fields in order of time, and each one's file and place in it."""
    fields = [(n, place) for n, file in enumerate(files) for place in range(len(file.stamps))]
    stamps = np.concatenate([file.stamps for file in files])
    bounds = np.concatenate([file.bounds for file in files])
    if not len(stamps):
        raise InputError(f"{key}: {files[0].spec} holds no field. Write the file again.")
    if len(stamps) > 1 and np.isnan(stamps).any():
        undated = files[fields[int(np.argmax(np.isnan(stamps)))][0]].spec
        raise InputError(f"{key}: {undated} has no date. Give it one, or name a single file.")
    order = np.argsort(stamps, kind="stable")
    repeats = np.flatnonzero(np.diff(stamps[order]) <= SLACK)
    if len(repeats):
        pair = order[repeats[0] : repeats[0] + 2]
        first, second = (files[fields[field][0]].spec for field in pair)
        raise InputError(
            f"{key} has two fields for {shown(stamps[pair[0]])}, in {first} and {second}. "
            "Narrow the pattern; sectors that add up go in a table of their own names."
        )
    # With one field in each file, only the whole series shows how long an interval is.
    by_spacing = None if files[0].into is None else bounds_around(stamps, files[0].into)
    if by_spacing is not None:
        bounds = np.where(np.isnan(bounds), by_spacing, bounds)
    return Coverage.of(stamps[order], bounds[order]), [fields[field] for field in order]


def span_note(coverage: Coverage, name: str, start: float, end: float) -> list[str]:
    """A note if some of the span lies outside all the fields."""
    if coverage.covers(start, end):
        return []
    text = f"{name} is {coverage}, which does not cover {shown(start)[:16]} to {shown(end)[:16]}."
    borrowed = coverage.hours_from_other_years(start, end)
    if borrowed:
        text += " The same dates of the nearest year were used."
    uncovered = end - start - borrowed - overlaps(coverage.spans, start, end).sum()
    if uncovered < 1 / 60:
        return [text]
    if coverage.is_subdaily and uncovered > _MOST_UNCOVERED * (end - start):
        text += (
            f" One field, which is for one time of day, stands in for {uncovered:,.0f} h. Extend "
            "the file, or narrow data.start and data.end."
        )
        return [WarningNote(text)]
    return [f"{text} The nearest field in time was used{' for the rest' if borrowed else ''}."]
