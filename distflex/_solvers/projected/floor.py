"""The noise level that the data themselves show, from their spectrum and that of white noise.

Damping the modes of K = AQAᵀ by λ/(θ + λ) leaves a misfit. Divided by what the same filter leaves
of unit white noise, that is the variance of the noise plus what remains of the signal. As λ falls
the signal's share vanishes, and the ratio levels off at a floor.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

# Lanczos's steps have resolved a λ once the two quadrature rules agree there within this factor.
_RESOLVED = 1.1
# The ratio is level if it changes by less than _LEVEL while the modes left weaken by _WEAKER.
_LEVEL, _WEAKER = 1.1, 2.5
# Fewer modes than this say nothing of the noise.
_FEWEST = 6


@dataclass(frozen=True)
class Spectrum:
    """A vector's squared length, shared among the eigenvalues of K by a quadrature rule."""

    nodes: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, main: np.ndarray, beside: np.ndarray, total: float) -> "Spectrum":
        nodes, vectors = eigh_tridiagonal(main, beside)
        return cls(np.where(nodes > 1e-14 * nodes[-1], nodes, 0.0), total * vectors[0] ** 2)

    def left(self, lams: np.ndarray, power: int = 2, moment: int = 0) -> np.ndarray:
        """Σ weight·θ^moment·(λ/(θ + λ))^power, for each λ."""
        filters = lams[:, None] / (self.nodes + lams[:, None])
        return filters**power @ (self.weights * self.nodes**moment)


@dataclass(frozen=True)
class Floor:
    """The noise that the data show, and the Tikhonov solution that GCV picks for them."""

    sigma: float
    spread: float  # the relative standard error of `sigma`
    misfit: float  # that of GCV's solution
    growth: float  # the norm of the undamped solution over that of GCV's
    modes: float  # how many modes were resolved beyond those that GCV keeps


def bracket(main: np.ndarray, beside: np.ndarray, total: float) -> tuple[Spectrum, Spectrum]:
    """Gauss's rule and Gauss–Radau's with a node at zero, which bound a misfit from below and from
    above. They come from Lanczos's tridiagonal matrix, whose `beside` is as long as its `main`."""
    pivot = main[0]
    for entry, coupling in zip(main[1:], beside, strict=False):
        pivot = entry - coupling**2 / pivot if pivot > 0 else 0.0
    lower = Spectrum.of(main, beside[:-1], total)
    if pivot <= 0:
        return lower, lower
    return lower, Spectrum.of(np.append(main, beside[-1] ** 2 / pivot), beside, total)


def find_floor(
    data: tuple[Spectrum, Spectrum], white: tuple[Spectrum, Spectrum], missing: int
) -> tuple[float, Floor | None]:
    """An upper bound on σ, and the floor if there is one. `missing` observations are zero rows."""
    signal, probe = data[1], white[1]
    top, count = max(signal.nodes.max(), probe.nodes.max()), probe.weights.sum() - missing
    lams = (top or 1.0) * np.logspace(1, -13, 113)
    misfit, free = signal.left(lams), probe.left(lams) - missing
    known = (misfit <= _RESOLVED * data[0].left(lams)) & (free >= max(_FEWEST, count / 10))
    known &= free <= _RESOLVED * (white[0].left(lams) - missing)
    last = int(np.logical_and.accumulate(known).sum())
    if last == 0 or top == 0:
        return np.inf, None
    lams, misfit, free = lams[:last], misfit[:last], free[:last]
    variance = misfit / free
    # A lower λ leaves less signal, but also fewer modes to judge the noise by.
    spread = np.sqrt(np.maximum(1 / free - 1 / count, 0.0))
    low = int(np.argmin(variance * np.exp(6 * spread)))
    sigma = float(np.sqrt(variance[low]))

    strength = probe.left(lams, moment=1) / free
    stronger = np.flatnonzero(strength >= _WEAKER * strength[-1])
    if not len(stronger):
        return sigma, None
    tail = slice(min(low, stronger[-1]), None)
    chance = 4 * np.sqrt(np.abs(spread[tail] ** 2 - spread[low] ** 2))
    if np.any(np.abs(np.log(variance[tail] / variance[low])) > np.log(_LEVEL) + chance):
        return sigma, None

    # GCV's function is flat at its low end, where chance would often put the minimum.
    best = np.argmin(misfit / (probe.left(lams, power=1) - missing) ** 2 * (1 + 2 * spread))
    ends = np.array([lams[best], 1e-16 * top])
    damped, undamped = np.sqrt(signal.left(ends, moment=1)) / ends
    growth = undamped / damped if damped else 1.0
    return sigma, Floor(sigma, spread[low], misfit[best] ** 0.5, growth, free[best] - free[-1])
