"""Vectors on their way in from a Python caller, and on their way back in the caller's own kind."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from .._operators.pylops_mpi import Side, find_sides, is_from_pylops_mpi
from .._parallel.exchange import Relayout
from .._parallel.layout import Field, Layout
from .._parallel.team import Team


def is_table(value: Any) -> bool:
    """SciPy's dok_array is a dictionary too, but is no table."""
    return isinstance(value, Mapping) and not hasattr(value, "tocoo")


def adopt(value: Any, team: Team) -> Any:
    """An argument in which each distributed vector has become a `Field`, however deep it lies."""
    if is_table(value):
        return {key: adopt(item, team) for key, item in value.items()}
    if isinstance(value, Mapping):
        return value.tocoo()  # type: ignore[attr-defined]
    if is_from_pylops_mpi(value) and not hasattr(value, "matvec"):
        if getattr(value, "axis", 0):
            value = value.redistribute(axis=0)
        side = Side(team, value)
        return Field(side.layout, side.unwrap(value))
    if not isinstance(value, PETSc.Vec):
        return value
    if value.getComm().getSize() != team.size:
        return value.array_r.copy()  # Every rank has the whole of it.
    return Field(Layout.of_shares(team, value.getLocalSize()), value.array_r.copy())


class Exporter(Protocol):
    """Turns a field into the caller's kind of vector. Both methods are collective."""

    def unknowns(self, vector: Field) -> Any: ...

    def data(self, vector: Field) -> Any: ...


def choose_exporter(A: Any, b: Any, team: Team, comm: Any) -> Exporter:
    """For the kind of vector that goes with the caller's model and data."""
    if isinstance(A, PETSc.Mat):
        return VecExporter(team, comm, A)
    if is_from_pylops_mpi(A) and is_from_pylops_mpi(b):
        return DistributedArrayExporter(*find_sides(A, team))
    return ArrayExporter()


class ArrayExporter:
    """Whole NumPy arrays, on every rank."""

    def unknowns(self, vector: Field) -> np.ndarray:
        whole = vector.layout.gather(vector.share)
        is_one_step = vector.layout.axis == 1 and whole.shape[0] == 1
        return whole.ravel() if is_one_step else whole

    def data(self, vector: Field) -> np.ndarray:
        return vector.layout.gather(vector.share).ravel()


class DistributedArrayExporter:
    """PyLops-MPI's arrays, shared out as the operator's two sides are."""

    def __init__(self, unknowns: Side, data: Side) -> None:
        self._unknowns = unknowns
        self._data = data

    def unknowns(self, vector: Field) -> Any:
        return self._wrap(vector, self._unknowns)

    def data(self, vector: Field) -> Any:
        return self._wrap(vector, self._data)

    def _wrap(self, vector: Field, side: Side) -> Any:
        return side.wrap(Relayout(vector.layout, side.layout).forward(vector.share))


class VecExporter:
    """PETSc Vecs in index order, shared out like a Mat's if there is one, and else evenly."""

    def __init__(self, team: Team, comm: Any, mat: Any = None) -> None:
        self._team = team
        self._comm = comm
        self._local_rows = None
        self._local_columns = None
        if mat is not None:
            self._local_rows, self._local_columns = mat.getLocalSize()
        # A callback gets an iterate after every iteration, so that move is planned only once.
        self._move_unknowns: Relayout | None = None

    def unknowns(self, vector: Field) -> Any:
        if self._move_unknowns is None:
            self._move_unknowns = self._plan_move(vector.layout, self._local_columns)
        return self._vec(vector, self._move_unknowns)

    def data(self, vector: Field) -> Any:
        return self._vec(vector, self._plan_move(vector.layout, self._local_rows))

    def _plan_move(self, layout: Layout, local_size: int | None) -> Relayout:
        if local_size is None:
            return Relayout(layout, Layout.even(self._team, (layout.size,)))
        return Relayout(layout, Layout.of_shares(self._team, local_size))

    def _vec(self, vector: Field, move: Relayout) -> Any:
        share = move.forward(vector.share)
        vec = PETSc.Vec().createMPI((len(share), vector.layout.size), comm=self._comm)
        vec.array = share
        return vec
