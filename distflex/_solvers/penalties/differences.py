"""The gradient of an image or a volume: the `PenaltyOperator` of total variation."""

import numpy as np

from ..._parallel.exchange import Halo
from ..._parallel.layout import Layout


class Differences:
    """Forward differences along every axis but that of the colours, with none across the border.

    The image is cut along its first axis. So the differences in a rank's last row need the first
    row of the next rank.
    """

    squared_row_norms: np.ndarray | float = 2.0

    def __init__(self, layout: Layout, channel_axis: int | None = None) -> None:
        self.positions = layout
        self._shape = layout.local_shape
        self._axes = [axis for axis in range(len(layout.shape)) if axis != channel_axis]
        self.components = len(self._axes)
        has_next = layout.local_size > 0 and layout.stop < layout.length
        self._crosses_ranks = has_next and 0 in self._axes
        next_row = [layout.stop] if self._crosses_ranks else []
        self._halo = Halo(layout.team, layout.bounds, np.array(next_row, np.int64))

    def apply(self, x: np.ndarray) -> np.ndarray:
        image = x.reshape(self._shape)
        field = np.empty((self.components, *self._shape))
        for component, axis in zip(field, self._axes, strict=True):
            first = _along(axis, None, -1)
            np.subtract(image[_along(axis, 1, None)], image[first], out=component[first])
            component[_along(axis, -1, None)] = 0.0
        next_row = self._halo.fetch(image)
        if self._crosses_ranks:
            field[0, -1] = next_row[0] - image[-1]
        return field.reshape(self.components, len(x))

    def transposed(self, field: np.ndarray) -> np.ndarray:
        return self._spread(field, np.subtract)

    def diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._spread(np.broadcast_to(weights, (self.components, len(weights))), np.add)

    def _spread(self, field: np.ndarray, at_first: np.ufunc) -> np.ndarray:
        """Add each difference's value to its second pixel, and add it to or subtract it from its
        first."""
        field = field.reshape(self.components, *self._shape)
        image = np.zeros(self._shape)
        for component, axis in zip(field, self._axes, strict=True):
            first = _along(axis, None, -1)
            image[_along(axis, 1, None)] += component[first]
            at_first(image[first], component[first], out=image[first])
        crossing = field[0, :0]
        if self._crosses_ranks:
            crossing = field[0, -1:]
            at_first(image[-1:], crossing, out=image[-1:])
        self._halo.add(crossing, image)
        return image.ravel()


def _along(axis: int, start: int | None, stop: int | None) -> tuple[slice, ...]:
    """The index that takes start:stop along one axis."""
    return (slice(None),) * axis + (slice(start, stop),)
