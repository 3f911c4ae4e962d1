"""Observations in each network's format, and how they are matched to footprints."""

import numpy as np
import pandas as pd
import pytest

from tests import towers as t
from tests.towers import assert_answer, noted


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


def test_with_every_matched_value_missing_the_answer_is_the_prior(towers, run):
    for name in "AB":
        t.write_table(towers.folder / f"{name}.csv", towers.hours, np.full(24, -9999.99))
    keys = {"background.sigma": 9, "data.correlation.range_hours": 3, "output.figure": True}
    result, summary = run(towers.job(keys))
    assert_answer(result, (towers.prior.ravel(), t.covariance(towers.prior)))
    assert noted(summary, "the answer is the prior") and not noted(summary, "No figure")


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
