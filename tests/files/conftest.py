"""A writer for every array format. Each takes a folder and an array, and returns the spec."""

import gzip
import struct
from functools import partial

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

from distflex._files import open_array


def read_labels(spec, folder, count):
    """The labels in a file, where `count` are needed."""
    with open_array(spec, folder, labels=True, sizes=(count,)) as source:
        names, codes = source.labels, source.read().ravel()
    return [names[int(code)] if code >= 0 else "" for code in codes]


def npy(folder, array, order="C", dtype="f8"):
    np.save(folder / "a.npy", np.asarray(array, dtype, order=order))
    return "a.npy"


def npz(folder, array, save=np.savez, order="C"):
    save(folder / "a.npz", other=np.arange(3), A=np.asarray(array, order=order))
    return "a.npz:A"


def sparse_npz(folder, array, layout, compressed=True):
    matrix = scipy.sparse.csr_matrix(array)
    matrix = matrix.tobsr((2, 5)) if layout == "bsr" else matrix.asformat(layout)
    scipy.sparse.save_npz(folder / "a.npz", matrix, compressed=compressed)
    return "a.npz"


def matlab5(folder, array, sparse=False, compress=False):
    value = scipy.sparse.csc_matrix(array) if sparse else array
    scipy.io.savemat(folder / "a.mat", {"note": "text", "A": value}, do_compression=compress)
    return "a.mat"


