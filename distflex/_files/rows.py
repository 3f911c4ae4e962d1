"""An array seen as a table, with a row for each value and a column for each of its companions.

So a netCDF variable ch4(site, time) is read just as a table with the columns site, time and ch4.
"""

import math
from functools import cached_property

import numpy as np

from .keep import conditions_on, meets
from .labelled import LabelledArray
from .names import column_key
from .positions import find_positions
from .rules import FILE_NAME
from .times import Times, read_times
from .variables import Rearranged, Variable

# A network's files state where the station is under these names, before "latitude".
_STATION_PREFIXES = ("station_", "site_", "")


class Rows:
    def __init__(self, array: LabelledArray) -> None:
        self.array = array
        self.file = array.file
        self.count = array.size
        self.columns = [self._flattened(variable, axes) for variable, axes in array.companions]
        self._axes = {variable.name: axes for variable, axes in array.companions}

    def _flattened(self, variable: Variable, axes: tuple[int, ...]) -> Variable:
        shape = self.array.shape
        if variable.shape == (self.count,):
            return variable

        def spread(values: np.ndarray) -> np.ndarray:
            ordered = np.asarray(values).transpose(np.argsort(axes))
            own = ordered.reshape([n if axis in axes else 1 for axis, n in enumerate(shape)])
            return np.broadcast_to(own, shape).ravel()

        return Rearranged(variable, None, (self.count,), spread)

    def axes_of(self, column: Variable) -> tuple[int, ...]:
        """The array's axes along which a column varies."""
        return self._axes.get(column.name, ())

    def find(self, *names: str) -> Variable | None:
        """The column with the first of these names, whatever its case and units."""
        for name in names:
            for column in self.columns:
                if column.name == name or column_key(column.leaf) == column_key(name):
                    return None if self.file.is_ignored(column.name) else column
        return None

    def take(self, *names: str) -> Variable | None:
        """`find` a column, and count it as used."""
        column = self.find(*names)
        self.file.use(column)
        return column

    def profile(self, *names: str) -> tuple[np.ndarray, Variable] | None:
        """The first of these variables that has the rows' axes and one more, such as a kernel with
        an axis of levels. It comes with a row for each value, and counts as used."""
        for variable in filter(None, map(self.file.find, names)):
            if variable in self.profiles:
                self.file.use(variable)
                assert variable.dims and self.array.dims
                order = [variable.dims.index(dim) for dim in self.array.dims]
                values = np.moveaxis(variable.numbers(), order, range(len(order)))
                return values.reshape(self.count, -1), variable
        return None

    @cached_property
    def profiles(self) -> list[Variable]:
        """The variables of numbers that have the rows' axes and one more."""
        dims = set(self.array.dims or ())
        return [
            variable
            for variable in self.file.variables
            if dims and dims < set(variable.dims or ()) and not variable.is_text
            if len(variable.shape) == len(dims) + 1 and variable.size % max(self.count, 1) == 0
        ]

    @cached_property
    def times(self) -> Times | None:
        times = read_times(self.file, self.columns)
        if times is not None and self.file.rules.time == (FILE_NAME,):
            return Times(np.repeat(times.starts, self.count), times.columns, times.knows_zone)
        return times

    @cached_property
    def position_columns(self) -> list[Variable]:
        """The latitude and the longitude, or neither."""
        found = find_positions(self.file, [(column, (0,)) for column in self.columns])
        if "lat" not in found or "lon" not in found:
            return []
        return [found["lat"][0], found["lon"][0]]

    def positions(self) -> np.ndarray:
        """A (lat, lon) row for each value, which may be NaN."""
        if self.position_columns:
            self.file.use(*self.position_columns)
            return np.column_stack([column.numbers() for column in self.position_columns])
        place = []
        for name in ("latitude", "longitude"):
            stated = self.file.attribute(*(prefix + name for prefix in _STATION_PREFIXES))
            try:
                place.append(float(stated))
            except ValueError:
                place.append(math.nan)
        return np.tile(place, (self.count, 1))

    def kept(self) -> np.ndarray:
        """Which rows meet the job's `keep`."""
        kept = np.ones(self.count, bool)
        by_name = {column.name: column for column in reversed(self.columns)}
        if self.array.variable is not None:
            own = self.array.variable
            by_name.setdefault(own.name, Rearranged(own, None, (self.count,), np.ravel))
        for variable, condition in conditions_on(self.file):
            if variable.name not in by_name:
                raise self.file.refusal(
                    f"{variable.title} does not have one entry for each value of "
                    f"{self.array.name}, so `keep` cannot choose by it. Name another:",
                    keep={"NAME": 0},
                )
            # GCWerks calls every gas's flag "Flag". The one that follows the values is theirs.
            following = self.following()
            is_own = following is not None and following.name == variable.name
            kept &= meets(following if following and is_own else by_name[variable.name], condition)
            self.file.use(variable)
        return kept

    def following(self) -> Variable | None:
        """In a table, the column after the values."""
        variables = list(self.file.variables)
        if not self.file.is_table or self.array.variable not in variables[:-1]:
            return None
        return variables[variables.index(self.array.variable) + 1]
