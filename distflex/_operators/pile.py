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

PACK_BYTES = 2**20
_AT_ONCE = 2**15  # entries, which stay in the cache for all their passes


class Packer:
    """Packs the entries that a rank reads, without the zeros, and takes stock of them.

    `counts` has equal bins of their columns modulo `span`. `value_bytes` is 4 while every value
    is exact in single precision.
    """

    def __init__(self, columns: int, span: int, bins: int) -> None:
        self._columns, self._span = columns, span
        self.counts = np.zeros(bins, np.int64)
        self.fingerprint = FingerprintSums()
        self.value_bytes = 4

    def packs(self, batches: Iterator[Batch]) -> Iterator[np.ndarray]:
        """Packs of about one size."""
        code, used = np.empty(PACK_BYTES + stored.MOST_BYTES * _AT_ONCE, np.uint8), 0
        for batch in batches:
            for first in range(0, len(batch[2]), _AT_ONCE):
                used += self._pack(*(part[first : first + _AT_ONCE] for part in batch), code[used:])
                if used >= PACK_BYTES:
                    yield _copied(code[:used])
                    used = 0
        if used:
            yield _copied(code[:used])

    def _pack(self, *parts: np.ndarray) -> int:
        rows, columns, values, code = map(np.ascontiguousarray, parts, ("i8", "i8", "f8", "u1"))
        size, value_bytes = stored.pack(rows, columns, values, self._span, self.counts, code)
        self.value_bytes = max(self.value_bytes, value_bytes)
        kept = slice(None) if values.all() else values != 0
        keys = rows * self._columns + columns
        self.fingerprint.add(values[kept], keys[kept])
        return size


def paged(count: int, dtype: type, at_once: bool = False) -> np.ndarray:
    """Zeros that take memory a page at a time, as they are written, and return it when freed.

    The allocator's arrays may take huge pages, and may stay with the process once they are freed.
    To take all pages `at_once` is faster, for an array that is about to be filled.
    """
    size = count * np.dtype(dtype).itemsize
    if size < 2**16:
        return np.zeros(count, dtype)
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | at_once * getattr(mmap, "MAP_POPULATE", 0)
    try:
        memory = mmap.mmap(-1, size, flags=flags)
    except OSError:
        raise MemoryError(f"Unable to allocate {size:,} bytes for the matrix") from None
    return np.frombuffer(memory, dtype)


def _copied(code: np.ndarray) -> np.ndarray:
    pack = paged(len(code), np.uint8, True)
    pack[:] = code
    return pack
