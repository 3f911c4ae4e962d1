"""The panels that show a field: maps, images and lines."""

from typing import Any

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .cells import Cells
from .record import text
from .reduce import extremes, peak, time_mean
from .style import BLUE, INK, NO_DATA, Frame, colours, heading, unit_text

_MOST_MARKS = 30
_RING = 13.0  # diameter in points
_MOST_VERTICES = 2000
_BLOCKS: dict[str, Any] = {"interpolation": "nearest", "aspect": "auto"}


def map_panel(
    frame: Frame, data: h5py.Dataset, title: str, cells: Cells, anomalies: np.ndarray
) -> None:
    axes = picture_axes(frame, data)
    set_shape(axes, cells.ratio)
    drawn: ScalarMappable
    reduced = cells.is_binned
    if cells.as_points:
        mean = time_mean(data, slice(0, cells.count))
        order = np.argsort(np.abs(mean))  # the strongest on top
        x, y = cells.unwrap(cells.lon[:])[order], cells.lat[:][order]
        area = float(np.clip(20_000 / cells.count, 5, 90))
        drawn = axes.scatter(x, y, area, mean[order], linewidths=0, **colours(mean))
        axes.set(xlim=cells.x.edges, ylim=cells.y.edges)
    else:
        mean, extent = cells.raster(data, _pixels(axes))
        reduced |= mean.shape != (cells.y.count, cells.x.count)
        drawn = axes.imshow(mean, origin="lower", extent=extent, **_BLOCKS, **colours(mean))
    label_degrees(axes)
    marks = ""
    if count := len(anomalies):
        lat, lon = anomalies[:_MOST_MARKS].T
        ring(axes, np.column_stack([cells.unwrap(lon), lat]))
        some = f"top {_MOST_MARKS} of " * (count > _MOST_MARKS)
        marks = f"○ {some}{count:,} {'anomaly' if count == 1 else 'anomalies'}"
    steps = f"mean of {len(data):,} steps" * (data.ndim > 1)
    heading(axes, title, steps, "block peaks" * reduced, marks)
    colour_bar(axes, drawn, data)


class Reduction:
    """The percentage by which the data have lowered the sd, read like a dataset."""

    def __init__(self, file: h5py.File) -> None:
        self._after, self._before = file["sd"], file["prior_sd"]
        self.name, self.attrs = "reduction", {"units": "%"}
        self.shape, self.ndim, self.size = file["sd"].shape, file["sd"].ndim, file["sd"].size

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, index: Any) -> np.ndarray:
        before = self._before[index]
        return np.asarray(100 * (before - self._after[index]) / np.where(before > 0, before, 1.0))


def image_panel(
    frame: Frame, data: h5py.Dataset, title: str, shape: tuple[int, ...], square: bool = True
) -> None:
    """Without `square` pixels, as for a sinogram, the picture fills its panel."""
    axes = picture_axes(frame, data)
    set_shape(axes, shape[-2] / shape[-1] if square else 1.0)
    low, high, (tall, wide) = extremes(data, shape, _pixels(axes))
    values = peak(low, high)
    extent = (-0.5, values.shape[1] * wide - 0.5, values.shape[0] * tall - 0.5, -0.5)
    drawn = axes.imshow(values, extent=extent, **_BLOCKS, **colours(values, True))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    middle = ", ".join(str(n // 2) for n in shape[:-2])
    blocks = f"peaks of {tall} × {wide} blocks" * (tall * wide > 1)
    heading(axes, title, " × ".join(map(str, shape)), middle and f"slice {middle}", blocks)
    colour_bar(axes, drawn, data)


def line_panel(frame: Frame, data: h5py.Dataset, title: str) -> None:
    axes = frame.axes(data.name.lstrip("/"))
    low, high, (_, wide) = extremes(data, (data.size,), (1, _MOST_VERTICES))
    x, y = np.arange(low.size) * wide, low[0]
    if wide > 1:
        x, y = np.repeat(x, 2), np.column_stack([low[0], high[0]]).ravel()
    axes.plot(x, y, color=BLUE, linewidth=1.1, marker="o" if data.size <= 60 else "", markersize=4)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.set(xlabel="index", ylabel=unit_text(text(data, "units")))
    size = f"{data.size:,} value{'s' * (data.size > 1)}"
    heading(axes, title, size, f"range of each {wide:,}" * (wide > 1))


def picture_axes(frame: Frame, data: h5py.Dataset) -> Axes:
    axes = frame.axes(data.name.lstrip("/"), left=0.7, right=1.05)
    axes.set_facecolor(NO_DATA)
    axes.spines[:].set_visible(False)  # They would cover the outermost pixels.
    return axes


def set_shape(axes: Axes, ratio: float) -> None:
    """True proportions, short of a sliver."""
    axes.set_box_aspect(min(max(ratio, 0.2), 3.0))
    axes.set_anchor("N")


def _pixels(axes: Axes) -> tuple[int, int]:
    """Rows and columns. With more blocks than this, some would not be drawn at all."""
    box = axes.get_position().transformed(axes.figure.transFigure)
    return int(box.height) - 1, int(box.width) - 1


def ring(axes: Axes, points: np.ndarray) -> None:
    """Neighbours share the ring of the first among them, since a pile of rings hides its cells."""
    axes.apply_aspect()
    places = axes.transData.transform(points) * 72 / axes.figure.dpi
    kept: list[int] = []
    for at, place in enumerate(places):
        if all(np.hypot(*(place - places[other])) > _RING / 2 for other in kept):
            kept.append(at)
    axes.set_autoscale_on(False)
    x, y = points[kept].T
    axes.scatter(x, y, _RING**2, facecolors="none", edgecolors=INK, linewidths=0.9, clip_on=False)


def colour_bar(
    axes: Axes, drawn: ScalarMappable, data: h5py.Dataset, extend: Any = "neither"
) -> None:
    box, figure = axes.get_position(), axes.figure
    across, up = np.divide(figure.bbox.size, figure.dpi)
    height = max(box.height, 1.5 / up)
    place = figure.add_axes((box.x1 + 0.1 / across, box.y1 - height, 0.13 / across, height))
    bar = figure.colorbar(drawn, cax=place, extend=extend, label=unit_text(text(data, "units")))
    bar.ax.spines[:].set_visible(False)
    bar.ax.yaxis.set_offset_position("left")
    bar.locator = MaxNLocator(5, steps=[1, 2, 5, 10])


def label_degrees(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _degrees(x, "E", "W")))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _degrees(y, "N", "S")))
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 4, 6, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 5, 10]))


def _degrees(angle: float, positive: str, negative: str) -> str:
    angle = round((angle + 180) % 360 - 180, 6)
    side = "" if angle in (0, -180) else positive if angle > 0 else negative
    return f"{abs(angle):g}°{side}"
