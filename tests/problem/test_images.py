"""Colour, the free boundary and the warnings about borders, against dense solves."""

import itertools

import numpy as np
import pytest
import pywt
from scipy import ndimage, signal

from distflex import InputError, solve
from tests import convex
from tests.dense import distance
from tests.pictures import PSF, dense_blur, landscape, noisy, ridge

pytestmark = pytest.mark.filterwarnings("ignore::distflex.ResultWarning")

RIDGE = {"smooth": {"alpha": 0.05}, "solver": {"tolerance": 1e-12}}
VARIATION = {"total_variation": True}
MOTION = np.eye(7) / 7


def random(*shape):
    return np.random.default_rng(sum(shape)).random(shape)


def rms(x):
    return np.sqrt(np.mean(x**2))


def mention(word, notes):
    return [note for note in notes if word in note]


@pytest.mark.parametrize(
    ("shape", "stated", "axis"),
    [
        ((9, 7, 3), None, 2),
        ((9, 7, 4), None, 2),
        ((9, 7, 6), -1, 2),
        ((3, 9, 7), 0, 0),
        ((9, 3, 7), 1, 1),
        ((9, 7, 1), 2, 2),
    ],
)
def test_each_channel_is_deblurred_by_itself(shape, stated, axis):
    b = random(*shape)
    found = solve({"psf": PSF}, b, grid={"channel_axis": stated}, **RIDGE).solution
    A = dense_blur((9, 7), "reflect")
    assert found.shape == shape
    for channel in range(shape[axis]):
        assert distance(found.take(channel, axis), ridge(A, b.take(channel, axis), 0.05)) < 1e-8


@pytest.mark.parametrize(("shape", "stated"), [((2, 7, 4), False), ((2, 7, 5), None)])
def test_without_channels_the_first_axis_is_a_sequence(shape, stated):
    b = random(*shape)
    found = solve({"psf": PSF}, b, grid={"channel_axis": stated}, **RIDGE)
    A = dense_blur(shape[1:], "reflect")
    assert distance(found.solution, [ridge(A, frame, 0.05) for frame in b]) < 1e-8
    assert not mention("channel_axis", found.summary["notes"])


def test_a_blur_across_what_may_be_colours_is_a_warning():
    found = solve({"psf": PSF}, random(2, 6, 5, 3), **RIDGE)
    assert mention("grid.channel_axis = -1", found.warnings)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_total_variation_does_not_cross_the_channels(as_matrix):
    A = dense_blur((8, 7), "reflect")
    truth = np.stack([landscape((8, 7), seed) + seed for seed in range(3)], axis=-1)
    b = noisy(ndimage.convolve(truth, PSF[:, :, None]), 0.02)
    model = np.kron(A, np.eye(3)) if as_matrix else {"psf": PSF}
    grid = {"shape": b.shape, "channel_axis": 2} if as_matrix else None
    found = solve(model, b, grid=grid, sparse=VARIATION | {"lambda": 0.01}).solution
    for channel in range(3):
        objective = convex.Objective.total_variation(A, b[..., channel].ravel(), 0.01, (8, 7))
        assert objective(found[..., channel]) < 1.003 * objective(objective.minimiser(500))


def test_wavelets_do_not_cross_the_channels():
    b = random(8, 8, 3)
    sparse = {"wavelet": {"name": "haar", "levels": 2}, "lambda": 0.1}
    found = solve({"psf": np.ones((1, 1))}, b, sparse=sparse, solver={"tolerance": 1e-10}).solution
    assert distance(found, np.stack([soft_haar(b[..., c], 0.1) for c in range(3)], -1)) < 1e-6


def soft_haar(image, threshold):
    coefficients, places = pywt.coeffs_to_array(pywt.wavedec2(image, "haar", level=2))
    shrunk = pywt.threshold(coefficients, threshold, "soft")
    return pywt.waverec2(pywt.array_to_coeffs(shrunk, places, "wavedec2"), "haar")


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        ({"psf": PSF}, {"grid": {"channel_axis": 3}}, "has 3 axes"),
        ({"psf": PSF}, {"grid": {"channel_axis": True}}, "or false"),
        ({"psf": np.ones((3, 3, 3))}, {"grid": {"channel_axis": 2}}, "one PSF for all"),
        (np.eye(90), {"grid": {"channel_axis": 0}}, "grid.shape"),
        (np.eye(90), {"grid": {"shape": (90,), "channel_axis": 0}}, "two or more axes"),
    ],
)
def test_a_channel_axis_that_cannot_work_is_refused(model, given, message):
    with pytest.raises(InputError, match=message):
        solve(model, random(6, 5, 3), **given)


# With PSF's shape of 3 by 4, the picture lies here in the scene.
FRAME = np.s_[1:-1, 1:-2]
FREE = {"psf": PSF, "boundary": "free"}


