"""The variables of result.nc, with their CF names and coordinates."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._grid.dates import shown
from .._grid.lattice import Lattice
from .._parallel.layout import Field
from .._problem.inputs import Inputs
from .outcome import Outcome, listed_layout

LONG_NAMES = {
    "solution": "estimated solution",
    "smooth": "smooth part of the solution, with the prior mean",
    "sparse": "sparse part of the solution",
    "prior": "prior mean",
    "sd": "posterior standard deviation",
    "prior_sd": "prior standard deviation",
    "fitted": "model applied to the solution, plus the background",
    "fitted_prior": "model applied to the prior mean, plus the background",
    "observed": "observed value",
    "residual_norm": "norm of the whitened residual",
    "lambda": "parameter of the sparse penalty",
    "alpha": "parameter of the smooth prior",
    "objective": "smoothed objective",
    "products": "products with the model or its transpose so far",
    "error": "relative error against the known solution",
    "tau": "smoothing of the sparse penalty",
}
OF_DATA = ("fitted", "fitted_prior", "observed")


@dataclasses.dataclass
class Variable:
    """`values` is distributed, or else the same on every rank."""

    dims: Mapping[str, int]
    values: Field | np.ndarray
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)


_Variables = dict[str, Variable]


def variables(inputs: Inputs, outcome: Outcome) -> _Variables:
    lattice, data = inputs.grid.lattice, listed_layout(inputs)
    dims, found = _of_cells(inputs) if lattice is None else _of_lattice(inputs, lattice)
    sampled = _of_sampling(inputs, {"observation": data.size})
    for name, field in outcome.fields.items():
        attrs: dict[str, Any] = {"long_name": LONG_NAMES[name]}
        if name in OF_DATA:
            attrs.update(units=inputs.observations.values.units, data_shape=np.array(data.shape))
            attrs.update(coordinates=" ".join(sampled))
            found[name] = Variable({"observation": data.size}, field, attrs)
        else:
            attrs.update(
                units=inputs.job.get(
                    "output.units", inputs.smooth.units or inputs.smooth.sigma.units
                )
            )
            attrs.update(coordinates="lat lon" * ("cell" in dims))
            found[name] = Variable(dims, field, attrs)
    steps = {"iteration": outcome.summary["iterations"]}
    count = np.arange(steps["iteration"]) + 1
    found["iteration"] = Variable(steps, count, {"long_name": "iteration"})
    for name, values in outcome.history.items():
        found[name] = Variable(steps, values, {"long_name": LONG_NAMES[name]})
    return found | sampled


def _of_cells(inputs: Inputs) -> tuple[dict[str, int], _Variables]:
    grid = inputs.grid
    if grid.is_image:
        rank = len(grid.shape)
        axes = ("z", "y", "x")[-rank:] if rank <= 3 else tuple(f"axis_{a}" for a in range(rank))
        return dict(zip(axes, grid.shape, strict=True)), {}
    if grid.cells is None:
        return {"unknown": grid.size}, {}
    steps, cells = {"time": grid.shape[0]}, {"cell": grid.shape[1]}
    found = {
        "lat": Variable(cells, grid.cells.lat, _position("latitude", "degrees_north")),
        "lon": Variable(cells, grid.cells.lon, _position("longitude", "degrees_east")),
        "area": Variable(cells, grid.cells.area, {"long_name": "weight of a cell in a total"}),
    }
    if grid.shape[0] == 1:
        return cells, found
    if grid.dates is None:
        hours = inputs.job["grid.step_hours"]
        attrs = {"long_name": "start of the step", "units": "h"} if hours else {"long_name": "step"}
        found["time"] = Variable(steps, np.arange(grid.shape[0]) * (hours or 1.0), attrs)
    else:
        found["time"] = _dated(steps, grid.dates, "time of the step", "hours")
    return steps | cells, found


def _of_lattice(inputs: Inputs, lattice: Lattice) -> tuple[dict[str, int], _Variables]:
    spans, regions = inputs.grid.spans, inputs.regions
    assert spans is not None and regions is not None
    steps, plane = {"time": len(spans)}, dict(zip(("lat", "lon"), lattice.shape, strict=True))
    found = {"time": _dated(steps, spans[:, 0], "start of the step")}
    edges = {"time": np.round(3600 * (spans - spans.min()))}
    for name, axis, attrs in (
        ("lat", lattice.lat, _position("latitude", "degrees_north")),
        ("lon", lattice.lon, _position("longitude", "degrees_east")),
    ):
        found[name], edges[name] = Variable({name: len(axis)}, axis.centres, attrs), axis.edges
    for name, values in edges.items():
        found[name].attrs["bounds"] = f"{name}_bounds"
        found[f"{name}_bounds"] = Variable({name: len(values), "ends": 2}, values)
    attrs = {"standard_name": "cell_area", "long_name": "area of the cell", "units": "m2"}
    found["area"] = Variable(plane, lattice.areas, attrs)
    if len(regions.names) > 1:
        mine = regions.chief()[: inputs.plan.unknowns.local_shape[1]]
        codes = inputs.team.fold([mine], list.__add__)
        names = [re.sub(r"[^-\w.+@]+", "_", name, flags=re.ASCII) for name in regions.names[:-1]]
        flags = {
            "flag_values": np.arange(-1, len(names)),
            "flag_meanings": " ".join(["none", *names]),
        }
        attrs = {"long_name": "region that holds most of the cell", **flags}
        found["region"] = Variable(plane, np.concatenate(codes).reshape(lattice.shape), attrs)
    return steps | plane, found


def _of_sampling(inputs: Inputs, dims: dict[str, int]) -> _Variables:
    sampling, found = inputs.observations.sampling, {}
    listed = slice(None) if sampling.listed is None else sampling.listed
    if sampling.site is not None:
        names = np.array(sampling.sites, object)[sampling.site[listed]]
        found["site"] = Variable(dims, names, {"long_name": "site"})
    if sampling.times is not None:
        found["observation_time"] = _dated(dims, sampling.times[listed], "time of the observation")
    return found


def _dated(
    dims: dict[str, int], hours: np.ndarray, long_name: str, unit: str = "seconds"
) -> Variable:
    first = hours.min()
    attrs = {"long_name": long_name, "units": f"{unit} since {shown(first)}"}
    attrs.update(standard_name="time", calendar="standard")
    return Variable(
        dims, np.round(3600 * (hours - first)) / (3600 if unit == "hours" else 1), attrs
    )


def _position(name: str, units: str) -> dict[str, Any]:
    return {"standard_name": name, "long_name": f"{name} of the cell's centre", "units": units}
