"""Total variation on images of 256 × 256: CPU seconds on one core, and the PSNR in dB.

distflex is given σ alone, except under "given λ", where it is handed the λ that it found. The rule
"optimal" is also given the truth. The peers are tuned with the truth. PyProximal's
primal-dual solver is handed our λ and the best of four step ratios, and is stopped as soon as it
comes within 0.1 dB of our default. scikit-image gets the best weight of its Chambolle denoiser or,
as it has no total variation for a blur, of its Wiener filter."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pylops
import pyproximal
from scipy import fft
from skimage import data, restoration

import distflex

from .common import table
from .problems import ellipses, gaussian

SIZE = 256
MOST_PEER_ITERATIONS = 400


class GoalReached(Exception):
    pass


@dataclass
class Image:
    """The blur is periodic, so that every solver can use the same model."""

    name: str
    truth: np.ndarray
    psf: np.ndarray
    sigma: float

    def __post_init__(self) -> None:
        padded = np.zeros((SIZE, SIZE))
        padded[: len(self.psf), : len(self.psf)] = self.psf
        self.spectrum = fft.rfft2(np.roll(padded, -(len(self.psf) // 2), axis=(0, 1))).real
        noise = np.random.default_rng(0).standard_normal(self.truth.shape)
        self.data = self.blur(self.truth).reshape(SIZE, SIZE) + self.sigma * noise

    def blur(self, x: np.ndarray) -> np.ndarray:
        if self.psf.size == 1:
            return x.ravel()
        return fft.irfft2(self.spectrum * fft.rfft2(x.reshape(SIZE, SIZE))).ravel()

    def psnr(self, x: np.ndarray) -> float:
        return float(-10 * np.log10(np.mean((x.ravel() - self.truth.ravel()) ** 2)))

    def solve(self, lam: float | str | None = None, method: str | None = None) -> distflex.Result:
        model = {"psf": self.psf, "boundary": "periodic"}
        penalty = {"total_variation": True, "lambda": lam}
        truth = self.truth if lam == "optimal" else None
        return distflex.solve(
            model, self.data, sigma=self.sigma, sparse=penalty, method=method, truth=truth
        )


def timed(work: Callable, *arguments: object) -> tuple[float, object]:
    began = time.process_time()
    result = work(*arguments)
    return time.process_time() - began, result


def by_pyproximal(image: Image, lam: float, ratio: float, goal: float, most: int) -> int | None:
    """The iterations to reach the goal. `ratio` is the primal step over the dual one."""
    n = SIZE**2
    blur = pylops.FunctionOperator(image.blur, image.blur, n, n)
    gradient = pylops.Gradient((SIZE, SIZE), kind="forward", edge=False)
    misfit = pyproximal.L2(b=image.data.ravel())
    variation = pyproximal.L21(ndim=2, sigma=lam)
    if image.psf.size == 1:
        terms = (misfit, variation, gradient)
    else:
        stacked = pyproximal.VStack([misfit, variation], nn=[n, 2 * n])
        terms = (pyproximal.Box(), stacked, pylops.VStack([blur, gradient]))
    scores = []

    def watch(x: np.ndarray) -> None:
        scores.append(image.psnr(x))
        if scores[-1] >= goal:
            raise GoalReached

    steps = {"tau": ratio**0.5 / 3, "mu": ratio**-0.5 / 3}
    try:
        solver = pyproximal.optimization.primaldual.PrimalDual
        solver(*terms, image.data.ravel(), **steps, niter=most, callback=watch)
    except GoalReached:
        return len(scores)
    return None


def tuned_pyproximal(image: Image, lam: float, goal: float) -> float | None:
    """The seconds of the quickest step ratio."""
    most = MOST_PEER_ITERATIONS
    best = None
    for multiple in (0.1, 0.03, 0.3, 0.01):
        seconds, count = timed(by_pyproximal, image, lam, (multiple / lam) ** 2, goal, most)
        if count is not None:
            most = count
            best = seconds
    return best


def by_scikit_image(image: Image, weight: float) -> np.ndarray:
    if image.psf.size == 1:
        return restoration.denoise_tv_chambolle(image.data, weight=weight * image.sigma)
    return restoration.wiener(image.data, image.psf, weight * image.sigma, clip=False)


def row(image: Image) -> list:
    def cell(seconds: float, x: np.ndarray) -> str:
        return f"{seconds:.2f} s, {image.psnr(x):.2f}"

    seconds, default = timed(image.solve)
    lam = default.summary["lambda"]
    given_seconds, given = timed(image.solve, lam)
    old_seconds, old = timed(image.solve, None, "lo-cir")
    best = image.psnr(image.solve("optimal").solution)
    peer = tuned_pyproximal(image, lam * image.sigma**2, image.psnr(default.solution) - 0.1)
    trials = [timed(by_scikit_image, image, weight) for weight in np.geomspace(0.2, 3, 9)]
    return [
        image.name,
        f"{best:.2f}",
        cell(seconds, default.solution),
        cell(given_seconds, given.solution),
        cell(old_seconds, old.solution),
        "not reached" if peer is None else f"{peer:.2f} s",
        cell(*max(trials, key=lambda trial: image.psnr(trial[1]))),
    ]


def images() -> Iterator[Image]:
    camera = data.camera().reshape(SIZE, 2, SIZE, 2).mean(axis=(1, 3)) / 255
    shapes = ellipses(SIZE, np.random.default_rng(5))
    yield Image("camera, noise 0.1", camera, np.ones((1, 1)), 0.1)
    yield Image("camera, blur 1.5, noise 0.01", camera, gaussian(1.5), 0.01)
    yield Image("shapes, blur 2, noise 0.03", shapes / shapes.max(), gaussian(2.0), 0.03)


def report() -> None:
    header = ["Image", '"optimal"', "Default", "Given λ", "`lo-cir`", "PyProximal", "scikit-image"]
    table(header, map(row, images()))
