"""The same files, written in many ways, give [model] and [sites] jobs one answer: the exact one."""

import numpy as np
import pandas as pd
import pytest

from distflex import run_job
from tests import towers as t
from tests.dense import distance

# Each of these units, and how many of them make one of the first.
FOOTPRINT_UNITS = [(t.NAME_UNITS, 1.0), ("ppm/(umol m-2 s-1)", 1.0), ("ppb m2 s umol-1", 1e3)]
PRIOR_UNITS = [("mol/m2/s", 1.0), ("kg CH4 m-2 s-1", 16.043e-3), ("molec/cm2/s", 6.02214076e19)]
OBSERVED_UNITS = [("ppb", 1.0), ("ppm", 1e-3), ("mol/mol", 1e-9)]
FLAGS = [("flag", 0, 1), ("QC Flag", "O", "K"), ("ch4_qcflag", "..P", "*.."), ("qc", "ok", "bad")]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def write_maps(rng, path, name, values, units, **time):
    """With the axes in any order and direction, under any of their usual names."""
    lat, lon = pick(rng, [("lat", "lon"), ("latitude", "longitude"), ("y", "x")])
    down, across = rng.choice([1, -1], 2)
    dims = [*time, lat, lon]
    order = rng.permutation(len(dims))
    values = values[..., ::down, ::across].transpose(order)
    variables = {
        lat: (lat, t.LAT[::down], {"units": "degrees_north"}),
        lon: (lon, t.LON[::across] + pick(rng, [0, 360]), {"units": "degrees_east"}),
        name: (" ".join(dims[axis] for axis in order), values, {"units": units}),
    }
    t.write(path, pick(rng, ["NETCDF4", "NETCDF3_CLASSIC"]), **time, **variables)


def write_observations(rng, hours, values, units, is_bad):
    """Returns the file's name, and the lines of the job that it needs."""
    stamp, into = pick(rng, [("start", 0.0), ("middle", 0.5), ("end", 1.0)])
    flag, good, bad = pick(rng, FLAGS)
    flags = np.where(is_bad, bad, good)
    if rng.random() < 0.5:
        t.write(
            "obs.nc",
            time=("time", hours + into, t.SINCE | {"bounds": "edges"}),
            edges=("time two", np.column_stack([hours, hours + 1])),
            ch4=("time", values, {"units": units}),
            **{flag: ("time", flags)},
        )
        return "obs.nc", ""
    ahead = int(rng.integers(-8, 9))
    columns = {f"time (UTC{ahead:+})": t.stamps(hours + into + ahead), f"CH4 [{units}]": values}
    rows = pd.DataFrame(columns | {flag: flags}).iloc[rng.permutation(len(hours))]
    rows.to_csv("obs.csv", index=False, sep=pick(rng, ",;\t"))
    return "obs.csv", f'files."obs.csv".stamp = "{stamp}"'


@pytest.mark.parametrize("seed", range(8))
def test_one_answer(tower, seed):
    rng = np.random.default_rng(seed)
    units, size = pick(rng, FOOTPRINT_UNITS)
    write_maps(rng, "fp.nc", "fp", size * tower.fp, units, time=("time", tower.hours, t.SINCE))
    units, prior_size = pick(rng, PRIOR_UNITS)
    write_maps(rng, "prior.nc", "flux", prior_size * tower.prior, units)

    A = 1e9 * tower.fp.reshape(48, -1)
    b = A @ (tower.prior.ravel() * rng.uniform(0.5, 1.5, 20)) + 2 * rng.standard_normal(48)
    is_bad = rng.random(48) < 0.2
    is_missing = rng.random(48) < 0.1
    units, size = pick(rng, OBSERVED_UNITS)
    values = np.where(is_missing, -999.99, size * (1900 + b + 200 * is_bad))
    name, lines = write_observations(rng, tower.hours, values, units, is_bad)

    is_used = ~is_bad & ~is_missing
    exact = t.posterior(A[is_used], b[is_used], tower.prior)[0]
    keys = {"data.sigma": 2 * size, "data.background": 1900 * size, "solver.tolerance": 1e-9}
    for kind in ("model", "sites"):
        job = tower.job(kind, name, keys | {"output.sd": False}, lines)
        result = run_job(job, directory="out", overwrite=True)
        solution = result.solution.array_r / prior_size
        # A [model] job keeps the cells in its file's order.
        assert distance(np.sort(solution), np.sort(exact)) < 1e-6
        assert result.summary["observations"] == is_used.sum()
        assert result.summary["warnings"] == []
