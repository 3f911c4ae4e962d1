"""The span that each stamp stands for, and which fields serve outside all of them."""

import numpy as np
import pandas as pd
import pytest

from distflex._grid.maps import span_note
from distflex._grid.periods import Coverage, as_hours, spans_of
from distflex._notes import warnings_among


def hours(*dates):
    return as_hours(np.array(dates, "datetime64[m]"))


def coverage_of(start, count, freq):
    stamps = as_hours(pd.date_range(start, periods=count, freq=freq).values)
    return Coverage.of(stamps, np.full((count, 2), np.nan))


@pytest.mark.parametrize(
    ("stamps", "first_span"),
    [
        (("2021-03-01T01:30", "2021-03-01T04:30"), ("2021-03-01T00", "2021-03-01T03")),
        (("2021-03-01T00:30", "2021-03-01T01:30"), ("2021-03-01T00", "2021-03-01T01")),
        (("2021-03-01T03", "2021-03-01T09"), ("2021-03-01T00", "2021-03-01T06")),
        (("2021-03-01T12", "2021-03-02T12"), ("2021-03-01", "2021-03-02")),
        (("2021-03-04T12", "2021-03-11T12"), ("2021-03-01", "2021-03-08")),
        (("2021-03-01T03", "2021-03-01T06"), ("2021-03-01T03", "2021-03-01T06")),
        (("2021-03-01T01", "2021-03-01T04"), ("2021-03-01T01", "2021-03-01T04")),
        (("2021-03-01", "2021-03-09"), ("2021-03-01", "2021-03-09")),
        (("2021-03-16T12", "2021-04-16"), ("2021-03-01", "2021-04-01")),
        (("2019-07-02T12", "2020-07-02"), ("2019-01-01", "2020-01-01")),
        (("2019-12-31", "2020-12-31"), ("2019-01-01", "2020-01-01")),
        (("2010-01-01", "2015-01-01"), ("2010-01-01", "2015-01-01")),
        (("2019-04-01", "2020-04-01"), ("2019-04-01", "2020-04-01")),
    ],
)
def test_what_a_stamp_stands_for(stamps, first_span):
    assert list(spans_of(hours(*stamps))[0]) == list(hours(*first_span))


def test_outside_its_years_a_monthly_series_gives_the_same_month():
    coverage = coverage_of("2018-04-01", 15, "MS")  # to June 2019
    for date, field in (
        ("2021-05-20", 13),
        ("2021-08-01", 4),
        ("2015-05-31", 1),
        ("2018-02-10", 10),
    ):
        assert coverage.weights(*hours(date, date))[field] == 1
        assert coverage.month_weights(*hours(date))[field] == 1
    weights = coverage.weights(*hours("2019-06-21", "2019-07-31"))
    assert weights[[14, 3]] == pytest.approx([0.25, 0.75])


def test_an_hourly_series_of_another_year_keeps_the_date_and_the_hour():
    coverage = coverage_of("2019-01-01", 8760, "h")
    for date, same in (("2020-07-04T15", "2019-07-04T15"), ("2020-02-29T07", "2019-02-28T07")):
        field = np.argmax(coverage.weights(*hours(date, date)))
        assert coverage.spans[field, 0] == hours(same)[0]
    notes = span_note(coverage, "prior", *hours("2020-01-01", "2020-04-01"))
    assert notes[0].endswith("nearest year were used.") and not warnings_among(notes)


def test_one_hour_that_stands_in_for_many_days_gets_a_warning():
    coverage = coverage_of("2019-07-01", 744, "h")
    assert not warnings_among(span_note(coverage, "prior", *hours("2019-06-30", "2019-08-01")))
    assert warnings_among(span_note(coverage, "prior", *hours("2019-07-01", "2019-09-01")))
