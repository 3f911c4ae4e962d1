"""The search space of the published methods:  AZ = UM,  b − Ax₀ = Uc,  x = x₀ + Zy."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..._kernels import kernels
from ..._parallel.basis import Basis
from ..._parallel.random import noise
from ..gap import certify_basis
from ..problem import Problem, Settings
from ..space import TAU_START, ratio, require_finite
from ..stopping import lambda_settled
from . import restarts, stalls
from .data_space import bidiagonal_settled, is_exact
from .guard import GuardedSpace
from .processes import Arnoldi, GolubKahan, with_column
from .projection import Projection


class KrylovSpace(GuardedSpace):
    """The smooth part's columns are QV, and the sparse part's are Z; `hybrid-sd` has both.

    After a refining restart, x₀ is the first row of Z, with its coefficient held at 1.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        method, unknowns = self.method, self.A.unknowns
        columns = min(settings.max_iterations, unknowns.size) + 2
        if method.restart != "never":
            columns = min(columns, settings.max_basis)
            self.window = max(self.window, settings.max_basis)
        self.U = self.state.basis("U", self.A.data, columns + 2)
        process = GolubKahan if method.process == "golub-kahan" else Arnoldi
        self.process = process(problem, method, self.state, columns + method.normal)
        self.has_smooth = method.takes_smooth or not method.takes_sparse
        self.x = self.state.vector("x", unknowns)
        self.cycle = self.state.keep(restarts.Cycle())
        self.Z, self.weights = Basis(unknowns, 0), np.zeros(0)
        if method.takes_sparse:
            self.Z = self.state.basis("Z", unknowns, columns + 1)
            self.weights = self.state.vector("weights", unknowns)
        if method.restart == "reweight":
            self.last_cycle = self.state.vector("last_cycle", unknowns)
        self._work = unknowns.zeros()
        self._projection = Projection(
            problem, settings, self.chooser, self.cycle, self.process, self.Z, self.weights
        )
        self._smooth_norm = 0.0
        self._stuck = False

    @property
    def columns(self) -> int:
        return self.cycle.M.shape[1]

    def start(self) -> None:
        problem, method = self.problem, self.method
        guess = None if problem.guess is None else problem.coefficients(problem.guess)
        if method.takes_sparse:
            self.weights[:] = 1.0
        if guess is not None and method.takes_sparse:
            self.x[:] = guess
            self.state.scale = self.smoothing.first_scale = self.team.peak(guess)
            self._weigh(self.weights)
        if guess is not None and method.penalty == "none":
            self.x[:] = guess
            residual = problem.b - problem.forward(guess)
            self._open(restarts.begin(self.U, residual, offset=method.takes_sparse))
        elif guess is not None and method.penalty == "WZy" and method.restart != "reweight":
            self._open_with_x()
        else:
            self._open(restarts.begin(self.U, problem.b))

    def start_again(self) -> None:
        self.state.scale = self.smoothing.first_scale = 0.0
        self.smoothing.tau_ratio = TAU_START
        self.exhausted = self.cycle.full = self.cycle.descending = False
        self.start()

    def expand(self) -> None:
        if self.cycle.full:
            return
        process, cycle = self.process, self.cycle
        if self.cycle.descending:
            process.clear()
            residual = self.U.combine(cycle.residual, self.U.spare)
            self.problem.adjoint(residual, process.V.spare)
            process.V.count = 1
        elif not self.method.normal or process.V.count == 0:
            process.advance(self._source())
        if self.settings.is_bidiagonal and self._is_exact():
            self.exhausted = True
            return
        self.A.forward(self._new_column(), self.U.spare)
        column = self.U.extend()
        require_finite(column)
        cycle.M = with_column(cycle.M, column)
        cycle.c = np.append(cycle.c, 0.0)
        if self.method.takes_sparse and self.state.scale == 0:
            self._find_scale()
        if self.method.normal:
            process.advance(self.U.rows[-1])
        self._stuck = column[-1] == 0 or process.dependent or self.columns >= self.A.unknowns.size
        # A method with a weighted penalty goes on in a space that cannot grow, since its weights
        # still have to settle.
        self.exhausted = self._stuck and (self.method.penalty != "WZy" or self.state.scale == 0)

    def project(self) -> np.ndarray:
        state, cycle = self.state, self.cycle
        # A checkpoint of format 1 has the cycle's values of λ only in its history.
        earlier = list(cycle.lambdas) or state.history.get("lambda", [])[cycle.cycle_start :]
        with self.team.clock("projected"):
            found = self._projection.solve(earlier[-1] if earlier else state.lam, state.alpha)
        state.lam, state.alpha, state.residual = found.lam, found.alpha, found.residual
        cycle.y, self._smooth_norm = found.y, found.smooth_norm
        cycle.lambdas = np.append(earlier[-2:], found.lam)
        return found.y

    def update(self, y: np.ndarray) -> None:
        state, work, sparse = self.state, self._work, 0.0
        if self.method.takes_sparse:
            self.Z.combine(np.append(np.ones(self.cycle.offset), y), work)
        else:
            self.process.QV.combine(y, work)
            if self.problem.guess is not None and self.method.penalty == "none":
                work += self.problem.guess
        moved, size, self.peak = kernels.replace(self.x, work)
        if self.method.restart == "reweight":
            # Each cycle starts from nothing, so progress is measured from the end of the last.
            moved = float(np.sum((self.x - self.last_cycle) ** 2))
        if self.method.takes_sparse:
            sparse = self._weigh(work if self.method.restart == "reweight" else self.weights)
        error = self.local_error()
        sums = self.team.sums(
            moved=moved, size=size, sparse=sparse, error=error, due=self._is_due()
        )
        if self.method.restart == "reweight" and self.cycle.cycle_start and not sums["due"]:
            self._keep_last_cycle()
            return
        step = ratio(sums["moved"], sums["size"])
        self.conclude(step, self._smooth_norm, sums["sparse"], sums["error"])
        state.record(size=sums["size"] ** 0.5)
        stalls.record_gradient(self, self.x, self.U, self.cycle.residual)
        if "sparsity" in self.settings.stop_rules:
            count = np.count_nonzero(np.abs(self.x) >= 1e-3 * np.sqrt(sums["size"]))
            state.record(nonzeros=self.team.sum([count])[0])

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        if not self.method.takes_sparse:
            return self.x, None
        if not self.has_smooth:
            return None, self.x
        return self.process.QV.combine(self.cycle.y, self.A.unknowns.zeros()), self.x

    def settled(self) -> bool:
        state = self.state
        if self.method.restart == "reweight":
            return state.history["step"][-1] <= self.settings.tolerance
        if self.settings.is_bidiagonal and state.alpha > 0:
            return bidiagonal_settled(
                state, self.settings.tolerance, self.cycle.M[-2:, -1], self.cycle.y
            )
        return super().settled()

    def findings(self) -> dict[str, Any]:
        return certify_basis(self) if self.method.takes_sparse else {}

    def notes(self) -> list[str]:
        return super().notes() + stalls.notes(self)

    def sparse_variances(self) -> np.ndarray:
        return 1 / (self.state.lam * self.weights)

    def proposals(self) -> dict[str, float]:
        deficient = self.process.dependent or not self.cycle.M[:, -1].any()
        cycle = {"due": self._is_due(), "stuck": self._stuck, "deficient": deficient}
        return super().proposals() | cycle

    def next_cycle(self, agreed: Mapping[str, float]) -> None:
        """Begin a new cycle if one is due.

        A space that cannot grow is kept if it spans all the unknowns. Otherwise the Krylov process
        has run out short of the minimiser, and from then on v is Aᵀr, which always descends.
        """
        state, cycle = self.state, self.cycle
        self._stuck = False
        if self.method.penalty != "WZy" or (state.stop and state.stop.status == "converged"):
            return
        if not agreed["due"] or cycle.full:
            return
        if self.method.restart == "reweight":
            self._next_cycle()
        elif self.columns >= self.A.unknowns.size and not agreed["deficient"]:
            cycle.full = True
        elif agreed["stuck"] and not cycle.descending:
            cycle.descending = True
            self._open_with_x()
        elif self.method.restart == "refine" and not cycle.descending:
            self._open(restarts.refine(self.U, self.cycle))
        else:
            self._open(restarts.correct(self.U, self.cycle))

    def _is_due(self) -> bool:
        """Whether this rank would end the cycle here."""
        if self._stuck or self.method.restart == "never":
            return self._stuck
        settled = bool(self.settings.rule) and lambda_settled(list(self.cycle.lambdas))
        return settled or self.columns >= self.settings.max_basis

    def _keep_last_cycle(self) -> None:
        """IRN builds each cycle from nothing, so its iterate is that of the last whole cycle."""
        state, row = self.state, self.cycle.cycle_start - 1
        self.x[:], self.peak = self.last_cycle, state.scale
        for values in state.history.values():
            if len(values) == state.iteration - 1:
                values.append(values[row])
        state.history["products"][-1] = self.A.products
        state.lam, state.residual = (
            state.history["lambda"][row],
            state.history["residual_norm"][row],
        )

    def _source(self) -> np.ndarray:
        """The vector of data that the next v comes from, which is usually the newest u.

        A cycle whose first column is x starts from b − Ax itself (§4.2 of the refinement paper).
        Its u₂ has lost the residual's part along Ax, which is not small when λ > 0.
        """
        cycle = self.cycle
        if self.columns == 0 or self.state.iteration > cycle.cycle_start + 1:
            return self.U.rows[-1]
        return self.U.combine(cycle.residual / (np.linalg.norm(cycle.residual) or 1), self.U.spare)

    def _new_column(self) -> np.ndarray:
        """Add the column, and return it as a vector of unknowns."""
        v, smooth = self.process.V.rows[-1], self.process.QV.rows[-1]
        if not self.method.takes_sparse:
            return smooth
        z = self.Z.spare
        self.Z.count += 1
        divisor = self.weights if self.method.power == 2 else np.sqrt(self.weights, out=z)
        np.divide(self.problem.analysis(v) if self.has_smooth else v, divisor, out=z)
        if not self.has_smooth:
            return self.problem.synthesis(z)
        if self.settings.tau is None:
            # The smooth and sparse columns share a coefficient, so their relative size must not
            # depend on the units. This is the paper's column in the units where Q has variance 1
            # and the first iterate peaks at 1.
            z *= self._prior_variance * self._typical_weight() ** (self.method.power / 2)
        return smooth + self.problem.synthesis(z)

    @cached_property
    def _prior_variance(self) -> float:
        """The mean of Q's diagonal, from a vector of random signs."""
        signs = noise(self.A.unknowns, seed=5, signs=True)
        return self.team.dot(signs, self.problem.Q(signs)) / self.A.unknowns.size

    def _typical_weight(self) -> float:
        """W² for an entry of the size that x was first found to have, and 1 until then."""
        assert self.problem.penalty is not None
        size = self.smoothing.first_scale
        return self.problem.penalty.typical_weight(size) if size else 1.0

    def _find_scale(self) -> None:
        """Take the size of x from the first column. W = I depends on units, so unless τ is given,
        replace it by the weight of an entry of that size."""
        state, z = self.state, self.Z.rows[-1]
        column = self.cycle.M[:, -1]
        if not column.any():
            return
        peak = self.team.peak(z + self.process.QV.rows[-1] if self.has_smooth else z)
        size = peak * np.linalg.norm(self.cycle.c) / np.linalg.norm(column)
        state.scale = self.smoothing.first_scale = float(size)
        if self.settings.tau is None and not self.has_smooth:
            self.weights[:] = weight = self._typical_weight()
            for array in (z, column):
                array *= weight ** (-self.method.power / 2)

    def _weigh(self, out: np.ndarray) -> float:
        assert self.problem.penalty is not None
        self.set_tau()
        return self.problem.penalty.weigh(self.x, self.state.tau, out)

    def _is_exact(self) -> bool:
        if self.columns == 0:
            return False
        assert isinstance(self.process, GolubKahan)
        M, T = self.cycle.M, self.process.triangle.T
        exact = is_exact(self.state, T[-1, -1] * M[-1, -1], self.cycle.y, np.abs(M).max())
        return self.team.any(exact)

    def _open(self, opening: restarts.Opening) -> None:
        cycle, columns = self.cycle, opening.M.shape[1]
        cycle.M, cycle.c, cycle.y = opening.M, opening.c, np.ones(columns)
        cycle.offset, cycle.cycle_start = int(opening.offset), self.state.iteration
        cycle.lambdas = np.zeros(0)
        self.process.clear()
        if self.method.takes_sparse:
            self.Z.count = 0
            self.Z.spare[:] = self.x
            self.Z.count = cycle.offset + columns

    def _open_with_x(self) -> None:
        self._open(restarts.begin_with_guess(self.U, self.problem.forward(self.x), self.problem.b))

    def _next_cycle(self) -> None:
        self.last_cycle[:] = self.x
        self.weights[:] = self._work
        self._open(restarts.afresh(self.U, self.cycle))
