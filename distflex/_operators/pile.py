"""Entries that wait for their places in a stored matrix, in about as few bytes as it will take.

A *pack* is an array of bytes that holds some entries; _kernels/packs.h has its format.
"""

import mmap
from collections import deque
from collections.abc import Iterator

import numpy as np

from .._kernels import stored
from .._parallel.fingerprint import FingerprintSums

# Entries of a matrix: observation, unknown, value.
Batch = tuple[np.ndarray, np.ndarray, np.ndarray]

# A queue of packs, each of which gives up its memory when it is taken.
Pile = deque[np.ndarray]

# A pack is large enough for a message to be efficient, and small beside a rank's memory.
PACK_BYTES = 2**20
# So many entries are packed at once. They stay in the cache for all the passes over them.
_AT_ONCE = 2**15
# An array smaller than this is not worth pages of its own.
_LEAST_PAGED_BYTES = 2**16


class Packer:
    """Packs the entries that a rank reads, without the zeros, and takes stock of them.

    `counts` has equal bins of their columns modulo `span`. `value_bytes` is 4 while every value
    is exact in single precision.
    """

    def __init__(self, columns: int, span: int, bins: int) -> None:
        self._columns = columns
        self._span = span
        self.counts = np.zeros(bins, np.int64)
        self.fingerprint = FingerprintSums()
        self.value_bytes = 4

    def packs(self, batches: Iterator[Batch]) -> Iterator[np.ndarray]:
        """Packs of about PACK_BYTES each."""
        buffer = np.empty(PACK_BYTES + stored.MOST_BYTES * _AT_ONCE, np.uint8)
        used = 0
        for rows, columns, values in batches:
            for first in range(0, len(values), _AT_ONCE):
                piece = slice(first, first + _AT_ONCE)
                used += self._pack(rows[piece], columns[piece], values[piece], buffer[used:])
                if used >= PACK_BYTES:
                    yield _paged_copy(buffer[:used])
                    used = 0
        if used:
            yield _paged_copy(buffer[:used])

    def _pack(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, buffer: np.ndarray
    ) -> int:
        """Write the entries at the start of the buffer. Returns how many bytes they take."""
        rows = np.ascontiguousarray(rows, np.int64)
        columns = np.ascontiguousarray(columns, np.int64)
        values = np.ascontiguousarray(values, np.float64)
        size, value_bytes = stored.pack(rows, columns, values, self._span, self.counts, buffer)
        self.value_bytes = max(self.value_bytes, value_bytes)

        indices = rows * self._columns + columns
        if values.all():
            self.fingerprint.add(values, indices)
        else:
            is_nonzero = values != 0
            self.fingerprint.add(values[is_nonzero], indices[is_nonzero])
        return size


def paged(count: int, dtype: type, at_once: bool = False) -> np.ndarray:
    """Zeros that take memory a page at a time, as they are written, and return it when freed.

    The allocator's arrays may take huge pages, and may stay with the process once they are freed.
    To take all pages `at_once` is faster, for an array that is about to be filled.
    """
    size = count * np.dtype(dtype).itemsize
    if size < _LEAST_PAGED_BYTES:
        return np.zeros(count, dtype)
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
    if at_once:
        flags |= getattr(mmap, "MAP_POPULATE", 0)  # Only Linux has it.
    try:
        memory = mmap.mmap(-1, size, flags=flags)
    except OSError:
        raise MemoryError(f"Unable to allocate {size:,} bytes for the matrix") from None
    return np.frombuffer(memory, dtype)


def _paged_copy(packed: np.ndarray) -> np.ndarray:
    pack = paged(len(packed), np.uint8, at_once=True)
    pack[:] = packed
    return pack
