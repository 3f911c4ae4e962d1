"""The restarted methods on a star field of 128 × 128, with nothing set but σ: the relative error,
and how the run ended."""

import tempfile

import distflex

from .common import QUIET, table

METHODS = ["ir-flsqr", "cir-flsqr", "irn-lsqr", "ir-fgmres", "cir-fgmres", "irn-gmres", "lo-cir"]
NOISES = [0.1, 0.01]


def outcome(method: str, noise: float) -> str:
    overrides = [*QUIET, "example.size=128", f"example.noise={noise}", f"solver.method={method}"]
    with tempfile.TemporaryDirectory() as folder:
        summary = distflex.run_job(example="stars", overrides=overrides, directory=folder).summary
    ending = "converged" if summary["status"] == "converged" else "at the cap"
    if any("has stalled" in note for note in summary["notes"]):
        ending = "stalled"
    return f"{summary['error']:.3g}, {ending} after {summary['products']:,} products"


def report() -> None:
    rows = ([f"`{name}`", *(outcome(name, noise) for noise in NOISES)] for name in METHODS)
    table(["Method", *(f"{noise:.0%} noise" for noise in NOISES)], rows)
