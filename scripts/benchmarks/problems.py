"""Sparse problems of several kinds, sizes and noise levels, as serial operators."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import signal, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator


@dataclass
class Problem:
    name: str
    A: LinearOperator
    b: np.ndarray
    sigma: float
    truth: np.ndarray  # in the image's shape
    levels: int = 0  # of Haar wavelets
    group: int = 1  # consecutive unknowns in a group
    goal: float | None = None  # the error to reach; by default, near the lasso's own
    tables: dict = field(init=False)

    def __post_init__(self) -> None:
        penalty: dict = {"wavelet": {"name": "haar", "levels": self.levels}} if self.levels else {}
        if self.group > 1:
            penalty["groups"] = np.arange(self.truth.size) // self.group
        self.tables = {"sparse": penalty, "grid": {"shape": self.truth.shape}, "truth": self.truth}


def blur(psf: np.ndarray, shape: tuple[int, ...]) -> LinearOperator:
    def by(kernel: np.ndarray):
        return lambda x: signal.fftconvolve(x.reshape(shape), kernel, "same").ravel()

    n = int(np.prod(shape))
    return LinearOperator((n, n), by(psf), by(np.flip(psf)), dtype=float)


def gaussian(width: float, dimensions: int = 2) -> np.ndarray:
    line = np.exp(-0.5 * (np.arange(-int(3.5 * width), int(3.5 * width) + 1) / width) ** 2)
    psf = np.outer(line, line) if dimensions == 2 else line
    return psf / psf.sum()


def radon(size: int, angles: int) -> sparse.csr_array:
    """Each pixel is shared between its two nearest rays."""
    y, x = np.mgrid[:size, :size].reshape(2, -1) - (size - 1) / 2
    rays, blocks = int(1.42 * size) + 3, []
    for angle in np.arange(angles) * np.pi / angles:
        ray, part = np.divmod(x * np.cos(angle) + y * np.sin(angle) + (rays - 1) / 2, 1)
        at = (np.r_[ray, ray + 1].astype(int), np.tile(np.arange(size**2), 2))
        blocks.append(sparse.csr_array((np.r_[1 - part, part], at), (rays, size**2)))
    return sparse.vstack(blocks, format="csr")


def plumes(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    y, x = np.mgrid[:size, :size].reshape(2, 1, -1) - rng.normal(size / 2, size / 5, (2, count, 1))
    angle = rng.uniform(0, np.pi, (count, 1))
    along, across = x * np.cos(angle) + y * np.sin(angle), x * np.sin(angle) - y * np.cos(angle)
    return np.exp(-(along**2) / 60 - across**2 / 3)


def ellipses(size: int, rng: np.random.Generator) -> np.ndarray:
    y, x = np.mgrid[:size, :size] / size
    shapes = rng.uniform([0.25, 0.25, 0.05, 0.05, 0.2], [0.75, 0.75, 0.25, 0.25, 1], (7, 5))
    return sum(h * (((x - a) / c) ** 2 + ((y - b) / d) ** 2 < 1) for a, b, c, d, h in shapes)


def spikes(shape: tuple[int, ...], count: int, rng: np.random.Generator, signed: bool = False):
    x = np.zeros(shape)
    signs = rng.choice([-1, 1], count) if signed else 1
    x.flat[rng.choice(x.size, count, replace=False)] = signs * rng.uniform(0.2, 1, count)
    return x


def observe(name, A, truth, noise, rng, **more) -> Problem:
    A = aslinearoperator(A)
    exact = A @ truth.ravel()
    sigma = noise * np.linalg.norm(exact) / np.sqrt(len(exact))
    b = exact + sigma * rng.standard_normal(len(exact))
    return Problem(f"{name}, {100 * noise:g}%", A, b, sigma, truth, **more)


def tuning_set() -> list[Problem]:
    """The problems on which lo-cir's constants were chosen."""
    rng = np.random.default_rng(1)
    random = rng.standard_normal((300, 1000))
    uneven = random * np.exp(rng.uniform(-1, 1, 1000))
    grouped = np.repeat(spikes((125,), 9, rng), 8) * rng.standard_normal(1000)
    rows = [
        ("points, blur", blur(gaussian(1.6), (64, 64)), spikes((64, 64), 40, rng), 0.001, {}),
        ("points, blur", blur(gaussian(2.0), (80, 80)), spikes((80, 80), 50, rng), 0.01, {}),
        ("points, blur", blur(gaussian(1.5), (96, 96)), spikes((96, 96), 90, rng), 0.1, {}),
        ("shapes, blur", blur(gaussian(1.5), (64, 64)), ellipses(64, rng), 0.02, {"levels": 3}),
        ("tomography", radon(64, 24), ellipses(64, rng), 0.003, {"levels": 3}),
        ("tomography", radon(96, 60), ellipses(96, rng), 0.1, {"levels": 4}),
        ("random", random, spikes((1000,), 40, rng, True), 0.01, {}),
        ("random", random, spikes((1000,), 10, rng, True), 0.5, {}),
        ("uneven columns", uneven, spikes((1000,), 25, rng, True), 0.01, {}),
        ("groups", random, grouped, 0.03, {"group": 8}),
        ("footprints", plumes(40, 500, rng), spikes((1600,), 15, rng), 0.05, {}),
    ]
    return [observe(name, A, truth, noise, rng, **more) for name, A, truth, noise, more in rows]


def held_out() -> list[Problem]:
    """First run after the constants were fixed."""
    rng = np.random.default_rng(2)
    y, x = np.mgrid[-4:5, -4:5]
    disc = (x**2 + y**2 <= 16) / np.sum(x**2 + y**2 <= 16)
    ricker = np.diff(gaussian(3.0, 1), 2)
    return [
        observe(
            "held out: shapes, defocus",
            blur(disc, (96, 96)),
            ellipses(96, rng),
            0.005,
            rng,
            levels=4,
        ),
        observe(
            "held out: seismic trace",
            blur(ricker, (3000,)),
            spikes((3000,), 60, rng, True),
            0.03,
            rng,
        ),
    ]


def reference_set() -> list[Problem]:
    """stars and ct, from $DISTFLEX_DATA/sparse; none without it."""
    folder = Path(os.environ.get("DISTFLEX_DATA", "/nonexistent"), "sparse")
    if not folder.is_dir():
        return []
    stars, ct = np.load(folder / "stars.npz"), np.load(folder / "ct.npz")
    scan = aslinearoperator(sparse.load_npz(folder / "ct_matrix.npz"))
    sky = blur(stars["psf"], stars["b"].shape)
    return [
        Problem(
            "stars", sky, stars["b"].ravel(), float(stars["sigma"]), stars["x_true"], goal=0.15
        ),
        Problem("ct", scan, ct["b"], float(ct["sigma"]), ct["x_true"], levels=4, goal=0.12),
    ]
