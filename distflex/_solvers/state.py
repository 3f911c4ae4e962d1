"""Everything that changes during a run, and so exactly what a checkpoint holds.

The names of the fields, and the keys of the dictionaries, are part of the checkpoint format.
"""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from .._parallel.basis import Basis


class Stop(Enum):
    """Why a run ended. When ranks disagree, the later one in this list wins."""

    INTERRUPTED = "interrupted: a signal or the time limit stopped the run"
    CALLBACK = "callback: the callback asked to stop"
    MAX_ITERATIONS = "max_iterations: the cap on iterations was reached"
    SPARSITY = "sparsity: the number of nonzeros settled"
    GCV = "gcv: the GCV function went flat or passed its minimum"
    LAMBDA = "lambda: the regularisation parameter settled"
    SOLUTION = "solution: the solution settled"
    DISCREPANCY = "discrepancy: the misfit reached the noise level"
    BREAKDOWN = "breakdown: the search space cannot grow, and holds the method's exact answer"
    PRIOR = "prior: the prior alone fits the data to the noise level, so it is the answer"

    @property
    def status(self) -> str:
        if self in (Stop.INTERRUPTED, Stop.CALLBACK):
            return "interrupted"
        return "max_iterations" if self is Stop.MAX_ITERATIONS else "converged"


@dataclass
class State:
    iteration: int = 0
    products: int = 0
    seconds: float = 0.0
    lam: float = 0.0
    alpha: float = 0.0
    tau: float = 0.0
    scale: float = 0.0  # max|x| of the sparse part, which τ is relative to
    residual: float = 0.0
    stop: Stop | None = None
    # The same on every rank: one value for each iteration, the parts' numbers, small matrices.
    history: dict[str, list[float]] = field(default_factory=dict)
    memory: dict[str, float] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    # Distributed.
    bases: dict[str, Basis] = field(default_factory=dict)

    def record(self, **values: float) -> None:
        for name, value in values.items():
            self.history.setdefault(name, []).append(float(value))
