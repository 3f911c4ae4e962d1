"""A synthetic atmospheric inversion: back-trajectory footprints, a smooth flux, lasting sources."""

import math
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import Any

import numpy as np

from .._grid.grid import Cells, Grid
from .._job.values import not_negative, whole
from .._operators.distribute import plan_matrix
from .._operators.matrix import Batch
from .._parallel.layout import Layout
from .._parallel.memory import check_size
from .._parallel.random import normal, uniform
from .example import Context, Example, GeneratedProblem

STEP_HOURS = 3
_RADIUS = 4  # cells that a plume reaches from its centre
_ENTRIES_PER_STEP = 40  # about, once a plume has spread
_WAVES = 256  # in the true flux; enough for their sum to look Gaussian
_WAVE_CELLS = 3.5  # the distance over which that flux is correlated
_WAVE_STEPS = 16  # and the time
_FAINTEST = 0.05  # the fraction of a plume's peak below which it is cut off
_ENTRIES_AT_ONCE = 2**18  # bounds the memory for making footprints
# Each system of gyres: how many lie across the domain, how many up it, and its period in steps.
_GYRES = ((1, 1, 61.0), (2, 1, 23.0), (3, 2, 37.0))


class _Stream(IntEnum):
    """Each use of random numbers has a stream of its own, so that they are independent."""

    RECEPTOR_X = 1
    RECEPTOR_Y = 2
    SOURCE_CELL = 3
    WAVENUMBER_X = 4
    WAVENUMBER_Y = 5
    FREQUENCY = 6
    PHASE = 7
    SOURCE_PULSE = 8


