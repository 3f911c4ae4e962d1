"""Small networks written as users' files, with their dense models worked out by hand."""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from tests import dense

LAT, LON = 50 + 0.5 * np.arange(4), -2 + 0.5 * np.arange(5)
CELLS = np.array([(lat, lon) for lat in LAT for lon in LON])
START = pd.Timestamp("2021-06-29")
SINCE = {"units": f"hours since {START}"}
NAME_UNITS = "(mol/mol)/(mol/m2/s)"
SPACE = {"kernel": "exponential", "range_km": 80}
JOB = {
    "data.gas": "CH4",
    "data.sigma": 2,
    "data.background": 1900,
    "smooth.mean": "prior.nc",
    "smooth.relative_sigma": 0.8,
    "smooth.space.kernel": "exponential",
    "smooth.space.range_km": 80,
    "output.figure": False,
}


def areas(lat_edges=None, lon_edges=None):
    lat_edges = np.append(LAT, LAT[-1] + 0.5) - 0.25 if lat_edges is None else lat_edges
    lon_edges = np.append(LON, LON[-1] + 0.5) - 0.25 if lon_edges is None else lon_edges
    bands = np.diff(np.sin(np.radians(lat_edges)))
    return 6371e3**2 * np.outer(bands, np.radians(np.diff(lon_edges))).ravel()


TERAGRAMS = areas() * 16.043 * 365.25 * 86400 / 1e12


def write(path, format="NETCDF4", **variables):
    """Each variable is ("its dimensions", values) with, optionally, its attributes."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, (dims, values, *attrs) in variables.items():
            values, attrs = np.asarray(values), dict(*attrs)
            for dim, size in zip(dims.split(), values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            kind = str if values.dtype.kind in "UO" else values.dtype
            variable = file.createVariable(
                name, kind, dims.split(), fill_value=attrs.pop("_FillValue", None)
            )
            variable[...] = values.astype(object) if kind is str else values
            variable.setncatts(attrs)


def plane(lat=LAT, lon=LON):
    return {"lat": ("lat", lat), "lon": ("lon", lon)}


def write_map(path, values, units="mol/m2/s", hours=None, lat=LAT, lon=LON, **more):
    dims, time = "lat lon", {}
    if hours is not None:
        dims, time = "time lat lon", {"time": ("time", np.array(hours, float), SINCE)}
    attrs = {"units": units} if units else {}
    write(path, **plane(lat, lon), **time, **more, flux=(dims, values, attrs))


def write_name(path, hours, fp, period="1.0 hours", units=NAME_UNITS, lon=LON, **more):
    """`fp` is (time, lat, lon)."""
    write(
        path,
        **plane(lon=lon),
        time=("time", np.array(hours, float), SINCE | {"period": period}),
        release_lon=("time", np.full(len(hours), 30.0)),
        release_lat=("time", np.full(len(hours), 51.0)),
        fp=("lat lon time", np.moveaxis(fp, 0, -1), {"units": units} if units else {}),
        **more,
    )


def stamps(hours):
    return START + pd.to_timedelta(np.rint(3600 * np.asarray(hours, float)), "s")


def write_table(path, hours, values, name="ch4 (ppb)", **more):
    pd.DataFrame({"time": stamps(hours), name: values, **more}).to_csv(path, index=False)


def write_job(folder, keys):
    keys = {key: value for key, value in (JOB | keys).items() if value is not None}
    path = Path(folder, "job.toml")
    path.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    return path


def site(name, footprints=None, observations=None):
    return {
        f"sites.{name}.footprints": footprints or f"{name}.nc",
        f"sites.{name}.observations": observations or f"{name}.csv",
    }


def covariance(prior, relative=0.8):
    """For independent steps."""
    sd, steps = relative * np.abs(prior.ravel()), prior.size // len(CELLS)
    return sd * np.kron(np.eye(steps), dense.in_space(CELLS, **SPACE)) * sd[:, None]


def posterior(A, b, prior, Q=None, R=None, B=None):
    """The mean and covariance of the fluxes, and then of any offsets, whose sd scales B."""
    Q, mean = covariance(prior) if Q is None else Q, prior.ravel()
    if B is not None:
        A, mean = np.hstack([A, B]), np.append(mean, np.zeros(B.shape[1]))
        Q = np.block(
            [
                [Q, np.zeros((len(Q), B.shape[1]))],
                [np.zeros((B.shape[1], len(Q))), np.eye(B.shape[1])],
            ]
        )
    gain = Q @ A.T @ np.linalg.inv(A @ Q @ A.T + (4 * np.eye(len(b)) if R is None else R))
    return mean + gain @ (b - A @ mean), Q - gain @ A @ Q


class Towers:
    """Sites A and B with NAME's footprints. `A` gives ppb, and `b` is less the background."""

    def __init__(self, folder, count=24, seed=0):
        self.folder, rng = Path(folder), np.random.default_rng(seed)
        self.folder.mkdir(exist_ok=True)
        self.hours = np.sort(rng.choice(96, count, replace=False)).astype(float)
        self.prior = rng.uniform(2e-9, 2e-8, (4, 5))
        self.fp = (rng.random((2, count, 4, 5)) ** 5).astype("f4")
        self.A = 1e9 * self.fp.reshape(2 * count, -1).astype(float)
        self.truth = self.prior.ravel() * rng.uniform(0.5, 1.5, 20)
        self.b = self.A @ self.truth + 2 * rng.standard_normal(2 * count)
        write_map(self.folder / "prior.nc", self.prior)
        for name, fp, values in zip("AB", self.fp, np.split(self.b, 2), strict=True):
            write_name(self.folder / f"{name}.nc", self.hours, fp)
            write_table(self.folder / f"{name}.csv", self.hours + 0.25, 1900 + values)
        self.keys = site("A") | site("B")

    def job(self, keys=None):
        return write_job(self.folder, self.keys | (keys or {}))