def matlab73(folder, array, sparse=False):
    with h5py.File(folder / "a.mat", "w", userblock_size=512) as file:
        if sparse:
            matrix, node = scipy.sparse.csc_matrix(array), file.create_group("A")
            node.attrs["MATLAB_sparse"] = np.uint64(array.shape[0])
            node["jc"] = matrix.indptr.astype("u8")
            if matrix.nnz:
                node["ir"], node["data"] = matrix.indices.astype("u8"), matrix.data
        else:
            node = file.create_dataset("A", data=array.T, compression="gzip", compression_opts=1)
        node.attrs["MATLAB_class"] = np.bytes_("double")
    with open(folder / "a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    return "a.mat"


def netcdf(folder, array, model, records=False):
    with netCDF4.Dataset(folder / "a.nc", "w", format=model) as file:
        names = [f"d{i}" for i in range(array.ndim)]
        for name, size in zip(names, array.shape, strict=True):
            file.createDimension(name, None if records and name == "d0" else size)
        file.createVariable("d0", "i2", "d0")[:] = np.arange(len(array))
        file.createVariable("A", "f8", names)[:] = array
    return "a.nc"


def hdf5(folder, array, **options):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("deep/er/A", data=array, **options)
    return "a.h5:/deep/er/A"


def hdf5_sparse(folder, array, layout):
    matrix = scipy.sparse.csr_matrix(array).asformat(layout)
    with h5py.File(folder / "a.h5", "w") as file:
        for name in ("data", "indices", "indptr"):
            file[f"A/{name}"] = getattr(matrix, name)
        file["A"].attrs["shape"] = matrix.shape
    return "a.h5"


def matrix_market(folder, array, sparse=True, packed=False):
    path = folder / "a.mtx"
    scipy.io.mmwrite(path, scipy.sparse.coo_matrix(array) if sparse else array)
    if packed:
        path.write_bytes(gzip.compress(path.read_bytes(), 1))
    return "a.mtx"


def petsc(folder, array, index=">i4", sparse=True):
    if sparse:
        csr = scipy.sparse.csr_matrix(array)
        integers = np.r_[1211216, array.shape, csr.nnz, np.diff(csr.indptr), csr.indices]
        values = csr.data
    else:
        integers, values = np.r_[1211216, array.shape, -1], array
    (folder / "a.dat").write_bytes(
        integers.astype(index).tobytes() + values.astype(">f8").tobytes()
    )
    return "a.dat"


def tiff(folder, array, dtype="f4", **options):
    tifffile.imwrite(folder / "a.tif", array.astype(dtype), photometric="minisblack", **options)
    return "a.tif"


def pillow(folder, array, name, dtype="u1", mode=None, **options):
    image = Image.fromarray(array.astype(dtype))
    (image.convert(mode) if mode else image).save(folder / name, **options)
    return name


def text(folder, array):
    np.savetxt(folder / "a.txt", array)
    return "a.txt"


def big_endian_matlab5(folder, array):
    """A double matrix whose values are stored as bytes, as MATLAB does for small integers."""

    def element(code, data):
        return struct.pack(">II", code, len(data)) + data + bytes(-len(data) % 8)

    body = element(6, struct.pack(">II", 6, 0)) + element(5, struct.pack(">ii", *array.shape))
    body += element(1, b"A") + element(2, array.astype("u1").tobytes("F"))
    (folder / "a.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\x01\0MI" + element(14, body))
    return "a.mat"


ANY_RANK = {
    "npy": npy,
    "npy-fortran": partial(npy, order="F", dtype=">f4"),
    "npy-integer": partial(npy, dtype=">u2"),
    "npz": npz,
    "npz-compressed": partial(npz, save=np.savez_compressed, order="F"),
    "mat5": matlab5,
    "mat5-compressed": partial(matlab5, compress=True),
    "mat73": matlab73,
    "nc-classic": partial(netcdf, model="NETCDF3_CLASSIC"),
    "nc-64bit": partial(netcdf, model="NETCDF3_64BIT_OFFSET", records=True),
    "nc-cdf5": partial(netcdf, model="NETCDF3_64BIT_DATA", records=True),
    "nc4": partial(netcdf, model="NETCDF4"),
    "h5": hdf5,
    "h5-chunked": partial(hdf5, chunks=True, dtype=">i4"),
    "tiff": partial(tiff, byteorder=">"),
    "tiff-deflate": partial(tiff, dtype="u2", compression="zlib"),
}
MATRIX_ONLY = {
    **{f"npz-{x}": partial(sparse_npz, layout=x) for x in ("csr", "csc", "coo", "bsr", "dia")},
    "npz-csr-stored": partial(sparse_npz, layout="csr", compressed=False),
    "mat5-sparse": partial(matlab5, sparse=True),
    "mat5-sparse-compressed": partial(matlab5, sparse=True, compress=True),
    "mat5-big-endian": big_endian_matlab5,
    "mat73-sparse": partial(matlab73, sparse=True),
    "h5-csr": partial(hdf5_sparse, layout="csr"),
    "h5-csc": partial(hdf5_sparse, layout="csc"),
    "mtx": matrix_market,
    "mtx-gz": partial(matrix_market, packed=True),
    "mtx-array": partial(matrix_market, sparse=False),
    "petsc": petsc,
    "petsc-64": partial(petsc, index=">i8"),
    "petsc-dense": partial(petsc, sparse=False),
    "png": partial(pillow, name="a.png"),
    "png-16": partial(pillow, name="a.png", dtype="u2"),
    "png-rgba": partial(pillow, name="a.png", mode="RGBA"),
    "png-palette": partial(pillow, name="a.png", mode="P"),
    "tiff-rgb": partial(pillow, name="a.tif", mode="RGB"),
    "tiff-lzw": partial(pillow, name="a.tif", dtype="u2", compression="tiff_lzw"),
    "text": text,
}
WRITERS = ANY_RANK | MATRIX_ONLY


def pytest_generate_tests(metafunc):
    choices = {
        "any_format": list(WRITERS),
        "binary_format": [name for name in WRITERS if name != "text"],
        "volume_format": list(ANY_RANK),
    }
    for argument, names in choices.items():
        if argument in metafunc.fixturenames:
            metafunc.parametrize(argument, names)


@pytest.fixture
def write(tmp_path):
    return lambda name, array: WRITERS[name](tmp_path, array)


@pytest.fixture
def matrix():
    """Small whole numbers, which every format holds exactly, with empty rows and columns."""
    rng = np.random.default_rng(0)
    array = rng.integers(1, 200, (14, 25)) * (rng.random((14, 25)) < 0.4) * 1.0
    array[[0, 6, 13]] = array[:, [0, 7, 24]] = 0
    return array
