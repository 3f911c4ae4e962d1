"""The noise level that the data themselves show. The estimate is ours.

Let K = AQAᵀ have eigenvalues θ. Tikhonov's solution for a given λ leaves the fraction λ/(θ + λ) of
each mode of the data in its residual. Apply that filter to the data, and to white noise of variance
1, and divide the two squared norms. The ratio is the variance of the noise, plus what is left of
the signal. As λ falls the signal's share vanishes, and the ratio levels off at the *noise floor*.
Exact data show no floor.

K is never diagonalised. A few steps of Lanczos's process from a vector give quadrature rules, which
bound the filtered norm of that vector from both sides.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

# A node below this fraction of the largest is rounding, and counts as zero.
ZERO_NODE = 1e-14
# The λ that are tried, relative to the largest node: eight to a decade, down to near rounding.
RELATIVE_LAMBDAS = np.logspace(1, -13, 113)
# A λ of this fraction of the largest node damps nothing.
UNDAMPED = 1e-16
# Lanczos's steps have resolved a λ once its two bounds agree within this factor.
RESOLVED = 1.1
# A filter that leaves fewer modes than this says nothing of the noise ...
FEWEST_MODES = 6
# ... nor one that leaves fewer than one in this many, since they may not be typical.
RAREST_MODES = 10
# The ratio is level if it changes by less than this factor ...
LEVEL = 1.1
# ... while the modes that are left weaken by this one. A signal would weaken with them.
WEAKENING = 2.5
# A change of the ratio within this many standard errors may be chance.
CHANCE_ERRORS = 4
# σ is read where it is lowest after adding this many standard errors, so that a dip by chance
# among few modes does not win.
CAUTION_ERRORS = 3


@dataclass(frozen=True)
class Spectrum:
    """A vector's squared norm, shared among the eigenvalues of K by a quadrature rule."""

    nodes: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_tridiagonal(
        cls, diagonal: np.ndarray, off_diagonal: np.ndarray, squared_norm: float
    ) -> "Spectrum":
        nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal)
        nodes = np.where(nodes > ZERO_NODE * nodes[-1], nodes, 0.0)
        return cls(nodes, squared_norm * vectors[0] ** 2)

    def filtered(self, lams: np.ndarray, power: int = 2, moment: int = 0) -> np.ndarray:
        """Σ weight·θ^moment·(λ/(θ + λ))^power, for each λ. By default, the squared residual."""
        filters = lams[:, None] / (self.nodes + lams[:, None])
        return filters**power @ (self.weights * self.nodes**moment)


@dataclass(frozen=True)
class SpectrumBounds:
    """Two rules, which bound the squared residual for any λ."""

    lower: Spectrum  # Gauss's
    upper: Spectrum  # Gauss–Radau's, with a node at zero

    @classmethod
    def of_lanczos(
        cls, diagonal: np.ndarray, off_diagonal: np.ndarray, squared_norm: float
    ) -> "SpectrumBounds":
        """`off_diagonal` is as long as `diagonal`: its last entry leads to the next vector."""
        lower = Spectrum.of_tridiagonal(diagonal, off_diagonal[:-1], squared_norm)
        pivot = diagonal[0]
        for entry, coupling in zip(diagonal[1:], off_diagonal, strict=False):
            if pivot <= 0:
                break
            pivot = entry - coupling**2 / pivot
        if pivot <= 0:
            return cls(lower, lower)  # It has a node at zero already.
        # This further entry makes the matrix singular.
        extended = np.append(diagonal, off_diagonal[-1] ** 2 / pivot)
        return cls(lower, Spectrum.of_tridiagonal(extended, off_diagonal, squared_norm))


@dataclass(frozen=True)
class NoiseFloor:
    """The noise that the data show, and the Tikhonov solution that GCV picks for them."""

    sigma: float
    relative_error: float  # the standard error of `sigma`, relative to it
    gcv_misfit: float  # the misfit of GCV's solution
    amplification: float  # the norm of the undamped solution over that of GCV's
    noise_modes: float  # how many modes were resolved beyond those that GCV keeps


def find_floor(
    data: SpectrumBounds, white: SpectrumBounds, missing: int
) -> tuple[float, NoiseFloor | None]:
    """An upper bound on σ, and the floor if there is one.

    `white` is from random signs. `missing` observations are zero rows, which no filter damps.
    """
    largest = max(data.upper.nodes.max(), white.upper.nodes.max())
    if largest == 0:
        return np.inf, None
    observations = white.upper.weights.sum() - missing
    lams = _resolved_lambdas(data, white, missing, largest * RELATIVE_LAMBDAS)
    if len(lams) == 0:
        return np.inf, None

    squared_misfit = data.upper.filtered(lams)
    modes_left = white.upper.filtered(lams) - missing
    variance = squared_misfit / modes_left
    # A lower λ leaves less signal, but also fewer modes to judge the noise by.
    errors = np.sqrt(np.maximum(1 / modes_left - 1 / observations, 0.0))
    lowest = int(np.argmin(variance * np.exp(2 * CAUTION_ERRORS * errors)))
    sigma = float(np.sqrt(variance[lowest]))
    mean_eigenvalue = white.upper.filtered(lams, moment=1) / modes_left
    if not _is_level(variance, errors, mean_eigenvalue, lowest):
        return sigma, None

    gcv = squared_misfit / (white.upper.filtered(lams, power=1) - missing) ** 2
    # GCV is flat at its low end, where chance would often put the minimum. So add its error.
    best = np.argmin(gcv * (1 + 2 * errors))
    floor = NoiseFloor(
        sigma=sigma,
        relative_error=errors[lowest],
        gcv_misfit=squared_misfit[best] ** 0.5,
        amplification=_norm_ratio(data.upper, UNDAMPED * largest, lams[best]),
        noise_modes=modes_left[best] - modes_left[-1],
    )
    return sigma, floor


def _resolved_lambdas(
    data: SpectrumBounds, white: SpectrumBounds, missing: int, lams: np.ndarray
) -> np.ndarray:
    """The falling `lams`, up to the first at which the bounds differ or too few modes are left."""
    observations = white.upper.weights.sum() - missing
    modes_left = white.upper.filtered(lams) - missing
    is_usable = modes_left >= max(FEWEST_MODES, observations / RAREST_MODES)
    is_usable &= modes_left <= RESOLVED * (white.lower.filtered(lams) - missing)
    is_usable &= data.upper.filtered(lams) <= RESOLVED * data.lower.filtered(lams)
    return lams[np.logical_and.accumulate(is_usable)]


def _is_level(
    variance: np.ndarray, errors: np.ndarray, mean_eigenvalue: np.ndarray, lowest: int
) -> bool:
    """Whether the variance stays near its value at `lowest`, while the modes left weaken."""
    stronger = np.flatnonzero(mean_eigenvalue >= WEAKENING * mean_eigenvalue[-1])
    if len(stronger) == 0:
        return False
    tail = slice(min(lowest, stronger[-1]), None)
    change = np.abs(np.log(variance[tail] / variance[lowest]))
    chance = CHANCE_ERRORS * np.sqrt(np.abs(errors[tail] ** 2 - errors[lowest] ** 2))
    return not np.any(change > np.log(LEVEL) + chance)


def _norm_ratio(data: Spectrum, lam: float, other_lam: float) -> float:
    """The norm of Tikhonov's solution at `lam`, over that at `other_lam`."""
    lams = np.array([lam, other_lam])
    norm, other_norm = np.sqrt(data.filtered(lams, moment=1)) / lams
    if other_norm == 0:
        return 1.0
    return norm / other_norm
