"""Grey PNG, TIFF and GeoTIFF images."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .boxes import Box, extent
from .faults import Damaged, Unusable, file_size, require_bytes
from .names import Request
from .rasters import locate, packing
from .source import DenseSource, Source
from .streams import MAX_RATIO, RawArray, Window
from .variables import StoredVariable

_PNG_GREY, _PNG_PALETTE = 0, 3


def _grey(pixels: np.ndarray) -> np.ndarray:
    """Drop the last axis of grey-alpha, RGB or RGBA pixels."""
    if pixels.shape[-1] > 2 and not all(
        np.array_equal(pixels[..., 0], pixels[..., i], equal_nan=True) for i in (1, 2)
    ):
        raise Unusable("is a colour image; convert it to grey, or save one channel at a time")
    return pixels[..., 0]


class _Png:
    """A PNG image, decoded whole at first use."""

    dtype = np.dtype(np.uint16)

    def __init__(self, request: Request) -> None:
        from PIL.PngImagePlugin import PngImageFile

        self._path = request.path
        with self._path.open("rb") as file:
            self._depth, self._colour = file.read(26)[24:]
            file.seek(0)
            image = PngImageFile(file)
            self.shape = image.size[::-1]
            image.verify()
        require_bytes(math.prod(self.shape) * self._depth // 8 // MAX_RATIO, file_size(self._path))
        if self._depth == 16 and self._colour != _PNG_GREY:
            # Pillow would drop the low byte of each value.
            raise Unusable("is a 16-bit PNG with colour or alpha; save it as plain grey, or TIFF")
        self._pixels: np.ndarray | None = None

    def __getitem__(self, box: Box) -> np.ndarray:
        from PIL.PngImagePlugin import PngImageFile

        if self._pixels is None:
            with PngImageFile(self._path) as image:
                pixels = np.asarray(
                    image.convert("RGBA") if self._colour == _PNG_PALETTE else image
                )
            if self._colour == _PNG_GREY and self._depth in (2, 4):
                pixels = pixels // (255 // (2**self._depth - 1))  # Pillow stretches these to 255
            self._pixels = _grey(pixels) if pixels.ndim == 3 else pixels
        return self._pixels[box]


def open_png(request: Request) -> Source:
    request.expect_unnamed("PNG")
    source = DenseSource(request, _Png(request))
    source.is_one_stream = True
    return source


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
        self._path, self._pages = request.path, pages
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
        self.shape = (len(pages), *self.plane) if len(pages) > 1 else self.plane
        self.dtype = first.dtype
        self._current: tuple[int, np.ndarray] | None = None

    def __getitem__(self, box: Box) -> np.ndarray:
        if len(self._pages) == 1:
            return self._page(0)[box]
        values = np.empty(extent(box), self.dtype)
        for i, number in enumerate(range(box[0].start, box[0].stop)):
            values[i] = self._page(number)[box[1:]]
        return values

    def _page(self, number: int) -> np.ndarray:
        if self._current is None or self._current[0] != number:
            self._current = number, self._decode(self._pages[number])
        return self._current[1]

    def _decode(self, page: Any) -> np.ndarray:
        with _strict_tifffile():
            pixels, channels = page.asarray(maxworkers=1), page.axes.find("S")
        if page.photometric == 3:
            colours = _grey(page.colormap.T[pixels])
            return (
                colours >> 8 if page.colormap.max() > 255 and page.bitspersample <= 8 else colours
            )
        if channels < 0:
            return pixels
        pixels = np.moveaxis(pixels, channels, -1)
        if page.photometric in (0, 1) and pixels.shape[-1] > 2:
            raise Unusable("has several bands per pixel; save them as pages, or one at a time")
        return _grey(pixels)


def open_tiff(request: Request) -> Source:
    import tifffile

    request.expect_unnamed("TIFF")
    with _strict_tifffile():
        tiff = request.files.enter_context(tifffile.TiffFile(request.path))
        # Bits 1 and 4 mark overviews and masks.
        pages = [page for page in map(lambda p: p.aspage(), tiff.pages) if not page.subfiletype & 5]
        if not pages:
            raise Damaged("it has no pages")
        stored: Any = _Tiff(request, pages)
        series, first = tiff.series[0], pages[0]
    plain = first.samplesperpixel == 1 and first.photometric != 3 and first.is_final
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
    locate(source, first.tags)
    return source
