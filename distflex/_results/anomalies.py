"""The cells in which the sparse part is not zero."""

from typing import Any

import numpy as np

from .._problem.inputs import Inputs
from .._solvers.space import Space

COLUMNS = ("cell", "lat", "lon", "strength", "mean_flux", "mean_total_flux", "peak_step")

# Reweighting shrinks a cell towards zero without reaching it. So a cell counts as zero if it moves
# the data by less than one σ or, where only the whole part's effect is known, is this far below the
# strongest.
_NEGLIGIBLE = 1e-2


def find_anomalies(
    inputs: Inputs, space: Space, sparse: np.ndarray, solution: np.ndarray
) -> list[dict[str, Any]]:
    """Strongest first. A cell's strength is the root mean square of its sparse part over time."""
    layout, cells, team = inputs.plan.unknowns, inputs.grid.cells, inputs.team
    assert cells is not None
    series, total = sparse.reshape(layout.local_shape), solution.reshape(layout.local_shape)
    strength = np.sqrt(np.einsum("tc,tc->c", series, series) / len(series))
    noise = (
        1.0 if space.problem.noise_known else space.state.residual / space.problem.observations**0.5
    )
    if (effects := space.effects()) is not None:
        flagged = effects.reshape(layout.local_shape).max(axis=0) > noise
    else:
        visible = team.norm(space.A.forward(sparse)) > noise
        flagged = (strength > _NEGLIGIBLE * team.peak(strength)) & visible
    codes = np.zeros(0) if inputs.regions is None else inputs.regions.chief()
    rows: list[dict[str, Any]] = []
    for at in np.flatnonzero(flagged):
        cell = layout.start + int(at)
        figures = (cells.lat[cell], cells.lon[cell], strength[at], series[:, at].mean())
        values = (cell, *map(float, figures), float(total[:, at].mean()))
        rows.append(dict(zip(COLUMNS, (*values, int(np.abs(series[:, at]).argmax())), strict=True)))
        if inputs.regions is not None:
            code = int(codes[at])
            rows[-1]["region"] = inputs.regions.names[code] if code >= 0 else ""
    return sorted(
        team.fold(rows, lambda a, b: a + b), key=lambda row: (-row["strength"], row["cell"])
    )
