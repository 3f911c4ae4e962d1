"""Error bars from the direct method's Cholesky factor, which leaves nothing to iterate on.

Here A and S = R + ACAᵀ are not whitened, and S = UᵀU.

    A sum hᵀx has the posterior variance hᵀCh − ‖z‖², where z = U⁻ᵀACh.
    The columns p of U⁻¹ give S⁻¹ = Σppᵀ. So the variances of the unknowns are diag(C) − Σ(CAᵀp)²,
    and the degrees of freedom for signal are Σ(1 − pᵀRp), over the observations that are fitted.

All progress is in the state whenever `pause` is called.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._parallel.triangle import unit_vectors
from ..._solvers.direct.gram import block_width
from ..._solvers.direct.system import System
from ..._solvers.state import State
from .directions import row_dots
from .maps import Map
from .prior import Prior
from .variances import ROUNDING, Sums, Variances

# The blocks of weights are in double precision, and the prior holds several copies of each.
_WIDTH_DIVISOR = 4


@dataclass
class MapProgress:
    columns: int = 0  # of U⁻¹, which have added their terms
    dofs: float = 0.0


def factored_map(
    system: System, prior_variances: np.ndarray, state: State, pause: Callable[[str], None]
) -> Map:
    progress = state.keep(MapProgress())
    reduction = state.vector("reduction", system.A.unknowns)
    width = min(block_width(system.A), system.factor.width)
    while progress.columns < system.size:
        wanted = range(progress.columns, min(progress.columns + width, system.size))
        is_fitted = system.R.is_fitted[wanted]
        # U⁻¹ is triangular, so these columns end at their own last row.
        directions = system.factor.solve(unit_vectors(wanted.stop, wanted) * is_fitted)
        reduction += system.sum_of_squared_gains(directions)
        directions = np.pad(directions, ((0, system.size - wanted.stop), (0, 0)))
        progress.dofs += float(is_fitted.sum() - np.vdot(directions, system.R(directions)))
        progress.columns = wanted.stop
        pause(f"map of the sd: {progress.columns:,} of {system.size:,} directions")
    sd = np.sqrt(np.maximum(prior_variances - reduction, 0.0))
    return Map(sd, progress.dofs, error=0.0, dofs_error=0.0)


def factored_variances(
    system: System, prior: Prior, sums: Sums, state: State, pause: Callable[[str], None]
) -> Variances:
    team = system.team
    found = state.keep(Variances())
    data = system.A.data
    # The z of the sums whose covariances are wanted, one to a row.
    joint_z = state.basis("joint", data, sums.joint)
    width = min(block_width(system.A) // _WIDTH_DIVISOR, system.factor.width)
    while len(found.variances) < sums.count:
        first = len(found.variances)
        # No block has both kinds of sum.
        end = sums.joint if first < sums.joint else sums.count
        chosen = np.arange(first, min(first + width, end))
        weights = sums.weights(chosen)
        covariances = sums.covariances(prior, chosen, weights)
        prior_variances = team.sum(row_dots(weights.T, covariances.T))
        del weights
        z = system.factor.solve_transposed(system.forward_as_formed(covariances))
        variances = np.maximum(prior_variances - row_dots(z.T, z.T), ROUNDING * prior_variances)

        if first < sums.joint:
            earlier = found.covariances.reshape(sums.joint, first)
            found.covariances = np.hstack([earlier, team.sum(sums.apply(covariances))])
            joint_z.count = first + len(chosen)
            joint_z.rows[first:] = z[data.indices()].T
            if joint_z.count == sums.joint:
                posterior = found.covariances - team.sum(joint_z.rows @ joint_z.rows.T)
                found.covariances = (posterior + posterior.T) / 2
        del covariances
        found.prior_variances = np.append(found.prior_variances, prior_variances)
        found.variances = np.append(found.variances, variances)
        pause(f"error bars: {len(found.variances):,} of {sums.count:,}")
    return found
