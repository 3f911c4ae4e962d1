"""CPU seconds to solve a lasso on one core. distflex finds λ from σ; celer and skglm are handed it.

Each peer runs at the loosest of its tolerances that gives a duality gap under 1e-4, after a run to
compile it. Its time leaves out converting the matrix, and so does our first figure."""

import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy import io, sparse
from threadpoolctl import threadpool_limits

import distflex

from .common import data_folder, table


def problems() -> Iterator[tuple[str, sparse.csc_array | np.ndarray, np.ndarray, float]]:
    folder, rng = data_folder("oco2"), np.random.default_rng(0)
    strips = [io.loadmat(folder / "H" / f"H_{step}.mat")["H"] for step in range(1, 105)]
    H = sparse.csc_array(sparse.hstack(strips))
    for noise in (50, 5):
        stored = io.loadmat(folder / f"Z_{noise}.mat")
        yield f"OCO-2, {noise}% noise", H, stored["Zn"].ravel(), stored["sigma"].item()

    def planted(name: str, A, among: np.ndarray, count: int) -> tuple:
        x = np.zeros(A.shape[1])
        x[rng.choice(among, count, replace=False)] = rng.uniform(50, 100, count)
        sigma = 0.05 * float(np.sqrt(np.mean((A @ x) ** 2)))
        return name, A, A @ x + sigma * rng.standard_normal(A.shape[0]), sigma

    seen = H.sum(axis=0)
    yield planted(
        "OCO-2, 60 planted sources", H, np.flatnonzero(seen > np.quantile(seen, 0.95)), 60
    )
    yield planted(
        "Dense random, 1,000 × 5,000", rng.standard_normal((1000, 5000)), np.arange(5000), 50
    )
    thin = sparse.random_array((20_000, 50_000), density=5e-4, format="csc", rng=rng)
    yield planted("Sparse random, 20,000 × 50,000", thin, np.arange(50_000), 2000)


def timed(work: Callable[[], object]) -> tuple[float, object]:
    began = time.process_time()
    value = work()
    return time.process_time() - began, value


def gap(A, b: np.ndarray, lam: float, x: np.ndarray) -> float:
    r = b - A @ x
    dual = r * min(1, lam / np.abs(A.T @ r).max())
    return 1 - (dual @ b - dual @ dual / 2) / (r @ r / 2 + lam * np.abs(x).sum())


def peer(kind: type, A, b: np.ndarray, lam: float) -> float | str:
    """The two measure their tolerances differently, so each is searched for."""
    A = sparse.csc_matrix(A) if sparse.issparse(A) else np.asfortranarray(A)
    alpha = lam / len(b)
    kind(alpha=1e3 * alpha, fit_intercept=False, max_iter=1).fit(A, b)
    first = 1e-4 if kind.__module__.startswith("celer") else 1e-2 * alpha
    for tolerance in first * 10.0 ** -np.arange(8):
        model = kind(alpha=alpha, tol=tolerance, fit_intercept=False, max_iter=200)
        seconds, _ = timed(lambda model=model: model.fit(A, b))
        if gap(A, b, lam, model.coef_) < 1e-4:
            return seconds
    return "no"


def row(name: str, A, b: np.ndarray, sigma: float) -> list:
    import celer
    import skglm

    whole, result = timed(lambda: distflex.solve(A, b, sigma=sigma, sparse=True))
    summary = result.summary
    lam = summary["lambda"] * sigma**2
    theirs = [peer(package.Lasso, A, b, lam) for package in (celer, skglm)]
    ours = [summary["solve_seconds"], whole]
    return [name, summary["nonzeros"], gap(A, b, lam, result.solution), *ours, *theirs]


def report() -> None:
    warnings.simplefilter("ignore")
    header = ["Problem", "Nonzeros", "Our gap", "Solving", "With loading", "celer", "skglm"]
    distflex.solve(np.eye(2), np.ones(2), sigma=0.1, sparse=True)  # The first call imports more.
    with threadpool_limits(1):
        table(header, (row(*problem) for problem in problems()))
