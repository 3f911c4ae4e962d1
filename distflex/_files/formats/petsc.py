"""PETSc's binary Mat and Vec, in big-endian real numbers with 32- or 64-bit indices."""

import math
from functools import cached_property

import numpy as np

from ..faults import Damaged, Unusable, file_size
from ..names import Request
from ..source import DenseSource, Source
from .sparse import STEP, CompressedSource
from .streams import RawArray, Window

# Each object in a file begins with the number of its class.
_MAT = 1211216
_VEC = 1211214
_CLASS_IDS = range(1211211, 1211226)
_DENSE = -1  # in the place of a matrix's count of nonzeros
# What a file holds if its values have these sizes in bytes, and not a double's.
_OTHER_TYPES = {4: "in single precision, or cut off", 16: "complex or in quadruple precision"}
_SAMPLE_BYTES = 2**15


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

    def fits(width: int) -> bool:
        end = offset + width * math.prod(shape)
        if end >= data.size:
            return end == data.size
        following = data.at(end, min(data.size - end, 8))
        return any(int.from_bytes(following[:size]) in _CLASS_IDS for size in (4, 8))

    def refusal(kind: str) -> Unusable:
        return Unusable(
            f"is a PETSc file that is {kind}; write it with a real, double-precision PETSc"
        )

    if not fits(8):
        for width, kind in _OTHER_TYPES.items():
            if fits(width):
                raise refusal(kind)
    values = RawArray(data, offset, ">f8", shape)
    if not fits(8):
        raise Damaged(f"it has {data.size - values.end:,} bytes more than its header calls for")
    if _are_pairs(data.at(offset, min(_SAMPLE_BYTES, values.end - offset))):
        raise refusal("complex, in single precision")
    return values


def _are_pairs(raw: bytes) -> bool:
    """Whether doubles are really pairs of floats, which take the same room."""
    words = np.unique(np.frombuffer(raw, ">u8")).astype(">u8").view(">u4").reshape(-1, 2)
    first, second = words.T
    # Shifting a word left by one drops its sign.
    if not (second << 1).any():
        # These are round doubles, or floats without an imaginary part. A round double seldom needs
        # the last bit of its first word, and then not over a range of exponents.
        double_exponents = first[first & 1 == 1] << 1 >> 21
        return len(np.unique(double_exponents)) > 2
    # The parts of a complex number are of like size. The second word of a double has any size.
    exponents = (words << 1 >> 24).astype(int)
    _, distinct = np.unique(second, return_index=True)
    are_alike = np.abs(exponents[:, 0] - exponents[:, 1])[distinct] < 12
    return bool(are_alike.sum() >= 5 and are_alike.mean() > 0.8)


class _Pointer:
    """CSR pointers, computed from the row lengths that PETSc stores."""

    dtype = np.dtype(np.int64)

    def __init__(self, lengths: RawArray, count: int) -> None:
        self._lengths = lengths
        self._count = count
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
