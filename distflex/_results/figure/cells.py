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
_FEWEST_BINS = 10
_OFF_LATTICE = 0.1  # the fraction of a step by which a position may miss its line
_TENTHS = 3600  # of a degree, around the globe
_MOST_SHRINKING = 0.2  # A degree of longitude is drawn no shorter than this, near the poles.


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


class CellMap:
    """The cells of a result that lists them by `lat` and `lon`."""

    def __init__(self, file: h5py.File) -> None:
        self.lat = file["lat"]
        self.lon = file["lon"]
        self.region = file.get("region")
        self.count = len(self.lat)
        self._west = _western_limit(self.lon)
        ys = np.zeros(0)
        xs = np.zeros(0)
        for piece in pieces(self.count):
            ys = _merge(ys, self.lat[piece])
            xs = _merge(xs, self.unwrap(self.lon[piece]))
        lattice = _lattice(ys, xs, self.count)
        self.as_points = lattice is None and self.count <= _MOST_POINTS
        self.is_binned = lattice is None and not self.as_points
        self.y, self.x = lattice or (_bins(ys, self.count), _bins(xs, self.count))
        turns = -360 * round(sum(self.x.edges) / 2 / 360)  # brings the middle within ±180°
        self.x.start += turns
        self._west += turns

    @property
    def ratio(self) -> float:
        return map_ratio(*self.x.edges, *self.y.edges)

    def unwrap(self, lon: np.ndarray) -> np.ndarray:
        """Longitudes that run without a jump across the mapped region."""
        return lon - 360 * np.floor((lon - self._west) / 360)

    def raster(self, data: h5py.Dataset, most: tuple[int, int]) -> tuple[np.ndarray, Extent]:
        """The time mean in at `most` so many rows and columns, south first; NaN off the cells."""
        y = self.y.coarsened(most[0])
        x = self.x.coarsened(most[1])
        low, high = np.full((2, y.count * x.count), np.nan)
        for piece in pieces(self.count):
            at = y.index(self.lat[piece]) * x.count
            at += x.index(self.unwrap(self.lon[piece]))
            mean = time_mean(data, piece)
            np.fmin.at(low, at, mean)
            np.fmax.at(high, at, mean)
        return peak(low, high).reshape(y.count, x.count), (*x.edges, *y.edges)


def map_ratio(west: float, east: float, south: float, north: float) -> float:
    """A map's height over its width, with distances true at the middle latitude."""
    shrinking = max(math.cos(math.radians((south + north) / 2)), _MOST_SHRINKING)
    return float(abs(north - south) / abs(east - west) / shrinking)


def _lattice(ys: np.ndarray, xs: np.ndarray, cells: int) -> tuple[_Axis, _Axis] | None:
    """The even rows and columns that these distinct latitudes and longitudes lie on, if any."""
    height = _spacing(ys)
    width = _spacing(xs)
    if height is None or width is None:
        return None
    # A single row borrows its height from its cells' width, and a single cell is 1°.
    rows = _lines(ys, height or width or 1.0)
    columns = _lines(xs, width or height or 1.0)
    if cells < _LEAST_FILL * rows.count * columns.count:
        return None
    return rows, columns


def _bins(positions: np.ndarray, cells: int) -> _Axis:
    """For scattered cells, of which about four then fall in each bin of the map."""
    count = min(max(math.isqrt(cells) // 2, _FEWEST_BINS), _MOST_BINS)
    step = float(np.ptp(positions)) / (count - 1)
    return _lines(positions, step or 1.0)


def _western_limit(lon: h5py.Dataset) -> float:
    """A meridian in the widest gap between cells. A global grid keeps its own first meridian."""
    seen = np.zeros(_TENTHS, bool)
    least = math.inf
    for piece in pieces(len(lon)):
        values = lon[piece]
        seen[np.rint(values * 10).astype(np.intp) % _TENTHS] = True
        least = min(least, float(values.min()))
    tenths = np.flatnonzero(seen)
    gaps = np.diff(tenths, append=tenths[0] + _TENTHS)
    widest = int(gaps.argmax())
    is_global = len(gaps) > 2 and gaps[widest] <= np.median(gaps) + 1
    if is_global:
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
    usual = gaps[gaps < 1.5 * gaps.min()].mean()  # of the gaps that skip no line
    step = float((lines[-1] - lines[0]) / np.rint(gaps / usual).sum())
    places = (lines - lines[0]) / step
    return step if np.abs(places - np.rint(places)).max() < _OFF_LATTICE else None


def _lines(positions: np.ndarray, step: float) -> _Axis:
    return _Axis(positions[0] - step / 2, step, round(float(np.ptp(positions)) / step) + 1)
