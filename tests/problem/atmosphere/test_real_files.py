"""Real files from the field, against sums that xarray takes of them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from distflex import run_job

AVOGADRO = 6.02214076e23
ALONG = {"n": "lon", "e": "lat", "s": "lon", "w": "lat"}


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    """Run a job that needs no observations, and return its result."""
    monkeypatch.chdir(tmp_path)

    def run(footprints, gas, units, more):
        keys = {
            "sites.A.footprints": str(footprints),
            "data.gas": gas,
            "data.units": units,
            "data.sigma": 1,
            "data.background": 0,
            "smooth.mean": "prior.nc",
            "smooth.relative_sigma": 0.5,
            "simulate.seed": 0,
            "output.figure": False,
            "output.sd": False,
        }
        lines = [f"{key} = {json.dumps(value)}\n" for key, value in (keys | more).items()]
        (tmp_path / "job.toml").write_text("".join(lines))
        run_job("job.toml", directory="out")
        return xr.load_dataset("out/result.nc")

    return run


def write_uniform_prior(footprints, flux):
    uniform = flux * xr.ones_like(footprints.lat * footprints.lon, float)
    uniform.attrs = {"units": "mol m-2 s-1"}
    uniform.to_dataset(name="flux").to_netcdf("prior.nc")


def test_an_inventory_in_molecules(data, simulate):
    path = data / "field" / "GEPA_Annual.nc"
    name = "emissions_4A_Enteric_Fermentation"
    with xr.open_dataset(path) as inventory:
        part = inventory[name].isel(lat=slice(150, 160), lon=slice(400, 410)).load()
    ones = (("time", "lat", "lon"), np.ones((2, 10, 10)), {"units": "(mol/mol)/(mol/m2/s)"})
    times = pd.date_range("2012-06-01", periods=2, freq="h")
    xr.Dataset({"fp": ones}, {"time": times, "lat": part.lat, "lon": part.lon}).to_netcdf("fp.nc")

    with pytest.warns(match="nothing used"):  # The file has other sectors.
        result = simulate("fp.nc", "ch4", "ppb", {"smooth.mean": f"{path}:{name}"})
    moles_per_square_metre = 1e4 * float(part.sum()) / AVOGADRO
    assert result.fitted_prior.values == pytest.approx(1e9 * moles_per_square_metre, rel=1e-4)


def test_resolved_footprints_add_up_to_the_summed_ones(data, simulate):
    path = data / "field" / "WAO-20magl_UKV_co2_EUROPE_201801.nc"
    with xr.open_dataset(path) as footprints:
        write_uniform_prior(footprints, 1e-6)
        expected = footprints.fp.sum(("lat", "lon")).values
    result = simulate(f"{path}:fp_HiTRes", "co2", "ppm", {})
    assert result.fitted_prior.values[:3] == pytest.approx(expected[:3], rel=1e-3)


def test_the_boundary_of_a_short_lived_gas_decays(data, simulate):
    path = data / "field" / "MHD-10magl_UKV_hfo-1234zee_EUROPE_201401_test.nc"
    with xr.open_dataset(path) as footprints:
        write_uniform_prior(footprints, 1e-15)
        boundary = xr.Dataset()
        for edge, axis in ALONG.items():
            curtain = 1e-12 * xr.ones_like(footprints.height * footprints[axis], float)
            curtain.attrs = {"units": "mol/mol"}
            boundary[f"vmr_{edge}"] = curtain
        boundary.to_netcdf("boundary.nc")
    more = {"data.molar_mass": 114, "background.boundary": "boundary.nc"}
    arriving = simulate(path, "hfo", "ppt", more).background.values
    assert [arriving.min(), arriving.max()] == pytest.approx([0.857, 0.883], abs=1e-3)
