"""PyLops-MPI operators, which multiply that package's distributed arrays."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._parallel.exchange import Relayout
from .._parallel.layout import Layout
from .._parallel.team import PATIENCE, Team


def is_from_pylops_mpi(value: object) -> bool:
    """The package is optional, so its objects are known by their classes' names."""
    return any(kind.__module__.startswith("pylops_mpi.") for kind in type(value).__mro__)


class Side:
    """How an operator wants its unknowns or its data: in shares, or whole on every rank."""

    def __init__(self, team: Team, array: Any) -> None:
        if not hasattr(array, "partition"):
            raise InputError(
                "The PyLops-MPI operator works on stacked arrays, which distflex cannot use. "
                "Join its blocks with MPIVStack or MPIBlockDiag instead."
            )
        if np.iscomplexobj(array.local_array):
            raise InputError("The model gives complex values. Use a real operator.")
        self._array, self.is_whole = array, array.partition.name != "SCATTER"
        self.layout = Layout.of_shares(team, array.local_array.size)
        if self.is_whole:
            self.layout = Layout.even(team, (array.local_array.size,))

    def wrap(self, share: np.ndarray) -> Any:
        array = self._array.copy()
        values = self.layout.gather(share) if self.is_whole else share
        array.local_array[...] = values.reshape(array.local_shape)
        return array

    def unwrap(self, array: Any) -> np.ndarray:
        values = np.array(array.local_array, np.float64).ravel()
        return values[self.layout.slab] if self.is_whole else values


def find_sides(operator: Any, team: Team) -> tuple[Side, Side]:
    """Of the unknowns and the data. An operator does not state them, so its products show them."""
    from pylops_mpi import DistributedArray, Partition

    if operator.base_comm.size != team.size:
        raise InputError(
            f"The PyLops-MPI operator is shared by {operator.base_comm.size} ranks, but the run "
            f"has {team.size}. Create it on the run's communicator."
        )

    def image(**split: Any) -> Any:
        x = DistributedArray(operator.shape[1], operator.base_comm, dtype=operator.dtype, **split)
        x.local_array[...] = 0
        return operator.matvec(x)

    with team.together(PATIENCE):
        try:
            y = image(local_shapes=_local_shapes(operator))
        except ValueError:
            y = image(partition=Partition.BROADCAST)
        return Side(team, operator.rmatvec(y)), Side(team, y)


def _local_shapes(operator: Any) -> Any:
    """The split of the unknowns, if the operator, or the first to act in a product, states one."""
    inner = [part for part in getattr(operator, "args", ()) if is_from_pylops_mpi(part)]
    if inner and inner[-1].shape[1] == operator.shape[1]:
        return _local_shapes(inner[-1])
    return getattr(operator, "local_shapes_m", None)


class PylopsMpiModel:
    def __init__(self, operator: Any, columns: Side, rows: Side, unknowns: Layout) -> None:
        self.unknowns, self.data = unknowns, rows.layout
        self._operator, self._columns, self._rows = operator, columns, rows
        self._move = Relayout(unknowns, columns.layout)

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        given = self._columns.wrap(self._move.forward(x))
        with self.data.team.together(PATIENCE):
            out[:] = self._rows.unwrap(self._operator.matvec(given))

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        given = self._rows.wrap(y)
        with self.data.team.together(PATIENCE):
            found = self._columns.unwrap(self._operator.rmatvec(given))
        out[:] = self._move.back(found)
