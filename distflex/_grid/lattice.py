"""Regular latitude-longitude grids: their cells' edges and areas, and overlaps between two."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._operators.correlations import EARTH_RADIUS_KM

# Degrees within which two lines are the same: float32, or three decimals, rounds by less.
_SAME = 1e-3
# Cells that fill less than this fraction of a lattice are treated as scattered points.
_LEAST_FILLED = 0.1


@dataclass(frozen=True)
class Axis:
    """Ascending centres in degrees, and a (low, high) row of edges for each. Longitudes run on
    past 180° or 360° where they would jump."""

    centres: np.ndarray
    edges: np.ndarray
    is_lon: bool

    @classmethod
    def of(
        cls, values: np.ndarray, is_lon: bool, bounds: np.ndarray | None = None
    ) -> tuple["Axis", np.ndarray]:
        """The axis, and the place among `values` of each of its centres. Without bounds, edges
        lie midway between centres, and those of a lone centre are NaN."""
        given = np.asarray(values, float)
        values = np.unwrap(given, period=360) if is_lon else given
        order = np.argsort(values, kind="stable")
        centres = values[order]
        if bounds is not None:
            reach = np.asarray(bounds, float) - given[:, None]
            if is_lon:
                reach -= 360 * np.rint(reach / 360)
            edges = centres[:, None] + np.sort(reach, axis=1)[order]
        else:
            half = np.diff(centres) / 2 if len(centres) > 1 else np.full(1, np.nan)
            lines = np.concatenate([centres[:1] - half[0], centres + np.append(half, half[-1])])
            edges = np.column_stack([lines[: len(centres)], lines[1 : len(centres) + 1]])
        return cls(centres, edges if is_lon else np.clip(edges, -90, 90), is_lon), order

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def step(self) -> float | None:
        """The spacing of the centres, if it is even."""
        if len(self) < 2:
            return None
        step = float(np.ptp(self.centres)) / (len(self) - 1)
        off = np.abs(self.centres - self.centres[0] - step * np.arange(len(self))).max()
        return step if off <= min(_SAME, 0.02 * step) else None

    @property
    def widths(self) -> np.ndarray:
        """Their product for two axes is a cell's area on the unit sphere."""
        return np.diff(self._measure(self.edges))[:, 0]

    def places_in(self, other: "Axis") -> np.ndarray | None:
        """Where these centres lie in `other`, if they are a run of its own."""
        near = min(_SAME, 0.1 * np.diff(self.centres).min(initial=np.inf))
        centres = self.centres
        if self.is_lon:
            centres = (centres - other.centres[0] + near) % 360 + other.centres[0] - near
        places = np.minimum(np.searchsorted(other.centres, centres - near), len(other) - 1)
        jumps = np.diff(places)
        in_a_run = np.all((jumps == 1) | (self.is_lon & (jumps <= 2 - len(other))))
        are_same = np.abs(other.centres[places] - centres).max() <= near
        return places if in_a_run and are_same else None

    def shares_of(self, other: "Axis") -> sparse.csr_array | None:
        """The fraction of each cell that each of `other`'s covers; None if some part is left."""
        places = self.places_in(other)
        if places is not None:
            entries = (np.ones(len(self)), (np.arange(len(self)), places))
            return sparse.csr_array(entries, (len(self), len(other)))
        ours = self._measure(self.edges)
        rows = []
        turns = (-720, -360, 0, 360, 720) if self.is_lon else (0,)
        theirs = np.array([self._measure(other.edges + turn) for turn in turns])
        for low, high in ours:
            shared = np.minimum(theirs[..., 1], high) - np.maximum(theirs[..., 0], low)
            shared = np.maximum(shared, 0.0).sum(axis=0) / (high - low)
            if not shared.sum() > 0.99:
                return None
            rows.append(sparse.csr_array(shared[None] / shared.sum()))
        return sparse.vstack(rows, format="csr")

    def _measure(self, degrees: np.ndarray) -> np.ndarray:
        return np.radians(degrees) if self.is_lon else np.sin(np.radians(degrees))


@dataclass(frozen=True)
class Lattice:
    """Its cells are numbered from the south-west, along each row."""

    lat: Axis
    lon: Axis

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lat), len(self.lon)

    @property
    def areas(self) -> np.ndarray:
        """In m²."""
        return (1e3 * EARTH_RADIUS_KM) ** 2 * np.outer(self.lat.widths, self.lon.widths)

    def __str__(self) -> str:
        (south, north), (west, east) = (axis.centres[[0, -1]] for axis in (self.lat, self.lon))
        rows, columns = self.shape
        return f"{rows} x {columns} cells, lat {south:g} to {north:g}, lon {west:g} to {east:g}"


def lattice_under(lat: np.ndarray, lon: np.ndarray) -> tuple[Lattice, np.ndarray] | None:
    """The lattice that some cells fill, or the even one of which they are a large part, and each
    cell's number in it."""
    lines = [np.unique(degrees, return_inverse=True) for degrees in (lat, _from_west(lon))]
    if any(len(values) < 2 for values, _ in lines):
        return None
    if len(lines[0][0]) * len(lines[1][0]) != len(lat):
        completed = [_evenly_spaced(values, places) for values, places in lines]
        if completed[0] is None or completed[1] is None:
            return None
        lines = [completed[0], completed[1]]
    (lat_values, rows), (lon_values, columns) = lines
    numbers = rows * len(lon_values) + columns
    is_large_part = len(lat) > _LEAST_FILLED * len(lat_values) * len(lon_values)
    if not is_large_part or len(np.unique(numbers)) < len(lat):
        return None
    return Lattice(Axis.of(lat_values, False)[0], Axis.of(lon_values, True)[0]), numbers


def _from_west(lon: np.ndarray) -> np.ndarray:
    """Longitudes that rise without a jump from the western edge, which follows their widest gap."""
    turned = np.sort(lon % 360)
    widest = np.argmax(np.diff(turned, append=turned[0] + 360))
    west = turned[(widest + 1) % len(turned)]
    if west >= 180:
        west -= 360
    return (lon % 360 - west % 360) % 360 + west


def _evenly_spaced(values: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Even lines that include the values, and the places among those; None if there are none."""
    gaps = np.diff(values)
    steps = np.append(0, np.cumsum(np.rint(gaps / gaps.min())))
    if steps[-1] > 2 * len(values):
        return None
    numbers = steps.astype(int)
    even = np.linspace(values[0], values[-1], numbers[-1] + 1)
    if np.abs(even[numbers] - values).max() > min(_SAME, 0.02 * gaps.min()):
        return None
    return even, numbers[places]
