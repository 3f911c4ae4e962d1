"""Users' own operators, as models."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from .._errors import InputError
from .._parallel.exchange import Relayout
from .._parallel.layout import Layout
from .._parallel.team import PATIENCE

# PETSc's error code for an operation that a Mat does not support.
_PETSC_ERR_SUP = 56


class PetscModel:
    """Any PETSc Mat. `columns` is its own split of the unknowns, which need not be the grid's."""

    def __init__(self, mat: Any, columns: Layout, unknowns: Layout, data: Layout) -> None:
        self.unknowns = unknowns
        self.data = data
        self._mat = mat
        self._relayout = Relayout(unknowns, columns)
        self._x, self._y = mat.createVecs()

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        self._x.array = self._relayout.forward(x)
        self._call(self._mat.mult, self._x, self._y)
        out[:] = self._y.array_r

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        self._y.array = y
        self._call(self._mat.multTranspose, self._y, self._x)
        out[:] = self._relayout.back(self._x.array_r)

    def close(self) -> None:
        self._x.destroy()
        self._y.destroy()

    def _call(self, product: Any, given: Any, result: Any) -> None:
        with self.data.team.together(PATIENCE):
            try:
                product(given, result)
            except PETSc.Error as error:
                if error.ierr == _PETSC_ERR_SUP:
                    raise _no_adjoint("multTranspose") from error
                # A Mat that is written in Python has its own exception as the cause.
                raise (error.__cause__ or error) from None


class SerialModel:
    """A SciPy or PyLops operator, which works on whole vectors and so runs on rank 0."""

    def __init__(self, operator: Any, unknowns: Layout, data: Layout) -> None:
        self.unknowns = unknowns
        self.data = data
        self._operator = operator

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        self._call("matvec", x, out)

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        self._call("rmatvec", y, out)

    def _call(self, name: str, given: np.ndarray, out: np.ndarray) -> None:
        with self.data.team.together():
            if self.data.team.rank == 0:
                try:
                    # A copy, in case the operator works in place.
                    result = getattr(self._operator, name)(given.copy())
                except NotImplementedError as error:
                    raise _no_adjoint(name) from error
                if np.iscomplexobj(result):
                    raise InputError("The model gives complex values. Use a real operator.")
                out[:] = np.ravel(result)


def _no_adjoint(name: str) -> InputError:
    return InputError(f"The model has no {name}. Define both its product and its adjoint.")
