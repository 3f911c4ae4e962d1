"""Reading fields of any size in bounded pieces, and reducing them to what a picture can show."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import h5py
import numpy as np

PIECE = 2**18  # the most values read at once
_POINTS = 3000


def pieces(size: int, length: int = PIECE) -> Iterator[slice]:
    return (slice(start, min(start + length, size)) for start in range(0, size, length))


def peak(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The value of larger magnitude. A block's mean would dilute a point source."""
    return np.where(-low > high, low, high)


def extremes(
    data: h5py.Dataset, shape: tuple[int, ...], most: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    """The least and greatest value of each block, ignoring NaN, and the shape of a block.

    `data` has `shape`, or is flat. A vector counts as one row, and a volume as its middle slice.
    There are at `most` so many rows and columns of blocks.
    """
    height, width = (1, *shape)[-2:]
    middle = tuple(n // 2 for n in shape[:-2])
    offset = int(np.ravel_multi_index((*middle, *[0] * len(shape[-2:])), shape))
    tall, wide = math.ceil(height / most[0]), math.ceil(width / most[1])
    low, high = np.full((2, math.ceil(height / tall), math.ceil(width / wide)), np.nan)
    for rows in pieces(height, max(PIECE // width, 1)):
        for columns in pieces(width):
            if data.ndim == 1:
                first = offset + rows.start * width + columns.start
                last = offset + (rows.stop - 1) * width + columns.stop
                values = data[first:last].reshape(rows.stop - rows.start, -1)
            else:
                values = data[(*middle, rows, columns)]
            (down, row_starts), (across, starts) = _blocks(rows, tall), _blocks(columns, wide)
            for kept, choose in ((low, np.fmin), (high, np.fmax)):
                found = choose.reduceat(choose.reduceat(values, starts, axis=1), row_starts)
                kept[down, across] = choose(kept[down, across], found)
    return low, high, (tall, wide)


def _blocks(span: slice, size: int) -> tuple[slice, np.ndarray]:
    """The blocks that a span touches, and where each begins within it."""
    touched = slice(span.start // size, (span.stop - 1) // size + 1)
    return touched, np.maximum(np.arange(touched.start, touched.stop) * size - span.start, 0)


def time_mean(data: h5py.Dataset, cells: slice) -> np.ndarray:
    if data.ndim == 1:
        return data[cells]
    total = np.zeros(cells.stop - cells.start)
    for steps in pieces(len(data), max(PIECE // len(total), 1)):
        total += data[steps, cells].sum(axis=0)
    return total / len(data)


@dataclass
class Fit:
    points: np.ndarray  # rows: observed, fitted before, fitted after; a sample if there are many
    rms: np.ndarray  # of the differences before and after, over all observations
    count: int
    missing: int


def read_fit(file: h5py.File) -> Fit:
    size = len(file["observed"])
    share, random = _POINTS / size, np.random.default_rng(0)
    sample, squares, count = [], np.zeros(2), 0
    for piece in pieces(size, PIECE // 2):
        rows = [file[name][piece] for name in ("observed", "fitted_prior", "fitted")]
        present = np.isfinite(rows[0])
        if not present.all():
            rows = [row[present] for row in rows]
        squares += [np.square(row - rows[0]).sum() for row in rows[1:]]
        count += (found := len(rows[0]))
        if found:
            # At random, since a stride could fall in step with an image's rows.
            wanted = min(math.ceil(share * len(present)), found)
            chosen = np.sort(random.choice(found, wanted, replace=False))
            sample.append([row[chosen] for row in rows])
    return Fit(
        np.hstack([np.zeros((3, 0)), *sample]),
        np.sqrt(squares / max(count, 1)),
        count,
        size - count,
    )
