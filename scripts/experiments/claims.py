"""Experiments, and the criteria that decide a claim. A criterion writes its own wording."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

# Two errors within this factor are similar, and further apart clearly different.
MARGIN = 1.1
# The weights as the papers define them, in place of the relative default.
LITERAL_TAU = "sparse.tau=1e-10"
IN_PIXELS = f"{LITERAL_TAU} sparse.wavelet=false"
# Every other run goes on to the experiment's last iteration.
STOPPED = "solver.stop_early=true"


@dataclass(frozen=True)
class Figure:
    name: str
    value: float

    def __str__(self) -> str:
        return f"{self.name} {self.value:.4g}".strip()


@dataclass(frozen=True)
class Check:
    wording: str
    passed: bool


@dataclass(frozen=True)
class Run:
    """One method's relative error at each iteration, and its last iterate."""

    label: str
    errors: np.ndarray
    solution: np.ndarray
    sparse: np.ndarray | None
    truth: np.ndarray

    @property
    def best(self) -> Figure:
        return Figure(f"{self.label} best", self.errors.min())

    @property
    def last(self) -> Figure:
        return Figure(f"{self.label} last", self.errors[-1])

    @property
    def best_at(self) -> Figure:
        return Figure(f"{self.label} best at", int(self.errors.argmin()) + 1)


Runs = Mapping[str, Run]


@dataclass(frozen=True)
class Experiment:
    """`shared` and each of `runs` are `--set` values, separated by spaces. A claim holds if all
    of its checks pass. `name` is the name of its picture. `eta` multiplies the noise's exact norm,
    and `causes` says why a claim fails."""

    name: str
    example: str
    iterations: int
    shared: str
    runs: Mapping[str, str]
    claims: Mapping[str, Callable[[Runs], Sequence[Check]]]
    eta: float = 1.01
    causes: Mapping[str, str] = field(default_factory=dict)


def methods(*names: str, also: str = "", label: str = "") -> dict[str, str]:
    """A run of each method, named after it and the label."""
    return {f"{name} {label}".strip(): f"solver.method={name} {also}" for name in names}


def below(a: Figure, b: Figure, factor: float = 1.0) -> Check:
    return Check(f"{a} < {_times(factor)}{b}", bool(a.value < factor * b.value))


def above(a: Figure, b: Figure, factor: float = 1.0) -> Check:
    return Check(f"{a} > {_times(factor)}{b}", bool(a.value > factor * b.value))


def near(a: Figure, target: float, distance: float) -> Check:
    return Check(f"{a} within {distance:g} of {target:g}", bool(abs(a.value - target) <= distance))


def similar(a: Figure, b: Figure) -> Check:
    low, high = sorted((a.value, b.value))
    return Check(f"{a} ≈ {b}", bool(high < MARGIN * low))


def stable(run: Run) -> Check:
    return below(run.last, Figure("best", run.best.value), MARGIN)


def semiconverges(run: Run) -> Check:
    return above(run.last, Figure("best", run.best.value), MARGIN)


def _times(factor: float) -> str:
    return "" if factor == 1 else f"{factor:g} × "
