"""The terms of `lo-cir`'s majorant that are not diagonal: total variation, and bounds.

The new column is then a few steps of conjugate gradients on μD + λ∇ᵀW²∇ + (the bounds' term).
Those cost halo exchanges, but no product with A.

An entry beyond its bound is pulled back by a spring, so stiff that the strongest force stretches it
by τ. As τ vanishes, so does the excess.
"""

from collections.abc import Callable

import numpy as np

from ..penalties.penalty import Penalty
from ..problem import Problem

_STEPS = 3
_LENGTHS = np.array([1, 0.8, 0.6, *0.4 ** np.arange(1, 9), 0])
# A constant image has no variation. A trace of ridge keeps it in the projected problem's span.
_RIDGE = 1e-9


class Coupled:
    """`weights` is W², at each entry or, for total variation, at each pixel's gradient."""

    def __init__(self, problem: Problem, penalty: Penalty, weights: np.ndarray) -> None:
        self._problem, self._penalty, self._weights = problem, penalty, weights
        self._team, self._differences = problem.A.team, penalty.differences
        self._spring = 0.0

    def column(
        self,
        pull: np.ndarray,
        x: np.ndarray,
        mu: np.ndarray,
        lam: float,
        damping: float,
        tau: float,
    ) -> None:
        """Turn `pull`, which is Aᵀr, into the new column. `mu` stands in for AᵀA."""
        problem, team, bounds = self._problem, self._team, self._penalty.bounds
        springs, differences = None, self._differences
        diagonal = self._weights if differences is None else differences.diagonal(self._weights)
        diagonal = mu + damping * diagonal
        if bounds is not None:
            self._spring = max(team.peak(pull), lam * tau ** (self._penalty.p - 1)) / tau
            excess = problem.synthesis(x) - bounds.clip(problem.synthesis(x))
            springs = self._spring * (excess != 0)
            pull -= self._spring * problem.analysis(excess)
            share = team.sum([springs.sum()])[0] / problem.A.unknowns.size
            diagonal += springs if problem.transform is None else share
        left = pull - lam * self._curved(x)
        pull[:], direction, last = 0.0, 0.0 * x, 0.0
        for _ in range(_STEPS):
            scaled = left / diagonal
            size = team.dot(left, scaled)
            direction = scaled + (size / last if last else 0.0) * direction
            image = mu * direction + damping * self._curved(direction)
            if springs is not None:
                image += problem.analysis(springs * problem.synthesis(direction))
            length, last = size / (team.dot(direction, image) or np.inf), size
            pull += length * direction
            left -= length * image

    def free_pull(self, pull: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Aᵀr, less its part that presses entries against a bound that they are near."""
        problem, bounds = self._problem, self._penalty.bounds
        if bounds is None or not self._spring:
            return pull
        pull, x = problem.synthesis(pull), problem.synthesis(x)
        pushed = x + np.sign(pull) * 1e-3 * self._team.peak(x)
        return problem.analysis(pull * (bounds.clip(pushed) == pushed))

    def local_gram(self, rows: np.ndarray, scale: float) -> np.ndarray:
        """This rank's part of the penalty's majorant on the rows. `scale` is max|x|."""
        if self._differences is None:
            return (rows * self._weights) @ rows.T
        fields, root = np.array([self._differences.apply(row) for row in rows]), self._weights**0.5
        fields *= root
        fields = fields.reshape(len(rows), fields[0].size)
        return fields @ fields.T + _RIDGE * self._penalty.typical_weight(scale) * (rows @ rows.T)

    def local_springs(self, rows: np.ndarray, at: np.ndarray) -> np.ndarray:
        """The bounds as more data, for the entries of `at` that are beyond them: this rank's part
        of the Gram matrix of the rows and of the residual at x, which is the last row."""
        problem, bounds = self._problem, self._penalty.bounds
        if bounds is None:
            return np.zeros((4, 4))
        held = bounds.clip(at := problem.synthesis(at))
        beyond = held != at
        images = [problem.synthesis(row)[beyond] for row in rows]
        stacked = np.array([*images, held[beyond] - images[-1]])
        return self._spring * (stacked @ stacked.T)

    def shorten(
        self,
        rows: np.ndarray,
        start: np.ndarray,
        y: np.ndarray,
        smooth: Callable[[np.ndarray], float],
    ) -> np.ndarray:
        """The best coefficients on the way from `start` to y. Entries meet their bounds on the way,
        which the solve for y did not foresee. `smooth` is the rest of the objective's majorant."""
        problem, bounds = self._problem, self._penalty.bounds
        if bounds is None:
            return y
        first, last = (problem.synthesis(ends @ rows + rows[-1]) for ends in (start, y))
        places = np.flatnonzero((bounds.clip(first) != first) | (bounds.clip(last) != last))
        first, step, (lower, upper) = first[places], (last - first)[places], bounds.at(places)
        points = (first + length * step for length in _LENGTHS)
        excess = self._team.sum([np.sum((at - np.clip(at, lower, upper)) ** 2) for at in points])
        tried = start + _LENGTHS[:, None] * (y - start)
        values = self._team.max(self._spring * excess / 2 + [smooth(each) for each in tried])
        return tried[values.argmin()]

    def _curved(self, x: np.ndarray) -> np.ndarray:
        if self._differences is None:
            return self._weights * x
        field = self._differences.apply(x)
        field *= self._weights
        return self._differences.transposed(field)
