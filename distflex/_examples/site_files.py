"""A made-up methane network, written as the files that a real one has: NAME's footprints, dated
observations, a prior, a boundary and a mask of regions."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from scipy.ndimage import gaussian_filter

from .._grid.periods import as_dates, as_hours

_START = "2021-06-01"
_HEIGHTS = np.array([500.0, 1500.0, 2500.0])
_BOUNDARY = {"n": 1930e-9, "e": 1915e-9, "s": 1880e-9, "w": 1900e-9}
_NOISE_PPB = 4.0  # the sd of the error in a window's mean
_BIAS_PPB = 12.0  # the sd of a site's offset from the boundary's scale
_SAMPLES = 3  # in each window
_SAMPLE_NOISE_PPB = 0.5
_BAD_FRACTION = 0.02  # of the samples are flagged spikes, and as many are missing
_SPIKE_PPB = 400
_LEAK = 3e-7  # mol m⁻² s⁻¹, or about forty times the usual flux


@dataclass(frozen=True)
class Design:
    lat: np.ndarray
    lon: np.ndarray
    sites: dict[str, tuple[float, float]]  # lat, lon
    days: int
    hours: int  # between footprints
    reach: float  # degrees over which a footprint fades
    regions: tuple[int, int]  # rows and columns of them


TUTORIAL = Design(
    lat=np.arange(48.0, 58.1, 0.25),
    lon=np.arange(-11.0, 5.1, 0.4),
    sites={"CST": (53.3, -7.4), "HIL": (55.2, -2.6), "TWR": (51.6, 0.6)},
    days=30,
    hours=2,
    reach=3.0,
    regions=(2, 3),
)


def write_site_files(folder: Path, design: Design, seed: int = 0) -> list[str]:
    """Returns the files' names. The true flux is the prior times a smooth factor, plus one leak,
    and each site reads a little off the boundary's scale."""
    rng = np.random.default_rng(seed)
    shape = (len(design.lat), len(design.lon))

    def smooth(cells: float) -> np.ndarray:
        field = gaussian_filter(rng.standard_normal(shape), cells, mode="wrap")
        return np.asarray(field / field.std())

    prior = 8e-9 * np.exp(0.7 * smooth(2))
    truth = prior * np.exp(0.4 * smooth(6))
    north, east = np.meshgrid(design.lat, design.lon, indexing="ij")
    lat, lon = list(design.sites.values())[-1]
    from_leak = np.hypot(north - lat - 0.65, east - lon + 1.2)  # north-west of the last site
    truth.flat[np.argmin(from_leak)] += _LEAK
    plane = ("lat", "lon")
    flux = {"units": "mol m-2 s-1"}
    files: dict[str, dict[str, Any]] = {
        "prior.nc": {"flux": (plane, prior, flux)},
        "truth.nc": {"flux": (plane, truth, flux)},
        "regions.nc": _regions(design),
        "boundary.nc": {
            f"vmr_{edge}": (("height", _along(edge)), value, {"units": "mol/mol"})
            for edge, value in _BOUNDARY.items()
        },
    }
    for name, variables in files.items():
        _write(folder / name, design, None, variables)
    names = list(files)
    hours = np.arange(0.0, 24 * design.days, design.hours)
    for site, position in design.sites.items():
        weather = gaussian_filter(rng.standard_normal((len(hours), 2)), (8, 0))
        wind = [np.pi, 0] + [2.2, 1.5] * weather / weather.std()
        variables, signal = _footprints(design, position, wind, truth)
        footprint_file = f"{site}_footprints_{_START[:7].replace('-', '')}.nc"
        _write(folder / footprint_file, design, hours, variables)
        observed = 1e9 * signal + _BIAS_PPB * rng.standard_normal()
        observed += _NOISE_PPB * rng.standard_normal(len(hours))
        observation_file = f"{site}_ch4.csv"
        _write_record(folder / observation_file, hours, observed, rng)
        names += [footprint_file, observation_file]
    return names


