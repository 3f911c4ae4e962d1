"""What each heuristic rule of the solvers earns. A rule is switched off by giving its constant a
neutral value, and the problems that it could affect are solved again. The figures are ratios to the
runs with every rule on: the geometric mean over the problems, and the worst of them.

The problems are small versions of the other benchmarks', and others on which nothing was tuned.
DISTFLEX_ABLATE may name some families of problems, such as "lasso scan", to run only those."""

import importlib
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from unittest import mock

import numpy as np

import distflex

from .common import table
from .problems import Problem, blur, ellipses, gaussian, observe, plumes, radon, spikes

# For each family of problems: the module in `_solvers`, the constant, and its neutral value.
RULES = {
    "lasso": [
        ("lo_cir.continuation", "LEAD", 0.0),
        ("lo_cir.continuation", "SLOWEST_DESCENT", 1.0),
        ("lo_cir.continuation", "DESCENT_SPEED", inf),
        ("lo_cir.direction", "BRIGHTNESS_DAMPING", 0.0),
        ("lo_cir.direction", "ADAPTATION_POWER", 0.0),
        ("lo_cir.direction", "LARGEST_COEFFICIENT", 1e9),
        ("lo_cir.direction", "SHORTEST_GRADIENT_STEP", 0.0),
        ("lo_cir.direction", "LONGEST_GRADIENT_STEP", inf),
        ("lo_cir.space", "LARGEST_COHERENCE", inf),
        ("lo_cir.space", "LEAST_NOISE_SHARE", 0.0),
    ],
    "wavelets": [
        ("lo_cir.diagonal", "WEAKEST_BAND", 0.0),
    ],
    "small sigma": [
        ("lo_cir.discrepancy", "TARGET_MARGIN", 1.0),
        ("lo_cir.discrepancy", "SIGNAL_MISFIT", 0.0),
    ],
    "scan": [("lo_cir.scan", "SETTLED_OBJECTIVE", inf)],
    "variation": [
        ("lo_cir.space", "COUPLED_FIRST_TAU", 1e-4),
        ("lo_cir.space", "COUPLED_TAU_OVER_STEP", 0.01),
    ],
    "sources": [
        ("lo_cir.threshold", "LEAST_OVER_MEDIAN", 0.0),
        ("lo_cir.threshold", "FASTEST_FALL", 0.0),
        ("lo_cir.threshold", "DEAD_BAND", 0.0),
        ("lo_cir.threshold", "FALSE_DISCOVERY_RATE", 0.0),
        ("lo_cir.threshold", "WELL_SEEN", 0.0),
        ("lo_cir.threshold", "SMOOTH_PART_MOVING", inf),
    ],
    "krylov": [
        ("krylov.guard", "ENOUGH_NOISE_MODES", -inf),
        ("krylov.guard", "SIGMA_MARGIN", 1.0),
        ("krylov.guard", "PLAUSIBLE_SIGMA_ERROR", 0.0),
        ("projected.floor", "RAREST_MODES", inf),
        ("projected.floor", "CAUTION_ERRORS", 0.0),
        ("projected.floor", "CHANCE_ERRORS", 0.0),
    ],
}


@dataclass
class Case:
    problem: Problem
    arguments: dict
    sigma_factor: float | None = 1.0  # None gives no σ

    def solve(self) -> distflex.Result:
        problem = self.problem
        sigma = self.sigma_factor and self.sigma_factor * problem.sigma
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return distflex.solve(
                problem.A, problem.b, sigma=sigma, **problem.tables | self.arguments
            )


def point_problems() -> list[Problem]:
    rng = np.random.default_rng(11)
    random = rng.standard_normal((100, 300))
    times = np.linspace(0, 1, 200)
    decay = np.tril(np.exp(-30 * np.abs(times[:, None] - times)))
    pooling = 1.0 * (rng.random((90, 250)) < 0.1)
    cases = [
        ("points, blur", blur(gaussian(1.6), (32, 32)), spikes((32, 32), 10, rng), 0.003),
        ("points, blur", blur(gaussian(1.5), (32, 32)), spikes((32, 32), 12, rng), 0.1),
        ("random", random, spikes((300,), 12, rng, True), 0.01),
        ("random", random, spikes((300,), 4, rng, True), 0.4),
        ("footprints", plumes(22, 150, rng), spikes((484,), 6, rng), 0.05),
        ("unseen: motion", blur(np.eye(7) / 7, (30, 30)), spikes((30, 30), 25, rng), 0.02),
        ("unseen: decay", decay, spikes((200,), 10, rng, True), 0.03),
        ("unseen: pooling", pooling, spikes((250,), 8, rng), 0.02),
        ("unseen: tall", rng.random((600, 60)), spikes((60,), 10, rng, True), 0.2),
        ("unseen: wide blur", blur(gaussian(4, 2), (32, 32)), spikes((32, 32), 4, rng), 0.05),
    ]
    return [observe(*case, rng) for case in cases]


