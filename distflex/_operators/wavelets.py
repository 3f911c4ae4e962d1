"""Orthogonal wavelet transforms of arrays that are cut along their first axis.

Coefficients stay in place: a level transforms the entries whose coordinates are all multiples of
2^level, leaving approximations at the even ones of those and details at the odd. So coefficients
have the image's layout. Each axis is periodic, and the last entry of an odd one passes through a
level unchanged, which keeps the transform square and orthogonal for every shape.
"""

import math

import numpy as np
import pywt

from .._parallel.exchange import Halo
from .._parallel.layout import Layout

_MODE = "periodization"
# About this many entries are transformed at a time, so that they stay in cache and PyWavelets' own
# arrays stay small. That is so many lines at least, or the calls would cost more than the work.
_ENTRIES_AT_ONCE = 2**15
_FEWEST_LINES = 8
# PyWavelets gives its orthogonal filters to about this accuracy, or better.
_FILTER_ROUNDING = 1e-9


class Wavelets:
    """x = synthesis(coefficients); `analysis` is both its transpose and its inverse.

    Along a `channel_axis`, each channel is transformed by itself.
    """

    def __init__(
        self, layout: Layout, name: str, levels: int, channel_axis: int | None = None
    ) -> None:
        self.layout = layout
        self.levels = levels
        self.axes = [axis for axis in range(len(layout.shape)) if axis != channel_axis]
        wavelet = pywt.Wavelet(name)
        self._steps = [_Level(layout, wavelet, 2**level, self.axes) for level in range(levels)]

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
        # The level is the lowest bit that is set in any coordinate.
        bits = np.bitwise_or.reduce([coordinates[axis] for axis in self.axes]) | 2**self.levels
        lowest_bit = bits & -bits
        level = np.frexp(lowest_bit)[1].astype(np.int64) - 1
        orientation = np.zeros_like(level)
        for axis in self.axes:
            is_detail = (coordinates[axis] >> level) & 1
            orientation |= is_detail << axis
        return level, np.where(level < self.levels, orientation, 0)


class _Level:
    """One level, which works on every `stride`-th entry along each of `axes`. A *row* is one of
    those along the first axis. Each pair of rows becomes a row of approximations and one of
    details."""

    def __init__(self, layout: Layout, wavelet: pywt.Wavelet, stride: int, axes: list[int]) -> None:
        team = layout.team
        self._wavelet = wavelet
        self._later_axes = [axis for axis in axes if axis > 0]
        entries = [slice(None) for _ in layout.shape]
        for axis in axes:
            entries[axis] = slice(-layout.slab[axis].start % stride, None, stride)
        self._entries = tuple(entries)

        row_bounds = (layout.bounds + stride - 1) // stride
        paired_rows = int(row_bounds[-1] - row_bounds[-1] % 2) if 0 in axes else 0
        first = min(int(row_bounds[team.rank]), paired_rows)
        last = min(int(row_bounds[team.rank + 1]), paired_rows)
        self._rows = last - first

        # This rank transforms its own rows, completed to whole pairs, and as many more pairs as
        # the filter reaches. Haar's stays within a pair, and with all the rows, PyWavelets wraps
        # around by itself.
        reach = 2 * math.ceil(wavelet.dec_len / 4)
        if wavelet.dec_len == 2 or self._rows == paired_rows:
            reach = 0
        self._rows_above = first % 2 + reach
        halo_rows = np.empty(0, np.int64)
        if self._rows:
            above = np.arange(first - self._rows_above, first)
            below = np.arange(last, last + last % 2 + reach)
            halo_rows = np.concatenate([above, below]) % paired_rows
        self._halo = Halo(team, row_bounds, halo_rows) if team.any(len(halo_rows)) else None

    def apply(self, array: np.ndarray, inverse: bool) -> None:
        """In place. Transforms along different axes commute, so the inverse may take them in the
        same order."""
        entries = array[self._entries]
        own = entries[: self._rows]
        halo = entries[:0] if self._halo is None else self._halo.fetch(entries)
        if len(halo):
            above = self._rows_above
            window = np.concatenate([halo[:above], own, halo[above:]])
            self._transform(window, 0, inverse)
            own[...] = window[above : above + self._rows]
        else:
            self._transform(own, 0, inverse)
        for axis in self._later_axes:
            self._transform(entries, axis, inverse)

    def _transform(self, array: np.ndarray, axis: int, inverse: bool) -> None:
        """Along one axis, in place."""
        paired = array.shape[axis] - array.shape[axis] % 2
        lines = np.atleast_2d(array.swapaxes(axis, -1)[..., :paired])
        if not lines.size:
            return
        count = lines.shape[-2]
        step = max(_FEWEST_LINES, _ENTRIES_AT_ONCE * count // lines.size)
        for first in range(0, count, step):
            piece = lines[..., first : first + step, :]
            even = piece[..., 0::2]
            odd = piece[..., 1::2]
            if inverse:
                piece[...] = pywt.idwt(even.copy(), odd.copy(), self._wavelet, _MODE)
            else:
                even[...], odd[...] = pywt.dwt(np.ascontiguousarray(piece), self._wavelet, _MODE)


def wraps_around(name: str) -> bool:
    """Whether the filter reaches from one border to the opposite one. Haar's stays in its pair."""
    return bool(pywt.Wavelet(name).dec_len > 2)


def is_orthogonal(name: str) -> bool:
    """Whether PyWavelets has the wavelet, with a filter that is orthogonal to its even shifts."""
    if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
        return False
    low_pass = np.array(pywt.Wavelet(name).dec_lo)
    overlaps = np.correlate(low_pass, low_pass, "full")[len(low_pass) - 1 :: 2]
    expected = np.zeros(len(overlaps))
    expected[0] = 1.0
    return bool(np.allclose(overlaps, expected, rtol=0, atol=_FILTER_ROUNDING))
