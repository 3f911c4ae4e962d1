"""Which panels a run gets, and where they go on the page."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import h5py
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .cells import Cells
from .charts import convergence_panel, fit_panel, series_panel, totals_panel
from .fields import Reduction, image_panel, line_panel, map_panel
from .lattice import Atlas
from .record import Record, reading, text
from .style import DPI, FAINT, Frame, literal, unit_text

_Panel = Callable[[Frame], None]

_WIDTH, _HEIGHT, _BANNER = 4.9, 4.2, 0.75  # inches
_MOST_SITES = 9
_BEFORE = "Before: the data"
_STATUS = {
    "converged": "converged after",
    "max_iterations": "stopped at the limit of",
    "interrupted": "interrupted after",
    "unfinished": "not finished, with",
}


def compose(record: Record) -> Figure:
    convergence = partial(convergence_panel, record=record)
    if record.result is None:
        return _page(record, [convergence])
    with reading(record.result), h5py.File(record.result, "r", locking=False) as file:
        rest: list[_Panel]
        if "lat_bounds" in file:
            atlas = Atlas(file)
            panels: list[_Panel] = [
                partial(atlas.panel, shown=shown, rings=record.anomalies[: 0 if not n else None])
                for n, shown in enumerate(atlas.maps())
            ]
            ratio, rest = atlas.ratio, [*_totals(file, record), convergence, *_series(file, record)]
        else:
            cells = Cells(file["lat"], file["lon"]) if "lat" in file else None
            panels = _field_panels(file, record, cells)
            ratio = math.inf if cells is None else cells.ratio
            rest = [convergence, partial(fit_panel, file=file), *_totals(file, record)]
        # A row of maps is only as tall as they are.
        top = min(max(1.2 + 3.2 * ratio, 2.8), _HEIGHT) if len(panels) >= 3 else _HEIGHT
        return _page(record, panels + rest, top)


def _totals(file: h5py.File, record: Record) -> list[_Panel]:
    units = unit_text(text(file["solution"], "units"))
    mean = "area-weighted mean" + f" ({units})" * bool(units)
    quantity = "Tg a year" if record.in_mass else mean
    return [partial(totals_panel, totals=record.totals, quantity=quantity)] * bool(record.totals)


def _series(file: h5py.File, record: Record) -> list[_Panel]:
    """A panel for each site; with many sites, for the first few and for all of them together."""
    sites = file["site"].asstr()[:]
    rows = {site: np.flatnonzero(sites == site) for site in dict.fromkeys(sites)}
    panels: list[_Panel] = [
        partial(series_panel, file=file, site=site, rows=at, held_out=site in record.held_out)
        for site, at in rows.items()
    ]
    return (
        panels
        if len(panels) <= _MOST_SITES
        else [*panels[:_MOST_SITES], partial(fit_panel, file=file)]
    )


def _field_panels(file: h5py.File, record: Record, cells: Cells | None) -> list[_Panel]:
    titles = {"solution": "Solution"}
    if "sparse" in file:
        titles = {"solution": "Total", "smooth": "Smooth part", "sparse": "Sparse part"}
    if cells is not None:
        maps: list[Any] = [
            partial(
                map_panel,
                data=file[name],
                title=title,
                cells=cells,
                anomalies=record.anomalies[: 0 if name == "smooth" else None],
            )
            for name, title in titles.items()
        ]
        if "sd" in file:
            maps.append(partial(maps[0], data=Reduction(file), title="Reduction in sd"))
        return maps
    shape, observed = file["solution"].shape, file["observed"]
    data_shape = tuple(int(n) for n in observed.attrs["data_shape"].flat)
    panels: list[_Panel] = []
    if len(data_shape) > 1:
        square = data_shape == shape
        panels = [partial(_field, data=observed, title=_BEFORE, shape=data_shape, square=square)]
    elif data_shape == shape and "unknown" not in file:
        panels = [partial(line_panel, data=observed, title=_BEFORE)]
    if panels:
        titles["solution"] = "After: the solution"
    fields = {title: file[name] for name, title in titles.items()}
    if "sd" in file:
        fields["Reduction in sd"] = Reduction(file)
    return panels + [partial(_field, data=data, title=t, shape=shape) for t, data in fields.items()]


def _field(
    frame: Frame, data: h5py.Dataset, title: str, shape: tuple[int, ...], square: bool = True
) -> None:
    if len(shape) > 1:
        image_panel(frame, data, title, shape, square)
    else:
        line_panel(frame, data, title)


def _page(record: Record, panels: list[_Panel], top: float = _HEIGHT) -> Figure:
    """At most three panels a row; a shorter row spreads over the whole width."""
    rows = math.ceil(len(panels) / 3)
    columns = math.ceil(len(panels) / rows)
    width, height = max(columns, 1.7) * _WIDTH, (rows - 1) * _HEIGHT + top + _BANNER
    figure = Figure((width, height), DPI)
    FigureCanvasAgg(figure)
    for row in range(rows):
        members = panels[row * columns : (row + 1) * columns]
        each, tall = width / len(members), _HEIGHT if row else top
        for column, panel in enumerate(members):
            panel(Frame(figure, column * each, (rows - 1 - row) * _HEIGHT, each, tall))
    count = f"{record.iterations:,} iteration{'s' * (record.iterations != 1)}"
    outcome = f"{_STATUS.get(record.status, 'ended after')} {count}"
    line = ": ".join(filter(None, (literal(record.method), outcome)))
    figure.text(0.25 / width, 1 - 0.38 / height, literal(record.title, 48), size=16, weight="bold")
    figure.text(0.25 / width, 1 - 0.63 / height, line, size=11, color=FAINT)
    return figure
