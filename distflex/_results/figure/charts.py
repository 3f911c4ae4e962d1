"""The panels that judge a run: convergence, the fit to the data, and regional totals."""

import re

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from .record import Record, text
from .reduce import read_fit
from .style import BLUE, FAINT, GREEN, GREY, INK, ORANGE, Frame, heading, literal, unit_text

_Z95 = 1.96
_MOST_TOTALS = 18
_CURVE_COLOURS = {"misfit": BLUE, "error": INK, "λ": ORANGE, "α": GREEN}


def convergence_panel(frame: Frame, record: Record) -> None:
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
    symbols = {"λ": history.get("lambda", np.zeros(0)), "α": history.get("alpha", np.zeros(0))}
    symbols = {name: values for name, values in symbols.items() if (values > 0).any()}
    fixed = {name: values[0] for name, values in symbols.items() if np.ptp(values) == 0}
    if parameters := {name: values for name, values in symbols.items() if name not in fixed}:
        rows["parameters"] = parameters
    for row, (name, curves) in enumerate(rows.items()):
        axes = frame.axes(name, row=row, rows=len(rows))
        for label, values in curves.items():
            marker = "o" if len(values) <= 20 else ""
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
        axes.yaxis.set_label_coords(-0.62 / (frame.width - 1.25), 0.5)
    axes.set_xlabel("iteration")


def _explain_misfit(axes: Axes, record: Record, last: float, fixed: dict[str, float]) -> None:
    measure = "RMS misfit" if record.observations else "residual norm"
    compared = record.noise_known and record.observations > 0
    if compared:
        axes.axhline(1, color=FAINT, linestyle="--", linewidth=1, label="noise level")
        axes.legend(handles=axes.lines[1:], loc="upper right", borderaxespad=0)
    constants = (f"{name} = {value:.3g}" for name, value in fixed.items())
    heading(axes, "Convergence", f"{measure} {last:.3g}" + " × the noise" * compared, *constants)


def _scale(axes: Axes, values: np.ndarray) -> None:
    """Logarithmic where the values span more than a decade."""
    positive = values[np.isfinite(values) & (values > 0)]
    if positive.size and positive.max() > 12 * positive.min():
        axes.set_yscale("log", nonpositive="mask")
        subs = (1.0, 3.0) if positive.max() < 60 * positive.min() else (1.0,)
        axes.yaxis.set_major_locator(LogLocator(subs=subs, numticks=5))
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda value, _: re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.4g}"))
    )
    axes.margins(y=0.12)


def fit_panel(frame: Frame, file: h5py.File) -> None:
    axes, fit = frame.axes("fit"), read_fit(file)
    observed, before, after = fit.points
    if not fit.count:
        heading(axes, "Fit to the data", "no observations")
        return
    area = float(np.clip(4000 / len(observed), 5, 28))
    stages = (("before", before, GREY), ("after", after, BLUE))
    for (name, values, colour), rms in zip(stages, fit.rms, strict=True):
        label = f"{name}, RMS difference {rms:.3g}"
        axes.scatter(observed, values, area, colour, alpha=0.6, linewidths=0, label=label)
    # Only where the data are, since a line through the origin would stretch the axes to it.
    ends = [observed.min(), observed.max()]
    axes.plot(ends, ends, color=INK, linewidth=0.9, linestyle="--")
    units = unit_text(text(file["observed"], "units"))
    suffix = f" ({units})" * bool(units)
    axes.set(xlabel=f"observed{suffix}", ylabel=f"fitted{suffix}")
    axes.locator_params(nbins=6)
    axes.legend(loc="upper left", markerscale=(36 / area) ** 0.5, borderaxespad=0.2)
    some = f"{len(observed):,} of " * (len(observed) < fit.count)
    count = f"{some}{fit.count:,} observation{'s' * (fit.count > 1)}"
    heading(axes, "Fit to the data", count, f"{fit.missing:,} missing" * (fit.missing > 0))


def series_panel(
    frame: Frame, file: h5py.File, site: str, rows: np.ndarray, held_out: bool
) -> None:
    """`rows` are the site's places among the observations."""
    axes, time = frame.axes(f"site {site}"), file["observation_time"]
    start = np.datetime64(text(time, "units").partition(" since ")[2])
    dates = start + time[:][rows].astype("timedelta64[s]")
    observed, before, after = (file[n][:][rows] for n in ("observed", "fitted_prior", "fitted"))
    # Lines are broken across gaps, and a value with no neighbour is a dot.
    gaps = np.diff(dates).astype(float)
    breaks = 1 + np.flatnonzero(gaps > 3 * np.median(gaps)) if len(gaps) else gaps.astype(int)
    broken = np.insert(dates, breaks, dates[breaks])
    for label, values, colour in (("prior", before, GREY), ("posterior", after, BLUE)):
        line = np.insert(values, breaks, np.nan)
        axes.plot(broken, line, color=colour, label=label, linewidth=1.1, marker=".", markersize=2)
    axes.plot(
        dates, observed, ".", color=INK, markersize=3 if len(rows) > 60 else 7, label="observed"
    )
    locator = AutoDateLocator(minticks=3, maxticks=6)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    axes.set_ylabel(unit_text(text(file["observed"], "units")))
    axes.margins(y=0.15)
    axes.legend(loc="upper left", ncols=3, borderaxespad=0, columnspacing=1, handlelength=1.2)
    rms = [np.sqrt(np.mean((fit - observed) ** 2)) for fit in (before, after)]
    misfit = f"RMS misfit {rms[0]:.3g} before, {rms[1]:.3g} after" * bool(np.isfinite(rms[0]))
    heading(axes, literal(site, 30), "held out" * held_out, misfit)


def totals_panel(frame: Frame, totals: dict[str, np.ndarray], quantity: str) -> None:
    """Without a prior mean, the prior's bar is centred on the estimate."""
    labels, some = list(totals), ""
    if len(labels) > _MOST_TOTALS:
        some = f"largest {_MOST_TOTALS} of {len(labels):,}"
        labels = sorted(labels, key=lambda label: -abs(np.nan_to_num(totals[label][0])))
        del labels[_MOST_TOTALS:]
    shown = [literal(label, 20) for label in labels]
    axes = frame.axes("totals", left=max(0.9, 0.3 + 0.08 * max(map(len, shown))))
    mean, sd, prior_sd, prior = np.array([totals[label] for label in labels]).T
    y = np.arange(len(labels))
    before = ("prior", prior) if np.isfinite(prior).all() else ("prior's width", mean)
    bars = ((*before, prior_sd, "#ccd1d7", 7.0), ("estimate", mean, sd, BLUE, 2.2))
    for label, centre, spread, colour, width in bars:
        if (known := np.isfinite(spread)).any():
            ends = (centre - _Z95 * spread)[known], (centre + _Z95 * spread)[known]
            axes.hlines(y[known], *ends, colors=colour, linewidth=width, label=label)
    axes.plot(mean, y, "o", color=BLUE, markersize=5.5)
    low, high = axes.get_xlim()
    if low < 0 < high:
        axes.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    has_bars = bool(axes.collections)
    axes.set_yticks(y, shown, color=INK)
    axes.set_ylim(len(labels) - 0.4, -0.6 - has_bars * 0.11 * len(labels))
    axes.set_xlabel(quantity)
    axes.locator_params(axis="x", nbins=5)
    if has_bars:
        axes.legend(loc="upper left", ncols=2, borderaxespad=0, columnspacing=1, handlelength=1.2)
    heading(axes, "Regional totals", "95% intervals" if has_bars else "no error bars", some)
