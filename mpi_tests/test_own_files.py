"""Users' atmospheric files, however they are laid out, on three ranks."""

import csv
import os
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from mpi4py import MPI
from petsc4py import PETSc

import distflex
from mpi_tests.cases import write_job
from mpi_tests.harness import on_ranks, results
from tests import dense
from tests.dense import distance

RNG = np.random.default_rng(0)
LAT, LON = 50.1 + 0.7 * np.arange(4), -1.3 + 0.9 * np.arange(4)
FOOTPRINTS, PRIOR, SPREAD = RNG.random((4, 4, 25)), RNG.random((4, 4)), 1 + RNG.random((4, 4))
FOOTPRINTS[1, 2] = 0  # No observation sees this cell.
VALUES, CODES = 1900 + RNG.normal(8, 2, 25), (np.arange(16).reshape(4, 4) % 4 > 0) + 1
MISSING = np.isin(np.arange(25), [0, 7, 24])
JOB = """
model.matrix = "fp.nc"
data = { values = "obs.csv:ch4", background = 1900, sigma = 0.5 }
smooth.space = { kernel = "matern", range_km = 90 }
output.figure = false
"""


def table(maps):
    return maps.to_dataframe().reset_index().sample(frac=1, random_state=0)


LAYOUTS = {
    "plain": lambda maps: maps,
    "transposed": lambda maps: maps.transpose("lon", "lat"),
    "reversed": lambda maps: maps.sortby("lat", ascending=False),
    "to 360": lambda maps: maps.assign_coords(lon=maps.lon % 360).sortby("lon"),
    "float32": lambda maps: maps.assign_coords(lat=LAT.astype("f4"), lon=LON.astype("f4")),
    "renamed": lambda maps: maps.rename(lat="Latitude", lon="LON").expand_dims(time=1),
    "larger": lambda maps: maps.reindex(lat=[49.4, *LAT]),
    "table": table,
}
BAD = {
    "smooth.mean=shifted.nc:prior": "shifted.nc:prior) does not cover the model's grid",
    "output.truth=hole.nc:prior": "hole.nc:prior): cell 16 (index 15) is NaN",
    "output.truth=shifted.nc:prior": "shifted.nc:prior) does not cover the model's grid",
    "model.matrix=infinite.nc": "infinity at lat 4, lon 4, time 25",
    "model.matrix=cut.nc": "cut.nc",
    "data.values=short.npy": "24 values, but the model has 25",
    "data.sigma=sigma.npy": "entry 25 (index 24) is -1, but must be positive",
    "data.values=nowhere.csv": "nowhere.csv",
    "data.values=obs.csv:co2": "ch4",
    "solver.method=hybrid-gmres": 'Use "hybrid-lsqr"',
    "smooth.space.range=5": "Did you mean smooth.space.range_km?",
}
BAD_STRIPS = {
    "model.strips=gap/H/H_*.mat": "number 3 is missing",
    "grid.cells=gap/cells.csv": "14 columns, but grid.cells",
    "model.strips=huge_*.mtx": "64-bit" if PETSc.IntType == np.int32 else "more nodes",
}


