"""A star field through a lens whose blur changes across the image."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._grid.grid import Grid
from .._job.values import whole
from .._operators.blur import plan_blur
from .._operators.model import Model, ModelPlan
from .._parallel.layout import Layout
from .deblurring import DENSITY, image_layout
from .example import Context, Example, GeneratedProblem
from .pictures import star_field
from .psfs import cored, gaussian

# The Gaussian at each corner, in reading order: two widths, and the longer one's direction.
_CORNERS = ((2.0, 1.2, -45.0), (1.6, 1.0, 45.0), (1.4, 1.2, 30.0), (2.2, 1.4, -20.0))


class VaryingBlur:
    """A = Σ AₖDₖ: Aₖ blurs as at corner k, and the diagonal Dₖ interpolate bilinearly."""

    def __init__(self, layout: Layout, corners: list[Model]) -> None:
        self.unknowns = layout
        self.data = layout
        self._corners = corners
        self._down = np.arange(layout.start, layout.stop) / (layout.shape[0] - 1)
        self._across = np.linspace(0, 1, layout.shape[1])

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0.0
        part = self.data.zeros()
        for blur, weights in self._terms():
            blur.forward(weights * x, part)
            out += part

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0.0
        part = self.unknowns.zeros()
        for blur, weights in self._terms():
            blur.adjoint(y, part)
            out += weights * part

    def _terms(self) -> Iterator[tuple[Model, np.ndarray]]:
        ramps = itertools.product((1 - self._down, self._down), (1 - self._across, self._across))
        for blur, (down, across) in zip(self._corners, ramps, strict=True):
            yield blur, np.outer(down, across).ravel()


def build(psf: Callable[[float, float, float], np.ndarray], context: Context) -> GeneratedProblem:
    layout = image_layout(context)
    corners = [plan_blur(layout, psf(*corner), "zero") for corner in _CORNERS]
    plan = ModelPlan(
        layout,
        layout,
        lambda: VaryingBlur(layout, [corner.build() for corner in corners]),
        corners[0].checksum,  # An example is identified by its options instead.
        stored_bytes=3 * 8 * layout.size,  # a product's temporaries, which shrink with the share
        work_bytes=sum(corner.work_bytes for corner in corners),
    )
    truth = star_field(context.options["density"], context.options["seed"])
    return GeneratedProblem(plan, Grid(layout.shape, is_image=True), truth)


STARS = Example(
    "a star field under a spatially varying blur",
    partial(build, gaussian),
    0.01,
    {"size": (256, whole(2)), "density": DENSITY},
    {"sparse": True},
)
CLUSTER = Example(
    "a star field through a telescope: a sharp core that varies, on a wide halo",
    partial(build, lambda long, short, degrees: cored(0.4 * long, 0.4 * short, degrees)),
    0.01,
    STARS.options,
    {"sparse": True},
)
