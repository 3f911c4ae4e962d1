"""Everything that changes during a run, and so exactly what a checkpoint holds.

The names of the fields, of the parts' fields and of the bases are part of the checkpoint format.
"""

from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any, TypeVar

import numpy as np

from .._parallel.basis import Basis
from .._parallel.layout import Layout

Part = TypeVar("Part")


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
    # One value for each iteration, the same on every rank.
    history: dict[str, list[float]] = field(default_factory=dict)
    # Distributed vectors. Their owners hold them as attributes; the names are for the checkpoint.
    bases: dict[str, Basis] = field(default_factory=dict)
    _parts: list[Any] = field(default_factory=list)
    _unclaimed: dict[str, float | np.ndarray] = field(default_factory=dict)

    def record(self, **values: float) -> None:
        for name, value in values.items():
            self.history.setdefault(name, []).append(float(value))

    def basis(self, name: str, layout: Layout, capacity: int, count: int = 0) -> Basis:
        """A block of vectors that checkpoints hold: the loaded one, or else a new one."""
        if name not in self.bases:
            self.bases[name] = Basis(layout, capacity, count)
        return self.bases[name]

    def vector(self, name: str, layout: Layout) -> np.ndarray:
        return self.basis(name, layout, 1, 1).rows[0]

    def keep(self, part: Part) -> Part:
        """Have checkpoints hold a dataclass of numbers and small arrays, the same on every rank.

        Its fields take any values that a checkpoint has already brought. If a part of its class is
        being kept, that one is returned instead.
        """
        for kept in self._parts:
            if type(kept) is type(part):
                return kept
        taken = {entry.name for kept in self._parts for entry in fields(kept)}
        assert taken.isdisjoint(vars(part)), "two parts of a state share a field's name"
        self._parts.append(part)
        self.restore({})
        return part

    def values(self) -> dict[str, float | np.ndarray]:
        """The fields of all the parts, by name."""
        kept = {e.name: getattr(part, e.name) for part in self._parts for e in fields(part)}
        return self._unclaimed | kept

    def restore(self, values: dict[str, float | np.ndarray]) -> None:
        """The reverse of `values`. A field that an older checkpoint lacks keeps its default."""
        self._unclaimed |= values
        for part in self._parts:
            for entry in fields(part):
                if entry.name in self._unclaimed:
                    value = self._unclaimed.pop(entry.name)
                    kind = entry.type if entry.type in (int, bool) else None
                    setattr(part, entry.name, kind(value) if callable(kind) else value)


def empty(*shape: int) -> Any:
    """The default of a part's field that holds an array."""
    return field(default_factory=lambda: np.zeros(shape))
