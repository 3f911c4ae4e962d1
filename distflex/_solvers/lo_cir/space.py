"""`lo-cir`, locally optimal CIR: the best point in the span of a new column, the last step and x.

    z = ℓS(Aᵀr − λW²x) + (√(S/S′) − 1)Δ          r = b − Ax,  S = 1/(μD + λHW²)
    y minimises ‖r − A[z Δ x]y‖² + λ‖W(x + [z Δ x]y)‖², and again with W taken at the result
    Δ = [z Δ x]y,   x += Δ

Each solve minimises a majorant, so at a fixed λ and τ the objective never rises. The images of Δ
and x are known, so an iteration costs two products. D and H are in `curvature.py`. S′ is the last
iteration's S, so the second term of z rescales the last step for entries that grew or shrank; ℓ
adapts to keep z's coefficient near 1, where that term has its intended size.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._kernels import kernels
from ..gap import SmoothTerms, certify
from ..problem import Problem, Settings
from ..projected.problem import EPS, Diagonal
from ..space import Space, ratio, require_finite
from . import curvature
from .coupled import Coupled
from .iterate import WINDOW, Iterate, Measures
from .pace import make_pacer
from .smooth_part import SmoothBlock, residual_norm
from .threshold import Threshold
from .tuning import TUNING


class LocalSpace(Space):
    tau_floor, tau_pace = 1e-8, TUNING.tau_pace
    window = WINDOW
    keeps_bounds = True
    loose_gap = 0.25  # `findings` measures the gap, and one above this gets a note.

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        assert problem.penalty is not None
        unknowns, data = self.A.unknowns, self.A.data
        self.penalty = problem.penalty
        self.Z = self.state.basis("Z", unknowns, 3, 3)  # z, Δ, x
        self.AZ = self.state.basis("AZ", data, 4, 4)  # their images, and r
        self.z, self.step, self.x = self.Z.rows
        self.r = self.AZ.rows[3]
        self.weights = self.state.vector("weights", unknowns)
        self.last_weights = self.state.vector("last_weights", unknowns)
        self.D, self.H = self.state.vector("D", unknowns), self.state.vector("H", unknowns)
        self.measures = self.state.keep(Measures())
        self.smooth = None
        if settings.alpha is not None:
            self.smooth = SmoothBlock(problem, settings, self.chooser, self.state, self.AZ.rows)
        iterate = self.iterate = Iterate(
            *(problem, settings, self.penalty, self.chooser, self.state),
            *(self.smoothing, self.measures, self.x, self.weights, self.D),
        )
        self.pacer = Threshold(iterate) if settings.lam == "threshold" else make_pacer(iterate)
        self.coupled = None
        if self.penalty.differences or (self.penalty.bounds and self.keeps_bounds):
            self.coupled = Coupled(problem, self.penalty, self.weights)
            self.tau_floor, self.tau_pace = TUNING.coupled_floor, TUNING.coupled_pace
            self.smoothing.tau_ratio = TUNING.coupled_start
        self._trial = unknowns.zeros()
        self._extremes = (0.0, 0.0)
        self._extra, self._image_norms = np.zeros(0), np.zeros(3)
        self._drifted, self._gap = False, 0.0

    def start(self) -> None:
        self.r[:] = self.problem.b
        self.pacer.start(self.pause)

    def expand(self) -> None:
        state, z = self.state, self.z
        self.problem.adjoint(self.r, z)
        if self.iterate.is_first:
            self._first_column()
            return
        self._extra = self.pacer.measure(z)
        mu = TUNING.mu * self.measures.curvature / self.measures.coherence
        if self.coupled is None:
            vectors = (self.Z.rows, self.weights, self.D, self.H, self.last_weights)
            numbers = (state.lam, mu, self.pacer.damping, self.measures.length)
            self._extremes = kernels.descent_column(*vectors, *numbers)
        else:
            mu = TUNING.coupled_mu * self.measures.curvature * self.D
            free = self.coupled.free_pull(z, self.x)
            # The infinite slope says that the pull sets no floor to λ here.
            self._extremes = (float(np.max(free * free / self.D, initial=0.0)), np.inf)
            self.coupled.column(z, self.x, mu, state.lam, self.pacer.damping, state.tau)
        self.problem.forward(z, self.AZ.rows[0])

    def project(self) -> np.ndarray:
        team, state = self.team, self.state
        beside = np.zeros(0) if self.smooth is None else self.smooth.expand()
        local = self._local_majorant(self.x) | {"images": self.AZ.local_gram(None)}
        sums = team.sums(**local, smooth=beside, pacer=self._extra)
        for values in sums.values():
            require_finite(values)
        images = sums["images"]
        self._image_norms = np.sqrt(images.diagonal()[:3])
        with team.clock("projected"):
            misfit = None
            if self.smooth is not None:
                images, misfit = self.smooth.eliminate(images, sums["smooth"])
            elif "springs" in sums:
                misfit = partial(residual_norm, images)
            self.pacer.prepare(sums["pacer"])

        def solve(majorant: Mapping[str, np.ndarray], start: np.ndarray) -> np.ndarray:
            with team.clock("projected"):
                gram, both = majorant["gram"], images + majorant.get("springs", 0.0)
                fit = (both[:3, :3], both[3, :3], both[3, 3])
                form = Diagonal.of_grams(*fit, gram, gram[2], self.problem.observations)
                form.misfit = misfit
                state.lam = self.pacer.choose(form)
                y = form.solve(state.lam)
            if self.coupled is None:
                return y
            hessian, pull = images[:3, :3] + state.lam * gram, images[3, :3] - state.lam * gram[2]
            return self.coupled.shorten(
                self.Z.rows, start, y, lambda y: y @ (hessian @ y / 2 - pull)
            )

        first = solve(sums, np.zeros(3))
        trial = self.Z.combine(first + _X, self._trial)
        self._weigh(trial, state.tau)
        return solve(team.sums(**self._local_majorant(trial)), first)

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
        sums = self.team.sums(
            moved=moved,
            size=size,
            scaled=scaled,
            curved=moved_image @ moved_image,
            squared=r @ r,
            sparse=sparse,
            error=self.local_error(),
            freedom=self.pacer.local_freedom(),
            fit=fitted @ fitted,
        )
        measures, squared, sparse = self.measures, sums["squared"], sums["sparse"]
        state.residual = squared**0.5
        self._follow_drift(y, sums["curved"] ** 0.5, sums["fit"] ** 0.5)
        if self.iterate.is_first:
            self.last_weights[:] = self.weights
        else:
            length = measures.length * min(max(y[0], 0.25), 4.0) ** TUNING.adapt
            measures.length = min(max(length, TUNING.shortest), 1e6)
        if sums["scaled"] > 0 and sums["curved"] > 0:
            measures.curvature = sums["curved"] / sums["scaled"]
        # A sparse part that is dying away has settled once it is far below its first size.
        step = ratio(sums["moved"], max(sums["size"], (1e-6 * self.smoothing.first_scale) ** 2))
        # The gain is how far the objective fell, with both iterates judged at the new λ and α.
        before = [measures.squared, measures.smooth, measures.sparse]
        factors = np.array([0.5, state.alpha / 2, state.lam])
        state.record(gain=factors @ np.subtract(before, [squared, smooth, sparse]))
        measures.squared, measures.smooth, measures.sparse = squared, smooth, sparse
        measures.smooth_step = smooth_step
        self.conclude(max(step, smooth_step), smooth, sparse, sums["error"])
        self.pacer.review(sums["freedom"])

    def parts(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        return None if self.smooth is None else self.smooth.field(), self._within_bounds()

    def admits_prior(self) -> bool:
        return self.penalty.bounds is None or self.penalty.bounds.holds_zero

    def measure_pull(self, out: np.ndarray) -> SmoothTerms | None:
        """Put Aᵀr in `out`, and return what a smooth part adds to the duality gap."""
        self.A.adjoint(self.r, out)
        terms = None if self.smooth is None else self.smooth.terms(out)
        out[:] = self.problem.analysis(out)
        return terms

    def findings(self) -> dict[str, Any]:
        x = self._within_bounds()
        is_moved = self.penalty.bounds is not None and self.team.any(np.any(x != self.x))
        found = certify(self, x, None if is_moved else self.measure_pull)
        self._gap = found.get("duality_gap", 0.0)
        return found

    def notes(self) -> list[str]:
        notes, stop = self.chooser.notes(self.problem.noise_known), self.state.stop
        if stop is not None and stop.status != "interrupted" and self._gap > self.loose_gap:
            notes.append(
                f"The objective may be up to {100 * self._gap:.2g}% above its minimum. For an "
                "exact answer, leave out solver.method and solver.stop_rules, and raise "
                "solver.max_iterations if that was reached."
            )
        return notes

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

    def sparse_variances(self) -> np.ndarray:
        return 1 / (self.state.lam * self.weights)

    def effects(self) -> np.ndarray | None:
        return self.pacer.effects()

    def proposals(self) -> dict[str, float]:
        pull, slope = self._extremes
        found = {"pull": pull, "slope": slope, "violation": self.pacer.violation}
        return super().proposals() | found | self.pacer.doubts() | {"drifted": self._drifted}

    def restart(self, agreed: Mapping[str, float]) -> None:
        super().restart(agreed)
        self.measures.pull, self.measures.slope = agreed["pull"] ** 0.5, agreed["slope"]
        self.measures.violation = agreed["violation"]
        self.state.scale = max(self.state.scale, self.pacer.least_scale())
        self.pacer.resolve(agreed)
        if agreed["drifted"]:
            self._refresh_images()

    def _follow_drift(self, y: np.ndarray, step_image: float, image: float) -> None:
        """Bound the rounding errors in the images of Δ and x. They come to matter when the steps
        are mere rounding, or x dies away, and the next solve would then exploit them."""
        in_step, in_x = self.measures.step_drift, self.measures.x_drift
        shared = abs(y[1]) * in_step + EPS * float(np.abs(y) @ self._image_norms)
        in_step, in_x = shared + abs(y[2]) * in_x, shared + abs(1 + y[2]) * in_x + EPS * image
        self.measures.step_drift, self.measures.x_drift = float(in_step), float(in_x)
        self._drifted = in_step > _MOST_DRIFT * step_image or in_x > _MOST_DRIFT * image

    def _refresh_images(self) -> None:
        self.problem.forward(self.step, self.AZ.rows[1])
        self.r += self.AZ.rows[2]
        self.r -= self.problem.forward(self.x, self.AZ.rows[2])
        self.measures.step_drift = self.measures.x_drift = 0.0

    def _within_bounds(self) -> np.ndarray:
        """x less the stretch of the bounds' springs, which is of the order of τ."""
        problem, bounds = self.problem, self.penalty.bounds
        if bounds is None:
            return self.x
        return problem.coefficients(bounds.clip(problem.synthesis(self.x)))

    def _local_majorant(self, at: np.ndarray) -> dict[str, np.ndarray]:
        """This rank's part of the small matrices of the penalty and the bounds."""
        if self.coupled is None:
            return {"gram": self.Z.local_gram(self.weights)}
        springs = self.coupled.local_springs(self.Z.rows, at)
        return {
            "gram": self.coupled.local_gram(self.Z.rows, self.state.scale or 1.0),
            "springs": springs,
        }

    def _weigh(self, x: np.ndarray, tau: float) -> float:
        return self.penalty.weigh(x, tau, self.weights, self.pacer.omega, self.pacer.pace.relief)

    def _first_column(self) -> None:
        """A scaled gradient, which also measures the size of x, of λ and of A's coherence."""
        state, team, z, image = self.state, self.team, self.z, self.AZ.rows[0]
        self._extra = self.pacer.measure(z)
        pull = curvature.brightness(self.penalty.groups, z, self.H, team, self.pacer.omega)
        z /= self.D
        self.problem.forward(z, image)
        scaled, curved = team.sum([z @ (self.D * z), image @ image])
        coherence = float(np.clip(curved / (scaled or 1.0), 1.0, TUNING.most_coherence))
        state.scale = team.peak(z) * scaled / curved if curved > 0 else 0.0
        self.exhausted = state.scale == 0
        self.smoothing.first_scale = state.scale
        self.measures.coherence = self.measures.curvature = coherence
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
