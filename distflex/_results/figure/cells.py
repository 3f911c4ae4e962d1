"""Where cells go on a map: on their lattice if they have one, else as points or in bins."""

import math
from dataclasses import dataclass

import h5py
import numpy as np

from .reduce import peak, pieces, time_mean

Extent = tuple[float, float, float, float]  # west, east, south, north

_MOST_POINTS = 10_000
_MOST_LINES = 50_000
_MOST_BINS = 300
_ROUNDING = 1e-4  # degrees; single precision moves a longitude by less
_LEAST_FILL = 0.05  # a lattice that is emptier than this is a coincidence of rounding


@dataclass
class _Axis:
    start: float  # the first bin's lower edge
    step: float
    count: int

    @property
    def edges(self) -> tuple[float, float]:
        return self.start, self.start + self.step * self.count

    def index(self, positions: np.ndarray) -> np.ndarray:
        return np.clip((positions - self.start) // self.step, 0, self.count - 1).astype(np.intp)

    def coarsened(self, most: int) -> "_Axis":
        factor = math.ceil(self.count / most)
        return _Axis(self.start, self.step * factor, math.ceil(self.count / factor))


class Cells:
    def __init__(self, lat: h5py.Dataset, lon: h5py.Dataset) -> None:
        self.lat, self.lon, self.count = lat, lon, len(lat)
        self._west = _western_limit(lon)
        ys, xs = np.zeros(0), np.zeros(0)
        for piece in pieces(self.count):
            ys, xs = _merge(ys, lat[piece]), _merge(xs, self.unwrap(lon[piece]))
        steps = [_spacing(ys), _spacing(xs)]
        lattice = None
        if None not in steps:
            # A single row borrows its height from its cells' width, and a single cell is 1°.
            spare = max(step or 0.0 for step in steps) or 1.0
            lattice = [_lines(v, step or spare) for v, step in zip((ys, xs), steps, strict=True)]
            if self.count < _LEAST_FILL * lattice[0].count * lattice[1].count:
                lattice = None
        self.as_points = lattice is None and self.count <= _MOST_POINTS
        if lattice is None:
            bins = min(max(math.isqrt(self.count) // 2, 10), _MOST_BINS)
            self.y, self.x = (_lines(v, float(np.ptp(v)) / (bins - 1) or 1.0) for v in (ys, xs))
        else:
            self.y, self.x = lattice
        self.is_binned = lattice is None and not self.as_points
        turns = -360 * round(sum(self.x.edges) / 2 / 360)  # brings the middle within ±180°
        self.x.start += turns
        self._west += turns

    @property
    def ratio(self) -> float:
        """The map's height over its width, with distances true at the middle latitude."""
        (west, east), (south, north) = self.x.edges, self.y.edges
        shrink = max(math.cos(math.radians((south + north) / 2)), 0.2)
        return (north - south) / (east - west) / shrink

    def unwrap(self, lon: np.ndarray) -> np.ndarray:
        """Longitudes that run without a jump across the mapped region."""
        return lon - 360 * np.floor((lon - self._west) / 360)

    def raster(self, data: h5py.Dataset, most: tuple[int, int]) -> tuple[np.ndarray, Extent]:
        """The time mean in at `most` so many rows and columns, south first; NaN off the cells."""
        y, x = self.y.coarsened(most[0]), self.x.coarsened(most[1])
        low, high = np.full((2, y.count * x.count), np.nan)
        for piece in pieces(self.count):
            at = y.index(self.lat[piece]) * x.count
            at += x.index(self.unwrap(self.lon[piece]))
            mean = time_mean(data, piece)
            np.fmin.at(low, at, mean)
            np.fmax.at(high, at, mean)
        return peak(low, high).reshape(y.count, x.count), (*x.edges, *y.edges)


def _western_limit(lon: h5py.Dataset) -> float:
    """A meridian in the widest gap between cells. A global grid keeps its own first meridian."""
    seen, least = np.zeros(3600, bool), math.inf
    for piece in pieces(len(lon)):
        values = lon[piece]
        seen[np.rint(values * 10).astype(np.intp) % 3600] = True
        least = min(least, float(values.min()))
    tenths = np.flatnonzero(seen)
    gaps = np.diff(tenths, append=tenths[0] + 3600)
    widest = int(gaps.argmax())
    if len(gaps) > 2 and gaps[widest] <= np.median(gaps) + 1:
        return least - _ROUNDING
    return float(tenths[widest] + gaps[widest] / 2) / 10 - 360


def _merge(known: np.ndarray, more: np.ndarray) -> np.ndarray:
    """The distinct positions in order; a selection with both ends if there are very many."""
    merged = np.union1d(known, more)
    if len(merged) > _MOST_LINES:
        return merged[np.linspace(0, len(merged) - 1, _MOST_LINES).astype(np.intp)]
    return merged


def _spacing(positions: np.ndarray) -> float | None:
    """The step of the even spacing that the positions lie on: 0 for one position, or None."""
    lines = positions[np.diff(positions, prepend=-np.inf) > _ROUNDING]
    if len(lines) == 1:
        return 0.0
    gaps = np.diff(lines)
    usual = gaps[gaps < 1.5 * gaps.min()].mean()
    step = float((lines[-1] - lines[0]) / np.rint(gaps / usual).sum())
    places = (lines - lines[0]) / step
    return step if np.abs(places - np.rint(places)).max() < 0.1 else None


def _lines(positions: np.ndarray, step: float) -> _Axis:
    return _Axis(positions[0] - step / 2, step, round(float(np.ptp(positions)) / step) + 1)
