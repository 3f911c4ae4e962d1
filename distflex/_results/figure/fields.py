"""The map of a list of cells, and the parts that all maps and images share."""

from typing import Any

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .cells import CellMap
from .overlays import draw_anomalies, draw_outlines
from .record import text
from .reduce import time_mean
from .style import NO_DATA, Frame, heading, map_colours, power_of_ten, unit_text

BLOCKS: dict[str, Any] = {"interpolation": "nearest", "aspect": "auto"}
# Scattered cells share this area, in square points, within these limits for each.
_DOT_AREA = 20_000
_DOT_LIMITS = (5, 90)
# A picture's height over its width is kept within these limits, so that it is never a sliver.
_RATIO_LIMITS = (0.2, 3.0)
# A colour bar of any other order of magnitude has its power of ten beside the units.
_PLAIN_POWERS = range(-2, 5)


def map_panel(
    frame: Frame, data: h5py.Dataset, title: str, cells: CellMap, anomalies: np.ndarray
) -> None:
    axes = picture_axes(frame, data)
    set_shape(axes, cells.ratio)
    details = []
    if data.ndim > 1:
        details.append(f"mean of {len(data):,} steps")
    drawn: ScalarMappable
    if cells.as_points:
        drawn = _scatter(axes, data, cells)
    else:
        mean, extent = cells.raster(data, pixels_in(axes))
        drawn = axes.imshow(mean, origin="lower", extent=extent, **BLOCKS, **map_colours(mean))
        if cells.is_binned or mean.shape != (cells.y.count, cells.x.count):
            details.append("block peaks")
        if cells.region is not None:
            codes, (west, east, south, north) = cells.raster(cells.region, pixels_in(axes))
            x = np.linspace(west, east, codes.shape[1] + 1)
            y = np.linspace(south, north, codes.shape[0] + 1)
            draw_outlines(axes, codes, x, y)
    label_degrees(axes)
    details.append(draw_anomalies(axes, anomalies, cells.unwrap))
    heading(axes, title, *details)
    colour_bar(axes, drawn, data)


def _scatter(axes: Axes, data: h5py.Dataset, cells: CellMap) -> ScalarMappable:
    mean = time_mean(data, slice(0, cells.count))
    order = np.argsort(np.abs(mean))  # the strongest on top
    x = cells.unwrap(cells.lon[:])[order]
    y = cells.lat[:][order]
    area = float(np.clip(_DOT_AREA / cells.count, *_DOT_LIMITS))
    drawn = axes.scatter(x, y, area, mean[order], linewidths=0, **map_colours(mean))
    axes.set(xlim=cells.x.edges, ylim=cells.y.edges)
    return drawn


class SdReduction:
    """The percentage by which the data have lowered the sd, read like a dataset."""

    def __init__(self, file: h5py.File) -> None:
        self._after = file["sd"]
        self._before = file["prior_sd"]
        self.name = "reduction"
        self.attrs = {"units": "%"}
        self.shape = self._after.shape
        self.ndim = self._after.ndim
        self.size = self._after.size

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, index: Any) -> np.ndarray:
        before = self._before[index]
        return np.asarray(100 * (before - self._after[index]) / np.where(before > 0, before, 1.0))


def picture_axes(frame: Frame, data: h5py.Dataset) -> Axes:
    axes = frame.axes(data.name.lstrip("/"), left=0.7, right=1.05)
    axes.set_facecolor(NO_DATA)
    axes.spines[:].set_visible(False)  # They would cover the outermost pixels.
    return axes


def set_shape(axes: Axes, ratio: float) -> None:
    """Give the axes this height over their width."""
    axes.set_box_aspect(float(np.clip(ratio, *_RATIO_LIMITS)))
    axes.set_anchor("N")


def pixels_in(axes: Axes) -> tuple[int, int]:
    """Rows and columns. With more blocks than this, some would not be drawn at all."""
    box = axes.get_position().transformed(axes.figure.transFigure)
    return int(box.height) - 1, int(box.width) - 1


def colour_bar(
    axes: Axes, drawn: ScalarMappable, data: h5py.Dataset, extend: Any = "neither"
) -> None:
    box = axes.get_position()
    figure = axes.figure
    # The page's size in inches, which turns the lengths below into fractions of it.
    across, up = np.divide(figure.bbox.size, figure.dpi)
    height = max(box.height, 1.5 / up)
    place = figure.add_axes((box.x1 + 0.1 / across, box.y1 - height, 0.13 / across, height))
    bar = figure.colorbar(drawn, cax=place, extend=extend)
    bar.ax.spines[:].set_visible(False)
    label = unit_text(text(data, "units"))
    power = int(np.floor(np.log10(np.abs(drawn.get_clim()).max() or 1.0)))
    if power not in _PLAIN_POWERS:
        bar.formatter = FuncFormatter(lambda tick, _: f"{tick / 10.0**power:g}".replace("-", "−"))
        label = f"{power_of_ten(power)} {label}"
    bar.set_label(label)
    bar.locator = MaxNLocator(5, steps=[1, 2, 5, 10])


def label_degrees(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _degrees(x, "E", "W")))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _degrees(y, "N", "S")))
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 4, 6, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 5, 10]))


def _degrees(angle: float, positive: str, negative: str) -> str:
    angle = round((angle + 180) % 360 - 180, 6)
    if angle in (0, -180):
        return f"{abs(angle):g}°"
    return f"{abs(angle):g}°{positive if angle > 0 else negative}"
