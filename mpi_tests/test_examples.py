"""The generated problems: the same on any rank count, with the right models and answers."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import ndimage, signal, special

import distflex
from distflex._examples import EXAMPLES, build_example, example_job, psfs
from distflex._examples.stars import _CORNERS
from distflex._run.execute import teamwork
from mpi_tests.harness import on_ranks

SMALL = {"size": 22, "angles": 7, "cells": 60, "steps": 12, "observations": 150, "footprint": 200}


def shrunk(name):
    return tuple(f"example.{k}={v}" for k, v in SMALL.items() if k in EXAMPLES[name].options)


CASES = {name: (name, shrunk(name)) for name in EXAMPLES} | {
    "speckle": ("satellite", ("example.size=22", "example.blur=speckle")),
    "defocus": ("satellite", ("example.size=22", "example.blur=defocus")),
    "trees": ("satellite", ("example.size=22", "sparse.groups=parent-children")),
    # One of three ranks owns nothing in these.
    "two rows": ("stars", ("example.size=2",)),
    "two frames": ("dynamic", ("example.size=12", "example.frames=2")),
    "two angles": ("ct", ("example.size=22", "example.angles=2")),
    # A share spans several pieces in this one.
    "pieces": ("deblur", ("example.size=300",)),
}


def solve(name, *overrides):
    quiet = ("output.figure=false", "output.checkpoint_every=false")
    return distflex.run_job(example=name, overrides=[*overrides, *quiet], overwrite=True)


def solutions():
    found = {}
    for case, (name, overrides) in CASES.items():
        result = solve(name, *overrides, "solver.max_iterations=4")
        shares = MPI.COMM_WORLD.allgather(np.array(result.solution.array_r))
        found[case] = np.concatenate(shares), result.history["error"]
    return found


def products():
    """For each case, random x and y with Ax and Aᵀy, as whole arrays."""
    found, random = {}, np.random.default_rng(0)
    with teamwork(MPI.COMM_WORLD) as team:
        for case, (name, overrides) in CASES.items():
            model = build_example(example_job(name, overrides), team, lambda: None).plan.build()
            unknowns, data = model.unknowns, model.data
            x, y = random.normal(size=unknowns.shape), random.normal(size=data.shape)
            image, back = data.zeros() + np.nan, unknowns.zeros() + np.nan
            model.forward(x[unknowns.slab].ravel(), image)
            model.adjoint(y[data.slab].ravel(), back)
            found[case] = x, y, data.gather(image), unknowns.gather(back)
    return found


def ct_errors():
    ways = (["solver.method=hybrid-flsqr"], ["sparse.tau=1e-10"])
    return [solve("ct", *more).history["error"] for more in ways]


@pytest.mark.parametrize("case", CASES)
def test_same_solution_on_one_and_three_ranks(case):
    (one, errors), (three, theirs) = (on_ranks(ranks, solutions)[case] for ranks in (1, 3))
    assert np.linalg.norm(one - three) < 1e-8 * np.linalg.norm(one)
    np.testing.assert_allclose(theirs, errors, rtol=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_adjoint(case):
    x, y, image, back = on_ranks(3, products)[case]
    assert abs(np.vdot(image, y) - np.vdot(x, back)) < 1e-12 * np.linalg.norm(image * y)


def test_each_star_has_the_blend_of_the_corners_blurs():
    x, _, image, _ = on_ranks(3, products)["stars"]
    expected = 0
    for corner, weights in zip(_CORNERS, np.eye(4), strict=True):
        blend = ndimage.zoom(weights.reshape(2, 2), len(x) / 2, order=1, mode="nearest")
        expected += signal.convolve2d(blend * x, psfs.gaussian(*corner), "same")
    np.testing.assert_allclose(image, expected, atol=1e-12)


def test_frames_are_block_means_of_the_turned_image():
    x, _, image, _ = on_ranks(3, products)["superresolution"]
    for frame, degrees in zip(image.reshape(32, 5, 5), np.linspace(-7.75, 7.75, 32), strict=True):
        turned = ndimage.rotate(x, -degrees, reshape=False, order=1, mode="grid-constant")
        expected = turned[1:-1, 1:-1].reshape(5, 4, 5, 4).mean(axis=(1, 3))
        np.testing.assert_allclose(frame, expected, atol=1e-12)


def test_heat_follows_the_exact_response_to_a_step():
    """A surface held at 1 from time 0 gives erfc(1/(2√t)) at unit depth."""
    x, _, image, _ = on_ranks(3, products)["heat"]
    step = special.erfc(0.5 / np.sqrt(np.arange(1, len(x) + 1) / len(x)))
    expected = np.convolve(np.diff(x, prepend=0), step)[: len(x)]
    assert np.linalg.norm(image - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize("tau", [0, 1], ids=["default tau", "the paper's tau"])
def test_ct_reaches_the_published_error(tau):
    """Figure 15 of Chung and Gazzola: 0.1626 at iteration 28."""
    errors = on_ranks(1, ct_errors)[tau]
    assert errors.min() == pytest.approx(0.1626, abs=0.01)
    assert errors.argmin() + 1 == pytest.approx(28, abs=5)
