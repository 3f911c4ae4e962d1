"""Arrays with a value for each of a [model]'s observations, paired with it by date or in order."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import LabelledArray, remedied
from .._files.missing import without_codes
from .._grid.matching import in_order, wrong_size
from .._grid.pairing import dates_within, pair_dates
from .._grid.positions import doubt_order
from .._parallel.layout import Field, Layout
from .fields import Share, read_share
from .reading import Reading
from .series import Measurements, measure, open_series


def read_paired(
    reading: Reading, value: Any, key: str, layout: Layout, times: np.ndarray | None
) -> Share:
    """`times` are the observations' dates, if they are known. A dated series has NaN for one that
    it lacks. So has any array for a flagged value or a missing code. Collective."""

    def take(array: LabelledArray, name: str, mine: slice) -> Share:
        if key != "data.values" and array.size == 1:
            return Share(array.read().reshape(()), layout, name, array.units, is_uniform=True)
        if not _is_series(array):
            values = in_order(array, name, layout.shape, mine, "observations")
            return Share(values, layout, name, array.units, scale=array.scale)
        series = measure(reading, array, str(value) if isinstance(value, str) else key)
        values = _paired(array, _fitted_to(series, layout.size), name, times, layout.size)
        row = layout.size // layout.length
        values = values[mine.start * row : mine.stop * row]
        return Share(values, layout, name, series.units, is_series=True)

    share = read_share(
        value, key, layout, "observations", lambda: _open(reading, value, key, layout), take
    )
    if share.is_series or share.is_uniform or key == "data.sigma":
        return share
    declared = reading.job["data.missing"]
    stored = share.values if share.scale == 1 else share.values / share.scale
    screened, notes = without_codes(stored, share.name, declared, anywhere=layout.team.max)
    reading.notes += notes
    if share.scale != 1:
        screened = np.where(np.isnan(screened), np.nan, share.values)
    return replace(share, values=screened)


def dates_of_values(reading: Reading, layout: Layout) -> np.ndarray | None:
    """The dates that come with data.values, which may have gaps. Collective."""
    value = reading.job["data.values"]

    def find() -> np.ndarray | None:
        with _open(reading, value, "data.values", layout) as array:
            if _is_series(array):
                series = _fitted_to(measure(reading, array, ""), layout.size)
                return series.bounds[:, 0] if series.is_dated else None
        return None

    return None if isinstance(value, Field | float | None) else layout.team.first(find)


def complete_dates_of_values(reading: Reading, layout: Layout) -> np.ndarray | None:
    """The same, if there is plainly one for each observation. Collective."""
    with suppress(InputError):
        dates = dates_of_values(reading, layout) if len(layout.shape) == 1 else None
        if dates is not None and len(dates) == layout.size and np.isfinite(dates).all():
            return dates
    return None


def _open(reading: Reading, value: Any, key: str, layout: Layout) -> LabelledArray:
    array = open_series(reading, value, key, by_gas=key != "data.sigma", sizes=(layout.size,))
    if len(array.long_axes) > 1 and array.file.rules.keep:
        dated = [axis for axis in array.long_axes if array.times(axis) is not None]
        array.apply_keep(spared=dated[0] if dated else None)
    return array


def _is_series(array: LabelledArray) -> bool:
    """Whether it is a vector with dates, flags or anything else beside it."""
    return len(array.long_axes) <= 1 and any(axes for _, axes in array.companions)


def _fitted_to(series: Measurements, count: int) -> Measurements:
    """With a row for each observation, one that is not wanted stays in its place as a gap."""
    if len(series) == count:
        return series
    series = series.select(series.wanted)
    if len(series) == count or not series.is_dated:
        return series
    # A flagged value must not stand in the way of the good one that took its place.
    return series.select(~series.flagged)


def _paired(
    array: LabelledArray, series: Measurements, name: str, times: np.ndarray | None, count: int
) -> np.ndarray:
    file = array.file
    if times is None or not series.is_dated:
        if len(series) != count:
            raise wrong_size(name, (len(series),), f"{count} observations")
        if times is not None:
            _doubt_unread_times(array)
        doubt_order(array, None)
        return series.values
    dates = dates_within(series.bounds, times)
    with remedied(file.job_lines(zone="+01:00", stamp="start")):
        pairing = pair_dates(dates, times, name, file.is_table)
    file.record.notes += pairing.notes
    return np.append(series.values, np.nan)[pairing.rows]


def _doubt_unread_times(array: LabelledArray) -> None:
    for column, _ in array.companions:
        if re.search("(?i)date|time", column.leaf):
            reason = "Its times could not be read as dates, so the rows were paired in order."
            array.file.doubt(column, reason, time=column.name, time_format="%d %m %Y %H:%M")
