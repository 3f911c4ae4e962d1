"""The panels that judge a run: convergence, the fit to the data, and regional totals."""

import re
from typing import Any

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from .record import RunRecord, text
from .reduce import outliers_among, read_fit
from .style import (
    BLUE,
    FAINT,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE,
    Frame,
    counted,
    heading,
    literal,
    unit_text,
)

_Z95 = 1.96
_MOST_TOTALS = 18
_MOST_MARKERS = 20  # A curve of more iterations than this has no dots.
_CURVE_COLOURS = {"misfit": BLUE, "error": INK, "λ": ORANGE, "α": GREEN}
# An axis is logarithmic once its values span the first factor, and has ticks at 3, 30 and so on
# until they span the second.
_LOG_SPAN = 12
_WIDE_SPAN = 60
# The dots of the scatter plot share this area, in square points, within these limits for each.
_DOT_AREA = 4000
_DOT_LIMITS = (5, 28)
_GAP = 3  # A series' line is broken where a gap is this many times the usual one.
_SPARSE_SERIES = 60  # Up to this many observations get large dots.
_OUTLIER: dict[str, Any] = {"color": ORANGE, "marker": "x", "linewidths": 1.3, "label": "outlier"}


def convergence_panel(frame: Frame, record: RunRecord) -> None:
    """A stack of the misfit, any error, and the parameters that changed."""
    if not record.iterations:
        axes = frame.axes("misfit")
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "No iterations", ha="center", color=FAINT)
        heading(axes, "Convergence")
        return
    history = record.history
    misfit = history["residual_norm"] / max(record.observations, 1) ** 0.5
    rows = {"misfit": {"misfit": misfit}}
    if np.isfinite(history.get("error", ())).any():
        rows["error"] = {"error": history["error"]}
    fixed = {}
    for symbol, name in (("λ", "lambda"), ("α", "alpha")):
        values = history.get(name, np.zeros(0))
        if not (values > 0).any():
            continue
        if np.ptp(values) == 0:
            fixed[symbol] = values[0]
        else:
            rows.setdefault("parameters", {})[symbol] = values

    for row, (name, curves) in enumerate(rows.items()):
        axes = frame.axes(name, row=row, rows=len(rows))
        for label, values in curves.items():
            marker = "o" if len(values) <= _MOST_MARKERS else ""
            steps = np.arange(len(values)) + 1
            axes.plot(steps, values, label=label, color=_CURVE_COLOURS[label], marker=marker, ms=4)
        axes.set(xlim=(0, record.iterations * 1.02 + 0.2), ylabel=", ".join(curves))
        if name == "misfit":
            _explain_misfit(axes, record, misfit[-1], fixed)
        if len(curves) > 1:
            axes.legend(loc="upper right", ncols=2, borderaxespad=0)
        _scale(axes, np.concatenate([line.get_ydata() for line in axes.lines]))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        axes.tick_params(labelbottom=row == len(rows) - 1)
        # The stack's labels line up, however wide their ticks are.
        axes.yaxis.set_label_coords(-0.62 / (frame.width - 1.25), 0.5)
    axes.set_xlabel("iteration")


def _explain_misfit(axes: Axes, record: RunRecord, last: float, fixed: dict[str, float]) -> None:
    if not record.observations:
        caption = f"residual norm {last:.3g}"
    elif not record.noise_known:
        caption = f"RMS misfit {last:.3g}"
    else:
        caption = f"RMS misfit {last:.3g} × the noise"
        axes.axhline(1, color=FAINT, linestyle="--", linewidth=1, label="noise level")
        axes.legend(handles=axes.lines[1:], loc="upper right", borderaxespad=0)
    constants = [f"{name} = {value:.3g}" for name, value in fixed.items()]
    heading(axes, "Convergence", caption, *constants)


def _scale(axes: Axes, values: np.ndarray) -> None:
    """Logarithmic where the values span more than a decade."""
    positive = values[np.isfinite(values) & (values > 0)]
    span = positive.max() / positive.min() if positive.size else 1.0
    if span > _LOG_SPAN:
        axes.set_yscale("log", nonpositive="mask")
        multiples = (1.0, 3.0) if span < _WIDE_SPAN else (1.0,)
        axes.yaxis.set_major_locator(LogLocator(subs=multiples, numticks=5))
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(FuncFormatter(_short_number))
    axes.margins(y=0.12)


def _short_number(value: float, position: int) -> str:
    """1e-5 for 1e-05, and 1e6 for 1e+06."""
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.4g}")


def fit_panel(frame: Frame, file: h5py.File) -> None:
    axes = frame.axes("fit")
    fit = read_fit(file)
    observed, before, after = fit.points
    if not fit.count:
        heading(axes, "Fit to the data", "no observations")
        return
    area = float(np.clip(_DOT_AREA / len(observed), *_DOT_LIMITS))
    stages = (("before", before, GREY), ("after", after, BLUE))
    for (name, values, colour), rms in zip(stages, fit.rms, strict=True):
        label = f"{name}, RMS difference {rms:.3g}"
        axes.scatter(observed, values, area, colour, alpha=0.6, linewidths=0, label=label)
    details = [counted(fit.count, "observation")]
    if len(observed) < fit.count:
        details = [f"{len(observed):,} of {details[0]}"]
    if fit.missing:
        details.append(f"{fit.missing:,} missing")
    if fit.outlier_count:
        axes.scatter(fit.outliers[0], fit.outliers[2], 25, **_OUTLIER)
        details.append(counted(fit.outlier_count, "outlier"))
    # Only where the data are, since a line through the origin would stretch the axes to it.
    ends = [observed.min(), observed.max()]
    axes.plot(ends, ends, color=INK, linewidth=0.9, linestyle="--")
    units = unit_text(text(file["observed"], "units"))
    suffix = f" ({units})" if units else ""
    axes.set(xlabel=f"observed{suffix}", ylabel=f"fitted{suffix}")
    axes.locator_params(nbins=6)
    legend = axes.legend(loc="upper left", borderaxespad=0.2)
    for marker in legend.findobj(PathCollection):
        marker.set_sizes([36])
    heading(axes, "Fit to the data", *details)


