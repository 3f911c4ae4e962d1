"""Colour files and the free boundary on several ranks, some with empty shares, and resumed."""

import numpy as np
import pytest
from mpi4py import MPI
from PIL import Image
from scipy import signal

from distflex import InputError, solve
from mpi_tests.cases import stop_at
from mpi_tests.harness import on_ranks
from tests import convex
from tests.dense import distance
from tests.pictures import PSF, dense_blur, landscape, noisy, ridge

FREE = {"psf": PSF, "boundary": "free"}
# On four ranks, the scene's five rows leave two of the ranks with none of the picture.
COLOURS = np.random.default_rng(0).integers(0, 256, (3, 7, 3), np.uint8)
MEAN = np.random.default_rng(1).uniform(0, 255, COLOURS.shape)
SCENES = np.stack([landscape((12, 11), seed) for seed in range(3)], axis=-1)
BLURRED = noisy(signal.convolve(SCENES, PSF[:, :, None], "valid"), 0.01)
RIDGE = {"smooth": {"alpha": 0.05}, "solver": {"tolerance": 1e-12}}
VARIATION = {"sparse": {"total_variation": True, "lambda": 0.002}, "output": {"figure": False}}


def crop_warnings():
    motion = np.eye(7) / 7
    b = noisy(signal.convolve(landscape((46, 46), seed=4), motion, "valid"), 0.002)
    return solve({"psf": motion, "boundary": "zero"}, b, sigma=0.002, max_iterations=20).warnings


def begin(folder):
    if MPI.COMM_WORLD.rank == 0:
        Image.fromarray(COLOURS).save(folder / "colours.png")
    MPI.COMM_WORLD.Barrier()
    found = {"warnings": crop_warnings()}
    with_mean = RIDGE | {"smooth": {"alpha": 0.05, "mean": MEAN}}
    found["file"] = solve(FREE, str(folder / "colours.png"), **with_mean).solution
    planes = np.moveaxis(COLOURS, 2, 0)
    found["planes"] = solve({"psf": PSF}, planes, grid={"channel_axis": 0}, **RIDGE).solution
    stopped = solve(FREE, BLURRED, directory=folder / "run", callback=stop_at(6), **VARIATION)
    found["status"] = stopped.status
    return found


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("images")


def test_a_colour_file_with_a_free_boundary(folder):
    found = on_ranks(4, begin, folder)["file"]
    A = dense_blur((5, 10), "valid")
    for channel in range(3):
        mean = np.pad(MEAN[..., channel], [(1, 1), (1, 2)], "edge").ravel()
        scene = mean + ridge(A, COLOURS[..., channel].ravel() - A @ mean, 0.05)
        assert distance(found[..., channel], scene.reshape(5, 10)[1:-1, 1:-2]) < 1e-8


def test_channels_along_the_axis_that_is_shared_out(folder):
    A = dense_blur((3, 7), "reflect")
    expected = [ridge(A, COLOURS[..., channel], 0.05) for channel in range(3)]
    assert distance(on_ranks(4, begin, folder)["planes"], expected) < 1e-8


@pytest.mark.filterwarnings("ignore::distflex.ResultWarning")
def test_the_border_is_judged_alike_on_any_rank_count(folder):
    (warning,) = (text for text in crop_warnings() if "border" in text)
    assert warning in on_ranks(4, begin, folder)["warnings"]


def test_a_stopped_run_resumes_on_one_rank_with_the_same_channels(folder):
    assert on_ranks(4, begin, folder)["status"] == "interrupted"
    given = VARIATION | {"directory": folder / "run", "resume": True}
    with pytest.raises(InputError, match="grid changed"):
        solve({"psf": PSF, "boundary": "zero"}, BLURRED, **given)
    with pytest.raises(InputError, match=r"grid\.channel_axis"):
        solve(FREE | {"psf": PSF[:, :, None]}, BLURRED, **given)
    found = solve(FREE, BLURRED, **given).solution
    A = dense_blur((12, 11), "valid")
    for channel in range(3):
        b = BLURRED[..., channel].ravel()
        scene = convex.Objective.total_variation(A, b, 0.002, (12, 11)).minimiser(1000)
        assert distance(found[..., channel], scene.reshape(12, 11)[1:-1, 1:-2]) < 0.01
