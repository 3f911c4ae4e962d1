"""Which of a user's values belongs to each unknown, for numbers and labels alike.

Whatever has positions or dates is matched by them, or refused. Only the rest is taken in order.
Each function reads just the part that it is asked for.
"""

import math
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import LabelledArray, column_key, remedied
from .._files.positions import Position
from .dates import step_order
from .grid import Grid
from .positions import (
    doubt_order,
    in_degrees,
    match_axis,
    match_points,
    positions_for,
    require_agreement,
)

Shape = tuple[int, ...]
# For some axes of an array, the place of each cell along it.
Places = dict[int, np.ndarray]

# Reading a run of fewer entries than this costs as much as reading this many.
_SHORT_RUN = 512
_MOST_AT_ONCE = 2**20
# Names of a column that numbers the time steps.
_STEP_COUNTERS = ("step", "time", "t", "day", "month")


def wrong_size(name: str, shape: Shape, expected: str) -> InputError:
    size = " x ".join(map(str, shape)) or "1"
    if len(shape) > 1:
        size += f" = {math.prod(shape)}"
    return InputError(
        f"{name} has {size} values, but the model has {expected}. Make them agree, and check "
        "which of the model's axes runs over observations."
    )


def on_grid(array: LabelledArray, name: str, grid: Grid, shape: Shape, mine: slice) -> np.ndarray:
    """Some of the unknowns, which have this shape and are cut along the grid's axis."""
    if grid.axis == 1:
        return _on_cells(array, name, grid, mine)
    if grid.dates is not None and len(array.long_axes) == 1 and array.size == grid.size:
        dates = array.dates(array.long_axes[0])
        if dates is not None:
            return array.read().ravel()[_step_order(array, dates, grid, name)[mine]]
    return in_order(array, name, shape, mine, "unknowns")


def in_order(array: LabelledArray, name: str, shape: Shape, rows: slice, what: str) -> np.ndarray:
    """Some rows of an array of this shape, which the file may hold flat."""
    given = _long(array.shape)
    wanted = _long(shape)
    is_other_shape = len(given) > 1 and len(wanted) > 1 and given != wanted
    if array.size != math.prod(shape) or is_other_shape:
        expected = f"{math.prod(shape)} {what}"
        if len(wanted) > 1:
            expected += f" in the shape {list(wanted)}"
        raise wrong_size(name, array.shape, expected)
    if array.file.is_table:
        doubt_order(array, None)
    row = math.prod(shape[1:])
    return _read_flat(array, rows.start * row, rows.stop * row)


def _on_cells(array: LabelledArray, name: str, grid: Grid, mine: slice) -> np.ndarray:
    """The values at some cells: one for each, or a row of them for each time step."""
    steps, count = grid.shape
    found = {} if grid.cells is None else positions_for(array, grid.cells)
    degrees = grid.cells and in_degrees(found, grid.cells, name)
    if degrees:
        return _by_position(array, name, grid, degrees, mine)

    long = array.long_axes
    is_flat = len(long) == 1 and steps > 1 and array.size == steps * count
    spatial = tuple(long) if is_flat else _cell_axes(array, name, grid)
    if grid.cells is not None:
        with remedied(array.file.job_lines(lat="NAME", lon="NAME")):
            require_agreement(found, spatial, array.shape, grid.cells, name)
    if is_flat and (grid.cells or grid.dates is not None) and array.dates(long[0]) is not None:
        values = array.read().ravel()[_rows(array, name, grid, None)[:, mine]]
    elif is_flat:
        values = _by_step(array, steps, count, mine)
    elif len(long) <= 1:
        values = _read_flat(array, mine.start, mine.stop)
    else:
        places = _places_along(spatial, array.shape, np.arange(mine.start, mine.stop))
        values = _pick(array, name, places, grid)
    doubt_order(array, grid.cells)
    return values


