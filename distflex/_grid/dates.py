"""Dates along an axis, as hours since 1970, and checking that two files agree on them."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import LabelledArray

_EPOCH = datetime(1970, 1, 1)
EVEN_STEPS = 0.1
"""Steps count as equal within this fraction, so that months do."""

# A step may be stamped at its start or at its middle, so its stamps may differ by this fraction.
_STAMP_LEEWAY = 0.6


def complete_dates(array: LabelledArray, axis: int) -> np.ndarray | None:
    """An axis' dates, if it has them and none is missing."""
    dates = array.dates(axis)
    return dates if dates is not None and np.isfinite(dates).all() else None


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
    if not np.all(np.abs(gaps - mean) < EVEN_STEPS * abs(mean)):
        return None
    # Stored dates are rounded, and `same_hour` needs steps that add up to a day exactly.
    parts = 60 if abs(mean) > 0.5 else 3600
    return round(parts * abs(mean)) / parts or None


def step_order(theirs: np.ndarray, ours: np.ndarray | None, name: str) -> np.ndarray:
    """For each of the model's steps, its place among an array's dates. Steps that the model does
    not date run forwards."""
    if np.isnan(theirs).any():
        raise InputError(f"{name} has a time step without a date. Fill it in.")
    order = np.argsort(theirs, kind="stable")
    if ours is None:
        return order
    order = order[np.argsort(np.argsort(ours, kind="stable"))]
    is_off = np.abs(theirs[order] - ours) > _STAMP_LEEWAY * typical_gap(ours)
    if is_off.any():
        raise disagreement(name, "step", np.argmax(is_off), theirs[order], ours)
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
