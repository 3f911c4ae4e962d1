"""The blur and wavelet operators on one rank, over the serial calls of SciPy (fftconvolve) and
PyWavelets (wavedecn, waverecn). Medians of seven rounds."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pywt
from scipy import signal

from .common import on_ranks, seconds, table


def pairs(layout) -> Iterator[tuple]:
    from distflex._operators.blur import Blur
    from distflex._operators.wavelets import Wavelets

    rng, mode = np.random.default_rng(0), "periodization"
    x, psf = rng.random(layout.shape), rng.random((15,) * len(layout.shape))
    blur, flat, out = Blur(layout, psf, "zero"), x.ravel(), layout.zeros()
    yield "blur", partial(blur.forward, flat, out), partial(signal.fftconvolve, x, psf, "same")
    yield (
        "adjoint",
        partial(blur.adjoint, flat, out),
        partial(signal.fftconvolve, x, np.flip(psf), "same"),
    )
    for name in ("haar", "db4"):
        ours, theirs = Wavelets(layout, name, 3), partial(pywt.wavedecn, x, name, mode, 3)
        yield name, partial(ours.analysis, flat), theirs
        yield "inverse", partial(ours.synthesis, flat), partial(pywt.waverecn, theirs(), name, mode)


def measure() -> dict:
    from mpi4py import MPI

    from distflex._parallel.layout import Layout
    from distflex._run.execute import teamwork

    found: dict = {}
    with teamwork(MPI.COMM_WORLD) as team:
        for shape in ((128, 128), (512, 512), (2048, 2048), (96, 96, 96)):
            for name, ours, theirs in pairs(Layout.even(team, shape)):
                ratio = np.median([seconds(ours) / seconds(theirs) for _ in range(7)])
                found.setdefault(" × ".join(map(str, shape)), []).append((name, float(ratio)))
    return found


def report() -> None:
    found = on_ranks(1, measure)
    names = [name for name, _ in next(iter(found.values()))]
    table(["Shape", *names], ([size, *(ratio for _, ratio in row)] for size, row in found.items()))
