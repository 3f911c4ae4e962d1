"""Colours, type and the frame of a panel."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

BLUE = "#1f6aa5"
ORANGE = "#d9730d"
GREEN = "#2a8c6a"
GREY = "#a9b0b8"
PALE = "#ccd1d7"
INK = "#22272e"
FAINT = "#5c6570"
NO_DATA = "#d5d9de"
DPI = 128

# A panel's margins, in inches, for its heading and its labels.
_TOP_MARGIN = 0.68
_BOTTOM_MARGIN = 0.62
_STACK_GAP = 0.16

# A field counts as signed if its weaker sign reaches this fraction of its stronger one. An image
# needs more, since a restored one rings below zero.
_SIGNED_MAP = 0.05
_SIGNED_IMAGE = 0.3
# An image is a few bright points if this quantile of it is below this fraction of its peak.
_BACKGROUND_QUANTILE = 0.98
_DARK = 0.2

_SETTINGS: dict[Any, Any] = {
    "font.size": 10.5,
    "text.color": INK,
    "axes.titlesize": 12,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.titlepad": 21,
    "axes.labelcolor": INK,
    "axes.edgecolor": FAINT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "xtick.labelsize": 9.5,
    "ytick.labelsize": 9.5,
    "legend.fontsize": 9.5,
    "legend.edgecolor": "none",
    "legend.handletextpad": 0.5,
    "lines.linewidth": 1.8,
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """The same look whatever the caller's settings, which are put back afterwards."""
    with matplotlib.rc_context(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        yield


@dataclass
class Frame:
    """The part of the page that one panel has, in inches from the lower left corner."""

    figure: Figure
    x: float
    y: float
    width: float
    height: float

    def axes(
        self, name: str, left: float = 0.9, right: float = 0.35, row: int = 0, rows: int = 1
    ) -> Axes:
        """Axes within the margins, or one of a stack of them, counted from the top."""
        page_width, page_height = self.figure.get_size_inches()
        pitch = (self.height - _TOP_MARGIN - _BOTTOM_MARGIN + _STACK_GAP) / rows
        bottom = self.y + _BOTTOM_MARGIN + (rows - 1 - row) * pitch
        box = (
            (self.x + left) / page_width,
            bottom / page_height,
            (self.width - left - right) / page_width,
            (pitch - _STACK_GAP) / page_height,
        )
        return self.figure.add_axes(box, label=name)


def heading(axes: Axes, title: str, *details: str) -> None:
    """A bold title, over a line of those details that are not empty."""
    axes.set_title(literal(title, 36))
    line = ", ".join(filter(None, details))
    offset: dict[str, Any] = {"xytext": (0, 6), "textcoords": "offset points"}
    axes.annotate(line, (0, 1), xycoords="axes fraction", color=FAINT, size=9.5, **offset)


def counted(count: int, singular: str, plural: str = "") -> str:
    """Such as "1 value" or "2,000 values"."""
    if count == 1:
        return f"1 {singular}"
    return f"{count:,} {plural or singular + 's'}"


def map_colours(values: np.ndarray) -> dict[str, Any]:
    """A diverging scale if both signs matter, else a sequential one."""
    low, high = _limits(values)
    if min(-low, high) > _SIGNED_MAP * max(-low, high):
        return _diverging(low, high)
    return {"cmap": "Reds" if high >= -low else "Blues_r", "norm": Normalize(low, high)}


def image_colours(values: np.ndarray) -> dict[str, Any]:
    """Grey, unless the image is signed or is a few bright points."""
    low, high = _limits(values)
    if min(-low, high) > _SIGNED_IMAGE * max(-low, high):
        return _diverging(low, high)
    if high > -low and np.nanquantile(values, _BACKGROUND_QUANTILE) < _DARK * high:
        # A square-root scale shows the faint points too.
        return {"cmap": "inferno", "norm": PowerNorm(0.5, 0.0, high)}
    return {"cmap": "gray", "norm": Normalize(low, high)}


def _limits(values: np.ndarray) -> tuple[float, float]:
    """The least and greatest finite value. If they are equal, a range from zero."""
    finite = values[np.isfinite(values)]
    if not finite.any():
        return 0.0, 1.0
    low = float(finite.min())
    high = float(finite.max())
    if low == high:
        return min(low, 0.0), max(high, 0.0)
    return low, high


def _diverging(low: float, high: float) -> dict[str, Any]:
    size = max(-low, high)
    return {"cmap": "RdBu_r", "norm": Normalize(-size, size)}


def literal(text: str, longest: int = 60) -> str:
    """A user's text as it was typed, with code points for what the font cannot show."""
    glyphs = font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_charmap()
    letters = [c if ord(c) in glyphs else f"‹{ord(c):04X}›" for c in " ".join(text.split())]
    shown = "".join(letters)
    if len(shown) > longest:
        shown = f"{shown[: longest // 2]}…{shown[-((longest - 1) // 2) :]}"
    return shown.replace("$", r"\$")


def power_of_ten(power: int) -> str:
    return "10" + str(power).translate(_RAISED)


def unit_text(units: str) -> str:
    """CF's "umol m-2 s-1" as it is printed."""
    units = {"1e-6": "ppm", "1e-9": "ppb", "1e-12": "ppt"}.get(units, units)
    units = re.sub(r"\bu(?=mol\b|g\b)", "µ", units)
    powers = r"(?<=[a-z])\^?(-\d|(?<=\^)\d|(?<=m)[23])\b"
    return literal(re.sub(powers, lambda match: match[1].translate(_RAISED), units), 36)
