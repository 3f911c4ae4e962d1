"""The gradient of an image or volume that is cut along its first axis."""

import numpy as np

from ..._parallel.exchange import Halo
from ..._parallel.layout import Layout


class Differences:
    """Forward differences, with none across the border or along the `channel_axis`.

    A *field* has a row for each of the other axes, with that difference at each of the rank's
    pixels. The difference at a rank's last row of pixels needs the next rank's first.
    """

    def __init__(self, layout: Layout, channel_axis: int | None = None) -> None:
        self._shape = layout.local_shape
        axes = [axis for axis in range(len(self._shape)) if axis != channel_axis]
        self._has_next = 0 in axes and layout.local_size > 0 and layout.stop < layout.length
        next_rows = [layout.stop] if self._has_next else []
        self._halo = Halo(layout.team, layout.bounds, np.array(next_rows, np.int64))
        # For each axis, the first pixels of its pairs and the second ones.
        self._pairs = []
        for axis in axes:
            others = (slice(None),) * axis
            self._pairs.append(((*others, slice(None, -1)), (*others, slice(1, None))))

    def apply(self, x: np.ndarray) -> np.ndarray:
        image = x.reshape(self._shape)
        field = np.zeros((len(self._pairs), *self._shape))
        for part, (first, second) in zip(field, self._pairs, strict=True):
            np.subtract(image[second], image[first], out=part[first])
        next_row = self._halo.fetch(image)
        if self._has_next:
            field[0, -1] = next_row[0] - image[-1]
        return field.reshape(len(field), len(x))

    def transposed(self, field: np.ndarray) -> np.ndarray:
        return self._spread(field, -1.0)

    def diagonal(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of DᵀWD, for a weight at each pixel."""
        return self._spread(np.broadcast_to(weights, (len(self._pairs), len(weights))), 1.0)

    def _spread(self, field: np.ndarray, sign: float) -> np.ndarray:
        """Add each difference's value to its second pixel, and `sign` times it to its first."""
        parts = field.reshape(len(field), *self._shape)
        image = np.zeros(self._shape)
        for part, (first, second) in zip(parts, self._pairs, strict=True):
            image[second] += part[first]
            image[first] += sign * part[first]
        crossing = parts[0, :0]  # the differences whose second pixel is the next rank's
        if self._has_next:
            crossing = parts[0, -1:]
            image[-1:] += sign * crossing
        self._halo.add(crossing, image)
        return image.ravel()
