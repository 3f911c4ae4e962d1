"""Point spread functions. Each is centred, and sums to 1."""

import numpy as np
import scipy

from .._parallel.random import normal
from .pictures import turned


def bell(width: float, reach: int) -> np.ndarray:
    """A Gaussian in one dimension, cut off `reach` entries from its centre."""
    return _unit(np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2))


def gaussian(long: float, short: float, degrees: float = 0.0) -> np.ndarray:
    """An elliptical Gaussian with these standard deviations, cut off at four of the longer."""
    u, v = turned(*_offsets(int(np.ceil(4 * long))), degrees)
    return _unit(np.exp(-0.5 * ((u / long) ** 2 + (v / short) ** 2)))


def disc(radius: float) -> np.ndarray:
    """A lens that is out of focus."""
    return _unit(1.0 * (np.hypot(*_offsets(int(radius))) <= radius))


def turbulence(width: float) -> np.ndarray:
    """A long exposure through the atmosphere: Moffat's profile, whose wings fall off as r⁻³."""
    radius = np.hypot(*_offsets(int(np.ceil(12 * width))))
    return _unit((1 + (radius / width) ** 2) ** -1.5)


def cored(long: float, short: float, degrees: float) -> np.ndarray:
    """A telescope with flawed optics: a sharp elliptical core with 15% of the light, on a halo."""
    halo = gaussian(6.0, 6.0)
    core = gaussian(long, short, degrees)
    return 0.85 * halo + 0.15 * np.pad(core, (len(halo) - len(core)) // 2)


def speckle(width: float, seed: int) -> np.ndarray:
    """A short exposure through turbulence: a round pupil behind a Kolmogorov phase screen, whose
    slopes scatter the light by about `width` pixels."""
    reach = int(np.ceil(6 * width)) + 1
    side = 2 * reach + 1
    radius = np.hypot(*_offsets(reach))
    # The longest waves would only move the image, so they are left out.
    amplitude = np.where(radius >= 3, np.maximum(radius, 1) ** (-11 / 6), 0.0)
    white = normal(np.arange(side**2).reshape(side, side), seed)
    screen = scipy.fft.ifft2(scipy.fft.fft2(white) * scipy.fft.ifftshift(amplitude)).real
    screen *= 2 * np.pi * width / side / np.diff(screen).std()
    pupil = radius <= side / 4
    wave = pupil * np.exp(1j * screen)
    return _unit(np.abs(scipy.fft.fftshift(scipy.fft.fft2(wave))) ** 2)


def _offsets(reach: int) -> tuple[np.ndarray, np.ndarray]:
    down, x = np.indices((2 * reach + 1, 2 * reach + 1)) - reach
    return x, -down


def _unit(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum()