def series_panel(
    frame: Frame, file: h5py.File, site: str, rows: np.ndarray, held_out: bool
) -> None:
    """`rows` are the site's places among the observations."""
    axes = frame.axes(f"site {site}")
    time = file["observation_time"]
    start = np.datetime64(text(time, "units").partition(" since ")[2])
    dates = start + time[:][rows].astype("timedelta64[s]")
    observed = file["observed"][:][rows]
    before = file["fitted_prior"][:][rows]
    after = file["fitted"][:][rows]
    is_outlier = outliers_among(file, slice(0, len(time)))[rows]
    is_used = ~is_outlier

    # Lines are broken across gaps, and a value with no neighbour is a dot.
    breaks = _after_gaps(dates)
    broken = np.insert(dates, breaks, dates[breaks])
    for label, values, colour in (("prior", before, GREY), ("posterior", after, BLUE)):
        line = np.insert(values, breaks, np.nan)
        axes.plot(broken, line, color=colour, label=label, linewidth=1.1, marker=".", markersize=2)
    size = 7 if len(rows) <= _SPARSE_SERIES else 3
    axes.plot(dates[is_used], observed[is_used], ".", color=INK, markersize=size, label="observed")
    if is_outlier.any():
        axes.scatter(dates[is_outlier], observed[is_outlier], 25, **_OUTLIER)
    locator = AutoDateLocator(minticks=3, maxticks=6)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    axes.set_ylabel(unit_text(text(file["observed"], "units")))
    axes.margins(y=0.15)
    _legend_in_a_row(axes)

    details = ["held out"] if held_out else []
    rms = [np.sqrt(np.mean((fit - observed)[is_used] ** 2)) for fit in (before, after)]
    if np.isfinite(rms[0]):
        details.append(f"RMS misfit {rms[0]:.3g} before, {rms[1]:.3g} after")
    heading(axes, site, *details)


def _after_gaps(dates: np.ndarray) -> np.ndarray:
    """The places of the dates that follow an unusually long gap."""
    if len(dates) < 2:
        return np.zeros(0, int)
    gaps = np.diff(dates).astype(float)
    return 1 + np.flatnonzero(gaps > _GAP * np.median(gaps))


def _legend_in_a_row(axes: Axes) -> None:
    spacing: dict[str, Any] = {"columnspacing": 0.7, "handlelength": 1.0, "handletextpad": 0.3}
    axes.legend(loc="upper left", ncols=4, borderaxespad=0, **spacing)


def totals_panel(frame: Frame, title: str, totals: dict[str, np.ndarray], quantity: str) -> None:
    """Without a prior mean, the prior's bar is centred on the estimate."""
    labels = list(totals)
    selection = ""
    if len(labels) > _MOST_TOTALS:
        selection = f"largest {_MOST_TOTALS} of {len(labels):,}"
        labels.sort(key=lambda label: -abs(np.nan_to_num(totals[label][0])))
        del labels[_MOST_TOTALS:]
    shown = [literal(label, 20) for label in labels]
    label_inches = 0.3 + 0.08 * max(map(len, shown))
    axes = frame.axes(title, left=max(0.9, label_inches))
    mean, sd, prior_sd, prior = np.array([totals[label] for label in labels]).T
    y = np.arange(len(labels))
    if np.isfinite(prior).all():
        _intervals(axes, prior, prior_sd, label="prior", colors=PALE, linewidth=7.0)
    else:
        _intervals(axes, mean, prior_sd, label="prior's width", colors=PALE, linewidth=7.0)
    _intervals(axes, mean, sd, label="estimate", colors=BLUE, linewidth=2.2)
    axes.plot(mean, y, "o", color=BLUE, markersize=5.5)
    low, high = axes.get_xlim()
    if low < 0 < high:
        axes.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    axes.set_yticks(y, shown, color=INK)
    axes.set_xlabel(quantity)
    axes.locator_params(axis="x", nbins=5)
    top = -0.6
    caption = "no error bars"
    if axes.collections:
        top -= 0.11 * len(labels)  # room for the legend
        caption = "95% intervals"
        _legend_in_a_row(axes)
    axes.set_ylim(len(labels) - 0.4, top)
    heading(axes, title, caption, selection)


def _intervals(axes: Axes, centre: np.ndarray, sd: np.ndarray, **style: Any) -> None:
    """A 95% interval on each row that has an sd."""
    rows = np.flatnonzero(np.isfinite(sd))
    if len(rows):
        axes.hlines(rows, (centre - _Z95 * sd)[rows], (centre + _Z95 * sd)[rows], **style)
