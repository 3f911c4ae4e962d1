"""Entries that wait for their places in a stored matrix, in about as few bytes as it will take."""

import mmap
from collections import deque
from collections.abc import Iterator

import numpy as np

from .._kernels import stored

# Entries of a matrix: observation, unknown, value.
Batch = tuple[np.ndarray, np.ndarray, np.ndarray]

_HEADER = 16


class Pile:
    """A queue of batches. Each is one array of bytes: its length and item size, its values, and
    the steps between its positions, which take two bytes in a file's usual orders."""

    def __init__(self) -> None:
        self.packs: deque[np.ndarray] = deque()

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        if not len(values):
            return
        code = np.empty(20 * len(values), np.uint8)
        code = code[: stored.pack(_long(rows), _long(columns), code)]
        header = np.array([len(values), values.itemsize], np.int64)
        parts = [header.view(np.uint8), values.view(np.uint8), code]
        self.packs.append(np.concatenate(parts, out=paged(sum(map(len, parts)), np.uint8, True)))

    def drain(self) -> Iterator[Batch]:
        """The batches in order. Each gives up its memory once the next is asked for."""
        while self.packs:
            pack = self.packs.popleft()
            count, item = pack[:_HEADER].view(np.int64)
            rows, columns = np.empty((2, count), np.int64)
            stored.unpack(pack[_HEADER + count * item :], rows, columns)
            yield rows, columns, pack[_HEADER : _HEADER + count * item].view(f"f{item}")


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


def _long(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.int64)
