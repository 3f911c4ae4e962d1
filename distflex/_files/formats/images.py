"""PNG, JPEG, TIFF and GeoTIFF images.

A colour image has a last axis of red, green and blue. Alpha is dropped, and an image whose three
colours are equal everywhere is grey. The values are those stored, with no gamma undone.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ..boxes import Box, extent
from ..faults import Damaged, Unusable, file_size, require_bytes
from ..names import Request
from ..source import DenseSource, Source
from ..variables import StoredVariable
from .rasters import locate, packing
from .streams import MAX_RATIO, RawArray, Window

CHANNEL = "channel"  # the name of a colour image's last axis
_RGB = 3
# PNG's colour types.
_PNG_GREY = 0
_PNG_PALETTE = 3
# TIFF's photometric interpretations: two kinds of grey, RGB, a palette, and JPEG's YCbCr.
_TIFF_GREY = (0, 1)
_TIFF_RGB = 2
_TIFF_PALETTE = 3
_TIFF_YCBCR = 6
_TIFF_JPEG_COMPRESSION = (6, 7)
_TIFF_OVERVIEW_OR_MASK = 1 | 4  # bits of a page's subfile type
_NOT_RGB = "is in a colour space other than RGB, such as CMYK; convert it to RGB"


def _without_alpha(pixels: np.ndarray) -> np.ndarray:
    """Grey or RGB pixels, from any whose last axis is grey and alpha, RGB, or RGBA."""
    if pixels.shape[-1] < _RGB:
        return pixels[..., 0]
    return pixels[..., :_RGB]


def _is_grey(rgb: np.ndarray) -> bool:
    return all(np.array_equal(rgb[..., 0], rgb[..., i], equal_nan=True) for i in (1, 2))


def _whole_image(request: Request, pixels: np.ndarray) -> Source:
    """An image that had to be decoded whole, if only to tell whether it is grey."""
    if pixels.ndim == 3:
        pixels = _without_alpha(pixels)
    if pixels.ndim == 3 and _is_grey(pixels):
        pixels = pixels[..., 0]
    source = DenseSource(request, pixels)
    source.is_one_stream = True
    if pixels.ndim == 3:
        source.dims = ("y", "x", CHANNEL)
    return source


class _Png:
    """A PNG image, decoded whole at first use."""

    dtype = np.dtype(np.uint16)

    def __init__(self, request: Request) -> None:
        from PIL.PngImagePlugin import PngImageFile

        self._path = request.path
        with self._path.open("rb") as file:
            self._depth, self.colour_type = file.read(26)[24:]
            file.seek(0)
            image = PngImageFile(file)
            self.shape = image.size[::-1]
            image.verify()
        require_bytes(math.prod(self.shape) * self._depth // 8 // MAX_RATIO, file_size(self._path))

    @cached_property
    def pixels(self) -> np.ndarray:
        from PIL.PngImagePlugin import PngImageFile

        if self._depth == 16 and self.colour_type != _PNG_GREY:
            import imagecodecs  # Pillow would drop the low byte of each value.

            return imagecodecs.png_decode(self._path.read_bytes())
        with PngImageFile(self._path) as image:
            if self.colour_type == _PNG_PALETTE:
                return np.asarray(image.convert("RGBA"))
            pixels = np.asarray(image)
        if self.colour_type == _PNG_GREY and self._depth in (2, 4):
            return pixels // (255 // (2**self._depth - 1))  # Pillow stretches these to 255.
        return pixels

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.pixels[box]


def open_png(request: Request) -> Source:
    request.expect_unnamed("PNG")
    png = _Png(request)
    if png.colour_type != _PNG_GREY:
        return _whole_image(request, png.pixels)
    source = DenseSource(request, png)
    source.is_one_stream = True
    return source


def open_jpeg(request: Request) -> Source:
    """The rows are as stored: a camera's tag for turning the picture is not applied."""
    from PIL.JpegImagePlugin import JpegImageFile

    request.expect_unnamed("JPEG")
    with JpegImageFile(request.path) as image:
        if image.mode not in ("L", "RGB"):
            raise Unusable(_NOT_RGB)
        require_bytes(math.prod(image.size) // MAX_RATIO, file_size(request.path))
        return _whole_image(request, np.asarray(image))


@contextmanager
def _strict_tifffile() -> Iterator[None]:
    """tifffile logs a broken chain of pages and carries on with the rest. Make that an error."""
    errors = []

    def intercept(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "invalid page offset" in record.getMessage():
            errors.append(record.getMessage())
        return False

    loggers = [logging.getLogger(name) for name in ("tifffile", "tifffile.tifffile")]
    for logger in loggers:
        logger.addFilter(intercept)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(intercept)
    if errors:
        raise Damaged(errors[0])


class _Tiff:
    """The pages of a TIFF file. One page is decoded at a time."""

    def __init__(self, request: Request, pages: list[Any]) -> None:
        self._path = request.path
        self._pages = pages
        first = pages[0]
        if any(page.shape != first.shape or page.dtype != first.dtype for page in pages):
            raise Unusable("has pages of different sizes or types; save one image or one volume")
        size = file_size(request.path)
        for page in pages:
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
            require_bytes(max(ends), size)
            require_bytes(page.size // (8 if page.compression == 1 else 50_000), size)
        self.plane = tuple(
            n for n, axis in zip(first.shape, first.axes, strict=True) if axis != "S"
        )
        self.dtype = first.dtype
        self._current: tuple[int, np.ndarray] | None = None
        self.is_colour = first.photometric == _TIFF_PALETTE or first.samplesperpixel >= _RGB
        if self.is_colour:
            self.is_colour = not all(_is_grey(self._page(number)) for number in range(len(pages)))
        self.shape = self.plane
        if len(pages) > 1:
            self.shape = (len(pages), *self.shape)
        if self.is_colour:
            self.shape = (*self.shape, _RGB)

    def __getitem__(self, box: Box) -> np.ndarray:
        if len(self._pages) == 1:
            return self._values(0)[box]
        values = np.empty(extent(box), self.dtype)
        for i, number in enumerate(range(box[0].start, box[0].stop)):
            values[i] = self._values(number)[box[1:]]
        return values

    def _values(self, number: int) -> np.ndarray:
        pixels = self._page(number)
        is_grey_as_rgb = pixels.ndim > len(self.plane) and not self.is_colour
        return pixels[..., 0] if is_grey_as_rgb else pixels

    def _page(self, number: int) -> np.ndarray:
        if self._current is None or self._current[0] != number:
            self._current = number, self._decode(self._pages[number])
        return self._current[1]

    def _decode(self, page: Any) -> np.ndarray:
        """Grey or RGB pixels."""
        with _strict_tifffile():
            pixels = page.asarray(maxworkers=1)
        if page.photometric == _TIFF_PALETTE:
            colours = page.colormap.T[pixels]
            # A palette has 16 bits, even for the 8-bit colours that most programs put in it.
            if page.colormap.max() > 255 and page.bitspersample <= 8:
                return colours >> 8
            return colours
        if "S" not in page.axes:
            return pixels
        pixels = np.moveaxis(pixels, page.axes.index("S"), -1)
        if pixels.shape[-1] >= _RGB:
            _require_rgb(page)
        return _without_alpha(pixels)


def _require_rgb(page: Any) -> None:
    if page.photometric in _TIFF_GREY:
        raise Unusable("has several bands per pixel; save them as pages, or one at a time")
    # The JPEG decoder turns YCbCr into RGB.
    is_jpeg = page.photometric == _TIFF_YCBCR and page.compression in _TIFF_JPEG_COMPRESSION
    if page.photometric != _TIFF_RGB and not is_jpeg:
        raise Unusable(_NOT_RGB)


def open_tiff(request: Request) -> Source:
    import tifffile

    request.expect_unnamed("TIFF")
    with _strict_tifffile():
        tiff = request.files.enter_context(tifffile.TiffFile(request.path))
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not page.subfiletype & _TIFF_OVERVIEW_OR_MASK]
        if not pages:
            raise Damaged("it has no pages")
        stored: Any = _Tiff(request, pages)
        series = tiff.series[0]
        first = pages[0]
    plain = first.samplesperpixel == 1 and first.photometric != _TIFF_PALETTE and first.is_final
    # ImageJ writes a large stack as one page followed by the other planes, so ask the series.
    if plain and series.dataoffset is not None and len(tiff.series) == 1:
        data = Window(
            request.files.enter_context(request.path.open("rb")), 0, file_size(request.path)
        )
        planes = series.size // first.size
        shape = (planes, *stored.plane) if planes > 1 else stored.plane
        dtype = np.dtype(stored.dtype).newbyteorder(">" if tiff.byteorder == ">" else "<")
        stored = RawArray(data, series.dataoffset, dtype, shape)
    source = StoredVariable(request.path, "", stored, packing(first.tags)).source(request)
    if not plain and stored.is_colour:
        # It is a picture, and no map of a quantity, so any positions in it are of no use.
        source.dims = ("page", "y", "x", CHANNEL)[-len(source.shape) :]
    else:
        locate(source, first.tags)
    return source