def stilt(folder, seed=1):
    """Receptors with a file each, whose extents differ, and a prior that changes every 6 hours.
    Returns the job, and the dense answer for daily steps."""
    folder, rng = Path(folder), np.random.default_rng(seed)
    (folder / "feet").mkdir(parents=True)
    fields = rng.uniform(1, 3, (12, 4, 5)) * np.tile([1, -2, 0.5, 3], 3)[:, None, None]
    write_map(folder / "prior.nc", fields, "umol m-2 s-1", 6 * np.arange(12))
    hours, A, fine = np.arange(20, 70, 5), np.zeros((10, 3, 4, 5)), np.zeros(10)
    for row, hour in enumerate(hours):
        box = np.s_[row % 2 : 4 - row % 3 // 2, row % 3 : 5 - row % 2]
        times = hour - np.arange(1.0, 9)
        foot = rng.random((8, 4, 5))[(slice(None), *box)].astype("f4")
        foot[foot < 0.4] = -1
        for time, values in zip(times, np.maximum(foot, 0), strict=True):
            A[(row, int(time // 24), *box)] += values
            fine[row] += np.sum(values * fields[(int(time // 6), *box)])
        write(
            folder / "feet" / f"{stamps([hour])[0]:%Y%m%d%H%M}_-1.0_51.0_10_foot.nc",
            "NETCDF3_CLASSIC" if row % 2 else "NETCDF4",
            **plane(LAT[box[0]], LON[box[1]]),
            time=("time", times, SINCE),
            foot=("time lat lon", foot, {"units": "ppm (umol-1 m2 s)", "_FillValue": -1}),
        )
    prior, A = fields.reshape(3, 4, 4, 5).mean(axis=1), A.reshape(10, -1)
    change = 6 * rng.standard_normal(10)
    write_table(folder / "co2.csv", hours + 0.5, 410 + fine + change, "co2 [ppm]")
    keys = site("S", "feet/*_foot.nc", "co2.csv") | {"grid.step": "day", "data.gas": "co2"}
    job = write_job(folder, keys | {"data.background": 410})
    return job, posterior(A, A @ prior.ravel() + change, prior)


def hours_back(folder, seed=2):
    """fp_HiTRes, whose last lag is the remainder, with a prior that changes every 2 hours from 29
    June to 2 July. Returns the job, and the dense answer for daily steps."""
    folder, rng = Path(folder), np.random.default_rng(seed)
    folder.mkdir(exist_ok=True)
    fields = rng.uniform(2e-9, 2e-8, (48, 4, 5))
    write_map(folder / "prior.nc", fields, hours=2 * np.arange(48))
    hours, lags = np.arange(10, 96, 6), np.arange(0, 10, 2)
    resolved = rng.random((len(hours), len(lags), 4, 5)) ** 4
    A, fine = np.zeros((len(hours), 4, 4, 5)), np.zeros(len(hours))
    for row, hour in enumerate(hours):
        month = fields[:24] if hour < 48 else fields[24:]
        for lag, values in zip(lags, 1e9 * resolved[row], strict=True):
            A[row, (hour - lag) // 24] += values
            fine[row] += np.sum(values * (month.mean(0) if lag == 8 else fields[(hour - lag) // 2]))
    more = {"H_back": ("H_back", lags)}
    more["fp_HiTRes"] = ("lat lon time H_back", resolved.transpose(2, 3, 0, 1))
    write_name(folder / "H.nc", hours, resolved.sum(axis=1), **more)
    prior, A = fields.reshape(4, 12, 4, 5).mean(axis=1), A.reshape(len(hours), -1)
    change = 8 * rng.standard_normal(len(hours))
    write_table(folder / "H.csv", hours, 1900 + fine + change)
    job = write_job(folder, site("H") | {"grid.step": "day"})
    return job, posterior(A, A @ prior.ravel() + change, prior)


def with_boundary(towers, seed=3):
    """Add particle locations and a monthly boundary. Returns its ppb, and each edge's fraction."""
    rng, count = np.random.default_rng(seed), len(towers.hours)
    sizes, height = {"n": 5, "e": 4, "s": 5, "w": 4}, {"height": ("height", [500.0, 1500.0])}
    along = {edge: "lon" if size == 5 else "lat" for edge, size in sizes.items()}
    vmr = {edge: rng.uniform(1.85e-6, 1.95e-6, (2, size, 2)) for edge, size in sizes.items()}
    write(
        towers.folder / "edges.nc",
        **plane(lat=LAT[::-1]),
        **height,
        time=("time", [-28 * 24.0 + 300, 48.0 + 300], SINCE),  # the middles of June and July
        **{
            f"vmr_{e}": (f"height {along[e]} time", v[:, ::-1] if along[e] == "lat" else v)
            for e, v in vmr.items()
        },
    )
    inflow, fractions, month = [], [], (towers.hours >= 48).astype(int)
    for name, fp in zip("AB", towers.fp, strict=True):
        leaving = {edge: rng.random((2, size, count)) ** 3 for edge, size in sizes.items()}
        total = sum(values.sum(axis=(0, 1)) for values in leaving.values())
        leaving = {edge: values / total for edge, values in leaving.items()}
        more = {
            f"particle_locations_{e}": (f"height {along[e]} time", v) for e, v in leaving.items()
        }
        write_name(towers.folder / f"{name}.nc", towers.hours, fp, **height, **more)
        inflow.append(sum((v * vmr[e][..., month]).sum(axis=(0, 1)) for e, v in leaving.items()))
        fractions.append(np.column_stack([v.sum(axis=(0, 1)) for v in leaving.values()]))
    return 1e9 * np.concatenate(inflow), np.vstack(fractions)


def assert_answer(result, expected):
    mean, covariance = expected
    size = result.solution.size
    assert dense.distance(result.solution.values.ravel(), mean[:size]) < 1e-6
    assert dense.distance(result.sd.values.ravel(), np.sqrt(covariance.diagonal()[:size])) < 1e-6


def noted(summary, words):
    return any(words in note for note in summary["notes"])
