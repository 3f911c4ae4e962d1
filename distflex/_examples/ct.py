"""Parallel-beam CT of the modified Shepp–Logan phantom."""

import math

import numpy as np

from .._coordinates.grid import Grid
from .._job.values import whole
from .._operators.tomography import plan_tomography
from .._parallel.layout import Layout
from .._parallel.memory import check_size
from .pictures import drawn, head
from .scene import Example, Scene, Stage


def build(stage: Stage) -> Scene:
    """Angles evenly spread over a half turn, and rays that span the image's diagonal."""
    size, count = stage.options["size"], stage.options["angles"]
    diagonal = math.sqrt(2) * size
    rays = round(diagonal)
    check_size(stage.team, count * rays, size**2, "the example")
    image = Layout.even(stage.team, (size, size))
    plan = plan_tomography(image, 180 * np.arange(count) / count, rays, diagonal / (rays - 1))
    return Scene(plan, Grid(image.shape, is_image=True), drawn(head))


UNDERSAMPLED = Example(
    "CT from 90 angles, sparse in Haar wavelets",
    build,
    0.01,
    {"size": (256, whole(9)), "angles": (90, whole(1))},
    {
        "sparse": {"wavelet": {"name": "haar", "levels": 4}},
        "solver": {"method": "hybrid-flsqr"},
    },
)
NOISY = Example(
    "CT from 216 angles at high noise",
    build,
    0.1,
    {"size": (256, whole(9)), "angles": (216, whole(1))},
    {"sparse": True, "solver": {"method": "hybrid-flsqr"}},
)
