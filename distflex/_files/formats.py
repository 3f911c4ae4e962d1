"""Recognise a file's format and open one array in it."""

import struct
from collections.abc import Callable
from pathlib import Path

from .columns import open_table
from .faults import Damaged, Unusable, file_size, reading
from .hdf5 import open_hdf5
from .images import open_png, open_tiff
from .matlab5 import open_matlab5
from .matlab73 import open_matlab73
from .matrix_market import MatrixMarketSource
from .names import Request, column_key, split_spec
from .netcdf3 import open_netcdf3
from .numpy_files import open_npy, open_npz
from .petsc import index_width, open_petsc
from .source import Source
from .streams import Window
from .table import Table
from .text import is_unicode, open_unpacked
from .workbook import is_workbook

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
_ZARR = 'a Zarr store; convert it with xarray.open_zarr(path).to_netcdf("a.nc")'
_FORTRAN = (
    "a file of Fortran records, which state no type or shape; for doubles, convert it with "
    'numpy.save("a.npy", scipy.io.FortranFile(path, header_dtype="{0}u4").read_reals("{0}f8")'
    '.reshape(shape, order="F"))'
)
_REFUSED = {
    (b"\xff\xd8\xff", b"GIF87a", b"GIF89a"): "a JPEG or GIF image; save it as PNG or TIFF",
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
    *(".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".npy", ".npz", ".petsc", ".png", ".tif", ".tiff")
}


def open_array(spec: str, base: Path, labels: bool = False, sizes: tuple[int, ...] = ()) -> Source:
    """Open the array "FILE" or "FILE:NAME", relative to `base`. `Request` explains the rest."""
    request = Request(*split_spec(spec, base), labels, sizes)
    opener = recognise(request.path)
    with reading(request.name):
        try:
            source = opener(request)
        except BaseException:
            request.files.close()
            raise
    source.is_one_stream |= opener in (open_table, open_png)
    return source


def read_table(path: Path) -> Table:
    """Read a table in any common dialect, or a spreadsheet."""
    if recognise(path) is not open_table:
        with reading(path):
            raise Unusable("is not a table; save its columns as CSV")
    return Table(path)


def is_table(spec: str, base: Path) -> bool:
    """Whether "FILE" or "FILE:NAME" is text or a spreadsheet, which is parsed whole."""
    return recognise(split_spec(spec, base)[0]) is open_table


def table_behind(spec: str, base: Path, *columns: str) -> Table | None:
    """The table that "FILE" or "FILE:NAME" points into, if it is one and has these columns."""
    if not is_table(spec, base):
        return None
    table = Table(*split_spec(spec, base), lazy=True)
    if not any({*columns} <= {*map(column_key, row.cells)} for row in table.sheet.rows[:100]):
        return None
    return table if all(map(table.has, columns)) else None


def in_code_page(spec: str, base: Path) -> bool:
    """Whether "FILE" or "FILE:NAME" is text in some encoding other than Unicode."""
    path, _ = split_spec(spec, base)
    return is_table(spec, base) and not is_workbook(path) and not is_unicode(path)


def recognise(path: Path) -> Opener:
    """The opener for a file, by its first bytes and then by its suffix."""
    with reading(path):
        marks = (".zarray", ".zgroup", "zarr.json")
        if ".zarr" in path.suffixes or any((path / mark).exists() for mark in marks):
            raise Unusable(f"is {_ZARR}")
        if file_size(path) == 0:
            raise Unusable("is empty; copy or write the file again")
        with path.open("rb") as file:
            stored = file.read(4104)
        if opener := _binary(stored):
            return open_table if opener is open_npz and is_workbook(path) else opener
        if order := _record_order(path):
            raise Unusable(f"is {_FORTRAN.format(order)}")
        with open_unpacked(path) as file:
            head = file.read(4104)
        if _binary(head):
            raise Unusable("is a compressed binary file; unpack it first")
        for magic, refusal in _REFUSED.items():
            if head.startswith(magic):
                raise Unusable(f"is {refusal}")
        suffix = path.suffix.lower()
        if b"%matrixmarket" in head.replace(b"\0", b"").lower() or suffix == ".mtx":
            return MatrixMarketSource
        if suffix in _BINARY_SUFFIXES or head.startswith(b"MATLAB 5.0"):
            raise Damaged(f"it does not begin like a {suffix} file")
        if suffix == ".mat" and b"\0" in head:
            raise Unusable("is damaged, or a MATLAB version 4 file; save it again with -v7")
        return open_table


def _binary(head: bytes) -> Opener | None:
    for magic, opener in _MAGIC.items():
        if head.startswith(magic):
            return opener
    if head[124:128] in (b"\0\x01IM", b"\x01\0MI"):
        return open_matlab5
    if head.startswith(b"MATLAB 7.3"):
        return open_matlab73
    if any(head.startswith(_HDF5, block) for block in (512, 1024, 2048, 4096)):
        return open_hdf5
    return open_petsc if index_width(head) else None


def _record_order(path: Path) -> str | None:
    """The byte order, if the first and last records each have their length at both ends."""
    with path.open("rb") as file:
        data = Window(file, 0, file_size(path))
        for order in "<>" if data.size > 8 else "":
            marks = [data.at(0, 4), data.at(data.size - 4, 4)]
            first, last = (struct.unpack(f"{order}I", mark)[0] for mark in marks)
            fit = min(first, last) > 0 and max(first, last) + 8 <= data.size and b"\0" in marks[0]
            if fit and [data.at(4 + first, 4), data.at(data.size - 8 - last, 4)] == marks:
                return order
    return None