def _footprints(
    design: Design, position: tuple[float, float], wind: np.ndarray, truth: np.ndarray
) -> tuple[dict[str, Any], np.ndarray]:
    """Plumes that widen and fade upwind, and the mole fractions that they give. A row of `wind`
    is the direction that the air comes from, anticlockwise from the east, and how far it bends."""
    y = (design.lat - position[0]).astype("f4")[:, None]
    x = ((design.lon - position[1]) * np.cos(np.radians(position[0]))).astype("f4")
    distance = np.hypot(x, y)
    bearing = np.arctan2(y, x)
    fading = 0.3 * np.exp(-distance / design.reach) / (0.25 + distance)
    fp = np.empty((len(wind), *distance.shape), "f4")
    signal = np.empty(len(wind))
    for at, (direction, bend) in enumerate(wind.astype("f4")):
        off = bearing - direction - bend * distance / (distance + design.reach)
        fp[at] = fading * np.maximum(np.cos(off), 0) * np.exp(-8 * np.sin(off) ** 2)
        signal[at] = np.vdot(fp[at], truth)
    variables: dict[str, Any] = {
        "fp": (("lat", "lon", "time"), fp.transpose(1, 2, 0), {"units": "(mol/mol)/(mol/m2/s)"}),
        "release_lat": (("time",), position[0], {"units": "degrees_north"}),
        "release_lon": (("time",), position[1], {"units": "degrees_east"}),
    }
    for turn, edge in enumerate("enws"):
        share = np.maximum(np.cos(wind.sum(axis=1) - turn * np.pi / 2), 0) ** 2
        each = (share / len(_HEIGHTS) / len(getattr(design, _along(edge)))).astype("f4")
        variables[f"particle_locations_{edge}"] = (("height", _along(edge), "time"), each, {})
        signal += share * _BOUNDARY[edge]
    return variables, signal


def _regions(design: Design) -> dict[str, Any]:
    rows, columns = design.regions
    row = np.arange(len(design.lat))[:, None] * rows // len(design.lat)
    column = np.arange(len(design.lon)) * columns // len(design.lon)
    if design.regions == (2, 3):
        pairs: Any = itertools.product(("south", "north"), ("west", "middle", "east"))
    else:
        pairs = itertools.product(range(rows), range(columns))
    names = " ".join(f"{a}-{b}" for a, b in pairs)
    flags = {"flag_values": np.arange(rows * columns, dtype="i4"), "flag_meanings": names}
    return {"region": (("lat", "lon"), (row * columns + column).astype("i4"), flags)}


def _write_record(path: Path, hours: np.ndarray, means: np.ndarray, rng: Any) -> None:
    """Several samples to a window, of which a few are flagged spikes and a few are missing."""
    step = hours[1] - hours[0]
    starts = as_hours(np.array(_START, "datetime64")) + hours[:, None]
    times = starts + step * np.arange(_SAMPLES) / _SAMPLES
    values = np.repeat(means, _SAMPLES) + _SAMPLE_NOISE_PPB * rng.standard_normal(times.size)
    flags = rng.random(times.size) < _BAD_FRACTION
    values[flags] += _SPIKE_PPB
    values[rng.random(times.size) < _BAD_FRACTION] = np.nan
    rows = zip(as_dates(times.ravel(), "m"), values, flags.astype(int), strict=True)
    path.write_text("time,ch4 (ppb),flag\n" + "".join(f"{t},{v:.2f},{f}\n" for t, v, f in rows))


def _write(path: Path, design: Design, hours: np.ndarray | None, variables: dict[str, Any]) -> None:
    """Each variable is its dimensions, values that broadcast to them, and its attributes."""
    axes: dict[str, Any] = {
        "lat": (design.lat, {"units": "degrees_north"}),
        "lon": (design.lon, {"units": "degrees_east"}),
        "height": (_HEIGHTS, {"units": "m"}),
        "time": (hours, {"units": f"hours since {_START}", "period": f"{design.hours} hours"}),
    }
    used = {dim for dims, _, _ in variables.values() for dim in dims}
    coordinates: dict[str, Any] = {dim: ((dim,), *axes[dim]) for dim in axes if dim in used}
    with netCDF4.Dataset(path, "w") as file:
        for dim, (_, values, _) in coordinates.items():
            file.createDimension(dim, np.size(values))
        for name, (dims, values, attrs) in (coordinates | variables).items():
            variable = file.createVariable(name, np.asarray(values).dtype, dims)
            variable[...] = np.broadcast_to(values, variable.shape)
            variable.setncatts(attrs)


def _along(edge: str) -> str:
    return "lon" if edge in "ns" else "lat"
