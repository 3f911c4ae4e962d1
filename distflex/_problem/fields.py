"""Reading this rank's share of a user's array, whatever its shape and order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import LabelledArray, is_table
from .._files.doubts import doubt_other_sectors, doubt_shares
from .._grid.gases import weighed_units
from .._grid.grid import Cells, Grid
from .._grid.matching import on_grid, wrong_size
from .._grid.units import warn_of_meaning
from .._job.priors import is_prior_mean
from .._operators.crop import Crop
from .._parallel.exchange import Relayout
from .._parallel.fingerprint import Fingerprint, fingerprint
from .._parallel.layout import Field, Layout
from .reading import Reading, title_of

# One rank can unpack a compressed array of up to so many values, for all the others.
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
    variable: str = ""  # the name of the column or variable that held it
    scale: float = 1.0  # by which [files] multiplied the numbers that the file holds
    is_series: bool = False  # whether it was read as one, so that its flags and codes are NaN

    def full(self) -> np.ndarray:
        if self.values.size == self.layout.local_size:
            return self.values.ravel()
        return np.broadcast_to(self.values, self.layout.local_shape).flatten()

    def compact(self) -> np.ndarray | float:
        return self.values.item() if self.is_uniform else self.values.ravel()

    def checksum(self) -> Fingerprint | float:
        """Of the content, however it was stored. Collective."""
        if self.is_uniform:
            return self.values.item()
        return fingerprint(self.layout, self.full())

    def require(self, good: np.ndarray, expected: str) -> None:
        """Refuse the first value that is not good, by its position. Collective."""
        with self.layout.team.together():
            if self.layout.local_size and not good.all():
                raise self._refusal(int(np.argmin(good)), expected)

    def _refusal(self, place: int, expected: str) -> InputError:
        index = int(self.layout.indices(place, place + 1)[0])
        where = f"entry {index + 1} (index {index})"
        position = ""
        if self.layout.axis == 1:
            step, cell = divmod(index, self.layout.length)
            where = f"cell {cell + 1} (index {cell})"
            if step > 0:
                where += f" of step {step + 1}"
            if self.cells is not None:
                position = (
                    f" That is at lat {self.cells.lat[cell]:g}, lon {self.cells.lon[cell]:g}."
                )
        value = self.values.flat[place if self.values.size > 1 else 0]
        shown = "NaN or missing" if np.isnan(value) else f"{value:g}"
        return InputError(f"{self.name}: {where} is {shown}, but must be {expected}.{position}")

    def finite(self) -> "Share":
        self.require(np.isfinite(self.values), "a finite number. Replace it")
        return self


def read_on_grid(
    reading: Reading,
    value: Any,
    key: str,
    layout: Layout,
    grid: Grid,
    uniform: bool = True,
    labels: bool = False,
) -> Share:
    """An array of unknowns that is on the grid already, in its own units. With `uniform`, a single
    number stands for all. With `labels`, it may be text. Collective."""
    if grid.margins:
        crop = Crop(layout, grid.margins)
        picture = replace(grid, shape=grid.picture_shape, margins=())
        share = read_on_grid(reading, value, key, crop.picture, picture, uniform, labels)
        if share.is_uniform:
            return replace(share, layout=layout)
        return replace(share, values=crop.extend(share.full()), layout=layout)
    sizes = (layout.size, layout.length) if grid.axis == 1 else (layout.size,)

    def open_array() -> LabelledArray:
        return reading.array(value, key, labels=labels, sizes=sizes)

    def take(array: LabelledArray, name: str, mine: slice) -> Share:
        units = weighed_units(array.units, array.attrs)
        if not labels:
            warn_of_meaning(array)
        if uniform and array.size == 1:
            return Share(array.read().reshape(()), layout, name, units, is_uniform=True)
        values = on_grid(array, name, grid, layout.shape, mine)
        if labels:
            doubt_shares(array)
        elif is_prior_mean(key):
            doubt_other_sectors(array)
        variable = array.variable.leaf if array.variable else ""
        return Share(
            values, layout, name, units, labels=array.labels, variable=variable, scale=array.scale
        )

    share = read_share(value, key, layout, "unknowns", open_array, take)
    return share if share.is_uniform else replace(share, cells=grid.cells)


def read_share(
    value: Any,
    key: str,
    layout: Layout,
    what: str,
    open_array: Callable[[], LabelledArray],
    take: Callable[[LabelledArray, str, slice], Share],
) -> Share:
    """Decide which ranks read a key's value. `take` gives a run of the open array along the
    layout's axis, and `what` is the word for its entries. Collective."""
    if isinstance(value, float):
        return Share(np.array(value), layout, key, is_uniform=True)
    if isinstance(value, Field):
        if value.layout.size != layout.size:
            raise wrong_size(key, (value.layout.size,), f"{layout.size} {what}")
        return Share(Relayout(value.layout, layout).forward(value.share).copy(), layout, key)
    team = layout.team

    def read(mine: slice) -> Share:
        with open_array() as array:
            return take(array, title_of(array, value, key), mine)

    def comes_whole() -> bool:
        """Whether any part costs as much as all."""
        if is_table(value):
            return True
        with open_array() as array:
            is_series = what == "observations" and len(array.long_axes) == 1 and array.companions
            return bool(is_series) or (array.is_one_stream and array.size <= _SMALL)

    if team.size > 1 and isinstance(value, str) and team.first(comes_whole):
        return _dealt_out(read, layout)
    with team.together():
        share = read(slice(layout.start, layout.stop))
    return share


def _dealt_out(read: Callable[[slice], Share], layout: Layout) -> Share:
    """One rank reads the array, and sends the others their shares."""
    team = layout.team
    cuts = layout.bounds * layout.inner
    about: dict[str, Any] = {}
    pieces = []
    with team.together():
        if team.rank == 0:
            whole = read(slice(0, layout.length))
            about = vars(whole) | {"layout": None}
            if not whole.is_uniform:
                pieces = np.split(whole.values, cuts[1:-1], axis=-1)
                about["values"] = whole.values[..., :0]  # which tells the other ranks its shape
    share = replace(Share(**team.broadcast(about)), layout=layout)
    if not share.is_uniform:
        share.values = np.empty((*share.values.shape[:-1], cuts[team.rank + 1] - cuts[team.rank]))
        sends = {rank: np.ascontiguousarray(piece) for rank, piece in enumerate(pieces)}
        team.swap(sends, {0: share.values})
    return share
