"""Convolution with a point spread function, in any number of dimensions."""

import numpy as np
import scipy
from scipy import sparse

from .._parallel.exchange import Halo
from .._parallel.fingerprint import whole_fingerprint
from .._parallel.layout import Layout
from .model import ModelPlan

# Bands of about this many pixels keep the transforms in cache and their temporaries small.
_BAND = 2**18
# Up to this many weights, direct sums beat the FFT.
_DIRECT = 16
# Columns of more weights than this would take too much memory in a working set.
_LONGEST_COLUMN = 5000


class Blur:
    """A = (valid convolution)·(padding by the boundary condition), on an image cut by rows.

    The centre of the PSF is its entry shape // 2.
    """

    def __init__(self, layout: Layout, psf: np.ndarray, boundary: str) -> None:
        self.unknowns = self.data = layout
        self._psf, self._boundary = psf, boundary
        self.columns = self._columns if np.count_nonzero(psf) <= _LONGEST_COLUMN else None
        self._before = [w - 1 - w // 2 for w in psf.shape]
        # For each axis, the position that each padding position copies.
        spans = [(layout.start, layout.stop), *((0, n) for n in layout.shape[1:])]
        self._sources = [
            _source(np.r_[first - before : first, last : last + w - 1 - before], n, boundary)
            for (first, last), before, w, n in zip(
                spans, self._before, psf.shape, layout.shape, strict=True
            )
        ]
        rows = self._sources[0] if layout.local_size else np.empty(0, np.int64)
        self._halo = Halo(layout.team, layout.bounds, rows)
        self._band = max(1, min(layout.local_shape[0], max(_BAND // layout.inner, 8 * len(psf))))
        self._padded = [n + w - 1 for n, w in zip(layout.shape[1:], psf.shape[1:], strict=True)]
        self._fast = [
            scipy.fft.next_fast_len(n, True) for n in (self._band + len(psf) - 1, *self._padded)
        ]
        self._spectrum = scipy.fft.rfftn(psf, self._fast) if psf.size > _DIRECT else None
        self._core = tuple(
            slice(b, b + n) for b, n in zip(self._before[1:], layout.shape[1:], strict=True)
        )

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        image, result = x.reshape(self.data.local_shape), out.reshape(self.data.local_shape)
        halo = self._halo.fetch(image)
        for first in range(0, len(image), self._band):
            height = min(self._band, len(image) - first)
            band = np.zeros(self._fast)
            for rows, part in self._parts(image, halo, first, height):
                band[(rows, *self._core)] = part
            for axis, padding, source in self._copies():
                view = np.moveaxis(band, axis, 0)
                view[padding] = view[source]
            result[first : first + height] = self._filter(band, False)[self._valid(height)]

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        data, image = y.reshape(self.data.local_shape), out.reshape(self.data.local_shape)
        halo = np.zeros((len(self._sources[0]) if len(image) else 0, *image.shape[1:]))
        image[...] = 0.0
        for first in range(0, len(image), self._band):
            height = min(self._band, len(image) - first)
            band = np.zeros(self._fast)
            band[self._valid(height)] = data[first : first + height]
            band = self._filter(band, True)
            for axis, padding, source in self._copies():
                view = np.moveaxis(band, axis, 0)
                for one, other in zip(padding, source, strict=True):
                    view[other] += view[one]
            for rows, part in self._parts(image, halo, first, height):
                part += band[(rows, *self._core)]
        self._halo.add(halo, image)

    def _columns(self, places: np.ndarray) -> sparse.csc_array:
        """The images of some of this rank's pixels. A pixel near the border also shines from each
        place in the padding that copies it."""
        layout = self.data
        pixels = np.unravel_index(places + layout.start * layout.inner, layout.shape)
        columns, lights = np.arange(len(places)), np.empty((0, len(places)), np.int64)
        for pixel, n, before, w in zip(
            pixels, layout.shape, self._before, self._psf.shape, strict=True
        ):
            padding = np.r_[-before:0, n : n + w // 2]
            here = pixel[columns]
            copied, copy = np.nonzero(here[:, None] == _source(padding, n, self._boundary))
            each = np.r_[: len(columns), copied]
            columns, lights = (
                columns[each],
                np.vstack([lights[:, each], np.r_[here, padding[copy]]]),
            )
        taps = np.nonzero(self._psf)
        rows, inside = np.zeros((1, 1), np.int64), np.ones((1, 1), bool)
        for light, tap, n, w in zip(lights, taps, layout.shape, self._psf.shape, strict=True):
            at = light[:, None] + (tap - w // 2)
            rows, inside = rows * n + at, inside & (at >= 0) & (at < n)
        light, tap = np.nonzero(inside)
        entries = (self._psf[taps][tap], (rows[inside], columns[light]))
        return sparse.csc_array(entries, (layout.size, len(places)))

    def _parts(
        self, image: np.ndarray, halo: np.ndarray, first: int, height: int
    ) -> list[tuple[slice, np.ndarray]]:
        """The views of halo and image that a padded band covers, and its rows for each."""
        parts, at = [], -first
        for array in (halo[: self._before[0]], image, halo[self._before[0] :]):
            low, high = max(at, 0), min(at + len(array), height + len(self._psf) - 1)
            if low < high:
                parts.append((slice(low, high), array[low - at : high - at]))
            at += len(array)
        return parts

    def _copies(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For each uncut axis, the padding positions of a band and those that they copy."""
        copies = []
        for axis, core in enumerate(self._core, 1):
            padding = np.r_[0 : core.start, core.stop : self._padded[axis - 1]]
            real = self._sources[axis] >= 0
            copies.append((axis, padding[real], self._sources[axis][real] + core.start))
        return copies

    def _valid(self, height: int) -> tuple[slice, ...]:
        sizes = (height, *self.data.shape[1:])
        return tuple(slice(w - 1, w - 1 + n) for w, n in zip(self._psf.shape, sizes, strict=True))

    def _filter(self, band: np.ndarray, transposed: bool) -> np.ndarray:
        """Convolution with the PSF's first entry at the origin, or its transpose."""
        if self._spectrum is None:
            apply = scipy.ndimage.correlate if transposed else scipy.ndimage.convolve
            origin = [-(w // 2) for w in self._psf.shape]
            return apply(band, self._psf, mode="constant", origin=origin)
        spectrum = scipy.fft.rfftn(band)
        spectrum *= self._spectrum.conj() if transposed else self._spectrum
        return scipy.fft.irfftn(spectrum, self._fast, overwrite_x=True)


def plan_blur(layout: Layout, psf: np.ndarray, boundary: str) -> ModelPlan:
    identity = np.concatenate([psf.ravel() + 0.0, psf.shape, list(boundary.encode())])
    checksum = whole_fingerprint(identity)
    return ModelPlan(
        layout, layout, lambda: Blur(layout, psf, boundary), checksum, work_bytes=40 * _BAND
    )


def _source(positions: np.ndarray, length: int, boundary: str) -> np.ndarray:
    """The position inside 0:length whose value each position takes; -1 for zero."""
    if boundary == "periodic":
        return positions % length
    if boundary == "reflexive":
        folded = positions % (2 * length)
        return np.minimum(folded, 2 * length - 1 - folded)
    return np.where((positions >= 0) & (positions < length), positions, -1)
