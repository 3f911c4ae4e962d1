"""Reading fields of any size in bounded pieces, and reducing them to what a picture can show."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

PIECE = 2**18  # the most values read at once
_POINTS = 3000  # about so many observations are drawn in the scatter plot


def pieces(size: int, length: int = PIECE) -> Iterator[slice]:
    return (slice(start, min(start + length, size)) for start in range(0, size, length))


def peak(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The value of larger magnitude. A block's mean would dilute a point source."""
    return np.where(-low > high, low, high)


class Plane:
    """Two axes of a variable that has `shape` or is flat. The others are `fixed` at an index."""

    def __init__(self, data: Any, shape: tuple[int, ...], fixed: dict[int, int]) -> None:
        self._data = data
        self._whole_shape = shape
        self._fixed = fixed
        self._free = [axis for axis in range(len(shape)) if axis not in fixed]
        self.shape = tuple(shape[axis] for axis in self._free)
        self.ndim = 2

    def __getitem__(self, box: tuple[slice, slice]) -> np.ndarray:
        index: dict[int, Any] = self._fixed | dict(zip(self._free, box, strict=True))
        axes = range(len(self._whole_shape))
        if self._data.ndim > 1:
            return self._data[tuple(index[axis] for axis in axes)]
        index.update(zip(self._free, np.ogrid[box], strict=True))
        places = np.ravel_multi_index([index[axis] for axis in axes], self._whole_shape)
        first = places[0, 0]
        return self._data[first : places[-1, -1] + 1][places - first]


def extremes(
    data: Any, shape: tuple[int, ...], most: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    """The least and greatest value of each block, ignoring NaN, and the shape of a block.

    `data` has `shape`, or is flat. A vector counts as one row, and a volume as its middle slice.
    There are at `most` so many rows and columns of blocks.
    """
    if len(shape) == 1:
        shape = (1, *shape)
    plane = Plane(data, shape, {axis: length // 2 for axis, length in enumerate(shape[:-2])})
    height, width = plane.shape
    tall = math.ceil(height / most[0])
    wide = math.ceil(width / most[1])
    low, high = np.full((2, math.ceil(height / tall), math.ceil(width / wide)), np.nan)
    for rows in pieces(height, max(PIECE // width, 1)):
        for columns in pieces(width):
            values = plane[rows, columns]
            down, row_starts = _blocks(rows, tall)
            across, column_starts = _blocks(columns, wide)
            for kept, choose in ((low, np.fmin), (high, np.fmax)):
                found = choose.reduceat(choose.reduceat(values, column_starts, axis=1), row_starts)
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
class FitSample:
    """The arrays have the rows observed, fitted before and fitted after. They are a random sample
    if there are many observations."""

    points: np.ndarray
    outliers: np.ndarray
    rms: np.ndarray  # of the differences before and after, over all observations but outliers
    count: int  # without the outliers and the missing ones
    outlier_count: int
    missing: int


def read_fit(file: h5py.File) -> FitSample:
    size = len(file["observed"])
    random = np.random.default_rng(0)
    points = [np.zeros((3, 0))]
    outliers = [np.zeros((3, 0))]
    squares = np.zeros(2)
    count = 0
    outlier_count = 0
    for piece in pieces(size, PIECE // 4):
        rows = np.array([file[name][piece] for name in ("observed", "fitted_prior", "fitted")])
        is_outlier = outliers_among(file, piece)
        is_used = np.isfinite(rows[0]) & ~is_outlier
        squares += np.square(rows[1:, is_used] - rows[0, is_used]).sum(axis=1)
        count += int(is_used.sum())
        outlier_count += int(is_outlier.sum())
        wanted = math.ceil(_POINTS * rows.shape[1] / size)
        for sample, members in ((points, is_used), (outliers, is_outlier)):
            # At random, since a stride could fall in step with an image's rows.
            chosen = np.sort(random.permutation(np.flatnonzero(members))[:wanted])
            sample.append(rows[:, chosen])
    rms = np.sqrt(squares / max(count, 1))
    missing = size - count - outlier_count
    return FitSample(np.hstack(points), np.hstack(outliers), rms, count, outlier_count, missing)


def outliers_among(file: h5py.File, piece: slice) -> np.ndarray:
    """Whether the run left out each of these observations as an outlier."""
    if "outlier" in file:
        return file["outlier"][piece] == 1
    return np.zeros(piece.stop - piece.start, bool)
