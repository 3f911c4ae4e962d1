"""A synthetic atmospheric inversion: back-trajectory footprints, a smooth flux, lasting sources."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._grid.grid import Cells, Grid
from .._job.values import not_negative, whole
from .._operators.distribute import plan_matrix
from .._operators.matrix import Batch
from .._parallel.layout import Layout
from .._parallel.memory import check_size
from .._parallel.random import normal, uniform
from .scene import Example, Scene, Stage

STEP_HOURS = 3
_RADIUS = 4  # cells that a plume reaches from its centre
_ENTRIES_PER_STEP = 40  # about, once a plume has spread
_MODES = 256


class Region:
    """Cells that fill a rectangle row by row, one degree apart while that fits North America."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.count, self.steps, self.seed = options["cells"], options["steps"], options["seed"]
        self.columns = math.ceil(math.sqrt(1.5 * self.count))
        self.rows = -(-self.count // self.columns)
        self.options = options

    def cells(self) -> Cells:
        row, column = np.divmod(np.arange(self.count), self.columns)
        spacing = min(1.0, 50 / self.rows)
        return Cells.at(20.5 + spacing * row, -125.5 + spacing * column)

    def draw(self, stream: int, count: int | np.ndarray, gaussian: bool = False) -> np.ndarray:
        indices = np.arange(count) if isinstance(count, int) else count
        return (normal if gaussian else uniform)(indices, 100 * self.seed + stream)

    def wind(self, x: np.ndarray, y: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cells a step: two drifting systems of gyres, which never blow across the edge."""
        east, north = np.zeros_like(x), np.zeros_like(y)
        for across, up, period in ((1, 1, 61.0), (2, 1, 23.0), (3, 2, 37.0)):
            a, b = np.pi * across * (x + 0.5) / self.columns, np.pi * up * (y + 0.5) / self.rows
            speed = 0.6 * np.cos(2 * np.pi * time / period + across)
            east += speed * np.sin(a) * np.cos(b)
            north -= speed * np.cos(a) * np.sin(b) * across / up * self.rows / self.columns
        return east, north

    def footprints(self, observations: np.ndarray) -> Batch:
        """Follow the air of each observation back in time, as a plume that widens and fades."""
        memory = min(self.steps, max(1, self.options["footprint"] // _ENTRIES_PER_STEP))
        x = self.draw(1, observations) * self.columns - 0.5
        y = self.draw(2, observations) * self.count / self.columns - 0.5
        arrival = (observations + 0.5) * self.steps // self.options["observations"]
        track = np.empty((2, memory, len(observations)))
        for age in range(memory):
            track[:, age] = x, y
            east, north = self.wind(x, y, arrival - age)
            x, y = x - east, y - north
        ages = np.arange(memory)[:, None]
        step = arrival.astype(np.int64) - ages
        width = np.minimum(0.6 + 0.35 * np.sqrt(ages), 1.5)[..., None]
        near = np.rint(track).astype(np.int64)[..., None] + np.arange(-_RADIUS, _RADIUS + 1)
        shapes = np.exp(-0.5 * ((near - track[..., None]) / width) ** 2)
        shapes *= (near >= 0) & (near < np.array([self.columns, self.rows])[:, None, None, None])
        plume = (shapes[1] * (step >= 0)[..., None])[..., None] * shapes[0][..., None, :]
        cell = (near[1] * self.columns)[..., None] + near[0][..., None, :]
        kept = (plume > 0.05) & (cell < self.count)
        plume *= (np.exp(-2.0 * ages / memory)[..., None] / width**2)[..., None]
        cell += (step * self.count)[..., None, None]
        rows = np.broadcast_to(observations[:, None, None], plume.shape)
        return rows[kept], cell[kept], plume[kept]

    def sources(self) -> np.ndarray:
        """Their cells."""
        return np.argsort(self.draw(3, self.count))[: self.options["sources"]]

    def flux(self, layout: Layout) -> np.ndarray:
        """Random waves of unit variance, and sources that pulse gently about their strength."""
        row, column = np.divmod(np.arange(layout.start, layout.stop), self.columns)
        time = np.arange(self.steps)[:, None]
        across, up, beat = (self.draw(stream, _MODES, gaussian=True) for stream in (4, 5, 6))
        phase = np.outer(across, column) / 3.5 + np.outer(up, row) / 3.5
        phase += 2 * np.pi * self.draw(7, _MODES)[:, None]
        turn = time * beat / 16
        flux = (np.cos(turn) @ np.cos(phase) + np.sin(turn) @ np.sin(phase)) * (2 / _MODES) ** 0.5
        for cell in self.sources():
            if layout.start <= cell < layout.stop:
                size, shift = self.draw(8, np.array([2 * cell, 2 * cell + 1]))
                pulse = 1 + 0.3 * np.sin(time[:, 0] / 10 + 2 * np.pi * shift)
                flux[:, cell - layout.start] += self.options["strength"] * (0.75 + size / 2) * pulse
        return flux.ravel()


def build(stage: Stage) -> Scene:
    team, count = stage.team, stage.options["observations"]
    region = Region(stage.options)
    check_size(team, count, region.count * region.steps, "the example")
    grid = Grid((region.steps, region.count), region.cells())
    at_once = max(1, 2**18 // stage.options["footprint"])

    def entries() -> Iterator[Batch]:
        for first in range(team.rank * at_once, count, team.size * at_once):
            yield region.footprints(np.arange(first, min(first + at_once, count)))

    plan = plan_matrix(team, entries, count, grid.shape, grid.axis, stage.pause)
    return Scene(plan, grid, region.flux)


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
