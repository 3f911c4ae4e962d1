"""Checks of observations that are said to be Poisson counts."""

import numpy as np

from .._notes import WarningNote
from .observations import Observations

# Counts that were stored in single precision are whole numbers to this relative accuracy.
_ROUNDING = 1e-6


def check_counts(data: Observations, notes: list[str]) -> None:
    """Collective."""
    values = data.values
    values.require(
        ~(values.values < 0),
        'zero or more, as data.noise is "poisson". Give the raw counts, and put any background '
        "that was subtracted in data.background",
    )
    background = data.background
    background.require(~(background.values < 0), 'zero or more, as data.noise is "poisson"')
    is_fractional = np.abs(values.values - np.rint(values.values)) > _ROUNDING * values.values
    if values.layout.team.any(is_fractional.any()):
        notes.append(
            WarningNote(
                f'{values.name} are not whole numbers, though data.noise is "poisson". If they '
                "have been scaled, their noise is misjudged. Convert them back to counts."
            )
        )
