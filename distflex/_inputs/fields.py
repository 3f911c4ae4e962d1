"""Reading this rank's share of a user's array, whatever its shape and order."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._coordinates.dates import dates_along, step_order
from .._coordinates.grid import Cells, Grid
from .._coordinates.positions import match_axis, match_points, position_axes
from .._errors import InputError
from .._parallel.exchange import Relayout
from .._parallel.layout import Field, Layout
from .._readers import Source, open_value, table_behind


@dataclass
class Share:
    """`values` broadcasts against the rank's part of the array: it is one number, one for each of
    the rank's cells, or all of the share."""

    values: np.ndarray
    layout: Layout
    name: str
    units: str | None = None
    is_uniform: bool = False
    cells: Cells | None = None

    def full(self) -> np.ndarray:
        if self.values.size == self.layout.local_size:
            return self.values.ravel()
        return np.broadcast_to(self.values, self.layout.local_shape).flatten()

    def compact(self) -> np.ndarray | float:
        return self.values.item() if self.is_uniform else self.values.ravel()

    def checksum(self) -> int | float:
        """Of the content, however it was stored. Collective."""
        if self.is_uniform:
            return self.values.item()
        return self.layout.checksum(np.nan_to_num(self.full(), nan=np.inf))

    def require(self, good: np.ndarray, expected: str) -> None:
        """Refuse the first value that is not good, by its position. Collective."""
        with self.layout.team.together():
            if self.layout.local_size and not good.all():
                place = int(np.argmin(good))
                index = int(self.layout.indices(place, place + 1)[0])
                where, position = f"entry {index + 1} (index {index})", ""
                if self.layout.axis == 1:
                    step, cell = divmod(index, self.layout.length)
                    where = f"cell {cell + 1} (index {cell})" + f" of step {step + 1}" * (step > 0)
                    if (cells := self.cells) is not None:
                        position = f" That is at lat {cells.lat[cell]:g}, lon {cells.lon[cell]:g}."
                value = self.values.flat[place if self.values.size > 1 else 0]
                shown = "NaN or missing" if np.isnan(value) else f"{value:g}"
                raise InputError(
                    f"{self.name}: {where} is {shown}, but must be {expected}.{position}"
                )

    def finite(self) -> "Share":
        self.require(np.isfinite(self.values), "a finite number. Replace it")
        return self


def read_share(
    value: Any, key: str, layout: Layout, grid: Grid | None = None, uniform: bool = True
) -> Share:
    """Read an array of unknowns on `grid`, or of observations without one. With `uniform`, a
    single number stands for all. Collective."""
    if isinstance(value, float):
        return Share(np.array(value), layout, key, is_uniform=True)
    what = "observations" if grid is None else "unknowns"
    if isinstance(value, Field):
        if value.layout.size != layout.size:
            raise _wrong_size(key, (value.layout.size,), f"{layout.size} {what}")
        return Share(Relayout(value.layout, layout).forward(value.share).copy(), layout, key)
    with layout.team.together(), open_value(value, key) as source:
        name = f"{key} ({source.name})" if isinstance(value, str) else key
        if uniform and math.prod(source.shape) == 1:
            return Share(source.read().reshape(()), layout, name, source.units, True)
        if grid is not None and grid.axis == 1:
            values = _on_cells(source, value, name, grid.cells, layout)
            values = _in_step_order(values, source, name, grid)
        else:
            values = _in_c_order(source, name, layout, what)
        return Share(values, layout, name, source.units, cells=grid.cells if grid else None)


def _wrong_size(name: str, shape: tuple[int, ...], expected: str) -> InputError:
    size = " x ".join(map(str, shape)) + f" = {math.prod(shape)}" * (len(shape) > 1)
    return InputError(
        f"{name} has {size or 1} values, but the model has {expected}. Make them agree, and check "
        "which of the model's axes runs over observations."
    )


