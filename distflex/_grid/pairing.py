"""Pairing a dated series, such as the observations, with the dates that the model gives them."""

import numpy as np

from .._errors import InputError
from .dates import disagreement, shown, typical_gap

# Dates within this many hours are the same.
_SAME = 1.5 / 3600
# A footprint may be stamped at the hour nearest to its observation.
_ROUNDED = 0.55


def paired_rows(
    theirs: np.ndarray, ours: np.ndarray, name: str, is_table: bool, notes: list[str]
) -> np.ndarray:
    """For each of our dates, its place among theirs, or -1. Any doubt gets a note."""
    if len(theirs) == len(ours):
        # Rows that share a day may give no more than that day.
        by_day = len(_repeats(theirs)) and np.array_equal(theirs, ours // 24 * 24)
        if by_day or not (np.abs(theirs - ours) > _SAME).any():
            return np.arange(len(ours))
        if (rows := _one_to_one(theirs, ours, name, is_table, notes)) is not None:
            return rows
    return _by_date(theirs, ours, name, notes)


def _repeats(dates: np.ndarray) -> np.ndarray:
    ordered = np.sort(dates)
    return ordered[1:][np.diff(ordered) == 0]


def _one_to_one(
    theirs: np.ndarray, ours: np.ndarray, name: str, is_table: bool, notes: list[str]
) -> np.ndarray | None:
    """Pair as many dates as ours in their order in time, if they differ only in how a period is
    stamped. Repeated dates, as from several sites, have no such order, and keep their rows."""
    rows, gap = np.arange(len(ours)), typical_gap(ours)
    if not len(_repeats(ours)) and not len(_repeats(theirs)):
        rows = np.argsort(theirs)[np.argsort(np.argsort(ours))]
    elif np.allclose(np.sort(theirs), np.sort(ours), rtol=0, atol=_SAME):
        return None
    off = theirs[rows] - ours
    # One shift serves for all, so that a gap in one series cannot pass unseen.
    shift, most = float(np.median(off)), float(np.abs(off).max())
    slack = max(0.9 * gap, _ROUNDED)
    if not (np.abs(off - shift) <= slack).all():
        return None
    # A whole period's shift is a mean stamped at its end. In a table it is as likely local time.
    is_whole = most >= max(gap - _SAME, _ROUNDED)
    if (is_whole and is_table) or (np.abs(off - np.clip(shift, -gap, gap)) > slack).any():
        raise disagreement(name, "observation", int(np.argmax(np.abs(off))), theirs[rows], ours)
    if (np.diff(rows) != 1).any():
        notes.append(f"The rows of {name} were put in the model's order by their dates.")
    if most > 1 / 60:
        at = int(np.argmax(np.abs(off)))
        notes.append(
            f"The dates of {name} are up to {most:.3g} hours off the model's: "
            f"{shown(theirs[rows][at])} was paired with {shown(ours[at])}. Check that they stand "
            "for the same period."
        )
    return rows


def _by_date(theirs: np.ndarray, ours: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    order = np.argsort(theirs)
    places = np.minimum(np.searchsorted(theirs[order], ours - _SAME), max(len(theirs) - 1, 0))
    found = np.abs(theirs[order][places] - ours) <= _SAME if len(theirs) else places < 0
    span = f"{shown(ours.min())} to {shown(ours.max())}"
    if not found.any():
        raise InputError(
            f"{name} has {len(theirs)} values, and none at any of the model's {len(ours)} dates, "
            f"from {span}. Give one for each date, in UTC, or use [sites] to average them."
        )
    rows = np.where(found, order[places], -1)
    for date in (*_repeats(ours), *np.intersect1d(_repeats(theirs), theirs[rows[found]]))[:1]:
        raise InputError(
            f"{name} cannot be matched by its dates, since it or the model has {shown(date)} more "
            "than once. Give it one row for each of the model's observations, in the model's order."
        )
    if typical_gap(theirs) < 0.6 * min(typical_gap(ours), 1.0):
        raise InputError(
            f"{name} has a value every {60 * typical_gap(theirs):.3g} minutes, which is more often "
            "than the model. Average them over each footprint's period, or let [sites] do so."
        )
    notes.append(
        f"{name} was matched by its dates: {found.sum()} of its {len(theirs)} values fall on the "
        f"model's {len(ours)} dates."
    )
    return rows
