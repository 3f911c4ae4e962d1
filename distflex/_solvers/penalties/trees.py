"""Groups along the wavelet tree, in which a detail's children are the details of the same
orientation and place one level finer (Chung and Sabaté Landman, §4.1)."""

import itertools

import numpy as np

from ..._operators.wavelets import Wavelets
from .groups import Listed


def tree_groups(wavelets: Wavelets, families: bool) -> Listed:
    """Each child with its parent, named by the child; with `families`, each parent with all its
    children, named by the parent."""
    layout = wavelets.layout
    places, names = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for piece, indices in layout.pieces():
        here = np.arange(piece.start, piece.stop)
        level, _ = wavelets.bands(indices)
        at = np.array(np.unravel_index(indices, layout.shape))
        orientation = at >> level & 1

        parent = (at >> level + 2 << level + 2) + (orientation << level + 1)
        real, parents = _existing(parent, level + 1 < wavelets.levels, layout.shape)
        places.append(here[real])
        names.append(parents if families else indices[real])

        finer = np.maximum(level - 1, 0)
        corner = (at >> level + 1 << level + 1) + (orientation << finer)
        for offset in itertools.product((0, 1), repeat=len(at)):
            child = corner + (np.array(offset)[:, None] << level)
            real, children = _existing(child, (level > 0) & (level < wavelets.levels), layout.shape)
            places.append(here[real])
            names.append(indices[real] if families else children)
    return Listed(layout, np.concatenate(places), np.concatenate(names))


def _existing(
    coordinates: np.ndarray, possible: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    real = possible & np.all(coordinates < np.array(shape)[:, None], axis=0)
    return real, np.ravel_multi_index(tuple(coordinates[:, real]), shape)
