"""What is drawn over a map: the regions' outlines, the sites, and rings around anomalies."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from .style import INK, counted, literal

_MOST_RINGS = 30
_RING_POINTS = 13.0  # a ring's diameter
_MOST_SITE_NAMES = 12  # More would cover the map.
_MOST_SOUNDINGS = 5000
_SAME_PLACE = 0.01  # degrees, by which a tower's files may differ
# Outlines of more edges than this are drawn thinner, so that they do not hide the map.
_INTRICATE = 1500
_HALO = [withStroke(linewidth=2.5, foreground="white")]

# Takes longitudes to the turn of the globe that the map shows.
Unwrap = Callable[[np.ndarray], np.ndarray]


@dataclass
class Receptors:
    """Where the observations were made, as (lat, lon)."""

    sites: dict[str, np.ndarray] = field(default_factory=dict)  # those that stay in one place
    soundings: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))  # all others

    @classmethod
    def read(cls, file: h5py.File) -> "Receptors":
        receptors = cls()
        if "observation_lat" not in file or "site" not in file:
            return receptors
        positions = np.column_stack([file["observation_lat"][:], file["observation_lon"][:]])
        is_known = np.isfinite(positions).all(axis=1)
        sites = file["site"].asstr()[:]
        for site in dict.fromkeys(sites[is_known]):
            places = np.unique(positions[is_known & (sites == site)], axis=0)
            if np.ptp(places, axis=0).max() < _SAME_PLACE:
                receptors.sites[site] = places[0]
            else:
                receptors.soundings = np.vstack([receptors.soundings, places])
        return receptors


def draw_sites(axes: Axes, sites: dict[str, np.ndarray], unwrap: Unwrap) -> None:
    if not sites:
        return
    lat, lon = np.array(list(sites.values())).T
    lon = unwrap(lon)
    axes.set_autoscale_on(False)
    axes.scatter(lon, lat, 70, INK, marker="^", edgecolors="white", zorder=4, label="sites")
    if len(sites) > _MOST_SITE_NAMES:
        return
    lettering: dict[str, Any] = {"size": 9.5, "weight": "bold", "path_effects": _HALO}
    for name, x, y in zip(sites, lon, lat, strict=True):
        axes.annotate(literal(name, 12), (x, y), (5, 4), textcoords="offset points", **lettering)


def draw_soundings(axes: Axes, soundings: np.ndarray, unwrap: Unwrap) -> str:
    """Returns a caption, which is empty if there are none."""
    if not len(soundings):
        return ""
    every = int(np.ceil(len(soundings) / _MOST_SOUNDINGS))
    lat, lon = soundings[::every].T
    axes.set_autoscale_on(False)
    axes.scatter(unwrap(lon), lat, 5, INK, linewidths=0, zorder=3, label="soundings")
    return "• soundings"


def draw_anomalies(axes: Axes, anomalies: np.ndarray, unwrap: Unwrap) -> str:
    """Ring the first of these (lat, lon). Returns a caption, which is empty if there are none.

    Neighbours share the ring of the first among them, since a pile of rings hides its cells.
    """
    if not len(anomalies):
        return ""
    lat, lon = anomalies[:_MOST_RINGS].T
    points = np.column_stack([unwrap(lon), lat])
    axes.apply_aspect()
    on_page = axes.transData.transform(points) * 72 / axes.figure.dpi
    kept: list[int] = []
    for index, place in enumerate(on_page):
        if all(np.hypot(*(place - on_page[other])) > _RING_POINTS / 2 for other in kept):
            kept.append(index)
    axes.set_autoscale_on(False)
    x, y = points[kept].T
    ring: dict[str, Any] = {"facecolors": "none", "edgecolors": INK, "linewidths": 0.9}
    axes.scatter(x, y, _RING_POINTS**2, clip_on=False, **ring)
    count = counted(len(anomalies), "anomaly", "anomalies")
    if len(anomalies) > _MOST_RINGS:
        return f"○ top {_MOST_RINGS} of {count}"
    return f"○ {count}"


def draw_outlines(axes: Axes, codes: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Draw every edge between cells of different regions. `x` and `y` are the cells' edges.

    A code of NaN marks a place with no cell, whose edges are not drawn.
    """
    row, column = np.nonzero(np.abs(np.diff(codes, axis=1)) > 0)
    upright = [[x[column + 1], y[row]], [x[column + 1], y[row + 1]]]
    row, column = np.nonzero(np.abs(np.diff(codes, axis=0)) > 0)
    level = [[x[column], y[row + 1]], [x[column + 1], y[row + 1]]]
    segments: Any = np.concatenate([upright, level], axis=2).transpose(2, 0, 1)
    width = 0.3 if len(segments) > _INTRICATE else 0.8
    lines = LineCollection(segments, colors=INK, linewidths=width, label="regions")
    axes.add_collection(lines, autolim=False)
