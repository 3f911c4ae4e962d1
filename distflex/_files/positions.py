"""The latitudes and longitudes of an array's values."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .calendars import is_dated
from .dataset import Dataset
from .names import column_key
from .variables import Variable

# Words in a name that do not say which coordinate it is.
_FILLER = re.compile(
    r"cells?|grid|box|pixel|nav|cent(er|re|roid)s?|mid|deg(rees?)?|dd|north|east|[nec]"
    r"|sample|foot"
)
_PROJECTED = {
    "projection_y_coordinate": "y",
    "projection_x_coordinate": "x",
    "grid_latitude": "y",
    "grid_longitude": "x",
}
_GEOGRAPHIC = (("lat", "latitude", "n(orth)?"), ("lon", "longitude", "e(ast)?"))
_PLANAR = (("y", "lat|rlat|northing"), ("x", "lon|rlon|easting"))

# A variable, and the array's axis for each of its own.
Placed = tuple[Variable, tuple[int, ...]]


@dataclass(frozen=True)
class Position:
    """A coordinate. `values` has an axis for each of the array's `axes`, which rise."""

    name: str
    axes: tuple[int, ...]
    values: np.ndarray
    is_projected: bool = False

    @classmethod
    def of(cls, variable: Variable, axes: tuple[int, ...]) -> "Position":
        values = variable.numbers()
        if values.ndim != len(axes):
            values = values.squeeze()
        values = values.transpose(np.argsort(axes))
        axes = tuple(sorted(axes))
        # A regular grid's lat(y, x) is the same along x.
        for at in reversed(range(len(axes))):
            if len(axes) > 1 and values.size and (values == values.take([0], at)).all():
                values = values.take(0, at)
                axes = axes[:at] + axes[at + 1 :]
        units = variable.units.lower()
        if units.startswith("rad"):
            values = np.degrees(values)
        is_length = bool(re.fullmatch("k?m|(kilo)?met(er|re)s?", units))
        is_projected = is_length or variable.attribute("standard_name") in _PROJECTED
        return cls(variable.name, axes, values, is_projected)

    def spread(self, axes: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
        """Its value at each point of some axes, which include its own, in C order."""
        own = self.values.reshape([shape[axis] if axis in self.axes else 1 for axis in axes])
        return np.broadcast_to(own, [shape[axis] for axis in axes]).ravel()


def kind_of(variable: Variable) -> str | None:
    """By any of CF's marks or a usual name, "lat" or "lon"; or else "y" or "x" for a coordinate
    that runs north or east, but may not be the latitude or longitude of a cell's centre."""
    # Each attribute takes time to read, so this stops as soon as the kind is certain.
    if is_dated(variable.units):
        return None
    by_units = kind_by_marks("", variable.units.lower())
    if by_units is not None and column_key(variable.leaf) == by_units:
        return by_units
    marks = [variable.units.lower(), variable.attribute("standard_name").lower()]
    kind = kind_by_marks(variable.leaf, *marks)
    if kind in ("lat", "lon"):
        return kind
    marks += [variable.attribute("long_name").lower(), variable.attribute("axis").lower()]
    return kind_by_marks(variable.leaf, *marks)


@lru_cache(maxsize=1024)
def kind_by_marks(
    name: str, units: str = "", standard_name: str = "", long_name: str = "", axis: str = ""
) -> str | None:
    if standard_name in _PROJECTED:
        return _PROJECTED[standard_name]
    spaced = column_key(re.sub("(?<=[a-z])(?=L[ao])", " ", name))
    words = [column_key(word) for word in re.findall("[a-z]+", spaced)]
    core = "".join(word for word in words if not _FILLER.fullmatch(word))
    for kind, full, toward in _GEOGRAPHIC:
        by_name = re.fullmatch(f"[xc]?({kind}s?|{full}s?|{full[:4]})", core)
        by_units = re.fullmatch(f"(deg(rees?)?|°)[_ ]?{toward}", units)
        if by_name or by_units or full in (standard_name, long_name):
            return kind
    for kind, spellings in _PLANAR:
        if kind in (core, axis) or any(re.fullmatch(spellings, word) for word in words):
            return kind
    return None


def find_positions(file: Dataset, candidates: Sequence[Placed]) -> dict[str, Placed]:
    """The best coordinate of each kind. With a "lat" and a "lon", those two alone."""
    given = {"lat": file.rules.lat, "lon": file.rules.lon}
    given_kinds = {file.require(name).name: kind for kind, name in given.items() if name}
    ranked: dict[str, list[tuple[tuple[bool, bool, int], Placed]]] = {}
    for variable, axes in candidates:
        kind = given_kinds.get(variable.name)
        if kind is None:
            kind = None if file.is_ignored(variable.name) else kind_of(variable)
            if kind is None or given.get(kind):
                continue
            # A column that is called lat is meant as one, so a word in it is an error.
            if variable.is_text and column_key(variable.leaf) != kind:
                continue
        # A dimension's own coordinate comes before one such as each observation's position.
        is_own = variable.dims == (variable.leaf,)
        rank = (is_own, column_key(variable.leaf) == kind, math.prod(variable.shape))
        ranked.setdefault(kind, []).append((rank, (variable, axes)))
    kinds = ["lat", "lon"] if "lat" in ranked and "lon" in ranked else list(ranked)
    return {kind: max(ranked[kind], key=lambda entry: entry[0])[1] for kind in kinds}
