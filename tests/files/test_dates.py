"""Dates in any calendar and spelling, against Python's own datetime."""

from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pytest

from distflex._errors import InputError
from distflex._files import InputFiles
from distflex._files.calendars import decode_dates
from distflex._files.times import read_times

TIMES = [datetime(2014, 7, *rest, tzinfo=UTC) for rest in ((1, 0, 0), (2, 9, 30), (13, 23, 5))]


def hours(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp() / 3600


def table_dates(file):
    times = read_times(file, file.variables)
    return None if times is None else times.stamps


@pytest.fixture
def table(tmp_path):
    def read(text):
        (tmp_path / "t.txt").write_text(text)
        return InputFiles().open(str(tmp_path / "t.txt"))

    return read


@pytest.mark.parametrize(
    ("value", "units", "calendar", "date"),
    [
        (1.5, "days since 2014-07-01", "standard", (2014, 7, 2, 12)),
        (90, "Minutes since 2014-7-1T06:00:00Z", "Gregorian", (2014, 7, 1, 7, 30)),
        (0, "s since 1992-10-8 15:15:42 -6:00", "standard", (1992, 10, 8, 21, 15, 42)),
        (0, "hours since 2014-07-01 00:00:00+0530", "standard", (2014, 6, 30, 18, 30)),
        (0, "hours since 2014-07-01 00:00:0.0 UTC", "standard", (2014, 7, 1)),
        (17067072, "hours since 1-1-1 00:00:0.0", "standard", (1948, 1, 1)),
        (20 * 365 + 151.25, "days since 2001-01-01", "noleap", (2021, 6, 1, 6)),
        (20 * 360 + 150, "days since 2001-01-01", "360_day", (2021, 6, 1)),
        (366 + 60, "days since 2001-01-01", "all_leap", (2002, 3, 1)),
        (13, "months since 2013-01-15", "standard", (2014, 2, 15)),
        (0.5, "years since 2014", "standard", (2014, 7, 2, 12)),
        (20140701.25, "day as %Y%m%d.%f", "standard", (2014, 7, 1, 6)),
        (np.float32(16252 + 1 / 24), "days since 1970-01-01", "standard", (2014, 7, 1, 1)),
    ],
)
def test_cf_dates(value, units, calendar, date):
    found = decode_dates(np.array([value, np.nan]), units, calendar)
    np.testing.assert_array_equal(found, [hours(*date), np.nan])


def test_days_that_february_lacks_keep_their_order():
    found = decode_dates(np.arange(57.0, 61), "days since 2021-01-01", "360_day")
    assert (np.diff(found) > 0).all()
    assert (found[0], found[-1]) == (hours(2021, 2, 28), hours(2021, 3, 1))


@pytest.mark.parametrize(
    "form", ["moons since 2014-01-01", "days since 2014-13-01", "days since 2014-01-01 00:00 CET"]
)
def test_unknown_units_of_dates_are_refused(form):
    with pytest.raises(InputError, match=r"a\.nc has dates in"):
        decode_dates(np.zeros(1), form, name="a.nc")


@pytest.mark.parametrize(
    ("header", "form", "ahead"),
    [
        ("time", "%Y-%m-%dT%H:%M", 0),
        ("Timestamp (UTC)", "%Y-%m-%d %H:%M:%SZ", 0),
        ("time", "%Y-%m-%dT%H:%M:%S+02:00", 2),
        ("time", "%Y-%m-%d %H:%M UTC+2", 2),
        ("time (UTC-5)", "%Y/%m/%d %H:%M", -5),
        ("when", "%Y-%m-%d %H:%M", 0),
        ("time_local,time_utc", "2000-01-01 00:00,%Y-%m-%d %H:%M", 0),
        ("Date,Time", "%Y-%m-%d,%H:%M:%S", 0),
        ("date,time", "%m/%d/%Y,%I:%M %p", 0),
        ("date,time", "%y%m%d,%H%M%S", 0),
        ("date,time", "%Y%m%d,%H%M", 0),
        ("date,hour,minute", "%Y-%m-%d,%H,%M", 0),
        ("datetime", "%d/%m/%Y %H:%M", 0),
        ("datetime", "%m/%d/%y %H:%M", 0),
        ("Datum", "%d.%m.%y %H:%M", 0),
        ("date", "%d-%b-%y %H:%M", 0),
        ("date", '"%B %d, %Y %I:%M %p"', 0),
        ("TIMESTAMP_START", "%Y%m%d%H%M", 0),
        ("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,%M", 0),
        ("yyyy,mm,dd,hh,mm,ss", "%Y,%m,%d,%H,%M,%S", 0),
        ("year,doy,time", "%Y,%j,%H:%M", 0),
        ("time", lambda t: f"{t.timestamp():.0f}", 0),
        ("epoch", lambda t: f"{1000 * t.timestamp():.0f}", 0),
        ("date", lambda t: f"{t.timestamp() / 86400 + 25569:.5f}", 0),
        ("time", lambda t: f"{t.timestamp() / 86400 + 719529:.6f}", 0),
        ("t (hours since 1970-01-01)", lambda t: f"{t.timestamp() / 3600}", 0),
        (
            "decimal_date",
            lambda t: f"{2014 + (t.timestamp() / 3600 - hours(2014, 1, 1)) / 8760:.6f}",
            0,
        ),
    ],
)
def test_spellings_of_dates(header, form, ahead, table):
    cells = [form(time) if callable(form) else time.strftime(form) for time in TIMES]
    found = table_dates(table(f"{header},ch4\n" + "".join(f"{cell},1900.5\n" for cell in cells)))
    right = [time.timestamp() / 3600 - ahead for time in TIMES]
    np.testing.assert_allclose(found, right, rtol=0, atol=1e-9)


def test_midnight_and_missing_dates(table):
    found = table_dates(table("date time ch4\n2014-06-30 24:00 1\nNA NA 2\n2014-07-01 01:00 3\n"))
    np.testing.assert_array_equal(found, hours(2014, 7, 1) + np.array([0, np.nan, 1]))


@pytest.mark.parametrize("text", ["time,x\n0,1\n1,2\n", "time,x\nJan,1\nFeb,2\n", "1 2\n3 4\n"])
def test_undated_tables(text, table):
    assert table_dates(table(text)) is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,x\n01/07/2014,1\n02/07/2014,2\n", "line 2.*2014-07-01 or 2014-01-07"),
        ("date,x\n13/07/2014,1\n07/13/2014,2\n", "line 3.*not a date"),
        ("date,x\n2014-02-28,1\n2014-02-30,2\n", "line 3.*not a date"),
        ("time,x\n2014-07-01 01:00 CET,1\n", "line 2.*zone"),
        ("time,x\n1 Jul 2014 1:00:30 PM EST,1\n", "line 2.*zone"),
        ("date,x\n140701,1\n1e999,2\n", "line 3.*not a date"),
        ("local time,x\n2014-07-01 01:00,1\n", "offset from UTC"),
        ("year,month,day,x\n2014,6,31,1\n", "line 2.*past its month"),
        ("time,x,y\n2014-07-01,1,2\n2014-07-02,1,2\n2014-07-03,1,2\n2014-07", "cut short"),
    ],
)
def test_doubtful_dates_are_refused(text, message, table):
    with pytest.raises(InputError, match=message):
        table_dates(table(text))


