"""Reading this rank's share of a user's array, whatever its shape and order."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._errors import InputError
from .._files import is_table, open_value
from .._grid.dates import dates_along
from .._grid.grid import Cells, Grid
from .._grid.matching import on_grid, on_times, wrong_size
from .._parallel.exchange import Relayout
from .._parallel.layout import Field, Layout

_SMALL = 2**20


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
    labels: list[str] | None = None  # if it was text: the values are then places in this list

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
    value: Any,
    key: str,
    layout: Layout,
    grid: Grid | None = None,
    uniform: bool = True,
    *,
    labels: bool = False,
    times: np.ndarray | None = None,
    notes: list[str] | None = None,
) -> Share:
    """Read an array of unknowns on `grid`, or of observations without one. With `uniform`, a
    single number stands for all. With `labels`, it may be text. If the observations have `times`,
    a dated array is matched to them, and `notes` tells how. Collective."""
    if isinstance(value, float):
        return Share(np.array(value), layout, key, is_uniform=True)
    team, what = layout.team, "observations" if grid is None else "unknowns"
    if isinstance(value, Field):
        if value.layout.size != layout.size:
            raise wrong_size(key, (value.layout.size,), f"{layout.size} {what}")
        return Share(Relayout(value.layout, layout).forward(value.share).copy(), layout, key)
    remarks = [] if notes is None else notes
    sizes = (layout.size, layout.length) if grid and grid.axis == 1 else (layout.size,)

    def read(mine: slice, remarks: list[str]) -> Share:
        with open_value(value, key, labels, sizes) as source:
            name = f"{key} ({source.name})" if isinstance(value, str) else key
            if uniform and math.prod(source.shape) == 1:
                return Share(source.read().reshape(()), layout, name, source.units, True)
            if grid is not None:
                values = on_grid(source, name, grid, layout.shape, mine)
            else:
                values = on_times(source, name, times, layout.shape, mine, remarks)
            return Share(values, layout, name, source.units, labels=source.labels)

    def comes_whole() -> bool:
        """Whether any part costs as much as all: a table, or a small array that is compressed."""
        if is_table(value, Path()):
            return True
        with open_value(value, key, labels, sizes) as source:
            return source.is_one_stream and math.prod(source.shape) <= _SMALL

    if team.size > 1 and isinstance(value, str) and team.first(comes_whole):
        share = _dealt_out(read, layout, remarks)
    else:
        with team.together():
            share = read(slice(layout.start, layout.stop), remarks)
    return replace(share, cells=grid.cells if grid and not share.is_uniform else None)


def own_times(value: Any, layout: Layout) -> np.ndarray | None:
    """The dates of a series of observations, if it plainly has one for each. Collective."""

    def find() -> np.ndarray | None:
        with suppress(InputError), open_value(value, "", sizes=layout.shape) as source:
            return dates_along(source, 0) if source.shape == layout.shape[:1] else None
        return None

    return None if isinstance(value, Field) or len(layout.shape) > 1 else layout.team.first(find)


def _dealt_out(
    read: Callable[[slice, list[str]], Share], layout: Layout, notes: list[str]
) -> Share:
    """One rank reads the array, and sends the others their shares."""
    team, remarks, about, pieces = layout.team, list[str](), None, []
    cuts = layout.bounds * layout.inner
    with team.together():
        if team.rank == 0:
            whole = read(slice(0, layout.length), remarks)
            number = whole.values if whole.is_uniform else None
            about = (number, whole.values.shape, whole.name, whole.units, whole.labels, remarks)
            pieces = [] if whole.is_uniform else np.split(whole.values, cuts[1:-1], axis=-1)
    number, shape, name, units, labels, remarks = cast(Any, team.broadcast(about))
    notes += remarks
    if number is not None:
        return Share(number, layout, name, units, True)
    values = np.empty((*shape[:-1], cuts[team.rank + 1] - cuts[team.rank]))
    team.swap({rank: np.ascontiguousarray(piece) for rank, piece in enumerate(pieces)}, {0: values})
    return Share(values, layout, name, units, labels=labels)
