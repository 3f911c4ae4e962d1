"""Whatever a file holds is used or listed, and what could change its meaning gets a warning.

The names here are ones that the readers do not know.
"""

import numpy as np
import pandas as pd
import pytest

from tests import towers as t

HOUR = pd.Timedelta("1h")
BAD = np.arange(48) % 6 == 1
CH4 = "ch4 (ppb)"

# Each takes the times and the values. Pasting the warning's lines must give the right values.
MENDED = {
    "Gültig": lambda T, v: {"time": T, CH4: v + 9 * BAD, "Gültig": 1 - BAD},
    "remarque": lambda T, v: {"time": T, CH4: v + 9 * BAD, "remarque": np.where(BAD, "fuite", "")},
    "qc": lambda T, v: {"time": T, CH4: v + 9 * BAD, "qc": np.where(BAD, 4, 1)},
    "Versatz": lambda T, v: {"time": T + 2 * HOUR, CH4: v, "Versatz": 2},
    "Weltzeit": lambda T, v: {"time": T - 7 * HOUR, "Weltzeit": T, CH4: v},
}
WARNED = {
    "Sommerzeit": lambda T, v: {"time (Sommerzeit)": T, CH4: v},
    "logger": lambda T, v: {"time_logger": T, CH4: v},
    "wet": lambda T, v: {"time": T, "ch4_wet (ppb)": v},
    "ch4_recalculated": lambda T, v: {"time": T, CH4: v, "ch4_recalculated": v + 3},
}


@pytest.mark.parametrize("name", MENDED)
def test_a_warning_gives_the_lines_that_mend_it(tower, name):
    tower.table(MENDED[name](tower.times, tower.values))
    [warning] = [text for text in tower.read().warnings if name in text and "obs.csv" in text]
    is_flag = name in ("Gültig", "remarque", "qc")
    read = tower.read(lines=tower.remedy(warning))
    assert read.warnings == []
    assert read.series.to_numpy() == pytest.approx(tower.values[~BAD] if is_flag else tower.values)


@pytest.mark.parametrize("name", WARNED)
def test_a_doubtful_name_gets_a_warning_until_it_is_ignored(tower, kind, name):
    tower.table(WARNED[name](tower.times, tower.values))
    [warning] = tower.read(kind).warnings
    assert name.lower() in warning.lower()
    tower.assert_right(tower.read(kind, lines=f'[files."obs.csv"]\nignore = ["{name}"]'))


@pytest.mark.parametrize("remark", ["Times are local time", "Each time is the end of the hour"])
def test_a_remark_above_the_table(tower, remark):
    tower.table({"time": tower.times, CH4: tower.values}, above=f"# {remark}\n")
    [warning] = tower.read().warnings
    assert remark in warning


def test_two_series_in_one_table(tower):
    values = np.column_stack([tower.values, tower.values + 40]).ravel()
    tower.table({"time": tower.times.repeat(2), CH4: values, "Ebene": [97.5, 10.5] * 48})
    [warning] = tower.read().warnings
    assert "Ebene" in warning
    tower.assert_right(tower.read(lines='[files."obs.csv"]\nkeep = { Ebene = 97.5 }'))


def test_an_hour_beside_the_day(tower):
    tower.table({"date": tower.times.date, "Stunde": tower.times.hour, CH4: tower.values})
    [warning] = tower.read().warnings
    tower.assert_right(tower.read(lines=tower.remedy(warning)))


def test_what_is_not_used_is_listed_unless_another_key_uses_it(tower):
    tower.table({"time": tower.times, CH4: tower.values, "w": 2 + BAD, "foo": np.sin(tower.hours)})
    read = tower.read("model")
    assert "not used in obs.csv: w, foo" in read.survey.account
    assert len(read.warnings) == 1
    read = tower.read("model", keys={"data.sigma": "obs.csv:w"})
    assert "not used in obs.csv: foo" in read.survey.account
    assert read.warnings == []


def test_an_array_with_the_footprints_axes_and_units(tower, kind):
    more = {
        "deep_past": ("time lat lon", tower.fp, {"units": "ppm/(umol m-2 s-1)"}),
        "orography": ("lat lon", tower.prior, {"units": "m"}),
    }
    t.write_name("fp.nc", tower.hours, tower.fp, **more)
    [warning] = tower.read(kind).warnings
    assert "deep_past" in warning
    tower.assert_right(tower.read(kind, lines=tower.remedy(warning)))


def test_a_profile_for_each_observation(tower, kind):
    t.write(
        "obs.nc",
        time=("time", tower.hours, t.SINCE),
        xch4=("time", tower.values, {"units": "ppb"}),
        Empfindlichkeit=("time layer", np.full((48, 5), 0.9)),
    )
    [warning] = tower.read(kind, "obs.nc").warnings
    assert "Empfindlichkeit" in warning


def test_a_familiar_name_does_not_excuse_codes_that_set_values_apart(tower):
    columns = {"time": tower.times, CH4: tower.values + 900 * BAD, "tank": np.where(BAD, "T1", "-")}
    tower.table(columns)
    [warning] = tower.read().warnings
    tower.assert_right(tower.read(lines=tower.remedy(warning)), without=tower.hours[BAD])


def test_units_in_capitals(tower, kind):
    t.write_map("prior.nc", 1e9 * tower.prior, "NMOL/M2/S")
    read = tower.read(kind)
    assert read.survey.origin.observe(None)[0].gain == pytest.approx(1)
    assert read.warnings == []


@pytest.mark.parametrize(
    ("word", "attrs", "more"),
    [
        ("ScaleFactor", {"ScaleFactor": 0.5}, []),
        ("land", {"cell_methods": "area: mean where land time: mean"}, []),
        ("bogs", {}, ["bogs", "fires"]),
    ],
)
def test_what_else_a_prior_says(tower, kind, word, attrs, more):
    units = {"units": "mol/m2/s"}
    others = {name: ("lat lon", tower.prior, units) for name in [*more, "flux_sd"]}
    t.write("prior.nc", **t.plane(), flux=("lat lon", tower.prior, units | attrs), **others)
    keys = {"smooth.mean": "prior.nc:flux"}
    [warning] = tower.read(kind, keys=keys).warnings
    assert word in warning
    assert tower.read(kind, keys=keys, lines=tower.remedy(warning)).warnings == []


@pytest.mark.parametrize("share", [0.5, np.arange(len(t.CELLS)) % 2], ids=["half", "all or none"])
def test_shares_beside_the_labels_of_regions(tower, share):
    columns = {"lat": t.CELLS[:, 0], "lon": t.CELLS[:, 1], "region": "A", "share": share}
    pd.DataFrame(columns).to_csv("regions.csv", index=False)
    [warning] = tower.read(keys={"output.regions": "regions.csv"}).warnings
    assert "share" in warning
