"""What is particular to each format: names, metadata and refusals."""

import io
import struct

import h5py
import imagecodecs
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

from distflex._errors import InputError
from distflex._files import InputFiles, open_array, split_spec
from tests.files.conftest import read_labels


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def load(tmp_path):
    def read(spec):
        with open_array(spec, tmp_path) as source:
            return source.read()

    return read


def test_split_spec(tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    odd = tmp_path / "in" / "12:00.nc"
    odd.touch()
    monkeypatch.setenv("HOME", str(tmp_path / "in"))
    assert split_spec("in/12:00.nc", tmp_path) == (odd, None)
    assert split_spec("in\\12:00.nc:a:b", tmp_path) == (odd, "a:b")
    assert split_spec("~/12:00.nc:g/x", tmp_path / "elsewhere") == (odd, "g/x")
    assert split_spec("absent.mat:H", tmp_path) == (tmp_path / "absent.mat", "H")


def test_names_and_unreadable_paths(load, tmp_path):
    np.savez("a.npz", flux=[1], sigma=[2])
    (tmp_path / "a.npz").rename("a.csv")
    assert load("a.csv:sigma") == [2]
    for spec, message in {
        "a.csv": "several arrays .'flux', 'sigma'",
        "a.csv:Sigm": "did you mean 'sigma'",
        "b.csv": "b.csv does not exist",
        ".": "is a directory",
        "": "not a file name",
    }.items():
        with pytest.raises(InputError, match=message):
            load(spec)


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_packing_and_coordinates(model, tmp_path):
    with netCDF4.Dataset("a.nc", "w", format=model) as file:
        for name, size in {"time": 2, "cell": 3, "two": 2}.items():
            file.createDimension(name, size)
        time = file.createVariable("time", "f8", "time")
        time[:] = [3, 6]
        time.setncatts({"units": "hours since 2020-01-01", "bounds": "edges"})
        file.createVariable("edges", "f8", ("time", "two"))
        file.createVariable("lat", "f4", "cell")[:] = [10, 20, 30]
        flux = file.createVariable("flux", "i2", ("time", "cell"), fill_value=-9)
        flux[:] = [[1, -9, 3], [-8, 5, 30001]]
        flux.setncatts({"scale_factor": np.float32(0.1), "add_offset": 1e6, "units": "ppb"})
        flux.missing_value = np.int16(-8)
    with open_array("a.nc", tmp_path) as source:
        expected = np.array([[1, np.nan, 3], [np.nan, 5, 30001]]) * float(np.float32(0.1)) + 1e6
        np.testing.assert_array_equal(source.read(), expected)
        assert (source.dims, source.units) == (("time", "cell"), "ppb")
    with InputFiles().array("a.nc") as array:
        assert [(other.name, axes) for other, axes in array.companions] == [
            ("time", (0,)),
            ("lat", (1,)),
        ]
        assert array.positions()["lat"].values.tolist() == [10, 20, 30]
        assert array.times(0).stamps.tolist() == [18262 * 24 + 3, 18262 * 24 + 6]
    with open_array("a.nc:edges", tmp_path) as source:
        assert np.isnan(source.read()).all()


def test_netcdf4_variable_with_unwritten_records(load):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", None)
        file.createVariable("b", "f4", "time")[:2] = [1, 2]
        file.createVariable("time", "f8", "time")[:] = [0, 1, 2]
    np.testing.assert_array_equal(load("a.nc"), [1, 2, np.nan])


def test_netcdf4_open_elsewhere_in_the_process(load, write, matrix):
    spec = write("nc4", matrix)
    with h5py.File(spec):
        np.testing.assert_array_equal(load(spec), matrix)


@pytest.mark.parametrize("compress", [False, True])
def test_matlab_classes(compress, load):
    mask = np.eye(3, 9, dtype=bool)
    good = {"mask": mask, "thin": scipy.sparse.csc_matrix(mask), "empty": np.zeros((0, 3))}
    bad = {"complex": [1j], "text": "abc", "cell": np.array([1, "a"], object), "struct": {"x": 1}}
    scipy.io.savemat("a.mat", good | bad, do_compression=compress)
    for name in good:
        expected = scipy.io.loadmat("a.mat")[name]
        expected = expected.toarray() if name == "thin" else expected
        np.testing.assert_array_equal(load(f"a.mat:{name}"), expected.astype(float), strict=True)
    for name in bad:
        with pytest.raises(InputError, match=f"a.mat:{name} holds (a )?{name}"):
            load(f"a.mat:{name}")


def test_matlab73_cells_and_empty_arrays(write, load, tmp_path):
    with h5py.File(write("mat73", np.ones((2, 2))), "r+") as file:

        def add(name, data, kind):
            file[name] = data
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name]

        words = [
            add(f"#refs#/{w}", np.array([[ord(c)] for c in w], "u2"), "char") for w in ("é", "ab")
        ]
        add("names", np.array([[word.ref for word in words]], h5py.ref_dtype), "cell")
        add("empty", np.array([0, 3], "u8"), "double").attrs["MATLAB_empty"] = 1
    assert read_labels("a.mat:names", tmp_path, 2) == ["é", "ab"]
    assert load("a.mat:empty").shape == (0, 3)
    with pytest.raises(InputError, match="cell array"):
        load("a.mat:names")


