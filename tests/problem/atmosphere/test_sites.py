"""Jobs from raw files, against dense solves."""

import numpy as np
import pandas as pd
import pytest

from tests import towers as t
from tests.dense import distance
from tests.towers import assert_answer, noted


def test_the_result_is_gridded_dated_and_totalled(towers, run):
    result, summary = run(towers.job())
    mean, covariance = t.posterior(towers.A, towers.b, towers.prior)
    assert_answer(result, (mean, covariance))
    assert result.solution.dims == result.prior.dims == ("time", "lat", "lon")
    assert result.time.values == t.stamps(towers.hours[:1])
    assert list(result.fitted.site.values) == ["A"] * 24 + ["B"] * 24
    assert list(result.observed.observation_time.values[:24]) == list(t.stamps(towers.hours))
    assert result.fitted.values == pytest.approx(1900 + towers.A @ mean)
    h, total = t.TERAGRAMS, summary["totals"]["all"]
    assert [
        total[key] for key in ("total", "total_sd", "prior_total", "prior_total_sd")
    ] == pytest.approx(
        [
            h @ mean,
            (h @ covariance @ h) ** 0.5,
            h @ towers.prior.ravel(),
            (h @ t.covariance(towers.prior) @ h) ** 0.5,
        ]
    )
    misses = (towers.A @ mean - towers.b)[:24]
    site = summary["sites"]["A"]
    assert (site["used"], site["bias_after"], site["rms_after"]) == pytest.approx(
        (24, misses.mean(), np.sqrt(np.mean(misses**2))), rel=1e-5
    )
    assert summary["notes"] == []


@pytest.mark.parametrize("case", [t.stilt, t.hours_back])
def test_resolved_footprints_see_the_prior_at_its_own_resolution(tmp_path, run, case):
    job, expected = case(tmp_path)
    result, _ = run(job)
    assert_answer(result, expected)
    assert result.time.values[1] == t.START + pd.Timedelta(days=1)


def test_a_summed_footprint_sees_the_step_that_holds_it(towers, run):
    fields = np.array([towers.prior, 2 * towers.prior])
    t.write_map(towers.folder / "prior.nc", fields, hours=[-14 * 24, 17 * 24])  # mid-month stamps
    result, summary = run(towers.job({"grid.step": "month", "output.period": "month"}))
    july = np.tile(towers.hours >= 48, 2)[:, None]
    mean, covariance = t.posterior(np.hstack([towers.A * ~july, towers.A * july]), towers.b, fields)
    assert_answer(result, (mean, covariance))
    rows = pd.read_csv(towers.folder / "out" / "totals.csv").set_index("period")
    months = mean.reshape(2, -1) @ t.TERAGRAMS
    assert list(rows.total[["2021-06", "2021-07"]]) == pytest.approx(months)
    assert summary["totals"]["all"]["total"] == pytest.approx(months @ [30, 31] / 61)


def test_paris_footprints_in_other_units_and_orders_give_the_same(towers, run):
    t.write(
        towers.folder / "A.nc",
        latitude=("latitude", t.LAT[::-1]),
        longitude=("longitude", t.LON % 360),
        time=("time", towers.hours[::-1] + 1, t.SINCE | {"period": "1 hour", "label": "right"}),
        srr=(
            "time latitude longitude",
            1e3 * towers.fp[0, ::-1, ::-1].astype(float),
            {"units": "ppb/(umol m-2 s-1)"},
        ),
    )
    grams = 16.043 * 365.25 * 86400
    t.write_map(towers.folder / "prior.nc", towers.prior * grams, "g CH4 m-2 yr-1")
    result, summary = run(towers.job())
    mean = t.posterior(towers.A, towers.b, towers.prior)[0]
    assert distance(result.solution.values.ravel() / grams, mean) < 1e-6
    assert summary["totals"]["all"]["total"] == pytest.approx(t.TERAGRAMS @ mean)


