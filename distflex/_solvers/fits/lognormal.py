"""A lognormal prior, which keeps each flux on its prior's side of zero.

The problem
    A lognormal sector is x = m·exp(z). m is the prior's median, and z is Gaussian with mean 0 and
    covariance C. We minimise  ½‖b − Ax‖² + (α/2) zᵀC⁻¹z,  with any other sectors and any sparse
    part beside it.

The steps (Gauss–Newton)
    1. Near the present z₀, x ≈ x₀(1 − z₀) + x₀z. The first term is known, and is taken out of the
       data. The second, ξ = x₀z, is Gaussian with the covariance Q = diag(x₀)·C·diag(x₀).
    2. A pass solves for ξ = Qw. It proposes z = ξ/x₀, which is Cv for v = x₀w. We keep v beside z,
       since zᵀC⁻¹z is then zᵀv, and C is never inverted.
    3. Move towards the proposal, as far as that lowers the true objective.
    4. Stop when the proposal is the present z.

The error bars are those of the last pass's Gaussian problem. So the sd of a flux is that of its
logarithm, times the flux.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._operators.model import Shell
from ..space import Space
from ..state import State
from .fit import Answer, DataFit, GaussianProblem, Parts, model_product
from .recycling import RecyclingSpace

# The answer is accepted when a pass would change no flux by more than this fraction of itself. The
# proposal is then reported, and is nearer still.
LOG_TOLERANCE = 3e-3
# No step changes a logarithm by more than this. The linearisation says nothing of points further
# off, and their exponentials may overflow.
LONGEST_STEP = 2.0
# A step is halved at most this many times. If none lowers the objective, only rounding is left.
MAX_HALVINGS = 20


@dataclass
class LognormalProgress:
    has_last_step: bool = False


class _Point(NamedTuple):
    """Each has a row for each lognormal sector."""

    z: np.ndarray
    v: np.ndarray  # C⁻¹z

    def towards(self, other: "_Point", share: float) -> "_Point":
        return _Point(self.z + share * (other.z - self.z), self.v + share * (other.v - self.v))


class Lognormal(DataFit):
    """`medians` has each lognormal sector's m, by its name among the covariance's terms. Those
    terms are diag|m|·C·diag|m|."""

    def __init__(self, state: State, A: Shell, medians: Mapping[str, np.ndarray]) -> None:
        self._state = state
        self._A = A
        self._team = A.team
        self._names = list(medians)
        self._medians = np.array(list(medians.values()))

        def rows(name: str) -> np.ndarray:
            return state.basis(name, A.unknowns, len(medians), len(medians)).rows

        self._progress = state.keep(LognormalProgress())
        self._point = _Point(rows("z"), rows("v"))
        self._last_proposal = _Point(rows("proposed_z"), rows("proposed_v"))
        self._last_step = rows("proposed_step")

    def prepare(self, gaussian: GaussianProblem) -> None:
        assert gaussian.covariance is not None
        z = self._point.z
        growth = np.exp(z)
        factors = np.sign(self._medians) * growth
        gaussian.covariance = gaussian.covariance.rescaled(
            dict(zip(self._names, factors, strict=True))
        )
        known = np.sum(self._medians * (growth * (1 - z) - 1), axis=0)
        gaussian.signal = gaussian.signal - model_product(self._A, known)
        if gaussian.truth is not None:
            gaussian.truth = gaussian.truth - known
        if RecyclingSpace.suits(gaussian.settings):
            gaussian.make_space = partial(RecyclingSpace, shared=self._state)

    def review(self, answer: Answer) -> bool:
        progress = self._progress
        proposal, linear = self._proposal(answer.space)
        others = answer.x - linear.sum(axis=0)
        step = proposal.z - self._point.z
        change = self._team.peak(step)
        if change <= LOG_TOLERANCE:
            answer.x = others + self._changes(proposal.z).sum(axis=0)
            return True
        point = self._line_search(answer, others, proposal, step)
        answer.x = others + self._changes(point.z).sum(axis=0)
        self._point.z[:] = point.z
        self._point.v[:] = point.v
        self._last_proposal.z[:] = proposal.z
        self._last_proposal.v[:] = proposal.v
        self._last_step[:] = step
        progress.has_last_step = True
        return False

    def corrected(self, space: Space, parts: Parts) -> Parts:
        smooth, sparse = parts
        assert smooth is not None
        return smooth + sum(self.sector_corrections(space).values()), sparse

    def sector_corrections(self, space: Space) -> dict[str, np.ndarray]:
        """For each lognormal sector, its change from the median, less the pass's Gaussian ξ."""
        proposal, linear = self._proposal(space)
        step = np.clip(proposal.z - self._point.z, -LONGEST_STEP, LONGEST_STEP)
        if not space.state.iteration and space.state.stop is None:
            step[:] = 0.0  # The pass has not begun, and proposes nothing.
        corrections = self._changes(self._point.z + step) - linear
        return dict(zip(self._names, corrections, strict=True))

    def notes(self) -> list[str]:
        return [
            "The prior is lognormal, so the solution is the most likely one in the logarithms. Any "
            "sd, the prior's too, is linearised there: it is a flux times the sd of its logarithm, "
            "and the true range reaches further above the flux than below it."
        ]

    def _changes(self, z: np.ndarray) -> np.ndarray:
        return self._medians * np.expm1(z)

    def _proposal(self, space: Space) -> tuple[_Point, np.ndarray]:
        """The point that a pass proposes, and each sector's ξ."""
        covariance = space.problem.covariance
        assert covariance is not None
        dual = space.smooth_dual() if space.state.iteration else self._A.unknowns.zeros()
        linear = np.array([covariance.terms[name](dual) for name in self._names])
        fluxes = self._medians * np.exp(self._point.z)
        z = np.divide(linear, fluxes, out=np.zeros_like(linear), where=fluxes != 0)
        return _Point(z, fluxes * dual), linear

    def _line_search(
        self, answer: Answer, others: np.ndarray, proposal: _Point, step: np.ndarray
    ) -> _Point:
        def objective(point: _Point) -> float:
            x = others + self._changes(point.z).sum(axis=0)
            residual = self._A.noise.whiten(answer.signal - model_product(self._A, x))
            local = residual @ residual + answer.space.state.alpha * np.vdot(point.z, point.v)
            return float(self._team.max(self._team.sum([local]))[0])

        present = objective(self._point)
        if self._progress.has_last_step:
            difference = step - self._last_step
            sums = self._team.sums(
                along=np.vdot(step, difference), size=np.vdot(difference, difference)
            )
            mixed = proposal.towards(self._last_proposal, sums["along"] / (sums["size"] or 1.0))
            if (
                self._team.peak(mixed.z - self._point.z) <= LONGEST_STEP
                and objective(mixed) < present
            ):
                return mixed
        share = min(1.0, LONGEST_STEP / self._team.peak(step))
        for _ in range(MAX_HALVINGS):
            point = self._point.towards(proposal, share)
            if objective(point) < present:
                break
            share /= 2
        return point
