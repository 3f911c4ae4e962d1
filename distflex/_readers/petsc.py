"""PETSc's binary Mat and Vec, in big-endian real numbers with 32- or 64-bit indices."""

from functools import cached_property

import numpy as np

from .faults import Damaged, Unusable, file_size
from .names import Request
from .source import DenseSource, Source
from .sparse import STEP, CompressedSource
from .streams import RawArray, Window

_MAT, _VEC, _DENSE = 1211216, 1211214, -1
_CLASS_IDS = range(1211211, 1211226)


def index_width(head: bytes) -> int | None:
    """The bytes per index, if a Mat or Vec begins here."""
    return next((n for n in (4, 8) if int.from_bytes(head[:n], "big") in (_MAT, _VEC)), None)


def open_petsc(request: Request) -> Source:
    request.expect_unnamed("PETSc binary")
    data = Window(request.files.enter_context(request.path.open("rb")), 0, file_size(request.path))
    first = data.at(0, 8)
    start = index_width(first) or 4
    # Some writers keep the class number at 32 bits beside 64-bit sizes, whose high word is zero.
    width = 8 if start == 8 or (first[4:] == bytes(4) and data.size > 8) else 4
    index = f">i{width}"
    is_vector = int.from_bytes(first[:start], "big") == _VEC
    header = RawArray(data, start, index, (1 if is_vector else 3,))
    sizes = header[:].tolist()
    if is_vector or sizes[2] == _DENSE:
        return DenseSource(request, _values(data, header.end, tuple(sizes[:2])))
    rows, columns, count = sizes
    lengths = RawArray(data, header.end, index, (rows,))
    indices = RawArray(data, lengths.end, index, (count,))
    values = _values(data, indices.end, (count,))
    return CompressedSource(request, (rows, columns), 0, _Pointer(lengths, count), indices, values)


def _values(data: Window, offset: int, shape: tuple[int, ...]) -> RawArray:
    """The doubles that end an object. The header does not name the type, so the size must fit."""
    values = RawArray(data, offset, ">f8", shape)
    rest = data.size - values.end
    if rest == 0:
        return values
    following = data.at(values.end, min(rest, 8))
    if any(int.from_bytes(following[:n], "big") in _CLASS_IDS for n in (4, 8)):
        return values
    raise Unusable(
        f"has {rest:,} bytes more than its header calls for, so it is complex, quadruple "
        "precision or damaged; write it with a real, double-precision PETSc"
    )


class _Pointer:
    """CSR pointers, computed from the row lengths that PETSc stores."""

    dtype = np.dtype(np.int64)

    def __init__(self, lengths: RawArray, count: int) -> None:
        self._lengths, self._count = lengths, count
        self.shape = (lengths.shape[0] + 1,)

    @cached_property
    def _block_starts(self) -> list[int]:
        starts = [0]
        for row in range(0, self._lengths.shape[0], STEP):
            lengths = self._lengths[row : row + STEP]
            if lengths.min() < 0:
                raise Damaged("it has a row of negative length")
            starts.append(starts[-1] + int(lengths.sum(dtype=np.int64)))
        if starts[-1] != self._count:
            raise Damaged(f"its rows hold {starts[-1]} entries but its header says {self._count}")
        return starts

    def __getitem__(self, rows: slice) -> np.ndarray:
        block, skipped = divmod(rows.start, STEP)
        sums = np.cumsum(self._lengths[block * STEP : rows.stop - 1], dtype=np.int64)
        return np.concatenate([[0], sums])[skipped:] + self._block_starts[block]