@pytest.mark.parametrize("per", [["site"], ["edge"], ["site", "month"]])
def test_the_boundary_and_unknown_offsets(towers, run, per):
    inflow, fractions = t.with_boundary(towers)
    values = inflow + towers.b + 15
    for name, part in zip("AB", np.split(values, 2), strict=True):
        t.write_table(towers.folder / f"{name}.csv", towers.hours, part)
    keys = {"background.boundary": "edges.nc", "background.sigma": 20, "background.per": per}
    result, summary = run(towers.job(keys | {"data.background": 5}))
    sites, july = np.repeat(np.eye(2), 24, axis=0), np.tile(towers.hours >= 48, 2)
    B, names = {
        "site": (sites, ["A", "B"]),
        "edge": (fractions, ["north", "east", "south", "west"]),
        "month": (
            np.eye(4)[2 * sites[:, 1].astype(int) + july],
            ["A 2021-06", "A 2021-07", "B 2021-06", "B 2021-07"],
        ),
    }[per[-1]]
    mean, covariance = t.posterior(towers.A, towers.b + 10, towers.prior, B=20 * B)
    assert_answer(result, (mean, covariance))
    assert list(summary["background"]) == names
    found = np.array([list(offset.values()) for offset in summary["background"].values()]) / 20
    assert found == pytest.approx(
        np.column_stack([mean, covariance.diagonal() ** 0.5])[20:], rel=1e-4
    )
    assert result.fitted.values == pytest.approx(inflow + 5 + np.hstack([towers.A, 20 * B]) @ mean)
    assert summary["dofs"] == pytest.approx(
        20 - np.trace(covariance[:20, :20] @ np.linalg.inv(t.covariance(towers.prior)))
    )


def test_a_dated_background_is_interpolated(towers, run):
    t.write_table(towers.folder / "bg.csv", [0, 100], [1.9, 2.0], "ch4 (ppm)")
    result, _ = run(towers.job({"data.background": "bg.csv"}))
    assert_answer(
        result, t.posterior(towers.A, towers.b - np.tile(towers.hours + 0.5, 2), towers.prior)
    )


def test_a_held_out_site_is_scored_but_not_fitted(towers, run):
    result, summary = run(towers.job({"sites.B.holdout": True, "sites.A.sigma": 3}))
    mean, covariance = t.posterior(towers.A[:24], towers.b[:24], towers.prior, R=9 * np.eye(24))
    assert_answer(result, (mean, covariance))
    score, B = summary["sites"]["B"], towers.A[24:]
    assert score["rms_after"] == pytest.approx(np.sqrt(np.mean((B @ mean - towers.b[24:]) ** 2)))
    assert score["rms_expected"] ** 2 == pytest.approx(
        4 + (B @ covariance @ B.T).diagonal()[::2].mean()
    )
    assert not noted(summary, "held-out")
    t.write_table(towers.folder / "B.csv", towers.hours, 1900 + towers.b[24:] + 25)
    assert noted(run(towers.job({"sites.B.holdout": True}))[1], "held-out site B")


def test_doubts_get_notes(towers, run):
    t.write_map(towers.folder / "prior.nc", towers.prior[None], hours=[-9000])
    t.write_table(towers.folder / "B.csv", [500.0], [1900.0])
    result, summary = run(towers.job())
    assert noted(summary, "Site B has no valid observation") and noted(summary, "is for 2020")
    assert_answer(result, t.posterior(towers.A[:24], towers.b[:24], towers.prior))


def test_stilts_sum_over_time_sees_the_mean_of_its_month_and_not_one_hour(towers, run):
    t.write_map(
        towers.folder / "prior.nc",
        np.arange(1.0, 97)[:, None, None] * towers.prior,
        hours=range(96),
    )
    for hour, fp in zip(towers.hours, towers.fp[0], strict=True):
        foot = ("time lat lon", fp[None], {"units": "ppm (umol-1 m2 s)"})
        name = f"{t.stamps([hour])[0]:%Y%m%d%H}_-1_51_10_foot.nc"
        t.write(towers.folder / name, **t.plane(), time=("time", [hour], t.SINCE), foot=foot)
    result, summary = run(t.write_job(towers.folder, t.site("A", "*_foot.nc")))
    # The field of hour h is (h + 1) times the map, and July begins at hour 48 of the one step.
    june = np.arange(towers.hours[0], 48).mean() + 1
    july = np.arange(48, towers.hours[-1] + 1).mean() + 1
    seen = np.where(towers.hours < 48, june, july) * (towers.A[:24] @ towers.prior.ravel())
    assert result.fitted_prior.values == pytest.approx(1900 + seen)
    assert noted(summary, "summed over time")


@pytest.mark.parametrize("sigma", [0.01, 1])
def test_an_sd_that_rounding_would_swamp_is_withheld(towers, run, sigma):
    result, summary = run(towers.job({"smooth.sigma": sigma}))
    assert "sd" not in result and summary["totals"]["all"]["total_sd"] is None
    assert noted(summary, "Check the units of smooth.sigma")
