"""Measures of a series that the checks share."""

import numpy as np

# Between its 10% and 90% quantiles, a normal distribution spans so many standard deviations.
_TAIL = 0.1
_SDS_BETWEEN_TAILS = 2.563


def root_mean_square(values: np.ndarray) -> float:
    largest = float(np.abs(values).max(initial=0.0))
    if not 0 < largest < np.inf:
        return largest
    return largest * float(np.sqrt(np.mean((values / largest) ** 2)))  # scaled against overflow


def robust_sd(values: np.ndarray) -> float:
    """A standard deviation that ignores the highest and the lowest tenth of the values."""
    low = np.quantile(values, _TAIL, method="higher")
    high = np.quantile(values, 1 - _TAIL, method="lower")
    return max(float(high - low), 0.0) / _SDS_BETWEEN_TAILS


def independent_count(residuals: np.ndarray) -> float:
    """How many independent values a straight line's residuals, in order of time, are worth.

    With a correlation ρ between neighbours, n values are worth n(1 − ρ)/(1 + ρ).
    """
    count = len(residuals)
    size = float(residuals @ residuals)
    correlation = float(residuals[1:] @ residuals[:-1]) / size if size else 0.0
    # A short series understates its correlation by about (1 + 4ρ)/n.
    correlation = float(np.clip(correlation + (1 + 4 * correlation) / count, 0.0, 1.0))
    return max(count - 2, 0) * (1 - correlation) / (1 + correlation)
