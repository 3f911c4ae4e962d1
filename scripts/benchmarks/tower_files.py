"""Files of a European tower network, made by moving and turning the real footprints of europe/.

They are as dense as the real ones, about 40%. The prior and the 104 regions are real too.
"""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from .common import data_folder

# Latitudes and longitudes, spread over Europe like its towers.
SITES = [
    *[(53.3, -9.9), (52.5, 1.1), (46.5, 8.0), (44.2, 10.7), (52.0, -2.5), (56.6, -3.0)],
    *[(52.0, 4.9), (48.7, 2.1), (48.6, 5.5), (45.8, 3.0), (47.8, 11.0), (53.1, 11.4)],
    *[(49.6, 15.1), (47.0, 16.6), (53.2, 23.0), (56.1, 13.4), (60.1, 17.5), (61.8, 24.3)],
    *[(41.3, -1.1), (43.8, 5.7)],
]
START = np.datetime64("2021-01-01T00")
BACKGROUND_PPB = 1900.0
NOISE_PPB = 10.0
FOOTPRINT_UNITS = "(mol/mol)/(mol/m2/s)"
# One real footprint stands for so many hours of weather, while it turns with the wind.
HOURS_OF_WEATHER = 6


def write_network(folder: Path, sites: int, hours: int, repeats: int = 1) -> str:
    """Write the files, and return the job's [sites] tables.

    Each site has `repeats` files of so many `hours`, one after another in time. They keep their
    values in one raw file, to save disk, but a reader cannot tell, and reads each in full.
    """
    rng = np.random.default_rng(0)
    with netCDF4.Dataset(data_folder("europe") / "ch4_EUROPE_reduced_2013.nc") as file:
        axes = {name: file[name][:].astype(float) for name in ("lat", "lon")}
        prior = np.array(file["flux"][:, :, 0])
    with _new_file(folder / "prior.nc", axes) as file:
        file.createVariable("flux", "f8", ("lat", "lon"))[:] = prior
        file["flux"].units = "mol m-2 s-1"
    pattern = gaussian_filter(rng.standard_normal(prior.shape), 5)
    truth = prior * np.exp(0.4 * pattern / pattern.std())
    real = _real_footprints()

    tables = []
    for number, position in enumerate(SITES[:sites]):
        name = f"S{number:02d}"
        footprints = _moved_footprints(real, axes, position, hours, rng)
        raw = folder.absolute() / f"{name}.raw"
        np.ascontiguousarray(footprints.transpose(1, 2, 0)).tofile(raw)
        for repeat in range(repeats):
            times = repeat * hours + np.arange(hours)
            _write_footprints(folder / f"{name}_{repeat:02d}.nc", axes, times, raw)
        signal = 1e9 * footprints.reshape(hours, -1) @ truth.ravel().astype("f4")
        values = BACKGROUND_PPB + np.tile(signal.astype(float), repeats)
        values += NOISE_PPB * rng.standard_normal(len(values))
        dates = (START + np.arange(len(values))).astype("datetime64[m]")
        lines = (f"{date}Z,{value:.3f}\n" for date, value in zip(dates, values, strict=True))
        (folder / f"{name}.csv").write_text("time,ch4 (ppb)\n" + "".join(lines))
        tables.append(f'[sites.{name}]\nfootprints = "{name}_*.nc"\nobservations = "{name}.csv"\n')
    return "".join(tables)


def _real_footprints() -> list[tuple[np.ndarray, tuple[float, float]]]:
    """Each with the position of its site."""
    found = []
    for path in sorted(data_folder("europe").glob("*magl_EUROPE_*.nc")):
        with netCDF4.Dataset(path) as file:
            position = (float(file["release_lat"][0]), float(file["release_lon"][0]))
            for footprint in np.moveaxis(np.array(file["fp"][:]), 2, 0):
                found.append((footprint.copy(), position))
    return found


def _moved_footprints(
    real: list[tuple[np.ndarray, tuple[float, float]]],
    axes: dict[str, np.ndarray],
    position: tuple[float, float],
    hours: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each cell takes the value that lies at its own offset from the real site, turned."""
    lat = axes["lat"].astype("f4")
    lon = axes["lon"].astype("f4")
    north = (lat - position[0])[:, None]
    east = (lon - position[1]) * float(np.cos(np.radians(position[0])))
    wind = gaussian_filter1d(rng.standard_normal(hours), HOURS_OF_WEATHER)
    angles = 0.6 * wind / wind.std()
    chosen = rng.integers(len(real), size=hours // HOURS_OF_WEATHER + 1)
    footprints = np.empty((hours, len(lat), len(lon)), "f4")
    for hour, angle in enumerate(angles):
        source, (site_lat, site_lon) = real[chosen[hour // HOURS_OF_WEATHER]]
        cosine = float(np.cos(angle))
        sine = float(np.sin(angle))
        turned_north = cosine * north + sine * east
        turned_east = (cosine * east - sine * north) / float(np.cos(np.radians(site_lat)))
        rows = _nearest_places(site_lat + turned_north, lat)
        columns = _nearest_places(site_lon + turned_east, lon)
        footprints[hour] = source.take(rows * source.shape[1] + columns)
    return footprints


def _nearest_places(positions: np.ndarray, axis: np.ndarray) -> np.ndarray:
    places = (positions - axis[0]) / (axis[1] - axis[0]) + 0.5
    return places.clip(0, len(axis) - 1).astype(np.int32)


def _new_file(path: Path, axes: dict[str, np.ndarray]) -> netCDF4.Dataset:
    units = {"lat": "degrees_north", "lon": "degrees_east", "time": "hours since 2021-01-01"}
    file = netCDF4.Dataset(path, "w")
    for name, values in axes.items():
        file.createDimension(name, len(values))
        file.createVariable(name, "f8", (name,))[:] = values
        file[name].units = units[name]
    return file


def _write_footprints(
    path: Path, axes: dict[str, np.ndarray], times: np.ndarray, raw: Path
) -> None:
    """In NAME's order of axes, with the values in HDF5's external storage."""
    axes = axes | {"time": times}
    with _new_file(path, axes) as file:
        file["time"].period = "1 hours"
    with h5py.File(path, "a") as file:
        shape = tuple(len(values) for values in axes.values())
        storage = [(str(raw), 0, raw.stat().st_size)]
        footprints = file.create_dataset("fp", shape, "f4", external=storage)
        footprints.attrs["units"] = np.bytes_(FOOTPRINT_UNITS)
        for axis, name in enumerate(axes):
            footprints.dims[axis].attach_scale(file[name])
