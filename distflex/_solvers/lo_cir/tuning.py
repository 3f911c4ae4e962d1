"""The constants of `lo-cir`. None has a unit; docs/methods.md says how they were chosen."""

from dataclasses import dataclass


@dataclass
class Tuning:
    # Coherence κ is the curvature of ‖Ax‖² along the first step over that of one column. Where
    # it is high, as in a blur, entries sort themselves out slowly, and λ must wait for them.
    most_coherence: float = 50.0
    # μ = mu · (curvature along the last step) / κ.
    mu: float = 4.0
    # H = 1 + brightness · (2 − p) · |Aᵀb| / max|Aᵀb|.
    brightness: float = 7.5
    # The gradient step in a column grows by this power of the last column's coefficient.
    adapt: float = 0.5
    # It stays above this, or the column would be the last step alone.
    shortest: float = 2e-3
    # λ starts at this fraction of the value that makes x zero.
    start: float = 0.1
    # It falls by exp(−speed/√κ) an iteration, within these bounds, by no more than the ratio of
    # the noise level to the misfit ...
    speed: float = 1.2
    fastest: float = 0.6
    slowest: float = 0.98
    # ... and to no less than pull·√κ·max|Aᵀr|.
    pull: float = 0.09
    # τ/max|x| falls to this multiple of the relative step.
    tau_pace: float = 0.01
    # With total variation or bounds, μ is this fraction of the curvature along the last step, ...
    coupled_mu: float = 0.15
    # ... and τ/max|x| falls from `start` to `pace` times the relative step, down to `floor`.
    coupled_start: float = 1e-3
    coupled_pace: float = 0.1
    coupled_floor: float = 1e-8
    # The λ that flattens an image is far above any useful one, so this takes the place of `start`.
    variation_start: float = 0.01


TUNING = Tuning()
