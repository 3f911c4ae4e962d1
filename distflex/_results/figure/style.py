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

BLUE, ORANGE, GREEN, GREY, INK = "#1f6aa5", "#d9730d", "#2a8c6a", "#a9b0b8", "#22272e"
FAINT, NO_DATA = "#5c6570", "#d5d9de"
DPI = 128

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
        gap, (across, up) = 0.16, self.figure.get_size_inches()
        height = (self.height - 1.3 + gap) / rows - gap
        bottom = self.y + 0.62 + (rows - 1 - row) * (height + gap)
        box = ((self.x + left) / across, bottom / up, (self.width - left - right) / across)
        return self.figure.add_axes((*box, height / up), label=name)


def heading(axes: Axes, title: str, *details: str) -> None:
    axes.set_title(title)
    line = ", ".join(filter(None, details))
    offset: dict[str, Any] = {"xytext": (0, 6), "textcoords": "offset points"}
    axes.annotate(line, (0, 1), xycoords="axes fraction", color=FAINT, size=9.5, **offset)


def colours(values: np.ndarray, image: bool = False) -> dict[str, Any]:
    """A diverging scale if both signs matter, else a sequential one."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    size = max(-low, high)
    # A restored image rings below zero without being a signed quantity.
    if min(-low, high) > (0.3 if image else 0.05) * size:
        return {"cmap": "RdBu_r", "norm": Normalize(-size, size)}
    if low == high:
        low, high = min(low, 0.0), max(high, 0.0) or float(low == 0)
    name = "inferno" if image else "Reds" if high >= -low else "Blues_r"
    if image and finite.size and high > -low and np.quantile(finite, 0.98) < 0.2 * high:
        # A few bright points: a square-root scale shows the faint ones too.
        return {"cmap": name, "norm": PowerNorm(0.5, 0.0, high)}
    return {"cmap": name, "norm": Normalize(low, high)}


def literal(text: str, longest: int = 60) -> str:
    """A user's text as it was typed, with code points for what the font cannot show."""
    glyphs = font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_charmap()
    letters = [c if ord(c) in glyphs else f"‹{ord(c):04X}›" for c in " ".join(text.split())]
    shown = "".join(letters)
    if len(shown) > longest:
        shown = f"{shown[: longest // 2]}…{shown[-((longest - 1) // 2) :]}"
    return shown.replace("$", r"\$")


def unit_text(units: str) -> str:
    """CF's "umol m-2 s-1" as it is printed."""
    units = {"1e-6": "ppm", "1e-9": "ppb", "1e-12": "ppt"}.get(units, units)
    units = re.sub(r"\bu(?=mol\b|g\b)", "µ", units)
    powers = r"(?<=[a-z])\^?(-\d|(?<=\^)\d|(?<=m)[23])\b"
    return literal(re.sub(powers, lambda match: match[1].translate(_RAISED), units), 36)