def test_pickles_are_refused(tmp_path):
    np.save("a.npy", np.array(["a", None], object))
    with pytest.raises(InputError, match="pickled"):
        read_labels("a.npy", tmp_path, 2)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric"])
def test_matrix_market_symmetry(sparse, symmetry, matrix, load):
    square = matrix[:, :14] + (1 if symmetry == "symmetric" else -1) * matrix[:, :14].T
    scipy.io.mmwrite(
        "a.mtx", scipy.sparse.coo_matrix(square) if sparse else square, symmetry=symmetry
    )
    np.testing.assert_array_equal(load("a.mtx"), square)


@pytest.mark.parametrize("ending", ["\n", "  \n"])
@pytest.mark.parametrize("name", ["mtx", "mtx-array"])
def test_matrix_market_with_an_empty_last_line(name, ending, write, matrix, load):
    with open(write(name, matrix), "a") as file:
        file.write(ending)
    np.testing.assert_array_equal(load("a.mtx"), matrix)


def test_matrix_market_pattern(load, tmp_path):
    text = "%%MatrixMarket matrix coordinate pattern general\r\n%\r\n2 2 2\r\n1 2\r\n\r\n2 2\r\n"
    (tmp_path / "a.mtx").write_bytes(text.encode("utf-16"))
    assert load("a.mtx").tolist() == [[0, 1], [0, 1]]


@pytest.mark.parametrize("header", [">ii", ">qq", ">iq"])
def test_petsc_vector(header, load, tmp_path):
    (tmp_path / "b").write_bytes(struct.pack(header + "dd", 1211214, 2, 1.5, -2))
    assert load("b").tolist() == [1.5, -2]
    (tmp_path / "b").write_bytes(struct.pack(header + "dddd", 1211214, 2, 1.5, 0, -2, 0))
    with pytest.raises(InputError, match="complex"):
        load("b")


@pytest.mark.parametrize("parts", [1, 2, 5])
@pytest.mark.parametrize(
    ("indices", "indptr", "message"),
    [
        ([0, 1, 3], [0, 1, 2, 3], "outside"),
        ([0, -1, 2], [0, 1, 2, 3], "outside"),
        ([0, 1, 2], [0, 2, 1, 3], "decrease"),
        ([0, 1, 2], [0, 1, 2, 0], "decrease"),
        ([0, 1, 2], [1, 1, 2, 3], "start at 0"),
        ([0, 1, 2], [0, 1, 2, 4], "4 entries"),
    ],
)
def test_broken_sparse_structure(indices, indptr, message, parts, tmp_path):
    np.savez("a.npz", format="csr", shape=(3, 3), data=[1, 2, 3], indices=indices, indptr=indptr)
    with pytest.raises(InputError, match=message), open_array("a.npz", tmp_path) as source:
        for part in range(parts):
            list(source.entries(part, parts))


