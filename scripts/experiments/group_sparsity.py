"""Sabaté Landman and Chung, section 4."""

import numpy as np

from .claims import (
    LITERAL_TAU,
    MARGIN,
    Experiment,
    Figure,
    Run,
    above,
    below,
    methods,
    semiconverges,
    similar,
    stable,
)

_TREES = {"G1": "parent-child", "G2": "parent-children"}
_KINDS = ("lsqr", "gmres")
_SOURCES = 8


def _dynamic(kind: str, tau_lambda: float) -> dict[str, str]:
    """The combined penalty has W² = W₁² + τ_λ²W₂², which is an `l1_ratio` of 1/τ_λ²."""
    flexible, ratio = f"hybrid-f{kind}", f"sparse.l1_ratio={tau_lambda**-2:.4f}"
    return (
        methods(f"hybrid-{kind}")
        | methods(flexible, also=f"{LITERAL_TAU} sparse.groups=false")
        | methods(flexible, also=LITERAL_TAU, label="G")
        | methods(flexible, also=f"{LITERAL_TAU} {ratio}", label="C")
    )


def _mean_error(run: Run) -> Figure:
    found, true = run.solution.mean(axis=0), run.truth.mean(axis=0)
    error = np.linalg.norm(found - true) / np.linalg.norm(true)
    return Figure(f"{run.label} error of the time mean", float(error))


def _misplaced(run: Run) -> Figure:
    """How much of the squared time mean of the sparse part lies outside the sources' cells."""
    assert run.sparse is not None
    squares = run.sparse.mean(axis=0) ** 2
    elsewhere = np.argsort(run.truth.mean(axis=0))[:-_SOURCES]
    return Figure(f"{run.label} share off the sources", squares[elsewhere].sum() / squares.sum())


EXPERIMENTS = (
    Experiment(
        "trees",
        "satellite",
        150,
        # The paper's one flexible Golub–Kahan process, in section 3.2.2, has W⁻¹.
        f"{LITERAL_TAU} solver.weight_power=1",
        {
            f"{name} {label}": f"solver.method={name} sparse.groups={groups}"
            for label, groups in _TREES.items()
            for name in ("flsqr", "hybrid-flsqr", "irw-flsqr")
        },
        {
            "The two tree groupings do about equally well": lambda r: [
                similar(r[f"{name} G1"].last, r[f"{name} G2"].last)
                for name in ("hybrid-flsqr", "irw-flsqr")
            ],
            "FLSQR semiconverges with either grouping": lambda r: [
                semiconverges(r[f"flsqr {label}"]) for label in _TREES
            ],
            "The errors of the hybrid and IRW forms settle": lambda r: [
                stable(run) for label, run in r.items() if not label.startswith("flsqr")
            ],
            "The hybrid and IRW forms reach similar errors": lambda r: [
                similar(r[f"hybrid-flsqr {g}"].last, r[f"irw-flsqr {g}"].last) for g in _TREES
            ],
        },
    ),
    Experiment(
        "dynamic",
        "dynamic",
        100,
        "",
        _dynamic("lsqr", 1.2) | _dynamic("gmres", 0.8),
        {
            "ℓ1 is more accurate than Tikhonov": lambda r: [
                below(r[f"hybrid-f{k}"].last, r[f"hybrid-{k}"].last) for k in _KINDS
            ],
            "Groups are clearly more accurate than ℓ1": lambda r: [
                above(r[f"hybrid-f{k}"].last, r[f"hybrid-f{k} G"].last, MARGIN) for k in _KINDS
            ],
            "Both together are a little more accurate than groups": lambda r: [
                below(r[f"hybrid-f{k} C"].last, r[f"hybrid-f{k} G"].last) for k in _KINDS
            ],
            "FLSQR is more accurate than FGMRES": lambda r: [
                below(r[f"hybrid-flsqr{s}"].last, r[f"hybrid-fgmres{s}"].last) for s in ("", " G")
            ],
        },
        causes={
            "Groups are clearly more accurate than ℓ1": (
                "The hybrid methods do not reach the minimiser. `lo-cir` does, and gives 0.087 "
                "with groups and 0.54 without."
            ),
            "Both together are a little more accurate than groups": (
                "For FGMRES all three penalties end within 2%."
            ),
            "FLSQR is more accurate than FGMRES": (
                "The ranking depends on units: with the image multiplied by 255, FLSQR gives 0.18"
                " and FGMRES 0.70."
            ),
        },
    ),
    Experiment(
        "atmosphere",
        "atmosphere-paper",
        30,
        f"example.noise=1 example.sources={_SOURCES} smooth.alpha=discrepancy {LITERAL_TAU} "
        "smooth.space.range_km=555.42 smooth.time.range_days=9.854",
        methods("hybrid-sd") | methods("hybrid-sd", also="sparse.groups=time", label="G"),
        {
            "Groups make the time mean of the flux a little more accurate": lambda r: [
                below(_mean_error(r["hybrid-sd G"]), _mean_error(r["hybrid-sd"]))
            ],
            "Groups tell lasting anomalies from false ones better than ℓ1": lambda r: [
                above(_misplaced(r["hybrid-sd"]), _misplaced(r["hybrid-sd G"]), MARGIN)
            ],
        },
        causes={
            "Groups make the time mean of the flux a little more accurate": (
                "At this noise, neither run finds our sources."
            ),
            "Groups tell lasting anomalies from false ones better than ℓ1": (
                "The same. On the smaller `atmosphere` at 10% noise, groups lower the share from "
                "0.30–0.36 to 0.25–0.27."
            ),
        },
    ),
)
