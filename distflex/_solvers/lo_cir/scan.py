"""The rules `gcv`, `wgcv`, `upre` and `optimal` in `lo-cir`: scan λ, and keep the best.

These rules minimise a score (`projected/rules.py`). Three search directions show too little of the
problem for that, so the score is that of the whole iterate:

1. Hold λ until the objective has settled. That is one *stage*.
2. Score the iterate, and multiply λ by 0.6.
3. Once a stage does not beat the best score, go back to the best λ and stay there.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._notes import WarningNote
from ..projected.problem import DiagonalForm
from ..projected.rules import score_of_fit
from ..state import stored_as
from .continuation import Continuation
from .iterate import WINDOW, Iterate

# λ falls by this factor from stage to stage. Scores are flat near their minimum, so it is enough.
STAGE_FACTOR = 0.6
# A stage lasts at least this many iterations, so that the test below sees only its own λ ...
SHORTEST_STAGE = 4
# ... and ends once two iterations lower the objective by less than this fraction.
SETTLED_OBJECTIVE = 6e-4
# The scan also ends at this fraction of λ_max, which exact data reach.
LOWEST_LAMBDA = 1e-12
# With a starting guess, the scan begins this many stages above the guess's own λ.
STAGES_ABOVE_GUESS = 3
# The penalty's curvature is (p − 1)W². For p ≤ 1 it is taken as this multiple of W² instead, so
# that entries near zero, whose W² is huge, use no degree of freedom.
LEAST_CURVATURE = 0.2


@dataclass
class ScanProgress:
    stage_start: int = 0  # the iteration after which λ took its present value
    best_score: float = math.inf
    best_lambda: float = 0.0
    is_finished: bool = stored_as("scanned", False)


class Scan(Continuation):
    def __init__(self, iterate: Iterate) -> None:
        super().__init__(iterate)
        self.progress = self.state.keep(ScanProgress())

    @property
    def preconditioner_lambda(self) -> float:
        return self.descent.floor

    def begin(self, lambda_max: float) -> None:
        super().begin(lambda_max)
        self.progress.stage_start = self.iterate.measures.began_after

    def skip_to(self, lam: float) -> None:
        super().skip_to(lam / STAGE_FACTOR**STAGES_ABOVE_GUESS)

    def update_floor(self, sums: np.ndarray) -> None:
        """The floor moves only between stages, in `after_step`."""

    def choose(self, projected: DiagonalForm) -> float:
        return self.descent.floor

    def local_freedom(self) -> float:
        """The trace of the influence matrix, as if AᵀA were its diagonal D."""
        iterate = self.iterate
        factor = self.state.lam * max(iterate.penalty.p - 1, LEAST_CURVATURE)
        weights = iterate.weights
        if iterate.penalty.operator is not None:
            weights = iterate.penalty.operator.diagonal(weights)
        return float(np.sum(iterate.D / (iterate.D + factor * weights)))

    def after_step(self, freedom: float) -> None:
        progress = self.progress
        if progress.is_finished or not self._stage_is_over():
            return
        lam = self.state.lam
        score = self._score(freedom)
        is_better = score < progress.best_score
        if is_better:
            progress.best_score = score
            progress.best_lambda = lam

        progress.stage_start = self.state.iteration
        self.descent.floor = STAGE_FACTOR * lam
        if not is_better or self.descent.floor < LOWEST_LAMBDA * self.descent.lambda_max:
            progress.is_finished = True
            self.descent.floor = progress.best_lambda or lam

    def has_arrived(self) -> bool:
        return self.progress.is_finished and self._stage_length() >= WINDOW

    def notes(self) -> list[str]:
        rule = self.iterate.settings.lam
        if self.iterate.penalty.operator is None or rule == "optimal":
            return []
        text = (
            f"With total variation or sparse.operator, lo-cir estimates {rule} only roughly, so "
            "lambda may be far from the best. Set data.sigma and leave out sparse.lambda, or give "
            'a number. "primal-dual" has no such fault, but needs p = 1 and no smooth part.'
        )
        return [WarningNote(text)]

    def _stage_length(self) -> int:
        return self.state.iteration - self.progress.stage_start

    def _stage_is_over(self) -> bool:
        if self._stage_length() < SHORTEST_STAGE:
            return False
        objective = self.state.history["objective"]
        return objective[-3] - objective[-1] <= SETTLED_OBJECTIVE * objective[-1]

    def _score(self, freedom: float) -> float:
        settings = self.iterate.settings
        if settings.lam == "optimal":
            return self.state.history["error"][-1]
        count = self.iterate.problem.observations
        misfit = self.state.residual
        return score_of_fit(str(settings.lam), misfit, freedom, count, settings.gcv_weight)
