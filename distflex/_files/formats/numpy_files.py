"""NumPy's .npy and .npz, and the sparse matrices that SciPy saves as .npz."""

import io
import struct
import zipfile
from typing import BinaryIO

import numpy as np
from scipy import sparse

from ..faults import Damaged, Unusable, file_size, require_bytes
from ..names import Request
from ..source import DenseSource, Source, as_text, coded
from .sparse import CompressedSource, CoordinateSource, in_memory
from .streams import MAX_RATIO, Bytes, RawArray, Unpacked, Window

_HEADER = 2**14  # bytes, which hold any header that NumPy writes
# A member up to this size is read whole, so that its checksum is verified.
_SMALL_MEMBER = 2**21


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
            "is a zip archive without NumPy arrays; unpack it, or save it as CSV or .xlsx"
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
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(stream)
    return shape, is_fortran, dtype, stream.tell()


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
        return coded(request, stored[()].T if fortran else stored[()])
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
        return {"S": "text", "U": "text", "O": "other"}.get(kind, "numbers")

    def array(self, name: str) -> tuple[RawArray, bool]:
        head = self._head(name)
        info = self.members[name]
        require_bytes(info.header_offset + info.compress_size, self._file.size)
        if info.compress_type == zipfile.ZIP_STORED:
            require_bytes(info.file_size, info.compress_size)
            if info.file_size > _SMALL_MEMBER:
                # The data follow a header of 30 bytes, which ends with the lengths of two fields.
                lengths = struct.unpack("<HH", self._file.at(info.header_offset + 26, 4))
                start = info.header_offset + 30 + sum(lengths)
                return _array(Window(self._handle, start, info.file_size), head)
        elif info.compress_type == zipfile.ZIP_DEFLATED:
            require_bytes(info.file_size // MAX_RATIO, info.compress_size)
        return _array(Unpacked(lambda: self._zip.open(info), info.file_size), head)


def _sparse(request: Request, archive: _Archive) -> Source:
    def member(name: str) -> RawArray:
        return archive.array(name)[0]

    layout = as_text(member("format")[()].item())
    shape = member("shape")[()].tolist()
    if layout == "coo" and "row" in archive.members:
        return CoordinateSource(request, shape, [member("row"), member("col")], member("data"))
    if layout in ("csr", "csc") and len(shape) == 2:
        arrays = map(member, ("indptr", "indices", "data"))
        return CompressedSource(request, shape, int(layout == "csc"), *arrays)
    # The other layouts are rare, and are loaded whole.
    matrix = sparse.load_npz(request.path)
    if layout == "bsr":
        matrix.check_format()
    return in_memory(request, matrix)
