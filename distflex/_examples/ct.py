"""Parallel-beam CT of the modified Shepp–Logan phantom."""

import math

import numpy as np

from .._grid.grid import Grid
from .._job.job import Job
from .._job.values import whole
from .._operators.tomography import plan_tomography
from .._parallel.layout import Layout
from .._parallel.memory import check_size
from .example import Context, Example, GeneratedProblem
from .pictures import drawn, head


def build(context: Context) -> GeneratedProblem:
    """Angles evenly spread over a half turn, and rays that span the image's diagonal."""
    size = context.options["size"]
    count = context.options["angles"]
    diagonal = math.sqrt(2) * size
    rays = round(diagonal)
    check_size(context.team, count * rays, size**2, "the example")
    image = Layout.even(context.team, (size, size))
    plan = plan_tomography(image, 180 * np.arange(count) / count, rays, diagonal / (rays - 1))
    return GeneratedProblem(plan, Grid(image.shape, is_image=True), drawn(head))


def prefer_variation(job: Job) -> None:
    """Total variation halves the error. The paper's wavelets stay if the user sets anything that
    belongs with them, such as a method."""
    solver = ("method", "max_basis", "stop_rules", "gcv_weight", "weight_power")
    sparse = ("wavelet", "groups", "p", "l1_ratio", "l2_ratio", "lambda", "tau", "total_variation")
    wavelet_keys = ["smooth", *(f"solver.{k}" for k in solver), *(f"sparse.{k}" for k in sparse)]
    is_default = "sparse" in job.tables and not any(map(job.was_overridden, wavelet_keys))
    if is_default or job["sparse.total_variation"]:
        job.set("sparse.total_variation", True)
        for key in ("sparse.wavelet", "solver.method"):
            if not job.was_overridden(key):
                job.remove(key)


UNDERSAMPLED = Example(
    "CT from 90 angles, by total variation",
    build,
    0.01,
    {"size": (256, whole(9)), "angles": (90, whole(1))},
    {
        "sparse": {"wavelet": {"name": "haar", "levels": 4}},
        "solver": {"method": "hybrid-flsqr"},
    },
    prefer_variation,
)
NOISY = Example(
    "CT from 216 angles at high noise",
    build,
    0.1,
    {"size": (256, whole(9)), "angles": (216, whole(1))},
    {"sparse": True, "solver": {"method": "hybrid-flsqr"}},
)
