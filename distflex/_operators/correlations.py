"""Correlation as a function of distance, on the sphere and in time."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaln, kve

EARTH_RADIUS_KM = 6371.0

# A correlation below this is lost in rounding beside a cell's correlation of 1 with itself.
_NEGLIGIBLE = 1e-16
# Two times whose hours of the day differ by less than this part of a day are at the same hour.
_SAME_HOUR = 1e-6


@dataclass(frozen=True)
class Kernel:
    """A correlation that depends on h = distance/range:

        constant       1, and its range is infinite
        exponential    exp(−h)
        spherical      1 − 1.5h + 0.5h³ for h < 1, and 0 beyond
        matern         2^(1−ν)/Γ(ν) · t^ν · K_ν(t), with t = √(2ν)·h

    `range` is in km for space and in hours for time. With `same_hour`, only times that are whole
    days apart are correlated.
    """

    name: str
    range: float = math.inf
    nu: float = 1.5
    same_hour: bool = False

    @property
    def is_constant(self) -> bool:
        return self.name == "constant"

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        h = distance / self.range
        if self.name == "spherical":
            return np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0.0)
        if self.name == "matern":
            return _matern(h, self.nu)
        return np.exp(-h)  # For the constant kernel, h is 0.

    @property
    def reach(self) -> float:
        """The distance beyond which the correlation is zero, or below rounding."""
        if self.name in ("spherical", "constant"):
            return self.range
        # Steps of 5%, up to a distance at which the widest Matérn kernel is long gone.
        distances = self.range * 1.05 ** np.arange(200)
        return float(distances[np.argmax(self(distances) < _NEGLIGIBLE)])

    def lags(self, steps: int, step_hours: float) -> np.ndarray:
        """The correlation of the first time step with each."""
        hours = np.arange(steps) * step_hours
        is_correlated = hours <= self.reach
        if self.same_hour:
            days = hours / 24
            is_correlated &= np.abs(days - np.rint(days)) < _SAME_HOUR
        return np.where(is_correlated, self(hours), 0.0)

    def in_time(self, steps: int, step_hours: float) -> sparse.csr_array:
        """The steps × steps correlation matrix."""
        correlations = self.lags(steps, step_hours)
        forward = np.flatnonzero(correlations)
        offsets = np.concatenate([-forward[:0:-1], forward])
        diagonals = [np.full(steps - abs(lag), correlations[abs(lag)]) for lag in offsets]
        return sparse.diags_array(diagonals, offsets=offsets, format="csr")

    def time_groups(self, steps: int, step_hours: float) -> np.ndarray:
        """For the constant kernel, a label for each step. Steps with one label are correlated."""
        correlated_lags = np.flatnonzero(self.lags(steps, step_hours))
        period = correlated_lags[1] if len(correlated_lags) > 1 else steps
        return np.arange(steps) % period


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Positions in degrees as points on the unit sphere, one to a row."""
    lat = np.radians(lat)
    lon = np.radians(lon)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def arc_km(chord: np.ndarray) -> np.ndarray:
    """The great-circle distance between points whose unit vectors are `chord` apart."""
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1.0))


def chord_of(km: float) -> float:
    """The inverse of `arc_km`, made a little too long so that a search within it misses nothing."""
    angle = min(km / EARTH_RADIUS_KM, np.pi)
    return 2.000001 * float(np.sin(angle / 2))


def _matern(h: np.ndarray, nu: float) -> np.ndarray:
    """By its logarithm, since t^ν and K_ν(t) may each overflow. `kve` is K_ν(t)·exp(t)."""
    t = np.maximum(np.sqrt(2 * nu) * h, 1e-300)
    logarithm = (1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(t) - t + np.log(kve(nu, t))
    return np.where(h == 0, 1.0, np.minimum(np.exp(logarithm), 1.0))
