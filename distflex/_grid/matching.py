"""Which of a user's values belongs to each unknown or observation, for numbers and labels alike.

Whatever has positions or dates is matched by them, or refused. Only the rest is taken in order.
Each function reads just the part that it is asked for.
"""

import math
import re
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import Source, column_key
from .dates import given_dates, step_order
from .grid import Cells, Grid
from .pairing import paired_rows
from .positions import SAME, Position, beside, find_positions, has_both, match_axis, match_points

Shape = tuple[int, ...]

# Reading a run of fewer entries than this costs as much as reading this many.
_RUN = 512


def wrong_size(name: str, shape: tuple[int, ...], expected: str) -> InputError:
    size = " x ".join(map(str, shape)) + f" = {math.prod(shape)}" * (len(shape) > 1)
    return InputError(
        f"{name} has {size or 1} values, but the model has {expected}. Make them agree, and check "
        "which of the model's axes runs over observations."
    )


def on_times(
    source: Source, name: str, times: np.ndarray | None, shape: Shape, mine: slice, notes: list[str]
) -> np.ndarray:
    """Some rows of the observations, which have this shape and perhaps dates. A dated series has
    NaN for a date that it lacks."""
    dates = None if times is None or len(shape) > 1 else _series_dates(source)
    if times is None or dates is None:
        names = source.table.names if source.table else source.coord_sources
        if times is not None and any(re.search("(?i)date|time", other) for other in names):
            notes.append(
                f"{name} was paired with the model in order, since its times could not be read as "
                "dates. To have them checked, write them as in 2020-01-31 18:00, or in CF units."
            )
        return _in_order(source, name, shape, mine, "observations")
    return _gather(source, paired_rows(dates, times, name, source.table is not None, notes)[mine])


def on_grid(source: Source, name: str, grid: Grid, shape: Shape, mine: slice) -> np.ndarray:
    """Some of the unknowns, which have this shape and are cut along the grid's axis."""
    if grid.axis == 1:
        return _on_cells(source, name, grid, mine)
    dates = None if grid.dates is None else _series_dates(source)
    if dates is not None and len(dates) == grid.size:
        return _gather(source, step_order(dates, grid.dates, name)[mine])
    return _in_order(source, name, shape, mine, "unknowns")


def _series_dates(source: Source) -> np.ndarray | None:
    is_series = source.shape and len(_long(source.shape)) <= 1
    return given_dates(source, int(np.argmax(source.shape))) if is_series else None


def _gather(source: Source, rows: np.ndarray) -> np.ndarray:
    """Some entries of a vector, and NaN for row -1."""
    found, values = rows[rows >= 0], np.full(len(rows), np.nan)
    if len(found):
        values[rows >= 0] = _read_flat(source, found.min(), found.max() + 1)[found - found.min()]
    return values


def _in_order(source: Source, name: str, shape: Shape, rows: slice, what: str) -> np.ndarray:
    given, wanted, size = _long(source.shape), _long(shape), math.prod(shape)
    if math.prod(given) != size or (min(len(given), len(wanted)) > 1 and given != wanted):
        form = f" in the shape {list(wanted)}" * (len(wanted) > 1)
        raise wrong_size(name, source.shape, f"{size} {what}{form}")
    row = math.prod(shape[1:])
    return _read_flat(source, rows.start * row, rows.stop * row)


def _on_cells(source: Source, name: str, grid: Grid, mine: slice) -> np.ndarray:
    """The values at some cells: one for each, or a row of them for each time step."""
    (steps, count), cells, shape = grid.shape, grid.cells, source.shape
    found = {} if cells is None else find_positions(source) or beside(source, cells)
    axes = [axis for axis, n in enumerate(shape) if n != 1]
    if cells is not None and (pair := _degrees(found, cells, name)):
        lat, lon = pair
        if len(lat.axes) == len(lon.axes) == 1 and lat.axes != lon.axes:
            places = {
                one.axes[0]: match_axis(cells, kind, one.values, name)[mine]
                for kind, one in (("lat", lat), ("lon", lon))
            }
            return _pick(source, name, places, grid)
        spatial = tuple(sorted({*lat.axes, *lon.axes}))
        points = [one.spread(spatial, shape) for one in pair]
        if steps > 1 and len(axes) == 1 and len(points[0]) == steps * count:
            return source.read().ravel()[_rows(source, name, axes[0], grid, points)[:, mine]]
        return _pick(
            source,
            name,
            _along(spatial, shape, match_points(cells, points[0], points[1], name)[mine]),
            grid,
        )
    if len(axes) == 1 and steps > 1 and shape[axes[0]] == steps * count:
        _require_agreement(found, tuple(axes), shape, cells, name)
        if (cells or grid.dates is not None) and given_dates(source, axes[0]) is not None:
            return source.read().ravel()[_rows(source, name, axes[0], grid, None)[:, mine]]
        return _by_step(source, steps, count, mine)
    spatial = _cell_axes(source, name, axes, grid)
    _require_agreement(found, spatial, shape, cells, name)
    if len(axes) <= 1:
        return _read_flat(source, mine.start, mine.stop)
    return _pick(source, name, _along(spatial, shape, np.arange(mine.start, mine.stop)), grid)


