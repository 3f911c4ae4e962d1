"""Observations in the layouts of the field are read rightly, by both kinds of job, in silence."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from distflex import InputError
from tests import towers as t

HOUR = pd.Timedelta("1h")
BAD = np.arange(48) % 6 == 1
CH4 = "ch4 (ppb)"

# Each takes the times and the values, and gives a table's columns.
CLEAN = {
    "zone in the header": lambda T, v: {"time (America/Denver)": T - 6 * HOUR, CH4: v},
    "zone in a column": lambda T, v: {"time": T + 9 * HOUR, "Uhr": "UTC+9", CH4: v},
    "offsets in a column": lambda T, v: {"time": T + 5.5 * HOUR, "utc_offset": 5.5, CH4: v},
    "offsets in seconds": lambda T, v: {"time": T - HOUR, "gmtoff": -3600, CH4: v},
    "local and UTC": lambda T, v: {"datetime": T + HOUR, "time_UTC": T, CH4: v},
    "clock of another name": lambda T, v: {"Fecha": T.date, "Hora": T.strftime("%Hh%M"), CH4: v},
    "date once a day": lambda T, v: {
        "date": np.where(T.hour == 0, T.strftime("%Y-%m-%d"), ""),
        "time": T.strftime("%H:%M"),
        CH4: v,
    },
    "start and end": lambda T, v: {"end_time": T + HOUR, "start_time": T, CH4: v},
    "end alone": lambda T, v: {"TIMESTAMP_END": (T + HOUR).strftime("%Y%m%d%H%M"), CH4: v},
    "units after the name": lambda T, v: {"time": T, "CH4_ppm": v / 1e3, "CO2_ppm": 400.5},
    "words beside the gas": lambda T, v: {"time": T, "CH4 dry mean [ppb]": v, "ch4_sd": 0.3},
    "units in each row": lambda T, v: {
        "time": T,
        "value": np.where(BAD, v / 1e3, v),
        "unit": np.where(BAD, "ppm", "ppb"),
    },
    "descriptive columns": lambda T, v: {
        "time": T,
        CH4: v,
        "n": 10 + T.hour % 3,
        "instrument": np.where(BAD, "G2301", "G2401"),
        "T (K)": 280 + T.hour % 4,
        "foo": np.sin(v),
        "co2": 400.0,
        "co2_flag": BAD * 1,
        "analysis_date": "2022-01-05",
    },
}
FLAGS = {
    "QC Flag": (0, 2),
    "ch4QcFlag": ("0,0", "1,0"),
    "flag": ("FALSE", "TRUE"),
    "Status flag": ("ok", "bad"),
}


@pytest.mark.parametrize("layout", CLEAN)
def test_a_table(tower, kind, layout):
    tower.table(CLEAN[layout](tower.times, tower.values))
    read = tower.read(
        kind, keys={"data.sigma": 2e-3, "data.background": 1.9} if "after" in layout else {}
    )
    tower.values = tower.values / (1e3 if "after" in layout else 1)
    tower.assert_right(read)


@pytest.mark.parametrize("name", FLAGS)
def test_flags(tower, kind, name):
    good, bad = FLAGS[name]
    columns = {"time": tower.times, CH4: tower.values + 300 * BAD, name: np.where(BAD, bad, good)}
    tower.table(columns, sep=";", decimal=",")
    tower.assert_right(tower.read(kind), without=tower.hours[BAD])


@pytest.mark.parametrize("code", [-99999.9, -9999999, 9999.99, -99])
def test_missing_codes(tower, kind, code):
    tower.table({"time": tower.times, CH4: np.where(BAD, code, tower.values)})
    tower.assert_right(tower.read(kind), without=tower.hours[BAD])


@pytest.mark.parametrize("prefix", ["", "st_"])
def test_wdcgg(tower, kind, prefix):
    parts = ["year", "month", "day", "hour", "minute", "second"]
    ends = [f"end_{part}" for part in parts] if prefix else parts
    names = ["site_gaw_id", *(prefix + part for part in parts), *ends, "value", "nvalue", "QCflag"]
    lines = ["# dataset_time_zone : UTC+09:00", "# value:units : ppb", f"# {' '.join(names)}"]
    for row, time in enumerate(tower.times + 9 * HOUR):
        flag = 3 if BAD[row] else 1 + row % 2
        lines.append(
            f"XYZ {time:%Y %m %d %H %M %S} -999 -9 -9 -9 -9 -9 {tower.values[row]} 7 {flag}"
        )
    Path("obs.txt").write_text("\n".join(lines) + "\n")
    tower.assert_right(tower.read(kind, "obs.txt"), without=tower.hours[BAD])


def test_gcwerks_has_a_flag_for_each_gas(tower, kind):
    lines = [
        "Created:  1 Aug 21 09:00 GMT",
        "somewhere",
        "Scale: -- -- -- -- -- -- -- SIO-16 -- TU1987 --",
        " Unit: -- -- -- -- -- -- -- ppt -- ppb --",
        "Year yyyy mm dd hh mi Inlet Standard SF6 Flag CH4 Flag",
    ]
    for row, time in enumerate(tower.times):
        flags = ("F-B-" if row % 4 == 0 else "--B-", "*HB-" if BAD[row] else "-HB-")
        start = f"{2021.49 + row / 8760:.6f} {time:%Y %m %d %H %M} 10m J-{row // 30}"
        lines.append(f"{start} 10.5 {flags[0]} {tower.values[row]} {flags[1]}")
    Path("obs.C").write_text("\n".join(lines) + "\n")
    tower.assert_right(tower.read(kind, "obs.C"), without=tower.hours[BAD])


def test_obspack_drops_local_air_unless_it_is_kept(tower, kind):
    t.write(
        "obs.nc",
        time=("obs", tower.hours, t.SINCE),
        value=("obs", tower.values, {"units": "nanomol mol-1"}),
        obs_flag=("obs", 1 - BAD),
        time_components=("obs six", np.ones((48, 6), "i4")),
    )
    read = tower.read(kind, "obs.nc")
    tower.assert_right(read, without=tower.hours[BAD])
    [note] = [note for note in read.survey.notes if "obs_flag" in note]
    tower.assert_right(tower.read(kind, "obs.nc", lines=tower.remedy(note)))


@pytest.mark.parametrize("into", [0, 0.5, 1])
def test_bounds_say_which_hour_a_value_covers(tower, kind, into):
    t.write(
        "obs.nc",
        time=("time", tower.hours + into, t.SINCE | {"bounds": "edges"}),
        edges=("time two", np.column_stack([tower.hours, tower.hours + 1])),
        ch4=("time", tower.values, {"units": "ppb"}),
    )
    tower.assert_right(tower.read(kind, "obs.nc"))


def test_a_variable_with_an_axis_of_sites(tower):
    both = np.stack([tower.values + 50, tower.values])
    time = ("time", tower.hours, t.SINCE)
    t.write(
        "obs.nc", time=time, site=("site", ["B", "A"]), ch4=("site time", both, {"units": "ppb"})
    )
    tower.assert_right(tower.read("sites", "obs.nc"))
    t.write("obs.nc", time=time, run=("run", [7, 8]), ch4=("run time", both, {"units": "ppb"}))
    with pytest.raises(InputError, match="2 values for each time, along run"):
        tower.read("sites", "obs.nc")
    tower.assert_right(tower.read("sites", "obs.nc", lines='files."obs.nc".keep.run = 8'))


@pytest.mark.parametrize(("release", "is_found"), [(100.0, True), (50.0, False)])
def test_the_inlet_at_the_release_height(tower, release, is_found):
    heights = ("time", np.full(48, release), {"units": "m"})
    t.write_name("fp.nc", tower.hours, tower.fp, release_height=heights)
    values = np.column_stack([tower.values + 40, tower.values]).ravel()
    tower.table({"time": tower.times.repeat(2), CH4: values, "inlet": ["10m", "102m"] * 48})
    read = tower.read()
    if not is_found:
        assert read.series.to_numpy() == pytest.approx(tower.values + 20)
        [warning] = read.warnings
        read = tower.read(lines=tower.remedy(warning))
    tower.assert_right(read)


def test_a_fraction_by_mass_is_refused_until_it_is_scaled(tower, kind):
    tower.table({"time": tower.times, "ch4 (ug/kg)": tower.values / 2})
    with pytest.raises(InputError, match=r'(?s)by mass.*\[files."obs.csv"\]'):
        tower.read(kind)
    tower.assert_right(tower.read(kind, lines='[files."obs.csv"]\nunits = "ppb"\nscale = 2'))
