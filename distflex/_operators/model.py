"""What a forward model is, and the PETSc shell Mat through which the solver sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from petsc4py import PETSc

from .._errors import InputError
from .._parallel.fingerprint import Fingerprint
from .._parallel.layout import Layout
from .._parallel.random import noise
from .noise import Noise


class Model(Protocol):
    """A linear map from `unknowns` to `data`. Both products are collective and fill `out`."""

    unknowns: Layout
    data: Layout

    def forward(self, x: np.ndarray, out: np.ndarray) -> None: ...

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None: ...


@dataclass
class ModelPlan:
    """A model that has been checked and measured, but takes no memory until it is built."""

    unknowns: Layout
    data: Layout
    build: Callable[[], Model]
    # Of its content, or None for a user's operator, which is probed instead.
    checksum: Fingerprint | int | None
    stored_bytes: float = 0.0  # over all ranks, once built
    loading_bytes: float = 0.0  # over all ranks, at the peak of building
    work_bytes: float = 0.0  # on every rank, for the temporaries of a product
    largest_share: Callable[[int], float] | None = None  # of the unknowns, for a rank count
    units: str | None = None  # as its file states them
    times: np.ndarray | None = None  # of all the observations, in hours since 1970


class Shell:
    """The whitened model, as a PETSc shell Mat that counts its products. A block is a C-contiguous
    array with a share in each column."""

    def __init__(self, model: Model, noise: Noise) -> None:
        self.model = model
        self.unknowns, self.data = model.unknowns, model.data
        self.team = self.data.team
        self.products = 0
        self._context = _Context(model, noise)
        sizes = [(layout.local_size, layout.size) for layout in (self.data, self.unknowns)]
        self.mat = PETSc.Mat().createPython(sizes, self._context, comm=self.team.comm)
        self.mat.setUp()
        self._x, self._y = self.mat.createVecs()

    @property
    def noise(self) -> Noise:
        return self._context.noise

    @noise.setter
    def noise(self, noise: Noise) -> None:
        self._context.noise = noise

    def forward(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = self.data.zeros() if out is None else out
        return self._apply(self.mat.mult, self._x, x, self._y, out)

    def adjoint(self, y: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = self.unknowns.zeros() if out is None else out
        return self._apply(self.mat.multTranspose, self._y, y, self._x, out)

    def forward_block(self, block: np.ndarray) -> np.ndarray:
        return self.noise.whiten(self.unwhitened("forward", block))

    def adjoint_block(self, block: np.ndarray) -> np.ndarray:
        return self.unwhitened("adjoint", self.noise.whiten_transposed(block))

    def unwhitened(self, product: Literal["forward", "adjoint"], block: np.ndarray) -> np.ndarray:
        """The model's own product with a block: at once if it offers that, else by columns."""
        layout, width = self.data if product == "forward" else self.unknowns, block.shape[1]
        self.products += width
        with self.team.clock("products"):
            if width > 1 and (at_once := getattr(self.model, f"{product}_block", None)):
                at_once(np.ascontiguousarray(block), out := np.empty((layout.local_size, width)))
                return out
            rows = np.zeros((width, layout.local_size))
            for column, row in zip(block.T, rows, strict=True):
                getattr(self.model, product)(np.ascontiguousarray(column), row)
            return np.ascontiguousarray(rows.T)

    def close(self) -> None:
        for thing in (self._x, self._y, self.mat):
            thing.destroy()

    def _apply(
        self, product: Any, source: Any, given: np.ndarray, target: Any, out: np.ndarray
    ) -> np.ndarray:
        # placeArray would silently work on a copy of anything else.
        assert out.flags.c_contiguous and out.dtype == np.float64
        self.products += 1
        with self.team.clock("products"):
            source.placeArray(given)
            target.placeArray(out)
            product(source, target)
            source.resetArray()
            target.resetArray()
        if self._context.errors:
            raise self._context.errors.pop()
        return out


class _Context:
    """Keeps an exception for the caller: passing through PETSc would turn it into an error code."""

    def __init__(self, model: Model, noise: Noise) -> None:
        self.model, self.noise = model, noise
        self.errors: list[BaseException] = []

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        try:
            out = y.array
            self.model.forward(x.array_r, out)
            out[:] = self.noise.whiten(out)
        except BaseException as error:
            self.errors.append(error)

    def multTranspose(self, mat: Any, y: Any, x: Any) -> None:
        try:
            self.model.adjoint(self.noise.whiten_transposed(y.array_r), x.array)
        except BaseException as error:
            self.errors.append(error)


def check_adjoint(A: Shell, name: str, tolerance: float | None = None) -> list[float]:
    """Refuse a model unless ⟨Ax, y⟩ = ⟨x, Aᵀy⟩. Returns numbers that identify the model."""
    x = noise(A.unknowns, seed=101)
    image = A.forward(x)
    # Half of y follows Ax, so that the products are large and a wrong factor shows.
    y = noise(A.data, seed=102)
    along, size = A.team.sum([image @ y, image @ image])
    y *= np.sqrt(size / A.data.size) if size > 0 else 1.0
    y += image
    back = A.adjoint(y)
    left, right, back_size = A.team.sum([image @ y, x @ back, back @ back])
    if not np.isfinite([left, right]).all():
        raise InputError(f"{name} returns NaN or infinity for finite input. Correct the model.")
    mismatch = abs(left - right) / (abs(left) + np.sqrt(back_size) or 1.0)
    # The default is loose enough for a model that works in single precision.
    if mismatch > (tolerance or 1e-5):
        raise InputError(
            f"{name} fails the adjoint test: for random x and y, <Ax, y> = {left:.8g} but "
            f"<x, A'y> = {right:.8g}. Make the transposed product the exact transpose of the "
            "forward one, boundaries and scale factors included. If it is inexact on purpose, "
            f"set model.adjoint_tolerance above {mismatch:.2g}."
        )
    return [float(along), float(np.sqrt(size))]
