"""Two problems in one dimension: a blurred line spectrum, and inverse heat conduction."""

from collections.abc import Iterator

import numpy as np

from .._grid.grid import Grid
from .._job.values import whole
from .._operators.blur import plan_blur
from .._operators.distribute import plan_matrix
from .._operators.matrix import Batch
from .._parallel.layout import Layout
from .._parallel.memory import check_size
from .example import Context, Example, GeneratedProblem
from .pictures import drawn
from .psfs import bell

# Position as a fraction of the range, and height.
_LINES = ((0.2, 0.6), (0.42, 1.0), (0.52, 0.7), (0.8, 0.35))


def lines(layout: Layout) -> np.ndarray:
    share = layout.zeros()
    for fraction, height in _LINES:
        channel = int(fraction * layout.size)
        if layout.start <= channel < layout.stop:
            share[channel - layout.start] += height
    return share


def build_spectrum(context: Context) -> GeneratedProblem:
    size = context.options["size"]
    check_size(context.team, size, size, "the example")
    plan = plan_blur(Layout.even(context.team, (size,)), bell(2.0, 10), "zero")
    return GeneratedProblem(plan, Grid((size,)), lines)


def pulse(position: np.ndarray) -> np.ndarray:
    """A fast rise and a slow decay, which is over by half time."""
    time = np.minimum(position + 1, 1.0)
    return 40 * time**2 * (1 - time) ** 2 * np.exp(-3 * time)


def build_heat(context: Context) -> GeneratedProblem:
    """From a surface's temperature f to that at unit depth, b(t) = ∫ k(t − s) f(s) ds over
    0 < s < t ≤ 1, with k(t) = exp(−1/4t) / (2√π t^(3/2)), by the midpoint rule."""
    team = context.team
    size = context.options["size"]
    check_size(team, size, size, "the example")

    def entries() -> Iterator[Batch]:
        for row in range(team.rank, size, team.size):
            columns = np.arange(row + 1)
            lag = (row - columns + 0.5) / size
            kernel = np.exp(-0.25 / lag) / (2 * np.sqrt(np.pi) * lag**1.5)
            yield np.full(row + 1, row), columns, kernel / size

    plan = plan_matrix(team, entries, size, (size,), 0, context.pause)
    return GeneratedProblem(plan, Grid((size,)), drawn(pulse))


SPECTRUM = Example(
    "four spectral lines, blurred: 1-d sparse deconvolution",
    build_spectrum,
    0.01,
    {"size": (64, whole(2))},
    {"sparse": True},
)
HEAT = Example(
    "a surface's temperature from readings below it",
    build_heat,
    1e-4,
    {"size": (512, whole(3))},
    {"sparse": True, "solver": {"method": "hybrid-flsqr"}},
)
