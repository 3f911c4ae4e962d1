"""Gazzola, Nagy and Sabaté Landman, section 4."""

import numpy as np

from .claims import (
    IN_PIXELS,
    LITERAL_TAU,
    MARGIN,
    Check,
    Experiment,
    Figure,
    Run,
    below,
    methods,
    near,
    semiconverges,
    similar,
    stable,
)


def _same_sparsity(run: Run) -> Check:
    """By the count of equation (4.5)."""
    found, true = (
        int(np.sum(np.abs(x) >= 1e-3 * np.linalg.norm(x))) for x in (run.solution, run.truth)
    )
    return near(Figure(f"{run.label} count", found), true, round(0.1 * true))


EXPERIMENTS = (
    Experiment(
        "stars",
        "star-cluster",
        200,
        LITERAL_TAU,
        methods("irw-fgmres", "irn-gmres", "hybrid-fgmres", "fgmres")
        | methods("irw-fgmres", also="sparse.p=0.5", label="p=0.5"),
        {
            "IRW-FGMRES settles at about the error of IRN, or lower": lambda r: [
                stable(r["irw-fgmres"]),
                below(r["irw-fgmres"].last, r["irn-gmres"].last, MARGIN),
            ],
            "FGMRES and its hybrid form semiconverge, and end worse than IRW-FGMRES": lambda r: [
                check
                for run in (r["fgmres"], r["hybrid-fgmres"])
                for check in (semiconverges(run), below(r["irw-fgmres"].last, run.last))
            ],
            "p < 1 improves a very sparse image": lambda r: [
                below(r["irw-fgmres p=0.5"].last, r["irw-fgmres"].last)
            ],
            "With p = 1, as many pixels are lit as in the truth": lambda r: [
                _same_sparsity(r["irw-fgmres"])
            ],
        },
        eta=1.0,
        causes={
            "FGMRES and its hybrid form semiconverge, and end worse than IRW-FGMRES": (
                "On our stars, the discrepancy principle holds the hybrid form at its best error."
            ),
        },
    ),
    Experiment(
        "irw-satellite",
        "satellite-glow",
        200,
        IN_PIXELS,
        methods("irw-flsqr") | methods("irw-flsqr", also="sparse.tau=0.01", label="τ=0.01"),
        {
            "On an image that is less sparse, IRW-FLSQR is better with τ = 0.01": lambda r: [
                below(r["irw-flsqr τ=0.01"].last, r["irw-flsqr"].last)
            ],
        },
        eta=1.0,
        causes={
            "On an image that is less sparse, IRW-FLSQR is better with τ = 0.01": (
                "The paper raises τ to cure an instability, which our image does not bring on."
            ),
        },
    ),
    Experiment(
        "irw-ct",
        "ct-blobs",
        50,
        # Equations (2.12) and (2.13) give every flexible Golub–Kahan method W⁻².
        f"{LITERAL_TAU} solver.weight_power=2",
        methods("irw-flsqr", "hybrid-flsqr", "flsqr"),
        {
            "In oversampled CT, the flexible methods do about equally well": lambda r: [
                similar(r[name].best, r["irw-flsqr"].best) for name in ("hybrid-flsqr", "flsqr")
            ],
        },
        eta=1.0,
    ),
)
