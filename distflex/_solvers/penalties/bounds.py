"""Bounds on the entries of the sparse part."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Bounds:
    """Each is a number or this rank's share, and infinite where there is no bound."""

    lower: np.ndarray | float
    upper: np.ndarray | float
    holds_zero: bool  # whether x = 0 is within the bounds, on all ranks
    is_cone: bool  # whether every finite bound is zero

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds at these places of the share."""
        return _pick(self.lower, places), _pick(self.upper, places)


def _pick(bound: np.ndarray | float, places: np.ndarray) -> np.ndarray:
    if isinstance(bound, np.ndarray):
        return bound[places]
    return np.full(len(places), bound)
