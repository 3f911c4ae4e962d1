"""Anomalies: the cells in which the sparse part is not zero.

Reweighting shrinks a cell towards zero without reaching it. So a cell counts as zero if it moves
the data by less than the noise does.
"""

import operator
from typing import Any

import numpy as np

from .._problem.inputs import Inputs
from .._solvers.space import Space

COLUMNS = ("cell", "lat", "lon", "strength", "mean_flux", "mean_total_flux", "peak_step")

# Where a method knows only the whole sparse part's effect on the data, a cell counts as zero below
# this fraction of the strongest one.
_NEGLIGIBLE_STRENGTH = 1e-2


def find_anomalies(
    inputs: Inputs, space: Space, sparse: np.ndarray, solution: np.ndarray
) -> list[dict[str, Any]]:
    """The lines of anomalies.csv, strongest first, on every rank. Collective.

    A cell's strength is the root mean square of its sparse part over time.
    """
    layout = inputs.plan.unknowns
    cells = inputs.grid.cells
    assert cells is not None
    # Each has a row for each time step, and a column for each of this rank's cells.
    sparse_flux = sparse.reshape(layout.local_shape)
    total_flux = solution.reshape(layout.local_shape)
    strength = np.sqrt(np.einsum("tc,tc->c", sparse_flux, sparse_flux) / len(sparse_flux))

    columns = np.flatnonzero(_is_anomaly(space, sparse, strength))
    lines: list[dict[str, Any]] = []
    for column in columns:
        cell = layout.start + int(column)
        lines.append(
            {
                "cell": cell,
                "lat": float(cells.lat[cell]),
                "lon": float(cells.lon[cell]),
                "strength": float(strength[column]),
                "mean_flux": float(sparse_flux[:, column].mean()),
                "mean_total_flux": float(total_flux[:, column].mean()),
                "peak_step": int(np.abs(sparse_flux[:, column]).argmax()),
            }
        )
    if inputs.regions is not None:
        for line, code in zip(lines, inputs.regions.chief()[columns], strict=True):
            line["region"] = inputs.regions.names[code] if code >= 0 else ""

    every_line = inputs.team.fold(lines, operator.add)
    return sorted(every_line, key=lambda line: (-line["strength"], line["cell"]))


def _is_anomaly(space: Space, sparse: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """For each of this rank's cells. Collective."""
    problem = space.problem
    noise_sd = 1.0  # The data are whitened, if σ is known.
    if not problem.noise_known:
        noise_sd = space.state.residual / problem.observations**0.5

    effects = space.effects()
    if effects is not None:
        return effects.reshape(space.A.unknowns.local_shape).max(axis=0) > noise_sd
    moves_the_data = space.team.norm(space.A.forward(sparse)) > noise_sd
    is_strong = strength > _NEGLIGIBLE_STRENGTH * space.team.peak(strength)
    return is_strong & moves_the_data
