"""The bare values of an array, which every format offers in the same way."""

import math
import os
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .boxes import CHUNK, Box, Shape, extent, portion, tiles, whole
from .faults import Damaged, Unusable, as_fault_of, not_real
from .names import Request

Entries = tuple[tuple[np.ndarray, ...], np.ndarray]


@dataclass(frozen=True)
class Coordinate:
    """Positions or dates that come with an array, in a format that has no variables for them."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, str]


class Source(ABC):
    """An open array. Nothing large is read before `read` or `entries`."""

    sparse = False
    grain_size: float = math.inf  # the entries that must be unpacked to read any one
    is_one_stream = False  # whether a part can be reached only through all that comes before it
    labels: list[str] | None = None  # for an array of text, whose values are places in this list
    header_guess: bool | None = None  # whether a first row that may be either was taken as header

    def __init__(self, request: Request, shape: Sequence[int]) -> None:
        self.name = request.name
        self.path = request.path
        self.shape: Shape = tuple(int(n) for n in shape)
        if not all(0 <= n < 2**63 for n in self.shape):
            raise Damaged(f"it declares the shape {self.shape}")
        self.dims: tuple[str, ...] | None = None
        self.units: str | None = None
        self.attrs: dict[str, str] = {}  # of an array in memory
        self.coordinates: dict[str, Coordinate] = {}
        self._files = request.files
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the file."""
        self._closed = True
        self._files.close()

    def read(self, index: Box | None = None) -> np.ndarray:
        """A hyperslab as C-contiguous float64, with NaN for missing values."""
        self._require_open()
        box = whole(self.shape)
        if index is not None:
            ranges = [range(n)[axis] for axis, n in zip(index, self.shape, strict=True)]
            if any(axis.step != 1 for axis in ranges):
                raise ValueError("slices must have unit steps")
            box = tuple(slice(axis.start, axis.start + len(axis)) for axis in ranges)
        with as_fault_of(self.name):
            size = 8 * math.prod(extent(box))
            if size > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
                raise Unusable(
                    f"has the shape {self.shape}, and reading {size / 1e9:,.0f} GB of it exceeds "
                    "this machine's memory; check that it is the right array, or use more nodes"
                )
            slab = np.zeros(extent(box))
            if slab.size:
                self._fill(slab, box)
            return slab

    def entries(self, part: int = 0, parts: int = 1) -> Iterator[Entries]:
        """One of `parts` disjoint shares of the nonzeros, in chunks. Repeated positions add up."""
        self._require_open()
        if not 0 <= part < parts:
            raise ValueError(f"there is no part {part} of {parts}")
        with as_fault_of(self.name):
            chunks = self._entries(part, parts)
        while True:
            with as_fault_of(self.name):  # left before each yield, to spare the caller's warnings
                chunk = next(chunks, None)
            if chunk is None:
                return
            indices, values = chunk
            for start in range(0, len(values), CHUNK):
                piece = slice(start, start + CHUNK)
                yield tuple(axis[piece] for axis in indices), values[piece]

    def _require_open(self) -> None:
        if self._closed:
            raise ValueError(f"{self.name} was closed")

    @abstractmethod
    def _fill(self, slab: np.ndarray, box: Box) -> None:
        """Write the values in a box, which is not empty, into a slab of zeros."""

    @abstractmethod
    def _entries(self, part: int, parts: int) -> Iterator[Entries]:
        """One part's entries, in chunks of bounded size."""


def require_real(dtype: np.dtype) -> None:
    """Refuse every type but booleans, integers and floats."""
    if dtype.kind == "c" or dtype.names in (("real", "imag"), ("r", "i")):
        raise not_real("complex numbers")
    if dtype.kind not in "biuf":
        kinds = {"S": "text", "U": "text", "O": "objects", "M": "dates", "m": "durations"}
        raise not_real(kinds.get(dtype.kind, "records"))


class DenseSource(Source):
    """A dense array, over anything that has `shape` and `dtype` and can be indexed by a box.

    `transposed` says that the file holds the axes in reverse. `grain` is the shape of the blocks
    in which it is compressed. `unpack` turns stored values into real ones.
    """

    def __init__(
        self,
        request: Request,
        stored: Any,
        *,
        transposed: bool = False,
        grain: Shape | None = None,
        unpack: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> None:
        require_real(np.dtype(stored.dtype))
        self._order = -1 if transposed else 1  # the step that puts the axes in the file's order
        super().__init__(request, stored.shape[:: self._order])
        self._stored = stored
        self._grain = grain or (1,) * len(self.shape)
        self._unpack = unpack
        self.grain_size = math.prod(self._grain)
        is_one_grain = self.grain_size >= math.prod(self.shape)
        self.is_one_stream = is_one_grain or getattr(stored, "is_packed", False)

    def _tiles(self, box: Box) -> Iterator[tuple[Box, np.ndarray]]:
        for tile in tiles(box, self._grain, CHUNK // 2):
            yield tile, self._unpack(np.asarray(self._stored[tile]))

    def _fill(self, slab: np.ndarray, box: Box) -> None:
        box = box[:: self._order]
        target = slab.T if self._order < 0 else slab
        for tile, values in self._tiles(box):
            place = tuple(
                slice(inner.start - outer.start, inner.stop - outer.start)
                for inner, outer in zip(tile, box, strict=True)
            )
            target[place] = values

    def _entries(self, part: int, parts: int) -> Iterator[Entries]:
        for box in portion(self.shape[:: self._order], self._grain, part, parts):
            for tile, values in self._tiles(box):
                flat = values.reshape(-1)
                for start in range(0, flat.size, CHUNK):
                    found = np.flatnonzero(flat[start : start + CHUNK]) + start
                    local = np.unravel_index(found, values.shape) if tile else ()
                    indices = tuple(i + axis.start for i, axis in zip(local, tile, strict=True))
                    yield indices[:: self._order], flat[found].astype(np.float64)


def coded(request: Request, strings: np.ndarray) -> Source:
    """Labels, as their places in a sorted list, and NaN for an empty one. A character array is
    joined along its last axis, which is how netCDF stores strings."""
    if strings.dtype == "S1" and strings.ndim > 1 and strings.shape[-1]:
        strings = np.ascontiguousarray(strings).view(f"S{strings.shape[-1]}")[..., 0]
    # Systems differ in whether they store "é" as one character or two.
    texts = [unicodedata.normalize("NFC", as_text(item)) for item in strings.flat]
    places = {label: place for place, label in enumerate(sorted(set(texts) - {""}))}
    codes = np.array([places.get(text, np.nan) for text in texts], float)
    source = DenseSource(request, codes.reshape(strings.shape))
    source.labels = list(places)
    return source


def as_text(item: Any) -> str:
    """A string, bytes or a number as a trimmed label: 1.0 gives "1", and NaN gives ""."""
    if isinstance(item, bytes):
        try:
            item = item.decode()
        except UnicodeDecodeError:
            item = item.decode("cp1252", errors="replace")
    if isinstance(item, str):
        return str(item).strip("\0").strip()
    number = math.nan if item is None else float(item)
    if math.isnan(number):
        return ""
    return str(int(number)) if number.is_integer() else str(number)
