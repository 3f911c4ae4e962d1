"""Estimates of D, the diagonal of AᵀA, which holds the squared lengths of A's columns.

A model may offer only products, so D is *probed*: for a vector e of random signs, the expected
square of entry j of Aᵀe is D_j. One probe is too noisy for a single entry, but gives a good mean
over many.
"""

from collections.abc import Callable

import numpy as np

from ..._operators.wavelets import Wavelets
from ..._parallel.random import noise
from ..problem import Problem

# The seed of the first probe. Probes are the same on any number of ranks.
FIRST_SEED = 200
# By chance, the logarithms of one probe's squares have a variance of about 5. Above this variance,
# the columns' lengths differ by orders of magnitude, and one mean cannot serve them all.
MIXED_UNITS_VARIANCE = 30
# This many probes give each entry to within about a third.
REFINING_PROBES = 16
# They replace an entry only if they exceed it by this factor, which chance seldom gives ...
MUCH_LONGER = 3
# ... or fall short of it by this one. Chance errs further on the low side.
MUCH_SHORTER = 6
# No entry falls by more than this factor, so that dividing by D cannot overflow.
LARGEST_FALL = 1e-30
# A band that A erases gets this fraction of the overall mean, so that its steps stay bounded.
WEAKEST_BAND = 0.03


def estimate_diagonal(problem: Problem, out: np.ndarray) -> None:
    """Fill `out` from one probe, with the mean over each wavelet band or else over all entries.
    If that probe shows columns of very different lengths, more probes measure each."""
    problem.adjoint(noise(problem.A.data, FIRST_SEED, signs=True), out)
    out *= out
    if isinstance(problem.transform, Wavelets):
        _average_over_bands(problem.transform, out)
        return

    layout = problem.A.unknowns
    logs = np.log(out[out > 0])
    total, count, log_sum, log_squares = layout.team.sum(
        [out.sum(), len(logs), logs.sum(), logs @ logs]
    )
    out[:] = total / layout.size or 1.0
    has_mixed_units = count * log_squares - log_sum**2 > MIXED_UNITS_VARIANCE * count**2
    # Total variation compares neighbours, so they share a unit, however faintly some are seen.
    is_image = problem.penalty is not None and problem.penalty.operator is not None
    if layout.team.any(has_mixed_units and not is_image):
        refine_diagonal(problem, out)


def probe_diagonal(
    problem: Problem, out: np.ndarray, probes: int, pause: Callable[[], None] = lambda: None
) -> None:
    """Fill `out`, entry by entry, with the mean over so many probes."""
    out[:] = 0.0
    for probe in range(probes):
        pause()
        signs = noise(problem.A.data, FIRST_SEED + probe, signs=True)
        out += problem.adjoint(signs) ** 2 / probes


def refine_diagonal(problem: Problem, diagonal: np.ndarray) -> None:
    """Correct the entries that a few probes show to be far off."""
    probed = np.empty_like(diagonal)
    probe_diagonal(problem, probed, REFINING_PROBES)
    is_longer = probed > MUCH_LONGER * diagonal
    is_shorter = (probed > 0) & (probed < diagonal / MUCH_SHORTER)
    is_far_off = is_longer | is_shorter
    diagonal[is_far_off] = np.maximum(probed, LARGEST_FALL * diagonal)[is_far_off]


def _average_over_bands(wavelets: Wavelets, values: np.ndarray) -> None:
    """Replace each value by the mean of its band, which is one orientation at one level."""
    layout = wavelets.layout
    orientations = 2 ** len(layout.shape)
    bands = (wavelets.levels + 1) * orientations
    sums = np.zeros((2, bands))
    for piece, indices in layout.pieces():
        level, orientation = wavelets.bands(indices)
        band = level * orientations + orientation
        sums[0] += np.bincount(band, values[piece], minlength=bands)
        sums[1] += np.bincount(band, minlength=bands)
        values[piece] = band  # The value has been used, so its place can hold its band.
    totals, counts = layout.team.sum(sums)
    overall = totals.sum() / layout.size or 1.0
    means = np.maximum(totals / np.maximum(counts, 1), WEAKEST_BAND * overall)
    values[:] = means[values.astype(np.intp)]
