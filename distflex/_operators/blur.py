"""Convolution with a point spread function (PSF), in any number of dimensions.

    A = (valid convolution)·(padding by the boundary condition)

The image is padded on each side by as far as the PSF reaches. The convolution then keeps just the
pixels for which the whole PSF lies within the padded image, which are as many as the image's.

The image is cut by rows, so a rank's padding above and below is a halo of other ranks' rows. A rank
works through its own rows in *bands*.
"""

from collections.abc import Iterator

import numpy as np
import scipy
from scipy import sparse

from .._parallel.exchange import Halo
from .._parallel.fingerprint import whole_fingerprint
from .._parallel.layout import Layout
from .model import ModelPlan

# Bands of about this many pixels keep the transforms in cache and their temporaries small.
_BAND_PIXELS = 2**18
# The temporaries of a band take so many bytes for each of those.
_BAND_BYTES_PER_PIXEL = 40
# A band is at least so many times as tall as the PSF, so that little of the work is on its padding.
_BAND_HEIGHT_IN_PSFS = 8
# Up to this many weights, direct sums beat the FFT.
_MOST_DIRECT_WEIGHTS = 16
# Columns of more weights than this would take too much memory in a working set.
_LONGEST_COLUMN = 5000


class Blur:
    """The centre of the PSF is its entry shape // 2."""

    def __init__(self, layout: Layout, psf: np.ndarray, boundary: str) -> None:
        self.unknowns = layout
        self.data = layout
        self._psf = psf
        self._boundary = boundary
        self.columns = self._columns if np.count_nonzero(psf) <= _LONGEST_COLUMN else None

        halo_rows = np.empty(0, np.int64)
        if layout.local_size:
            padding = _padding(layout.start, layout.stop, len(psf))
            halo_rows = _source(padding, layout.shape[0], boundary)
        self._halo = Halo(layout.team, layout.bounds, halo_rows)
        self._halo_rows = len(halo_rows)

        height = max(_BAND_PIXELS // layout.inner, _BAND_HEIGHT_IN_PSFS * len(psf))
        self._band_height = max(1, min(layout.local_shape[0], height))
        # The shape of a padded band, rounded up to lengths that the FFT is fast for.
        self._band_shape = [
            scipy.fft.next_fast_len(length + width - 1, real=True)
            for length, width in zip((self._band_height, *layout.shape[1:]), psf.shape, strict=True)
        ]
        self._spectrum = None
        if psf.size > _MOST_DIRECT_WEIGHTS:
            self._spectrum = scipy.fft.rfftn(psf, self._band_shape)

        # For each uncut axis: where the image lies in a padded band, and which positions of the
        # padding copy which others.
        self._inside: list[slice] = []
        self._copies: list[tuple[int, np.ndarray, np.ndarray]] = []
        for axis in range(1, psf.ndim):
            length = layout.shape[axis]
            before = _reach_before(psf.shape[axis])
            padding = _padding(0, length, psf.shape[axis])
            sources = _source(padding, length, boundary)
            is_copy = sources >= 0
            self._inside.append(slice(before, before + length))
            self._copies.append((axis, padding[is_copy] + before, sources[is_copy] + before))

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        image = x.reshape(self.data.local_shape)
        blurred = out.reshape(self.data.local_shape)
        halo = self._halo.fetch(image)
        for rows in self._bands():
            band = np.zeros(self._band_shape)
            for place, piece in self._pieces(image, halo, rows):
                band[place] = piece
            for axis, padding, sources in self._copies:
                lines = np.moveaxis(band, axis, 0)
                lines[padding] = lines[sources]
            blurred[rows] = self._convolve(band, transposed=False)[self._valid(rows)]

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        """The steps of `forward` in reverse. Where that copies, this adds."""
        blurred = y.reshape(self.data.local_shape)
        image = out.reshape(self.data.local_shape)
        image[...] = 0.0
        halo = np.zeros((self._halo_rows, *image.shape[1:]))
        for rows in self._bands():
            band = np.zeros(self._band_shape)
            band[self._valid(rows)] = blurred[rows]
            band = self._convolve(band, transposed=True)
            for axis, padding, sources in self._copies:
                lines = np.moveaxis(band, axis, 0)
                # One at a time, since a wide PSF copies a position more than once.
                for copy, source in zip(padding, sources, strict=True):
                    lines[source] += lines[copy]
            for place, piece in self._pieces(image, halo, rows):
                piece += band[place]
        self._halo.add(halo, image)

    def _bands(self) -> Iterator[slice]:
        """Each band's rows, among this rank's."""
        count = self.data.local_shape[0]
        for first in range(0, count, self._band_height):
            yield slice(first, min(first + self._band_height, count))

    def _pieces(
        self, image: np.ndarray, halo: np.ndarray, rows: slice
    ) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
        """The views of the halo and of the image that a padded band covers, with their places in
        the band."""
        above = _reach_before(len(self._psf))
        padded_height = rows.stop - rows.start + len(self._psf) - 1
        top = -rows.start  # the row of the band at which the next array begins
        for array in (halo[:above], image, halo[above:]):
            first = max(top, 0)
            last = min(top + len(array), padded_height)
            if first < last:
                yield (slice(first, last), *self._inside), array[first - top : last - top]
            top += len(array)

    def _valid(self, rows: slice) -> tuple[slice, ...]:
        """Where the band's own pixels lie after `_convolve`."""
        lengths = (rows.stop - rows.start, *self.data.shape[1:])
        return tuple(
            slice(width - 1, width - 1 + length)
            for width, length in zip(self._psf.shape, lengths, strict=True)
        )

    def _convolve(self, band: np.ndarray, transposed: bool) -> np.ndarray:
        """Convolution with the PSF's first entry at the origin, or its transpose."""
        if self._spectrum is None:
            apply = scipy.ndimage.correlate if transposed else scipy.ndimage.convolve
            origin = [-(width // 2) for width in self._psf.shape]
            return apply(band, self._psf, mode="constant", origin=origin)
        spectrum = scipy.fft.rfftn(band)
        spectrum *= self._spectrum.conj() if transposed else self._spectrum
        return scipy.fft.irfftn(spectrum, self._band_shape, overwrite_x=True)

    def _columns(self, places: np.ndarray) -> sparse.csc_array:
        """The columns of A for some of this rank's pixels: a PSF around each of their images."""
        layout = self.data
        columns, positions = self._images_of(places)
        weights = np.nonzero(self._psf)
        # These have a row for each image, and a column for each weight of the PSF.
        indices = np.zeros((1, 1), np.int64)
        is_inside = np.ones((1, 1), bool)
        for axis, length in enumerate(layout.shape):
            reached = positions[axis][:, None] + (weights[axis] - self._psf.shape[axis] // 2)
            indices = indices * length + reached
            is_inside = is_inside & (reached >= 0) & (reached < length)
        image, weight = np.nonzero(is_inside)
        entries = (self._psf[weights][weight], (indices[is_inside], columns[image]))
        return sparse.csc_array(entries, (layout.size, len(places)))

    def _images_of(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A pixel's *images* are itself and each place in the padding that copies it. Returns, for
        each image, which of the pixels it shows, and its position with a row for each axis."""
        layout = self.data
        pixels = np.unravel_index(places + layout.start * layout.inner, layout.shape)
        shown = np.arange(len(places))
        positions = np.empty((0, len(places)), np.int64)
        for axis, length in enumerate(layout.shape):
            # Each image so far stays, and gains one more for each copy of it along this axis.
            padding = _padding(0, length, self._psf.shape[axis])
            own = pixels[axis][shown]
            copied, copies = np.nonzero(own[:, None] == _source(padding, length, self._boundary))
            parents = np.concatenate([np.arange(len(shown)), copied])
            shown = shown[parents]
            positions = np.vstack([positions[:, parents], np.concatenate([own, padding[copies]])])
        return shown, positions


def plan_blur(layout: Layout, psf: np.ndarray, boundary: str) -> ModelPlan:
    # Adding 0 turns −0 into 0, whose bits differ.
    content = np.concatenate([psf.ravel() + 0.0, psf.shape, list(boundary.encode())])
    return ModelPlan(
        layout,
        layout,
        lambda: Blur(layout, psf, boundary),
        whole_fingerprint(content),
        work_bytes=_BAND_BYTES_PER_PIXEL * _BAND_PIXELS,
        reach=_typical_reach(psf),
    )


def blur_margins(psf: np.ndarray) -> tuple[tuple[int, int], ...]:
    """For each axis, how far before and after a pixel the PSF takes light from."""
    return tuple((_reach_before(width), width // 2) for width in psf.shape)


def _typical_reach(psf: np.ndarray) -> tuple[int, ...]:
    """The root mean square distance of the weights from the centre along each axis, rounded up."""
    weights = np.abs(psf) / (np.abs(psf).sum() or 1.0)
    reach = []
    indices: tuple[np.ndarray, ...] = np.indices(psf.shape, sparse=True)
    for positions, width in zip(indices, psf.shape, strict=True):
        reach.append(int(np.ceil(np.sqrt(np.sum(weights * (positions - width // 2) ** 2)))))
    return tuple(reach)


def _reach_before(width: int) -> int:
    """How many positions before a pixel a PSF of this width takes light from."""
    return width - 1 - width // 2


def _padding(first: int, last: int, width: int) -> np.ndarray:
    """The positions on both sides of first:last that a PSF of this width takes light from."""
    before = np.arange(first - _reach_before(width), first)
    after = np.arange(last, last + width // 2)
    return np.concatenate([before, after])


def _source(positions: np.ndarray, length: int, boundary: str) -> np.ndarray:
    """The position inside 0:length whose value each position takes; -1 for zero."""
    if boundary == "periodic":
        return positions % length
    if boundary == "reflexive":
        folded = positions % (2 * length)
        return np.minimum(folded, 2 * length - 1 - folded)
    return np.where((positions >= 0) & (positions < length), positions, -1)
