"""Everything that changes during a run, and so exactly what a checkpoint holds.

A solver keeps its numbers in *records*: small dataclasses that it hands to `State.keep`. It gets
its distributed vectors from `State.basis` and `State.vector`.

A checkpoint stores each field of a record under the field's name, and each basis under the name
that it was asked for by. Those stored names are the checkpoint format, and must not change. The
name of a record's class is not stored. To rename a field, say what it is stored as:

    @dataclass
    class Phase:
        largest_gradient: float = stored_as("pull", 0.0)
        gram: np.ndarray = stored_as("G", np.zeros((0, 0)))

The run's state depends on the run's identity, and a resume is refused if that changes. Work that
depends on anything more, such as the iterate or the regions, belongs in `State.work`.
"""

from collections.abc import Iterable
from dataclasses import Field, dataclass, field, fields
from enum import Enum
from typing import Any, TypeVar

import numpy as np

from .._parallel.basis import Basis
from .._parallel.fingerprint import agree
from .._parallel.layout import Layout

Part = TypeVar("Part")
Value = TypeVar("Value")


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
    # The pieces of work that `work` has handed out, by name, and what this one depends on.
    works: dict[str, "State"] = field(default_factory=dict)
    depends_on: dict[str, Any] = field(default_factory=dict)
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

    def work(self, name: str, **depends_on: Any) -> "State":
        """A state of its own for one piece of work, which checkpoints hold along with this one.

        If what the work depends on has changed since it was last asked for, in this run or in the
        one that wrote the checkpoint, all of it is dropped, and the state that is returned is new:

            saved = state.work("error bars", iteration=state.iteration, regions=fingerprint)
            progress = saved.keep(Progress())
            sums = saved.vector("sums", layout)

        `depends_on` has numbers, text, fingerprints, and lists and dictionaries of them, the same
        on every rank. Rounding is no change. The names of its records and bases are its own, and it
        may hold further pieces of work, which are dropped with it.
        """
        assert name and "/" not in name, name
        saved = self.works.get(name)
        if saved is None or not agree(saved.depends_on, depends_on):
            saved = State(depends_on=depends_on)
            self.works[name] = saved
        return saved

    def drop(self, name: str) -> None:
        """Free a piece of work that is no longer needed."""
        self.works.pop(name, None)

    def take_over(self, loaded: "State") -> None:
        """Move a loaded state's content into this one, whose records and bases are in use."""
        for entry in fields(self):
            if entry.name not in ("bases", "_parts", "_unclaimed"):
                setattr(self, entry.name, getattr(loaded, entry.name))
        self.restore(loaded.values())
        while loaded.bases:
            name, basis = loaded.bases.popitem()
            if name in self.bases:
                self.bases[name].resize(basis.count)
                self.bases[name].rows[:] = basis.rows
            else:
                self.bases[name] = basis

    def all_bases(self) -> dict[str, Basis]:
        """Those of this state and of its pieces of work, under names such as "error bars/sums"."""
        bases = dict(self.bases)
        for work_name, work in self.works.items():
            bases |= {f"{work_name}/{name}": basis for name, basis in work.all_bases().items()}
        return bases

    def forget(self, stored_names: Iterable[str]) -> None:
        """Drop values that an older checkpoint brought, and that no record takes any more."""
        for name in stored_names:
            self._unclaimed.pop(name, None)

    def keep(self, part: Part) -> Part:
        """Have checkpoints hold a record of numbers and small arrays, the same on every rank.

        Its fields take any values that a checkpoint has already brought. If a record of its class
        is being kept, that one is returned instead.
        """
        for kept in self._parts:
            if type(kept) is type(part):
                return kept
        taken = {name for kept in self._parts for name in _stored_fields(kept)}
        assert taken.isdisjoint(_stored_fields(part)), "two records share a stored name"
        self._parts.append(part)
        self.restore({})
        return part

    def values(self) -> dict[str, float | np.ndarray]:
        """The fields of all the records, by their stored names."""
        values = dict(self._unclaimed)
        for part in self._parts:
            for name, entry in _stored_fields(part).items():
                values[name] = getattr(part, entry.name)
        return values

    def restore(self, values: dict[str, float | np.ndarray]) -> None:
        """The reverse of `values`. A field that an older checkpoint lacks keeps its default."""
        self._unclaimed |= values
        for part in self._parts:
            for name, entry in _stored_fields(part).items():
                if name not in self._unclaimed:
                    continue
                value: Any = self._unclaimed.pop(name)
                # A checkpoint holds every number as a float.
                if entry.type is int:
                    value = int(value)
                elif entry.type is bool:
                    value = bool(value)
                setattr(part, entry.name, value)


def stored_as(name: str, default: Value) -> Value:
    """The default of a record's field that checkpoints store under another name."""
    metadata = {"stored_as": name}
    if isinstance(default, np.ndarray):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)


def empty(*shape: int) -> Any:
    """The default of a record's field that holds an array."""
    return field(default_factory=lambda: np.zeros(shape))


def _stored_fields(part: Any) -> dict[str, Field[Any]]:
    """The map from the names in a checkpoint to the fields of a record."""
    return {entry.metadata.get("stored_as", entry.name): entry for entry in fields(part)}