class Domain:
    """Cells that fill a rectangle row by row, one degree apart while that fits North America."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.count = options["cells"]
        self.steps = options["steps"]
        self.seed = options["seed"]
        self.columns = math.ceil(math.sqrt(1.5 * self.count))
        self.rows = math.ceil(self.count / self.columns)
        self.options = options

    def cells(self) -> Cells:
        row, column = np.divmod(np.arange(self.count), self.columns)
        spacing = min(1.0, 50 / self.rows)
        return Cells.at(20.5 + spacing * row, -125.5 + spacing * column)

    def _seed(self, stream: _Stream) -> int:
        return 100 * self.seed + stream

    def wind(self, x: np.ndarray, y: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cells a step: drifting systems of gyres, which never blow across the edge."""
        east = np.zeros_like(x)
        north = np.zeros_like(y)
        for across, up, period in _GYRES:
            a = np.pi * across * (x + 0.5) / self.columns
            b = np.pi * up * (y + 0.5) / self.rows
            speed = 0.6 * np.cos(2 * np.pi * time / period + across)
            east += speed * np.sin(a) * np.cos(b)
            north -= speed * np.cos(a) * np.sin(b) * across / up * self.rows / self.columns
        return east, north

    def trajectories(self, observations: np.ndarray, arrival: np.ndarray, ages: int) -> np.ndarray:
        """Where each observation's air was, in cells. The axes are (x or y, age, observation)."""
        x = uniform(observations, self._seed(_Stream.RECEPTOR_X)) * self.columns - 0.5
        y = uniform(observations, self._seed(_Stream.RECEPTOR_Y)) * self.count / self.columns - 0.5
        track = np.empty((2, ages, len(observations)))
        for age in range(ages):
            track[0, age] = x
            track[1, age] = y
            east, north = self.wind(x, y, arrival - age)
            x = x - east
            y = y - north
        return track

    def footprints(self, observations: np.ndarray) -> Batch:
        """Follow the air of each observation back in time, as a plume that widens and fades."""
        memory = min(self.steps, max(1, self.options["footprint"] // _ENTRIES_PER_STEP))
        arrival = (observations + 0.5) * self.steps // self.options["observations"]
        track_x, track_y = self.trajectories(observations, arrival, memory)
        ages = np.arange(memory)[:, None]
        step = arrival.astype(np.int64) - ages
        width = np.minimum(0.6 + 0.35 * np.sqrt(ages), 1.5)[..., None]
        column, along_x = _plume_profile(track_x, width, self.columns)
        row, along_y = _plume_profile(track_y, width, self.rows)
        along_y[step < 0] = 0.0  # before the first step

        # The axes from here on are (age, observation, row, column).
        plume = along_y[..., None] * along_x[..., None, :]
        cell = (row * self.columns)[..., None] + column[..., None, :]
        kept = (plume > _FAINTEST) & (cell < self.count)
        peak = np.exp(-2.0 * ages / memory)[..., None] / width**2
        plume *= peak[..., None]
        unknown = cell + (step * self.count)[..., None, None]
        observation = np.broadcast_to(observations[:, None, None], plume.shape)
        return observation[kept], unknown[kept], plume[kept]

    def sources(self) -> np.ndarray:
        """The cells of the lasting sources."""
        draws = uniform(np.arange(self.count), self._seed(_Stream.SOURCE_CELL))
        return np.argsort(draws)[: self.options["sources"]]

    def flux(self, layout: Layout) -> np.ndarray:
        """Random waves of unit variance, and sources that pulse gently about their strength."""
        row, column = np.divmod(np.arange(layout.start, layout.stop), self.columns)
        time = np.arange(self.steps)
        waves = np.arange(_WAVES)
        across = normal(waves, self._seed(_Stream.WAVENUMBER_X))
        up = normal(waves, self._seed(_Stream.WAVENUMBER_Y))
        frequency = normal(waves, self._seed(_Stream.FREQUENCY))
        in_space = np.outer(across, column) / _WAVE_CELLS + np.outer(up, row) / _WAVE_CELLS
        in_space += 2 * np.pi * uniform(waves, self._seed(_Stream.PHASE))[:, None]
        in_time = np.outer(time, frequency) / _WAVE_STEPS
        # This is the sum over the waves of cos(in_time − in_space).
        flux = np.cos(in_time) @ np.cos(in_space) + np.sin(in_time) @ np.sin(in_space)
        flux *= (2 / _WAVES) ** 0.5
        for cell in self.sources():
            if layout.start <= cell < layout.stop:
                size, shift = uniform(2 * cell + np.arange(2), self._seed(_Stream.SOURCE_PULSE))
                strength = self.options["strength"] * (0.75 + size / 2)
                pulse = 1 + 0.3 * np.sin(time / 10 + 2 * np.pi * shift)
                flux[:, cell - layout.start] += strength * pulse
        return flux.ravel()


def _plume_profile(
    centres: np.ndarray, width: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis, the cells near each centre and a Gaussian on them, zero off the domain."""
    near = np.rint(centres).astype(np.int64)[..., None] + np.arange(-_RADIUS, _RADIUS + 1)
    profile = np.exp(-0.5 * ((near - centres[..., None]) / width) ** 2)
    profile[(near < 0) | (near >= length)] = 0.0
    return near, profile


def build(context: Context) -> GeneratedProblem:
    team = context.team
    count = context.options["observations"]
    domain = Domain(context.options)
    check_size(team, count, domain.count * domain.steps, "the example")
    grid = Grid((domain.steps, domain.count), domain.cells())
    at_once = max(1, _ENTRIES_AT_ONCE // context.options["footprint"])

    def entries() -> Iterator[Batch]:
        for first in range(team.rank * at_once, count, team.size * at_once):
            yield domain.footprints(np.arange(first, min(first + at_once, count)))

    plan = plan_matrix(team, entries, count, grid.shape, grid.axis, context.pause)
    return GeneratedProblem(plan, grid, domain.flux)


def _example(summary: str, sparse: bool, **sizes: int) -> Example:
    options: dict[str, Any] = {key: (size, whole(1)) for key, size in sizes.items()}
    options |= {"sources": (8, whole(0)), "strength": (10.0, not_negative)}
    job: dict[str, Any] = {
        "grid": {"step_hours": STEP_HOURS, "start": "2015-07-01"},
        "smooth": {
            "sigma": 1.0,
            "space": {"kernel": "spherical", "range_km": 1000.0},
            "time": {"kernel": "spherical", "range_days": 6.0},
        },
        "output": {"units": "umol m-2 s-1"},
    }
    if sparse:
        job["sparse"] = {
            "groups": "time",
            "persistence": {"kernel": "exponential", "range_days": 10},
        }
    return Example(summary, build, 0.5, options, job)


SMALL = _example(
    "fluxes with eight lasting sources (the default)",
    True,
    cells=864,
    steps=64,
    observations=5000,
    footprint=600,
)
PAPER = _example(
    "fluxes at the group sparsity paper's size: 19,156 x 1,056,816",
    False,
    cells=3222,
    steps=328,
    observations=19156,
    footprint=4800,
)
YEAR = _example(
    "a year of 3-hourly fluxes: 98,880 x 9,408,240",
    False,
    cells=3222,
    steps=2920,
    observations=98880,
    footprint=4200,
)
