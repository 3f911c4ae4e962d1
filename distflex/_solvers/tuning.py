"""The constants of `lo-cir`. None has a unit; docs/methods.md says how they were chosen."""

from dataclasses import dataclass


@dataclass
class Tuning:
    # Coherence κ is the curvature of ‖Ax‖² along the first step over that of one column. Where
    # it is high, as in a blur, entries sort themselves out slowly, and λ must wait for them.
    most_coherence: float = 50.0
    # μ = mu · (curvature along the last step) / κ^mu_power.
    mu: float = 2.0
    mu_power: float = 1.0
    # H = 1 + brightness · κ^brightness_power · (2 − p) · |Aᵀb| / max|Aᵀb|.
    brightness: float = 15.0
    brightness_power: float = 0.0
    # λ starts at this fraction of the value that makes x zero.
    start: float = 0.2
    # It falls by exp(−speed/√κ) an iteration, within these bounds ...
    speed: float = 1.2
    fastest: float = 0.6
    slowest: float = 0.98
    # ... by no more than (noise level / misfit)^braking ...
    braking: float = 0.5
    # ... and to no less than pull·√κ·max|Aᵀr|.
    pull: float = 0.08
    # τ/max|x| falls to this multiple of the relative step.
    tau_pace: float = 0.01


TUNING = Tuning()
