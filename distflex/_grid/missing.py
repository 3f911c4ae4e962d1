"""The codes that networks and inventories write in place of a missing value."""

import numpy as np

MARKS = (
    *(-99.9, -99.99, -999.0, -999.9, -999.99, -999.999, -9999.0, -9999.9, -9999.99, -9999.999),
    *(-99999.0, -99999.99, -999999.0, -1e20, -1e30, -1e34, 1e20, 9.969209968386869e36),
)


def equals(values: np.ndarray, mark: float) -> np.ndarray:
    """Up to float32's rounding."""
    slack = 1e-7 * abs(mark)
    return (values >= mark - slack) & (values <= mark + slack)


def marks_in(values: np.ndarray, declared: float | None = None) -> tuple[np.ndarray, list[float]]:
    """Which values are codes, and the codes that were not declared."""
    gaps, met = np.zeros(values.shape, bool) if declared is None else equals(values, declared), []
    low, high = np.nanmin(values, initial=0.0), np.nanmax(values, initial=0.0)
    for mark in (mark for mark in MARKS if 1.001 * low <= mark <= 1.001 * high):
        if (found := equals(values, mark) & ~gaps).any():
            gaps |= found
            met.append(mark)
    return gaps, met


def mark_note(name: str, mark: float) -> str:
    return f"{name} holds {mark:.10g}, which was taken for a missing value."
