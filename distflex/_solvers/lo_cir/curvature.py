"""The diagonal scalings of `lo-cir`'s column, and the sensitivities of the threshold rule.

D estimates the diagonal of AᵀA. H damps entries under a bright part of Aᵀb, where neighbours add
their curvature to an entry's own; faint sources then converge as fast as bright ones.
"""

from collections.abc import Callable

import numpy as np

from ..._operators.wavelets import Wavelets
from ..._parallel.quantiles import log_histogram, quantile
from ..._parallel.random import noise
from ..._parallel.team import Team
from ..penalties.groups import Groups
from ..problem import Problem

# With fewer probes, the error in ω would widen the tail of the scores, where the threshold lies.
PROBES = 96
# No group counts as less sensitive than this quantile of the groups that are seen at all.
SENSITIVITY_FLOOR = 0.25
_SEED = 200
# One probe's squares have logarithms of variance 5 by chance. Above this, the columns' lengths
# differ by orders of magnitude, and one D cannot serve them all.
_MIXED_UNITS = 30


def band_curvature(problem: Problem, out: np.ndarray) -> None:
    """D from one probe: the mean square of Aᵀe, for random signs e, over each wavelet band. If
    that shows columns of very different lengths, more probes measure each."""
    layout, wavelets = problem.A.unknowns, problem.transform
    problem.adjoint(noise(problem.A.data, _SEED, signs=True), out)
    out *= out
    if not isinstance(wavelets, Wavelets):
        logs = np.log(out[out > 0])
        sums = layout.team.sum([out.sum(), len(logs), logs.sum(), logs @ logs])
        out[:] = sums[0] / layout.size or 1.0
        is_mixed = sums[1] * sums[3] - sums[2] ** 2 > _MIXED_UNITS * sums[1] ** 2
        # Total variation compares neighbours, so they share a unit, however faintly some are seen.
        is_image = problem.penalty is not None and problem.penalty.differences is not None
        if layout.team.any(is_mixed and not is_image):
            refine(problem, out)
        return
    kinds = 2 ** len(layout.shape)
    sums = np.zeros((2, (wavelets.levels + 1) * kinds))
    for piece, indices in layout.pieces():
        level, orientation = wavelets.bands(indices)
        band = level * kinds + orientation
        sums += [np.bincount(band, w, sums.shape[1]) for w in (out[piece], None)]
        out[piece] = band
    totals, counts = layout.team.sum(sums)
    mean = totals.sum() / layout.size or 1.0
    # A band of few coefficients leans on the mean, and one that A erases is held off zero.
    means = np.maximum((totals + 2 * mean) / (counts + 2), 0.03 * mean)
    out[:] = means[out.astype(np.intp)]


def probed_curvature(
    problem: Problem, out: np.ndarray, pause: Callable[[], None], probes: int = PROBES
) -> None:
    """The diagonal of AᵀA, entry by entry, from vectors of random signs."""
    out[:] = 0.0
    for probe in range(probes):
        pause()
        out += problem.adjoint(noise(problem.A.data, _SEED + probe, signs=True)) ** 2 / probes


def refine(problem: Problem, diagonal: np.ndarray) -> None:
    """Correct D at the columns that a few probes show to be far longer or shorter than it says."""
    probed_curvature(problem, found := np.empty_like(diagonal), lambda: None, 16)
    is_far = (found > 3 * diagonal) | ((found < diagonal / 6) & (found > 0))
    diagonal[is_far] = np.maximum(found, 1e-30 * diagonal)[is_far]


def sensitivities(
    groups: Groups, diagonal: np.ndarray, team: Team
) -> tuple[np.ndarray, np.ndarray]:
    """ω, the root mean square of ‖(Aᵀe)_g‖ held at a floor, and which groups are above that."""
    omega = np.sqrt(groups.squares(np.sqrt(diagonal)))
    largest = team.peak(omega) or 1.0
    histogram = team.sum(log_histogram(omega[groups.owned], 1e-6 * largest))
    floor = quantile(histogram, 1e-6 * largest, SENSITIVITY_FLOOR) or 1.0
    return np.maximum(omega, floor), omega > 0.9 * floor


def brightness(
    groups: Groups, gradient: np.ndarray, out: np.ndarray, team: Team, omega: np.ndarray | None
) -> float:
    """Fill `out` with the size of the gradient over each entry's groups, at most 1, and return
    the largest group's norm."""
    norms = np.sqrt(groups.squares(gradient))
    if omega is not None:
        norms /= omega
    groups.spread(norms, out)
    out /= team.peak(out) or 1.0
    return team.peak(norms)
