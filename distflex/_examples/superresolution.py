"""One sharp image from many coarse frames, each turned a little from the others."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._grid.grid import Grid
from .._job.values import whole
from .._operators.distribute import plan_matrix
from .._operators.matrix import Batch
from .._parallel.memory import check_size
from .pictures import chart, drawn, turned
from .scene import Example, Scene, Stage

_FACTOR = 4  # fine pixels along the side of a coarse one
_DEGREES = 0.5  # between one frame and the next
_AT_ONCE = 2**11


def coarse_pixels(observations: np.ndarray, size: int, frames: int) -> Batch:
    """Rows of A. Each is the mean of a block of the turned image, interpolated bilinearly."""
    side = size // _FACTOR
    frame, row, column = np.unravel_index(observations[:, None], (frames, side, side))
    down, across = np.divmod(np.arange(_FACTOR**2), _FACTOR)
    middle = (side * _FACTOR - 1) / 2
    x, y = turned(
        _FACTOR * column + across - middle,
        _FACTOR * row + down - middle,
        _DEGREES * (frame - (frames - 1) / 2),
    )
    x, y = x + (size - 1) / 2, y + (size - 1) / 2
    rows = np.broadcast_to(np.arange(len(observations))[:, None], x.shape)
    parts = []
    for i, j in itertools.product(*((np.floor(at), np.floor(at) + 1) for at in (y, x))):
        weights = (1 - np.abs(y - i)) * (1 - np.abs(x - j)) / _FACTOR**2
        inside = (np.minimum(i, j) >= 0) & (np.maximum(i, j) < size)
        parts.append((weights[inside], rows[inside], (i * size + j)[inside].astype(np.int64)))
    values, *places = (np.concatenate(part) for part in zip(*parts, strict=True))
    # Neighbouring samples share fine pixels; compressing the rows adds those entries up.
    block = sparse.csr_array((values, tuple(places)), (len(observations), size**2)).tocoo()
    return observations[block.row], block.col, block.data


def build(stage: Stage) -> Scene:
    team, size, frames = stage.team, stage.options["size"], stage.options["frames"]
    count = frames * (size // _FACTOR) ** 2
    check_size(team, count, size**2, "the example")
    grid = Grid((size, size), is_image=True)

    def entries() -> Iterator[Batch]:
        for first in range(team.rank * _AT_ONCE, count, team.size * _AT_ONCE):
            yield coarse_pixels(np.arange(first, min(first + _AT_ONCE, count)), size, frames)

    plan = plan_matrix(team, entries, count, grid.shape, grid.axis, stage.pause)
    return Scene(plan, grid, drawn(chart))


SUPERRESOLUTION = Example(
    "one image from 32 turned frames of a quarter its resolution",
    build,
    0.065,
    {"size": (128, whole(_FACTOR)), "frames": (32, whole(1))},
    {"solver": {"method": "hybrid-lsmr"}},
)
