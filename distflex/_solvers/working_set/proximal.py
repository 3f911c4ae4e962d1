"""Accelerated proximal gradient steps (FISTA), which take `lo-cir`'s iterate to exact zeros.

With D an estimate of the diagonal of AᵀA, L a bound on the curvature relative to D, and k the
number of steps since the last restart, a step is:

    1. Extrapolate:  y = x + k/(k + 3)·Δ,  where Δ is the last step.
    2. Go down the gradient of the misfit:  y + Aᵀ(b − Ay)/(LD).
    3. Shrink that point by the penalty, which sets small groups to exactly zero.
    4. If the curvature along the step was above L, raise L and go back to 2.
    5. If the extrapolation worked against the step, restart: k = 0.

A step costs one product with A for each try, and the caller's one with Aᵀ. A smooth part is
minimised over after each step, as in `lo-cir`. The steps are Beck and Teboulle's (2009),
doi:10.1137/080716542, and the restart is O'Donoghue and Candès's (2015),
doi:10.1007/s10208-013-9150-3.
"""

from dataclasses import dataclass

import numpy as np

from ..lo_cir.diagonal import refine_diagonal
from ..lo_cir.space import LoCirSpace
from ..penalties.convex import ConvexPenalty
from ..state import stored_as

# Each step is first tried this much longer than the last, since the curvature falls as the support
# shrinks.
STEP_GROWTH = 1.05
# A step that was too long is shortened by this factor.
STEP_CUT = 1.5
# A change in Ax whose square is below this fraction of ‖Ax‖² is rounding, and shows no curvature.
_ROUNDING = 1e-26


@dataclass
class Momentum:
    steps: int = stored_as("age", 0)  # k
    lipschitz: float = stored_as("stiffness", 1.0)  # L


class ProximalSteps:
    """It works in `lo-cir`'s vectors, so it needs no memory of its own between steps."""

    def __init__(self, space: LoCirSpace, convex: ConvexPenalty) -> None:
        self._space = space
        self._convex = convex
        self._momentum = space.state.keep(Momentum())
        self._correlations, self._step, self._x = space.Z.rows  # Aᵀr, Δ and x
        self._A_trial, self._A_step, self._A_x, self._residual = space.AZ.rows
        self._last_correlations = space.last_weights
        self._diagonal = space.D

    def start(self) -> None:
        refine_diagonal(self._space.problem, self._diagonal)
        if not self._convex.is_entrywise:
            # Shrinking a group has a closed form only if D is the same throughout the group.
            groups = self._convex.groups
            totals = groups.squares(np.sqrt(self._diagonal))
            sizes = groups.squares(np.ones_like(self._diagonal))
            groups.spread(totals / sizes, self._diagonal)
        self._momentum.steps = 0
        self._momentum.lipschitz = 1.0
        self._step[:] = 0.0
        self._A_step[:] = 0.0

    def advance(self) -> None:
        """Take one step, and update Δ, x, their images and r. Aᵀr must be up to date."""
        space = self._space
        trial, should_restart = self._find_step()
        self._momentum.steps = 0 if should_restart else self._momentum.steps + 1
        self._step[:] = trial - self._x
        self._A_step[:] = self._A_trial - self._A_x
        self._x[:] = trial
        self._A_x[:] = self._A_trial
        if space.smooth is None:
            np.subtract(space.problem.b, self._A_x, out=self._residual)
        else:
            self._residual -= self._A_step
            space.measures.smooth_norm = space.smooth.minimise()
        space.state.residual = space.team.norm(self._residual)

    def degrees_of_freedom(self) -> float:
        """An estimate, which takes AᵀA to be its diagonal. Collective."""
        local = self._convex.local_freedom(self._x, self._space.state.lam / self._diagonal)
        return float(self._space.team.sum([local])[0])

    def _find_step(self) -> tuple[np.ndarray, bool]:
        """The next x, whose image is left in `_A_trial`, and whether the momentum opposed it."""
        space = self._space
        momentum = self._momentum
        weight = momentum.steps / (momentum.steps + 3)
        extrapolated = self._x + weight * self._step
        # Aᵀr is affine in x, so its value at the extrapolated point costs no product.
        descent = (1 + weight) * self._correlations - weight * self._last_correlations
        descent /= self._diagonal
        self._last_correlations[:] = self._correlations

        momentum.lipschitz /= STEP_GROWTH
        while True:
            thresholds = space.state.lam / (momentum.lipschitz * self._diagonal)
            trial = self._convex.prox(extrapolated + descent / momentum.lipschitz, thresholds)
            space.problem.forward(trial, self._A_trial)
            move = trial - extrapolated
            A_move = self._A_trial - self._A_x - weight * self._A_step
            D_move = self._diagonal * move
            sums = space.team.sums(
                curvature=A_move @ A_move,
                length=D_move @ move,
                opposition=-(D_move @ (trial - self._x)),
                size=self._A_trial @ self._A_trial,
            )
            sums = space.team.maxima(**sums)  # so that all ranks leave the loop together
            if sums["length"] == 0:
                # Nothing moved. Undo the growth, or L would sink without end at the minimiser.
                momentum.lipschitz *= STEP_GROWTH
                break
            allowed = max(momentum.lipschitz * sums["length"], _ROUNDING * sums["size"])
            if not sums["curvature"] > allowed:
                break
            momentum.lipschitz *= STEP_CUT
        return trial, sums["opposition"] > 0