def _long(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(n for n in shape if n != 1)


def _along(
    axes: tuple[int, ...], shape: tuple[int, ...], flat: np.ndarray
) -> dict[int, np.ndarray]:
    return dict(zip(axes, np.unravel_index(flat, [shape[a] for a in axes]), strict=True))


def _degrees(found: dict[str, Position], cells: Cells, name: str) -> list[Position]:
    """Latitude and longitude, if the array has them. A plain y and x are taken for them if they
    reach the cells' degrees and do not merely count."""
    if has_both(found, name):
        return [found["lat"], found["lon"]]
    y, x = found.get("lat") or found.get("y"), found.get("lon") or found.get("x")
    if y is None or x is None or y.is_projected or x.is_projected:
        return []
    if (_counts(y) or _counts(x)) and not np.isin(cells.lat, y.values).all():
        return []
    plain = {column_key(y.name), column_key(x.name)} <= {"x", "y", "lat", "lon"}
    among = y.values.min() - SAME <= cells.lat.max() and y.values.max() + SAME >= cells.lat.min()
    return [y, x] if plain and among and np.abs(y.values).max() <= 90 else []


def _counts(one: Position) -> bool:
    """Whether a coordinate is 0, 1, 2 and so on, or 1, 2, 3."""
    distinct = np.unique(one.values)
    return any(np.array_equal(distinct, first + np.arange(len(distinct))) for first in (0, 1))


def _require_agreement(
    found: dict[str, Position], axes: tuple[int, ...], shape: Any, cells: Cells | None, name: str
) -> None:
    """An array is about to be taken in order, because its coordinates are projected, or counters,
    or lack one of the two. They must not contradict that order."""
    found = {kind: one for kind, one in found.items() if {*one.axes} <= {*axes}}
    if cells is None or not found:
        return
    spread = {kind: one.spread(axes, shape) for kind, one in found.items()}
    changes = [np.diff(values[: len(cells)]) for values in spread.values()]
    is_sorted = len(axes) > 1 or any((c >= 0).all() or (c <= 0).all() for c in changes)
    is_regular = len(np.unique(cells.lat)) * len(np.unique(cells.lon)) == len(cells)
    for kind, one in found.items():
        theirs = spread[kind]
        ours = np.resize(cells.lat if kind in ("lat", "y") else cells.lon, len(theirs))
        if kind in ("lat", "lon"):
            agrees = bool((np.abs((theirs - ours + 180) % 360 - 180) <= SAME).all())
        elif np.ptp(ours) == 0 or np.ptp(theirs) == 0:
            agrees = True
        else:
            likeness = max(np.corrcoef(theirs, (ours + cut) % 360)[0, 1] for cut in (0, 180))
            counts_up = _counts(one) and theirs[0] == theirs.min()
            agrees = likeness > 0.9999 or (is_sorted and (counts_up or likeness > 0.5))
        if not agrees or (one.is_projected and is_regular):
            raise InputError(
                f"{name} cannot be matched to the cells: its coordinate {one.name!r} does not "
                "follow their order or their grid, and it has no latitude and longitude. Give it "
                "both, as lat and lon in degrees; a projected map must be regridded first."
            )


def _rows(source: Source, name: str, axis: int, grid: Grid, points: Any) -> np.ndarray:
    """Each step's and cell's row, in a list that has one for every unknown. Without positions or
    without dates, the rows of one date or of one cell are in order."""
    steps, count = grid.shape
    cell = step = None
    if points is not None and grid.cells is not None:
        distinct, which = np.unique(np.column_stack(points), axis=0, return_inverse=True)
        cell = np.argsort(match_points(grid.cells, distinct[:, 0], distinct[:, 1], name))[
            which.ravel()
        ]
    if (dates := given_dates(source, axis)) is not None:
        distinct, which = np.unique(dates, return_inverse=True)
        if len(distinct) != steps:
            raise InputError(
                f"{name} has {len(distinct)} dates, but the model has {steps} time steps. Give one "
                "row for each step and cell."
            )
        step = np.argsort(step_order(distinct, grid.dates, name))[which]
    elif table := source.table:
        counter = next((key for key in ("step", "time", "t", "day", "month") if table.has(key)), "")
        if counter and table.holds_numbers(table.column(counter)):
            distinct, which = np.unique(table.numbers(counter), return_inverse=True)
            step = which if len(distinct) == steps else None
    keys = [key for key in (step, cell) if key is not None]
    known, by_cell = keys[0] if len(keys) == 1 else keys[0] * count + keys[1], step is None
    if np.ptp(np.bincount(known, minlength=steps * count * (len(keys) - 1))):
        raise InputError(f"{name} repeats a cell within a step. Give one row for each of them.")
    rows = np.argsort(known, kind="stable")
    return rows.reshape(count, steps).T if by_cell else rows.reshape(steps, count)


def _read_flat(source: Source, first: int, last: int) -> np.ndarray:
    """Entries first:last in C order."""
    if not _long(source.shape):
        return source.read().ravel()[first:last]
    axis = next(a for a, n in enumerate(source.shape) if n != 1)
    row = math.prod(source.shape[axis + 1 :])
    box = [slice(None)] * len(source.shape)
    box[axis] = slice(first // row, -(-last // row))
    return source.read(tuple(box)).ravel()[first % row :][: last - first]


def _by_step(source: Source, steps: int, count: int, mine: slice) -> np.ndarray:
    """The cells' run in each step of a flat vector. If its runs are short, or it is compressed in
    larger pieces, several steps are read at a time, but never much more than a share."""
    share = np.empty((steps, mine.stop - mine.start))
    is_cheap = source.grain_size <= count and count >= _RUN
    at_once = 1 if is_cheap else max(1, min(share.size // 2, 2**20) // count)
    for first in range(0, steps if share.size else 0, at_once):
        rows = share[first : first + at_once]
        run = _read_flat(
            source, first * count + mine.start, (first + len(rows) - 1) * count + mine.stop
        )
        rows[:] = np.lib.stride_tricks.sliding_window_view(run, rows.shape[1])[::count]
    return share


def _cell_axes(source: Source, name: str, axes: list[int], grid: Grid) -> tuple[int, ...]:
    """The axes of an array without positions that run over the cells, slowest first."""
    (steps, count), sizes = grid.shape, tuple(source.shape[a] for a in axes)
    if math.prod(sizes) == count and len(axes) <= 1:
        return tuple(axes)
    time_last = bool(source.dims and axes) and (
        "time" in (source.dims or ())[axes[-1]].lower() or given_dates(source, axes[-1]) is not None
    )
    for inner in ((count,), grid.cells.lattice if grid.cells else ()):
        if inner and sizes == (steps, *inner) and not (time_last and sizes == (*inner, steps)):
            return tuple(axes[1:])
        if inner and sizes in (inner, (*inner, steps)):
            return tuple(axes[: len(inner)])
    expected = f"{count} cells" + f" and {steps} steps, or {steps * count} unknowns" * (steps > 1)
    if math.prod(sizes) in (count, steps * count):
        raise InputError(
            f"{name} has the shape {list(source.shape)} and no coordinates, so its order on the "
            f"model's {expected} is unknown. Flatten it in the order of the cells, or give it "
            "lat and lon coordinates."
        )
    raise wrong_size(name, source.shape, expected)


def _pick(source: Source, name: str, places: dict[int, np.ndarray], grid: Grid) -> np.ndarray:
    """The values at some cells, given their places along some axes; time is any other."""
    steps, count = grid.shape[0], len(next(iter(places.values())))
    others = [a for a, n in enumerate(source.shape) if a not in places and n != 1]
    if [source.shape[a] for a in others] not in ([], [steps]):
        found = " x ".join(str(source.shape[a]) for a in others)
        raise InputError(
            f"{name} has {found} values for each cell, but the model has {steps} time steps. "
            "Give one value for each cell, or one for each step."
        )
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
    is_timed = others and (grid.cells is not None or grid.dates is not None)
    if is_timed and (dates := given_dates(source, others[0])) is not None:
        return share[step_order(dates, grid.dates, name)]
    return share
