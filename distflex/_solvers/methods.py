"""The table of methods. A row names the parts that a method is made of.

`krylov/__init__.py` explains the parts, with the symbols and the papers. The methods whose process
is "gradient" are explained in `lo_cir/`, `working_set/` and `primal_dual/`. The last two leave to
`lo-cir` any problem that they do not suit.
"""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Method:
    # Where each iteration's new direction v comes from.
    process: Literal["golub-kahan", "arnoldi", "gradient"]
    # The sparse part's new column is W^(−power)·v. It is 0 for a method with no sparse part.
    power: int = 0
    # The vector whose squared norm the projected problem penalises. "WZy" is Wx, so only those
    # methods converge to the minimiser of the sparse objective.
    penalty: Literal["none", "y", "Zy", "WZy"] = "none"
    # Whether it fits the residual of the normal equations, Aᵀr, as LSMR does, in the place of r.
    normal: bool = False
    # How it begins a new cycle when its basis is full (`krylov/restarts.py`).
    restart: Literal["never", "refine", "correct", "reweight", "keep step"] = "never"
    # Whether it has a smooth part beside the sparse one.
    smooth: Literal["never", "may", "must"] = "never"
    # Whether it goes on to exact zeros and a small duality gap, where the penalty has them.
    exact: bool = False
    # Whether it takes primal-dual steps where the penalty is a norm of Lx (`primal_dual/`).
    primal_dual: bool = False

    @property
    def takes_sparse(self) -> bool:
        return self.power > 0

    @property
    def takes_smooth(self) -> bool:
        if self.takes_sparse:
            return self.smooth != "never"
        return self.penalty != "none"

    @property
    def is_bidiagonal(self) -> bool:
        """Whether its projected problem is Golub and Kahan's bidiagonal one, as LSQR's is."""
        return self.process == "golub-kahan" and not self.takes_sparse and not self.normal


METHODS = {
    "lsqr": Method("golub-kahan"),
    "lsmr": Method("golub-kahan", normal=True),
    "gmres": Method("arnoldi"),
    "hybrid-lsqr": Method("golub-kahan", 0, "y"),
    "hybrid-lsmr": Method("golub-kahan", 0, "y", normal=True),
    "hybrid-gmres": Method("arnoldi", 0, "y"),
    "flsqr": Method("golub-kahan", 1),
    "flsmr": Method("golub-kahan", 1, normal=True),
    "fgmres": Method("arnoldi", 1),
    "hybrid-flsqr": Method("golub-kahan", 1, "y"),
    "hybrid-flsmr": Method("golub-kahan", 1, "y", normal=True),
    "hybrid-fgmres": Method("arnoldi", 1, "y"),
    "flsqr-r": Method("golub-kahan", 1, "Zy"),
    "flsmr-r": Method("golub-kahan", 1, "Zy", normal=True),
    "irw-flsqr": Method("golub-kahan", 2, "WZy"),
    "irw-fgmres": Method("arnoldi", 1, "WZy"),
    "ir-flsqr": Method("golub-kahan", 2, "WZy", restart="refine"),
    "ir-fgmres": Method("arnoldi", 1, "WZy", restart="refine"),
    "cir-flsqr": Method("golub-kahan", 2, "WZy", restart="correct"),
    "cir-fgmres": Method("arnoldi", 1, "WZy", restart="correct"),
    "irn-lsqr": Method("golub-kahan", 2, "WZy", restart="reweight"),
    "irn-gmres": Method("arnoldi", 1, "WZy", restart="reweight"),
    "hybrid-sd": Method("golub-kahan", 1, "Zy", smooth="must"),
    "lo-cir": Method("gradient", 2, "WZy", restart="keep step", smooth="may"),
    "working-set": Method("gradient", 2, "WZy", restart="keep step", smooth="may", exact=True),
    "primal-dual": Method(
        "gradient", 2, "WZy", restart="keep step", smooth="may", primal_dual=True
    ),
}
