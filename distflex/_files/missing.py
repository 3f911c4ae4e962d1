"""The codes that networks and inventories write in place of a missing value."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._notes import WarningNote


def _nines(whole_digits: Sequence[int]) -> list[float]:
    """Such as 999, 999.9, 999.99 and 999.999."""
    return [float(f"{'9' * n}.{'9' * decimals}") for n in whole_digits for decimals in range(4)]


CODES = (
    *(-99.9, -99.99, -99.999),
    *(-code for code in _nines(range(3, 10))),
    *(-1e20, -1e30, -1e34, -1e35, -1e36, 1e20, 1e30, 1e35, 1e36, 9.969209968386869e36),
)
# These are plausible measurements of other things, but not in a series of mole fractions.
FRACTION_CODES = (*CODES, -99.0, -9.99, -9.999, *_nines(range(3, 10)))


def equals(values: np.ndarray, code: float) -> np.ndarray:
    """Up to float32's rounding."""
    slack = 1e-7 * abs(code)
    return (values >= code - slack) & (values <= code + slack)


def is_code(values: np.ndarray) -> np.ndarray:
    """Which values are one of the usual codes."""
    found = np.zeros(values.shape, bool)
    for code in _within_range(values, CODES):
        found |= equals(values, code)
    return found


def without_codes(
    values: np.ndarray,
    name: str,
    declared: float | None,
    codes: Sequence[float] = CODES,
    anywhere: Callable[[list[bool]], Any] = list,
) -> tuple[np.ndarray, list[str]]:
    """Observations with NaN for the declared code, and for any usual one that stands far beyond
    all the other values; and the notes on that.

    If the values are one rank's share, `anywhere` must combine truths over the ranks.
    """
    if declared is not None:
        values = np.where(equals(values, declared), np.nan, values)
    reached = _within_range(values, codes)
    is_met = anywhere([code in reached and bool(equals(values, code).any()) for code in codes])
    met = [code for code, is_there in zip(codes, is_met, strict=True) if is_there]
    if not met:
        return values, []
    others = values[~np.any([equals(values, code) for code in met], axis=0)]
    is_plausible = anywhere([bool(np.any(others / code > 0.5)) for code in met])
    notes: list[str] = []
    for code, is_measurement in zip(met, is_plausible, strict=True):
        if not is_measurement:
            notes.append(f"{name} holds {code:.10g}, which was taken for a missing value.")
            values = np.where(equals(values, code), np.nan, values)
        elif code < 0:
            text = (
                f"{name} holds {code:.10g}, which was used as a measurement. If it marks a gap, "
                f"set data.missing = {code:.10g}."
            )
            notes.append(WarningNote(text))
    return values, notes


def _within_range(values: np.ndarray, codes: Sequence[float]) -> list[float]:
    low = np.nanmin(values, initial=0.0)
    high = np.nanmax(values, initial=0.0)
    return [code for code in codes if 1.001 * low <= code <= 1.001 * high]
