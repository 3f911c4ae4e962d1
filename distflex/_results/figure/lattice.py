"""The maps of a result whose fields are (time, lat, lon)."""

import math
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from matplotlib.colors import Normalize

from .cells import map_ratio
from .fields import SdReduction, colour_bar, label_degrees, picture_axes, set_shape
from .overlays import Receptors, draw_anomalies, draw_outlines, draw_sites, draw_soundings
from .record import sectors_in
from .reduce import PIECE, pieces
from .style import Frame, heading, map_colours

_MOST_LINES = 600
# A few cells of an inventory outshine the rest, so the colours end at this quantile.
_BRIGHTEST = 0.995


@dataclass
class Map:
    title: str
    variable: Any  # which names the panel, and has the units
    values: np.ndarray  # the mean over time
    colouring: dict[str, Any]
    # Before the inversion there are observations to show, and after it anomalies.
    is_prior: bool = False


class LatticeMaps:
    """A grid with more rows or columns than can be drawn is shown in means over blocks."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self._block_rows = math.ceil(len(file["lat"]) / _MOST_LINES)
        self._block_columns = math.ceil(len(file["lon"]) / _MOST_LINES)
        self._lat = _edges(file["lat_bounds"], self._block_rows)
        self._lon = _edges(file["lon_bounds"], self._block_columns)
        self._durations = np.diff(file["time_bounds"][:])[:, 0]
        self._receptors = Receptors.read(file)

    @property
    def ratio(self) -> float:
        return map_ratio(self._lon[0], self._lon[-1], self._lat[0], self._lat[-1])

    def maps(self) -> list[Map]:
        file = self._file
        prior = self._mean(file["prior"])
        posterior = self._mean(file["solution"])
        shared = _clipped_colours(np.array([prior, posterior]))
        reach = _reach(posterior - prior)
        signed = {"cmap": "RdBu_r", "norm": Normalize(-reach, reach)}
        maps = [
            Map("Prior", file["prior"], prior, shared, is_prior=True),
            Map("Posterior", file["solution"], posterior, shared),
            Map("Change", file["solution"], posterior - prior, signed),
        ]
        for title, variable in sectors_in(file).items():
            flux = self._mean(variable)
            maps.append(Map(title, variable, flux, _clipped_colours(flux)))
        if "sparse" in file:
            sparse = self._mean(file["sparse"])
            maps.append(Map("Sparse part", file["sparse"], sparse, map_colours(sparse)))
        if "sd" in file:
            reduction = SdReduction(file)
            percentages = self._mean(reduction)
            greens = {"cmap": "Greens", "norm": Normalize(0, percentages.max() or 1)}
            maps.append(Map("Reduction in sd", reduction, percentages, greens))
        return maps

    def panel(self, frame: Frame, shown: Map, anomalies: np.ndarray) -> None:
        axes = picture_axes(frame, shown.variable)
        set_shape(axes, self.ratio)
        drawn = axes.pcolormesh(
            self._lon, self._lat, shown.values, rasterized=True, **shown.colouring
        )
        axes.set(xlim=self._lon[[0, -1]], ylim=self._lat[[0, -1]])
        if "region" in self._file:
            codes = self._file["region"][:: self._block_rows, :: self._block_columns]
            draw_outlines(axes, codes, self._lon, self._lat)
        draw_sites(axes, self._receptors.sites, self._unwrap)
        details = []
        if len(self._durations) > 1:
            details.append(f"mean of {len(self._durations):,} steps")
        if shown.is_prior:
            details.append(draw_soundings(axes, self._receptors.soundings, self._unwrap))
        else:
            details.append(draw_anomalies(axes, anomalies, self._unwrap))
        label_degrees(axes)
        heading(axes, shown.title, *details)
        colour_bar(axes, drawn, shown.variable, _overflow(shown))

    def _unwrap(self, lon: np.ndarray) -> np.ndarray:
        middle = (self._lon[0] + self._lon[-1]) / 2
        return lon - 360 * np.round((lon - middle) / 360)

    def _mean(self, data: Any) -> np.ndarray:
        """Over time and over each block, read a band of rows at a time."""
        _, height, width = data.shape
        blocks_at_once = max(PIECE // (width * self._block_rows), 1)
        bands = []
        for rows in pieces(height, self._block_rows * blocks_at_once):
            band = np.zeros((rows.stop - rows.start, width))
            for step, duration in enumerate(self._durations):
                band += duration * data[step, rows]
            cells = self._block_sums(np.ones_like(band))
            bands.append(self._block_sums(band) / cells / self._durations.sum())
        return np.vstack(bands)

    def _block_sums(self, band: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(band, np.arange(0, band.shape[1], self._block_columns), axis=1)
        return np.add.reduceat(sums, np.arange(0, len(band), self._block_rows))


def _edges(bounds: h5py.Dataset, every: int) -> np.ndarray:
    return np.append(bounds[::every, 0], bounds[-1, 1])


def _overflow(shown: Map) -> str:
    """The ends of the colour bar that some values lie beyond, in Matplotlib's words."""
    below = shown.values.min() < shown.colouring["norm"].vmin
    above = shown.values.max() > shown.colouring["norm"].vmax
    if below and above:
        return "both"
    if below:
        return "min"
    return "max" if above else "neither"


def _reach(values: np.ndarray) -> float:
    sizes = np.abs(values)
    return float(np.quantile(sizes, _BRIGHTEST)) or float(sizes.max()) or 1.0


def _clipped_colours(values: np.ndarray) -> dict[str, Any]:
    low, high = np.quantile(values, [1 - _BRIGHTEST, _BRIGHTEST])
    if low < high:
        values = np.clip(values, low, high)
    return map_colours(values)
