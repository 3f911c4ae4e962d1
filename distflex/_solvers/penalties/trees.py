"""Groups along the wavelet tree, as in §4.1 of Chung and Sabaté Landman, "Flexible Krylov Methods
for Group Sparsity Regularization" (2024).

A detail's *children* are the details of the same orientation and place, one level finer. The
coefficients are stored in place, with level 0 the finest. So along each axis, a detail of level l
lies in a block of 2^(l+1) entries: at its start if the detail is smooth along that axis, and 2^l
further on if not. Those offsets, 0 or 1 for each axis, are its *orientation*.
"""

import itertools

import numpy as np

from ..._operators.wavelets import Wavelets
from .groups import Listed


def tree_groups(wavelets: Wavelets, families: bool) -> Listed:
    """Each child with its parent, named by the child; with `families`, each parent with all its
    children, named by the parent."""
    layout = wavelets.layout
    places = [np.empty(0, np.int64)]
    names = [np.empty(0, np.int64)]
    for piece, indices in layout.pieces():
        here = np.arange(piece.start, piece.stop)
        level, _ = wavelets.bands(indices)
        coordinates = np.array(np.unravel_index(indices, layout.shape))
        position = coordinates[wavelets.axes]
        orientation = (position >> level) & 1

        # Each coefficient is in a group with its parent.
        parent = _block_start(position, level + 2) + (orientation << (level + 1))
        exists, parents = _existing(wavelets, coordinates, parent, level + 1 < wavelets.levels)
        places.append(here[exists])
        names.append(parents if families else indices[exists])

        # It is also in a group with each of its children.
        may_have_children = (level > 0) & (level < wavelets.levels)
        first_child = _block_start(position, level + 1) + (orientation << np.maximum(level - 1, 0))
        for offset in itertools.product((0, 1), repeat=len(position)):
            child = first_child + (np.array(offset)[:, None] << level)
            exists, children = _existing(wavelets, coordinates, child, may_have_children)
            places.append(here[exists])
            names.append(indices[exists] if families else children)
    return Listed(layout, np.concatenate(places), np.concatenate(names))


def _block_start(position: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The position, rounded down to a multiple of 2^power."""
    return (position >> power) << power


def _existing(
    wavelets: Wavelets, coordinates: np.ndarray, positions: np.ndarray, is_possible: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the possible relatives at these positions lie inside the array, and the flat
    indices of those. Each is in the same channel as the coefficient at `coordinates`."""
    shape = wavelets.layout.shape
    relatives = coordinates.copy()
    relatives[wavelets.axes] = positions
    exists = is_possible & np.all(relatives < np.array(shape)[:, None], axis=0)
    return exists, np.ravel_multi_index(tuple(relatives[:, exists]), shape)
