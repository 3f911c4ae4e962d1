"""Which panels a run gets, and where they go on the page."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import h5py
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .cells import CellMap
from .charts import convergence_panel, fit_panel, series_panel, totals_panel
from .fields import SdReduction, map_panel
from .images import colour_panel, image_panel, is_colour, line_panel
from .lattice import LatticeMaps
from .record import RunRecord, reading, sectors_in, text
from .style import DPI, FAINT, Frame, counted, literal, unit_text

_Panel = Callable[[Frame], None]

# In inches: a panel, and the banner with the title.
_WIDTH = 4.9
_HEIGHT = 4.2
_BANNER = 0.75
# In inches: the width of a map, the margins above and below it, and the shortest row of maps.
_MAP_WIDTH = 3.2
_MAP_MARGINS = 1.2
_LEAST_HEIGHT = 2.8
_NARROWEST_PAGE = 1.7 * _WIDTH  # has room for the title
_MOST_SITES = 9
_BEFORE = "Before: the data"
_STATUS = {
    "converged": "converged after",
    "max_iterations": "stopped at the limit of",
    "interrupted": "interrupted after",
    "unfinished": "not finished, with",
}


def compose(record: RunRecord) -> Figure:
    convergence = partial(convergence_panel, record=record)
    if record.result is None:
        return _page(record, [convergence])
    with reading(record.result), h5py.File(record.result, "r", locking=False) as file:
        fit = partial(fit_panel, file=file)
        totals = _totals(file, record)
        if "lat_bounds" in file:
            lattice = LatticeMaps(file)
            maps: list[_Panel] = [
                partial(lattice.panel, shown=shown, anomalies=record.anomalies)
                for shown in lattice.maps()
            ]
            charts: list[_Panel] = [*totals, convergence, *_series(file, record)]
            return _page(record, maps + charts, len(maps), lattice.ratio)
        if "lat" in file:
            cells = CellMap(file)
            maps = _cell_maps(file, record, cells)
            return _page(record, [*maps, convergence, fit, *totals], len(maps), cells.ratio)
        return _page(record, [*_images(file), convergence, fit, *totals])


def _totals(file: h5py.File, record: RunRecord) -> list[_Panel]:
    units = unit_text(text(file["solution"], "units"))
    if record.in_mass:
        quantity = "Tg a year"
    elif units:
        quantity = f"area-weighted mean ({units})"
    else:
        quantity = "area-weighted mean"
    charts = {"Regional totals": record.totals, "Totals by sector": record.sector_totals}
    return [
        partial(totals_panel, title=title, totals=totals, quantity=quantity)
        for title, totals in charts.items()
        if totals
    ]


def _series(file: h5py.File, record: RunRecord) -> list[_Panel]:
    """A panel for each site; with many sites, for the first few and for all of them together."""
    sites = file["site"].asstr()[:]
    names = list(dict.fromkeys(sites))
    panels: list[_Panel] = []
    for site in names[:_MOST_SITES]:
        rows = np.flatnonzero(sites == site)
        held_out = site in record.held_out
        panels.append(partial(series_panel, file=file, site=site, rows=rows, held_out=held_out))
    if len(names) > _MOST_SITES:
        panels.append(partial(fit_panel, file=file))
    return panels


def _fields(file: h5py.File, solution_title: str | None = None) -> dict[str, Any]:
    """The variables that are shaped like the solution, by their titles."""
    fields = {}
    if "sparse" in file:
        fields[solution_title or "Total"] = file["solution"]
        fields["Smooth part"] = file["smooth"]
        fields["Sparse part"] = file["sparse"]
    else:
        fields[solution_title or "Solution"] = file["solution"]
    fields |= sectors_in(file)
    if "sd" in file:
        fields["Reduction in sd"] = SdReduction(file)
    return fields


def _cell_maps(file: h5py.File, record: RunRecord, cells: CellMap) -> list[_Panel]:
    panels: list[_Panel] = []
    for title, data in _fields(file).items():
        anomalies = record.anomalies[:0] if data.name == "/smooth" else record.anomalies
        panels.append(partial(map_panel, data=data, title=title, cells=cells, anomalies=anomalies))
    return panels


def _images(file: h5py.File) -> list[_Panel]:
    """The data, if they make a picture, and then the fields."""
    solution = file["solution"]
    observed = file["observed"]
    shape = solution.shape
    data_shape = tuple(int(n) for n in observed.attrs["data_shape"].flat)
    channel_axis: Any = None
    if "channel_axis" in solution.attrs:
        channel_axis = int(np.ravel(solution.attrs["channel_axis"])[0])
    in_colour = is_colour(shape, channel_axis)
    colour: Any = partial(colour_panel, shape=shape, channel_axis=channel_axis, reference=solution)

    panels: list[_Panel] = []
    before = {"data": observed, "title": _BEFORE, "outliers": file.get("outlier")}
    if in_colour and data_shape == shape:
        panels.append(partial(colour, **before))
    elif len(data_shape) > 1:
        panels.append(partial(image_panel, shape=data_shape, square=data_shape == shape, **before))
    elif data_shape == shape and "unknown" not in file:
        panels.append(partial(line_panel, data=observed, title=_BEFORE))

    for title, data in _fields(file, "After: the solution" if panels else None).items():
        if in_colour:
            reference = data if isinstance(data, SdReduction) else solution
            panels.append(partial(colour, data=data, title=title, reference=reference))
        elif len(shape) > 1:
            panels.append(partial(image_panel, data=data, title=title, shape=shape))
        else:
            panels.append(partial(line_panel, data=data, title=title))
    return panels


def _page(record: RunRecord, panels: list[_Panel], maps: int = 0, ratio: float = 1.0) -> Figure:
    """The first `maps` panels are maps, whose height over their width is `ratio`.

    A short last row spreads over the whole width.
    """
    columns = _columns(len(panels))
    rows = [panels[first : first + columns] for first in range(0, len(panels), columns)]
    heights = [_HEIGHT] * len(rows)
    for row in range(maps // columns):
        # A row of maps is only as tall as they are.
        heights[row] = min(max(_MAP_MARGINS + _MAP_WIDTH * ratio, _LEAST_HEIGHT), _HEIGHT)
    width = max(columns * _WIDTH, _NARROWEST_PAGE)
    height = sum(heights) + _BANNER
    figure = Figure((width, height), DPI)
    FigureCanvasAgg(figure)
    for row, members in enumerate(rows):
        bottom = sum(heights[row + 1 :])
        each = width / len(members)
        for column, panel in enumerate(members):
            panel(Frame(figure, column * each, bottom, each, heights[row]))

    outcome = (
        f"{_STATUS.get(record.status, 'ended after')} {counted(record.iterations, 'iteration')}"
    )
    if record.method:
        outcome = f"{literal(record.method)}: {outcome}"
    figure.text(0.25 / width, 1 - 0.38 / height, literal(record.title, 48), size=16, weight="bold")
    figure.text(0.25 / width, 1 - 0.63 / height, outcome, size=11, color=FAINT)
    return figure


def _columns(panels: int) -> int:
    """Enough that the page is no taller than it is wide, like a slide, in rows of even length."""
    most = max(3, math.ceil(math.sqrt(panels)))
    rows = math.ceil(panels / most)
    return math.ceil(panels / rows)
