"""Whether the prior mean lies within the bounds on the solution."""

import numpy as np

from ..._notes import WarningNote
from ..inputs import Survey

# A mean that passes its bound by less than this share of either does so only by rounding.
_ROUNDING = 1e-6


def bound_warnings(survey: Survey) -> list[str]:
    """Lifting a cell to its bound also lifts all that the prior correlates with it. Collective."""
    smooth = survey.smooth
    if smooth.bounds is None or not smooth.has_mean:
        return []
    team = survey.team
    mean = smooth.mean.full()
    slack = _ROUNDING * np.abs(mean)
    lower, upper = smooth.bounds
    warnings: list[str] = []
    for key, side, excess in (
        ("smooth.lower", "below", lower.full() - mean),
        ("smooth.upper", "above", mean - upper.full()),
    ):
        count = int(team.sum([np.count_nonzero(excess > slack)])[0])
        if count:
            most = float(team.max([excess.max(initial=0.0)])[0])
            text = (
                f"The prior mean, {smooth.mean.name}, is {side} {key} in {count:,} of "
                f"{smooth.mean.layout.size:,} unknowns, by up to {most:.3g}. The bound moves these "
                "and all that are correlated with them, which biases the totals. Give "
                f"{key} as a map that makes room for the prior, or remove it."
            )
            warnings.append(WarningNote(text))
    return warnings
