"""The iterative refinement paper, section 6."""

import numpy as np

from .claims import LITERAL_TAU, MARGIN, Experiment, Figure, Run, below, methods

# Section 2.3 gives both flexible processes the same preconditioner, W⁻¹.
_WEIGHTS = f"{LITERAL_TAU} solver.weight_power=1"
_OPTIMAL = f"{_WEIGHTS} sparse.lambda=optimal"
# The paper solves the spectrum with no restart, and IR is then IRW.
_NEW = ("irw-fgmres", "irw-flsqr")


def _restarted(kind: str, columns: int) -> dict[str, str]:
    """The restarted methods with so many columns, and their rivals with no limit."""
    limit = f"solver.max_basis={columns}"
    return (
        methods(f"ir-f{kind}", f"cir-f{kind}", also=f"{_WEIGHTS} {limit}")
        | methods(f"irn-{kind}", also=f"{LITERAL_TAU} {limit}")
        | methods(f"irw-f{kind}", f"hybrid-f{kind}", also=_WEIGHTS)
        | methods(f"hybrid-{kind}")
    )


def _swing(run: Run) -> Figure:
    """The mean change of the error from one iteration to the next, in the second half."""
    return Figure(f"{run.label} swing", np.abs(np.diff(run.errors[len(run.errors) // 2 :])).mean())


def _rival(*runs: Run) -> Figure:
    return min((run.last for run in runs), key=lambda figure: figure.value)


EXPERIMENTS = (
    Experiment(
        "spectrum",
        "spectrum",
        50,
        "",
        methods(*_NEW, also=_WEIGHTS)
        | methods(*_NEW, also=_OPTIMAL, label="opt")
        | methods("hybrid-fgmres", "hybrid-flsqr", also=LITERAL_TAU)
        | methods("hybrid-gmres", "hybrid-lsqr"),
        {
            "The discrepancy principle agrees well with the optimal λ": lambda r: [
                below(r[name].last, r[f"{name} opt"].last, 2) for name in _NEW
            ],
            "Without restarts, IR competes with the hybrid methods": lambda r: [
                below(r[f"irw-f{k}"].last, _rival(r[f"hybrid-{k}"], r[f"hybrid-f{k}"]), MARGIN)
                for k in ("gmres", "lsqr")
            ],
        },
    ),
    Experiment(
        "cir-stars",
        "star-cluster",
        200,
        "example.noise=0.1",
        _restarted("gmres", 30),
        {
            "With 30 columns, IR and CIR beat the other Krylov methods": lambda r: [
                below(r[name].last, _rival(*list(r.values())[2:]))
                for name in ("ir-fgmres", "cir-fgmres")
            ],
            "The error of CIR oscillates less than that of IR": lambda r: [
                below(_swing(r["cir-fgmres"]), _swing(r["ir-fgmres"]))
            ],
        },
        causes={
            "The error of CIR oscillates less than that of IR": (
                "IR does not oscillate on our stars."
            ),
        },
    ),
    Experiment(
        "ct-noisy",
        "ct-noisy",
        50,
        "",
        _restarted("lsqr", 20),
        {
            "In noisy CT, IR and CIR beat the other Krylov methods": lambda r: [
                below(r[name].last, _rival(*list(r.values())[2:]))
                for name in ("ir-flsqr", "cir-flsqr")
            ],
        },
    ),
)
