"""The Gaussian prior on which the error bars rest:  C = Q/α + Ψ⁻¹(λW²)⁻¹Ψ⁻ᵀ."""

import numpy as np

from ..._operators.covariance import Persistence
from ..._solvers.space import Space


class Prior:
    """The second term is the sparse penalty at its final weights."""

    def __init__(self, space: Space) -> None:
        self._problem, self._alpha = space.problem, _final(space.settings.alpha, space.state.alpha)
        self._sparse = None if space.settings.lam is None else space.sparse_variances()

    @staticmethod
    def is_proper(space: Space) -> bool:
        state, settings = space.state, space.settings
        terms = (_final(settings.alpha, state.alpha), _final(settings.lam, state.lam))
        values = [value for value in terms if value is not None]
        has_weights = settings.lam is None or state.iteration > 0
        if space.problem.penalty is not None and space.problem.penalty.differences is not None:
            return False  # Total variation leaves the mean free, and its weights couple the pixels.
        return bool(values) and min(values) > 0 and has_weights and space.problem.noise_known

    def __call__(self, block: np.ndarray) -> np.ndarray:
        problem, result = self._problem, np.zeros(0)
        if self._alpha is not None:
            result = problem.Q(block)
            if self._alpha != 1:
                result /= self._alpha
        if self._sparse is not None:
            columns = (problem.analysis(np.ascontiguousarray(x)) * self._sparse for x in block.T)
            sparse = np.column_stack([problem.synthesis(column) for column in columns])
            result = sparse if self._alpha is None else result + sparse
        return result

    def variances(self) -> np.ndarray | None:
        """The diagonal of C; None with a transform that does not give it."""
        problem, result = self._problem, self._problem.A.unknowns.zeros()
        if self._alpha is not None:
            result += 1.0 if problem.covariance is None else problem.covariance.diagonal()
            result /= self._alpha
        if self._sparse is None:
            return result
        if isinstance(problem.transform, Persistence):
            return result + problem.transform.variances(self._sparse)
        return result + self._sparse if problem.transform is None else None


def _final(given: float | str | None, chosen: float) -> float | None:
    return chosen if isinstance(given, str) else given
