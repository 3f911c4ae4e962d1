"""One picture for each experiment: its error curves, the truth, and each method's last iterate."""

import io
import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter
from PIL import Image

from distflex._examples.atmosphere import Domain

from .claims import Experiment, Runs

_DASHES = ("-", "--", "-.")
_STAR_WINDOW = 64


def draw(experiment: Experiment, runs: Runs, path: Path) -> None:
    truth = next(iter(runs.values())).truth
    panels = {"truth": truth}
    for label, run in runs.items():
        panels[f"{label}: {run.errors[-1]:.3g}"] = run.solution
    panels |= {f"{k}: sparse part": r.sparse for k, r in runs.items() if r.sparse is not None}
    columns = math.ceil(len(panels) / 2)
    figure = Figure(figsize=(5 + 1.9 * columns, 4.5), layout="constrained")
    halves = figure.add_gridspec(1, 2, width_ratios=[5, 1.9 * columns])
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    _curves(left.subplots(), experiment, runs)
    reference, caption = _view(experiment, truth)
    right.suptitle(f"Last iterates and their errors{caption}", fontsize=10)
    for place, (title, field) in enumerate(panels.items(), 1):
        axes = right.add_subplot(2, columns, place)
        _show(axes, _view(experiment, field)[0], reference)
        axes.set_title(title, fontsize=8)
    # A palette makes the file about a third of the size.
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path)


def _curves(axes: Axes, experiment: Experiment, runs: Runs) -> None:
    for number, (label, run) in enumerate(runs.items()):
        steps = np.arange(1, len(run.errors) + 1)
        axes.semilogy(steps, run.errors, _DASHES[number % len(_DASHES)], label=label)
    lowest = min(run.errors.min() for run in runs.values())
    highest = max(run.errors.max() for run in runs.values())
    axes.set_ylim(0.9 * lowest, min(1.1 * highest, 2.0))
    narrow = highest < 5 * lowest
    axes.yaxis.set_major_locator(MaxNLocator(7) if narrow else LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="iteration", ylabel="relative error")
    axes.set_title(f"--example {experiment.example}", fontsize=10)
    axes.legend(fontsize=8)
    axes.grid(alpha=0.3)


def _view(experiment: Experiment, field: np.ndarray) -> tuple[np.ndarray, str]:
    """The signal or image to show, and what it is."""
    if experiment.example.startswith("atmosphere"):
        steps, cells = field.shape
        domain = Domain({"cells": cells, "steps": steps, "seed": 0})
        image = np.full((domain.rows, domain.columns), np.nan)
        image.flat[:cells] = field.mean(axis=0)
        return image[::-1], " (time means shown)"
    if experiment.example == "star-cluster":
        return field[:_STAR_WINDOW, :_STAR_WINDOW], " (one corner shown)"
    return (field[-1], " (last frame shown)") if field.ndim == 3 else (field, "")


def _show(axes: Axes, shown: np.ndarray, truth: np.ndarray) -> None:
    """On the truth's scale."""
    top = np.nanmax(truth)
    if shown.ndim == 1:
        axes.plot(truth, color="0.75")
        axes.plot(shown, linewidth=0.8)
        axes.set_ylim(-0.3 * top, 1.3 * top)
    elif np.nanmin(truth) < 0:
        axes.imshow(shown, cmap="RdBu_r", vmin=-top / 4, vmax=top / 4)
    else:
        axes.imshow(shown, cmap="gray", vmin=0, vmax=top)
    axes.set(xticks=[], yticks=[])
