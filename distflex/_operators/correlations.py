"""Correlation as a function of distance, on the sphere and in time."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaln, kve

EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True)
class Kernel:
    """`range` is in km for space and in hours for time."""

    name: str
    range: float
    nu: float = 1.5
    same_hour: bool = False

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        h = distance / self.range
        if self.name == "spherical":
            return np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0.0)
        if self.name == "exponential":
            return np.exp(-h)
        t = np.maximum(np.sqrt(2 * self.nu) * h, 1e-300)
        log = (1 - self.nu) * np.log(2) - gammaln(self.nu) + self.nu * np.log(t) - t
        return np.where(h == 0, 1.0, np.minimum(np.exp(log + np.log(kve(self.nu, t))), 1.0))

    @property
    def reach(self) -> float:
        """The distance beyond which the correlation is zero, or below rounding."""
        if self.name == "spherical":
            return self.range
        distances = self.range * 1.05 ** np.arange(200)
        return float(distances[np.argmax(self(distances) < 1e-16)])

    def lags(self, steps: int, step_hours: float) -> np.ndarray:
        """The correlation of the first step with each."""
        hours = np.arange(steps) * step_hours
        values = self(hours) * (hours <= self.reach)
        if self.same_hour:
            values *= np.abs(hours / 24 - np.rint(hours / 24)) < 1e-6
        return values

    def in_time(self, steps: int, step_hours: float) -> sparse.csr_array:
        """The steps × steps correlation matrix."""
        values = self.lags(steps, step_hours)
        lags = np.flatnonzero(values)
        lags = np.concatenate([-lags[:0:-1], lags])
        diagonals = [np.full(steps - abs(lag), values[abs(lag)]) for lag in lags]
        return sparse.diags_array(diagonals, offsets=lags, format="csr")


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(lat), np.radians(lon)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def arc_km(chord: np.ndarray) -> np.ndarray:
    """The great-circle distance between points whose unit vectors are `chord` apart."""
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1.0))


def chord_of(km: float) -> float:
    return 2.000001 * float(np.sin(min(km / EARTH_RADIUS_KM, np.pi) / 2))
