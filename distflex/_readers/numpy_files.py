"""NumPy's .npy and .npz, and the sparse matrices that SciPy saves as .npz."""

import io
import struct
import zipfile
from typing import BinaryIO

import numpy as np

from .faults import Damaged, Unusable, file_size, require_bytes
from .names import Request
from .source import DenseSource, Source, TextSource, as_text, join_characters
from .sparse import CompressedSource, CoordinateSource, DiagonalSource
from .streams import MAX_RATIO, SMALL, Bytes, RawArray, Unpacked, Window

_HEADER = 2**14


def open_npy(request: Request) -> Source:
    request.expect_unnamed(".npy")
    file = request.files.enter_context(request.path.open("rb"))
    data = Window(file, 0, file_size(request.path))
    return _source(request, *_array(data, data.at(0, min(_HEADER, data.size))))


def open_npz(request: Request) -> Source:
    archive = _Archive(request.files.enter_context(request.path.open("rb")))
    members = archive.members
    if not members:
        raise Unusable(
            "is a zip archive or spreadsheet without NumPy arrays; unpack it, or save it as CSV"
        )
    if {"format", "shape", "data"} <= members.keys() and request.variable not in members:
        request.expect_unnamed("SciPy sparse")
        return _sparse(request, archive)
    kinds = {name: archive.kind(name) if request.variable is None else "" for name in members}
    return _source(request, *archive.array(request.choose(kinds)))


def _header(head: bytes) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """The shape, whether it is in Fortran order, the type, and the offset of the values."""
    stream = io.BytesIO(head)
    if np.lib.format.read_magic(stream) == (1, 0):
        return *np.lib.format.read_array_header_1_0(stream), stream.tell()
    return *np.lib.format.read_array_header_2_0(stream), stream.tell()


def _array(data: Bytes, head: bytes) -> tuple[RawArray, bool]:
    """The array as it is stored, and whether that is its transpose."""
    shape, fortran, dtype, offset = _header(head)
    if dtype.hasobject:
        raise Unusable(
            "holds pickled Python objects, which are never loaded; save it with "
            "astype(float) or astype(str), or a sparse matrix with scipy.sparse.save_npz"
        )
    return RawArray(data, offset, dtype, shape[::-1] if fortran else shape), fortran


def _source(request: Request, stored: RawArray, fortran: bool) -> Source:
    if request.labels and stored.dtype.kind in "SU":
        return TextSource(request, join_characters(stored[()].T if fortran else stored[()]))
    return DenseSource(request, stored, transposed=fortran)


class _Archive:
    """The .npy members of a zip file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = Window(file, 0, file.seek(0, io.SEEK_END))
        self._handle = file
        self._zip = zipfile.ZipFile(file)
        infos = self._zip.infolist()
        self.members = {i.filename[:-4]: i for i in infos if i.filename.endswith(".npy")}

    def _head(self, name: str) -> bytes:
        if name not in self.members:
            raise Damaged(f"its member {name!r} is missing")
        with self._zip.open(self.members[name]) as member:
            return member.read(_HEADER)

    def kind(self, name: str) -> str:
        kind = _header(self._head(name))[2].kind
        return "text" if kind in "SU" else "other" if kind == "O" else "numbers"

    def array(self, name: str) -> tuple[RawArray, bool]:
        head, info = self._head(name), self.members[name]
        require_bytes(info.header_offset + info.compress_size, self._file.size)
        if info.compress_type == zipfile.ZIP_STORED:
            require_bytes(info.file_size, info.compress_size)
            if info.file_size > SMALL:
                lengths = struct.unpack("<HH", self._file.at(info.header_offset + 26, 4))
                start = info.header_offset + 30 + sum(lengths)
                return _array(Window(self._handle, start, info.file_size), head)
        elif info.compress_type == zipfile.ZIP_DEFLATED:
            require_bytes(info.file_size // MAX_RATIO, info.compress_size)
        return _array(Unpacked(lambda: self._zip.open(info), info.file_size), head)


class _Reordered:
    """A stored array seen through a transpose, and through a fixed first index if one is given."""

    def __init__(self, archive: _Archive, name: str, row: int | None = None) -> None:
        self._stored, self._fortran = archive.array(name)
        self._row = () if row is None else (slice(row, row + 1),)
        self._shape = self._stored.shape[:: -1 if self._fortran else 1]
        self.shape, self.dtype = self._shape[len(self._row) :], self._stored.dtype

    def __getitem__(self, items: slice) -> np.ndarray:
        box = (*self._row, items) + (slice(None),) * (len(self.shape) - 1)
        values = self._stored[box[::-1]].T if self._fortran else self._stored[box]
        return values[0] if self._row else values


def _sparse(request: Request, archive: _Archive) -> Source:
    def member(name: str) -> RawArray:
        return archive.array(name)[0]

    layout = as_text(member("format")[()].item())
    shape = member("shape")[()].tolist()
    if layout == "dia":
        diagonals = _source(request, *archive.array("data"))
        return DiagonalSource(request, shape, member("offsets"), diagonals)
    data = _Reordered(archive, "data")
    if layout == "coo" and "coords" in archive.members:
        axes = [_Reordered(archive, "coords", axis) for axis in range(len(shape))]
        return CoordinateSource(request, shape, axes, data)
    if layout == "coo":
        return CoordinateSource(request, shape, [member("row"), member("col")], data)
    if layout == "csr" and len(shape) == 1:
        return CoordinateSource(request, shape, [member("indices")], data)
    if layout in ("csr", "csc", "bsr"):
        major = int(layout == "csc")
        return CompressedSource(request, shape, major, member("indptr"), member("indices"), data)
    raise Unusable(f"has the unknown sparse format {layout!r}; save it as CSR")
