"""The system Sy = d of the direct method, and the Cholesky factor of S.

Data-sized vectors here are whole on every rank, and are not whitened. An observation that is not
fitted has the identity's row in S, and a zero in every vector. With coarse footprints, the
observations may be the fewer ones of `compression.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._errors import InputError
from ..._operators.coarse import CoarseModel
from ..._operators.covariance import Covariance, CovarianceTerm
from ..._operators.dense import DenseMatrix, DenseModel
from ..._operators.matrix import StoredMatrix
from ..._operators.noise import Noise
from ..._parallel.triangle import NotPositiveDefinite, Triangle
from ..problem import Problem
from ..state import State
from .compression import compress
from .gram import Gram, ScaledCovariance

# For a map of the sd or for bounds, a rank keeps its part of CAᵀ if that takes at most so many
# bytes. Otherwise they take about twice as long.
MOST_KEPT_BYTES = 2e9


@dataclass
class Factorising:
    """How far the factor has come. Checkpoints hold this."""

    has_errors: bool = False  # whether R has been added to K
    steps: int = 0


class ErrorCovariance:
    """R, for vectors that are whole on every rank."""

    def __init__(self, noise: Noise) -> None:
        self._noise = noise
        self._layout = noise.layout
        weights = np.broadcast_to(noise.weights, self._layout.local_size)
        self.is_fitted = self._layout.gather(weights) > 0

    def __call__(self, block: np.ndarray) -> np.ndarray:
        own = self._layout.indices()
        product = np.zeros(block.shape)
        product[own] = self._noise.covariance(self.fitted_part(block)[own])
        return self.fitted_part(self._layout.team.sum(product))

    def fitted_part(self, block: np.ndarray) -> np.ndarray:
        return block * self.is_fitted[:, None]

    def matrix(self) -> Triangle:
        matrix = Triangle(self._layout.team, self._layout.size)
        matrix.add(self)
        return matrix

    def unwhiten(self, share: np.ndarray) -> np.ndarray:
        """A block of one column, from a whitened share. The inverse of the whitening W is RWᵀ."""
        return self(self._layout.gather(self._noise.whiten_transposed(share))[:, None])


def dense_model(problem: Problem) -> DenseModel:
    if isinstance(problem.A.model, CoarseModel):
        return problem.A.model
    assert isinstance(problem.A.model, StoredMatrix)
    return DenseMatrix(problem.A.model)


def covariance_of(problem: Problem) -> Covariance:
    """Q, even where it is the identity."""
    layout = problem.A.unknowns
    return problem.covariance or Covariance(layout, {"identity": CovarianceTerm(layout, 1.0)})


def cannot_factorise() -> InputError:
    return InputError(
        "The direct method cannot factorise the covariance of the data. Either the prior or the "
        "offsets are millions of times wider than the errors, or the prior's kernel is not "
        'positive definite. Check their units, or set solver.method = "hybrid-lsqr".'
    )


class System:
    """`saved` keeps K while it is formed, and then the factor, which takes its place."""

    def __init__(
        self,
        problem: Problem,
        A: DenseModel,
        alpha: float,
        saved: State,
        report: Callable[[str], None],
    ) -> None:
        self._problem = problem
        self.team = problem.A.team
        noise = problem.A.noise
        d = ErrorCovariance(noise).unwhiten(problem.b)
        compressed = None
        if isinstance(A, CoarseModel):
            compressed = compress(A, noise, d[A.data.indices(), 0], report)
        if compressed is not None:
            A = compressed.model
            noise = compressed.noise
            d = compressed.d[:, None]
        self._is_compressed = compressed is not None
        self._noise = noise
        self.A = A
        self.R = ErrorCovariance(noise)
        self.d = d
        self.size = A.data.size
        self.C = ScaledCovariance(covariance_of(problem), alpha)
        self._gram = Gram(A, saved)
        self._progress = saved.keep(Factorising())
        self.factor = self._gram.matrix
        self._kept: np.ndarray | None = None

    def adopt(self, K: Triangle, is_single: bool) -> None:
        """Take a Gram matrix that a fit has formed already, if it is accurate enough."""
        if self._is_compressed or self._gram.progress.columns > 0:
            return
        self._gram.choose_precision(self.C, self._noise)
        if self._gram.progress.is_single or not is_single:
            self.factor.values[:] = K.values
            self._gram.progress.columns = self.size
            self._gram.progress.is_single = is_single

    def factorise(self, report: Callable[[str], None], keeps_products: bool = False) -> None:
        """Do whatever remains of forming and factorising S. All progress is in the saved state
        whenever `report` is called."""
        self._form(report, keeps_products)
        factor = self.factor
        progress = self._progress
        if not progress.has_errors:
            factor.add(self.R)
            factor.isolate(self.R.is_fitted)
            progress.has_errors = True
        while progress.steps < factor.panels:
            try:
                factor.factorise_step(progress.steps)
            except NotPositiveDefinite:
                raise cannot_factorise() from None
            progress.steps += 1
            report(f"factorising: step {progress.steps} of {factor.panels}")

    def solve(self, block: np.ndarray) -> np.ndarray:
        """S⁻¹·block, as accurately as K was formed."""
        return self.factor.inverse_times(self.R.fitted_part(block))

    def forward(self, block: np.ndarray) -> np.ndarray:
        """A·block."""
        self._problem.A.products += block.shape[1]
        with self.team.clock("products"):
            return self.R.fitted_part(self.A.times(block, self.size))

    def adjoint(self, block: np.ndarray) -> np.ndarray:
        """Aᵀ·block. Rows that the block lacks at its end are zero."""
        self._problem.A.products += block.shape[1]
        with self.team.clock("products"):
            return self.A.transposed_times(block)

    def forward_as_formed(self, block: np.ndarray) -> np.ndarray:
        """A·block, in the precision in which K was formed."""
        if not self._gram.progress.is_single:
            return self.forward(block)
        peaks = self.team.max(np.abs(block).max(axis=0, initial=0.0))
        peaks[peaks == 0] = 1.0
        return self.forward(np.divide(block, peaks, dtype=np.float64).astype(np.float32)) * peaks

    def posterior_times(self, share: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Some entries of (C − CAᵀS⁻¹AC)·share, as accurately as K was formed."""
        prior_part = self._prior_times(share)
        if self._kept is None:
            weights = self.solve(self.forward(prior_part[:, None]))
            return (prior_part - self._prior_times(self.adjoint(weights)[:, 0]))[places]
        # Only a few rows of CAᵀ take part, which is far cheaper than products with A.
        nonzero = np.flatnonzero(share)
        signal = self.C.unit * self.team.sum(share[nonzero] @ self._kept[nonzero])
        weights = self.solve(signal[:, None])[:, 0]
        return prior_part[places] - self.C.unit * (self._kept[places] @ weights)

    def sum_of_squared_gains(self, block: np.ndarray) -> np.ndarray:
        """The sum of (CAᵀp)² over the columns p of a block, which may lack rows at its end."""
        block = block.astype(self._gram.dtype)
        if self._kept is None:
            gains = self.C(self.adjoint(block))
        else:
            gains = self._kept[:, : len(block)] @ block
        return self.C.unit**2 * np.einsum("ij,ij->i", gains, gains, dtype=np.float64)

    def _prior_times(self, share: np.ndarray) -> np.ndarray:
        peak = self.team.peak(share) or 1.0
        product = self.C((share / peak).astype(self._gram.dtype)[:, None])
        return peak * self.C.unit * product[:, 0].astype(np.float64)

    def _form(self, report: Callable[[str], None], keeps_products: bool) -> None:
        gram = self._gram
        gram.choose_precision(self.C, self._noise)
        shape = (self.A.unknowns.local_size, self.size)
        is_too_large = shape[0] * shape[1] * np.dtype(gram.dtype).itemsize > MOST_KEPT_BYTES
        can_keep = keeps_products and not isinstance(self.A, CoarseModel)
        if can_keep and gram.progress.columns == 0 and not self.team.any(is_too_large):
            self._kept = np.empty(shape, gram.dtype)
        with self.team.clock("products"):
            gram.form(self.C, report, self._kept)
