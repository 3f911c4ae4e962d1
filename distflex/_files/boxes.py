"""Cut an n-d array into boxes: one unit-step slice per axis."""

import itertools
import math
from collections.abc import Iterator

Box = tuple[slice, ...]
Shape = tuple[int, ...]

CHUNK = 2**18
"""The most entries that are handled at once."""


def extent(box: Box) -> Shape:
    """The shape of a box."""
    return tuple(axis.stop - axis.start for axis in box)


def whole(shape: Shape) -> Box:
    """The box that covers an array."""
    return tuple(slice(0, n) for n in shape)


def share(total: int, part: int, parts: int) -> tuple[int, int]:
    """The range of items that one of `parts` equal parts takes."""
    return total * part // parts, total * (part + 1) // parts


def tiles(box: Box, grain: Shape, limit: int) -> Iterator[Box]:
    """Cover a box, in C order, with tiles of up to `limit` entries that never split a `grain`."""
    if 0 in extent(box):
        return
    starts = [axis.start // g * g for axis, g in zip(box, grain, strict=True)]
    steps = list(grain)
    for i in reversed(range(len(box))):
        needed = -((starts[i] - box[i].stop) // grain[i])
        steps[i] *= max(1, min(needed, limit // math.prod(steps)))
    ranges = [range(a, axis.stop, n) for a, axis, n in zip(starts, box, steps, strict=True)]
    for corner in itertools.product(*ranges):
        yield tuple(
            slice(max(a, axis.start), min(a + n, axis.stop))
            for a, n, axis in zip(corner, steps, box, strict=True)
        )


def portion(shape: Shape, grain: Shape, part: int, parts: int) -> Iterator[Box]:
    """The boxes of one part of an array: whole grains if there are enough to go round."""
    grid = tuple(-(-n // g) for n, g in zip(shape, grain, strict=True))
    if math.prod(grid) < 4 * parts:
        grid = shape
        grain = (1,) * len(shape)
    for box in _flat_range(grid, *share(math.prod(grid), part, parts)):
        yield tuple(
            slice(axis.start * g, min(axis.stop * g, n))
            for axis, g, n in zip(box, grain, shape, strict=True)
        )


def _flat_range(shape: Shape, start: int, stop: int) -> Iterator[Box]:
    """The few boxes that make up a range of positions in C order."""
    if not shape and start < stop:
        yield ()
        return
    stride = math.prod(shape[1:])
    while start < stop:
        row, offset = divmod(start, stride)
        rows = 0 if offset else (stop - start) // stride
        if rows:
            yield (slice(row, row + rows), *whole(shape[1:]))
            start += rows * stride
        else:
            end = min(stride, offset + stop - start)
            for inner in _flat_range(shape[1:], offset, end):
                yield (slice(row, row + 1), *inner)
            start += end - offset
