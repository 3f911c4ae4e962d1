"""Accelerated proximal steps (Beck and Teboulle, 2009), in the vectors that `lo-cir` leaves.

Steps are scaled by an estimate of the diagonal of AᵀA, and their length follows the curvature that
they meet. The momentum restarts when it works against the step (O'Donoghue and Candès, 2015).
A smooth part is minimised over after each step, as in `lo-cir`.
"""

from dataclasses import dataclass

import numpy as np

from ..lo_cir import curvature
from ..lo_cir.space import LocalSpace
from ..penalties.convex import Convex

# Each step is first tried this much longer than the last.
_BOLDNESS = 1.05


@dataclass
class Momentum:
    age: int = 0  # steps since the last restart
    stiffness: float = 1.0  # a bound on the curvature along a step, over that of the diagonal


class Proximal:
    def __init__(self, space: LocalSpace, convex: Convex) -> None:
        self._space, self._convex = space, convex
        self._momentum = space.state.keep(Momentum())
        self._last_pull = space.last_weights

    def start(self) -> None:
        space, groups = self._space, self._convex.groups
        curvature.refine(space.problem, space.D)
        if not self._convex.is_single:
            means = groups.squares(np.sqrt(space.D)) / groups.squares(np.ones_like(space.D))
            groups.spread(means, space.D)
        self._momentum.age, self._momentum.stiffness = 0, 1.0
        space.step[:], space.AZ.rows[1] = 0.0, 0.0

    def advance(self) -> None:
        """Move x, the last step, their images and r. The space's z must hold Aᵀr."""
        space, team, momentum = self._space, self._space.team, self._momentum
        (pull, step, x), (image, moved_image, fitted, r) = space.Z.rows, space.AZ.rows
        carried = momentum.age / (momentum.age + 3)
        start = x + carried * step
        force = ((1 + carried) * pull - carried * self._last_pull) / space.D
        self._last_pull[:] = pull
        momentum.stiffness /= _BOLDNESS
        while True:
            reach = space.state.lam / (momentum.stiffness * space.D)
            trial = self._convex.shrink(start + force / momentum.stiffness, reach)
            space.problem.forward(trial, image)
            taken, bent = trial - start, image - fitted - carried * moved_image
            scaled = space.D * taken
            sums = [bent @ bent, scaled @ taken, -(scaled @ (trial - x)), image @ image]
            curved, length, against, size = team.max(team.sum(sums)).tolist()
            # A step that is lost in rounding says nothing of the curvature.
            if not curved > max(momentum.stiffness * length, 1e-26 * size) or not length:
                break
            momentum.stiffness = max(1.5 * momentum.stiffness, 0.5 * curved / length)
        momentum.stiffness *= 1.0 if length else _BOLDNESS
        momentum.age = 0 if against > 0 else momentum.age + 1
        step[:], moved_image[:] = trial - x, image - fitted
        x[:], fitted[:] = trial, image
        if space.smooth is None:
            np.subtract(space.problem.b, fitted, out=r)
        else:
            r -= moved_image
            space.measures.smooth = space.smooth.minimise()
        space.state.residual = team.norm(r)

    def freedom(self) -> float:
        space = self._space
        local = self._convex.local_freedom(space.x, space.state.lam / space.D)
        return float(space.team.sum([local])[0])
