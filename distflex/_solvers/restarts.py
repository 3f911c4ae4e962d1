"""Ways to begin a cycle of a Krylov space. The last three need no product or message."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .krylov import KrylovSpace


def begin(space: "KrylovSpace", residual: np.ndarray, offset: bool = False) -> None:
    """u₁ ∝ the residual, which is that of x₀ = x with `offset` and of zero without."""
    space.U.count = 0
    space.U.spare[:] = residual
    _open_cycle(space, np.zeros((1, 0)), space.U.extend(), offset=offset, keep_x=offset)


def begin_with_guess(space: "KrylovSpace") -> None:
    """As after `correct`, for an x whose image is not known."""
    space.U.count = 0
    space.problem.forward(space.x, space.U.spare)
    image = space.U.extend()
    space.U.spare[:] = space.problem.b
    _open_cycle(space, np.array([image, [0.0]]), space.U.extend(), offset=False, keep_x=True)


def afresh(space: "KrylovSpace") -> None:
    """IRN: u₁ ∝ b, as it is already."""
    space.U.count = 1
    _open_cycle(space, np.zeros((1, 0)), space.state.arrays["c"][:1], offset=False, keep_x=False)


def refine(space: "KrylovSpace") -> None:
    """IR: x₀ = x and u₁ ∝ b − Ax."""
    arrays = space.state.arrays
    residual = arrays["c"] - arrays["M"] @ arrays["y"]
    size = np.linalg.norm(residual)
    space.U.rotate(residual[None] / (size or 1.0))
    _open_cycle(space, np.zeros((1, 0)), np.array([size]), offset=True, keep_x=True)


def correct(space: "KrylovSpace") -> None:
    """CIR: z₁ = x, u₁ ∝ Ax, and u₂ ∝ the residual made orthogonal to u₁."""
    arrays = space.state.arrays
    mixing, triangle = np.linalg.qr(np.column_stack([arrays["M"] @ arrays["y"], arrays["c"]]))
    signs = np.where(triangle.diagonal() < 0, -1.0, 1.0)
    space.U.rotate(signs[:, None] * mixing.T)
    triangle *= signs[:, None]
    _open_cycle(space, triangle[:, :1].copy(), triangle[:, 1].copy(), offset=False, keep_x=True)


def _open_cycle(
    space: "KrylovSpace", M: np.ndarray, c: np.ndarray, offset: bool, keep_x: bool
) -> None:
    state = space.state
    state.arrays.update(M=M, c=c, y=np.ones(M.shape[1]))
    state.memory.update(offset=float(offset), cycle_start=float(state.iteration))
    space.process.clear()
    if space.method.takes_sparse:
        space.Z.count = 0
        space.Z.spare[:] = space.x
        space.Z.count = int(keep_x)
