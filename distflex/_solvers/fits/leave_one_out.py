"""Exact leave-one-out residuals under a smooth prior, for a small number of observations.

A fit leans towards each observation, so its residual understates how far off the observation is.
With few, informative observations it may hide a gross error altogether. The *leave-one-out*
residual is the observation less what all the others predict for it.

In units of each observation's σ, let K be the covariance that the prior and any offsets give the
data d, and v the variances of the noise. With M = (K + diag(v))⁻¹, the leave-one-out residual of
observation i is (Md)ᵢ/Mᵢᵢ, and the variance of the prediction is 1/Mᵢᵢ − vᵢ. This is standard for
Gaussian processes.
"""

import numpy as np
from scipy import linalg

from ..._operators.noise import Noise
from .fit import Answer, model_product

# Forming K costs a product with AQAᵀ for each observation, and every rank holds it. Up to this
# many, that is about as dear as a few solves, and takes 8 MB.
MAX_OBSERVATIONS = 1000
# The columns of K are computed in blocks whose vectors of unknowns take about this many numbers on
# a rank.
_BLOCK_ENTRIES = 2**21


class LeaveOneOut:
    """`noise` is the job's own."""

    def __init__(self, noise: Noise) -> None:
        self._noise = noise
        self._layout = noise.layout
        self._weights = np.broadcast_to(noise.weights, noise.layout.local_size)
        # AQAᵀ, and the Q that it was formed with. It is formed again after a resume.
        self._signal_covariance: np.ndarray | None = None
        self._formed_with: object = None

    def residuals(
        self, answer: Answer, variances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """This rank's residuals and the variances of their predictions, or None if they cannot be
        had. A sparse part is held as it is. Collective."""
        space = answer.space
        team = space.team
        alpha = team.broadcast(space.state.alpha)
        if self._layout.size > MAX_OBSERVATIONS or not alpha > 0:
            return None
        covariance = self._prior_covariance(answer) / alpha + self._offset_covariance()
        variances = self._whole(variances)
        covariance[np.diag_indices_from(covariance)] += variances
        factor, failed = linalg.lapack.dpotrf(covariance, lower=1)
        if team.any(failed):
            return None  # The prior is so wide that rounding hides the noise.

        signal = answer.gaussian.signal
        if space.method.takes_sparse:
            _, sparse = space.parts()
            assert sparse is not None
            signal = signal - model_product(space.A, space.problem.synthesis(sparse))
        inverse = linalg.cho_solve((factor, True), np.eye(len(factor)))
        residuals = inverse @ self._whole(self._weights * signal) / inverse.diagonal()
        prediction_variances = np.maximum(1 / inverse.diagonal() - variances, 0.0)
        mine = self._layout.indices()
        return residuals[mine], prediction_variances[mine]

    def _prior_covariance(self, answer: Answer) -> np.ndarray:
        problem = answer.space.problem
        if self._signal_covariance is not None and self._formed_with is problem.covariance:
            return self._signal_covariance
        A = problem.A
        size = self._layout.size
        mine = self._layout.indices()
        weights = self._weights[:, None]
        width = max(1, _BLOCK_ENTRIES * A.team.size // A.unknowns.size)
        rows = np.empty((len(mine), size))
        for first in range(0, size, width):
            answer.pause()
            columns = np.arange(first, min(first + width, size))
            units = weights * (mine[:, None] == columns)
            fields = problem.Q(A.unwhitened("adjoint", units))
            rows[:, columns] = weights * A.unwhitened("forward", fields)
        self._signal_covariance = self._whole(rows)
        self._formed_with = problem.covariance
        return self._signal_covariance

    def _offset_covariance(self) -> np.ndarray | float:
        if self._noise.offsets is None:
            return 0.0
        columns = self._whole(self._weights[:, None] * self._noise.offsets.toarray())
        return columns @ columns.T

    def _whole(self, rows: np.ndarray) -> np.ndarray:
        """Every rank's rows, on every rank."""
        whole = np.zeros((self._layout.size, *rows.shape[1:]))
        whole[self._layout.indices()] = rows
        return self._layout.team.sum(whole)
