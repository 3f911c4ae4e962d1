"""The record of a file of footprints, and the grid that all of a job's files share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._grid.lattice import Axis, Lattice


class Axes(NamedTuple):
    """The place of each kind of axis among a variable's, or None if it has none."""

    receptor: int | None
    slice: int | None  # of the flux's time
    lat: int
    lon: int


@dataclass(frozen=True)
class Companion:
    """Another variable of the file, with one map for each receptor."""

    variable: str
    axes: Axes
    scale: float  # from its units to the footprint's


@dataclass(frozen=True)
class FootprintFile:
    path: str
    variable: str
    units: str
    axes: Axes
    lattice: Lattice
    flipped: tuple[bool, bool]  # whether the file's latitudes, and longitudes, descend
    # For each receptor: when its window starts, and its (lat, lon), which may be NaN.
    times: np.ndarray
    positions: np.ndarray
    kept: np.ndarray  # whether the job's `keep` leaves it
    spec: str  # "FILE" or "FILE:NAME", as the job gave it
    period: float | None = None  # the window's hours
    height: float | None = None  # of the release, in metres above the ground
    into: float = 0.0  # how far into a window of unknown length its time lies
    # The hours from each slice to the receptor; None if the footprint is summed over time.
    lags: np.ndarray | None = None
    has_remainder: bool = False  # whether the last slice holds all that is older
    remainder: Companion | None = None  # if that slice is stored apart from the others
    total: Companion | None = None  # the sum of the slices, if the file has that too
    can_resolve: bool = False  # whether the file also has a variable that is resolved in time
    lifetime: float | None = None  # the hours in which the gas decays to 1/e; None if it is inert
    levels: int | None = None  # for a column: how many of the retrieval's lowest were modelled

    @property
    def flux_times(self) -> np.ndarray:
        """For each receptor and slice, the time of the flux that it sees."""
        return self.times[:, None] - (np.zeros(1) if self.lags is None else self.lags)

    @property
    def slice_hours(self) -> float:
        """The length of a slice of time."""
        gaps = np.diff(np.unique(np.zeros(1) if self.lags is None else self.lags))
        return float(gaps.min()) if len(gaps) else self.period or 1.0


def common_lattice(files: Sequence[FootprintFile]) -> Lattice:
    """The grid of all the files. Those with one receptor each may show a part of it."""
    whole = [file for file in files if file.axes.receptor is not None]
    first = (whole or sorted(files, key=lambda file: -min(file.lattice.shape)))[0]
    lattice = first.lattice
    if not whole:
        union = Lattice(*(_union(kind, first, files) for kind in ("lat", "lon")))
        lattice = lattice if union.shape == lattice.shape else union
    for file in files:
        if corner(file, lattice) is None or (
            file.axes.receptor is not None and file.lattice.shape != lattice.shape
        ):
            raise InputError(
                f"The footprints are on different grids: {first.path} has {first.lattice}, but "
                f"{file.path} has {file.lattice}. Put them all on one grid."
            )
    if not np.isfinite(lattice.areas).all():
        raise InputError(f"{first.path} has one row or column of cells. Give its axes bounds.")
    return lattice


def corner(file: FootprintFile, lattice: Lattice) -> tuple[np.ndarray, np.ndarray] | None:
    """The lattice's rows and columns at which a file's lie, in ascending order."""
    if file.lattice is lattice:
        return np.arange(len(lattice.lat)), np.arange(len(lattice.lon))
    rows = file.lattice.lat.places_in(lattice.lat)
    columns = file.lattice.lon.places_in(lattice.lon)
    return None if rows is None or columns is None else (rows, columns)


def _union(kind: str, first: FootprintFile, files: Sequence[FootprintFile]) -> Axis:
    axis: Axis = getattr(first.lattice, kind)
    if axis.step is None:
        return axis
    ends = np.array([getattr(file.lattice, kind).centres[[0, -1]] for file in files])
    if axis.is_lon:
        ends -= 360 * np.rint((ends.mean(axis=1) - axis.centres.mean()) / 360)[:, None]
    count = round((ends.max() - ends.min()) / axis.step) + 1
    if count == len(axis):
        return axis
    return Axis.of(np.linspace(ends.min(), ends.max(), count), axis.is_lon)[0]


def sharing_axes(files: list[FootprintFile]) -> list[FootprintFile]:
    """The same files with one copy of each grid, since thousands of them go to every rank."""
    seen: dict[tuple[bytes, bytes], Lattice] = {}
    keys = [(f.lattice.lat.edges.tobytes(), f.lattice.lon.edges.tobytes()) for f in files]
    return [
        replace(file, lattice=seen.setdefault(key, file.lattice))
        for file, key in zip(files, keys, strict=True)
    ]
