"""Bounds on the entries of the sparse part."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Bounds:
    """Each is a number or this rank's share, and infinite where there is no bound."""

    lower: np.ndarray | float
    upper: np.ndarray | float
    holds_zero: bool  # on all ranks
    is_cone: bool  # whether every finite bound is zero

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = (
            bound[places] if isinstance(bound, np.ndarray) else np.full(len(places), bound)
            for bound in (self.lower, self.upper)
        )
        return lower, upper
