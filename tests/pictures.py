"""Small pictures, and their blurs as dense matrices from SciPy's convolutions."""

import math

import numpy as np
from scipy import ndimage, signal

# It has no symmetry, and a side of even length, so that a flip or a shift would show.
PSF = np.array([[0, 1, 2, 0], [1, 3, 9, 2], [0, 2, 1, 1]]) / 22


def dense_blur(shape, mode):
    """The blur by PSF of an image of this shape. "valid" keeps the pixels that see all of it."""
    pixels = np.eye(math.prod(shape)).reshape(-1, *shape)
    if mode == "valid":
        return np.column_stack([signal.convolve2d(x, PSF, "valid").ravel() for x in pixels])
    return np.column_stack([ndimage.convolve(x, PSF, mode=mode).ravel() for x in pixels])


def ridge(A, b, alpha):
    return np.linalg.solve(A.T @ A + alpha * np.eye(A.shape[1]), A.T @ np.ravel(b))


def landscape(shape, seed=0):
    """Fields of even brightness, which run on past the border: each pixel takes that of the nearest
    of some random points."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, shape, (max(4, math.prod(shape) // 80), 2))
    pixels = np.moveaxis(np.indices(shape), 0, -1)
    nearest = np.linalg.norm(pixels[:, :, None] - points, axis=-1).argmin(axis=-1)
    return rng.uniform(0.1, 0.9, len(points))[nearest]


def noisy(exact, sigma):
    return exact + sigma * np.random.default_rng(7).standard_normal(exact.shape)
