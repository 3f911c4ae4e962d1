"""The search space of the published methods:  AZ = UM,  b − Ax₀ = Uc,  x = x₀ + Zy."""

from collections.abc import Sequence

import numpy as np

from .._kernels import kernels
from . import restarts
from .bidiagonal import bidiagonal_settled, is_exact
from .problem import Problem, Settings
from .processes import Arnoldi, GolubKahan, with_column
from .projection import Projection
from .space import Space, ratio, require_finite
from .stopping import lambda_settled


class KrylovSpace(Space):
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
        self.U = self.basis("U", self.A.data, columns + 2)
        process = GolubKahan if method.process == "golub-kahan" else Arnoldi
        self.process = process(self, self.U, columns + method.normal)
        self.has_smooth = method.takes_smooth or not method.takes_sparse
        self.x = self.vector("x", unknowns)
        if method.takes_sparse:
            self.Z = self.basis("Z", unknowns, columns + 1)
            self.weights = self.vector("weights", unknowns)
        if method.restart == "reweight":
            self.last_cycle = self.vector("last_cycle", unknowns)
        self.is_bidiagonal = settings.name in ("lsqr", "hybrid-lsqr")
        self._work = unknowns.zeros()
        self._projection = Projection(self)
        self._stuck = False

    @property
    def offset(self) -> int:
        """1 when the first row of Z is x₀."""
        return int(self.state.memory.get("offset", 0))

    @property
    def columns(self) -> int:
        return self.state.arrays["M"].shape[1]

    def start(self) -> None:
        problem, method = self.problem, self.method
        guess = None if problem.guess is None else problem.coefficients(problem.guess)
        if method.takes_sparse:
            self.weights[:] = 1.0
        if guess is not None and method.takes_sparse:
            self.x[:] = guess
            self.state.scale = self.state.memory["first_scale"] = self.team.peak(guess)
            self._weigh(self.weights)
        if guess is not None and method.penalty == "none":
            self.x[:] = guess
            restarts.begin(self, problem.b - problem.forward(guess), offset=method.takes_sparse)
        elif guess is not None and method.penalty == "WZy" and method.restart != "reweight":
            restarts.begin_with_guess(self)
        else:
            restarts.begin(self, problem.b)

    def expand(self) -> None:
        if self.state.memory.get("full"):
            return
        process, arrays = self.process, self.state.arrays
        if self.state.memory.get("descending"):
            process.clear()
            residual = self.U.combine(arrays["c"] - arrays["M"] @ arrays["y"], self.U.spare)
            self.problem.adjoint(residual, process.V.spare)
            process.V.count = 1
        elif not self.method.normal or process.V.count == 0:
            process.advance()
        if self.is_bidiagonal and self._is_exact():
            self.exhausted = True
            return
        self.A.forward(self._new_column(), self.U.spare)
        column = self.U.extend()
        require_finite(column)
        arrays["M"] = with_column(arrays["M"], column)
        arrays["c"] = np.append(arrays["c"], 0.0)
        if self.method.takes_sparse and self.state.scale == 0:
            self._find_scale()
        if self.method.normal:
            process.advance()
        self._stuck = column[-1] == 0 or process.dependent or self.columns >= self.A.unknowns.size
        # Under a weighted penalty the weights still have to settle, so those methods go on.
        self.exhausted = self._stuck and (self.method.penalty != "WZy" or self.state.scale == 0)

    def project(self) -> np.ndarray:
        with self.team.clock("projected"):
            self.state.arrays["y"] = self._projection.solve()
        return self.state.arrays["y"]

    def update(self, y: np.ndarray) -> None:
        state, work, sparse = self.state, self._work, 0.0
        if self.method.takes_sparse:
            self.Z.combine(np.append(np.ones(self.offset), y), work)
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
        sums = self.team.sum([moved, size, sparse, self.local_error()])
        self.conclude(ratio(sums[0], sums[1]), self._projection.smooth_norm, sums[2], sums[3])
        if "sparsity" in self.settings.stop_rules:
            count = np.count_nonzero(np.abs(self.x) >= 1e-3 * np.sqrt(sums[1]))
            state.record(nonzeros=self.team.sum([count])[0])

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        if not self.method.takes_sparse:
            return self.x, None
        if not self.has_smooth:
            return None, self.x
        y = self.state.arrays.get("y", np.zeros(0))
        return self.process.QV.combine(y, self.A.unknowns.zeros()), self.x

    def settled(self) -> bool:
        state = self.state
        if self.method.restart == "reweight":
            return state.history["step"][-1] <= self.settings.tolerance
        if self.is_bidiagonal and state.alpha > 0:
            return bidiagonal_settled(self, state.arrays["M"][-2:, -1], state.arrays["y"])
        return super().settled()

    def proposals(self) -> list[float]:
        due = self._stuck
        if self.method.restart != "never":
            cycle = self.state.history["lambda"][int(self.state.memory["cycle_start"]) :]
            due = due or self.columns >= self.settings.max_basis
            due = due or (bool(self.settings.rule) and lambda_settled(cycle))
        deficient = self.process.dependent or not self.state.arrays["M"][:, -1].any()
        return [self.peak, due, self._stuck, deficient]

    def restart(self, agreed: Sequence[float]) -> None:
        """A space that is stuck stays if it holds all the unknowns. Otherwise the Krylov process
        has run out short of the minimiser, and from then on v is Aᵀr, which always descends."""
        super().restart(agreed)
        state, memory, (_, due, stuck, deficient) = self.state, self.state.memory, agreed
        self._stuck = False
        if self.method.penalty != "WZy" or (state.stop and state.stop.status == "converged"):
            return
        if not due or memory.get("full"):
            return
        if self.method.restart == "reweight":
            self._next_cycle()
        elif self.columns >= self.A.unknowns.size and not deficient:
            memory["full"] = 1.0
        elif stuck and not memory.get("descending"):
            memory["descending"] = 1.0
            restarts.begin_with_guess(self)
        elif self.method.restart == "refine" and not memory.get("descending"):
            restarts.refine(self)
        else:
            restarts.correct(self)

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
            # The two share a coefficient, so their relative size must not depend on units.
            z *= ratio(*self.team.sum([smooth @ smooth, z @ z]))
        return smooth + self.problem.synthesis(z)

    def _find_scale(self) -> None:
        """Take the size of x from the first column. W = I depends on units, so unless τ is given,
        replace it by the weight of an entry of that size."""
        state, z = self.state, self.Z.rows[-1]
        column = state.arrays["M"][:, -1]
        if not column.any():
            return
        size = self.team.peak(z) * np.linalg.norm(state.arrays["c"]) / np.linalg.norm(column)
        state.scale = state.memory["first_scale"] = float(size)
        if self.settings.tau is None and not self.has_smooth:
            assert self.problem.penalty is not None
            self.weights[:] = weight = self.problem.penalty.typical_weight(size)
            for array in (z, column):
                array *= weight ** (-self.method.power / 2)

    def _weigh(self, out: np.ndarray) -> float:
        assert self.problem.penalty is not None
        self.set_tau()
        return self.problem.penalty.weigh(self.x, self.state.tau, out)

    def _is_exact(self) -> bool:
        arrays = self.state.arrays
        return self.columns > 0 and is_exact(
            self, arrays["T"][-1, -1], arrays["M"][-1, -1], arrays["y"], np.abs(arrays["M"]).max()
        )

    def _next_cycle(self) -> None:
        self.last_cycle[:] = self.x
        self.weights[:] = self._work
        restarts.afresh(self)
