"""Other people's solvers and bare products, set up to do the same work as ours."""

import logging

import numpy as np
import pylops
import pywt
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, svds

from .common import seconds
from .problems import Problem


def own_rows(model) -> sparse.csr_array:
    """This rank's rows of Aᵀ, out of a stored model."""
    observations = model.index if model.seen is None else model.seen[model.index]
    parts = (
        model.values.astype(float),
        observations.astype(np.int32),
        model.starts.astype(np.int32),
    )
    rows = sparse.csr_array(parts, shape=(model.unknowns.local_size, model.data.size))
    rows.sum_duplicates()
    return rows


def petsc_transpose(model) -> PETSc.Mat:
    """Aᵀ as an AIJ matrix, with the model's own balanced shares."""
    rows = own_rows(model)
    sizes = [(layout.local_size, layout.size) for layout in (model.unknowns, model.data)]
    return PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data))


def bare_seconds(transpose: PETSc.Mat, iterations: int) -> float:
    """For one product, as the mean of A and Aᵀ."""
    y, x = transpose.createVecs()
    image = y.duplicate()
    y.set(1.0)

    def products() -> None:
        for _ in range(iterations):
            transpose.mult(y, x)
            transpose.multTranspose(x, image)

    return seconds(products) / (2 * iterations)


def petsc_lsqr(A: PETSc.Mat, b: np.ndarray, iterations: int) -> None:
    x, side = A.createVecs()
    side.array = b
    ksp = PETSc.KSP().create(A.getComm())
    ksp.setOperators(A)
    ksp.setType("lsqr")
    ksp.getPC().setType("none")
    ksp.setConvergenceTest(
        lambda _, k, __: PETSc.KSP.ConvergedReason.CONVERGED_ITS * (k >= iterations)
    )
    ksp.solve(side, x)
    assert ksp.getIterationNumber() == iterations
    ksp.destroy()


def mpi_fista(rows: sparse.csr_array, b: np.ndarray, iterations: int) -> None:
    """PyLops-MPI, on the same shares. It is handed a safe step, so it spends nothing on that."""
    import pylops_mpi

    A = pylops_mpi.MPIHStack([pylops.MatrixMult(rows.T)])
    y = pylops_mpi.DistributedArray.to_dist(b, partition=pylops_mpi.Partition.BROADCAST)
    x0 = A.H @ y
    x0[:] = 0.0
    step = 1 / MPI.COMM_WORLD.allreduce(rows.data @ rows.data)
    pylops_mpi.fista(A, y, x0, niter=iterations, eps=1e-3, alpha=step, tol=-1)


class Lasso:
    """A problem in the peers' form: whitened, in wavelet coefficients, with products counted."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.products = problem, 0
        self.b = problem.b / problem.sigma
        self._slices = pywt.coeffs_to_array(self._decomposed(problem.truth))[1]
        self.A = LinearOperator(problem.A.shape, self._forward, self._adjoint, dtype=float)
        self.step = 0.99 / svds(self.A, 1, tol=1e-3, return_singular_vectors=False, rng=0)[0] ** 2

    def error(self, coefficients: np.ndarray) -> float:
        truth = self.problem.truth.ravel()
        return float(np.linalg.norm(self._image(coefficients) - truth) / np.linalg.norm(truth))

    def fista(self, lam: float, iterations: int, callback=None) -> None:
        A, step = pylops.aslinearoperator(self.A), self.step
        pylops.fista(
            A, self.b, niter=iterations, eps=2 * lam, alpha=step, tol=-1, callback=callback
        )

    def fista_curve(self, lam: float, iterations: int) -> tuple[np.ndarray, np.ndarray]:
        """Two products an iteration: any that PyLops spends on its own records are not charged."""
        errors: list[float] = []
        self.fista(lam, iterations, lambda x: errors.append(self.error(x)))
        return 2 * np.arange(1, len(errors) + 1), np.array(errors)

    def spgl1_curve(self, budget: int) -> tuple[np.ndarray, np.ndarray]:
        """spgl1 has no callback, so each vector that it multiplies by A counts as an iterate."""
        import spgl1

        logging.getLogger("spgl1").setLevel(logging.ERROR)
        seen, self.products = [], 0

        def watch(x: np.ndarray) -> np.ndarray:
            seen.append((self.products + 1, self.error(x)))
            return self._forward(x)

        A = LinearOperator(self.A.shape, watch, self._adjoint, dtype=float)
        limits = {"iter_lim": budget // 2, "max_matvec": budget}
        spgl1.spg_bpdn(A, self.b, 1.01 * np.sqrt(len(self.b)), **limits)
        return tuple(np.array(seen).T)

    def _decomposed(self, image: np.ndarray) -> list:
        return pywt.wavedecn(image, "haar", "periodization", self.problem.levels)

    def _image(self, c: np.ndarray) -> np.ndarray:
        if not self.problem.levels:
            return c.ravel()
        parts = pywt.array_to_coeffs(c.reshape(self.problem.truth.shape), self._slices)
        return pywt.waverecn(parts, "haar", "periodization").ravel()

    def _forward(self, c: np.ndarray) -> np.ndarray:
        self.products += 1
        return self.problem.A @ self._image(c) / self.problem.sigma

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        self.products += 1
        back = self.problem.A.rmatvec(y.ravel() / self.problem.sigma)
        if not self.problem.levels:
            return back
        return pywt.coeffs_to_array(self._decomposed(back.reshape(self.problem.truth.shape)))[
            0
        ].ravel()
