"""Each key of [files], on each kind of file that it applies to."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest

from distflex import InputError, run_job
from tests import towers as t

HOUR = pd.Timedelta("1h")


def test_every_key_of_a_series(tower, kind):
    is_bad = np.arange(48) % 5 == 0
    columns = {
        "quand": (tower.times + 3 * HOUR).strftime("%d.%m.%Y %Hh%M"),
        "ch4 (bogus)": tower.values * 10,
        "QC Flag": np.where(is_bad, 7, np.arange(48) % 2),
        "mode": np.arange(48) % 2,
    }
    tower.table(columns)
    lines = """[files."ob?.*"]
        time = "quand"
        time_format = "%d.%m.%Y %Hh%M"
        zone = "Europe/Berlin"
        stamp = "end"
        units = "ppb"
        scale = 0.1
        keep = { "QC Flag" = [0, 1] }
        ignore = ["mode"]"""
    tower.assert_right(tower.read(kind, lines=lines), without=tower.hours[is_bad])


def test_the_hour_that_comes_twice_in_autumn(tower, kind):
    utc = pd.date_range("2021-10-30", periods=48, freq="h", tz="UTC")
    tower.hours = ((utc.tz_localize(None) - t.START) / HOUR).to_numpy()
    t.write_name("fp.nc", tower.hours, tower.fp)
    local = utc.tz_convert("Europe/Paris").tz_localize(None)
    for order in (slice(None), slice(None, None, -1)):
        tower.table({"time": local[order], "ch4 (ppb)": tower.values[order]})
        tower.assert_right(tower.read(kind, lines='files."obs.csv".zone = "Europe/Paris"'))


def test_parts_of_a_date_in_a_table_without_a_header(tower, kind):
    rows = zip(tower.times, tower.values, strict=True)
    Path("obs.csv").write_text("".join(f"{time:%Y,%m,%d,%H},{value}\n" for time, value in rows))
    names = ", ".join(f'"column {number}"' for number in range(1, 5))
    lines = f'[files."obs.csv"]\ntime = [{names}]\nunits = "ppb"'
    tower.assert_right(tower.read(kind, "obs.csv:column 5", lines=lines))


def test_receptors_are_dropped_and_counted(tower, kind):
    depth = 100.0 * (np.arange(48) % 4)
    t.write_name("fp.nc", tower.hours, tower.fp, PBLH=("time", depth))
    read = tower.read(kind, lines='[files."fp*.nc"]\nkeep = { PBLH = { min = 100, max = 200 } }')
    tower.assert_right(read, without=tower.hours[(depth < 100) | (depth > 200)])
    assert any("24 by keep" in line or "dropped 24 of 48" in line for line in read.survey.account)


def test_rules_on_footprints_and_a_prior_give_the_plain_answer(tower, kind):
    def answer(lines=""):
        job = tower.job(
            kind,
            keys={"model.observation_axis": "t"} if kind == "model" and lines else {},
            lines=lines,
        )
        result = run_job(job, directory="out", overwrite=True)
        assert result.summary["warnings"] == []
        return result.solution.array_r.copy()

    plain = answer()
    odd_axes = {"a": ("a", t.LAT), "b": ("b", t.LON)}
    t.write(
        "fp.nc",
        **odd_axes,
        t=("t", tower.hours - 4, t.SINCE),
        z=("z", [10.0, 100.0]),
        fp=("t z a b", np.stack([0 * tower.fp, 4 * tower.fp], axis=1)),
    )
    sectors = ("sector a b", [tower.prior * 3, tower.prior * 1e9])
    t.write("prior.nc", **odd_axes, sector=("sector", ["coal", "Total"]), flux=sectors)
    lines = """[files."*.nc"]
        lat = "a"
        lon = "b"
        [files."fp.nc"]
        units = "ppm/(umol m-2 s-1)"
        scale = 0.25
        zone = "-05:00"
        stamp = "end"
        keep = { z = 100 }
        [files."./prior.nc"]
        units = "nmol/m2/s"
        keep = { sector = "total" }"""
    assert answer(lines) == pytest.approx(1e9 * plain, rel=1e-6)


def test_dates_from_the_names_of_files(tower):
    Path("feet").mkdir()
    for hour in range(3):
        name = f"feet/f{tower.times[hour]:%d%m%y-%H}.nc"
        t.write(name, **t.plane(), foot=("lat lon", tower.fp[hour], {"units": t.NAME_UNITS}))
    t.write_map("p_2021-06.nc", tower.prior)
    t.write_map("p_2021-07.nc", 2 * tower.prior)
    keys = {"sites.A.footprints": "feet/f*.nc", "smooth.mean": "p_*.nc"}
    lines = '[files."feet/*"]\ntime = "file name"\ntime_format = "%d%m%y-%H"'
    with pytest.raises(InputError, match="has no date") as refusal:
        tower.read(keys=keys, lines=lines)
    read = tower.read(keys=keys, lines=lines + tower.remedy(refusal.value))
    tower.assert_right(read, without=tower.hours[3:])
    assert read.survey.smooth.mean.full() == pytest.approx(tower.prior.ravel())


def test_monthly_priors_stamped_at_their_end(tower):
    t.write_map("prior.nc", [tower.prior, 2 * tower.prior], hours=[48, 48 + 31 * 24])
    read = tower.read(lines='files."prior.nc".stamp = "end"')
    assert read.survey.smooth.mean.full() == pytest.approx(tower.prior.ravel())


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('[files."ob.csv"]\nzone = "UTC"', r'\[files."ob.csv"\] matches no input'),
        ('[files."obs.csv"]\nzone = "Mars/Olympus"', "must be a name such as"),
        ('[files."obs.csv"]\ntime = "tiem"', "no column 'tiem'; did you mean 'time'"),
        ('[files."obs.csv"]\nkeep = { ch4 = { min = 5000 } }', "nothing that meets its `keep`"),
        ('[files."obs.csv"]\nkeep = { ch4 = { least = 1 } }', "a number for min"),
        ('[files."obs.csv"]\ntime_format = "%d.%m.%Y"', "does not fit the time_format"),
        ('[files."obs.csv"]\nzoen = "UTC"', "Did you mean files.NAME.zone"),
    ],
)
def test_a_wrong_rule(tower, lines, message):
    with pytest.raises(InputError, match=message):
        tower.read(lines=lines)


def test_a_rule_on_the_command_line(tower):
    tower.table({"time": tower.times + HOUR, "ch4 (ppb)": tower.values})
    result = run_job(tower.job(), overrides=['files."obs.csv".zone=+01:00'], directory="out")
    assert result.summary["observations"] == 48


@pytest.mark.parametrize("compression", ["zstd", "bzip2"])
def test_footprints_in_netcdfs_other_compressions(tower, compression):
    t.write("fp.nc", **t.plane(), time=("time", tower.hours, t.SINCE))
    with netCDF4.Dataset("fp.nc", "a") as file:
        if not getattr(file, f"has_{compression}_filter")():
            pytest.skip("This netCDF library cannot write it.")
        fp = file.createVariable("fp", "f8", ("time", "lat", "lon"), compression=compression)
        fp[:] = tower.fp
        fp.units = t.NAME_UNITS
    tower.assert_right(tower.read())


def test_a_missing_code_is_known_before_it_is_scaled(tower):
    np.save("obs.npy", np.where(tower.hours == 5, -999.0, tower.values / 4))
    read = tower.read("model", "obs.npy", lines='[files."obs.npy"]\nunits = "ppb"\nscale = 4')
    tower.assert_right(read, without=[5])
