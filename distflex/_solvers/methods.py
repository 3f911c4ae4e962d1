"""The table of methods. A method is a choice of parts; docs/methods.md has the mathematics."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Method:
    process: Literal["golub-kahan", "arnoldi", "gradient"]
    # The sparse part's new column is W^(−power)·v; 0 for a method with no sparse part.
    power: int = 0
    # What the projected problem penalises.
    penalty: Literal["none", "y", "Zy", "WZy"] = "none"
    # LSMR's fit: the residual of the normal equations.
    normal: bool = False
    restart: Literal["never", "refine", "correct", "reweight", "keep step"] = "never"
    # Whether it has a smooth part beside the sparse one.
    smooth: Literal["never", "may", "must"] = "never"
    # Whether it goes on to exact zeros and a small duality gap, where the penalty has them.
    exact: bool = False

    @property
    def takes_sparse(self) -> bool:
        return self.power > 0

    @property
    def takes_smooth(self) -> bool:
        return self.smooth != "never" or (self.power == 0 and self.penalty != "none")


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
}
