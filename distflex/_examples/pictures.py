"""True solutions. Each is a function of position or of index, so a rank draws only its share."""

from collections.abc import Callable

import numpy as np

from .._parallel.layout import Layout
from .._parallel.random import normal, uniform

# Takes one coordinate for each axis, running from −1 at its first entry to 1 at its last.
Picture = Callable[..., np.ndarray]

# The modified Shepp–Logan phantom: value, half-axes, centre, and degrees anticlockwise.
_HEAD = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


_BLOB_WAVES = 64
_BLOB_WAVENUMBER = 8  # the sd of the waves' wavenumbers, in radians for half the image
_TOP_TENTH = 1.28  # A standard normal number exceeds this one time in ten.


def drawn(picture: Picture) -> Callable[[Layout], np.ndarray]:
    """A function that gives a rank's share of the picture, on any layout."""

    def truth(layout: Layout) -> np.ndarray:
        share = layout.zeros()
        for place, indices in layout.pieces():
            positions = zip(np.unravel_index(indices, layout.shape), layout.shape, strict=True)
            coordinates = [(2 * at - (n - 1)) / max(n - 1, 1) for at, n in positions]
            share[place] = picture(*coordinates)
        return share

    return truth


def star_field(density: float, seed: int) -> Callable[[Layout], np.ndarray]:
    """One pixel a star, from 0.1 to 1 in brightness and mostly faint. The centre always has one."""

    def truth(layout: Layout) -> np.ndarray:
        share = layout.zeros()
        centre = np.ravel_multi_index([n // 2 for n in layout.shape], layout.shape)
        for place, indices in layout.pieces():
            draws = uniform(indices, seed)
            draws[indices == centre] = 0.0
            lit = np.flatnonzero(draws < density)
            share[place][lit] = 10 ** -np.sqrt(draws[lit] / density)
        return share

    return truth


def turned(
    x: np.ndarray, y: np.ndarray, degrees: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates along axes that are turned from x towards y."""
    cos = np.cos(np.radians(degrees))
    sin = np.sin(np.radians(degrees))
    return cos * x + sin * y, cos * y - sin * x


def head(down: np.ndarray, x: np.ndarray) -> np.ndarray:
    image = np.zeros(len(x))
    for value, a, b, centre_x, centre_y, degrees in _HEAD:
        u, v = turned(x - centre_x, -down - centre_y, degrees)
        image += value * ((u / a) ** 2 + (v / b) ** 2 <= 1)
    return np.maximum(image, 0.0)


def satellite(down: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A shaded hull with two ribbed solar panels, a dish and a mast, on an empty sky."""
    u, v = turned(x, -down, 35)
    panels = _box(np.abs(u) - 0.5, v, 0.27, 0.15)
    ribs = (np.abs(u) - 0.23) % 0.135 < 0.02
    layers = (
        (_box(u, v, 0.25, 0.02), 0.7),
        (panels, np.where(ribs, 0.25, 0.55)),
        (_box(u, v + 0.45, 0.012, 0.2) | (np.hypot(u, v + 0.65) < 0.04), 0.9),
        (_box(u, v, 0.13, 0.3), 0.95 - 18 * (u + 0.03) ** 2),
        (_box(u, v + 0.1, 0.06, 0.05), 0.3),
        (np.hypot(u / 0.2, (v - 0.39) / 0.1) < 1, 0.8),
        (np.hypot(u, v - 0.39) < 0.035, 1.0),
    )
    image = np.zeros(len(x))
    for inside, value in layers:
        image = np.where(inside, value, image)
    return image


def glowing(down: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The satellite in a faint glow, which leaves half of the sky exactly zero."""
    return np.maximum(satellite(down, x), 0.02 * (1 - (x**2 + down**2) / 0.64))


def blobs(seed: int) -> Picture:
    """The crests of smooth random waves, which cover about a tenth of the image."""
    across, up = _BLOB_WAVENUMBER * normal(np.arange(2 * _BLOB_WAVES).reshape(2, -1), seed)
    phases = 2 * np.pi * uniform(np.arange(_BLOB_WAVES), seed + 1)

    def picture(down: np.ndarray, x: np.ndarray) -> np.ndarray:
        waves = sum(
            np.cos(a * x + b * down + c) for a, b, c in zip(across, up, phases, strict=True)
        )
        standardised = waves / (_BLOB_WAVES / 2) ** 0.5
        return np.maximum(standardised - _TOP_TENTH, 0.0)

    return picture


def chart(down: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A resolution chart: spokes that narrow towards the hub, in a ring, on a shaded card."""
    radius = np.hypot(x, down)
    angle = np.arctan2(down, x)
    card = (0.45 + 0.15 * x - 0.1 * down) * np.clip((1 - radius) / 0.1, 0, 1)
    spokes = 0.55 + 0.4 * np.tanh(3 * np.sin(12 * angle)) * np.clip(radius / 0.15, 0, 1)
    ringed_card = np.where(np.abs(radius - 0.72) < 0.03, 1.0, card)
    return np.where(radius < 0.6, spokes, ringed_card)


def beacons(time: np.ndarray, down: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Four shapes that stay in place while their brightness changes."""
    ring = np.abs(np.hypot(x + 0.45, down + 0.45) - 0.24) < 0.06
    square = _box(x - 0.45, down + 0.45, 0.14, 0.14)
    dots = np.hypot(np.abs(x + 0.45) - 0.15, np.abs(down - 0.45) - 0.15) < 0.07
    cross = _box(x - 0.45, down - 0.45, 0.28, 0.05) | _box(x - 0.45, down - 0.45, 0.05, 0.28)
    return (
        ring * (0.6 - 0.35 * time)
        + square * (0.3 + 0.7 * np.exp(-3 * time**2))
        + dots * (0.65 + 0.3 * np.sin(np.pi * time))
        + cross * (0.6 + 0.4 * time)
    )


def _box(u: np.ndarray, v: np.ndarray, half_width: float, half_height: float) -> np.ndarray:
    return (np.abs(u) <= half_width) & (np.abs(v) <= half_height)
