"""The panels that show an image, in grey or in colour, or a field of one dimension."""

from typing import Any

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .fields import BLOCKS, colour_bar, picture_axes, pixels_in, set_shape
from .record import text
from .reduce import Plane, extremes, peak, pieces
from .style import BLUE, ORANGE, Frame, counted, heading, image_colours, unit_text

_MOST_VERTICES = 2000
_MOST_MARKERS = 60  # A line of more values than this has no dots.
_MOST_OUTLIERS = 500
# In colour, this fraction of the values may lie beyond each of black and white, so that a few hot
# pixels do not darken the picture.
_CLIPPED = 0.002
_RGB = 3


def image_panel(
    frame: Frame,
    data: h5py.Dataset,
    title: str,
    shape: tuple[int, ...],
    square: bool = True,
    outliers: h5py.Dataset | None = None,
) -> None:
    """Without `square` pixels, as for a sinogram, the picture fills its panel."""
    axes = picture_axes(frame, data)
    set_shape(axes, shape[-2] / shape[-1] if square else 1.0)
    low, high, block = extremes(data, shape, pixels_in(axes))
    values = peak(low, high)
    drawn = _show(axes, values, block, **image_colours(values))
    details = [_sizes(shape), _slice_caption(shape[:-2])]
    if block != (1, 1):
        details.append(f"peaks of {_sizes(block)} blocks")
    if outliers is not None:
        details.append(_ring_outliers(axes, outliers, shape, (len(shape) - 2, len(shape) - 1)))
    heading(axes, title, *details)
    colour_bar(axes, drawn, data)


def is_colour(shape: tuple[int, ...], channel_axis: int | None) -> bool:
    """Whether these are pictures in RGB, with or without a fourth channel."""
    return channel_axis is not None and len(shape) >= 3 and shape[channel_axis] in (_RGB, _RGB + 1)


def colour_panel(
    frame: Frame,
    data: h5py.Dataset,
    title: str,
    shape: tuple[int, ...],
    channel_axis: int,
    reference: h5py.Dataset,
    outliers: h5py.Dataset | None = None,
) -> None:
    """`reference` sets black and white, so that panels which share it can be compared."""
    *leading, down, across = (axis for axis in range(len(shape)) if axis != channel_axis)
    axes = picture_axes(frame, data)
    set_shape(axes, shape[down] / shape[across])

    def read_rgb(source: h5py.Dataset) -> tuple[np.ndarray, tuple[int, int]]:
        channels = []
        for channel in range(_RGB):
            fixed = {axis: shape[axis] // 2 for axis in leading} | {channel_axis: channel}
            plane = Plane(source, shape, fixed)
            low, high, block = extremes(plane, plane.shape, pixels_in(axes))
            channels.append((low + high) / 2)
        return np.stack(channels, axis=-1), block

    black, white = np.nanquantile(read_rgb(reference)[0], [_CLIPPED, 1 - _CLIPPED])
    if white > 0:
        black = 0.0  # Any other black would change the hues.
    values, block = read_rgb(data)
    _show(axes, np.clip((values - black) / (white - black or 1.0), 0, 1), block)
    details = [
        _sizes((shape[down], shape[across])),
        _slice_caption(tuple(shape[axis] for axis in leading)),
        f"white is {white:.3g}",
    ]
    if outliers is not None:
        details.append(_ring_outliers(axes, outliers, shape, (down, across), channel_axis))
    heading(axes, title, *details)


def line_panel(frame: Frame, data: h5py.Dataset, title: str) -> None:
    axes = frame.axes(data.name.lstrip("/"))
    low, high, (_, wide) = extremes(data, (data.size,), (1, _MOST_VERTICES))
    x = np.arange(low.size) * wide
    y = low[0]
    details = [counted(data.size, "value")]
    if wide > 1:
        x = np.repeat(x, 2)
        y = np.column_stack([low[0], high[0]]).ravel()
        details.append(f"range of each {wide:,}")
    marker = "o" if data.size <= _MOST_MARKERS else ""
    axes.plot(x, y, color=BLUE, linewidth=1.1, marker=marker, markersize=4)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.set(xlabel="index", ylabel=unit_text(text(data, "units")))
    heading(axes, title, *details)


def _show(axes: Axes, values: np.ndarray, block: tuple[int, int], **colouring: Any) -> Any:
    """Draw blocks of pixels, on axes that count the pixels."""
    bottom = values.shape[0] * block[0] - 0.5
    right = values.shape[1] * block[1] - 0.5
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    return axes.imshow(values, extent=(-0.5, right, bottom, -0.5), **BLOCKS, **colouring)


def _ring_outliers(
    axes: Axes,
    outliers: h5py.Dataset,
    shape: tuple[int, ...],
    shown: tuple[int, int],
    channel_axis: int | None = None,
) -> str:
    """Mark the first outliers in the middle slice along the `shown` axes. Returns a caption."""
    count = 0
    marked = np.zeros((2, 0), int)
    for piece in pieces(outliers.size):
        coordinates = np.array(
            np.unravel_index(piece.start + np.flatnonzero(outliers[piece] == 1), shape)
        )
        count += coordinates.shape[1]
        for axis in set(range(len(shape))) - {*shown, channel_axis}:
            coordinates = coordinates[:, coordinates[axis] == shape[axis] // 2]
        marked = np.hstack([marked, coordinates[list(shown)]])[:, :_MOST_OUTLIERS]
    if not count:
        return ""
    axes.set_autoscale_on(False)
    axes.scatter(marked[1], marked[0], 45, "none", edgecolors=ORANGE, label="outliers")
    return f"○ {counted(count, 'outlier')}"


def _sizes(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def _slice_caption(leading: tuple[int, ...]) -> str:
    if not leading:
        return ""
    return "slice " + ", ".join(str(length // 2) for length in leading)
