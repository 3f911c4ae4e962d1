"""`lo-cir`, locally optimal CIR: the best point in the span of a new column, the last step and x.

    z = ℓS(Aᵀr − λW²x) + (√(S/S′) − 1)Δ          r = b − Ax,  S = 1/(μD + λHW²)
    y minimises ‖r − A[z Δ x]y‖² + λ‖W(x + [z Δ x]y)‖², and again with W taken at the result
    Δ = [z Δ x]y,   x += Δ

Each solve minimises a majorant, so at a fixed λ and τ the objective never rises. The images of Δ
and x are known, so an iteration costs two products. D and H are in `scaling.py`. S′ is the last
iteration's S, so the second term of z rescales the last step for entries that grew or shrank; ℓ
adapts to keep z's coefficient near 1, where that term has its intended size.
"""

from collections.abc import Sequence

import numpy as np

from .._kernels import kernels
from .._projected.problem import EPS, Diagonal
from . import scaling
from .descent import make_pacer
from .problem import Problem, Settings
from .smooth import SmoothBlock
from .space import Space, ratio, require_finite
from .threshold import Threshold
from .tuning import TUNING


class LocalSpace(Space):
    tau_floor, tau_pace = 1e-8, TUNING.tau_pace
    window = 10

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        assert problem.penalty is not None
        unknowns, data = self.A.unknowns, self.A.data
        self.penalty = problem.penalty
        self.Z = self.basis("Z", unknowns, 3, 3)  # z, Δ, x
        self.AZ = self.basis("AZ", data, 4, 4)  # their images, and r
        self.z, self.step, self.x = self.Z.rows
        self.r = self.AZ.rows[3]
        self.weights = self.vector("weights", unknowns)
        self.last_weights = self.vector("last_weights", unknowns)
        self.D, self.H = self.vector("D", unknowns), self.vector("H", unknowns)
        self.smooth = None if settings.alpha is None else SmoothBlock(self)
        self.pacer = Threshold(self) if settings.lam == "threshold" else make_pacer(self)
        self._trial = unknowns.zeros()
        self._extremes = (0.0, 0.0)
        self._extra, self._image_norms = np.zeros(0), np.zeros(3)
        self._drifted = False

    def start(self) -> None:
        self.r[:] = self.problem.b
        self.pacer.start()

    def expand(self) -> None:
        state, z = self.state, self.z
        self.problem.adjoint(self.r, z)
        if state.iteration == 1:
            self._first_column()
            return
        self._extra = self.pacer.measure(z)
        mu = TUNING.mu * state.memory["curvature"] / state.memory["coherence"]
        vectors = (self.Z.rows, self.weights, self.D, self.H, self.last_weights)
        numbers = (state.lam, mu, self.pacer.damping, state.memory["length"])
        self._extremes = kernels.descent_column(*vectors, *numbers)
        self.problem.forward(z, self.AZ.rows[0])

    def project(self) -> np.ndarray:
        team, state = self.team, self.state
        beside = np.zeros(0) if self.smooth is None else self.smooth.expand()
        local = [self.AZ.local_gram(None).ravel(), self.Z.local_gram(self.weights).ravel()]
        sums = team.sum(np.concatenate([*local, beside, self._extra]))
        require_finite(sums)
        images, gram = sums[:16].reshape(4, 4), sums[16:25].reshape(3, 3)
        self._image_norms = np.sqrt(images.diagonal()[:3])
        with team.clock("projected"):
            misfit = None
            if self.smooth is not None:
                images, misfit = self.smooth.eliminate(images, sums[25 : 25 + len(beside)])
            self.pacer.prepare(sums[25 + len(beside) :])

        def solve(gram: np.ndarray) -> np.ndarray:
            with team.clock("projected"):
                fit = (images[:3, :3], images[3, :3], images[3, 3])
                form = Diagonal.of_grams(*fit, gram, gram[2], self.problem.observations)
                form.misfit = misfit
                state.lam = self.pacer.choose(form)
                return form.solve(state.lam)

        trial = self.Z.combine(solve(gram) + _X, self._trial)
        self._weigh(trial, state.tau)
        return solve(team.sum(self.Z.local_gram(self.weights)))

    def update(self, y: np.ndarray) -> None:
        state, (image, moved_image, fitted, r) = self.state, self.AZ.rows
        moved, size, self.peak, scaled = kernels.descent_step(self.Z.rows, y, self.D)
        moved_image *= y[1]
        moved_image += y[0] * image + y[2] * fitted
        fitted += moved_image
        r -= moved_image
        smooth_step, smooth = (0.0, 0.0) if self.smooth is None else self.smooth.update(y)
        self.set_tau()
        sparse = self._weigh(self.x, state.tau)
        mine = [moved, size, scaled, moved_image @ moved_image, r @ r, sparse, self.local_error()]
        sums = self.team.sum([*mine, self.pacer.local_freedom(), fitted @ fitted]).tolist()
        moved, size, scaled, curved, squared, sparse, error, freedom, fit = sums
        state.residual = squared**0.5
        self._follow_drift(y, curved**0.5, fit**0.5)
        if state.iteration == 1:
            self.last_weights[:], state.memory["length"] = self.weights, 1.0
        else:
            length = state.memory["length"] * min(max(y[0], 0.25), 4.0) ** TUNING.adapt
            state.memory["length"] = min(max(length, TUNING.shortest), 1e6)
        if scaled > 0 and curved > 0:
            state.memory["curvature"] = curved / scaled
        # A sparse part that is dying away has settled once it is far below its first size.
        step = ratio(moved, max(size, (1e-6 * state.memory["first_scale"]) ** 2))
        # How far the objective fell, with both iterates judged at the new λ and α.
        before = [state.memory.get(name, 0.0) for name in ("squared", "smooth", "sparse")]
        factors = np.array([0.5, state.alpha / 2, state.lam])
        state.record(gain=factors @ np.subtract(before, [squared, smooth, sparse]))
        state.memory.update(squared=squared, smooth=smooth, sparse=sparse, smooth_step=smooth_step)
        self.conclude(max(step, smooth_step), smooth, sparse, error)
        self.pacer.review(freedom)

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        return None if self.smooth is None else self.smooth.field(), self.x

    def settled(self) -> bool:
        """Small steps may still be steady progress, which shows in the objective when the noise
        is low. So that must also have stopped falling, in units of the noise."""
        if not (super().settled() and self.pacer.arrived()):
            return False
        state, count = self.state, self.problem.observations
        rounding = (1e-14 * state.history["residual_norm"][0]) ** 2 / self.settings.tolerance
        noise = count if self.problem.noise_known else max(state.residual**2, rounding)
        allowed = self.settings.tolerance * max(noise, 1e-5 * state.history["objective"][-1])
        return sum(state.history["gain"][-self.window :]) <= allowed

    def proposals(self) -> list[float]:
        return [self.peak, *self._extremes, self.pacer.violation, self._drifted]

    def restart(self, agreed: Sequence[float]) -> None:
        super().restart(agreed)
        self.state.memory.update(pull=agreed[1] ** 0.5, slope=agreed[2], violation=agreed[3])
        self.state.scale = max(self.state.scale, self.pacer.least_scale())
        if agreed[4]:
            self._refresh_images()

    def _follow_drift(self, y: np.ndarray, step_image: float, image: float) -> None:
        """Bound the rounding errors in the images of Δ and x. They come to matter when the steps
        are mere rounding, or x dies away, and the next solve would then exploit them."""
        memory = self.state.memory
        in_step, in_x = memory.get("step_drift", 0.0), memory.get("x_drift", 0.0)
        shared = abs(y[1]) * in_step + EPS * float(np.abs(y) @ self._image_norms)
        in_step, in_x = shared + abs(y[2]) * in_x, shared + abs(1 + y[2]) * in_x + EPS * image
        memory.update(step_drift=float(in_step), x_drift=float(in_x))
        self._drifted = in_step > _MOST_DRIFT * step_image or in_x > _MOST_DRIFT * image

    def _refresh_images(self) -> None:
        self.problem.forward(self.step, self.AZ.rows[1])
        self.r += self.AZ.rows[2]
        self.r -= self.problem.forward(self.x, self.AZ.rows[2])
        self.state.memory.update(step_drift=0.0, x_drift=0.0)

    def _weigh(self, x: np.ndarray, tau: float) -> float:
        relief = self.state.memory.get("relief", 0.0)
        return self.penalty.weigh(x, tau, self.weights, self.pacer.omega, relief)

    def _first_column(self) -> None:
        """A scaled gradient, which also measures the size of x, of λ and of A's coherence."""
        state, team, z, image = self.state, self.team, self.z, self.AZ.rows[0]
        self._extra = self.pacer.measure(z)
        pull = scaling.brightness(self.penalty.groups, z, self.H, team, self.pacer.omega)
        z /= self.D
        self.problem.forward(z, image)
        scaled, curved = team.sum([z @ (self.D * z), image @ image])
        coherence = float(np.clip(curved / (scaled or 1.0), 1.0, TUNING.most_coherence))
        state.scale = team.peak(z) * scaled / curved if curved > 0 else 0.0
        self.exhausted = state.scale == 0
        state.memory.update(first_scale=state.scale, coherence=coherence, curvature=coherence)
        self.H *= TUNING.brightness * (2 - self.penalty.p)
        self.H += 1.0
        size = state.scale or 1.0
        self.weights[:] = self.penalty.typical_weight(size)
        self.pacer.begin(pull / (size * self.penalty.typical_weight(size)))
        if self.problem.guess is not None and not self.exhausted:
            self._take_guess(self.problem.coefficients(self.problem.guess))
        elif self.pacer.omega is not None:
            self._weigh(self.x, size)
        self.set_tau()

    def _take_guess(self, guess: np.ndarray) -> None:
        self.x[:] = guess
        self.r -= self.problem.forward(guess, self.AZ.rows[2])
        self.state.scale = self.team.peak(guess)
        self.set_tau()
        value = self._weigh(guess, self.state.tau)
        along, value = self.team.sum([self.r @ self.AZ.rows[2], value])
        # If the guess is the minimiser for some λ, this is that λ.
        self.pacer.resume_at(along / (self.penalty.p * value))


_X = np.array([0.0, 0.0, 1.0])
# At this relative error, the images of Δ and x are computed afresh.
_MOST_DRIFT = 1e-8
