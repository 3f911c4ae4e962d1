"""Bounds on the sparse part that are arrays."""

import numpy as np
import pytest

from distflex import InputError, solve

IMAGE = {"A": np.eye(12), "b": np.full(12, 5.0), "sigma": 1.0, "grid": {"shape": (3, 4)}}
RAMP = np.linspace(1, 8, 12).reshape(3, 4)


def test_an_image_takes_an_array_of_bounds():
    result = solve(**IMAGE, sparse={"lambda": 1.0, "lower": 0.0, "upper": RAMP})
    # For the identity, the answer is the data less λ, clipped to the bounds.
    np.testing.assert_allclose(result.solution, np.minimum(4.0, RAMP), atol=1e-2)


def test_the_first_pixel_whose_bounds_cross_is_named():
    with pytest.raises(InputError, match=r"entry 5 .* at most sparse\.upper"):
        solve(**IMAGE, sparse={"lower": RAMP, "upper": 3.0})
