"""Labelled footprints whose fluxes change with time, from files and from xarray, on three ranks."""

import numpy as np
import pandas
import pytest
import xarray
from mpi4py import MPI

import distflex
from distflex._grid.dates import spacing
from mpi_tests.harness import on_ranks
from tests import dense

RNG = np.random.default_rng(0)
HOUR = np.timedelta64(3600, "s").astype("m8[ns]")
STEPS = np.datetime64("2015-07-01", "ns") + 6 * HOUR * np.arange(5)
GRID = {"time": STEPS, "lat": [50.0, 51.0], "lon": [-1.0, 0.0, 1.0]}
SEEN = {"seen": STEPS[0] + HOUR * np.arange(20)}
FOOTPRINTS = xarray.DataArray(RNG.random((20, 5, 2, 3)), SEEN | GRID, name="fp")
PRIOR = xarray.DataArray(RNG.random((5, 2, 3)), GRID, name="prior")
VALUES = xarray.DataArray(RNG.normal(8, 1, 20), SEEN, name="ch4")
BACKWARDS = {"time": slice(None, None, -1)}
CELLS = np.array([(lat, lon) for lat in GRID["lat"] for lon in GRID["lon"]])
KERNELS = {
    "space": {"kernel": "exponential", "range_km": 200},
    "time": {"kernel": "exponential", "range_days": 1},
}
JOB = """
model = { matrix = "fp.nc", observation_axis = "seen" }
data = { values = "values.nc", sigma = 0.5 }
smooth.mean = "prior.nc"
smooth.sigma = 1
smooth.space = { kernel = "exponential", range_km = 200 }
smooth.time = { kernel = "exponential", range_days = 1 }
output.figure = false
"""
FILES = {
    "fp": FOOTPRINTS,
    "prior": PRIOR,
    "values": VALUES,
    "fp_back": FOOTPRINTS[BACKWARDS],
    "fp_uneven": FOOTPRINTS.assign_coords(time=STEPS + HOUR * np.array([0, 0, 0, 0, 2])),
    "prior_shuffled": PRIOR.isel(time=[2, 0, 4, 1, 3]).transpose("lon", "time", "lat"),
    "prior_centred": PRIOR.assign_coords(time=STEPS + 3 * HOUR),
    "prior_late": PRIOR.assign_coords(time=STEPS + 6 * HOUR),
    "values_ends": VALUES.assign_coords(seen=VALUES.seen + HOUR),
    "values_late": VALUES.assign_coords(seen=VALUES.seen + 2 * HOUR),
    "values_longer": VALUES.reindex(seen=STEPS[0] + HOUR * np.arange(24, -3, -1), fill_value=5),
    "fp_lags": FOOTPRINTS.assign_coords(time=np.arange(5)).rename(time="H_back"),
    "values_swapped": VALUES[[1, 0, *range(2, 20)]],
}
GOOD = [
    "grid.step_hours=6",
    "model.matrix=fp_back.nc",
    "smooth.mean=prior_shuffled.nc",
    "smooth.mean=prior_centred.nc",
    "data.values=values_ends.nc",
    "data.values=values_swapped.nc",
    "data.values=values_swapped.csv",
    "data.values=values_longer.csv",
    "smooth.mean=prior_shuffled.csv:prior",
]
BAD = {
    "grid.step_hours=3": "dates are 6 hours apart",
    "grid.start=2016-07-01": "dates begin at 2015-07-01 00:00:00",
    "model.matrix=fp_uneven.nc": "evenly spaced",
    "smooth.mean=prior_late.nc": "step 1 at 2015-07-01 06:00:00, but the model has 2015-07-01 00",
    "data.values=values_late.nc": "observation 1 at 2015-07-01 02:00:00",
    "data.values=values_ends.csv": "observation 1 at 2015-07-01 01:00:00",
    "model.matrix=fp_lags.nc": "[sites]",
}


def run(flag):
    try:
        distflex.run_job("job.toml", overrides=[flag], directory="out", overwrite=True)
    except distflex.InputError as error:
        return str(error)
    with xarray.open_dataset("out/result.nc") as result:
        found = result.solution.sel(time=STEPS).values
    MPI.COMM_WORLD.Barrier()
    return found


def trials():
    if MPI.COMM_WORLD.rank == 0:
        for name, array in FILES.items():
            array.to_netcdf(f"{name}.nc")
            array.to_dataframe().to_csv(f"{name}.csv")
        with open("job.toml", "w") as file:
            file.write(JOB)
    MPI.COMM_WORLD.Barrier()
    found = {flag: run(flag) for flag in [*GOOD, *BAD]}
    grid = {"cells": pandas.DataFrame(CELLS[:, ::-1], columns=["LON", "Latitude"]), "step_hours": 6}
    smooth = KERNELS | {"sigma": 1, "mean": FILES["prior_shuffled"].stack(cell=["lon", "lat"])}
    regions = xarray.where(PRIOR.lat + 0 * PRIOR.lon > 50, "north", "south").transpose()
    A = FOOTPRINTS.values.reshape(20, -1)
    result = distflex.solve(A, VALUES, sigma=0.5, smooth=smooth, grid=grid, regions=regions)
    return found | {"objects": result.solution, "summary": result.summary}


def exact():
    Q = np.kron(dense.in_time(5, 6, "exponential", 1), dense.in_space(CELLS, "exponential", 200))
    A = FOOTPRINTS.values.reshape(20, -1)
    return dense.posterior(A, VALUES.values, 0.5, Q, PRIOR.values.ravel())[0]


@pytest.mark.parametrize("case", [*GOOD, "objects"])
def test_steps_are_matched_by_their_dates(case):
    assert dense.distance(on_ranks(3, trials)[case], exact()) < 1e-5


def test_labelled_regions_are_aligned():
    summary = on_ranks(3, trials)["summary"]
    assert summary["totals"]["north"]["mean"] == pytest.approx(
        exact().reshape(5, 2, 3)[:, 1].mean(), rel=1e-5
    )
    assert summary["prior_means"]["north"] == pytest.approx(PRIOR.values[:, 1].mean())


@pytest.mark.parametrize("days", [np.float64, np.float32])
def test_the_step_is_exact_however_its_dates_were_rounded(days):
    dates = 24 * (16617 + np.arange(101) / 24).astype(days).astype(float)
    assert spacing(dates) == 1


@pytest.mark.parametrize("flag", BAD)
def test_dates_that_disagree_are_refused(flag):
    assert BAD[flag] in on_ranks(3, trials)[flag]
