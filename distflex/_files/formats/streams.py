"""Slices of raw arrays in plain or compressed bytes, without memory maps."""

import math
import zlib
from collections.abc import Callable
from typing import BinaryIO, Protocol

import numpy as np

from ..boxes import Box, Shape, extent, whole
from ..faults import Damaged, require_bytes

SMALL = 2**23
"""Compressed data up to this many bytes is unpacked once and kept."""

MAX_RATIO = 1040
"""Deflate cannot compress by more than this factor."""

# One read takes at most this many bytes.
_SPAN = 2**19
_PACKED_BLOCK = 2**16
# Skipping a gap of fewer bytes than this saves less than a further read costs.
_SMALL_GAP = 2**13


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


class Bytes(Protocol):
    """A run of `size` bytes. If it is `sequential`, going back means starting again."""

    size: int
    sequential: bool

    def at(self, offset: int, count: int) -> bytes: ...

    def fork(self) -> "Bytes":
        """The same bytes, with a position of their own."""


class Window:
    """A range of a file."""

    sequential = False

    def __init__(self, file: BinaryIO, start: int, size: int) -> None:
        self._file = file
        self._start = start
        self.size = size

    def at(self, offset: int, count: int) -> bytes:
        require_bytes(offset + count, self.size)
        self._file.seek(self._start + offset)
        data = self._file.read(count)
        if len(data) != count:
            raise Damaged("it ends early")
        return data

    def fork(self) -> "Window":
        return self


class Inflater:
    """Reads a zlib stream forwards."""

    def __init__(self, packed: Window) -> None:
        self._packed = packed
        self._offset = 0
        self._zlib = zlib.decompressobj()

    def read(self, size: int, /) -> bytes:
        pieces = []
        while size and not self._zlib.eof:
            packed = self._zlib.unconsumed_tail
            if not packed:
                packed = self._packed.at(
                    self._offset, min(_PACKED_BLOCK, self._packed.size - self._offset)
                )
                self._offset += len(packed)
            pieces.append(self._zlib.decompress(packed, size))
            size -= len(pieces[-1])
            if not (packed or pieces[-1]):
                raise Damaged("its compressed data ends early")
        return b"".join(pieces)

    def read_all(self, size: int) -> bytes | None:
        """The whole stream, from a faster library; None unless it is sound and has this size."""
        from imagecodecs import deflate_decode

        if self._packed.size > 2 * size:
            return None
        try:
            data = deflate_decode(self._packed.at(0, self._packed.size), out=size)
        except RuntimeError:
            return None
        return bytes(data) if len(data) == size else None


class Unpacked:
    """The bytes that a decompressing reader yields. `start` makes a new reader.

    `head`, the first bytes, lets a tag be looked up without unpacking the rest.
    """

    def __init__(self, start: Callable[[], Readable], size: int, head: bytes = b"") -> None:
        self._start = start
        self.size = size
        self._head = head
        self.sequential = size > SMALL
        self._reader: Readable | None = None
        self._offset = 0
        self._kept: bytes | None = None

    def at(self, offset: int, count: int) -> bytes:
        require_bytes(offset + count, self.size)
        if count <= 8 and offset + count <= len(self._head):
            return self._head[offset : offset + count]
        if self.sequential:
            return self._stream(offset, count)
        if self._kept is None:
            reader = self._start()
            at_once = reader.read_all(self.size) if isinstance(reader, Inflater) else None
            self._kept = at_once or self._stream(0, self.size)
        return self._kept[offset : offset + count]

    def fork(self) -> "Unpacked":
        return Unpacked(self._start, self.size) if self.sequential else self

    def _stream(self, offset: int, count: int) -> bytes:
        reader = self._reader
        position = self._offset
        self._reader = None  # a reader that fails is not used again
        if reader is None or offset < position:
            reader = self._start()
            position = 0
        for skip in range(position, offset, _SPAN):
            reader.read(min(_SPAN, offset - skip))
        data = reader.read(count)
        if len(data) != count:
            raise Damaged("its compressed data ends early")
        if self.size - offset - count < 8:
            # Only padding is left. Passing the end verifies the checksum.
            if len(reader.read(16)) >= 8:
                raise Damaged("its compressed data is longer than its header says")
        else:
            self._reader = reader
            self._offset = offset + count
        return data


class RawArray:
    """A C-ordered array at an offset in some bytes. Indexing reads them in rising order."""

    def __init__(self, data: Bytes, offset: int, dtype: np.dtype | str, shape: Shape) -> None:
        self.dtype = np.dtype(dtype)
        self.shape = shape
        if any(n < 0 for n in shape):
            raise Damaged(f"it declares the shape {shape}")
        self.end = offset + math.prod(shape) * self.dtype.itemsize
        require_bytes(self.end, data.size)
        self.sequential = data.sequential
        self.is_packed = isinstance(data, Unpacked)
        self._data = data.fork()
        self._offset = offset
        self._strides = [math.prod(shape[i + 1 :]) * self.dtype.itemsize for i in range(len(shape))]

    def __getitem__(self, index: Box | slice) -> np.ndarray:
        index = index if isinstance(index, tuple) else (index,)
        box = tuple(slice(*axis.indices(n)[:2]) for axis, n in zip(index, self.shape, strict=False))
        box += whole(self.shape[len(box) :])
        values = np.empty(extent(box), self.dtype)
        if values.size:
            corner = sum(axis.start * step for axis, step in zip(box, self._strides, strict=True))
            self._copy(values, self._offset + corner)
        return values

    def _copy(self, target: np.ndarray, offset: int) -> None:
        """Fill `target`, which spans the last axes, from reads of bounded length."""
        strides = self._strides[len(self.shape) - target.ndim :]
        span = self.dtype.itemsize
        span += sum((n - 1) * step for n, step in zip(target.shape, strides, strict=True))
        # Rows that lie far apart are read one by one, and not with all that is between them.
        is_thin = target.ndim > 1 and strides[0] > _SMALL_GAP + 2 * target[0].size * strides[-1]
        if (span <= _SPAN and not is_thin) or target.ndim == 0:
            data = self._data.at(offset, span)
            target[...] = np.ndarray(target.shape, self.dtype, data, strides=strides)
            return
        rows_at_once = 0 if is_thin else _SPAN // strides[0]
        if rows_at_once == 0:
            for row in range(len(target)):
                self._copy(target[row, ...], offset + row * strides[0])
            return
        for row in range(0, len(target), rows_at_once):
            self._copy(target[row : row + rows_at_once], offset + row * strides[0])
