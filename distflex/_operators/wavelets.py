"""Orthogonal wavelet transforms of arrays that are cut along their first axis.

Coefficients stay in place: a level transforms the entries whose coordinates are all multiples of
2^level, leaving approximations at the even ones of those and details at the odd. So coefficients
have the image's layout. Each axis is periodic, and the last entry of an odd one passes through a
level unchanged, which keeps the transform square and orthogonal for every shape.
"""

import numpy as np
import pywt

from .._parallel.exchange import Halo
from .._parallel.layout import Layout

_MODE = "periodization"


class Wavelets:
    """x = synthesis(coefficients); `analysis` is both its transpose and its inverse."""

    def __init__(self, layout: Layout, name: str, levels: int) -> None:
        self.layout, self.levels = layout, levels
        self._steps = [_Level(layout, pywt.Wavelet(name), 2**level) for level in range(levels)]

    def analysis(self, x: np.ndarray) -> np.ndarray:
        array = x.reshape(self.layout.local_shape).copy()
        for step in self._steps:
            step.apply(array, inverse=False)
        return array.ravel()

    inverse = analysis

    def synthesis(self, coefficients: np.ndarray) -> np.ndarray:
        array = coefficients.reshape(self.layout.local_shape).copy()
        for step in reversed(self._steps):
            step.apply(array, inverse=True)
        return array.ravel()

    def bands(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient's level, from 0 for the finest to `levels` for the approximation, and
        its orientation, which has one bit for each axis along which it is a detail."""
        coordinates = np.unravel_index(indices, self.layout.shape)
        either = np.bitwise_or.reduce(coordinates) | 2**self.levels
        level = np.frexp(either & -either)[1].astype(np.int64) - 1
        orientation = sum((c >> level & 1) << axis for axis, c in enumerate(coordinates))
        return level, orientation * (level < self.levels)


class _Level:
    def __init__(self, layout: Layout, wavelet: pywt.Wavelet, stride: int) -> None:
        self._wavelet = wavelet
        others = [slice(None, None, stride)] * (len(layout.shape) - 1)
        self._entries = (slice(-layout.start % stride, None, stride), *others)
        bounds = -(-layout.bounds // stride)
        paired = int(bounds[-1] - bounds[-1] % 2)
        low, high = np.minimum(bounds[layout.team.rank : layout.team.rank + 2], paired)
        # This rank transforms its own rows, completed to whole pairs, and the filter's reach.
        # With all the rows, PyWavelets wraps around by itself.
        alone = wavelet.dec_len == 2 or high - low == paired
        reach = 0 if alone else 2 * -(-wavelet.dec_len // 4)
        self._rows, self._above = int(high - low), int(low % 2 + reach)
        outside = np.r_[low - self._above : low, high : high + high % 2 + reach]
        outside = outside % paired if self._rows else outside[:0]
        self._halo = Halo(layout.team, bounds, outside) if layout.team.any(len(outside)) else None

    def apply(self, array: np.ndarray, inverse: bool) -> None:
        # Transforms along different axes commute, so the inverse may take them in the same order.
        view = array[self._entries]
        halo = view[:0] if self._halo is None else self._halo.fetch(view)
        if self._rows and len(halo):
            window = np.concatenate([halo[: self._above], view[: self._rows], halo[self._above :]])
            self._along(window, 0, inverse)
            view[: self._rows] = window[self._above : self._above + self._rows]
        elif self._rows:
            self._along(view[: self._rows], 0, inverse)
        for axis in range(1, view.ndim):
            self._along(view, axis, inverse)

    def _along(self, array: np.ndarray, axis: int, inverse: bool) -> None:
        lines = array.swapaxes(axis, -1)
        lines = lines[..., : lines.shape[-1] - lines.shape[-1] % 2]
        if not lines.size:
            return
        # A few lines at a time: they stay in cache, and PyWavelets' own arrays stay small.
        lines = np.atleast_2d(lines)
        step = max(8, 2**15 * lines.shape[-2] // lines.size)
        for first in range(0, lines.shape[-2], step):
            part = lines[..., first : first + step, :]
            even, odd = part[..., 0::2], part[..., 1::2]
            if inverse:
                part[...] = pywt.idwt(even.copy(), odd.copy(), self._wavelet, _MODE)
            else:
                even[...], odd[...] = pywt.dwt(np.ascontiguousarray(part), self._wavelet, _MODE)


def is_orthogonal(name: str) -> bool:
    """Whether PyWavelets has the wavelet, with a filter that is orthogonal to its even shifts."""
    if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
        return False
    low = np.array(pywt.Wavelet(name).dec_lo)
    overlaps = np.correlate(low, low, "full")[len(low) - 1 :: 2]
    return bool(np.allclose(overlaps, np.eye(len(overlaps))[0], rtol=0, atol=1e-9))
