"""A worked example of `model.factory`: a distributed model with no stored matrix.

Observation i is the mean of unknowns i to i + width − 1. Each rank owns a run of both, and PETSc's
scatter brings it the few unknowns of other ranks that its observations see.

    python jobs/running_mean.py        # writes running_mean.npz here
    mpiexec -n 3 python -m distflex.run jobs/running_mean.toml --set inputs.directory=$PWD
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


class RunningMean:
    """The context of a PETSc shell Mat. Input vectors are read-only, hence `array_r`."""

    def __init__(self, x: PETSc.Vec, y: PETSc.Vec, width: int) -> None:
        first, last = y.getOwnershipRange()
        self.window = np.full(width, 1 / width)
        count = last - first + width - 1 if last > first else 0
        seen = PETSc.IS().createStride(count, first, step=1, comm=MPI.COMM_SELF)
        self.near = PETSc.Vec().createSeq(count, comm=MPI.COMM_SELF)
        self.scatter = PETSc.Scatter().create(x, seen, self.near, None)

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.scatter.scatter(x, self.near)
        if y.getLocalSize():  # A rank may own nothing, but must still take part in the scatter.
            y.array = np.correlate(self.near.array_r, self.window, "valid")

    def multTranspose(self, mat: PETSc.Mat, y: PETSc.Vec, x: PETSc.Vec) -> None:
        if y.getLocalSize():
            self.near.array = np.convolve(y.array_r, self.window, "full")
        x.set(0.0)
        self.scatter.scatter(self.near, x, addv=True, mode=True)  # in reverse, adding up


def build(comm: MPI.Intracomm, size: int, width: int) -> PETSc.Mat:
    """Called on every rank, with the job's [model.options]."""
    x, y = (PETSc.Vec().createMPI(n, comm=comm) for n in (size, size - width + 1))
    sizes = (y.getSizes(), x.getSizes())
    return PETSc.Mat().createPython(sizes, RunningMean(x, y, width), comm=comm).setUp()


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    truth = rng.uniform(1, 2, 2000) * (rng.random(2000) < 0.02)
    b = np.convolve(truth, np.full(9, 1 / 9), "valid") + 0.005 * rng.standard_normal(1992)
    np.savez("running_mean.npz", b=b, truth=truth)