def test_absurd_sizes_are_refused_on_opening(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    (tmp_path / "a.dat").write_bytes(struct.pack(">qqd", 1211214, 10**12, 1))
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix array real general\n999999 999999\n1\n")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("A", (10**6, 10**6), "f8", chunks=(9, 9))
    for name in ("a.npy", "a.dat", "a.mtx", "a.h5"):
        with pytest.raises(InputError, match=f"{name}.*bytes"):
            open_array(name, tmp_path)


RGB = np.random.default_rng(0).integers(0, 256, (4, 5, 3), np.uint8)
DEEP_RGB = 256 * RGB.astype(np.uint16) + 7


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("mode", ["RGB", "RGBA", "P"])
def test_colour_is_a_last_axis(name, mode, load):
    image = Image.fromarray(RGB).convert(mode)
    image.save(name)
    np.testing.assert_array_equal(load(name), np.asarray(image.convert("RGB")))


def test_colour_keeps_16_bits_in_any_arrangement(load, tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(DEEP_RGB))
    planes = np.moveaxis(DEEP_RGB, 2, 0)
    tifffile.imwrite("a.tif", planes, photometric="rgb", planarconfig="separate")
    for name in ("a.png", "a.tif"):
        np.testing.assert_array_equal(load(name), DEEP_RGB)
    starts_black = np.array([0 * DEEP_RGB, DEEP_RGB])
    tifffile.imwrite("stack.tif", starts_black, photometric="rgb")
    np.testing.assert_array_equal(load("stack.tif"), starts_black)


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
@pytest.mark.parametrize("colour", [(200, 90, 30), 120])
def test_jpeg_compression(name, colour, load):
    exact = np.full((16, 24, 3) if np.ndim(colour) else (16, 24), colour, np.uint8)
    if name == "a.jpg":
        Image.fromarray(exact).save(name, quality=95)
    else:
        tifffile.imwrite(name, exact, compression="jpeg")
    found = load(name)
    assert found.shape == exact.shape
    assert np.abs(found - exact).max() <= 2


def test_cut_off_jpeg(load, tmp_path):
    Image.fromarray(np.tile(RGB, (20, 20, 1))).save("a.jpg")
    (tmp_path / "a.jpg").write_bytes((tmp_path / "a.jpg").read_bytes()[:2000])
    with pytest.raises(InputError, match=r"a\.jpg.*cut off"):
        load("a.jpg")


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_other_colour_spaces_are_refused(name, load):
    Image.fromarray(RGB).convert("CMYK").save(name)
    with pytest.raises(InputError, match="convert it to RGB"):
        load(name)


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"compression": "zlib"}])
def test_cut_off_tiff_stack(options, load, tmp_path):
    tifffile.imwrite("a.tif", np.ones((6, 20, 20), "u2"), **options)
    data = (tmp_path / "a.tif").read_bytes()
    (tmp_path / "a.tif").write_bytes(data[: len(data) // 2])
    with pytest.raises(InputError, match="cut off"):
        load("a.tif")


def test_labels_from_arrays(tmp_path):
    words = ["north", "Québec", "01"]
    np.save("a.npy", words)
    scipy.io.savemat("a.mat", {"cells": np.array(words, object), "rows": words})
    with h5py.File("a.h5", "w") as file:
        file["names"] = words
    with netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("cell", 3)
        file.createDimension("letter", 8)
        letters = np.array([word.encode() for word in words], "S8").view("S1").reshape(3, 8)
        file.createVariable("names", "S1", ("cell", "letter"))[:] = letters
    for spec in ("a.npy", "a.mat:cells", "a.mat:rows", "a.h5", "a.nc"):
        assert read_labels(spec, tmp_path, 3) == words


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
def test_default_fill_of_a_netcdf4_file_without_marks(dtype, load):
    fill = netCDF4.default_fillvals[dtype]
    with h5py.File("a.nc", "w") as file:
        file.create_dataset("b", (3,), dtype, fillvalue=fill)[:2] = [1, 2]
    np.testing.assert_array_equal(load("a.nc"), [1, 2, np.nan])


def test_octave_stores_columns_first(load, matrix):
    with h5py.File("a.h5", "w") as file:
        for name, array in {"A": matrix, "S": matrix[:, :14]}.items():
            file[f"{name}/type"], file[f"{name}/value"] = np.bytes_("matrix"), array.T
            file[name].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    np.testing.assert_array_equal(load("a.h5:A/value"), matrix)
    np.testing.assert_array_equal(load("a.h5:S"), matrix[:, :14])
    with pytest.raises(InputError, match=r'Octave.*"a\.h5:S"'):
        load("a.h5:S/value")


@pytest.mark.parametrize("options", [{}, {"compression": "lzw", "predictor": True}])
def test_geotiff_scale_and_nodata(options, tmp_path):
    items = {"scale": 0.5, "offset": 10, "unittype": "ppb"}
    xml = "".join(f'<Item name="x" sample="0" role="{k}">{v}</Item>' for k, v in items.items())
    tags = [(42112, "s", 0, f"<GDALMetadata>{xml}</GDALMetadata>"), (42113, "s", 0, "-3.4e+38")]
    tifffile.imwrite("a.tif", np.array([[2, -3.4e38]], "f4"), extratags=tags, **options)
    with open_array("a.tif", tmp_path) as source:
        np.testing.assert_array_equal(source.read(), [[11, np.nan]])
        assert source.units == "ppb"


def test_a_square_array_from_julia_is_refused(load):
    with h5py.File("a.jld", "w", userblock_size=512) as file:
        file["A"] = np.eye(3)
    with open("a.jld", "r+b") as file:
        file.write(b"HDF5-based Julia Data Format")
    with pytest.raises(InputError, match="transposed"):
        load("a.jld")


def test_esri_grid_with_nodata(load, tmp_path):
    head = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9\n"
    (tmp_path / "a.asc").write_text(head + "1 -9 3\n4 5 6\n")
    np.testing.assert_array_equal(load("a.asc"), [[1, np.nan, 3], [4, 5, 6]])
    (tmp_path / "a.asc").write_text(head.replace("nrows 2", "nrows 3") + "1 -9 3\n4 5 6\n")
    with pytest.raises(InputError, match="cut off"):
        load("a.asc")


def test_petsc_files_of_other_types(load, tmp_path):
    def vector(values):
        (tmp_path / "b").write_bytes(struct.pack(">ii", 1211214, len(values)) + values.tobytes())
        return load("b")

    x = np.random.default_rng(0).normal(size=40)
    for values, kind in [(x, "f4"), (x, "c8"), (x + 1j * x[::-1], "c8"), (x, "c16")]:
        with pytest.raises(InputError, match="single precision" if kind == "f4" else "complex"):
            vector(values.astype(f">{kind}"))
    for values in (x, x.astype("f4"), x.astype("f2"), x.round(1), (1e6 * x).round(), 1e-9 * x):
        np.testing.assert_array_equal(vector(values.astype(">f8")), values)


def test_other_formats_are_named_with_their_conversion(load, tmp_path):
    (tmp_path / "a.fits").write_bytes(b"SIMPLE  =                    T".ljust(2880))
    (tmp_path / "store").mkdir()
    (tmp_path / "store" / ".zgroup").write_text("{}")
    for name, order in (("little", "<"), ("big", ">")):
        with scipy.io.FortranFile(name, "w", f"{order}u4") as file:
            file.write_record(np.arange(900.0).astype(f"{order}f8"))
    advice = {"a.fits": "FITS.*getdata", "store": "Zarr.*open_zarr", "little": "Fortran.*<f8"}
    for name, message in (advice | {"big": "Fortran.*>f8"}).items():
        with pytest.raises(InputError, match=message):
            load(name)


@pytest.mark.parametrize(
    ("line", "value"),
    [
        *[("1 2 1,5", 1.5), ("1 2 1.5D3", 1500), (" 1  2  +2.5 ", 2.5), ("1 2 -1E-2", -0.01)],
        *[(line, None) for line in ("1 2 3 4", "1 2.5", "1 2 1.5.3", "1 2 2x", "1 2 0.1-10")],
    ],
)
def test_matrix_market_lines_that_scipy_would_misread(line, value, load, tmp_path):
    head = "%%MatrixMarket matrix coordinate real general\n2 3 2\n2 1 7.25\n"
    (tmp_path / "a.mtx").write_text(f"{head}{line}\n")
    if value is None:
        with pytest.raises(InputError, match="not an entry"):
            load("a.mtx")
    else:
        assert load("a.mtx").tolist() == [[0, value, 0], [7.25, 0, 0]]
