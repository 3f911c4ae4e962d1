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
        self._template = array
        self.is_whole = array.partition.name != "SCATTER"
        self.layout = Layout.of_shares(team, array.local_array.size)
        if self.is_whole:
            self.layout = Layout.even(team, (array.local_array.size,))

    def wrap(self, share: np.ndarray) -> Any:
        """A share as the operator's kind of array."""
        array = self._template.copy()
        values = self.layout.gather(share) if self.is_whole else share
        array.local_array[...] = values.reshape(array.local_shape)
        return array

    def unwrap(self, array: Any) -> np.ndarray:
        """The reverse of `wrap`."""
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

    def product_with_zeros(**split: Any) -> Any:
        x = DistributedArray(operator.shape[1], operator.base_comm, dtype=operator.dtype, **split)
        x.local_array[...] = 0
        return operator.matvec(x)

    with team.together(PATIENCE):
        try:
            y = product_with_zeros(local_shapes=_local_shapes(operator))
        except ValueError:  # The operator wants its unknowns whole.
            y = product_with_zeros(partition=Partition.BROADCAST)
        return Side(team, operator.rmatvec(y)), Side(team, y)


def _local_shapes(operator: Any) -> Any:
    """The split of the unknowns, if the operator, or the first to act in a product, states one."""
    inner = [part for part in getattr(operator, "args", ()) if is_from_pylops_mpi(part)]
    if inner and inner[-1].shape[1] == operator.shape[1]:
        return _local_shapes(inner[-1])
    return getattr(operator, "local_shapes_m", None)


class PylopsMpiModel:
    """`columns` is the operator's own split of the unknowns, which need not be the grid's."""

    def __init__(self, operator: Any, columns: Side, rows: Side, unknowns: Layout) -> None:
        self.unknowns = unknowns
        self.data = rows.layout
        self._operator = operator
        self._columns = columns
        self._rows = rows
        self._relayout = Relayout(unknowns, columns.layout)

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        given = self._columns.wrap(self._relayout.forward(x))
        with self.data.team.together(PATIENCE):
            out[:] = self._rows.unwrap(self._operator.matvec(given))

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        given = self._rows.wrap(y)
        with self.data.team.together(PATIENCE):
            product = self._columns.unwrap(self._operator.rmatvec(given))
        out[:] = self._relayout.back(product)
