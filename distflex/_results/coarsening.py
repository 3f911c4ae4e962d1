"""What solver.coarsen cost in accuracy, judged from a random sample of the exact footprints.

Let D be the exact model less the coarse one, whitened. What the coarse model leaves out of the data
has the covariance E = DCDᵀ under the prior. A total is a weighted sum wᵀb of the whitened data, and
‖w‖ is at most its sd. So its error, in its sd, is at most the root of the eigenvalue of E along w.
The estimate takes the typical eigenvalue, trace(E²)/trace(E), which a sample gives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._notes import WarningNote
from .._operators.coarse import CoarseModel
from .._problem.inputs import Inputs
from .._solvers.space import Space
from .posterior.directions import block_width

# From this error on, in sd, a 95% interval holds the truth less than 92 times in 100.
_LARGEST_HARMLESS_ERROR = 0.5


class Coarsening(NamedTuple):
    entry: dict[str, Any]  # for the summary
    note: str


def describe_coarsening(
    inputs: Inputs, space: Space, pause: Callable[[str], None]
) -> Coarsening | None:
    """None if the model is exact. Collective."""
    model = space.A.model
    if not isinstance(model, CoarseModel):
        return None
    text = f"The footprints were averaged over {model.groups.count:,} groups of cells"
    error = None
    if space.state.alpha > 0 and space.problem.noise_known and inputs.settings.lam is None:
        error = inputs.team.broadcast(_estimate_error(model, space, pause))
    entry = {"groups": model.groups.count, "error": error}
    if error is None:
        text += ". Only a run with data.sigma and no [sparse] can estimate the effect."
        return Coarsening(entry, text)
    text += f", which may move a total by about {error:.2g} of its sd."
    if error > _LARGEST_HARMLESS_ERROR:
        text = WarningNote(f"{text} Raise solver.coarsen.")
    return Coarsening(entry, text)


def _estimate_error(model: CoarseModel, space: Space, pause: Callable[[str], None]) -> float:
    assert model.sample is not None
    data = model.data
    observations = model.sample.observations
    count = len(observations)
    E = np.empty((count, count))
    width = block_width(model.unknowns.size)
    for first in range(0, count, width):
        pause(f"error of the coarsening: {first} of {count} footprints")
        chosen = slice(first, first + width)
        picks = (np.arange(data.size)[:, None] == observations[chosen]).astype(float)
        differences = model.sample.rows[chosen].T.toarray(order="C") - model.transposed_times(picks)
        covariances = space.problem.Q(differences) / space.state.alpha
        exact = data.team.sum(model.sample.rows @ covariances)
        E[:, chosen] = exact - model.times(covariances, data.size)[observations]

    weights = data.gather(np.broadcast_to(space.A.noise.weights, data.local_size))[observations]
    E *= np.outer(weights, weights)
    if E.trace() <= 0:
        return 0.0
    # The sample has a smaller part of the pairs of observations than of the observations.
    on_diagonal = np.sum(E.diagonal() ** 2)
    off_diagonal = (np.sum(E**2) - on_diagonal) * (data.size - 1) / max(count - 1, 1)
    return float(np.sqrt((on_diagonal + off_diagonal) / E.trace()))