def test_a_year_beyond_nanoseconds_is_read_or_refused(table):
    with suppress(InputError):  # pandas 2 cannot hold it.
        assert table_dates(table("date,x\n2620-01-14,1\n")) == [hours(2620, 1, 14)]


def test_a_header_may_state_the_order_of_day_and_month(table):
    assert table_dates(table("date (mm/dd/yyyy),x\n01/07/2014,1\n")) == [hours(2014, 1, 7)]


NETWORKS = {
    "noaa": (
        "# number_of_header_lines: 2\n# data_fields: sample_site_code sample_year sample_month "
        "sample_day sample_hour sample_minute sample_seconds analysis_value analysis_flag "
        "analysis_year\n",
        "ABC %Y %m %d %H %M %S  {} ... 2015",
        "analysis_value",
        None,
    ),
    "obspack": (
        "# value:units : nanomol mol-1\n# altitude:units : m\n#\n"
        "site_code year month day hour minute second time_decimal value altitude qcflag\n",
        "ABC %Y %-m %-d %-H %-M 0 2014.5 {} 10.0 ..P",
        "value",
        "nanomol mol-1",
    ),
    "icos": (
        "# PARAMETER: CH4\n# MEASUREMENT UNIT: nmol.mol-¹\n# TIME ZONE: UTC +0\n#\n"
        "#Site;SamplingHeight;Year;Month;Day;Hour;Minute;DecimalDate;ch4;Flag;QcBias\n",
        "ABC;90;%Y;%m;%d;%H;%M;2014.5;{};O;",
        "ch4",
        "nmol.mol-¹",
    ),
    "crds": (
        "Created:  1 Aug 14 08:00 GMT\n     -      -    -    -   ch4   ch4 ch4  co2   co2 co2 \n"
        "  date   time type port     C stdev   N    C stdev   N \n",
        "%y%m%d %H%M%S  air    9 {} 0.5 19 nan nan nan ",
        "ch4",
        None,
    ),
}


@pytest.mark.parametrize("network", NETWORKS)
def test_the_networks_text(network, table):
    head, form, column, units = NETWORKS[network]
    values = [1900.25, 1901.125, 1899.5]
    rows = [time.strftime(form).format(v) for time, v in zip(TIMES, values, strict=True)]
    found = table(head + "\n".join(rows) + "\n")
    assert (found.require(column).numbers().tolist(), found.require(column).units or None) == (
        values,
        units,
    )
    assert found.comments[0] == head.partition("\n")[0]
    np.testing.assert_allclose(
        table_dates(found), [t.timestamp() / 3600 for t in TIMES], rtol=1e-15
    )
