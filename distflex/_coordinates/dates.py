"""Dates along an axis, as hours since 1970, and checking that two files agree on them."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from .._errors import InputError
from .._job.job import Job
from .._readers import Source, open_value
from .calendars import decode_dates as decode_dates
from .calendars import is_dated
from .stamps import table_dates as table_dates

_EPOCH = datetime(1970, 1, 1)
# Steps count as equal within this fraction, so that months do.
_EVEN = 0.1


def dates_along(source: Source, axis: int) -> np.ndarray | None:
    """From the axis' CF time coordinate, if it has one and no date is missing."""
    dim = source.dims[axis] if source.dims else ""
    names = [name for name, along in source.coord_dims.items() if along == dim]
    for name in sorted(names, key=lambda name: name != dim):
        attrs = source.coord_attrs[name]
        if is_dated(attrs.get("units", "")):
            calendar = attrs.get("calendar", "standard")
            dates = decode_dates(source.coords[name], attrs["units"], calendar, source.name)
            return dates if np.isfinite(dates).all() else None
    return None


def shown(hours: float) -> str:
    try:
        return str(_EPOCH + timedelta(seconds=round(3600 * hours)))
    except OverflowError:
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
    if start and abs(own.min() - first) > _typical_gap(own):
        raise job.error(
            f"grid.start is {start}, but the model's dates begin at {shown(own.min())}. "
            "Remove the key, or correct the dates."
        )
    return own


def step_order(theirs: np.ndarray, ours: np.ndarray | None, name: str) -> np.ndarray:
    """For each step, its place among an array's dates. Undated steps run forwards. A step may be
    stamped at its start or at its middle."""
    order = np.argsort(theirs, kind="stable")
    if ours is None:
        return order
    order = order[np.argsort(np.argsort(ours, kind="stable"))]
    _require_near(theirs[order], ours, 0.6 * _typical_gap(ours), name, "step")
    return order


def require_same_observations(job: Job, ours: np.ndarray | None) -> None:
    """Observations are paired with footprints by position, so their dates must agree. An average
    may be stamped at either end of its period, and a footprint at the nearest hour."""
    for key in ("data.values", "data.background", "data.sigma"):
        value: Any = job[key]
        is_file = isinstance(value, str) and value != "estimate"
        if ours is None or len(ours) < 2 or not (is_file or hasattr(value, "coords")):
            continue
        with open_value(value, key) as source:
            if len(ours) not in source.shape:
                continue
            theirs = dates_along(source, source.shape.index(len(ours)))
        if theirs is not None:
            # One shift for all, so that two neighbours cannot change places unseen.
            gap = _typical_gap(ours)
            shift = np.clip(np.median(theirs - ours), -gap, gap)
            name = f"{key} ({value})" if is_file else key
            _require_near(theirs, ours, max(0.9 * gap, 0.55), name, "observation", shift)


def _typical_gap(dates: np.ndarray) -> float:
    gaps = np.diff(np.unique(dates))
    return float(np.median(gaps)) if len(gaps) else np.inf


def _require_near(
    theirs: np.ndarray, ours: np.ndarray, slack: float, name: str, kind: str, shift: float = 0.0
) -> None:
    if len(far := np.flatnonzero(np.abs(theirs - shift - ours) > slack)):
        raise InputError(
            f"{name} dates {kind} {far[0] + 1} at {shown(theirs[far[0]])}, but the model has "
            f"{shown(ours[far[0]])}. Give both the same times in the same order, or drop its "
            "time coordinate to pair them by position."
        )
