"""The iteration of the published methods. `__init__.py` has the symbols and the numbered steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._kernels import kernels
from ..._parallel.basis import Basis
from ..gap import certify_basis
from ..problem import Problem, Settings
from ..space import TAU_START, ratio, require_finite
from ..stopping import lambda_settled
from . import restarts, stalls
from .bidiagonal import is_within_tolerance, solves_least_squares
from .columns import SparseColumns
from .guard import GuardedSpace
from .processes import Arnoldi, GolubKahan, with_column
from .projection import Projection

# The stopping rule "sparsity" counts the entries above this fraction of ‖x‖, as its paper does.
_NONZERO = 1e-3


class KrylovSpace(GuardedSpace):
    """A smooth part's columns are the process's QV, and a sparse part's are Z.

    `x` is the sparse part if there is one, and else the smooth part. `hybrid-sd` has both, and
    gives each pair of columns one coefficient.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        method = self.method
        unknowns = self.A.unknowns
        room = min(settings.max_iterations, unknowns.size) + 2
        if method.restart != "never":
            room = min(room, settings.max_basis)
            self.window = max(self.window, settings.max_basis)  # x must stand for a whole cycle.
        self.U = self.state.basis("U", self.A.data, room + 2)
        process = GolubKahan if method.process == "golub-kahan" else Arnoldi
        self.process = process(problem, method, self.state, room + 1 if method.normal else room)
        self.x = self.state.vector("x", unknowns)
        self.cycle = self.state.keep(restarts.Cycle())
        self.Z = Basis(unknowns, 0)
        self.weights = np.zeros(0)  # W²
        if method.takes_sparse:
            self.Z = self.state.basis("Z", unknowns, room + 1)
            self.weights = self.state.vector("weights", unknowns)
        self._is_irn = method.restart == "reweight"
        if self._is_irn:
            self._last_cycle_x = self.state.vector("last_cycle", unknowns)
        self._sparse_columns = SparseColumns(self, self.Z, self.weights)
        self._projection = Projection(
            problem, settings, self.chooser, self.cycle, self.process, self.Z, self.weights
        )
        # These last for one iteration at most, so checkpoints leave them out.
        self._work = unknowns.zeros()
        self._smooth_norm = 0.0
        self._v_was_zero = False
        self._cannot_grow = False

    # Starting

    def start(self) -> None:
        problem = self.problem
        method = self.method
        self.weights[:] = 1.0
        if problem.guess is None:
            self._begin_cycle(restarts.from_residual(self.U, problem.b))
            return
        guess = problem.coefficients(problem.guess)
        if method.takes_sparse:
            self.x[:] = guess
            self.state.scale = self.team.peak(guess)
            self.smoothing.first_scale = self.state.scale
            self._reweight(self.weights)
        if method.penalty == "none":
            self.x[:] = guess
            residual = problem.b - problem.forward(guess)
            self._begin_cycle(restarts.from_residual(self.U, residual, has_x0=method.takes_sparse))
        elif method.penalty == "WZy" and not self._is_irn:
            self._begin_cycle_with_x()
        else:
            self._begin_cycle(restarts.from_residual(self.U, problem.b))

    def start_again(self) -> None:
        self.state.scale = 0.0
        self.smoothing.first_scale = 0.0
        self.smoothing.tau_ratio = TAU_START
        self.exhausted = False
        self.cycle.spans_all = False
        self.cycle.uses_gradient = False
        self.start()

    # Steps 1 to 3

    def expand(self) -> None:
        cycle = self.cycle
        self._v_was_zero = False
        if cycle.spans_all:
            return
        v, Qv = self._next_direction()
        if self.method.is_bidiagonal and self._is_exact():
            self.exhausted = True
            return
        self.A.forward(self._new_column(v, Qv), self.U.spare)
        in_U = self.U.extend()
        require_finite(in_U)
        cycle.M = with_column(cycle.M, in_U)
        cycle.c = np.append(cycle.c, 0.0)
        if self.method.takes_sparse and self.state.scale == 0:
            self._sparse_columns.find_scale(Qv, cycle.M[:, -1], float(np.linalg.norm(cycle.c)))

        has_broken_down = in_U[-1] == 0 or self._v_was_zero
        if self.method.normal:
            self._advance_through_U()
            if not cycle.uses_gradient:
                has_broken_down = has_broken_down or self.process.has_broken_down
        self._cannot_grow = has_broken_down or cycle.columns >= self.A.unknowns.size
        # With the penalty ‖Wx‖², the run goes on in a space that cannot grow, since the weights
        # still have to settle. That needs an x to take them from.
        can_reweight = self.method.penalty == "WZy" and self.state.scale > 0
        self.exhausted = self._cannot_grow and not can_reweight

    def _next_direction(self) -> tuple[np.ndarray, np.ndarray]:
        """v and Qv."""
        if self.method.normal:
            self._advance_through_U()
        if self.cycle.uses_gradient:
            descent = self._fit_descent()
            return descent, descent  # Only methods without a Q come here.
        if not self.method.normal:
            self.process.advance(self._source_of_v())
        self._v_was_zero = self.process.has_broken_down
        return self.process.V.rows[-1], self.process.QV.rows[-1]

    def _advance_through_U(self) -> None:
        """LSMR's fit needs AᵀU = VT for the whole of U, so its V runs one step ahead."""
        for u in self.U.rows[self.process.V.count :]:
            self.process.advance(u)

    def _source_of_v(self) -> np.ndarray:
        """The vector of data that the next v comes from, which is usually the newest u.

        A cycle whose first column is x starts from b − Ax itself (§4.2 of the refinement paper).
        Its u₂ has lost the residual's part along Ax, which is not small when λ > 0.
        """
        cycle = self.cycle
        is_first_of_cycle = self.state.iteration <= cycle.began + 1
        if not is_first_of_cycle or cycle.columns == 0:
            return self.U.rows[-1]
        length = np.linalg.norm(cycle.residual) or 1.0
        return self.U.combine(cycle.residual / length, self.U.spare)

    def _fit_descent(self) -> np.ndarray:
        """Minus the gradient of the fit: Aᵀr, or AᵀAAᵀr for LSMR's."""
        residual = self.U.combine(self.cycle.residual, self.U.spare)
        descent = self.problem.adjoint(residual, self._work)
        if self.method.normal:
            self.problem.adjoint(self.problem.forward(descent), descent)
        return descent

    def _new_column(self, v: np.ndarray, Qv: np.ndarray) -> np.ndarray:
        if not self.method.takes_sparse:
            return Qv
        sparse = self._sparse_columns.add(v)
        return Qv + sparse if self.method.takes_smooth else sparse

    def _is_exact(self) -> bool:
        """Whether LSQR's last iterate already solves the least-squares problem. Collective."""
        if self.cycle.columns == 0:
            return False
        assert isinstance(self.process, GolubKahan)
        M = self.cycle.M
        gradient = self.process.T[-1, -1] * M[-1, -1] * self.cycle.y[-1]
        return self.team.any(solves_least_squares(self.state, gradient, np.abs(M).max()))

    # Steps 4 and 5

    def project(self) -> np.ndarray:
        state = self.state
        cycle = self.cycle
        # A checkpoint of format 1 has the cycle's values of λ only in its history.
        lambdas = list(cycle.lambdas) or state.history.get("lambda", [])[cycle.began :]
        last_lam = lambdas[-1] if lambdas else state.lam
        with self.team.clock("projected"):
            solution = self._projection.solve(last_lam, state.alpha)
        state.lam = solution.lam
        state.alpha = solution.alpha
        state.residual = solution.residual
        cycle.y = solution.y
        cycle.lambdas = np.append(lambdas[-2:], solution.lam)
        self._smooth_norm = solution.smooth_norm
        return solution.y

    def update(self, y: np.ndarray) -> None:
        moved, size, self.peak = kernels.replace(self.x, self._combine(y, self._work))
        penalty = 0.0
        if self._is_irn:
            # IRN measures its progress from cycle to cycle. It changes its weights only then too,
            # so the new ones wait in `_work`.
            moved = float(np.sum((self.x - self._last_cycle_x) ** 2))
            penalty = self._reweight(self._work)
        elif self.method.takes_sparse:
            penalty = self._reweight(self.weights)
        sums = self.team.sums(
            moved=moved,
            size=size,
            penalty=penalty,
            error=self.local_error(),
            ends_cycle=self._would_end_cycle(),
        )
        if self._is_irn and self.cycle.began and not sums["ends_cycle"]:
            self._report_last_cycle()
            return
        relative_step = ratio(sums["moved"], sums["size"])
        self.conclude(relative_step, self._smooth_norm, sums["penalty"], sums["error"])
        self.state.record(size=sums["size"] ** 0.5)
        stalls.record_gradient(self, self.x, self.U, self.cycle.residual)
        if "sparsity" in self.settings.stop_rules:
            count = np.count_nonzero(np.abs(self.x) >= _NONZERO * np.sqrt(sums["size"]))
            self.state.record(nonzeros=self.team.sum([count])[0])

    def _combine(self, y: np.ndarray, out: np.ndarray) -> np.ndarray:
        """x₀ + Zy."""
        if self.method.takes_sparse:
            return self.Z.combine(np.append(1.0, y) if self.cycle.has_x0 else y, out)
        self.process.QV.combine(y, out)
        if self.problem.guess is not None and self.method.penalty == "none":
            out += self.problem.guess
        return out

    def _reweight(self, out: np.ndarray) -> float:
        """Put W² for the present x in `out`, and return this rank's part of the penalty."""
        assert self.problem.penalty is not None
        self.set_tau()
        return self.problem.penalty.weigh(self.x, self.state.tau, out)

    def _report_last_cycle(self) -> None:
        """IRN builds each cycle from nothing, so its iterate is that of the last whole cycle."""
        state = self.state
        row = self.cycle.began - 1
        self.x[:] = self._last_cycle_x
        self.peak = state.scale
        for values in state.history.values():
            if len(values) == state.iteration - 1:
                values.append(values[row])
        state.history["products"][-1] = self.A.products
        state.lam = state.history["lambda"][row]
        state.residual = state.history["residual_norm"][row]

    # Step 6

    def proposals(self) -> dict[str, float]:
        return super().proposals() | {
            "ends_cycle": self._would_end_cycle(),
            "cannot_grow": self._cannot_grow,
            "column_was_zero": self._v_was_zero or not self.cycle.M[:, -1].any(),
        }

    def _would_end_cycle(self) -> bool:
        if self._cannot_grow:
            return True
        if self.method.restart == "never":
            return False
        if self.settings.rule and lambda_settled(list(self.cycle.lambdas)):
            return True
        return self.cycle.columns >= self.settings.max_basis

    def next_cycle(self, agreed: Mapping[str, float]) -> None:
        """Begin a new cycle if one is due. Only the methods that penalise ‖Wx‖² ever do."""
        cycle = self.cycle
        self._cannot_grow = False
        if self.method.penalty != "WZy" or self.has_converged:
            return
        if not agreed["ends_cycle"] or cycle.spans_all:
            return
        if self._is_irn:
            self._last_cycle_x[:] = self.x
            self.weights[:] = self._work
            self._begin_cycle(restarts.reweight(self.U, cycle))
        elif cycle.columns >= self.A.unknowns.size and not agreed["column_was_zero"]:
            cycle.spans_all = True
        elif agreed["cannot_grow"] and not cycle.uses_gradient:
            # The process has broken down short of the minimiser. The gradient always descends.
            cycle.uses_gradient = True
            self._begin_cycle_with_x()
        elif self.method.restart == "refine" and not cycle.uses_gradient:
            self._begin_cycle(restarts.refine(self.U, cycle))
        else:
            self._begin_cycle(restarts.correct(self.U, cycle))

    def _begin_cycle_with_x(self) -> None:
        A_x = self.problem.forward(self.x)
        self._begin_cycle(restarts.from_first_column(self.U, A_x, self.problem.b))

    def _begin_cycle(self, start: restarts.CycleStart) -> None:
        cycle = self.cycle
        cycle.M = start.M
        cycle.c = start.c
        cycle.y = np.ones(cycle.columns)
        cycle.has_x0 = start.has_x0
        cycle.began = self.state.iteration
        cycle.lambdas = np.zeros(0)
        self.process.clear()
        if self.method.takes_sparse:
            # Z's first row is x, whether as x₀ or as the first column. Otherwise it is not in use.
            self.Z.count = 0
            self.Z.spare[:] = self.x
            self.Z.count = cycle.first_column + cycle.columns

    # Reporting

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        if not self.method.takes_sparse:
            return self.x, None
        if not self.method.takes_smooth:
            return None, self.x
        return self.process.QV.combine(self.cycle.y, self.A.unknowns.zeros()), self.x

    def smooth_dual(self) -> np.ndarray:
        if self.method.penalty == "none":
            return self.x  # Without a penalty, Q is I.
        return self.process.V.combine(self.cycle.y, self.A.unknowns.zeros())

    def settled(self) -> bool:
        tolerance = self.settings.tolerance
        if self._is_irn:
            return self.state.history["step"][-1] <= tolerance
        if self.method.is_bidiagonal and self.state.alpha > 0:
            return is_within_tolerance(self.state, tolerance, self.cycle.M[-2:, -1], self.cycle.y)
        return super().settled()

    def findings(self) -> dict[str, Any]:
        return certify_basis(self) if self.method.takes_sparse else {}

    def notes(self) -> list[str]:
        return super().notes() + stalls.notes(self)

    def sparse_variances(self) -> np.ndarray:
        return 1 / (self.state.lam * self.weights)
