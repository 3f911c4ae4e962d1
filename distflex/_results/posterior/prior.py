"""The Gaussian prior on which the error bars rest:

    C = Q/α + Ψ⁻¹(λW²)⁻¹Ψ⁻ᵀ.

The first term is the smooth part's covariance. The second stands for the sparse penalty: at its
final weights W, that penalty is the same as a Gaussian prior on the coefficients c = Ψx. A run may
have either term, or both.
"""

import numpy as np

from ..._job.priors import SPARSE, WHOLE
from ..._operators.persistence import Persistence
from ..._solvers.space import Space


class Prior:
    """C, for the α, λ and weights at which a run ended."""

    def __init__(self, space: Space) -> None:
        self._problem = space.problem
        self._alpha = _final_value(space.settings.alpha, space.state.alpha)
        self._sparse_variances = None
        if space.settings.lam is not None:
            self._sparse_variances = space.sparse_variances()

    @staticmethod
    def is_proper(space: Space) -> bool:
        """Whether the run has a Gaussian posterior, and so error bars."""
        problem = space.problem
        settings = space.settings
        if not problem.noise_known:
            return False
        if problem.penalty is not None and problem.penalty.operator is not None:
            return False  # A penalty on Lx may leave directions free, and couples the unknowns.
        if settings.lam is not None and space.state.iteration == 0:
            return False  # The sparse part has no weights yet.
        alpha = _final_value(settings.alpha, space.state.alpha)
        lam = _final_value(settings.lam, space.state.lam)
        strengths = [value for value in (alpha, lam) if value is not None]
        return len(strengths) > 0 and min(strengths) > 0

    def __call__(self, block: np.ndarray, part: str = WHOLE) -> np.ndarray:
        """C times a block with a share in each column. With a `part`, which is a sector's name or
        SPARSE, only that part's term of C."""
        if self._alpha is None or part == SPARSE:
            return self._sparse_product(block)
        if part != WHOLE:
            assert self._problem.covariance is not None
            term = self._problem.covariance.terms.get(part)
            if term is None:
                return np.zeros(block.shape)  # The sector is held fixed.
            return term(block) / self._alpha
        product = self._problem.Q(block)
        if self._alpha != 1:
            product /= self._alpha
        if self._sparse_variances is not None:
            product += self._sparse_product(block)
        return product

    def variances(self) -> np.ndarray | None:
        """The diagonal of C, or None under a transform that does not give it."""
        problem = self._problem
        diagonal = problem.A.unknowns.zeros()
        if self._alpha is not None:
            diagonal += 1.0 if problem.covariance is None else problem.covariance.diagonal()
            diagonal /= self._alpha
        if self._sparse_variances is None:
            return diagonal
        if problem.transform is None:
            return diagonal + self._sparse_variances
        if isinstance(problem.transform, Persistence):
            return diagonal + problem.transform.variances(self._sparse_variances)
        return None

    def _sparse_product(self, block: np.ndarray) -> np.ndarray:
        columns = []
        for column in block.T:
            coefficients = self._problem.analysis(np.ascontiguousarray(column))
            columns.append(self._problem.synthesis(coefficients * self._sparse_variances))
        return np.column_stack(columns)


def _final_value(given: float | str | None, chosen: float) -> float | None:
    """The number that the job gave, or the last choice of the rule that it named."""
    if isinstance(given, str):
        return chosen
    return given
