"""Recognise a file's format and open one array in it."""

from collections.abc import Callable
from pathlib import Path

from .faults import Damaged, Unusable, file_size, reading
from .hdf5 import open_hdf5
from .images import open_png, open_tiff
from .matlab5 import open_matlab5
from .matlab73 import open_matlab73
from .matrix_market import MatrixMarketSource, open_unpacked
from .names import Request, split_spec
from .netcdf3 import open_netcdf3
from .numpy_files import open_npy, open_npz
from .petsc import index_width, open_petsc
from .source import Source
from .table import open_text

Opener = Callable[[Request], Source]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAGIC: dict[tuple[bytes, ...], Opener] = {
    (_HDF5,): open_hdf5,
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): open_netcdf3,
    (b"\x93NUMPY",): open_npy,
    (b"PK\x03\x04", b"PK\x05\x06"): open_npz,
    (b"\x89PNG",): open_png,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): open_tiff,
}
_REFUSED = {
    (b"\xff\xd8\xff", b"GIF87a", b"GIF89a"): "is a JPEG or GIF image; save it as PNG or TIFF",
    (b"\xd0\xcf\x11\xe0",): "is an Excel or Office file; save it as CSV",
    (b"\x80\x03", b"\x80\x04", b"\x80\x05"): "is a pickle, which is never loaded; use numpy.save",
    (b"\x0e\x03\x13\x01",): "is an HDF4 file; convert it to netCDF-4 or HDF5",
    (b"# Created by Octave", b"Octave-1-"): "is in Octave's own format; save it with -v7",
}
_BINARY_SUFFIXES = {
    *(".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".npy", ".npz", ".petsc", ".png", ".tif", ".tiff")
}


def open_array(spec: str, base: Path) -> Source:
    """Open the numeric array "FILE" or "FILE:NAME", relative to `base`."""
    request = Request(*split_spec(spec, base))
    return open_with(recognise(request.path), request)


def open_with(opener: Opener, request: Request) -> Source:
    """Run an opener, and close its files if it fails."""
    with reading(request.name):
        try:
            return opener(request)
        except BaseException:
            request.files.close()
            raise


def recognise(path: Path) -> Opener:
    """The opener for a file, by its first bytes and then by its suffix."""
    with reading(path):
        if file_size(path) == 0:
            raise Unusable("is empty; copy or write the file again")
        with path.open("rb") as file:
            head = file.read(4104)
        for magic, opener in _MAGIC.items():
            if head.startswith(magic):
                return opener
        if head[124:128] in (b"\0\x01IM", b"\x01\0MI"):
            return open_matlab5
        if head.startswith(b"MATLAB 7.3"):
            return open_matlab73
        if any(head.startswith(_HDF5, block) for block in (512, 1024, 2048, 4096)):
            return open_hdf5
        if index_width(head):
            return open_petsc
        for magic, refusal in _REFUSED.items():
            if head.startswith(magic):
                raise Unusable(refusal)
        return _recognise_text(path, head)


def _recognise_text(path: Path, head: bytes) -> Opener:
    suffix = path.suffix.lower()
    packed = head.startswith((b"\x1f\x8b", b"BZh9"))
    if packed:
        request = Request(path, None)
        with request.files:
            head = open_unpacked(request).read(4096)
    if b"%matrixmarket" in head.replace(b"\0", b"").lower() or suffix == ".mtx":
        return MatrixMarketSource
    if packed:
        raise Unusable("is compressed, and not a Matrix Market file; unpack it first")
    if head.startswith(b"version https://git-lfs"):
        raise Unusable("is a Git LFS pointer; fetch the data with 'git lfs pull'")
    if suffix in _BINARY_SUFFIXES or head.startswith(b"MATLAB 5.0"):
        raise Damaged(f"it does not begin like a {suffix} file")
    if suffix == ".mat" and b"\0" in head:
        raise Unusable("is damaged, or a MATLAB version 4 file; save it again with -v7 or -v7.3")
    return open_text
