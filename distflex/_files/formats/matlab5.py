"""MATLAB files of versions 5 to 7, streamed one variable at a time."""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import numpy as np

from ..faults import Damaged, file_size, not_real, require_bytes
from ..names import Request
from ..source import DenseSource, Source, as_text, coded
from .sparse import CompressedSource, DeferredSource, all_zero
from .streams import MAX_RATIO, Bytes, Inflater, RawArray, Unpacked, Window

# The codes below are those of MathWorks' "MAT-File Format". These are the types of data elements.
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX = 14
_COMPRESSED = 15
_UTF8 = 16
_UTF16 = 17
_UTF32 = 18
# The classes of arrays.
_CELL = 1
_STRUCT = 2
_CHAR = 4
_SPARSE = 5
_OPAQUE = 17
_NUMERIC = range(_SPARSE, 16)
# Bits of an array's flags.
_COMPLEX = 0x800
_LOGICAL = 0x200
_CLASS_NAMES = {_CELL: "a cell array", _STRUCT: "a struct", _CHAR: "text"}
# So many of a variable's first bytes hold its flags, shape and name.
_HEAD = 512
_FILE_HEADER = 128  # bytes, of which the last two give the byte order


@dataclass(frozen=True)
class _Element:
    """A tagged run of bytes. The next one begins at `end`."""

    type: int
    start: int
    size: int
    end: int


def _element(tag: bytes, offset: int, order: str) -> _Element:
    first, size = struct.unpack(order + "II", tag)
    if first >> 16:  # up to four bytes share a word with their tag
        return _Element(first & 0xFFFF, offset + 4, first >> 16, offset + 8)
    return _Element(first, offset + 8, size, offset + 8 + size + -size % 8)


class _Matrix:
    """A matrix element. `head` holds enough of its first bytes for the flags, shape and name."""

    def __init__(self, data: Bytes, head: bytes, order: str, start: int = 0) -> None:
        self._data = data
        self._order = order
        fields = []
        offset = 8
        for _ in range(3):
            element = _element(head[offset : offset + 8], offset, order)
            fields.append(head[element.start : element.start + element.size])
            offset = element.end
        self._body = start + offset
        self._flags = struct.unpack(order + "I", fields[0][:4])[0]
        self._class = self._flags & 0xFF
        self._shape: tuple[int, ...] = ()
        if self._class == _OPAQUE:  # It has no shape before its name.
            self.name = fields[1].decode("latin-1")
        else:
            self._shape = tuple(np.frombuffer(fields[1], order + "i4").tolist())
            self.name = fields[2].decode("latin-1")

    @property
    def kind(self) -> str:
        if self._class in _NUMERIC:
            return "numbers"
        return "text" if self._class in (_CELL, _CHAR) else "other"

    def source(self, request: Request) -> Source:
        if request.labels and self.kind == "text":
            return coded(request, self._strings())
        if self._class not in _NUMERIC:
            other = "a MATLAB object, such as a table or string (cellstr converts labels)"
            raise not_real(_CLASS_NAMES.get(self._class, other))
        if self._flags & _COMPLEX:
            raise not_real("complex numbers")
        if self._class == _SPARSE:
            source = DeferredSource(request, self._shape, partial(self._sparse, request))
            source.is_one_stream = isinstance(self._data, Unpacked)
            return source
        return DenseSource(request, self._dense(), transposed=True)

    def _at(self, offset: int) -> _Element:
        return _element(self._data.at(offset, 8), offset, self._order)

    def _vector(self, element: _Element) -> RawArray:
        if element.type not in _TYPES:
            raise Damaged(f"it has the unknown data type {element.type}")
        dtype = np.dtype(self._order + _TYPES[element.type])
        return RawArray(self._data, element.start, dtype, (element.size // dtype.itemsize,))

    def _dense(self) -> RawArray:
        element = self._at(self._body)
        flat = self._vector(element)
        if flat.shape[0] != math.prod(self._shape):
            raise Damaged(f"it declares the shape {self._shape} but has {flat.shape[0]} values")
        return RawArray(self._data, element.start, flat.dtype, self._shape[::-1])

    def _sparse(self, request: Request) -> Source:
        rows = self._at(self._body)
        pointer = self._at(rows.end)
        if pointer.end >= self._data.size and not self._vector(pointer)[:].any():
            return all_zero(request, self._shape)
        values = self._at(pointer.end)
        indices = self._vector(rows)
        data = self._vector(values)
        if self._flags & _LOGICAL and values.size <= indices.shape[0]:
            # MATLAB tags these as doubles but writes one byte for each.
            data = RawArray(self._data, values.start, "u1", (values.size,))
        return CompressedSource(request, self._shape, 1, self._vector(pointer), indices, data)

    def _strings(self) -> np.ndarray:
        if self._class == _CELL:
            return np.array(list(self._cells()), dtype=object).reshape(self._shape, order="F")
        element = self._at(self._body)
        raw = self._data.at(element.start, element.size)
        ending = "le" if self._order == "<" else "be"
        wide = {4: f"utf-16-{ending}", _UTF16: f"utf-16-{ending}", _UTF32: f"utf-32-{ending}"}
        text = raw.decode({_UTF8: "utf-8", **wide}.get(element.type, "latin-1"))
        rows = min(self._shape[0], len(text))
        return np.array([text[row::rows] for row in range(rows)], dtype=object)

    def _cells(self) -> Iterator[str]:
        offset = self._body
        for _ in range(math.prod(self._shape)):
            element = self._at(offset)
            items: list[object] = []
            if element.size:
                head = self._data.at(offset, min(_HEAD, 8 + element.size))
                cell = _Matrix(self._data, head, self._order, offset)
                if cell._class > _SPARSE and cell.kind == "numbers":
                    items = list(cell._dense()[()].flat)
                elif cell._class == _CHAR:
                    items = list(cell._strings())
                else:
                    raise not_real("nested cells or structs")
            if len(items) > 1:
                raise not_real("cells with several values each")
            yield as_text(items[0]) if items else ""
            offset = element.end


def _variables(file: BinaryIO, size: int) -> Iterator[_Matrix]:
    everything = Window(file, 0, size)
    order = "<" if everything.at(_FILE_HEADER - 2, 2) == b"IM" else ">"
    offset = _FILE_HEADER
    while offset < size:
        tag, length = struct.unpack(order + "II", everything.at(offset, 8))
        require_bytes(offset + 8 + length, size)
        data: Bytes
        if tag == _COMPRESSED:
            packed = Window(file, offset + 8, length)
            head = Inflater(packed).read(_HEAD)
            unpacked = 8 + _element(head[:8], 0, order).size
            require_bytes(unpacked // MAX_RATIO, length)
            data = Unpacked(partial(Inflater, packed), unpacked, head)
        elif tag == _MATRIX:
            data = Window(file, offset, 8 + length)
            head = data.at(0, min(_HEAD, data.size))
        else:
            raise Damaged(f"no variable begins at byte {offset}")
        yield _Matrix(data, head, order)
        offset += 8 + length


def open_matlab5(request: Request) -> Source:
    file = request.files.enter_context(request.path.open("rb"))
    variables = {v.name: v for v in _variables(file, file_size(request.path)) if v.name}
    name = request.choose({name: variable.kind for name, variable in variables.items()})
    return variables[name].source(request)
