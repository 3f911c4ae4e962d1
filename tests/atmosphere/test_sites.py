"""Jobs from raw files, against dense solves."""

import numpy as np
import pandas as pd
import pytest

from tests import towers as t
from tests.dense import distance


def assert_answer(result, expected):
    mean, covariance = expected
    size = result.solution.size
    assert distance(result.solution.values.ravel(), mean[:size]) < 1e-6
    assert distance(result.sd.values.ravel(), np.sqrt(covariance.diagonal()[:size])) < 1e-6


def noted(summary, words):
    return any(words in note for note in summary["notes"])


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


def test_one_step_has_the_time_weighted_mean_of_the_priors_files(towers, run):
    for name, scale, hour in (("p1", 1, -28 * 24), ("p2", 3, 48)):
        t.write_map(towers.folder / f"{name}.nc", scale * towers.prior[None], hours=[hour])
    result, _ = run(towers.job({"smooth.mean": "p?.nc"}))
    june, july = 48 - towers.hours[0], towers.hours[-1] + 1 - 48
    assert result.prior.values[0] == pytest.approx(
        towers.prior * (june + 3 * july) / (june + july), rel=1e-12, abs=0
    )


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


def obspack(path, hours, values, good):
    t.write(
        path,
        time=(
            "obs",
            np.rint(hours * 3600),
            {"units": f"seconds since {t.START:%Y-%m-%dT%H:%M:%SZ}"},
        ),
        value=("obs", values * 1e-9, {"units": "mol mol-1"}),
        qcflag=("obs n", np.array([list(".X." if ok else "N..") for ok in good], "S1")),
    )


def agage(path, hours, values, good):
    t.write(
        path,
        time=("time", hours, t.SINCE),
        ch4=("time", values, {"units": "1e-9"}),
        ch4_status_flag=("time", 1.0 - good),
        ch4_integration_flag=("time", np.ones(len(good))),
    )


def noaa(path, hours, values, good):
    names = "sample_site_code sample_year sample_month sample_day sample_hour sample_minute"
    lines = ["# number_of_header_lines: 2", f"# data_fields: {names} analysis_value analysis_flag"]
    for when, value, ok in zip(t.stamps(hours), values, good, strict=True):
        lines.append(f"AAA {when:%Y %m %d %H %M} {value:.8f} {'..P' if ok else '*..'}")
    path.write_text("\n".join(lines) + "\n")


def icos(path, hours, values, good):
    lines = ["# MEASUREMENT UNIT: nmol.mol-¹", "#Site;Year;Month;Day;Hour;Minute;ch4;Stdev;Flag"]
    for when, value, ok in zip(t.stamps(hours), values, good, strict=True):
        lines.append(f"AAA;{when:%Y;%m;%d;%H;%M};{value:.8f};0.1;{'O' if ok else 'K'}")
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def crds(path, hours, values, good):
    lines = ["Created:  6 Jan 22 08:30 GMT", "- - - - ch4 ch4 ch4", "date time type port C stdev N"]
    for when, value, ok in zip(t.stamps(hours), values, good, strict=True):
        lines.append(f"{when:%y%m%d %H%M%S} {'air' if ok else 'std'} 9 {value:.8f} 0.1 19")
    path.write_text("\n".join(lines) + "\n")


def zoned(path, hours, values, good):
    when = (t.stamps(hours) + pd.Timedelta(hours=2)).strftime("%Y-%m-%dT%H:%M+02:00")
    pd.DataFrame({"time": when, "CH4 (ppm)": values / 1e3, "flag": 1 - good}).to_csv(
        path, index=False
    )


