"""Whether the misfit along a blurred picture's border shows that the scene goes on beyond it.

A wrong boundary condition spoils only the predictions within the blur's reach of the border. The
solver hides much of that error as ringing, but the misfit there stays larger than further in.
"""

import numpy as np

from .._notes import WarningNote
from .._operators.wavelets import wraps_around
from .._parallel.layout import Layout
from .._problem.inputs import Inputs
from .._solvers.space import Space
from .predictions import Predictions

# With the right boundary condition, the border's mean square misfit is about that of the rest, but
# may be over half as large again where the prior has smoothed an edge away.
_EXCESS = 1.7
# The excess must also be this many times what chance gives, which matters in a small picture.
_CHANCE_SDS = 4
# No residual counts for more than this many times their root mean square, so that a few hot pixels
# do not decide.
_LARGEST_RESIDUAL = 5


def border_notes(inputs: Inputs, space: Space, predictions: Predictions) -> list[str]:
    """Collective."""
    notes = []
    if _wavelets_join_borders(inputs):
        notes.append(
            "The wavelets wrap around, and so join opposite borders. If those differ, the solution "
            'will ring along them. The wavelet "haar" and total variation do not wrap around.'
        )
    return notes + _misfit_warnings(inputs, space, predictions)


def _wavelets_join_borders(inputs: Inputs) -> bool:
    """And should not: a periodic scene joins them itself."""
    wavelet = inputs.sparse.wavelet
    if wavelet is None or inputs.job["model.boundary"] == "periodic":
        return False
    return wraps_around(wavelet[0])


def _misfit_warnings(inputs: Inputs, space: Space, predictions: Predictions) -> list[str]:
    job = inputs.job
    boundary = job.get("model.boundary", "reflexive")
    if job["model.psf"] is None or boundary == "free" or not space.state.iteration:
        return []
    data = inputs.observations
    residual = np.nan_to_num(predictions.observed - predictions.fitted) / data.gain
    whitened = space.A.noise.decorrelate(residual)
    excess = _border_excess(inputs.plan.data, whitened, data.fitted, inputs.plan.reach)
    if not excess:
        return []
    cause = f'the scene goes on beyond the frame, unlike the "{boundary}" boundary that was assumed'
    if _wavelets_join_borders(inputs):
        cause += ", or the wavelets join opposite borders that differ"
    return [
        WarningNote(
            f"The mean square misfit along the border is {excess:.1f} times that further in, so "
            f"the solution may ring, and pixels may pass for outliers. Most likely {cause}. "
            'Set model.boundary = "free"'
        )
    ]


def _border_excess(
    layout: Layout, residual: np.ndarray, is_fitted: np.ndarray, reach: tuple[int, ...]
) -> float:
    """The border's mean square residual over that of the rest if it is clearly larger, or else 0.

    The border is taken in two widths. A blur with sharp ends, such as motion's, leaves its misfit
    in the outermost pixels, and a smooth one spreads it over its whole reach.
    """
    team = layout.team
    squares = residual**2
    whole = team.sums(squares=squares.sum(), count=is_fitted.sum())
    if not whole["squares"]:
        return 0.0
    np.minimum(squares, _LARGEST_RESIDUAL**2 * whole["squares"] / whole["count"], out=squares)

    largest = 0.0
    outermost = tuple(min(pixels, 1) for pixels in reach)
    for widths in (outermost, reach):
        border = _near_border(layout, widths)
        zones = [border & is_fitted, ~border & is_fitted]
        counts = team.sum([zone.sum() for zone in zones])
        sums = team.sum([squares[zone].sum() for zone in zones])
        if not sums.all():
            continue
        along_border, further_in = sums / counts
        excess = float(along_border / further_in)
        # The mean square of n normal numbers has a relative variance of 2/n.
        chance = np.sqrt(np.sum(2 / counts))
        if excess > max(_EXCESS, 1 + _CHANCE_SDS * chance):
            largest = max(largest, excess)
    return largest


def _near_border(layout: Layout, widths: tuple[int, ...]) -> np.ndarray:
    """Which of this rank's pixels lie within so many of the border, along any axis."""
    is_near = np.zeros(layout.local_shape, bool)
    for positions, length, width in zip(np.ogrid[layout.slab], layout.shape, widths, strict=True):
        is_near |= (positions < width) | (positions >= length - width)
    return is_near.ravel()
