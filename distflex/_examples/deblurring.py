"""Images, and a sequence of them, under a blur that is the same everywhere."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._grid.grid import Grid
from .._job.values import number, one_of, whole
from .._operators.blur import plan_blur
from .._parallel.layout import Layout
from .._parallel.memory import check_size
from . import pictures, psfs
from .example import Context, Example, GeneratedProblem

DENSITY = (0.0072, number("a number above 0, and at most 1", lambda x: 0 < x <= 1))
_WIDTH = number("a number of pixels from 0.5 to 100", lambda x: 0.5 <= x <= 100)
_BLURS: dict[str, Callable[[float, int], np.ndarray]] = {
    "gaussian": lambda width, seed: psfs.gaussian(width, width),
    "defocus": lambda width, seed: psfs.disc(width),
    "speckle": psfs.speckle,
    "turbulence": lambda width, seed: psfs.turbulence(width),
}


def image_layout(context: Context, *leading: int) -> Layout:
    """Square images of `example.size`, for a model with as many observations as unknowns."""
    size = context.options["size"]
    layout = Layout.even(context.team, (*leading, size, size))
    check_size(context.team, layout.size, layout.size, "the example")
    return layout


def build_deblur(context: Context) -> GeneratedProblem:
    layout = image_layout(context)
    options = context.options
    plan = plan_blur(layout, psfs.gaussian(options["width"], options["width"]), "zero")
    truth = pictures.star_field(options["density"], options["seed"])
    return GeneratedProblem(plan, Grid(layout.shape, is_image=True), truth)


def build_picture(picture: pictures.Picture, context: Context) -> GeneratedProblem:
    layout = image_layout(context)
    options = context.options
    psf = _BLURS[options["blur"]](options["width"], options["seed"])
    plan = plan_blur(layout, psf, "reflexive")
    return GeneratedProblem(plan, Grid(layout.shape, is_image=True), pictures.drawn(picture))


def build_dynamic(context: Context) -> GeneratedProblem:
    layout = image_layout(context, context.options["frames"])
    in_time = psfs.bell(width=1.0, reach=2)
    in_space = psfs.bell(width=1.0, reach=3)
    plan = plan_blur(layout, np.einsum("t,i,j->tij", in_time, in_space, in_space), "zero")
    return GeneratedProblem(
        plan, Grid(layout.shape, is_image=True), pictures.drawn(pictures.beacons)
    )


def _picture(summary: str, picture: pictures.Picture, blur: str, noise: float) -> Example:
    return Example(
        summary,
        partial(build_picture, picture),
        noise,
        {"size": (256, whole(9)), "blur": (blur, one_of(*_BLURS)), "width": (4.0, _WIDTH)},
        {
            "sparse": {"wavelet": {"name": "haar", "levels": 3}},
            "solver": {"method": "hybrid-flsqr"},
        },
    )


DEBLUR = Example(
    "a blurred star field of any size, with no stored matrix",
    build_deblur,
    0.01,
    {"size": (256, whole(2)), "width": (1.5, _WIDTH), "density": DENSITY},
    {"sparse": True},
)
SATELLITE = _picture(
    "a blurred satellite, sparse in wavelets", pictures.satellite, "gaussian", 0.05
)
GLOW = _picture("a satellite in a faint glow, under speckle", pictures.glowing, "speckle", 0.01)
CHART = _picture("a resolution chart, out of focus", pictures.chart, "defocus", 0.01)
DYNAMIC = Example(
    "nine frames blurred in space and time, with a group for each pixel",
    build_dynamic,
    0.02,
    {"size": (50, whole(8)), "frames": (9, whole(1))},
    {"sparse": {"groups": "time"}},
)
