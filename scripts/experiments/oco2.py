"""The group sparsity paper's two atmospheric claims (section 4.3), on real OCO-2 footprints.

The observations are made afresh for each seed, with noise as large as the signal, as in the paper.
Each method runs with the paper's prior, and again with a drift term for each hour of the day.

1. Groups make the time mean of the flux a little more accurate. The truth is CarbonTracker's flux.
2. Groups tell lasting anomalies from false ones better than ℓ1. That truth has no known anomalies,
   so a few lasting sources are added to it.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

import distflex

SEEDS = (0, 1, 2)
_DETECTION_SEEDS = (0,)  # Those runs take longer.
_SOURCES = 8
# Each added source moves the data by this many σ, in the norm over all the observations.
_SOURCE_SIGNAL = 10.0
# The sources lie among this fraction of the cells, which the satellite sees best.
_BEST_SEEN = 0.25

# As in the paper, Q has the variance 1 and α sets its size. That matters to `hybrid-sd`, which
# gives one coefficient to a smooth column and a sparse one.
_PAPERS_PRIOR = {
    "sigma": 1.0,
    "space": {"kernel": "spherical", "range_km": 555.42},
    "time": {"kernel": "spherical", "range_days": 9.854, "same_hour": True},
}
_DRIFT = {
    "sigma": 1.0,
    "space": {"kernel": "constant"},
    "time": {"kernel": "constant", "same_hour": True},
}
PRIORS = {
    "paper's": {"residual": _PAPERS_PRIOR},
    "with drift": {"residual": _PAPERS_PRIOR, "drift": _DRIFT},
}

_STATED_ALPHA = 0.01  # an sd of 10, as in jobs/oco2.toml
_HYBRID_SD = {"method": "hybrid-sd", "max_iterations": 30, "stop_early": False}
_LITERAL_TAU = {"tau": 1e-10}
# The tables [solver] and [sparse] of each method.
METHODS: dict[str, tuple[dict[str, Any], dict[str, Any] | None]] = {
    "no sparse part": ({}, None),
    "`hybrid-sd`": (_HYBRID_SD, _LITERAL_TAU),
    "`hybrid-sd`, groups": (_HYBRID_SD, _LITERAL_TAU | {"groups": "time"}),
}
# Our default for a smooth and a sparse part. It reaches the minimiser, with a stated α and λ from
# the threshold rule. That costs more, so it is run for the second claim alone.
MINIMISERS: dict[str, tuple[dict[str, Any], dict[str, Any] | None]] = {
    "`lo-cir`": ({"method": "lo-cir", "tolerance": 1e-3}, {}),
    "`lo-cir`, groups": ({"method": "lo-cir", "tolerance": 1e-3}, {"groups": "time"}),
}


@dataclass(frozen=True)
class Sample:
    A: sparse.csr_array
    cells: np.ndarray  # latitude and longitude
    flux: np.ndarray  # steps × cells

    @classmethod
    def read(cls, folder: Path) -> "Sample":
        flux = io.loadmat(folder / "true_flux.mat")["s"].T
        strips = [io.loadmat(folder / f"H/H_{step + 1}.mat")["H"] for step in range(len(flux))]
        cells = np.loadtxt(folder / "cells.csv", delimiter=",", skiprows=1)
        return cls(sparse.csr_array(sparse.hstack(strips)), cells, flux.astype(float))

    @property
    def sigma(self) -> float:
        """That of noise which is as large as the signal."""
        return float(np.sqrt(np.mean((self.A @ self.flux.ravel()) ** 2)))

    def lasting_sources(self, seed: int) -> np.ndarray:
        """A flux for each cell, which is zero in all but a few."""
        steps, cells = self.flux.shape
        lasting = self.A @ sparse.vstack([sparse.eye_array(cells)] * steps)
        signals = sparse.linalg.norm(lasting, axis=0)
        best_seen = np.argsort(-signals)[: int(_BEST_SEEN * cells)]
        chosen = np.random.default_rng([seed, 1]).choice(best_seen, _SOURCES, replace=False)
        sources = np.zeros(cells)
        sources[chosen] = _SOURCE_SIGNAL * self.sigma / signals[chosen]
        return sources

    def invert(
        self, truth: np.ndarray, seed: int, prior: dict, solver: dict, penalty: dict | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solution and its sparse part. Except in `lo-cir`, the discrepancy principle sets α as
        in the paper, and knows the norm of the noise that was drawn."""
        alpha = _STATED_ALPHA if solver.get("method") == "lo-cir" else "discrepancy"
        noise = np.random.default_rng([seed, 0]).standard_normal(self.A.shape[0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", distflex.ResultWarning)  # of the cap on iterations
            result = distflex.solve(
                self.A,
                self.A @ truth.ravel() + self.sigma * noise,
                sigma=self.sigma,
                grid={"cells": self.cells, "step_hours": 3},
                sectors=prior,
                smooth={"alpha": alpha},
                sparse=penalty,
                solver=solver | {"eta": 1.01 * float(np.sqrt(np.mean(noise**2)))},
            )
        solution = result.solution.reshape(truth.shape)
        if penalty is None:
            return solution, np.zeros(truth.shape)
        return solution, result.sparse.reshape(truth.shape)


def report(folder: Path) -> Iterator[str]:
    """Two Markdown tables, line by line. Each cell has a figure for each seed."""
    sample = Sample.read(folder)
    yield from _accuracy(sample)
    yield ""
    yield from _detection(sample)


def _accuracy(sample: Sample) -> Iterator[str]:
    truth = sample.flux
    areas = np.cos(np.radians(sample.cells[:, 0]))
    true_mean = np.average(truth.mean(axis=0), weights=areas)
    yield from _header(
        "Error", "Error of the time mean", f"Mean flux (truly {true_mean:.2f})", "Sparse part, %"
    )
    for prior_name, prior in PRIORS.items():
        for method, tables in METHODS.items():
            figures = []
            for seed in SEEDS:
                solution, anomalies = sample.invert(truth, seed, prior, *tables)
                time_mean = solution.mean(axis=0)
                figures.append(
                    (
                        f"{_error(solution, truth):.3f}",
                        f"{_error(time_mean, truth.mean(axis=0)):.4f}",
                        f"{np.average(time_mean, weights=areas):.2f}",
                        f"{100 * np.linalg.norm(anomalies) / np.linalg.norm(solution):.1f}",
                    )
                )
            yield _row(prior_name, method, figures)


def _detection(sample: Sample) -> Iterator[str]:
    yield from _header(
        "Share off the sources", f"Sources among the {_SOURCES} strongest", "Their flux found, %"
    )
    methods = {name: tables for name, tables in METHODS.items() if tables[1] is not None}
    for prior_name, prior in PRIORS.items():
        for method, tables in (methods | MINIMISERS).items():
            figures = []
            for seed in _DETECTION_SEEDS:
                sources = sample.lasting_sources(seed)
                _, anomalies = sample.invert(sample.flux + sources, seed, prior, *tables)
                figures.append(_score_anomalies(anomalies.mean(axis=0), sources))
            yield _row(prior_name, method, figures)


def _score_anomalies(time_mean: np.ndarray, sources: np.ndarray) -> tuple[str, ...]:
    is_source = sources > 0
    squares = time_mean**2
    if not squares.any():
        return "–", "0", "0"
    strongest = np.argsort(-squares)[:_SOURCES]
    return (
        f"{squares[~is_source].sum() / squares.sum():.2f}",
        f"{np.count_nonzero(is_source[strongest])}",
        f"{100 * time_mean[is_source].sum() / sources.sum():.0f}",
    )


def _error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def _header(*titles: str) -> Iterator[str]:
    yield f"| Prior | Method | {' | '.join(titles)} |"
    yield "| --- " * (2 + len(titles)) + "|"


def _row(prior: str, method: str, figures: list[tuple[str, ...]]) -> str:
    columns = [", ".join(by_seed) for by_seed in zip(*figures, strict=True)]
    return f"| {prior} | {method} | {' | '.join(columns)} |"
