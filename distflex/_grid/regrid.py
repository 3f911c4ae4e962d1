"""Dated maps in one or more files, brought to the model's lattice so that totals are conserved."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._errors import InputError
from .._files import Source, open_value
from .._notes import WarningNote
from .calendars import is_dated
from .dates import dates_along, decode_dates, shown
from .gases import weighed_units
from .lattice import Axis, Lattice
from .missing import marks_in
from .periods import SLACK, Coverage, calendar_edges, overlaps
from .positions import position_axes
from .units import is_monthly

# Footprints reach a little way back before a prior begins. More than this share is a mistake.
_MOST_UNCOVERED = 0.1


@dataclass(frozen=True)
class Regridder:
    """`shares` has a matrix for latitude and one for longitude, with a row for each line of the
    lattice and a column for each of the file's, in the file's order."""

    axes: tuple[int, int]
    shares: tuple[sparse.csr_array, sparse.csr_array]
    theirs: Lattice
    is_same: bool  # whether the lattice is the file's own, or a part of it

    @classmethod
    def of(cls, source: Source, lattice: Lattice, name: str) -> "Regridder | None":
        """None for an array that is not on a regular grid."""
        found = position_axes(source)
        if not found or found["lat"][0] == found["lon"][0]:
            return None
        ours, axes, shares = (lattice.lat, lattice.lon), [], []
        for axis, (at, values) in zip(ours, (found["lat"], found["lon"]), strict=True):
            their_axis, order = Axis.of(values, axis.is_lon, source.bounds(at))
            share = axis.shares_of(their_axis)
            axes.append(their_axis)
            shares.append(None if share is None else share[:, np.argsort(order)])
        theirs = Lattice(*axes)
        if shares[0] is None or shares[1] is None:
            raise InputError(
                f"{name} does not cover the model's grid: it has {theirs}, and the model has "
                f"{lattice}. Give a file that covers all of that."
            )
        same = all(a.places_in(b) is not None for a, b in zip(ours, axes, strict=True))
        return cls((found["lat"][0], found["lon"][0]), (shares[0], shares[1]), theirs, same)

    def window(
        self, source: Source, at: dict[int, int], rows: slice
    ) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
        """The part of one map that some rows of the lattice overlap, and their shares of it.
        `at` gives the place along each other axis of the array."""
        box = [slice(at.get(a, 0), at.get(a, 0) + 1) for a in range(len(source.shape))]
        shares = []
        for axis, share in zip(self.axes, (self.shares[0][rows], self.shares[1]), strict=True):
            box[axis] = slice(int(share.indices.min()), int(share.indices.max()) + 1)
            shares.append(share[:, box[axis]])
        values = np.moveaxis(source.read(tuple(box)), self.axes, (0, 1))
        return values.reshape(values.shape[:2]), shares[0], shares[1]

    def read(
        self, source: Source, at: dict[int, int], rows: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those rows of the map, with 0 for what is missing, and which of their cells met any.
        NaN, infinity and the usual codes are missing."""
        values, down, across = self.window(source, at, rows)
        gaps = ~np.isfinite(values) | marks_in(values)[0]
        values[gaps] = 0.0
        met = down @ gaps.astype(float) @ across.T > 0 if gaps.any() else np.zeros((), bool)
        return down @ values @ across.T, met


