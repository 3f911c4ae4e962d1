"""The fit of `likelihood.py`, on the direct method's dense matrices.

S = R + ΣK is formed and inverted, so the gradient and the information are exact for the K that
`interpolation.py` gives. Newton's steps then cost little, and the work is in forming K. Each round:

1. Form K exactly at the present θ.
2. If no change of shape would gain anything, and the slopes of K are known well enough to say so,
   settle the other parameters and stop. The last K is then the one that the solve needs.
3. Otherwise take Newton's steps, until they end or go where the interpolation is not trusted.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._parallel.triangle import NotPositiveDefinite, Triangle
from ..._solvers.direct.space import DirectSpace
from ..._solvers.direct.system import ErrorCovariance, cannot_factorise
from .interpolation import InterpolatedGram
from .likelihood import DIFFERENCE_STEP, Family, Fit, holding, take_step, with_prior

# Each of Newton's steps inverts S. With more observations than this, iterating is faster.
MOST_FITTED_OBSERVATIONS = 8192
# A new shape costs a whole K, so it must gain this much log-likelihood: a move of 0.14 sd.
_WORTH_A_NODE = 0.01


def maximise_directly(
    space: DirectSpace, d: np.ndarray, family: Family, pause: Callable[[str], None]
) -> tuple[Fit, "DenseLikelihood | None"]:
    """`d` is a share, and not whitened. Returns the likelihood too, unless a checkpoint brought a
    fit that was already over."""
    fit = space.state.keep(Fit())
    if fit.is_over:
        return fit, None
    if len(fit.logs) == 0:
        fit.logs = np.zeros(len(family.of_noise))

    def report(progress: str) -> None:
        pause(f"fit: round {fit.steps + 1}, {progress}")

    likelihood = DenseLikelihood(space, d, family, report)
    try:
        while not fit.is_over:
            _one_round(fit, likelihood, report)
    except NotPositiveDefinite:
        raise cannot_factorise() from None
    return fit, likelihood


def _one_round(fit: Fit, likelihood: "DenseLikelihood", report: Callable[[str], None]) -> None:
    """The saved `fit` changes only at the end, so an interrupted round is repeated from its start,
    with the nodes that it had made."""
    terms = likelihood.terms
    for term in terms:
        term.add_node(fit.logs, report)
    # The sizes come first, since they are cheap, and the best shape depends on them.
    trial = likelihood.descend(fit.logs, keeps_shapes=True)
    for term in terms:
        term.secure_slopes(trial.logs, report, only_if_unknown=True)

    is_best = likelihood.gain_from_shapes(trial) < _WORTH_A_NODE
    if is_best:
        added = [term.secure_slopes(trial.logs, report, only_if_unknown=False) for term in terms]
        if any(added):
            is_best = likelihood.gain_from_shapes(trial) < _WORTH_A_NODE
    if is_best:
        fit.fit_settled = trial.fit_settled
    else:
        trial = likelihood.descend(trial.logs, keeps_shapes=False)
    fit.logs = trial.logs
    fit.log_sd = trial.log_sd
    fit.steps += 1


class DenseLikelihood:
    """Every method is collective, and gives the same numbers on every rank."""

    def __init__(
        self, space: DirectSpace, d: np.ndarray, family: Family, report: Callable[[str], None]
    ) -> None:
        self._space = space
        self._team = space.team
        self._family = family
        self._report = report
        self._d = space.A.data.gather(d)
        saved = space.state.work("fit")
        self.terms = [
            InterpolatedGram(space.dense_model, family, term, saved.work(f"term {number}"))
            for number, term in enumerate(family.terms)
        ]
        self._shapes = np.vstack([term.shape for term in family.terms])

    def hand_over(self, logs: np.ndarray) -> None:
        """Give the solve its K, if that is exact at θ. The problem must have θ's covariances."""
        if all(term.is_exact(logs) for term in self.terms):
            is_single = any(term.is_single for term in self.terms)
            self._space.system.adopt(self._gram(logs), is_single)

    def _gram(self, logs: np.ndarray) -> Triangle:
        """ΣK at θ."""
        total = Triangle(self._team, len(self._d))
        for weight, matrix in zip(self._weights(logs), self._matrices(), strict=True):
            total.values[:] += weight * matrix.values
        return total

    def descend(self, logs: np.ndarray, keeps_shapes: bool) -> Fit:
        """Newton's steps from θ."""
        trial = Fit(logs=logs, last_step=np.zeros(len(logs)), is_near=True)
        held = self._shapes if keeps_shapes else self._shapes[:0]
        before = trial
        while not trial.is_over and all(term.is_trusted(trial.logs) for term in self.terms):
            try:
                gradient, information = self._derivatives(trial.logs)
            except NotPositiveDefinite:
                if trial.steps == 0:
                    raise
                # The interpolated K is no covariance here. Half way back, a node will mend that.
                return replace(before, logs=(before.logs + trial.logs) / 2, log_sd=trial.log_sd)
            before = replace(trial)
            take_step(trial, gradient, information, self._family.largest_logs, held)
            trial = self._team.broadcast(trial)
        return trial

    def gain_from_shapes(self, trial: Fit) -> float:
        """What Newton's step would gain in log-likelihood by changing shapes too. This also sets
        the trial's sd, which needs the slopes of K."""
        gradient, information = self._derivatives(trial.logs)
        trial.log_sd = np.sqrt(np.linalg.inv(information).diagonal())
        gains = []
        for held in (self._shapes[:0], self._shapes):
            free = holding(trial.logs, gradient, self._family.largest_logs, held)
            slope = free.T @ gradient
            gains.append(slope @ np.linalg.solve(free.T @ information @ free, slope) / 2)
        return float(self._team.broadcast(gains[0] - gains[1]))

    def _derivatives(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._report("Newton's steps")
        errors = ErrorCovariance(self._family.noise(logs))
        R = errors.matrix()
        inverse = self._inverse(logs, R, errors)
        w = inverse.product(self._d)
        node_traces = np.array([inverse.trace_with(K) for K in self._matrices()])
        node_products = np.array([K.product(w) for K in self._matrices()])

        traces = np.zeros(len(logs))
        Sw = np.zeros((len(logs), len(w)))  # Sᵢw in row i
        for number, of_noise in enumerate(self._family.of_noise):
            if of_noise:
                moved = logs.copy()
                moved[number] += DIFFERENCE_STEP
                change = ErrorCovariance(self._family.noise(moved)).matrix()
                change.values[:] -= R.values
                traces[number] = inverse.trace_with(change) / DIFFERENCE_STEP
                Sw[number] = change.product(w) / DIFFERENCE_STEP
            else:
                slopes = np.concatenate([term.weight_slopes(logs, number) for term in self.terms])
                slopes = self._team.broadcast(slopes)
                traces[number] = slopes @ node_traces
                Sw[number] = slopes @ node_products

        gradient = (traces - Sw @ w) / 2
        information = Sw @ np.column_stack([inverse.product(row) for row in Sw]) / 2
        return self._team.broadcast(with_prior(logs, gradient, (information + information.T) / 2))

    def _inverse(self, logs: np.ndarray, R: Triangle, errors: ErrorCovariance) -> Triangle:
        """S⁻¹, with zeros for the observations that are not fitted."""
        factor = self._gram(logs)
        factor.values[:] += R.values
        factor.isolate(errors.is_fitted)
        for step in range(factor.panels):
            factor.factorise_step(step)
        inverse = Triangle(self._team, factor.size)
        inverse.add(lambda block: factor.inverse_times(errors.fitted_part(block)))
        return inverse

    def _weights(self, logs: np.ndarray) -> np.ndarray:
        return self._team.broadcast(np.concatenate([term.weights(logs) for term in self.terms]))

    def _matrices(self) -> list[Triangle]:
        return [matrix for term in self.terms for matrix in term.matrices]
