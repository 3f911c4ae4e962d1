"""Sparse matrices in a group of an HDF5 file."""

from typing import Any

import numpy as np

from ..faults import Unusable
from ..names import Request
from ..source import Source, as_text
from .hdf5_open import require_plausible
from .sparse import CompressedSource, CoordinateSource

_SHAPE_KEYS = ("shape", "h5sparse_shape")
_FORMAT_KEYS = ("format", "h5sparse_format", "encoding-type")


def _lookup(group: Any, keys: tuple[str, ...]) -> np.ndarray | None:
    """A small item that a group keeps as an attribute or as a dataset."""
    for key in keys:
        if key in group.attrs:
            return np.ravel(group.attrs[key])
        if key in group and hasattr(group[key], "size") and group[key].size <= 32:
            return np.ravel(group[key][()])
    return None


def is_sparse_group(group: Any) -> bool:
    is_compressed = "indices" in group and "indptr" in group
    has_coordinates = "row" in group and "col" in group
    return (is_compressed or has_coordinates) and "data" in group


def open_sparse_group(request: Request, group: Any) -> Source:
    shape = _lookup(group, _SHAPE_KEYS)
    if shape is None or len(shape) != 2:
        raise Unusable("is a sparse matrix of unknown size; add the attribute shape = (m, n)")
    data = group["data"]
    require_plausible(request, data)
    if "indptr" not in group:
        return CoordinateSource(request, shape.tolist(), [group["row"], group["col"]], data)
    pointer = group["indptr"]
    require_plausible(request, pointer)
    layout = _lookup(group, _FORMAT_KEYS)
    if layout is not None:
        by_column = "csc" in as_text(layout[0]).lower()
    elif shape[0] == shape[1]:
        raise Unusable(
            "is a square sparse matrix that does not say whether it is stored by rows or columns; "
            'add the attribute format = "csr" or "csc"'
        )
    else:
        by_column = len(pointer) == shape[1] + 1
    return CompressedSource(
        request, shape.tolist(), int(by_column), pointer, group["indices"], data
    )
