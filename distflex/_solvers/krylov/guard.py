"""Keeping a Krylov method out of the noise when σ is missing or too small. The procedure is ours.

1. A run is *suspect* when its misfit has all but stopped falling, or its solution keeps growing.
   That does not prove that it fits noise: its basis adapts to b, and so fits far more modes than it
   has columns.
2. So a suspect run measures the noise in the data, by `projected/floor.py`. It does so at iteration
   16, each time that the count has grown fourfold, and when it meets its target or ends.
3. If the noise is clearly above σ, or there is no σ, the measured level overrules it
   (`chooser.py`). The discrepancy principle then goes on at that level.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..._notes import WarningNote
from ..._parallel.basis import Basis
from ..._parallel.random import noise
from ..problem import Problem, Settings
from ..projected.floor import NoiseFloor, SpectrumBounds, find_floor
from ..space import Space
from ..state import Stop, stored_as
from ..stopping import proposed_stop

# A misfit this little above the target has met it. The secant rule comes no closer.
TARGET_TOLERANCE = 1e-4
# The records of fewer iterations than this show no trend.
FEWEST_ITERATIONS = 4
# The count of iterations grows by this factor between measurements, which bounds their cost.
MEASUREMENT_SPACING = 4
# A solution that has grown by this factor over the last two thirds of the run is suspect.
SUSPECT_GROWTH = 1.15
# So is a misfit that has fallen by less than this factor over the last half.
SLOW_FALL = 1.3

# A measurement takes as many Lanczos steps as the run has iterations, but at least this many.
FEWEST_LANCZOS_STEPS = 48
# It looks for the floor after this many steps, and whenever they have doubled.
FIRST_LOOK = 8
# It keeps at most this many numbers (16 MB) to reorthogonalise against.
KEPT_NUMBERS = 2**21
# It has broken down when a new vector's norm is this fraction of the largest diagonal entry.
BREAKDOWN = 1e-14
# The seed of the white noise.
SEED = 7

# Noise is being amplified if the undamped solution is this many times as long as GCV's ...
AMPLIFIED = 1.5
# ... or, where fewer than this many modes beyond GCV's show it ...
ENOUGH_NOISE_MODES = 6
# ... this many times as long, since a few modes of exact data can look like noise.
GROSSLY_AMPLIFIED = 100
# Exact data can be white from the first mode on. So a floor is acted on only below this fraction
# of the data ...
TRUSTED_NOISE_SHARE = 0.35
# ... and gets a warning below this one.
SUSPECTED_NOISE_SHARE = 0.9
# The floor still holds a little signal, so it must exceed σ by this factor to overrule it.
SIGMA_MARGIN = 1.05
# A floor within this factor of σ confirms that the data are noisy, and needs no other evidence.
PLAUSIBLE_SIGMA_ERROR = 2


@dataclass
class NoiseMeasurements:
    last_iteration: int = stored_as("reviewed_at", 0)  # at which the noise was measured
    target_met: bool = False
    doubtful_sigma: float = stored_as("noise_suspected", 0.0)  # measured, but not acted on


class GuardedSpace(Space):
    """A subclass records each iterate's norm in the history, as `size`."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._measurements = self.state.keep(NoiseMeasurements())
        self._is_penalised = self.method.penalty != "none"
        self._is_watched = self._is_at_risk() and bool(settings.stop_rules)

    def next_cycle(self, agreed: Mapping[str, float]) -> None:
        """Restart, if the method does."""

    def start_again(self) -> None:
        """Forget a flexible basis, whose weights have come from iterates that fit the noise."""
        raise NotImplementedError

    def proposals(self) -> dict[str, float]:
        is_met = self.state.residual <= (1 + TARGET_TOLERANCE) * self.target
        mine = {"target_met": is_met and self.problem.noise_known, "suspect": self._is_suspect()}
        return super().proposals() | mine

    def restart(self, agreed: Mapping[str, float]) -> None:
        super().restart(agreed)
        state = self.state
        stop = state.stop
        target_met = bool(agreed["target_met"])
        has_converged = stop is not None and stop.status == "converged"
        is_due = self._measurement_is_due(is_ending=has_converged or target_met)
        if not (is_due and agreed["suspect"]):
            self._measurements.target_met |= target_met
            self.next_cycle(agreed)
            return

        # The measurement may be interrupted, and must then leave a state that can go on.
        state.stop = None
        state.products = self.A.products
        self.next_cycle(agreed)
        with self.uncounted():
            self._judge_sigma(fell_short=has_converged and not target_met)
        self._measurements.last_iteration = state.iteration
        self._measurements.target_met = target_met
        if self.chooser.is_overruled:
            stop = self._aim_at_new_target(stop)
        state.stop = stop

    def notes(self) -> list[str]:
        if self.chooser.is_overruled:
            return self.chooser.notes(self.problem.noise_known)
        doubtful_sigma = self._measurements.doubtful_sigma
        if doubtful_sigma:
            text = (
                f"The data look like noise with a sigma of about {doubtful_sigma:.3g}, "
                "which this solution would amplify. Unless they are exact, set data.sigma."
            )
            return [WarningNote(text)]
        was_suspect = self._measurements.last_iteration > 0
        if was_suspect and not self._is_penalised and not self.problem.noise_known:
            return [
                "With no sigma and no prior, this is plain least squares, which here amplifies any "
                "noise in the data. Unless they are exact, set data.sigma."
            ]
        return []

    def _is_at_risk(self) -> bool:
        """Whether a wrong or missing σ could lead this method into the noise."""
        settings = self.settings
        if not self._is_penalised:
            return "discrepancy" in settings.stop_rules or not self.problem.noise_known
        if self.problem.noise_known:
            return settings.rule in ("discrepancy", "secant")
        return settings.rule in ("gcv", "wgcv") and not self.method.takes_sparse

    def _is_suspect(self) -> bool:
        k = self.state.iteration
        if not self._is_watched or not self.chooser.may_overrule:
            return False
        if self._measurements.target_met or k < FEWEST_ITERATIONS:
            return False
        sizes = self.state.history["size"]
        if not self.problem.noise_known:
            return sizes[-1] >= SUSPECT_GROWTH * sizes[k // 3]
        misfits = self.state.history["residual_norm"]
        if misfits[k // 2 - 1] <= SLOW_FALL * misfits[-1]:
            return True
        # The solution grows faster than the misfit falls: the run is past the L-curve's corner.
        return sizes[-1] * misfits[-1] >= SUSPECT_GROWTH * sizes[k // 3] * misfits[k // 3]

    def _measurement_is_due(self, is_ending: bool) -> bool:
        """Whether a suspect run should measure the noise now."""
        k = self.state.iteration
        if k >= self.settings.max_iterations:
            # A flexible method would need further iterations to act on what is found.
            return not self.method.takes_sparse
        last = max(self._measurements.last_iteration, FEWEST_ITERATIONS)
        return is_ending or k >= MEASUREMENT_SPACING * last

    def _judge_sigma(self, fell_short: bool) -> None:
        """Measure the noise, and overrule σ if need be. `fell_short` says that the run has
        converged to a misfit above its target."""
        problem = self.problem
        data_norm = self.team.norm(problem.b)
        floor = self._measure(max(self.state.iteration, FEWEST_LANCZOS_STEPS))
        if floor is None:
            return

        root_count = problem.observations**0.5
        noise_share = floor.sigma * root_count / data_norm
        is_amplified = self._amplifies_noise(floor)
        overrules = is_amplified and noise_share <= TRUSTED_NOISE_SHARE
        doubtful_sigma = 0.0
        if problem.noise_known:
            overrules = self._contradicts_sigma(floor, overrules, fell_short)
        elif is_amplified and noise_share <= SUSPECTED_NOISE_SHARE:
            doubtful_sigma = floor.sigma
        target = max(self.settings.eta * floor.sigma * root_count, floor.gcv_misfit)
        if not overrules or target >= data_norm:
            target = 0.0
        # Every rank must take the same decision.
        target, doubtful_sigma = self.team.broadcast((target, doubtful_sigma))
        self.chooser.overrule(float(target))
        self._measurements.doubtful_sigma = float(doubtful_sigma)

    def _amplifies_noise(self, floor: NoiseFloor) -> bool:
        is_projected_gcv = self._is_penalised and not self.problem.noise_known
        if is_projected_gcv and self.state.residual >= floor.gcv_misfit:
            return False  # It fits no more than GCV on the whole problem would.
        if floor.noise_modes >= ENOUGH_NOISE_MODES:
            return floor.amplification >= AMPLIFIED
        return floor.amplification >= GROSSLY_AMPLIFIED

    def _contradicts_sigma(self, floor: NoiseFloor, is_trusted: bool, fell_short: bool) -> bool:
        """Whether the floor is believable, and above the job's σ. In whitened data, that is 1."""
        eta = self.settings.eta
        is_plausible = fell_short or floor.sigma <= PLAUSIBLE_SIGMA_ERROR * eta
        if not (is_trusted or is_plausible):
            return False
        is_clearly_above = floor.sigma > SIGMA_MARGIN * eta * np.exp(2 * floor.relative_error)
        return is_clearly_above or self.target < floor.gcv_misfit

    def _measure(self, steps: int) -> NoiseFloor | None:
        """Run Lanczos's process on b and on white noise, for `steps` or until σ proves right."""
        problem = self.problem
        missing = self.A.data.size - problem.observations
        from_data = self._lanczos(problem.b, steps)
        from_white = self._lanczos(noise(self.A.data, seed=SEED, signs=True), steps)
        for data, white in zip(from_data, from_white, strict=True):
            largest_sigma, floor = self.team.broadcast(find_floor(data, white, missing))
            if problem.noise_known and largest_sigma <= self.settings.eta:
                return None
        return floor

    def _lanczos(self, start: np.ndarray, steps: int) -> Iterator[SpectrumBounds]:
        """The spectrum of `start` under AQAᵀ, after 8, 16, 32, … steps and after the last."""
        A = self.A
        team = self.team
        kept = Basis(A.data, min(steps, KEPT_NUMBERS // A.data.size))
        squared_norm = team.dot(start, start)
        vector = start / squared_norm**0.5
        previous = A.data.zeros()
        diagonal: list[float] = []
        off_diagonal: list[float] = []
        coupling = 0.0
        for step in range(1, steps + 1):
            self.pause()
            if step == 1 or coupling > 0:
                following = A.forward(self.problem.Q(A.adjoint(vector)))
                diagonal.append(team.dot(vector, following))
                following -= diagonal[-1] * vector + coupling * previous
                if kept.count < kept.capacity:
                    kept.spare[:] = vector
                    kept.count += 1
                overlaps = team.sum(kept.local_dots(following))[:-1]
                kept.combine(-overlaps, following, keep=1.0)
                norm = team.norm(following)
                has_broken_down = team.any(norm <= BREAKDOWN * max(diagonal))
                coupling = 0.0 if has_broken_down else norm
                off_diagonal.append(coupling)
                previous = vector
                vector = following / (norm or 1.0)
            if step == steps or (step >= FIRST_LOOK and step.bit_count() == 1):
                yield SpectrumBounds.of_lanczos(
                    np.array(diagonal), np.array(off_diagonal), squared_norm
                )

    def _aim_at_new_target(self, stop: Stop | None) -> Stop | None:
        """Returns why the run stops now, if it does."""
        if stop is not None and stop.status == "converged":
            stop = None
        if self.method.takes_sparse:
            self.start_again()
            return stop
        # A plain Krylov basis already holds the answer, so solve this iteration again.
        for values in self.state.history.values():
            del values[self.state.iteration - 1 :]
        self.update(self.project())
        return self.team.broadcast(proposed_stop(self)) or stop