def test_a_free_boundary_solves_for_the_larger_scene(tmp_path):
    b = random(9, 7)
    b[0, 3] = np.nan
    mean = random(9, 7) ** 2
    truth = 1 - mean
    seen = []
    given = {
        "sigma": 0.1,
        "smooth": {"mean": mean, "sigma": 2},
        "output": {"sd": True, "figure": False},
        "solver": {"tolerance": 1e-12},
        "truth": truth,
        "directory": tmp_path,
    }
    found = solve(FREE, b, callback=lambda progress: seen.append(progress.solution), **given)

    present = np.isfinite(b.ravel())
    A = dense_blur((11, 10), "valid")[present]
    prior = np.pad(mean, [(1, 1), (1, 2)], "edge").ravel()
    covariance = np.linalg.inv(A.T @ A / 0.1**2 + np.eye(110) / 2**2)
    scene = prior + covariance @ A.T @ (b.ravel()[present] - A @ prior) / 0.1**2
    expected = scene.reshape(11, 10)[FRAME]
    assert found.solution.shape == found.sd.shape == seen[-1].shape == b.shape
    assert distance(found.solution, expected) < 1e-7
    assert distance(found.fitted[present], A @ scene) < 1e-7
    assert distance(found.sd, np.sqrt(np.diag(covariance)).reshape(11, 10)[FRAME]) < 0.02
    assert found.summary["error"] == pytest.approx(distance(expected, truth))
    again = solve(FREE, b, resume=True, **given)
    np.testing.assert_array_equal(again.solution, found.solution)


def test_a_free_boundary_gives_the_lasso_of_the_larger_scene():
    A = dense_blur((11, 10), "valid")
    b = noisy(A @ convex.points(110, 8, np.random.default_rng(0)), 0.01)
    found = solve(FREE, b.reshape(9, 7), sparse={"lambda": 0.002, "lower": 0}).solution
    expected = convex.Objective(A, b, 0.002, lower=0).minimiser()
    assert distance(found, expected.reshape(11, 10)[FRAME]) < 1e-3


def test_a_free_boundary_gives_the_total_variation_of_the_larger_scene():
    A = dense_blur((14, 13), "valid")
    b = noisy(A @ landscape((14, 13)).ravel(), 0.01)
    found = solve(FREE, b.reshape(12, 10), sparse=VARIATION | {"lambda": 0.002}).solution
    expected = convex.Objective.total_variation(A, b, 0.002, (14, 13)).minimiser(1000)
    assert distance(found, expected.reshape(14, 13)[FRAME]) < 0.01


@pytest.mark.parametrize(
    "given",
    [
        {"sparse": {"groups": np.arange(63) // 3}},
        {"sparse": {"lambda": "optimal"}, "truth": np.ones(63)},
        {"output": {"regions": np.arange(63) // 30}},
        {"method": "hybrid-gmres"},
    ],
)
def test_what_needs_the_scene_beyond_the_frame_is_refused(given):
    with pytest.raises(InputError, match=r"beyond the frame|square"):
        solve(FREE, random(9, 7), **given)


def test_a_crop_gets_a_warning_whose_remedy_works():
    scene = landscape((46, 46), seed=4)
    truth = scene[3:-3, 3:-3]
    b = noisy(signal.convolve(scene, MOTION, "valid"), 0.002)
    ringing = solve({"psf": MOTION}, b, sigma=0.002)
    (warning,) = mention("along the border", ringing.warnings)
    assert warning.endswith('model.boundary = "free"')
    free = solve({"psf": MOTION, "boundary": "free"}, b, sigma=0.002, sparse=VARIATION)
    assert not free.warnings
    assert rms(free.solution - truth) < 0.3 * rms(ringing.solution - truth)


@pytest.mark.parametrize(
    ("boundary", "mode"), [("zero", "constant"), ("reflexive", "reflect"), ("periodic", "wrap")]
)
def test_the_right_boundary_gets_no_warning(boundary, mode):
    for seed, (size, psf) in enumerate(itertools.product((12, 40), (PSF, MOTION))):
        b = noisy(ndimage.convolve(landscape((size, size), seed), psf, mode=mode), 0.005)
        b[5, 5] = np.nan
        found = solve({"psf": psf, "boundary": boundary}, b, sigma=0.005, max_iterations=60)
        assert not mention("border", found.warnings)


@pytest.mark.parametrize(
    ("wavelet", "boundary", "is_said"),
    [("db4", "reflexive", True), ("db4", "periodic", False), ("haar", "reflexive", False)],
)
def test_wavelets_that_join_opposite_borders_say_so(wavelet, boundary, is_said):
    sparse = {"wavelet": {"name": wavelet}, "lambda": 0.1}
    found = solve({"psf": PSF, "boundary": boundary}, random(16, 16), sparse=sparse)
    assert bool(mention("opposite borders", found.summary["notes"])) == is_said
