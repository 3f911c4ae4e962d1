"""The blur and wavelet operators on one rank, over the serial calls of SciPy (fftconvolve) and
PyWavelets (wavedecn, waverecn). Medians of seven rounds."""

from collections.abc import Iterator

import numpy as np
import pywt
from scipy import signal

from .common import on_ranks, seconds, table


def pairs(team) -> Iterator[tuple]:
    from distflex._operators.blur import Blur
    from distflex._operators.wavelets import Wavelets
    from distflex._parallel.layout import Layout

    rng = np.random.default_rng(0)
    for shape in ((128, 128), (512, 512), (2048, 2048), (96, 96, 96)):
        layout, x, psf = Layout.even(team, shape), rng.random(shape), rng.random((15,) * len(shape))
        size, blur, out = " × ".join(map(str, shape)), Blur(layout, psf, "zero"), layout.zeros()
        yield (
            size,
            "blur",
            lambda: blur.forward(x.ravel(), out),
            lambda: signal.fftconvolve(x, psf, "same"),
        )
        yield (
            size,
            "adjoint",
            lambda: blur.adjoint(x.ravel(), out),
            lambda: signal.correlate(x, psf, "same", "fft"),
        )
        for name in ("haar", "db4"):
            yield from wavelet_pairs(size, name, Wavelets(layout, name, 3), x)


def wavelet_pairs(size: str, name: str, ours, x: np.ndarray) -> Iterator[tuple]:
    flat, theirs = x.ravel(), pywt.wavedecn(x, name, "periodization", 3)
    yield (
        size,
        name,
        lambda: ours.analysis(flat),
        lambda: pywt.wavedecn(x, name, "periodization", 3),
    )
    yield (
        size,
        "inverse",
        lambda: ours.synthesis(flat),
        lambda: pywt.waverecn(theirs, name, "periodization"),
    )


def measure() -> dict:
    from mpi4py import MPI

    from distflex._job.execute import teamwork

    found: dict = {}
    with teamwork(MPI.COMM_WORLD) as team:
        for size, name, ours, theirs in pairs(team):
            ratio = np.median([seconds(ours) / seconds(theirs) for _ in range(7)])
            found.setdefault(size, []).append((name, float(ratio)))
    return found


def report() -> None:
    found = on_ranks(1, measure)
    names = [name for name, _ in next(iter(found.values()))]
    table(["Shape", *names], ([size, *(ratio for _, ratio in row)] for size, row in found.items()))
