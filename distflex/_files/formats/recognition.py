"""Recognise a file's format, and open it."""

import struct
from collections.abc import Callable
from pathlib import Path

from ..dataset import Dataset
from ..faults import Damaged, Unusable, as_fault_of, file_size
from ..names import Request, split_spec
from ..source import Source
from ..tables.workbook import is_workbook
from ..text import is_unicode, open_unpacked
from .bundles import Bundle, Opener
from .columns import TableFile
from .hdf5 import Hdf5File
from .images import open_jpeg, open_png, open_tiff
from .matlab5 import open_matlab5
from .matlab73 import open_matlab73
from .matrix_market import MatrixMarketSource
from .netcdf3 import ClassicFile
from .numpy_files import open_npy, open_npz
from .petsc import index_width, open_petsc
from .streams import Window

Format = Callable[[Request], Dataset]


def _bundle(opener: Opener) -> Format:
    return lambda request: Bundle(request, opener)


_NPZ = _bundle(open_npz)
# Enough of a file's start to find HDF5's mark after the longest usual user block.
_HEAD_BYTES = 4104
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAGIC: dict[tuple[bytes, ...], Format] = {
    (_HDF5,): Hdf5File,
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): ClassicFile,
    (b"\x93NUMPY",): _bundle(open_npy),
    (b"PK\x03\x04", b"PK\x05\x06"): _NPZ,
    (b"\x89PNG",): _bundle(open_png),
    (b"\xff\xd8\xff",): _bundle(open_jpeg),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): _bundle(open_tiff),
}
_ZARR = 'a Zarr store; convert it with xarray.open_zarr(path).to_netcdf("a.nc")'
_FORTRAN = (
    "a file of Fortran records, which state no type or shape; for doubles, convert it with "
    'numpy.save("a.npy", scipy.io.FortranFile(path, header_dtype="{0}u4").read_reals("{0}f8")'
    '.reshape(shape, order="F"))'
)
_REFUSED = {
    (b"GIF87a", b"GIF89a"): "a GIF image; save it as PNG or TIFF",
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted Excel or Office file; save it as .xlsx or CSV",
    (b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which is never loaded; use numpy.save",
    (b"\x0e\x03\x13\x01",): "an HDF4 file; convert it to netCDF-4 or HDF5",
    (b"# Created by Octave", b"Octave-1-"): "in Octave's own format; save it with -v7",
    (
        b"SIMPLE  =",
    ): 'a FITS file; convert it with numpy.save("a.npy", astropy.io.fits.getdata(path))',
    (b"PAR1\x15",): 'a Parquet file; convert it with pandas.read_parquet(path).to_csv("a.csv")',
    (b"GRIB\0", b"GRIB\xff"): "a GRIB file; convert it with cdo -f nc4 copy FILE a.nc",
    (b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"): "in R's own format; save it with write.csv",
    (b"version https://git-lfs",): "a Git LFS pointer; fetch the data with 'git lfs pull'",
}
_BINARY_SUFFIXES = {
    *(".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".npy", ".npz", ".petsc"),
    *(".png", ".jpg", ".jpeg", ".tif", ".tiff"),
}


def open_dataset(request: Request) -> Dataset:
    file_format = recognise(request.path)
    with as_fault_of(request.name):
        try:
            return file_format(request)
        except BaseException:
            request.files.close()
            raise


def open_array(spec: str, base: Path, labels: bool = False, sizes: tuple[int, ...] = ()) -> Source:
    """The bare values of "FILE" or "FILE:NAME", relative to `base`. `Request` explains the rest."""
    request = Request(*split_spec(spec, base), labels, sizes)
    file = open_dataset(request)
    with as_fault_of(request.name):
        try:
            return file.open_source(request)[0]
        except BaseException:
            file.close()
            raise


def is_table(spec: str) -> bool:
    """Whether "FILE" or "FILE:NAME" is text or a spreadsheet, which is parsed whole."""
    return recognise(split_spec(spec, Path())[0]) is TableFile


def in_code_page(spec: str) -> bool:
    """Whether "FILE" or "FILE:NAME" is text in some encoding other than Unicode."""
    path, _ = split_spec(spec, Path())
    return is_table(spec) and not is_workbook(path) and not is_unicode(path)


def recognise(path: Path) -> Format:
    """A file's format, by its first bytes and then by its suffix."""
    with as_fault_of(path):
        marks = (".zarray", ".zgroup", "zarr.json")
        if ".zarr" in path.suffixes or (path.is_dir() and any((path / m).exists() for m in marks)):
            raise Unusable(f"is {_ZARR}")
        if file_size(path) == 0:
            raise Unusable("is empty; copy or write the file again")
        with path.open("rb") as file:
            binary = _binary_format(file.read(_HEAD_BYTES))
        if binary is _NPZ and is_workbook(path):
            return TableFile
        return binary or _text_format(path)


def _binary_format(head: bytes) -> Format | None:
    for magic, file_format in _MAGIC.items():
        if head.startswith(magic):
            return file_format
    if head[124:128] in (b"\0\x01IM", b"\x01\0MI"):
        return _bundle(open_matlab5)
    if head.startswith(b"MATLAB 7.3"):
        return _bundle(open_matlab73)
    if any(head.startswith(_HDF5, block) for block in (512, 1024, 2048, 4096)):
        return Hdf5File
    return _bundle(open_petsc) if index_width(head) else None


def _text_format(path: Path) -> Format:
    """For a file that begins like none of the binary formats that can be read."""
    order = _record_order(path)
    if order is not None:
        raise Unusable(f"is {_FORTRAN.format(order)}")
    with open_unpacked(path) as file:
        head = file.read(_HEAD_BYTES)
    if _binary_format(head):
        raise Unusable("is a compressed binary file; unpack it first")
    for magic, refusal in _REFUSED.items():
        if head.startswith(magic):
            raise Unusable(f"is {refusal}")
    suffix = path.suffix.lower()
    if b"%matrixmarket" in head.replace(b"\0", b"").lower() or suffix == ".mtx":
        return _bundle(MatrixMarketSource)
    if suffix in _BINARY_SUFFIXES or head.startswith(b"MATLAB 5.0"):
        raise Damaged(f"it does not begin like a {suffix} file")
    if suffix == ".mat" and b"\0" in head:
        raise Unusable("is damaged, or a MATLAB version 4 file; save it again with -v7")
    return TableFile


def _record_order(path: Path) -> str | None:
    """The byte order of a file of Fortran records, each of which has its length at both ends."""
    with path.open("rb") as file:
        data = Window(file, 0, file_size(path))
        if data.size <= 8:
            return None
        opening = data.at(0, 4)
        closing = data.at(data.size - 4, 4)
        for order in "<>":
            first, last = struct.unpack(f"{order}II", bytes(opening) + bytes(closing))
            fits = min(first, last) > 0 and max(first, last) + 8 <= data.size and b"\0" in opening
            if (
                fits
                and data.at(4 + first, 4) == opening
                and data.at(data.size - 8 - last, 4) == closing
            ):
                return order
    return None
