"""The layouts in which the field keeps its footprints, priors and boundaries."""

import fcntl

import netCDF4
import numpy as np
import pytest
import xarray

from distflex import InputError
from distflex._problem.atmosphere.stilt import receptor_in_name
from tests import towers as t
from tests.towers import assert_answer


def with_remainder_apart(folder, stem, axis, keep_remainder=True):
    """Rewrite H.nc, whose last lag is the remainder, as OpenGHG or PARIS stores it."""
    old = xarray.load_dataset(folder / "H.nc", decode_times=False)
    resolved = old.fp_HiTRes.assign_attrs(units=t.NAME_UNITS)
    new = old.drop_dims("H_back").rename(fp=stem)
    new[f"{stem}_time_resolved"] = resolved[..., :-1].rename(H_back=axis)
    if keep_remainder:
        remainder = 1e9 * resolved.isel(H_back=-1, drop=True).transpose("time", "lon", "lat")
        new[f"{stem}_residual"] = remainder.assign_attrs(units="ppb/(mol m-2 s-1)")
    new.to_netcdf(folder / "H.nc")


@pytest.mark.parametrize(("stem", "axis"), [("fp", "H_back"), ("srr", "resolution")])
def test_a_remainder_that_is_stored_apart(tmp_path, run, stem, axis):
    job, expected = t.hours_back(tmp_path)
    with_remainder_apart(tmp_path, stem, axis)
    result, summary = run(job)
    assert_answer(result, expected)
    assert not any("add up" in warning for warning in summary["warnings"])


def test_slices_that_lack_their_remainder_get_a_warning(tmp_path, run):
    job, _ = t.hours_back(tmp_path)
    with_remainder_apart(tmp_path, "srr", "resolution", keep_remainder=False)
    assert any('"H.nc:srr"' in warning for warning in run(job)[1]["warnings"])


@pytest.mark.parametrize(
    ("name", "when", "lat", "lon", "height"),
    [
        ("201507011930_-111.85_40.77_10_foot.nc", "2015-07-01T19:30", 40.77, -111.85, 10),
        ("2015070119_-111.85_40.77_X_foot.nc", "2015-07-01T19", 40.77, -111.85, None),
        (
            "stilt2012x03x04x05x06x33.9000Sx070.5000Wx00396.nc",
            "2012-03-04T05:06",
            -33.9,
            -70.5,
            396,
        ),
        ("foot2018x01x02x21x47.80Nx011.02Ex00131_aggreg.nc", "2018-01-02T21", 47.8, 11.02, 131),
        ("2018010221_47.80N011.02W00131.nc", "2018-01-02T21", 47.8, -11.02, 131),
    ],
)
def test_the_receptor_in_a_stilt_name(name, when, lat, lon, height):
    receptor = receptor_in_name(f"runs/{name}")
    assert receptor.time == np.datetime64(when, "m").astype(int) / 60
    assert (receptor.lat, receptor.lon, receptor.height) == (lat, lon, height)


def as_wrf_stilt(folder, name):
    """Rewrite the files of `towers.stilt`. `name` is a strftime format."""
    for path in sorted((folder / "feet").iterdir()):
        old = xarray.load_dataset(path, decode_times=False)
        old.lat.attrs["units"] = "degrees_north"
        old.lon.attrs["units"] = "degrees_east"
        new = old.rename(foot="foot1", time="foot1date", lat="foot1lat", lon="foot1lon")
        when = t.pd.to_datetime(path.name[:12])
        new.to_netcdf(path.with_name(when.strftime(name)))
        path.unlink()


def test_wrf_stilt_dates_are_those_of_the_flux(tmp_path, run):
    job, expected = t.stilt(tmp_path)
    as_wrf_stilt(tmp_path, "stilt%Yx%mx%dx%Hx%Mx51.0000Nx001.0000Wx00010_foot.nc")
    assert_answer(run(job)[0], expected)


def test_wrf_stilt_dates_are_never_taken_for_receptors(tmp_path, run):
    job, _ = t.stilt(tmp_path)
    as_wrf_stilt(tmp_path, "run%j%H_foot.nc")
    with pytest.raises(InputError, match="receptor"):
        run(job)


