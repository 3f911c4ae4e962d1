"""The maps of a result whose fields are (time, lat, lon), with the outlines of its regions."""

import math
from typing import Any

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from .fields import Reduction, colour_bar, label_degrees, picture_axes, ring, set_shape
from .reduce import PIECE, pieces
from .style import INK, Frame, colours, heading

_MOST_LINES = 600
_MOST_RINGS = 30
# A few cells of an inventory outshine the rest, so the colours end at this quantile.
_BRIGHTEST = 0.995


class Atlas:
    """A grid with more rows or columns than can be drawn is shown in means over blocks."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self._every = [math.ceil(len(file[name]) / _MOST_LINES) for name in ("lat", "lon")]
        self._lat, self._lon = (
            np.append(file[f"{name}_bounds"][::every, 0], file[f"{name}_bounds"][-1, 1])
            for name, every in zip(("lat", "lon"), self._every, strict=True)
        )
        self._hours = np.diff(file["time_bounds"][:])[:, 0]

    @property
    def ratio(self) -> float:
        """The map's height over its width, with distances true at the middle latitude."""
        shrink = max(math.cos(math.radians(self._lat[[0, -1]].mean())), 0.2)
        return float(np.ptp(self._lat) / np.ptp(self._lon) / shrink)

    def maps(self) -> list[tuple[str, Any, np.ndarray, dict[str, Any]]]:
        """Each map's title, its variable, its time mean and its colours."""
        file = self._file
        prior, posterior = self._mean(file["prior"]), self._mean(file["solution"])
        shared = _clipped(np.array([prior, posterior]))
        reach = _reach(posterior - prior)
        signed = {"cmap": "RdBu_r", "norm": Normalize(-reach, reach)}
        maps = [
            ("Prior", file["prior"], prior, shared),
            ("Posterior", file["solution"], posterior, shared),
            ("Change", file["solution"], posterior - prior, signed),
        ]
        if "sparse" in file:
            sparse = self._mean(file["sparse"])
            maps.append(("Sparse part", file["sparse"], sparse, colours(sparse)))
        if "sd" in file:
            gained = self._mean(reduction := Reduction(file))
            greens = {"cmap": "Greens", "norm": Normalize(0, gained.max() or 1)}
            maps.append(("Reduction in sd", reduction, gained, greens))
        return maps

    def panel(
        self, frame: Frame, shown: tuple[str, Any, np.ndarray, dict[str, Any]], rings: np.ndarray
    ) -> None:
        title, data, values, colouring = shown
        axes = picture_axes(frame, data)
        set_shape(axes, self.ratio)
        drawn = axes.pcolormesh(self._lon, self._lat, values, rasterized=True, **colouring)
        if "region" in self._file:
            self._outline(axes, self._file["region"][:: self._every[0], :: self._every[1]])
        if len(rings):
            ring(axes, rings[:_MOST_RINGS, ::-1])
        label_degrees(axes)
        steps = f"mean of {len(self._hours):,} steps" * (len(self._hours) > 1)
        heading(axes, title, steps, "○ anomalies" * bool(len(rings)))
        beyond = (values.min() < colouring["norm"].vmin) + 2 * (
            values.max() > colouring["norm"].vmax
        )
        colour_bar(axes, drawn, data, ("neither", "min", "max", "both")[beyond])

    def _mean(self, data: Any) -> np.ndarray:
        (down, across), (_, height, width) = self._every, data.shape
        starts, bands = np.arange(0, width, across), []
        for rows in pieces(height, down * max(PIECE // (width * down), 1)):
            band = np.asarray(sum(h * data[step, rows] for step, h in enumerate(self._hours)))
            sums, counts = (
                np.add.reduceat(np.add.reduceat(a, starts, axis=1), np.arange(0, len(band), down))
                for a in (band, np.ones_like(band))
            )
            bands.append(sums / counts / self._hours.sum())
        return np.vstack(bands)

    def _outline(self, axes: Axes, codes: np.ndarray) -> None:
        """Draw every edge between cells of different regions."""
        x, y, lines = self._lon, self._lat, []
        row, column = np.nonzero(np.diff(codes, axis=1))
        lines.append([[x[column + 1], y[row]], [x[column + 1], y[row + 1]]])
        row, column = np.nonzero(np.diff(codes, axis=0))
        lines.append([[x[column], y[row + 1]], [x[column + 1], y[row + 1]]])
        segments: Any = np.concatenate(lines, axis=2).transpose(2, 0, 1)
        width = 0.7 if codes.size < 10_000 else 0.25
        axes.add_collection(LineCollection(segments, colors=INK, linewidths=width), autolim=False)


def _reach(values: np.ndarray) -> float:
    sizes = np.abs(values)
    return float(np.quantile(sizes, _BRIGHTEST)) or float(sizes.max()) or 1.0


def _clipped(values: np.ndarray) -> dict[str, Any]:
    low, high = np.quantile(values, [1 - _BRIGHTEST, _BRIGHTEST])
    return colours(np.clip(values, low, high) if low < high else values)