def _by_position(
    array: LabelledArray, name: str, grid: Grid, degrees: tuple[Position, Position], mine: slice
) -> np.ndarray:
    cells = grid.cells
    assert cells is not None
    lat, lon = degrees
    if len(lat.axes) == len(lon.axes) == 1 and lat.axes != lon.axes:
        places = {
            lat.axes[0]: match_axis(cells, "lat", lat.values, name)[mine],
            lon.axes[0]: match_axis(cells, "lon", lon.values, name)[mine],
        }
        return _pick(array, name, places, grid)
    spatial = tuple(sorted({*lat.axes, *lon.axes}))
    points = np.column_stack([position.spread(spatial, array.shape) for position in degrees])
    if grid.shape[0] > 1 and len(array.long_axes) == 1 and len(points) == grid.size:
        return array.read().ravel()[_rows(array, name, grid, points)[:, mine]]
    if len(points) > len(cells):
        remedy = array.file.job_lines(keep={"NAME": 0})
    else:
        remedy = array.file.job_lines(lat="NAME", lon="NAME")
    with remedied(remedy):
        rows = match_points(cells, points[:, 0], points[:, 1], name)
    return _pick(array, name, _places_along(spatial, array.shape, rows[mine]), grid)


def _long(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _places_along(axes: tuple[int, ...], shape: Shape, flat: np.ndarray) -> Places:
    return dict(zip(axes, np.unravel_index(flat, [shape[axis] for axis in axes]), strict=True))


def _step_order(array: LabelledArray, dates: np.ndarray, grid: Grid, name: str) -> np.ndarray:
    with remedied(array.file.job_lines(stamp="end", zone="UTC")):
        return step_order(dates, grid.dates, name)


def _rows(array: LabelledArray, name: str, grid: Grid, points: np.ndarray | None) -> np.ndarray:
    """Each step's and cell's row, in a list that has one for every unknown. Without positions or
    without dates, the rows of one date or of one cell are in order."""
    steps, count = grid.shape
    step = _step_of_rows(array, name, grid)
    cell: Any = None
    if points is not None and grid.cells is not None:
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        matches = match_points(grid.cells, distinct[:, 0], distinct[:, 1], name)
        cell = np.argsort(matches)[which.ravel()]
    if step is not None and cell is not None:
        keys = step * count + cell
        counts = np.bincount(keys, minlength=grid.size)
    else:
        keys = cell if step is None else step
        counts = np.bincount(keys)
    if np.ptp(counts):
        raise InputError(f"{name} repeats a cell within a step. Give one row for each of them.")
    rows = np.argsort(keys, kind="stable")
    return rows.reshape(count, steps).T if step is None else rows.reshape(steps, count)


def _step_of_rows(array: LabelledArray, name: str, grid: Grid) -> Any:
    """By their dates, or by a column that counts the steps; None without either."""
    steps = grid.shape[0]
    axis = array.long_axes[0]
    dates = array.dates(axis)
    if dates is not None:
        distinct, which = np.unique(dates, return_inverse=True)
        if len(distinct) != steps:
            raise InputError(
                f"{name} has {len(distinct)} dates, but the model has {steps} time steps. Give one "
                "row for each step and cell."
            )
        return np.argsort(_step_order(array, distinct, grid, name))[which]
    columns = {column_key(column.leaf): column for column in array.along(axis)}
    counter = next((columns[key] for key in _STEP_COUNTERS if key in columns), None)
    if counter is None or counter.is_text:
        return None
    distinct, which = np.unique(counter.numbers(), return_inverse=True)
    if len(distinct) != steps:
        return None
    array.file.use(counter)
    return which


def _read_flat(array: LabelledArray, first: int, last: int) -> np.ndarray:
    """Entries first:last in C order."""
    if not array.long_axes:
        return array.read().ravel()[first:last]
    axis = array.long_axes[0]
    row = math.prod(array.shape[axis + 1 :])
    box = [slice(None)] * len(array.shape)
    box[axis] = slice(first // row, -(-last // row))
    return array.read(tuple(box)).ravel()[first % row :][: last - first]


def _by_step(array: LabelledArray, steps: int, count: int, mine: slice) -> np.ndarray:
    """The cells' run in each step of a flat vector. If its runs are short, or it is compressed in
    larger pieces, several steps are read at a time, but never much more than a share."""
    share = np.empty((steps, mine.stop - mine.start))
    if not share.size:
        return share
    at_once = 1
    if array.grain_size > count or count < _SHORT_RUN:
        at_once = max(1, min(share.size // 2, _MOST_AT_ONCE) // count)
    for first in range(0, steps, at_once):
        rows = share[first : first + at_once]
        last = first + len(rows) - 1
        run = _read_flat(array, first * count + mine.start, last * count + mine.stop)
        rows[:] = np.lib.stride_tricks.sliding_window_view(run, rows.shape[1])[::count]
    return share


def _cell_axes(array: LabelledArray, name: str, grid: Grid) -> tuple[int, ...]:
    """The axes of an array without positions that run over the cells, slowest first."""
    steps, count = grid.shape
    axes = array.long_axes
    sizes = _long(array.shape)
    if array.size == count and len(axes) <= 1:
        return tuple(axes)
    has_time_last = False
    if array.dims and axes:
        has_time_last = "time" in array.dims[axes[-1]].lower() or array.dates(axes[-1]) is not None
    layouts: list[Shape] = [(count,)]
    if grid.cells is not None and grid.cells.lattice:
        layouts.append(grid.cells.lattice)
    for cells in layouts:
        if sizes == (steps, *cells) and not (has_time_last and sizes == (*cells, steps)):
            return tuple(axes[1:])
        if sizes in (cells, (*cells, steps)):
            return tuple(axes[: len(cells)])

    expected = f"{count} cells"
    if steps > 1:
        expected += f" and {steps} steps, or {steps * count} unknowns"
    if array.size not in (count, steps * count):
        raise wrong_size(name, array.shape, expected)
    raise array.file.refusal(
        f"{name} has the shape {list(array.shape)} and no coordinates, so its order on the "
        f"model's {expected} is unknown. Flatten it in the order of the cells, or name its "
        "coordinates:",
        lat="NAME",
        lon="NAME",
    )


def _pick(array: LabelledArray, name: str, places: Places, grid: Grid) -> np.ndarray:
    """The values at some cells, given their places along some axes; time is any other."""
    steps = grid.shape[0]
    count = len(next(iter(places.values())))
    others = [axis for axis in array.long_axes if axis not in places]
    if [array.shape[axis] for axis in others] not in ([], [steps]):
        found = " x ".join(str(array.shape[axis]) for axis in others)
        raise array.file.refusal(
            f"{name} has {found} values for each cell, but the model has {steps} time steps. "
            "Give one value for each cell, or one for each step, or choose among them:",
            keep={array.dims[others[0]] if array.dims else "NAME": 0},
        )
    order: Any = slice(None)
    if others and (grid.cells is not None or grid.dates is not None):
        dates = array.dates(others[0])
        if dates is not None:
            order = _step_order(array, dates, grid, name)
    share = np.empty((steps if others else 1, count))
    if not count:
        return share

    box = [slice(0, 1)] * len(array.shape)
    picks: list[Any] = [0] * len(array.shape)
    for axis, at in places.items():
        box[axis] = slice(at.min(), at.max() + 1)
        picks[axis] = at - at.min()
    # The box around the cells may be much larger than they are.
    at_once = max(1, share.size // math.prod(cut.stop - cut.start for cut in box))
    for first in range(0, len(share), at_once):
        last = min(first + at_once, len(share))
        for axis in others:
            box[axis] = slice(first, last)
            picks[axis] = np.arange(last - first)[:, None]
        share[first:last] = array.read(tuple(box))[tuple(picks)]
    return share[order]