def test_footprints_open_while_another_holds_their_lock(towers, run):
    with open(towers.folder / "A.nc", "rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        result, _ = run(towers.job())
    assert_answer(result, t.posterior(towers.A, towers.b, towers.prior))


def test_a_prior_that_weighs_carbon_by_its_cf_name(towers, run):
    attrs = {"units": "g m-2 s-1", "standard_name": "emission_of_methane_expressed_as_carbon"}
    t.write(towers.folder / "prior.nc", **t.plane(), flux=("lat lon", 12.011 * towers.prior, attrs))
    result, summary = run(towers.job())
    assert result.fitted_prior.values - 1900 == pytest.approx(towers.A @ towers.prior.ravel())
    total = summary["totals"]["all"]["prior_total"]
    assert total == pytest.approx(t.TERAGRAMS @ towers.prior.ravel())


def test_a_ton_is_a_tonne_with_a_warning(towers, run):
    tonnes = towers.prior * 16.043 * 365.25 * 86400
    t.write_map(towers.folder / "prior.nc", tonnes, "ton km-2 yr-1")
    result, summary = run(towers.job())
    assert result.fitted_prior.values - 1900 == pytest.approx(towers.A @ towers.prior.ravel())
    [warning] = summary["warnings"]
    assert warning.endswith('[files."prior.nc"]\nunits = "tonne km-2 yr-1"')


@pytest.mark.parametrize("step", [None, "week", "day"])
def test_a_summed_footprint_sees_its_own_month_of_an_earlier_year(towers, run, step):
    middles = [f"2017-{month:02}-15" for month in range(1, 13)]
    hours = (t.pd.to_datetime(middles) - t.START) / t.pd.Timedelta("1h")
    months = np.arange(1, 13)
    t.write_map(towers.folder / "prior.nc", np.multiply.outer(months, towers.prior), hours=hours)
    result, _ = run(towers.job({"grid.step": step}))
    own_month = np.tile(np.where(towers.hours < 48, 6, 7), 2)
    expected = own_month * (towers.A @ towers.prior.ravel())
    assert result.fitted_prior.values - 1900 == pytest.approx(expected)


BOUNDARY = {"background.boundary": "edges*.nc", "data.background": None}


def test_boundaries_in_monthly_files_with_a_scalar_time(towers, run):
    inflow, _ = t.with_boundary(towers)
    edges = xarray.load_dataset(towers.folder / "edges.nc")
    (towers.folder / "edges.nc").unlink()
    for month in range(2):
        edges.isel(time=month).to_netcdf(towers.folder / f"edges{month}.nc")
    result, _ = run(towers.job(BOUNDARY))
    assert result.fitted_prior.values == pytest.approx(inflow + towers.A @ towers.prior.ravel())


def test_boundary_air_decays_by_its_age(towers, run):
    t.with_boundary(towers)
    edges = xarray.load_dataset(towers.folder / "edges.nc").sortby("lat")
    rng = np.random.default_rng(0)
    month = (towers.hours >= 48).astype(int)
    inflow = np.zeros((2, len(month)))
    for site, name in enumerate("AB"):
        with netCDF4.Dataset(towers.folder / f"{name}.nc", "a") as file:
            file.species_lifetime_hrs = "300.0"
            for edge in "nesw":
                particles = file[f"particle_locations_{edge}"]
                days = rng.uniform(1, 20, particles.shape)
                ages = file.createVariable(f"mean_age_particles_{edge}", "f8", particles.dimensions)
                ages.units = "days"
                ages[...] = days
                arriving = particles[...] * np.exp(-24 * days / 300)
                inflow[site] += (arriving * edges[f"vmr_{edge}"].values[..., month]).sum((0, 1))
    result, summary = run(towers.job(BOUNDARY))
    expected = 1e9 * inflow.ravel() + towers.A @ towers.prior.ravel()
    assert result.fitted_prior.values == pytest.approx(expected)
    assert not t.noted(summary, "misses some air")


def test_a_lifetime_without_ages_is_refused(towers, run):
    t.with_boundary(towers)
    with netCDF4.Dataset(towers.folder / "B.nc", "a") as file:
        file["fp"].loss_lifetime_hrs = 300.0
    with pytest.raises(InputError, match=r"B\.nc is for a gas with a lifetime of 300 h"):
        run(towers.job(BOUNDARY))
