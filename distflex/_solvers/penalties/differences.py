"""The gradient of an image or volume that is cut along its first axis."""

import numpy as np

from ..._parallel.exchange import Halo
from ..._parallel.layout import Layout


class Differences:
    """Forward differences, with none across the border. A field has one share for each axis."""

    def __init__(self, layout: Layout) -> None:
        self._shape = layout.local_shape
        self._has_next = layout.local_size > 0 and layout.stop < layout.length
        following = np.array([layout.stop] * self._has_next, np.int64)
        self._halo = Halo(layout.team, layout.bounds, following)
        every = slice(None)
        self._pairs = [
            ((*[every] * axis, slice(None, -1)), (*[every] * axis, slice(1, None)))
            for axis in range(len(self._shape))
        ]

    def apply(self, x: np.ndarray) -> np.ndarray:
        image, field = x.reshape(self._shape), np.zeros((len(self._shape), *self._shape))
        for part, (here, there) in zip(field, self._pairs, strict=True):
            np.subtract(image[there], image[here], out=part[here])
        following = self._halo.fetch(image)
        if self._has_next:
            field[0, -1] = following[0] - image[-1]
        return field.reshape(len(field), len(x))

    def transposed(self, field: np.ndarray) -> np.ndarray:
        return self._spread(field, -1.0)

    def diagonal(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of DᵀWD, for a weight at each pixel."""
        return self._spread(np.broadcast_to(weights, (len(self._shape), len(weights))), 1.0)

    def _spread(self, field: np.ndarray, sign: float) -> np.ndarray:
        """Add each difference's value to its second pixel, and `sign` times it to its first."""
        parts, image = field.reshape(len(field), *self._shape), np.zeros(self._shape)
        for part, (here, there) in zip(parts, self._pairs, strict=True):
            image[there] += part[here]
            image[here] += sign * part[here]
        crossing = parts[0, -1:] if self._has_next else parts[0, :0]
        if self._has_next:
            image[-1:] += sign * crossing
        self._halo.add(crossing, image)
        return image.ravel()
