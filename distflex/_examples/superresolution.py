"""One sharp image from many coarse frames, each turned a little from the others."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._grid.grid import Grid
from .._job.values import whole
from .._operators.distribute import plan_matrix
from .._operators.matrix import Batch
from .._parallel.memory import check_size
from .example import Context, Example, GeneratedProblem
from .pictures import chart, drawn, turned

_FACTOR = 4  # fine pixels along the side of a coarse one
_DEGREES = 0.5  # between one frame and the next
_AT_ONCE = 2**11  # rows of the matrix, which bounds the memory for making them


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
    x += (size - 1) / 2
    y += (size - 1) / 2
    matrix_row = np.broadcast_to(np.arange(len(observations))[:, None], x.shape)
    values = []
    rows = []
    columns = []
    # Each sample takes from the four fine pixels around it.
    for i in (np.floor(y), np.floor(y) + 1):
        for j in (np.floor(x), np.floor(x) + 1):
            weights = (1 - np.abs(y - i)) * (1 - np.abs(x - j)) / _FACTOR**2
            inside = (np.minimum(i, j) >= 0) & (np.maximum(i, j) < size)
            values.append(weights[inside])
            rows.append(matrix_row[inside])
            columns.append((i * size + j)[inside].astype(np.int64))
    places = (np.concatenate(rows), np.concatenate(columns))
    # Neighbouring samples share fine pixels; compressing the rows adds those entries up.
    block = sparse.csr_array((np.concatenate(values), places), (len(observations), size**2)).tocoo()
    return observations[block.row], block.col, block.data


def build(context: Context) -> GeneratedProblem:
    team = context.team
    size = context.options["size"]
    frames = context.options["frames"]
    count = frames * (size // _FACTOR) ** 2
    check_size(team, count, size**2, "the example")
    grid = Grid((size, size), is_image=True)

    def entries() -> Iterator[Batch]:
        for first in range(team.rank * _AT_ONCE, count, team.size * _AT_ONCE):
            yield coarse_pixels(np.arange(first, min(first + _AT_ONCE, count)), size, frames)

    plan = plan_matrix(team, entries, count, grid.shape, grid.axis, context.pause)
    return GeneratedProblem(plan, grid, drawn(chart))


SUPERRESOLUTION = Example(
    "one image from 32 turned frames of a quarter its resolution",
    build,
    0.065,
    {"size": (128, whole(_FACTOR)), "frames": (32, whole(1))},
    {"solver": {"method": "hybrid-lsmr"}},
)
