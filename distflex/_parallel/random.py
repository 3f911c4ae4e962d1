"""Random numbers that depend on a seed and an index alone, and so not on the rank count."""

import numpy as np
from scipy.special import ndtri

from .._kernels import kernels
from .layout import Layout


def uniform(indices: np.ndarray, seed: int) -> np.ndarray:
    out = np.empty(np.shape(indices))
    kernels.uniform(np.ascontiguousarray(indices, dtype=np.int64), seed, out)
    return out


def normal(indices: np.ndarray, seed: int) -> np.ndarray:
    return ndtri(uniform(indices, seed))


def noise(layout: Layout, seed: int, signs: bool = False) -> np.ndarray:
    """This rank's share of a vector of standard normal numbers, or of their signs."""
    share = layout.zeros()
    for place, indices in layout.pieces():
        if signs:
            share[place] = np.sign(uniform(indices, seed) - 0.5)
        else:
            share[place] = normal(indices, seed)
    return share