def write_files():
    coordinates = {"lat": LAT, "lon": LON}
    footprints = xarray.Dataset({"fp": (("lat", "lon", "time"), FOOTPRINTS)}, coordinates)
    footprints.to_netcdf("fp.nc")
    footprints.to_netcdf("cut.nc", format="NETCDF3_CLASSIC")
    os.truncate("cut.nc", 2000)
    footprints.where(footprints.fp != FOOTPRINTS[3, 3, 24], np.inf).to_netcdf("infinite.nc")
    arrays = {"prior": PRIOR, "spread": SPREAD, "region": CODES}
    maps = xarray.Dataset({name: (("lat", "lon"), a) for name, a in arrays.items()}, coordinates)
    maps.prior.attrs["units"] = "nmol m-2 s-1"
    for name, change in LAYOUTS.items():
        changed = change(maps)
        changed.to_csv(name) if name == "table" else changed.to_netcdf(name)
    maps.assign_coords(lon=LON + 0.1).to_netcdf("shifted.nc")
    maps.where(maps.prior != PRIOR[3, 3]).to_netcdf("hole.nc")
    rows = [
        f"{i},{value!r},{'' if MISSING[i] else repr(value)}"
        for i, value in enumerate(VALUES.tolist())
    ]
    Path("obs.csv").write_text("\n".join(["hour,ch4,patchy", *rows]))
    np.save("short.npy", VALUES[1:])
    np.save("sigma.npy", np.r_[np.ones(24), -1])
    Path("labels.txt").write_text("\n".join(["region", *["01", "=1+1", "NA", "1e3"] * 4]))
    Path("labelled.toml").write_text(JOB)
    write_models()
    write_job(Path())
    write_job(Path("gap"), dense.Fluxes(cells=9)).with_name("H").joinpath("H_3.mat").unlink()
    Path("huge_1.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n40 9000000000 1\n1 1 1\n"
    )


CELLS = np.stack(np.meshgrid(LAT, LON, indexing="ij"), -1).reshape(16, 2)
SMALL, WIDE = RNG.random((2, 4)), RNG.random((25, 2, 16))
MODELS = {
    # Two observations leave one of three ranks without any.
    "both from pandas": ({"model.matrix": "small.csv", "data.values": "two.csv"}, SMALL),
    "matrix from pandas": ({"model.matrix": "small.csv", "data.values": "two.npy"}, SMALL),
    "values from pandas": ({"model.matrix": "small.npy", "data.values": "two.csv"}, SMALL),
    "time last": ({"model.matrix": "time_last.nc", "model.observation_axis": "obs"}, WIDE),
    "strips with positions": ({"model.strips": "strip_*.nc"}, WIDE),
    "2-d positions": ({"model.matrix": "curved.nc", "smooth.mean": "table:prior"}, WIDE[:, 0]),
    "dated background": ({"model.matrix": "wide.npy", "data.background": "back.csv"}, WIDE),
}


def write_models():
    pandas.DataFrame(SMALL).to_csv("small.csv", index=False)
    pandas.Series(VALUES[:2]).to_csv("two.csv", index=False)
    for name, array in {"small": SMALL, "two": VALUES[:2], "wide": WIDE.reshape(25, -1)}.items():
        np.save(name, array)
    Path("base.txt").write_text("1900\n")
    times = pandas.date_range("2020", periods=25, freq="h", name="time")
    pandas.Series(VALUES, times, name="ch4").to_csv("dated.csv")
    (1900 + pandas.Series(np.arange(25.0), times, name="b"))[::-1].to_csv("back.csv")
    pandas.DataFrame(CELLS, columns=["lat_deg", "lon_deg"]).to_csv("centres.csv", index=False)
    wide = xarray.DataArray(WIDE, {"time": times[:2]}, ("obs", "time", "cell"), name="fp")
    wide.transpose("cell", "obs", "time").to_netcdf("time_last.nc")
    placed = wide.drop_vars("time").assign_coords(
        lat=("cell", CELLS[:, 0]), lon=("cell", CELLS[:, 1])
    )
    for step in range(2):
        placed[:, step].roll(cell=5 + step, roll_coords=True).to_netcdf(f"strip_{step}.nc")
    maps = {name: (("y", "x"), CELLS[:, i].reshape(2, 8)) for i, name in enumerate(("lat", "lon"))}
    xarray.DataArray(WIDE[:, 0].reshape(25, 2, 8), maps, ("obs", "y", "x"), "fp").to_netcdf(
        "curved.nc"
    )
    Path("bare.toml").write_text("output.figure = false\nsmooth.sigma = 1\ndata.sigma = 0.5")


