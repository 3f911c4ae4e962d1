"""The variables of result.nc, with their CF names and coordinates."""

import dataclasses
import operator
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._grid.dates import shown
from .._grid.lattice import Lattice
from .._parallel.layout import Field
from .._problem.inputs import Inputs
from .names import SECTOR_PREFIX
from .outcome import Outcome
from .predictions import listed_layout

_LONG_NAMES = {
    "solution": "estimated solution",
    "smooth": "smooth part of the solution, with the prior mean",
    "sparse": "sparse part of the solution",
    "prior": "prior mean",
    "sd": "posterior standard deviation",
    "prior_sd": "prior standard deviation",
    "fitted": "model applied to the solution, plus the background",
    "fitted_prior": "model applied to the prior mean, plus the background",
    "observed": "observed value",
    "observation_sd": "standard deviation of the observation's error",
    "background": "background of the observation, without its offsets",
    "outlier": "1 if the observation was left out as an outlier, and else 0",
    "residual_norm": "norm of the whitened residual",
    "lambda": "parameter of the sparse penalty",
    "alpha": "parameter of the smooth prior",
    "objective": "smoothed objective",
    "products": "products with the model or its transpose so far",
    "error": "relative error against the known solution",
    "tau": "smoothing of the sparse penalty",
}
# The fields with a value for each observation. The others are shaped like the solution.
OF_DATA = ("outlier", "fitted", "fitted_prior", "observed", "observation_sd", "background")

_LATITUDE = {
    "standard_name": "latitude",
    "long_name": "latitude of the cell's centre",
    "units": "degrees_north",
}
_LONGITUDE = {
    "standard_name": "longitude",
    "long_name": "longitude of the cell's centre",
    "units": "degrees_east",
}
_SECONDS_IN = {"seconds": 1, "hours": 3600}


@dataclasses.dataclass
class ResultVariable:
    """`values` is distributed, or else the same on every rank."""

    dims: Mapping[str, int]
    values: Field | np.ndarray
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)


_Dims = dict[str, int]
_Variables = dict[str, ResultVariable]


def variables(inputs: Inputs, outcome: Outcome) -> _Variables:
    """All of them, by name, in the order of the file. Collective."""
    solution_dims, written = _grid_coordinates(inputs)
    solution_attrs = {"units": _solution_units(inputs), "channel_axis": inputs.grid.channel_axis}
    if "cell" in solution_dims:
        solution_attrs["coordinates"] = "lat lon"

    data_layout = listed_layout(inputs)
    data_dims = {"observation": data_layout.size}
    data_coordinates = _observation_coordinates(inputs, data_dims)
    data_attrs = {
        "units": inputs.observations.values.units,
        "data_shape": np.array(data_layout.shape),
        "coordinates": " ".join(data_coordinates),
    }

    for name, field in outcome.fields.items():
        described = {"long_name": long_names(inputs)[name]}
        if name == "outlier":
            written[name] = ResultVariable(
                data_dims, field, described | data_attrs | {"units": "1"}
            )
        elif name in OF_DATA:
            written[name] = ResultVariable(data_dims, field, described | data_attrs)
        else:
            written[name] = ResultVariable(solution_dims, field, described | solution_attrs)
    return written | _history(outcome) | data_coordinates


def long_names(inputs: Inputs) -> dict[str, str]:
    """The description of each field or history that the run may write, by its name."""
    names = dict(_LONG_NAMES)
    if inputs.smooth.has_sectors:
        for term in inputs.smooth.terms:
            names[SECTOR_PREFIX + term.name] = f"estimate of the sector {term.name}"
    return names


def _solution_units(inputs: Inputs) -> str | None:
    stated = inputs.smooth.units or inputs.smooth.terms[0].sigma.units
    return inputs.job.get("output.units", stated)


def _history(outcome: Outcome) -> _Variables:
    count = outcome.summary["iterations"]
    dims = {"iteration": count}
    numbers = np.arange(1, count + 1)
    history = {"iteration": ResultVariable(dims, numbers, {"long_name": "iteration"})}
    for name, values in outcome.history.items():
        history[name] = ResultVariable(dims, values, {"long_name": _LONG_NAMES[name]})
    return history


def _grid_coordinates(inputs: Inputs) -> tuple[_Dims, _Variables]:
    """The dimensions of the solution, and the variables that describe them."""
    grid = inputs.grid
    if grid.lattice is not None:
        return _lattice_coordinates(inputs, grid.lattice)
    if grid.is_image:
        return _image_dims(grid.picture_shape, grid.channel_axis), {}
    if grid.cells is None:
        return {"unknown": grid.size}, {}
    return _cell_coordinates(inputs)


def _image_dims(shape: tuple[int, ...], channel_axis: int | None) -> _Dims:
    axes = [axis for axis in range(len(shape)) if axis != channel_axis]
    names = ["z", "y", "x"][-len(axes) :]
    if len(names) < len(axes):
        names = [f"axis_{axis}" for axis in axes]
    if channel_axis is not None:
        names.insert(channel_axis, "channel")
    return dict(zip(names, shape, strict=True))


