"""Priors from maps: their dates, units, grids, gaps and sectors."""

import numpy as np
import pandas as pd
import pytest

from tests import towers as t
from tests.towers import assert_answer, noted


def test_the_bounds_of_a_priors_dates_say_what_each_field_covers(towers, run):
    t.write(
        towers.folder / "prior.nc",
        **t.plane(),
        time=("time", [10.0, 80.0], t.SINCE | {"bounds": "ends"}),
        ends=("time two", [[0.0, 24], [24, 96]]),
        flux=("time lat lon", [towers.prior, 2 * towers.prior], {"units": "mol/m2/s"}),
    )
    prior = run(towers.job({"grid.step": "day"}))[0].prior.values
    assert prior[:, 0, 0] / towers.prior[0, 0] == pytest.approx([1, 2, 2, 2])


def test_one_step_has_the_time_weighted_mean_of_the_priors_files(towers, run):
    for name, scale, hour in (("p1", 1, -28 * 24), ("p2", 3, 48)):
        t.write_map(towers.folder / f"{name}.nc", scale * towers.prior[None], hours=[hour])
    result, _ = run(towers.job({"smooth.mean": "p?.nc"}))
    june, july = 48 - towers.hours[0], towers.hours[-1] + 1 - 48
    assert result.prior.values[0] == pytest.approx(
        towers.prior * (june + 3 * july) / (june + july), rel=1e-12, abs=0
    )


def test_a_prior_and_a_mask_on_finer_grids_conserve_totals(towers, run):
    lat, lon = np.arange(49.05, 53, 0.1)[::-1], np.arange(-2.9, 1.2, 0.2) % 360
    fine = np.random.default_rng(5).uniform(1e-9, 2e-8, (len(lat), len(lon)))
    fine[20, 8] = np.nan
    t.write_map(towers.folder / "prior.nc", fine, lat=lat, lon=lon)
    codes = (np.arange(len(lon)) >= 9) * np.ones((len(lat), 1))
    t.write(
        towers.folder / "mask.nc",
        **t.plane(lat, lon),
        country=("lat lon", codes),
        name=("n", ["West", "East"]),
    )
    result, summary = run(towers.job({"output.regions": "mask.nc"}))
    # Cut both grids into slivers of 0.05°, which each lie in one cell of either.
    slivers = np.nan_to_num(fine[::-1]).repeat(2, 0).repeat(4, 1)[15:55, 15:65]
    sizes = t.areas(np.linspace(49.75, 51.75, 41), np.linspace(-2.25, 0.25, 51)).reshape(40, 50)
    prior = (slivers * sizes).reshape(4, 10, 5, 10).sum(axis=(1, 3)).ravel() / t.areas()
    assert result.prior.values.ravel() == pytest.approx(prior, rel=1e-9, abs=0)
    west = np.tile([1, 1, 0.1, 0, 0], 4)
    assert summary["totals"]["West"]["prior_total"] == pytest.approx((t.TERAGRAMS * west) @ prior)
    assert noted(summary, "count as 0")


def test_sectors_share_the_change_by_their_size(towers, run):
    soil, fossil = -0.25 * towers.prior, towers.prior * np.linspace(0.5, 2, 5)
    soil[0, 0] = fossil[0, 0] = 0
    t.write_map(towers.folder / "soil.nc", soil)
    t.write_map(towers.folder / "fossil.nc", fossil * 16.043e-3, "kg m-2 s-1")
    keys = {"smooth.mean": None, "smooth.mean.soil": "soil.nc", "smooth.mean.fossil": "fossil.nc"}
    run(towers.job(keys | {"smooth.sigma": 3e-9}))
    soil, fossil = soil.ravel(), fossil.ravel()
    sd = np.maximum(0.8 * np.abs(soil + fossil), 3e-9)
    mean, covariance = t.posterior(towers.A, towers.b, soil + fossil, t.covariance(sd, 1))
    rows = pd.read_csv(towers.folder / "out" / "totals.csv").set_index("sector")
    gross = np.abs(soil) + np.abs(fossil) + 1e-300
    for name, prior, share in (
        ("soil", soil, np.abs(soil) / gross),
        ("fossil", fossil, fossil / gross),
        ("unattributed", 0, np.eye(20)[0]),
    ):
        h = t.TERAGRAMS * share
        assert rows.total[name] == pytest.approx(
            t.TERAGRAMS @ (prior + share * (mean - soil - fossil))
        )
        assert rows.total_sd[name] == pytest.approx((h @ covariance @ h) ** 0.5)


def test_a_flux_per_month_is_for_its_own_month_in_files_with_a_scalar_date(towers, run):
    for hour, days in ((-28 * 24, 30), (48, 31)):
        carbon = towers.prior * 12.011e-3 * days * 86400
        t.write_map(
            towers.folder / f"p{days}.nc",
            carbon,
            "kgC m-2 month-1",
            time=("", float(hour), t.SINCE),
        )
    _, summary = run(towers.job({"smooth.mean": "p3?.nc"}))
    assert summary["totals"]["all"]["prior_total"] == pytest.approx(
        t.TERAGRAMS @ towers.prior.ravel(), rel=1e-4
    )


def test_codes_in_a_prior_or_a_footprint_are_gaps(towers, run):
    prior, fp = towers.prior.copy(), towers.fp[0].copy()
    prior[1, 1], fp[3, 2, 2] = -9999, -999
    towers.prior[1, 1] = towers.A[3, 12] = 0
    t.write_map(towers.folder / "prior.nc", prior)
    t.write_name(towers.folder / "A.nc", towers.hours, fp)
    result, summary = run(towers.job())
    assert_answer(result, t.posterior(towers.A, towers.b, towers.prior))
    assert noted(summary, "count as 0") and noted(summary, "partly NaN or missing")


def test_a_gap_in_a_bound_is_no_bound(towers, run):
    upper = np.where(np.arange(20) == 7, 1e-9, np.nan).reshape(4, 5)
    t.write_map(towers.folder / "upper.nc", upper)
    result, summary = run(towers.job({"smooth.upper": "upper.nc"}))
    assert summary["at_bounds"] == 1 and result.solution.values.flat[7] == 1e-9
