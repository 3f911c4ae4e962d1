"""`primal-dual`, `sparse.operator` and the estimate of the noise, on several ranks and resumed."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import fft, ndimage, sparse

from distflex import solve
from mpi_tests.harness import on_ranks
from tests.convex import blocks, gaussian_blur, gradient_matrix, observe
from tests.dense import distance

VARIATION = {"total_variation": True}


def cases():
    rng = np.random.default_rng(0)
    shape = (7, 10)
    A = gaussian_blur(shape, 0.8)
    b, sigma = observe(A, blocks(shape, rng), 0.1, rng)
    image = {"A": A, "b": b, "sigma": sigma, "grid": {"shape": shape}}
    yield "total variation", image | {"sparse": VARIATION | {"lower": 0}, "method": "primal-dual"}
    # One of three ranks has no row of this image.
    yield "gcv", image | {"sigma": None, "grid": {"shape": (2, 35)}, "sparse": VARIATION}
    grouped = {"operator": gradient_matrix(shape), "groups": np.tile(np.arange(70), 2)}
    yield "groups across ranks", image | {"sparse": grouped}
    yield "lo-cir", image | {"sparse": grouped | {"lambda": 3.0}, "method": "lo-cir"}
    yield "two rows", image | {"sparse": {"operator": rng.random((2, 70)), "lambda": 1.0}}
    yield "from a file", image | {"sparse": {"operator": "L.npz", "lambda": 3.0}}


def outcomes():
    """For each case, an unbroken run and one that was stopped during the search for λ."""
    if MPI.COMM_WORLD.rank == 0:
        sparse.save_npz("L.npz", sparse.csr_matrix(np.diff(np.eye(70), 2, axis=0)))
    MPI.COMM_WORLD.Barrier()
    found = {}
    for name, given in cases():
        whole = solve(**given, max_iterations=45)
        resumable = given | {"directory": name, "resume": True, "output": {"figure": False}}
        solve(**resumable, max_iterations=23)
        resumed = solve(**resumable, max_iterations=45)
        found[name] = [(run.solution, run.history["lambda"]) for run in (whole, resumed)]
    return found


@pytest.mark.parametrize("case", dict(cases()))
def test_ranks_and_resuming_change_nothing(case):
    (expected, expected_lambdas), _ = on_ranks(1, outcomes)[case]
    for solution, lambdas in on_ranks(3, outcomes)[case]:
        assert distance(solution, expected) < (1e-3 if case == "lo-cir" else 1e-7)
        assert lambdas == pytest.approx(expected_lambdas, rel=1e-6)


def compressed(image):
    """Rounded in the cosine transform of each block, more coarsely at higher frequencies."""
    tiles = image.reshape(len(image) // 8, 8, -1, 8).transpose(0, 2, 1, 3)
    steps = 0.03 + 0.012 * np.hypot(*np.mgrid[:8, :8]) ** 1.3
    rounded = steps * np.rint(fft.dctn(tiles, axes=(2, 3), norm="ortho") / steps)
    return fft.idctn(rounded, axes=(2, 3), norm="ortho").transpose(0, 2, 1, 3).reshape(image.shape)


def estimates():
    """For each image: the estimate, the true size of the errors, and the note."""
    rng = np.random.default_rng(1)
    clean = 4 * ndimage.gaussian_filter(rng.standard_normal((96, 96)), 4)
    noisy = clean + 0.01 * rng.standard_normal(clean.shape)
    images = {
        "plain": (noisy, clean),
        "compressed": (compressed(noisy), clean),
        "cropped": (compressed(noisy)[3:, 5:], clean[3:, 5:]),
    }
    found = {}
    for name, (data, exact) in images.items():
        summary = solve({"psf": np.ones((1, 1))}, data, sigma="estimate", max_iterations=1).summary
        found[name] = summary["sigma"], np.std(data - exact), summary["notes"][0]
    return found


@pytest.mark.parametrize("image", ["plain", "compressed", "cropped"])
def test_the_estimate_of_the_noise_sees_through_compression(image):
    sigma, true_sigma, note = on_ranks(3, estimates)[image]
    assert sigma == pytest.approx(true_sigma, rel=0.3)
    assert ("compressed" in note) == (image != "plain")
    assert sigma == pytest.approx(on_ranks(1, estimates)[image][0], rel=1e-12)