@pytest.mark.parametrize("form", [obspack, agage, noaa, icos, crds, zoned])
def test_an_observation_is_the_mean_of_its_windows_valid_values(towers, run, form):
    offsets = np.array([[0, 0.5, 0.25, 0.75, 200]])  # the last is in no window
    errors, good = np.array([3, -3, 500, 0, 900]), np.tile([1, 1, 0, 1, 1], 24)
    values = 1900 + towers.b[:24, None] + errors
    values[:, 3] = -999.99 * {obspack: 1e9, zoned: 1e3}.get(form, 1)
    order = np.random.default_rng(0).permutation(120)
    name = "A.obs.nc" if form in (obspack, agage) else "A.txt"
    form(
        towers.folder / name,
        *(a.ravel()[order] for a in (towers.hours[:, None] + offsets, values, good)),
    )
    result, summary = run(towers.job(t.site("A", observations=name) | {"data.units": "ppb"}))
    assert result.observed.values == pytest.approx(1900 + towers.b, abs=1e-6)
    assert_answer(result, t.posterior(towers.A, towers.b, towers.prior))
    assert noted(summary, "-999.99")
    assert "48 used, 24 flagged, 24 missing" in summary["inputs"][3]


def test_footprints_are_dropped_and_counted(towers, run):
    towers.fp[0, 5] = np.nan
    t.write_name(towers.folder / "A.nc", towers.hours, towers.fp[0])
    values = np.where(np.arange(24) == 7, np.nan, 1900 + towers.b[:24])
    t.write_table(towers.folder / "A.csv", np.delete(towers.hours, 9), np.delete(values, 9))
    keys = {"sites.B.hours": [22, 10], "data.end": str(t.stamps(towers.hours)[20])}
    result, summary = run(towers.job(keys))
    solar = (towers.hours + 30 / 15) % 24
    kept = np.append(~np.isin(np.arange(24), [5, 7, 9]), (solar >= 22) | (solar < 10))
    kept &= np.tile(np.arange(24) < 20, 2)
    assert_answer(result, t.posterior(towers.A[kept], towers.b[kept], towers.prior))
    assert result.observed.values == pytest.approx(1900 + towers.b[kept])
    assert summary["sites"]["A"]["dropped_because"] == {
        "outside data.start and data.end": 4,
        "with no observation": 1,
        "with no valid value": 1,
        "all NaN": 1,
    }


def test_soundings_pair_with_the_receptor_of_their_minute_and_place(towers, run):
    hours, lat = np.repeat([12.5, 36.5], 12), 50 + 0.03 * np.arange(24)
    for hour, at, fp in zip(hours, lat, towers.fp[0], strict=True):
        name = f"{t.stamps([hour])[0]:%Y%m%d%H%M}_-1.25_{at:.2f}_X_foot.nc"
        t.write(
            towers.folder / name, **t.plane(), foot=("lat lon", fp, {"units": "ppm (umol-1 m2 s)"})
        )
    # Each receptor has its sounding, and a decoy in the next minute and at the next place.
    rows = [
        (hours + 20 / 3600, lat + 0.004, 0),
        (hours + 1 / 60, lat, 99),
        (hours, lat + 0.015, 99),
    ]
    when, where, wrong = (
        np.concatenate([np.broadcast_to(row[k], 24) for row in rows]) for k in range(3)
    )
    values = 1900 + np.tile(towers.b[:24], 3) + wrong
    t.write_table(towers.folder / "x.csv", when, values, "xch4 (ppb)", lat=where, lon=358.75)
    result, _ = run(t.write_job(towers.folder, t.site("X", "*_X_foot.nc", "x.csv")))
    assert_answer(result, t.posterior(towers.A[:24], towers.b[:24], towers.prior))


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