@dataclass(frozen=True)
class MapFile:
    spec: str
    units: str | None
    regridder: Regridder
    time_axis: int | None
    stamps: np.ndarray  # one NaN for a map without a date
    bounds: np.ndarray

    @classmethod
    def survey(cls, spec: str, key: str, lattice: Lattice) -> "MapFile | None":
        """None for an array that is not on a regular grid."""
        with open_value(spec, key) as source:
            name = f"{key} ({source.name})"
            if (regridder := Regridder.of(source, lattice, name)) is None:
                return None
            others = [a for a in range(len(source.shape)) if a not in regridder.axes]
            dated = {a: dates for a in others if (dates := dates_along(source, a)) is not None}
            axis = next(iter(dated), None)
            for other in (a for a in others if a != axis and source.shape[a] != 1):
                raise InputError(
                    f"{name} has {source.shape[other]} maps along "
                    f"{source.dims[other] if source.dims else 'an axis'}, which has no dates. "
                    'Give that axis units such as "days since 2020-01-01", or keep one map.'
                )
            stamps = _scalar_date(source) if axis is None else dated[axis]
            bounds = np.full((len(stamps), 2), np.nan)
            attrs = (
                source.coord_attrs.get(source.dims[axis], {})
                if axis is not None and source.dims
                else {}
            )
            if axis is not None and "units" in attrs and (raw := source.bounds(axis)) is not None:
                calendar = attrs.get("calendar", "standard")
                bounds = decode_dates(raw.ravel(), attrs["units"], calendar).reshape(-1, 2)
            units = weighed_units(source.units, source.attrs)
            return cls(spec, units, regridder, axis, stamps, bounds)

    def month_factor(self, place: int) -> float:
        """A flux "per month" is for its own month, which is longer or shorter than the mean."""
        if not is_monthly(self.units) or np.isnan(self.stamps[place]):
            return 1.0
        middle = np.nanmean([*self.bounds[place], self.stamps[place]])
        return 365.25 * 24 / 12 / float(np.ptp(calendar_edges(middle, middle, "month")))


def _scalar_date(source: Source) -> np.ndarray:
    """The date of a lone map that has a `time` beside it but no such axis; else NaN."""
    with suppress(InputError), open_value(f"{source.path}:time", "") as time:
        if math.prod(time.shape) == 1 and is_dated(time.units or ""):
            calendar = str(time.attrs.get("calendar", "standard"))
            return decode_dates(time.read().ravel(), str(time.units), calendar, time.name)
    return np.full(1, np.nan)


class Maps:
    """The maps of some files as one series in time. `scales` multiplies each file's values."""

    def __init__(self, files: Sequence[MapFile], scales: Sequence[float], name: str) -> None:
        self.files, self._scales, self.name = files, scales, name
        self.coverage, self._fields = series([(f.spec, f.stamps, f.bounds) for f in files], name)
        self.gaps = 0  # the most cells of a map that met a gap, in what this rank has read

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
            with open_value(file.spec, self.name) as source:
                for field in (field for field in wanted if self.file_of(field) == number):
                    at = {} if file.time_axis is None else {file.time_axis: self._fields[field][1]}
                    values, gaps = file.regridder.read(source, at, rows)
                    scale = self._scales[number] * file.month_factor(self._fields[field][1])
                    total += weights[field] * scale * np.where(gaps & keep_gaps, np.nan, values)
                    self.gaps = max(self.gaps, int(gaps.sum()))
        return total


def series(
    files: Sequence[tuple[str, np.ndarray, np.ndarray]], key: str
) -> tuple[Coverage, list[tuple[int, int]]]:
    """Sort the fields of some files, each given as (name, stamps, bounds). Returns their spans,
    and each one's file and place in it."""
    fields = [(n, place) for n, (_, stamps, _) in enumerate(files) for place in range(len(stamps))]
    stamps, bounds = (np.concatenate([file[part] for file in files]) for part in (1, 2))
    if not len(stamps):
        raise InputError(f"{key}: {files[0][0]} holds no field. Write the file again.")
    if len(stamps) > 1 and np.isnan(stamps).any():
        undated = files[fields[int(np.argmax(np.isnan(stamps)))][0]][0]
        raise InputError(f"{key}: {undated} has no date. Give it one, or name a single file.")
    order = np.argsort(stamps, kind="stable")
    for at in np.flatnonzero(np.diff(stamps[order]) <= SLACK)[:1]:
        first, second = (files[fields[i][0]][0] for i in order[at : at + 2])
        raise InputError(
            f"{key} has two fields for {shown(stamps[order[at]])}, in {first} and {second}. "
            "Narrow the pattern; sectors that add up go in a table of their own names."
        )
    return Coverage.of(stamps[order], bounds[order]), [fields[i] for i in order]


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