def other_models():
    found = {}
    for name, (keys, A) in MODELS.items():
        cells = {"grid.cells": "centres.csv"} if A is WIDE else {}
        keys = {"data.values": "dated.csv", "data.background": "base.txt"} | cells | keys
        found[name] = run(*(f"{key}={value}" for key, value in keys.items()), job="bare.toml")
    return found


def run(*overrides, job="labelled.toml"):
    try:
        distflex.run_job(job, overrides=overrides, directory="out", overwrite=True)
    except distflex.InputError as error:
        return str(error)
    found = results("out")
    MPI.COMM_WORLD.Barrier()
    return found


def trials():
    if MPI.COMM_WORLD.rank == 0:
        write_files()
    MPI.COMM_WORLD.Barrier()
    found = {
        name: run(
            f"smooth.mean={name}:prior",
            f"smooth.sigma={name}:spread",
            f"output.regions={name}:region",
        )
        for name in LAYOUTS
    }
    found |= {flag: run(flag) for flag in BAD} | {
        flag: run(flag, job="job.toml") for flag in BAD_STRIPS
    }
    found["models"] = other_models()
    flags = ("smooth.mean=plain:prior", "smooth.sigma=plain:spread", "output.regions=labels.txt")
    found["missing"] = run("data.values=obs.csv:patchy", *flags)
    found["totals.csv"] = Path("out/totals.csv").read_text()
    with xarray.open_dataset("out/result.nc") as result:
        found["attributes"] = (
            result.solution.attrs["units"],
            result.lat.attrs["units"],
            result.attrs["Conventions"],
        )
    return found


def exact(kept=slice(None)):
    cells = np.stack(np.meshgrid(LAT, LON, indexing="ij"), -1).reshape(16, 2)
    Q = np.outer(SPREAD, SPREAD) * dense.in_space(cells, "matern", 90)
    return dense.posterior(
        FOOTPRINTS.reshape(16, 25).T[kept], VALUES[kept] - 1900, 0.5, Q, PRIOR.ravel()
    )[0]


@pytest.fixture
def found():
    return on_ranks(3, trials)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_maps_are_aligned_by_their_coordinates(found, layout):
    result, summary = found[layout]
    assert distance(result["solution"], exact()) < 1e-6
    area = np.cos(np.radians(LAT))[:, None] * (CODES == 1)
    assert summary["totals"]["1"]["mean"] == pytest.approx(
        np.average(exact(), weights=area.ravel())
    )


def test_missing_observations_are_dropped_and_keep_their_place(found):
    result, summary = found["missing"]
    assert (summary["observations"], summary["missing_observations"]) == (22, 3)
    assert distance(result["solution"], exact(~MISSING)) < 1e-6
    assert distance(result["fitted"] - 1900, exact(~MISSING) @ FOOTPRINTS.reshape(16, 25)) < 1e-6


@pytest.mark.parametrize("name", MODELS)
def test_other_ways_to_save_a_model(found, name):
    keys, A = MODELS[name]
    A = A.reshape(len(A), -1)
    b = VALUES[: len(A)] - 1900 - np.arange(len(A)) * ("data.background" in keys)
    mean = PRIOR.ravel() if "smooth.mean" in keys else np.zeros(A.shape[1])
    assert not isinstance(found["models"][name], str), found["models"][name]
    right = dense.posterior(A, b, 0.5, np.eye(A.shape[1]), mean)[0]
    assert distance(found["models"][name][0]["solution"], right) < 1e-4


def test_region_labels_stay_text(found):
    rows = list(csv.reader(found["totals.csv"].splitlines()[1:], quoting=csv.QUOTE_NONNUMERIC))
    assert [row[0] for row in rows] == ["01", "1e3", "'=1+1", "NA"]


def test_the_result_has_the_priors_units_and_cf_attributes(found):
    assert found["attributes"] == ("nmol m-2 s-1", "degrees_north", "CF-1.8")


@pytest.mark.parametrize(("flag", "words"), (BAD | BAD_STRIPS).items())
def test_bad_input_is_refused_with_its_cause(found, flag, words):
    assert words in found[flag]
