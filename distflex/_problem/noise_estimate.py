"""`data.sigma = "estimate"`: the noise level of a signal or an image, from the data alone.

The finest details of most images are nearly all noise, so their median size measures it (Donoho and
Johnstone, 1994). Compression as in JPEG defeats that. It works on blocks of 8 × 8 pixels, and
removes the finest details within each, while adding coarser errors of its own. But the errors of
different blocks are independent. So a detail of four pixels that meet at the corner of four blocks
still shows their full size. That second estimate is ours.
"""

import math

import numpy as np

from .._job.job import Job
from .._operators.wavelets import Wavelets
from .._parallel.exchange import Relayout
from .._parallel.layout import Layout
from .._parallel.quantiles import exact_median
from .._solvers.penalties.differences import Differences
from .grid import stated_channel_axis

# The median of |z| for a standard normal z.
NORMAL_MEDIAN = 0.6745
# The relative standard error of such a median of N values is this over √N.
MEDIAN_ERROR = 1.17
# The side of a block in JPEG, and in most other codecs.
BLOCK = 8
# The corners must stand out by this many standard errors, since the largest of 64 is picked.
CORNER_ERRORS = 5


def estimate_noise(
    job: Job, signal: np.ndarray, layout: Layout, channel_axis: int | None, notes: list[str]
) -> float:
    """σ, with a note on where it came from. `signal` is NaN where data are missing. Collective."""
    shape = job["grid.shape"]
    if shape is not None and len(layout.shape) == 1 and layout.size == math.prod(shape):
        # Data that come flat, and are as many as the unknowns, are taken for an image like them.
        image = Layout.even(layout.team, shape)
        signal = Relayout(layout, image).forward(signal)
        layout = image
        channel_axis = stated_channel_axis(job, shape)

    sigma = _from_finest_wavelets(signal, layout, channel_axis)
    source = "the data's finest wavelets"
    at_corners = _from_block_corners(signal, layout, channel_axis)
    if at_corners > sigma:
        sigma = at_corners
        source = f"the corners of the {BLOCK} x {BLOCK} blocks in which the image was compressed"
    if not sigma > 0:
        raise job.error('data.sigma = "estimate" found no noise in the data. Give a number.')
    notes.append(f"data.sigma was estimated as {sigma:.6g}, from {source}.")
    return sigma


def _from_finest_wavelets(signal: np.ndarray, layout: Layout, channel_axis: int | None) -> float:
    wavelets = Wavelets(layout, "db2", 1, channel_axis)
    details = np.abs(wavelets.analysis(signal))
    # A band's orientation has a bit for each axis along which it is a detail.
    finest = sum(1 << axis for axis in _image_axes(layout, channel_axis))
    for piece, indices in layout.pieces():
        _, orientation = wavelets.bands(indices)
        details[piece][orientation != finest] = np.nan
    return exact_median(layout.team, details[~np.isnan(details)]) / NORMAL_MEDIAN


def _from_block_corners(signal: np.ndarray, layout: Layout, channel_axis: int | None) -> float:
    """The noise at the corners of blocks, or 0 if the data are no image or show no blocks."""
    axes = _image_axes(layout, channel_axis)
    if len(axes) != 2 or layout.axis != 0:
        return 0.0
    team = layout.team
    details, phases = _corner_details(signal, layout, axes)
    # The image may have been cropped, so the blocks could begin anywhere. Square roots keep the
    # image's own edges from deciding where.
    counts = team.sum(np.bincount(phases, minlength=BLOCK**2))
    totals = team.sum(np.bincount(phases, np.sqrt(details), minlength=BLOCK**2))
    phase = team.broadcast(int(np.argmax(totals / np.maximum(counts, 1))))
    if counts[phase] == 0:
        return 0.0
    at_corners = exact_median(team, details[phases == phase])
    anywhere = exact_median(team, details)
    chance = CORNER_ERRORS * MEDIAN_ERROR / counts[phase] ** 0.5
    if at_corners <= (1 + chance) * anywhere:
        return 0.0
    return at_corners / NORMAL_MEDIAN


def _corner_details(
    signal: np.ndarray, layout: Layout, axes: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """|a − b − c + d|/2 for each square of four pixels, and its place within a block, 0 to 63."""
    differences = Differences(layout)
    down = differences.apply(signal)[axes[0]]
    details = np.abs(differences.apply(down)[axes[1]]) / 2
    position = np.unravel_index(layout.indices(), layout.shape)
    is_usable = np.isfinite(details)
    phases = np.zeros(len(details), np.int64)
    for axis in axes:
        is_usable &= position[axis] < layout.shape[axis] - 1
        phases = BLOCK * phases + position[axis] % BLOCK
    return details[is_usable], phases[is_usable]


def _image_axes(layout: Layout, channel_axis: int | None) -> list[int]:
    return [axis for axis, n in enumerate(layout.shape) if n > 1 and axis != channel_axis]
