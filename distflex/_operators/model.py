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

# The adjoint test's default, which is loose enough for a model that works in single precision.
_ADJOINT_TOLERANCE = 1e-5
# The seeds of its random vectors. Their products identify a user's model in checkpoints.
_UNKNOWNS_SEED = 101
_DATA_SEED = 102


class Model(Protocol):
    """A linear map from `unknowns` to `data`. Both products are collective and fill `out`.

    A model may also offer `forward_block` and `adjoint_block`, for many vectors at once, and
    `columns`, for a sparse matrix of the columns at some places of this rank's share.
    """

    unknowns: Layout
    data: Layout

    def forward(self, x: np.ndarray, out: np.ndarray) -> None: ...

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None: ...


@dataclass(frozen=True)
class DenseSize:
    """About how large a model is in the dense form that the direct method uses."""

    rows: int
    entries: float
    added_bytes: float  # over all ranks, beside the model's own
    share_of_steps: float = 1.0  # the fraction of the time steps that a row sees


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
    dense: DenseSize | None = None  # None if it has no dense form
    units: str | None = None  # as its file states them
    times: np.ndarray | None = None  # of all the observations, in hours since 1970
    # For a blur, how far it typically moves light along each axis, in whole pixels.
    reach: tuple[int, ...] = ()


class Shell:
    """The solvers' A: the model and then the whitening, as a PETSc shell Mat.

    `products` counts the vectors that it has multiplied. A *block* is a C-contiguous array with a
    share in each column.
    """

    def __init__(self, model: Model, noise: Noise) -> None:
        self.model = model
        self.unknowns = model.unknowns
        self.data = model.data
        self.team = self.data.team
        self.products = 0
        self._context = _ShellContext(model, noise)
        sizes = [(layout.local_size, layout.size) for layout in (self.data, self.unknowns)]
        self.mat = PETSc.Mat().createPython(sizes, self._context, comm=self.team.comm)
        self.mat.setUp()
        self._unknowns_vec, self._data_vec = self.mat.createVecs()

    @property
    def noise(self) -> Noise:
        return self._context.noise

    @noise.setter
    def noise(self, noise: Noise) -> None:
        self._context.noise = noise

    def forward(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        if out is None:
            out = self.data.zeros()
        self._apply(self.mat.mult, self._unknowns_vec, x, self._data_vec, out)
        return out

    def adjoint(self, y: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        if out is None:
            out = self.unknowns.zeros()
        self._apply(self.mat.multTranspose, self._data_vec, y, self._unknowns_vec, out)
        return out

    def forward_block(self, block: np.ndarray) -> np.ndarray:
        return self.noise.whiten(self.unwhitened("forward", block))

    def adjoint_block(self, block: np.ndarray) -> np.ndarray:
        return self.unwhitened("adjoint", self.noise.whiten_transposed(block))

    def unwhitened(self, product: Literal["forward", "adjoint"], block: np.ndarray) -> np.ndarray:
        """The model's own product with a block: at once if it offers that, else by columns."""
        layout = self.data if product == "forward" else self.unknowns
        width = block.shape[1]
        block_product = getattr(self.model, f"{product}_block", None)
        self.products += width
        with self.team.clock("products"):
            if width > 1 and block_product is not None:
                out = np.empty((layout.local_size, width))
                block_product(np.ascontiguousarray(block), out)
                return out
            rows = np.zeros((width, layout.local_size))
            for column, row in zip(block.T, rows, strict=True):
                getattr(self.model, product)(np.ascontiguousarray(column), row)
            return np.ascontiguousarray(rows.T)

    def close(self) -> None:
        self._unknowns_vec.destroy()
        self._data_vec.destroy()
        self.mat.destroy()

    def _apply(
        self, product: Any, given_vec: Any, given: np.ndarray, out_vec: Any, out: np.ndarray
    ) -> None:
        """Place the Vecs over the arrays, so that nothing is copied, and multiply."""
        # placeArray would silently work on a copy of anything else.
        assert out.flags.c_contiguous and out.dtype == np.float64
        self.products += 1
        with self.team.clock("products"):
            given_vec.placeArray(given)
            out_vec.placeArray(out)
            product(given_vec, out_vec)
            given_vec.resetArray()
            out_vec.resetArray()
        if self._context.errors:
            raise self._context.errors.pop()


class _ShellContext:
    """What PETSc calls for a product. It keeps any exception for `Shell` to raise, since passing
    through PETSc would turn that into an error code."""

    def __init__(self, model: Model, noise: Noise) -> None:
        self.model = model
        self.noise = noise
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
    """Refuse a model unless ⟨Ax, y⟩ = ⟨x, Aᵀy⟩ for random x and y. Collective.

    Returns two numbers that identify the model: Ax along a random vector, and the norm of Ax.
    """
    x = noise(A.unknowns, seed=_UNKNOWNS_SEED)
    Ax = A.forward(x)
    y = noise(A.data, seed=_DATA_SEED)
    probe, squared_norm = A.team.sum([Ax @ y, Ax @ Ax])

    # Half of y follows Ax, so that the two sides are large and a wrong factor shows.
    if squared_norm > 0:
        y *= np.sqrt(squared_norm / A.data.size)
    y += Ax
    ATy = A.adjoint(y)
    left, right, adjoint_squared_norm = A.team.sum([Ax @ y, x @ ATy, ATy @ ATy])
    if not np.isfinite([left, right]).all():
        raise InputError(f"{name} returns NaN or infinity for finite input. Correct the model.")

    size = abs(left) + np.sqrt(adjoint_squared_norm)
    mismatch = abs(left - right) / (size or 1.0)
    if mismatch > (tolerance or _ADJOINT_TOLERANCE):
        raise InputError(
            f"{name} fails the adjoint test: for random x and y, <Ax, y> = {left:.8g} but "
            f"<x, A'y> = {right:.8g}. Make the transposed product the exact transpose of the "
            "forward one, boundaries and scale factors included. If it is inexact on purpose, "
            f"set model.adjoint_tolerance above {mismatch:.2g}."
        )
    return [float(probe), float(np.sqrt(squared_norm))]