def shape_problems() -> list[Problem]:
    rng = np.random.default_rng(12)
    cases = [
        ("shapes, blur", blur(gaussian(1.5), (32, 32)), ellipses(32, rng), 0.02),
        ("tomography", radon(32, 14), ellipses(32, rng), 0.005),
        ("tomography", radon(32, 30), ellipses(32, rng), 0.1),
        ("unseen: box blur", blur(np.ones((5, 3)) / 15, (32, 32)), ellipses(32, rng), 0.05),
    ]
    return [observe(*case, rng, levels=3) for case in cases]


def source_cases() -> Iterator[Case]:
    """A few sources on a rough background, seen through plumes."""
    for seed, count, noise in ((0, 4, 0.05), (1, 8, 0.1), (2, 0, 0.1), (3, 14, 0.03), (4, 2, 0.3)):
        rng = np.random.default_rng(seed)
        truth = 0.02 * rng.standard_normal(400) + spikes((400,), count, rng)
        problem = observe(f"{count} sources", plumes(20, 300, rng), truth, noise, rng)
        yield Case(problem, {"smooth": {"sigma": 0.02}, "max_iterations": 600})


def krylov_cases() -> Iterator[Case]:
    rng = np.random.default_rng(13)
    wave = np.sin(np.linspace(0, 5, 150)) ** 2
    line = observe("unseen: line", blur(gaussian(4, 1), (150,)), wave, 0.03, rng)
    short = observe("unseen: short", blur(gaussian(2, 1), (30,)), wave[::5], 0.05, rng)
    exact = observe("unseen: exact", rng.random((40, 40)), rng.random(40), 0.0, rng)
    tall = observe("unseen: tall", rng.random((300, 20)), rng.random(20), 0.1, rng)
    blurred, _, scanned, _ = shape_problems()
    for problem in (line, short, exact, tall, blurred, scanned):
        methods = ["lsqr", "hybrid-lsqr"]
        if problem is line:
            methods.append("gmres")
        for method in methods:
            for factor in (1.0, 0.8, 0.3, None) if problem.sigma else (None,):
                yield Case(problem, {"method": method, "sparse": None}, factor)


def cases(family: str) -> list[Case]:
    points = point_problems()
    shapes = shape_problems()
    lo_cir = {"method": "lo-cir"}
    noisy = [points[1], points[4], points[6], points[8], shapes[0], shapes[2]]
    if family == "lasso":
        return [Case(problem, lo_cir) for problem in points + shapes[:3]]
    if family == "wavelets":
        return [Case(problem, lo_cir) for problem in shapes]
    if family == "small sigma":
        return [Case(problem, lo_cir, 0.6) for problem in noisy] + [Case(points[0], lo_cir)]
    if family == "scan":
        return [Case(problem, lo_cir, None) for problem in noisy]
    if family == "variation":
        free = lo_cir | {"sparse": {"total_variation": True}}
        positive = lo_cir | {"sparse": {"total_variation": True, "lower": 0}}
        return [Case(problem, free) for problem in shapes] + [Case(shapes[2], positive, 0.7)]
    if family == "sources":
        return list(source_cases())
    return list(krylov_cases())


def measure(family: list[Case]) -> np.ndarray:
    """For each case, the error and the products."""
    summaries = [case.solve().summary for case in family]
    return np.array([[s["error"], s["products"] + s["extra_products"]] for s in summaries])


def rows(family: str) -> Iterator[list]:
    chosen = cases(family)
    baseline = measure(chosen)
    for module_name, constant, neutral in RULES[family]:
        module = importlib.import_module(f"distflex._solvers.{module_name}")
        with mock.patch.object(module, constant, neutral):
            ratios = measure(chosen) / baseline
        mean = np.exp(np.log(ratios).mean(axis=0))
        worst = ratios.max(axis=0)
        yield [family, f"`{constant}`", mean[0], worst[0], mean[1], worst[1]]


def overruled_by(case: Case) -> float:
    """The factor by which the case's run found σ too small, or 1."""
    found = re.search(r"about (\S+) times data.sigma", " ".join(case.solve().summary["notes"]))
    return float(found[1]) if found else 1.0


def swapped_verdicts() -> Iterator[list]:
    """The errors of `working-set` with 0.6 of the true σ, by each solver's test of σ."""
    points = point_problems()
    for problem in [points[1], points[3], points[6], points[7], *shape_problems()[::2]]:
        row = [problem.name, Case(problem, {}, 0.6).solve().summary["error"]]
        for judge in ({"method": "lo-cir"}, {"method": "hybrid-lsqr", "sparse": None}):
            eta = 1.01 * overruled_by(Case(problem, judge, 0.6))
            obeying = {"solver": {"eta": eta}, "max_iterations": 1000}
            row.append(Case(problem, obeying, 0.6).solve().summary["error"])
        yield row


def report() -> None:
    families = [name for name in RULES if name in os.environ.get("DISTFLEX_ABLATE", name)]
    header = ["Problems", "Without", "Error", "At worst", "Products", "At worst"]
    table(header, (row for family in families for row in rows(family)))
    if "verdicts" in os.environ.get("DISTFLEX_ABLATE", "verdicts"):
        print(f"\n{swapped_verdicts.__doc__}")
        table(["Problem", "Its own", "lo-cir's", "The Krylov methods'"], swapped_verdicts())
