"""The one form in which every key sees a file: an array with its units, times and positions."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .boxes import Box, Shape, whole
from .dataset import Dataset
from .faults import as_fault_of
from .keep import narrow
from .names import Request
from .positions import Placed, Position, find_positions
from .rules import FILE_NAME
from .source import Entries
from .times import Times, bounds_of, read_times
from .variables import Rearranged, Variable, picked_shape, read_picked

# In a file without named axes, an array of the right length belongs to the values only if it has
# one of these words in its name, or the job names it.
_COMPANION_NAME = re.compile(r"(?i)time|date|flag|qc|^(lat|lon)")
# Attributes with these words may change the values, but only CF's two are applied.
_PACKING_NAME = re.compile(r"(?i)scal|factor|offset|multipl|conver|slope|intercept|divi")
_NOT_PACKING = re.compile(r"(?i)scale_factor|add_offset|.*calibration.*")


class LabelledArray:
    """One array of an open file, with the job's `[files]` rules applied. Values are read lazily.

    `request` says which array is wanted. Its file stays open until either is closed.
    """

    def __init__(self, file: Dataset, request: Request) -> None:
        self.file = file
        with as_fault_of(request.name):
            self._source, self._variable = file.open_source(request)
        source = self._source
        self.name = source.name
        self.dims = source.dims
        self.labels = source.labels  # for text, whose values are then places in this list
        self.units = file.rules.units or source.units
        self.scale = 1.0 if request.labels else file.rules.scale or 1.0
        self._times: dict[int | None, Times | None] = {}
        self._positions: dict[tuple[int | None, str | None], dict[str, Position]] = {}
        self._follow_picks()
        # How it is stored, which decides how the ranks share the reading.
        self.is_sparse = source.sparse
        self.is_one_stream = source.is_one_stream or file.is_table
        self.grain_size = source.grain_size
        self.header_guess = source.header_guess
        file.use(self._variable)
        if self._variable is not None and not request.labels and not file.rules.scale:
            _doubt_attributes(file, self._variable)

    @classmethod
    def named(cls, file: Dataset, name: str | None, labels: bool = False) -> "LabelledArray":
        """One of an open file's variables; or its only array, if `name` is None."""
        return cls(file, replace(file.request, variable=name, labels=labels))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.file.close()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def long_axes(self) -> list[int]:
        """Those of any length but 1."""
        return [axis for axis, length in enumerate(self.shape) if length != 1]

    @property
    def variable(self) -> Variable | None:
        """The column or variable that holds the values, if the format has such things."""
        return self._variable

    def attribute(self, key: str) -> str:
        if self._variable is None:
            return self._source.attrs.get(key, "")
        return self._variable.attribute(key)

    @property
    def attrs(self) -> dict[str, str]:
        """The attributes that bear on what the values mean."""
        return {key: self.attribute(key) for key in ("standard_name", "long_name")}

    def read(self, box: Box | None = None) -> np.ndarray:
        """All the values, or a box of them, as float64 with NaN for a missing one."""
        if self._picks:
            values = read_picked(self._source.read, box or whole(self.shape), self._picks)
        else:
            values = self._source.read(box)
        if self.scale != 1:
            values *= self.scale
        return values

    def entries(self, part: int = 0, parts: int = 1) -> Iterator[Entries]:
        """One of `parts` disjoint shares of the nonzeros, in chunks. Repeated positions add up."""
        for indices, values in self._source.entries(part, parts):
            for axis, kept in self._picks.items():
                is_kept = np.isin(indices[axis], kept)
                narrowed = [index[is_kept] for index in indices]
                narrowed[axis] = np.searchsorted(kept, narrowed[axis])
                indices = tuple(narrowed)
                values = values[is_kept]
            yield indices, values if self.scale == 1 else self.scale * values

    def apply_keep(self, spared: int | None = None, has_observations: bool = False) -> None:
        """Take out what the job's `keep` drops. Observations stay, to be dropped and counted
        later: those along the spared axis, or else the one that the whole array stands for."""
        if not self.file.rules.keep:
            return
        if spared is not None and self.dims:
            narrow(self.file, self.dims[spared])
        else:
            narrow(self.file, "" if has_observations else None)
        self._follow_picks()
        self.forget_times()
        self._positions.clear()
        vars(self).pop("companions", None)

    def forget_times(self) -> None:
        """Have them read again, after a change to the file's rules or variables."""
        self._times.clear()

    def _follow_picks(self) -> None:
        picks = self.file.picks
        self._picks = {axis: picks[dim] for axis, dim in enumerate(self.dims or ()) if dim in picks}
        self.shape: Shape = picked_shape(self._source.shape, self._picks)

    @cached_property
    def companions(self) -> list[Placed]:
        """The other variables that run along some of this one's axes, and along no others."""
        others = [v for v in self.file.variables if not self._is_own(v)]
        if self.dims is None:
            return self._companions_by_size(others)
        group = self._variable.name.rpartition("/")[0] if self._variable else ""
        placed = []
        for other in sorted(others, key=lambda v: -_shared_depth(v, group)):
            if other.dims is not None and set(other.dims) <= set(self.dims):
                axes = tuple(map(self.dims.index, other.dims))
                if other.shape == tuple(self.shape[axis] for axis in axes):
                    placed.append((other, axes))
        # Of two variables with one name, that in the nearer group is meant.
        nearest = {v.leaf: v.name.removesuffix(v.leaf) for v, _ in reversed(placed)}
        return [(v, axes) for v, axes in placed if v.name == nearest[v.leaf] + v.leaf]

    def _is_own(self, variable: Variable) -> bool:
        return self._variable in (variable, getattr(variable, "original", variable))

    def _companions_by_size(self, others: list[Variable]) -> list[Placed]:
        if len(self.long_axes) != 1:
            return []
        rules = self.file.rules
        named = [self.file.find(name or "") for name in (*rules.time, *rules.keep)]
        named += [self.file.find(name or "") for name in (rules.lat, rules.lon)]
        likely = [v for v in others if v in named or _COMPANION_NAME.search(v.leaf)]
        vectors = [v for v in likely if v.size == self.size and self.size in v.shape]
        return [
            (Rearranged(vector, None, (self.size,), np.ravel), (self.long_axes[0],))
            for vector in vectors
        ]

    def along(self, axis: int) -> list[Variable]:
        """The companions that run along this axis alone."""
        return [variable for variable, axes in self.companions if axes == (axis,)]

    def times(self, axis: int | None) -> Times | None:
        """Those along an axis. With None, the one date of the whole array."""
        if axis not in self._times:
            self._times[axis] = self._read_times(axis)
        return self._times[axis]

    def _read_times(self, axis: int | None) -> Times | None:
        if axis is None:
            lone = [v for v in self.file.variables if v.dims is not None and v.size == 1]
            return read_times(self.file, [v for v in lone if not self._is_own(v)])
        if self.file.rules.time == (FILE_NAME,):
            return None
        return read_times(self.file, self.along(axis))

    def dates(self, axis: int) -> np.ndarray | None:
        """The stamps along an axis; or the intervals' starts, if the job says where stamps lie."""
        times = self.times(axis)
        if times is None:
            return None
        return times.starts if self.file.rules.stamp else times.stamps

    def positions(self, skip: int | None = None, only: str | None = None) -> dict[str, Position]:
        """The best coordinate of each kind, leaving out those along the axis `skip`. The kinds are
        those of `positions.kind_of`; with `only`, the others are not read."""
        if (skip, only) not in self._positions:
            self._positions[skip, only] = self._read_positions(skip, only)
        return self._positions[skip, only]

    def _read_positions(self, skip: int | None, only: str | None) -> dict[str, Position]:
        candidates = [(v, axes) for v, axes in self.companions if axes and skip not in axes]
        found = find_positions(self.file, candidates)
        found = {kind: placed for kind, placed in found.items() if only in (None, kind)}
        self.file.use(*(variable for variable, _ in found.values()))
        positions = {kind: Position.of(*placed) for kind, placed in found.items()}
        for kind, name in (("lat", self.file.rules.lat), ("lon", self.file.rules.lon)):
            if name and kind in positions:
                positions[kind] = replace(positions[kind], is_projected=False)
        return positions

    def bounds(self, position: Position) -> np.ndarray | None:
        """The CF bounds of a coordinate that runs along one axis, as a row for each place."""
        coordinate = self.file.require(position.name)
        edges = bounds_of(self.file, coordinate) if len(coordinate.shape) == 1 else None
        return None if edges is None else edges.numbers().reshape(-1, 2)


def _doubt_attributes(file: Dataset, variable: Variable) -> None:
    """Warn of a factor or an offset that is stated outside the CF conventions."""
    for key in variable.attrs:
        if not _PACKING_NAME.search(key) or _NOT_PACKING.fullmatch(key):
            continue
        numbers = variable.numeric_attribute(key)
        is_offset = bool(re.search("(?i)offset|intercept", key))
        if numbers.size == 1 and numbers[0] != (0 if is_offset else 1):
            remedy: dict[str, Any] = (
                {"ignore": [key]} if is_offset else {"scale": float(numbers[0])}
            )
            file.warn(
                f"{variable.title} has the attribute {key} = {variable.attribute(key)}, which was "
                f"not applied. If it {'does not matter' if is_offset else 'is a factor'}, add:",
                about=key,
                **remedy,
            )


def _shared_depth(variable: Variable, group: str) -> int:
    """How many groups hold both a variable and the named group."""
    theirs = variable.name.removesuffix(variable.leaf).split("/")[:-1]
    depth = 0
    for their_part, our_part in zip(theirs, group.split("/"), strict=False):
        if their_part != our_part:
            break
        depth += 1
    return 2 * depth + int(depth == len(theirs))
