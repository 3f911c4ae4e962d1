"""Dates along an axis, as hours since 1970, and checking that two files agree on them."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import Source
from .._job.job import Job
from .calendars import decode_dates as decode_dates
from .calendars import is_dated
from .stamps import table_dates as table_dates

_EPOCH = datetime(1970, 1, 1)
# Steps count as equal within this fraction, so that months do.
_EVEN = 0.1


def dates_along(source: Source, axis: int) -> np.ndarray | None:
    """An axis' dates, if it has them and none is missing."""
    dates = given_dates(source, axis)
    return dates if dates is not None and np.isfinite(dates).all() else None


def given_dates(source: Source, axis: int) -> np.ndarray | None:
    """From the axis' CF time coordinate or a table's columns, with NaN for a missing date."""
    if source.table is not None:
        return table_dates(source.table)
    dim = source.dims[axis] if source.dims else ""
    names = [name for name, axes in source.coord_axes.items() if axes == (axis,)]
    for name in sorted(names, key=lambda name: (name != dim, name.lower() != "time")):
        time = source.coord_sources[name]
        if is_dated(units := str(time.attrs.get("units", ""))):
            calendar = time.attrs.get("calendar", "")
            calendar = calendar if isinstance(calendar, str) else ""
            return decode_dates(time.read(), units, calendar, source.name)
    return None


def shown(hours: float) -> str:
    try:
        return str(_EPOCH + timedelta(seconds=round(3600 * hours)))
    except (OverflowError, ValueError):
        return f"{hours:g} hours after 1970"


def spacing(dates: np.ndarray | None) -> float | None:
    """The hours between steps, if they are evenly spaced, forwards or backwards."""
    if dates is None or len(dates) < 2:
        return None
    gaps = np.diff(dates)
    mean = float(gaps.mean())
    if not np.all(np.abs(gaps - mean) < _EVEN * abs(mean)):
        return None
    # Stored dates are rounded, and `same_hour` needs steps that add up to a day exactly.
    parts = 60 if abs(mean) > 0.5 else 3600
    return round(parts * abs(mean)) / parts or None


def step_dates(job: Job, steps: int, own: np.ndarray | None) -> np.ndarray | None:
    """The model's own dates, which the job must not contradict, or else the job's."""
    hours, start = job["grid.step_hours"], job["grid.start"]
    first = start and (datetime.fromisoformat(start) - _EPOCH) / timedelta(hours=1)
    if own is None:
        return first + hours * np.arange(steps) if hours and start else None
    if hours and np.any(np.abs(np.abs(np.diff(own)) - hours) > _EVEN * hours):
        apart = f"{step:g} hours apart" if (step := spacing(own)) else "unevenly spaced"
        raise job.error(
            f"grid.step_hours is {hours:g}, but the model's dates are {apart}. "
            "Remove the key, or correct the dates."
        )
    if start and abs(own.min() - first) > typical_gap(own):
        raise job.error(
            f"grid.start is {start}, but the model's dates begin at {shown(own.min())}. "
            "Remove the key, or correct the dates."
        )
    return own


def step_order(theirs: np.ndarray, ours: np.ndarray | None, name: str) -> np.ndarray:
    """For each step, its place among an array's dates. Undated steps run forwards. A step may be
    stamped at its start or at its middle."""
    if np.isnan(theirs).any():
        raise InputError(f"{name} has a time step without a date. Fill it in.")
    order = np.argsort(theirs, kind="stable")
    if ours is None:
        return order
    order = order[np.argsort(np.argsort(ours, kind="stable"))]
    for step in np.flatnonzero(np.abs(theirs[order] - ours) > 0.6 * typical_gap(ours))[:1]:
        raise disagreement(name, "step", step, theirs[order], ours)
    return order


def typical_gap(dates: np.ndarray) -> float:
    gaps = np.diff(np.unique(dates[np.isfinite(dates)]))
    return float(np.median(gaps)) if len(gaps) else np.inf


def disagreement(name: str, kind: str, at: Any, theirs: np.ndarray, ours: np.ndarray) -> InputError:
    return InputError(
        f"{name} dates {kind} {at + 1} at {shown(theirs[at])}, but the model has "
        f"{shown(ours[at])}. Give both the same times, in UTC, or drop its dates to pair them by "
        "position."
    )
