"""Sparse matrices, streamed from the 1-d arrays that a file stores them in."""

import bisect
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..boxes import CHUNK, Box, share
from ..faults import Damaged
from ..names import Request
from ..source import Entries, Source, require_real

STEP = CHUNK // 4
"""Entries per read. Each takes several words of work space."""


class EntrySource(Source):
    """An array that is known as a stream of entries."""

    sparse = True

    def _fill(self, slab: np.ndarray, box: Box) -> None:
        for indices, values in self._entries_near(box):
            inside = np.ones(len(values), dtype=bool)
            for index, axis in zip(indices, box, strict=True):
                inside &= (index >= axis.start) & (index < axis.stop)
            place = tuple(i[inside] - axis.start for i, axis in zip(indices, box, strict=True))
            np.add.at(slab, place, values[inside])

    def _entries_near(self, box: Box) -> Iterator[Entries]:
        """At least the entries inside a box."""
        return self._entries(0, 1)

    def _checked(self, indices: Sequence[np.ndarray], values: np.ndarray) -> Entries:
        for index, size in zip(indices, self.shape, strict=True):
            if index.size and not 0 <= index.min() <= index.max() < size:
                wrong = index.min() if index.min() < 0 else index.max()
                raise Damaged(f"the 0-based index {wrong} is outside the shape {self.shape}")
        return tuple(np.asarray(i, np.int64) for i in indices), np.asarray(values, np.float64)


def _require_indices(*arrays: Any) -> None:
    if any(len(array.shape) != 1 or array.dtype.kind not in "iu" for array in arrays):
        raise Damaged("its sparse indices are not vectors of integers")


class CoordinateSource(EntrySource):
    """COO: one index array per axis, and the values."""

    def __init__(
        self, request: Request, shape: Sequence[int], indices: Sequence[Any], data: Any
    ) -> None:
        super().__init__(request, shape)
        require_real(data.dtype)
        _require_indices(*indices)
        if len(indices) != len(shape) or any(index.shape != data.shape for index in indices):
            raise Damaged("its sparse indices and values differ in length")
        self._indices = indices
        self._data = data
        self.is_one_stream = getattr(data, "is_packed", False)

    def _entries(self, part: int, parts: int) -> Iterator[Entries]:
        start, stop = share(self._data.shape[0], part, parts)
        for first in range(start, stop, STEP):
            piece = slice(first, min(first + STEP, stop))
            yield self._checked([index[piece] for index in self._indices], self._data[piece])


class CompressedSource(EntrySource):
    """CSR (`major` = 0) or CSC (`major` = 1).

    A line is a row of CSR or a column of CSC. Line i holds items pointer[i] to pointer[i + 1].
    """

    def __init__(
        self,
        request: Request,
        shape: Sequence[int],
        major: int,
        pointer: Any,
        indices: Any,
        data: Any,
    ) -> None:
        super().__init__(request, shape)
        require_real(data.dtype)
        _require_indices(pointer, indices)
        if len(self.shape) != 2 or len(data.shape) != 1:
            raise Damaged(f"a compressed sparse matrix cannot have the shape {self.shape}")
        self._lines = self.shape[major]
        if pointer.shape[0] != self._lines + 1:
            raise Damaged(f"it has {pointer.shape[0]} pointers but needs {self._lines + 1}")
        self._major = major
        self._pointer = pointer
        self._indices = indices
        self._data = data
        self.is_one_stream = getattr(data, "is_packed", False)

    def _at(self, line: int) -> int:
        return int(self._pointer[line : line + 1][0])

    def _entries(self, part: int, parts: int) -> Iterator[Entries]:
        start, stop = share(self._at(self._lines), part, parts)
        first = 0
        last = self._lines
        if parts > 1 and not getattr(self._pointer, "sequential", False):
            # Neighbouring parts meet at a line, so that together they check every pointer.
            lines = range(self._lines)
            if part > 0:
                first = max(bisect.bisect_right(lines, start, key=self._at) - 1, 0)
            if part < parts - 1:
                last = bisect.bisect_right(lines, stop, key=self._at)
        return self._items(first, last, start, stop)

    def _entries_near(self, box: Box) -> Iterator[Entries]:
        return self._items(box[self._major].start, box[self._major].stop, 0, 2**62)

    def _items(self, first: int, last: int, start: int, stop: int) -> Iterator[Entries]:
        """The items from `start` to `stop` that lie in lines `first` to `last`."""
        stored = min(self._indices.shape[0], self._data.shape[0])
        pointer = np.array([self._at(first)], dtype=np.int64)
        if pointer[0] < 0 or (first == 0 and pointer[0] != 0):
            raise Damaged("its sparse pointers do not start at 0")
        for line in range(first, last, STEP):
            ends = self._pointer[line + 1 : min(line + STEP, last) + 1]
            pointer = np.concatenate([pointer[-1:], ends.astype(np.int64)])
            if (pointer[1:] < pointer[:-1]).any():
                raise Damaged("its sparse pointers decrease")
            if pointer[-1] > stored:
                raise Damaged(f"its pointers call for {pointer[-1]} entries but it has {stored}")
            end = min(stop, int(pointer[-1]))
            for begin in range(max(start, int(pointer[0])), end, STEP):
                items = slice(begin, min(begin + STEP, end))
                counts: np.ndarray = np.diff(np.clip(pointer, items.start, items.stop))
                indices = [
                    np.repeat(np.arange(line, line + len(counts)), counts),
                    self._indices[items],
                ]
                if self._major == 1:
                    indices.reverse()
                yield self._checked(indices, self._data[items])


class DeferredSource(Source):
    """A sparse matrix whose arrays take work to find, so that opening it does not look for them."""

    sparse = True

    def __init__(self, request: Request, shape: Sequence[int], find: Callable[[], Source]) -> None:
        super().__init__(request, shape)
        self._find = cache(find)

    def close(self) -> None:
        self._find.cache_clear()
        super().close()

    def _fill(self, slab: np.ndarray, box: Box) -> None:
        self._find()._fill(slab, box)

    def _entries(self, part: int, parts: int) -> Iterator[Entries]:
        return self._find()._entries(part, parts)


def in_memory(request: Request, matrix: Any) -> Source:
    """A SciPy sparse array."""
    if matrix.ndim != 2:
        matrix = matrix.tocoo()
        return CoordinateSource(request, matrix.shape, matrix.coords, matrix.data)
    matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
    arrays = (matrix.indptr, matrix.indices, matrix.data)
    return CompressedSource(request, matrix.shape, int(matrix.format == "csc"), *arrays)


def all_zero(request: Request, shape: Sequence[int]) -> Source:
    """A sparse array without entries."""
    nothing = np.zeros(0, dtype=np.int64)
    return CoordinateSource(request, shape, [nothing] * len(shape), nothing)