def _cell_coordinates(inputs: Inputs) -> tuple[_Dims, _Variables]:
    """For a list of cells. A single time step gets no dimension."""
    grid = inputs.grid
    assert grid.cells is not None
    steps, cells = grid.shape
    cell_dims = {"cell": cells}
    area_attrs = {"long_name": "weight of a cell in a total"}
    coordinates = {
        "lat": ResultVariable(cell_dims, grid.cells.lat, _LATITUDE),
        "lon": ResultVariable(cell_dims, grid.cells.lon, _LONGITUDE),
        "area": ResultVariable(cell_dims, grid.cells.area, area_attrs),
    }
    if inputs.regions is not None:
        coordinates["region"] = _region_map(inputs, cell_dims)
    if steps == 1:
        return cell_dims, coordinates

    time_dims = {"time": steps}
    step_hours = inputs.job["grid.step_hours"]
    if grid.dates is not None:
        time = _dates(time_dims, grid.dates, "time of the step", "hours")
    elif step_hours:
        attrs = {"long_name": "start of the step", "units": "h"}
        time = ResultVariable(time_dims, np.arange(steps) * step_hours, attrs)
    else:
        time = ResultVariable(time_dims, np.arange(steps, dtype=float), {"long_name": "step"})
    return time_dims | cell_dims, coordinates | {"time": time}


def _lattice_coordinates(inputs: Inputs, lattice: Lattice) -> tuple[_Dims, _Variables]:
    """For a grid of latitudes by longitudes. Each axis has CF bounds."""
    spans = inputs.grid.spans
    assert spans is not None and inputs.regions is not None
    time_dims = {"time": len(spans)}
    plane = {"lat": len(lattice.lat), "lon": len(lattice.lon)}
    coordinates = {
        "time": _dates(time_dims, spans[:, 0], "start of the step"),
        "lat": ResultVariable({"lat": plane["lat"]}, lattice.lat.centres, dict(_LATITUDE)),
        "lon": ResultVariable({"lon": plane["lon"]}, lattice.lon.centres, dict(_LONGITUDE)),
    }
    bounds = {"time": _elapsed_seconds(spans), "lat": lattice.lat.edges, "lon": lattice.lon.edges}
    for axis, ends in bounds.items():
        coordinates[axis].attrs["bounds"] = f"{axis}_bounds"
        coordinates[f"{axis}_bounds"] = ResultVariable({axis: len(ends), "ends": 2}, ends)

    area_attrs = {"standard_name": "cell_area", "long_name": "area of the cell", "units": "m2"}
    coordinates["area"] = ResultVariable(plane, lattice.areas, area_attrs)
    if len(inputs.regions.names) > 1:
        coordinates["region"] = _region_map(inputs, plane)
    return time_dims | plane, coordinates


def _region_map(inputs: Inputs, plane: _Dims) -> ResultVariable:
    """The region that holds most of each cell in the first step, as CF flags. Collective."""
    regions = inputs.regions
    assert regions is not None
    local_cells = inputs.plan.unknowns.local_shape[1]
    codes_by_rank = inputs.team.fold([regions.chief()[:local_cells]], operator.add)
    codes = np.concatenate(codes_by_rank).reshape(tuple(plane.values()))
    names = regions.names
    if regions.has_all:
        names = names[:-1]  # The last region is the whole domain.
    attrs = {
        "long_name": "region that holds most of the cell",
        "flag_values": np.arange(-1, len(names)),
        "flag_meanings": " ".join(_flag_meanings(["none", *names])),
    }
    return ResultVariable(plane, codes, attrs)


def _flag_meanings(names: list[str]) -> list[str]:
    """A distinct word for each name, without spaces or the punctuation that CF forbids there."""
    words: dict[str, None] = {}
    for name in names:
        word = re.sub(r"(?:\s|[^-\w.+@\x80-\U0010ffff])+", "_", name) or "_"
        while word in words:
            word += "_"
        words[word] = None
    return list(words)


def _observation_coordinates(inputs: Inputs, dims: _Dims) -> _Variables:
    sampling = inputs.observations.sampling
    listed = slice(None) if sampling.listed is None else sampling.listed
    coordinates = {}
    if sampling.site is not None:
        names = np.array(sampling.sites, object)[sampling.site[listed]]
        coordinates["site"] = ResultVariable(dims, names, {"long_name": "site"})
    if sampling.times is not None:
        times = sampling.times[listed]
        coordinates["observation_time"] = _dates(dims, times, "time of the observation")
    if sampling.positions is not None and np.isfinite(sampling.positions).any():
        lat, lon = sampling.positions[listed].T
        lat_attrs = _LATITUDE | {"long_name": "latitude of the observation"}
        lon_attrs = _LONGITUDE | {"long_name": "longitude of the observation"}
        coordinates["observation_lat"] = ResultVariable(dims, lat, lat_attrs)
        coordinates["observation_lon"] = ResultVariable(dims, lon, lon_attrs)
    return coordinates


def _dates(dims: _Dims, hours: np.ndarray, long_name: str, unit: str = "seconds") -> ResultVariable:
    """A CF time variable that counts from the earliest of these hours since 1970."""
    attrs = {
        "long_name": long_name,
        "units": f"{unit} since {shown(hours.min())}",
        "standard_name": "time",
        "calendar": "standard",
    }
    return ResultVariable(dims, _elapsed_seconds(hours) / _SECONDS_IN[unit], attrs)


def _elapsed_seconds(hours: np.ndarray) -> np.ndarray:
    """Whole seconds since the earliest, so that a reader shows no rounding in the dates."""
    return np.round(_SECONDS_IN["hours"] * (hours - hours.min()))
