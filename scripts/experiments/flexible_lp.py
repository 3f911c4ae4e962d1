"""Chung and Gazzola, the illustration in section 3 and the experiments of section 5."""

from .claims import (
    IN_PIXELS,
    LITERAL_TAU,
    MARGIN,
    STOPPED,
    Experiment,
    below,
    methods,
    near,
    semiconverges,
    similar,
)

_HYBRIDS = ("hybrid-flsqr", "flsqr-r")
_PLAIN = methods("lsqr", "lsmr") | methods("flsqr", "flsmr", also=LITERAL_TAU)

EXPERIMENTS = (
    Experiment(
        "heat",
        "heat",
        100,
        "",
        _PLAIN | methods(*_HYBRIDS, also=f"{LITERAL_TAU} sparse.lambda=optimal", label="opt"),
        {
            "The flexible methods converge sooner": lambda r: [
                below(r[f"f{name}"].best_at, r[name].best_at) for name in ("lsqr", "lsmr")
            ],
            "FLSQR semiconverges, and its hybrid forms lessen that": lambda r: [
                semiconverges(r["flsqr"]),
                *(below(r[f"{name} opt"].last, r["flsqr"].last) for name in _HYBRIDS),
            ],
        },
    ),
    Experiment(
        "lp-pixels",
        "satellite-glow",
        100,
        "example.noise=0.05",
        methods("lsqr")
        | methods("flsqr", also=IN_PIXELS)
        | methods(*_HYBRIDS, also=f"{IN_PIXELS} sparse.lambda=secant")
        | methods(*_HYBRIDS, also=f"{IN_PIXELS} sparse.lambda=secant {STOPPED}", label="stopped"),
        {
            "On a sparse image, the flexible methods are more accurate than LSQR": lambda r: [
                below(r[name].best, r["lsqr"].best) for name in ("flsqr", *_HYBRIDS)
            ],
            "The secant rule and its stop avoid the semiconvergence": lambda r: [
                below(r[f"{name} stopped"].last, r[name].best, MARGIN) for name in _HYBRIDS
            ],
        },
    ),
    Experiment(
        "lp-wavelets",
        "chart",
        100,
        "",
        methods("lsqr") | methods("flsqr", *_HYBRIDS, also=LITERAL_TAU),
        {
            "With Haar wavelets, the flexible methods are a little more accurate": lambda r: [
                below(r[name].best, r["lsqr"].best) for name in ("flsqr", *_HYBRIDS)
            ],
        },
    ),
    Experiment(
        "ct",
        "ct",
        60,
        "",
        _PLAIN | methods(*_HYBRIDS, "hybrid-flsmr", also=LITERAL_TAU),
        {
            "FLSQR-I with the discrepancy principle reaches 0.1626 at iteration 28": lambda r: [
                near(r["hybrid-flsqr"].best, 0.1626, 0.01),
                near(r["hybrid-flsqr"].best_at, 28, 5),
            ],
            "The flexible methods are more accurate than LSQR and LSMR": lambda r: [
                below(r[f"f{name}"].best, r[name].best) for name in ("lsqr", "lsmr")
            ],
            "The other hybrid forms behave like FLSQR-I": lambda r: [
                similar(r[name].last, r["hybrid-flsqr"].last)
                for name in ("flsqr-r", "hybrid-flsmr")
            ],
        },
    ),
)
