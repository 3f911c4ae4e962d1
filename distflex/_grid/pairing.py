"""Pairing a dated series, such as the observations, with the dates that the model gives them."""

from dataclasses import dataclass, field

import numpy as np

from .._errors import InputError
from .._notes import WarningNote
from .dates import disagreement, shown, typical_gap

# Dates within this many hours are the same.
_SAME = 1.5 / 3600
# A footprint may be stamped at the hour nearest to its observation.
_ROUNDED = 0.55


@dataclass(frozen=True)
class Pairing:
    rows: np.ndarray  # for each of the model's dates, its place in the series, or −1
    notes: list[str] = field(default_factory=list)


def pair_dates(theirs: np.ndarray, ours: np.ndarray, name: str, is_table: bool) -> Pairing:
    """`theirs` are the dates of the series, and `ours` are the model's."""
    if len(theirs) == len(ours):
        # Rows that share a day may give no more than that day.
        by_day = len(_repeats(theirs)) and np.array_equal(theirs, ours // 24 * 24)
        if by_day or not (np.abs(theirs - ours) > _SAME).any():
            return Pairing(np.arange(len(ours)))
        pairing = _one_to_one(theirs, ours, name, is_table)
        if pairing is not None:
            return pairing
    return _by_date(theirs, ours, name)


def dates_within(bounds: np.ndarray, ours: np.ndarray) -> np.ndarray:
    """For each (start, end) row, the first of the model's dates within it, or else its start."""
    ordered = np.append(np.sort(ours), np.inf)
    following = ordered[np.searchsorted(ordered[:-1], bounds[:, 0] - _SAME)]
    return np.where(following < bounds[:, 1] - _SAME, following, bounds[:, 0])


def _repeats(dates: np.ndarray) -> np.ndarray:
    ordered = np.sort(dates)
    return ordered[1:][np.diff(ordered) == 0]


def _one_to_one(theirs: np.ndarray, ours: np.ndarray, name: str, is_table: bool) -> Pairing | None:
    """Pair as many dates as ours in their order in time, if they differ only in how a period is
    stamped. Repeated dates, as from several sites, have no such order, and keep their rows."""
    rows = np.arange(len(ours))
    if not len(_repeats(ours)) and not len(_repeats(theirs)):
        rows = np.argsort(theirs)[np.argsort(np.argsort(ours))]
    elif np.allclose(np.sort(theirs), np.sort(ours), rtol=0, atol=_SAME):
        return None
    offsets = theirs[rows] - ours
    worst = int(np.argmax(np.abs(offsets)))
    largest = abs(float(offsets[worst]))
    # One shift serves for all, so that a gap in one series cannot pass unseen.
    shift = float(np.median(offsets))
    gap = typical_gap(ours)
    slack = max(0.9 * gap, _ROUNDED)
    if not (np.abs(offsets - shift) <= slack).all():
        return None
    # A whole period's shift is a mean stamped at its end. In a table it is as likely local time.
    is_whole_period = largest >= max(gap - _SAME, _ROUNDED)
    is_too_far = (np.abs(offsets - np.clip(shift, -gap, gap)) > slack).any()
    if (is_whole_period and is_table) or is_too_far:
        raise disagreement(name, "observation", worst, theirs[rows], ours)

    notes = []
    if (np.diff(rows) != 1).any():
        notes.append(f"The rows of {name} were put in the model's order by their dates.")
    if largest > 1 / 60:
        text = (
            f"The dates of {name} are up to {largest:.3g} hours off the model's: "
            f"{shown(theirs[rows][worst])} was paired with {shown(ours[worst])}. Check that they "
            "stand for the same period."
        )
        notes.append(WarningNote(text) if is_whole_period else text)
    return Pairing(rows, notes)


def _by_date(theirs: np.ndarray, ours: np.ndarray, name: str) -> Pairing:
    order = np.argsort(theirs)
    ordered = np.append(theirs[order], np.nan)
    places = np.searchsorted(ordered[:-1], ours - _SAME)
    is_found = np.abs(ordered[places] - ours) <= _SAME
    if not is_found.any():
        # The values may be stamped within the model's periods, such as at half past each hour.
        is_found = ordered[places] - ours < min(typical_gap(ours), 1.0) - _SAME
    if not is_found.any():
        raise InputError(
            f"{name} has {len(theirs)} values, and none at any of the model's {len(ours)} dates, "
            f"from {shown(ours.min())} to {shown(ours.max())}. Give one for each date, in UTC, or "
            "use [sites] to average them."
        )
    rows = np.where(is_found, np.append(order, -1)[places], -1)
    repeated = [*_repeats(ours), *np.intersect1d(_repeats(theirs), theirs[rows[is_found]])]
    if repeated:
        raise InputError(
            f"{name} cannot be matched by its dates, since it or the model has "
            f"{shown(repeated[0])} more than once. Give it one row for each of the model's "
            "observations, in the model's order."
        )
    if typical_gap(theirs) < 0.6 * min(typical_gap(ours), 1.0):
        raise InputError(
            f"{name} has a value every {60 * typical_gap(theirs):.3g} minutes, which is more often "
            "than the model. Average them over each footprint's period, or let [sites] do so."
        )
    note = (
        f"{name} was matched by its dates: {is_found.sum()} of its {len(theirs)} values fall on "
        f"the model's {len(ours)} dates."
    )
    return Pairing(rows, [note])