def _long(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(n for n in shape if n != 1)


def _in_c_order(source: Source, name: str, layout: Layout, what: str) -> np.ndarray:
    given, wanted = _long(source.shape), _long(layout.shape)
    if math.prod(given) != layout.size or (min(len(given), len(wanted)) > 1 and given != wanted):
        shape = f" in the shape {list(wanted)}" * (len(wanted) > 1)
        raise _wrong_size(name, source.shape, f"{layout.size} {what}{shape}")
    return _read_flat(source, layout.start * layout.inner, layout.stop * layout.inner)


def _read_flat(source: Source, first: int, last: int) -> np.ndarray:
    """Entries first:last in C order."""
    if not _long(source.shape):
        return source.read().ravel()[first:last]
    axis = next(a for a, n in enumerate(source.shape) if n != 1)
    row = math.prod(source.shape[axis + 1 :])
    box = [slice(None)] * len(source.shape)
    box[axis] = slice(first // row, -(-last // row))
    return source.read(tuple(box)).ravel()[first % row :][: last - first]


def _on_cells(
    source: Source, value: Any, name: str, cells: Cells | None, layout: Layout
) -> np.ndarray:
    steps, count = layout.shape
    mine, shape = slice(layout.start, layout.stop), source.shape
    size, long_axes = math.prod(shape), [a for a, n in enumerate(shape) if n != 1]
    if cells is not None and (axes := position_axes(source)):
        if axes["lat"][0] == axes["lon"][0]:
            places = {axes["lat"][0]: match_points(cells, axes["lat"][1], axes["lon"][1], name)}
        else:
            places = {a: match_axis(cells, kind, at, name) for kind, (a, at) in axes.items()}
        return _pick(source, name, {a: at[mine] for a, at in places.items()}, steps)
    if size == count and len(long_axes) <= 1:
        rows = None if cells is None else aligned_rows(value, cells, name)
        if rows is not None:
            return source.read().ravel()[rows[mine]]
        return _read_flat(source, layout.start, layout.stop)
    if size == steps * count and len(long_axes) == 1:
        # Several steps at a time, but never much more than a share.
        at_once = max(1, min(steps // (2 * layout.team.size), 2**20 // count))
        share = np.empty(layout.local_shape)
        for first in range(0, steps, at_once):
            last = min(first + at_once, steps)
            share[first:last] = _read_flat(source, first * count, last * count).reshape(-1, count)[
                :, mine
            ]
        return share
    cell_axes = _cell_axes(source, long_axes, steps, count, cells.lattice if cells else ())
    if cell_axes is None:
        expected = f"{count} cells" + f" and {steps} steps, or {steps * count} unknowns" * (
            steps > 1
        )
        if size in (count, steps * count):
            raise InputError(
                f"{name} has the shape {list(shape)} and no coordinates, so its order on the "
                f"model's {expected} is unknown. Flatten it in the order of the cells, or give it "
                "lat and lon coordinates."
            )
        raise _wrong_size(name, shape, expected)
    sizes = [shape[a] for a in cell_axes]
    at = np.unravel_index(np.arange(layout.start, layout.stop), sizes)
    return _pick(source, name, dict(zip(cell_axes, at, strict=True)), steps)


def _in_step_order(values: np.ndarray, source: Source, name: str, grid: Grid) -> np.ndarray:
    for axis, length in enumerate(source.shape):
        by_step = grid.cells is not None and values.ndim == 2 and 1 < length == len(values)
        if by_step and (dates := dates_along(source, axis)) is not None:
            return values[step_order(dates, grid.dates, name)]
    return values


def aligned_rows(value: Any, cells: Cells, name: str) -> np.ndarray | None:
    """Each cell's row, when the value is a column of a table that has positions."""
    table = table_behind(value, Path(), "lat", "lon") if isinstance(value, str) else None
    if table is None:
        return None
    return match_points(cells, table.numbers("lat"), table.numbers("lon"), name)


def _cell_axes(
    source: Source, axes: list[int], steps: int, count: int, lattice: tuple[int, ...]
) -> list[int] | None:
    """The axes of an array without coordinates that run over the cells, slowest first."""
    sizes = tuple(source.shape[a] for a in axes)
    time_last = bool(source.dims and axes and "time" in source.dims[axes[-1]].lower())
    for inner in ((count,), lattice):
        if sizes == (steps, *inner) and not (time_last and sizes == (*inner, steps)):
            return axes[1:]
        if sizes in (inner, (*inner, steps)) and inner:
            return axes[: len(inner)]
    return None


def _pick(source: Source, name: str, places: dict[int, np.ndarray], steps: int) -> np.ndarray:
    """The values at this rank's cells, given their places along some axes; time is any other."""
    others = [a for a, n in enumerate(source.shape) if a not in places and n != 1]
    if [source.shape[a] for a in others] not in ([], [steps]):
        found = " x ".join(str(source.shape[a]) for a in others)
        raise InputError(
            f"{name} has {found} values for each cell, but the model has {steps} time steps. "
            "Give one value for each cell, or one for each step."
        )
    count = len(next(iter(places.values())))
    share = np.empty((steps if others else 1, count))
    if not count:
        return share
    box = [slice(0, 1)] * len(source.shape)
    picks: list[Any] = [0] * len(source.shape)
    for axis, at in places.items():
        box[axis], picks[axis] = slice(at.min(), at.max() + 1), at - at.min()
    # The box around the cells may be much larger than they are.
    at_once = max(1, share.size // math.prod(cut.stop - cut.start for cut in box))
    for first in range(0, len(share), at_once):
        last = min(first + at_once, len(share))
        for axis in others:
            box[axis], picks[axis] = slice(first, last), np.arange(last - first)[:, None]
        share[first:last] = source.read(tuple(box))[tuple(picks)]
    return share
