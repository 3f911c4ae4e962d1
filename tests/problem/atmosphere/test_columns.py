"""Columns: the averaging kernel and the retrieval's prior, for each product's own layout."""

import netCDF4
import numpy as np
import pytest

from distflex import InputError
from tests import towers as t
from tests.retrievals import Columns


@pytest.mark.parametrize("product", ["gosat", "oco2", "tropomi", "tccon"])
def test_a_product_as_it_is_published(tmp_path, run, product):
    columns = Columns(tmp_path, moving=product != "tccon")
    sd_name = getattr(columns, product)()
    keys = {"sites.X.sigma": f"x.nc:{sd_name}", "data.sigma": None}
    if product == "oco2":
        keys["data.gas"] = "co2"
    result, summary = run(columns.job(keys))

    good = ~columns.is_bad
    to_ppb = 1e3 if result.observed.units == "ppm" else 1.0
    assert to_ppb * result.background.values == pytest.approx(columns.background[good], abs=1e-6)
    errors = np.diag(columns.sd[good] ** 2)
    expected = t.posterior(columns.A[good], columns.signal[good], columns.prior, R=errors)
    t.assert_answer(result, expected)
    assert summary["warnings"] == []


def test_a_sounding_that_lacks_a_level_is_dropped(tmp_path, run):
    columns = Columns(tmp_path)
    columns.profile[5, 0] = -9999.99
    columns.gosat()
    assert run(columns.job())[1]["observations"] == 10


def test_a_wrong_max_level_gets_a_warning(tmp_path, run):
    columns = Columns(tmp_path)
    columns.gosat()
    with netCDF4.Dataset(tmp_path / "fp.nc", "a") as file:
        file.max_level = "5"
    assert "Check max_level" in run(columns.job())[1]["warnings"][0]


def test_a_background_for_the_whole_column_gets_a_warning(tmp_path, run):
    columns = Columns(tmp_path)
    columns.gosat()
    keys = {"background.boundary": None, "data.background": float(columns.background.mean())}
    assert "retrieval's prior adds" in run(columns.job(keys))[1]["warnings"][0]


def test_a_kernel_without_its_prior_is_refused(tmp_path, run):
    columns = Columns(tmp_path)
    columns.gosat()
    with netCDF4.Dataset(tmp_path / "x.nc", "a") as file:
        file.renameVariable("ch4_profile_apriori", "first_guess")
    with pytest.raises(InputError, match="no ch4_profile_apriori"):
        run(columns.job())


def test_the_retrievals_prior_of_real_gosat_soundings(tmp_path, run, data):
    path = data / "field" / "gosat-fts_gosat_20160101_ch4-column.nc"
    with netCDF4.Dataset(path) as file:
        time = file["time"]
        receptors = {
            "time": ("time", time[:].data, {"units": time.units}),
            "release_lat": ("time", file["lat"][:].data),
            "release_lon": ("time", file["lon"][:].data),
        }
    fp = ("time lat lon", np.full((49, 4, 5), 0.02), {"units": t.NAME_UNITS})
    t.write(tmp_path / "fp.nc", **t.plane(), **receptors, fp=fp)
    with netCDF4.Dataset(tmp_path / "fp.nc", "a") as file:
        file.max_level = "17"
    t.write_map(tmp_path / "prior.nc", np.full((4, 5), 1e-8))
    keys = t.site("G", "fp.nc", str(path)) | {"data.background": 1750, "data.sigma": 30}
    result, summary = run(t.write_job(tmp_path, keys))
    added = result.background.values - 1750
    assert (len(added), round(added.mean()), round(added.std())) == (49, 47, 6)
    assert summary["warnings"] == []