@pytest.mark.parametrize("form", ["flags", "layers", "variables", "table"])
def test_masks_of_every_form_give_totals_and_their_correlation(towers, run, form):
    north = np.repeat([0, 0, 1, 1], 5).reshape(4, 5) * (1 if form in ("flags", "table") else 0.7)
    variables = {
        "flags": {
            "r": (
                "lat lon",
                10 + 5 * north.astype("i4"),
                {"flag_values": [15, 10], "flag_meanings": "north south"},
            )
        },
        "layers": {
            "f": ("lat lon r", np.dstack([north, 1 - north])),
            "r": ("r", ["north", "south"]),
        },
        "variables": {"north": ("lat lon", north), "south": ("lat lon", 1 - north)},
        "table": {},
    }[form]
    t.write(towers.folder / "mask.nc", **t.plane(), **variables)
    labels = np.where(north.ravel(), "north", "south")
    pd.DataFrame({"lat": t.CELLS[:, 0], "lon": t.CELLS[:, 1], "region": labels})[::-1].to_csv(
        towers.folder / "mask.csv", index=False
    )
    _, summary = run(towers.job({"output.regions": "mask.csv" if form == "table" else "mask.nc"}))
    mean, covariance = t.posterior(towers.A, towers.b, towers.prior)
    H = np.array([north.ravel(), 1 - north.ravel()]) * t.TERAGRAMS
    totals, joint = [summary["totals"][name] for name in ("north", "south")], H @ covariance @ H.T
    assert [total["total"] for total in totals] == pytest.approx(H @ mean)
    assert [total["total_sd"] ** 2 for total in totals] == pytest.approx(joint.diagonal())
    expected = joint[0, 1] / np.sqrt(joint[0, 0] * joint[1, 1])
    assert summary["correlations"]["north"]["south"] == pytest.approx(expected, abs=1e-5)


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


def test_doubts_get_notes(towers, run):
    t.write_map(towers.folder / "prior.nc", towers.prior[None], hours=[-9000])
    t.write_table(towers.folder / "B.csv", [500.0], [1900.0])
    result, summary = run(towers.job())
    assert noted(summary, "Site B has no valid observation") and noted(summary, "is for 2020")
    assert_answer(result, t.posterior(towers.A[:24], towers.b[:24], towers.prior))


def test_with_every_matched_value_missing_the_answer_is_the_prior(towers, run):
    for name in "AB":
        t.write_table(towers.folder / f"{name}.csv", towers.hours, np.full(24, -9999.99))
    keys = {"background.sigma": 9, "data.correlation.range_hours": 3, "output.figure": True}
    result, summary = run(towers.job(keys))
    assert_answer(result, (towers.prior.ravel(), t.covariance(towers.prior)))
    assert noted(summary, "the answer is the prior") and not noted(summary, "No figure")


def test_stilts_sum_over_time_sees_the_steps_mean_and_not_one_hour(towers, run):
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
    assert result.fitted_prior.values == pytest.approx(
        1900 + towers.A[:24] @ result.prior.values.ravel()
    )
    assert noted(summary, "summed over time")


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


def test_only_the_jobs_gas_and_site_are_taken_from_a_table(towers, run):
    more = {
        "species": np.repeat(["CH4", "CO2", "CH4"], 24),
        "site": np.repeat(["a", "a", "A."], 24),
    }
    values = np.append(1900 + towers.b[:24], np.zeros(48))
    heights = {"SamplingHeight": np.tile([10, 100], 36)}
    t.write_table(
        towers.folder / "A.csv", np.tile(towers.hours, 3), values, "value (ppb)", **more, **heights
    )
    result, summary = run(towers.job())
    assert result.observed.values == pytest.approx(1900 + towers.b)
    assert noted(summary, "several inlet heights") and noted(summary, "rows of 'A.'")


def test_names_follow_their_own_numbers_and_a_lone_layer_keeps_its_name(towers, run):
    codes = {
        "country": ("lat lon", np.ones((4, 5))),
        "n": ("n", [1, 2]),
        "name": ("n", ["one", "two"]),
    }
    layer = {
        "share": ("n lat lon", np.ones((1, 4, 5))),
        "n": ("n", ["one"]),
        "cell_area": ("lat lon", t.areas().reshape(4, 5)),
    }
    for variables in (codes, layer):
        t.write(towers.folder / "mask.nc", **t.plane(), **variables)
        totals = run(towers.job({"output.regions": "mask.nc"}))[1]["totals"]
        assert totals["one"] == pytest.approx(totals["all"])


@pytest.mark.parametrize("sigma", [0.01, 1])
def test_an_sd_that_rounding_would_swamp_is_withheld(towers, run, sigma):
    result, summary = run(towers.job({"smooth.sigma": sigma}))
    assert "sd" not in result and summary["totals"]["all"]["total_sd"] is None
    assert noted(summary, "Check the units of smooth.sigma")
