"""The terms of `lo-cir`'s majorant that are not diagonal: an operator L, and bounds.

For the penalty P(Lx) the majorant is ½‖WLx‖². For total variation, L is the gradient, and W² has
one weight for each pixel.

Bounds are kept by a quadratic penalty (k/2)‖x − clip(x)‖². The stiffness k is so high that the
largest gradient pushes an entry only τ beyond its bound. That small violation vanishes with τ, and
what remains of it is clipped at the end.

The new search direction is a few steps of conjugate gradients on

    (μD + λLᵀW²L + k·[entries beyond a bound]) z = the descent direction,

where μD stands in for AᵀA. Those steps cost halo exchanges, but no product with A.
"""

from collections.abc import Callable

import numpy as np

from .iterate import Iterate

# More steps of conjugate gradients save too few iterations to pay for themselves.
CG_STEPS = 3
# μ is this fraction of the curvature along the last step. The weak modes are the slow ones, and
# their curvature is well below the step's.
CURVATURE_FRACTION = 0.15
# The fractions of a step that the line search tries: closely near 1, and then down to nothing.
STEP_FRACTIONS = np.array([1, 0.8, 0.6, *0.4 ** np.arange(1, 9), 0])
# A constant image has no variation. This trace of ridge keeps it in the projected problem's span.
RIDGE = 1e-9


class CoupledTerms:
    """`rows` is always the three vectors z, Δ and x, and y their coefficients in a step."""

    def __init__(self, iterate: Iterate, row_norm: float) -> None:
        self._row_norm = row_norm  # the typical norm of a row of L
        self._iterate = iterate
        self._problem = iterate.problem
        self._team = iterate.problem.A.team
        self._weights = iterate.weights
        self._operator = iterate.penalty.operator
        self._bounds = iterate.penalty.bounds
        self._stiffness = 0.0

    def make_direction(self, gradient: np.ndarray, preconditioner_lambda: float) -> None:
        """Overwrite the gradient g with the new search direction."""
        iterate = self._iterate
        problem = self._problem
        data_term = CURVATURE_FRACTION * iterate.measures.curvature * iterate.D
        diagonal = data_term + preconditioner_lambda * self._majorant_diagonal()
        bound_term = None
        if self._bounds is not None:
            bound_term = self._add_bounds(gradient, diagonal)

        def hessian_times(vector: np.ndarray) -> np.ndarray:
            product = data_term * vector + preconditioner_lambda * self._majorant_times(vector)
            if bound_term is not None:
                product += problem.analysis(bound_term * problem.synthesis(vector))
            return product

        descent = gradient - iterate.state.lam * self._majorant_times(iterate.x)
        self._conjugate_gradients(hessian_times, diagonal, descent, out=gradient)

    def free_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient, less its entries where a bound holds x."""
        if self._bounds is None or not self._stiffness:
            return gradient
        gradient = self._problem.synthesis(gradient)
        x = self._problem.synthesis(self._iterate.x)
        is_free = self._bounds.clip(x) == x
        return self._problem.analysis(gradient * is_free)

    def local_penalty_gram(self, rows: np.ndarray) -> np.ndarray:
        """This rank's part of the Gram matrix of the rows, in the penalty's majorant."""
        if self._operator is None:
            return (rows * self._weights) @ rows.T
        fields = np.array([self._operator.apply(row) for row in rows])
        fields *= self._weights**0.5
        fields = fields.reshape(len(rows), fields[0].size)
        ridge = RIDGE * self._iterate.penalty.typical_weight(self._iterate.state.scale or 1.0)
        ridge *= self._row_norm**self._iterate.penalty.p
        return fields @ fields.T + ridge * (rows @ rows.T)

    def local_bounds_gram(self, rows: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Each entry of `point` that is beyond a bound acts as one more observation, which says
        that the entry equals the bound. This is the rank's part of what those observations add to
        the Gram matrix of Az, AΔ, Ax and r."""
        if self._bounds is None:
            return np.zeros((4, 4))
        point = self._problem.synthesis(point)
        clipped = self._bounds.clip(point)
        is_beyond = clipped != point
        observed = [self._problem.synthesis(row)[is_beyond] for row in rows]
        residual = clipped[is_beyond] - observed[-1]
        stacked = np.array([*observed, residual])
        return self._stiffness * (stacked @ stacked.T)

    def line_search(
        self,
        rows: np.ndarray,
        start: np.ndarray,
        y: np.ndarray,
        other_terms: Callable[[np.ndarray], float],
    ) -> np.ndarray:
        """The best coefficients on the way from `start` to y. Entries may cross their bounds on the
        way, which the solve for y did not foresee. `other_terms` is the rest of the majorant."""
        bounds = self._bounds
        if bounds is None:
            return y
        first = self._problem.synthesis(start @ rows + rows[-1])
        last = self._problem.synthesis(y @ rows + rows[-1])
        # An entry that is within its bounds at both ends is within them all the way.
        places = np.flatnonzero((bounds.clip(first) != first) | (bounds.clip(last) != last))
        lower, upper = bounds.at(places)
        first = first[places]
        step = last[places] - first
        violations = []
        for fraction in STEP_FRACTIONS:
            point = first + fraction * step
            violations.append(np.sum((point - np.clip(point, lower, upper)) ** 2))

        candidates = start + STEP_FRACTIONS[:, None] * (y - start)
        values = self._stiffness * self._team.sum(violations) / 2
        values += [other_terms(candidate) for candidate in candidates]
        # Taking the maximum over the ranks makes them all pick the same candidate.
        return candidates[self._team.max(values).argmin()]

    def _add_bounds(self, gradient: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """Set the stiffness, and add the bounds' penalty to the gradient and to the Hessian's
        diagonal. Returns that penalty's curvature at each entry, after any transform."""
        assert self._bounds is not None
        problem = self._problem
        state = self._iterate.state
        penalty_gradient = state.lam * state.tau ** (self._iterate.penalty.p - 1)
        self._stiffness = max(self._team.peak(gradient), penalty_gradient) / state.tau
        x = problem.synthesis(self._iterate.x)
        violation = x - self._bounds.clip(x)
        curvature = self._stiffness * (violation != 0)
        gradient -= self._stiffness * problem.analysis(violation)
        if problem.transform is None:
            diagonal += curvature
        else:
            diagonal += self._team.sum([curvature.sum()])[0] / problem.A.unknowns.size
        return curvature

    def _conjugate_gradients(
        self,
        matrix_times: Callable[[np.ndarray], np.ndarray],
        diagonal: np.ndarray,
        residual: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """A few steps from zero, preconditioned by `diagonal`. The right side is `residual`."""
        out[:] = 0.0
        direction = np.zeros_like(out)
        last_size = np.inf
        for _ in range(CG_STEPS):
            preconditioned = residual / diagonal
            size = self._team.dot(residual, preconditioned)
            direction = preconditioned + size / (last_size or np.inf) * direction
            product = matrix_times(direction)
            length = size / (self._team.dot(direction, product) or np.inf)
            out += length * direction
            residual -= length * product
            last_size = size

    def _majorant_diagonal(self) -> np.ndarray:
        if self._operator is None:
            return self._weights
        return self._operator.diagonal(self._weights)

    def _majorant_times(self, vector: np.ndarray) -> np.ndarray:
        """W²·vector, or LᵀW²L·vector."""
        if self._operator is None:
            return self._weights * vector
        field = self._operator.apply(vector)
        field *= self._weights
        return self._operator.transposed(field)
