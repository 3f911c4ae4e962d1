"""Every format gives back the array that was written: whole, in slices and in parts."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from distflex._errors import InputError
from distflex._files import open_array

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def gather(source, parts):
    """The sum of all parts, and the number of entries in each."""
    total, counts = np.zeros(source.shape), [0] * parts
    for part in range(parts):
        for indices, values in source.entries(part, parts):
            assert values.dtype == np.float64 and len(values) <= 2**18
            assert all(index.dtype == np.int64 for index in indices)
            np.add.at(total, indices, values)
            counts[part] += len(values)
    return total, counts


def check(source, array):
    assert source.shape == array.shape
    np.testing.assert_array_equal(source.read(), array)
    rng = np.random.default_rng(1)
    for _ in range(8):
        box = tuple(slice(*sorted(rng.integers(0, n + 1, 2))) for n in array.shape)
        slab = source.read(box)
        assert slab.flags.c_contiguous and slab.dtype == np.float64
        np.testing.assert_array_equal(slab, array[box])
    for parts in (1, 3, 17):
        np.testing.assert_array_equal(gather(source, parts)[0], array)


def test_matrix(any_format, write, matrix, tmp_path):
    with open_array(write(any_format, matrix), tmp_path) as source:
        check(source, matrix)
        counts = gather(source, 2)[1]
        assert max(counts) < 1.5 * min(counts)


def test_volume(volume_format, write, tmp_path):
    array = np.arange(5.0 * 6 * 7).reshape(5, 6, 7)
    with open_array(write(volume_format, array), tmp_path) as source:
        assert not source.sparse
        check(source, array)


@pytest.mark.parametrize("name", ["mat5-sparse", "mat73-sparse", "npz-csr", "mtx", "petsc"])
def test_all_zero_sparse(name, write, tmp_path):
    with open_array(write(name, np.zeros((4, 6))), tmp_path) as source:
        assert source.sparse
        check(source, np.zeros((4, 6)))


@pytest.mark.parametrize("name", ["npy", "mat5", "mat5-sparse", "nc4", "mtx", "petsc", "text"])
def test_values_that_are_not_finite_are_entries(name, write, matrix, tmp_path):
    matrix[2, 3], matrix[5, 1] = np.nan, -np.inf
    with open_array(write(name, matrix), tmp_path) as source:
        check(source, matrix)


@pytest.mark.parametrize("shape", [(), (0,), (3, 0)])
@pytest.mark.parametrize("name", ["npy", "h5"])
def test_scalars_and_empty_arrays(name, shape, write, tmp_path):
    array = np.full(shape, 2.5)
    with open_array(write(name, array), tmp_path) as source:
        np.testing.assert_array_equal(source.read(), array, strict=True)
        values = [v for part in range(3) for _, chunk in source.entries(part, 3) for v in chunk]
        assert values == array.ravel().tolist()


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "name",
    [
        *("npy", "npy-fortran", "npz", "npz-compressed", "npz-csr", "npz-coo", "mat5"),
        *("mat5-compressed", "mat5-sparse-compressed", "mat73", "nc-64bit", "h5", "petsc", "tiff"),
    ],
)
def test_large_arrays_are_streamed(name, write, tmp_path):
    array = (np.arange(2_400_000.0) % 251 + 1).reshape(1200, 2000)
    with open_array(write(name, array), tmp_path) as source:
        for box in (np.s_[700:705, :], np.s_[:, 1990:1993]):
            assert peak_bytes(lambda box=box: source.read(box)) < 8e6 < array.nbytes / 2
            np.testing.assert_array_equal(source.read(box), array[box])
        assert peak_bytes(lambda: sum(1 for _ in source.entries())) < 14e6
        count = 0
        for part in range(3):
            for indices, values in source.entries(part, 3):
                assert np.array_equal(array[indices], values)
                count += len(values)
        assert count == array.size


@pytest.mark.parametrize("name", ["mtx", "mtx-gz", "mtx-array", "petsc", "npz-csr", "h5-csr"])
def test_many_rows(name, write, tmp_path):
    array = np.random.default_rng(2).integers(0, 2, (140_000, 2)) * 0.25
    with open_array(write(name, array), tmp_path) as source:
        np.testing.assert_array_equal(gather(source, 3)[0], array)
        np.testing.assert_array_equal(source.read(np.s_[65_536:131_080, :]), array[65_536:131_080])


def test_cut_off_files(binary_format, write, matrix, tmp_path, capfd):
    spec = write(binary_format, matrix)
    path = tmp_path / spec.partition(":")[0]
    data = path.read_bytes()
    for size in (0, 3, 30, len(data) // 3, len(data) // 2, len(data) - 24):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match=path.name), open_array(spec, tmp_path) as source:
            gather(source, 2)
    assert capfd.readouterr().err == ""


def test_damaged_bytes_give_a_result_or_an_input_error(any_format, write, matrix, tmp_path, capfd):
    spec = write(any_format, matrix)
    path = tmp_path / spec.partition(":")[0]
    data = path.read_bytes()
    rng = np.random.default_rng(3)
    for _ in range(12):
        damaged = bytearray(data)
        damaged[rng.integers(min(len(data), 400))] = rng.integers(256)
        path.write_bytes(damaged)
        try:
            with open_array(spec, tmp_path) as source:
                source.read(tuple(slice(0, 30) for _ in source.shape))
        except InputError as error:
            assert path.name in str(error) and "\n" not in str(error)
    assert capfd.readouterr().err == ""


@pytest.mark.slow
def test_our_parsers_survive_fuzzing():
    formats = ["mat5-sparse", "mat5-compressed", "nc-cdf5", "mtx", "petsc", "npz-csr", "geotiff"]
    words = [sys.executable, "-m", "tests.files.fuzz", "50", *formats, "csv", "csv-digits"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=200, cwd=ROOT)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize("name", ["mat5-compressed", "npz-compressed"])
def test_checksums_of_streamed_data(name, write, tmp_path, monkeypatch):
    monkeypatch.setattr("distflex._files.formats.streams.SMALL", 2**20)
    array = np.random.default_rng(4).integers(0, 2**52, (600, 500)).astype(float)
    spec = write(name, array)
    path = tmp_path / spec.partition(":")[0]
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="damaged"), open_array(spec, tmp_path) as source:
        source.read()
