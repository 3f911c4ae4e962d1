"""Chung and Palmer, section 4."""

from .claims import MARGIN, STOPPED, Check, Experiment, Runs, above, below, methods

_ESTIMATED = "data.sigma=estimate solver.eta=1"
_WEIGHTED = "smooth.alpha=wgcv solver.gcv_weight=1.05"
_RUNS = {
    **methods("lsqr", "lsmr"),
    **methods("hybrid-lsqr", "hybrid-lsmr", also="smooth.alpha=optimal", label="opt"),
    **methods("hybrid-lsmr", also=f"smooth.alpha=discrepancy {_ESTIMATED}", label="dp"),
    **methods("hybrid-lsmr", also=f"smooth.alpha=gcv {STOPPED}", label="gcv"),
}


def _delayed(r: Runs) -> list[Check]:
    return [above(r["lsmr"].best_at, r["lsqr"].best_at), below(r["lsmr"].last, r["lsqr"].last)]


def _optimal(r: Runs) -> list[Check]:
    return [below(r["hybrid-lsmr opt"].best, r["hybrid-lsqr opt"].best)]


_BOTH = {
    "LSMR semiconverges later than LSQR": _delayed,
    "With the optimal parameter, hybrid LSMR is a little more accurate than hybrid LSQR": _optimal,
}

EXPERIMENTS = (
    Experiment(
        "lsmr-satellite",
        "satellite",
        100,
        "example.blur=turbulence example.width=10",
        _RUNS | methods("hybrid-lsmr", also=f"smooth.alpha=upre {_ESTIMATED}", label="upre"),
        {
            **_BOTH,
            "The discrepancy principle works well with estimated noise": lambda r: [
                below(r["hybrid-lsmr dp"].last, r["hybrid-lsmr opt"].last, MARGIN)
            ],
            "GCV works well at 5% noise": lambda r: [
                below(r["hybrid-lsmr gcv"].last, r["hybrid-lsmr opt"].last, MARGIN)
            ],
            "UPRE fails on the satellite": lambda r: [
                above(r["hybrid-lsmr upre"].last, r["hybrid-lsmr opt"].last, 2)
            ],
        },
        causes={
            "UPRE fails on the satellite": (
                "Ours works. The paper's formula depends on the scale of A, and we take it where "
                "‖A‖ = 1."
            ),
        },
    ),
    Experiment(
        "superresolution",
        "superresolution",
        100,
        "",
        _RUNS
        | methods("hybrid-lsmr", label="dp, true σ")
        | methods("hybrid-lsmr", also=f"{_WEIGHTED} {STOPPED}", label="wgcv"),
        {
            **_BOTH,
            "The true noise level serves the discrepancy principle better than the estimate": (
                lambda r: [
                    above(r["hybrid-lsmr dp"].last, r["hybrid-lsmr dp, true σ"].last, MARGIN)
                ]
            ),
            "Plain GCV finds a poor parameter": lambda r: [
                above(r["hybrid-lsmr gcv"].last, r["hybrid-lsmr opt"].last, MARGIN)
            ],
            "Weighted GCV works well with ω = 1.05": lambda r: [
                below(r["hybrid-lsmr wgcv"].last, r["hybrid-lsmr opt"].last, MARGIN)
            ],
        },
        eta=1.0,
    ),
)
