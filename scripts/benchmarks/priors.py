"""Which prior suits which object: the relative error with nothing set but σ, on images of 64 × 64
under 2% noise. The blur is a Gaussian of sd 1.5, and the scan has 24 angles."""

from collections.abc import Iterator

import numpy as np

import distflex

from .common import table
from .problems import blur, ellipses, gaussian, observe, radon, spikes

PRIORS = {
    "`[smooth]`": {"smooth": True},
    "ℓ1": {"sparse": True},
    "Haar": {"sparse": {"wavelet": {"name": "haar"}}},
    "db4": {"sparse": {"wavelet": {"name": "db4"}}},
    "TV": {"sparse": {"total_variation": True}},
    "TV, ≥ 0": {"sparse": {"total_variation": True, "lower": 0}},
}


def objects(rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    y, x = np.mgrid[:64, :64] / 64
    bumps = rng.uniform([0.2, 0.2, 0.04], [0.8, 0.8, 0.12], (8, 3))
    yield "Points", spikes((64, 64), 40, rng)
    yield "Flat shapes", ellipses(64, rng)
    yield "Smooth bumps", sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / w**2) for a, b, w in bumps)


def rows() -> Iterator[list]:
    rng = np.random.default_rng(3)
    for name, truth in objects(rng):
        for kind, A in (("blurred", blur(gaussian(1.5), (64, 64))), ("scanned", radon(64, 24))):
            case = observe(name, A, truth, 0.02, rng)
            given = {"sigma": case.sigma, "truth": truth, "grid": {"shape": truth.shape}}
            runs = [distflex.solve(case.A, case.b, **given, **prior) for prior in PRIORS.values()]
            marks = ["" if run.status == "converged" else " (unfinished)" for run in runs]
            errors = [f"{run.summary['error']:.3f}" for run in runs]
            yield [f"{name}, {kind}", *map(str.__add__, errors, marks)]


def report() -> None:
    table(["Object", *PRIORS], rows())
