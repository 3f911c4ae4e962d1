"""Arrays that a Python caller passes, behind the same view as arrays in files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .boxes import CHUNK, Box
from .faults import reading
from .formats import open_array
from .names import Request
from .source import DenseSource, Entries, Source, require_real


class _SparseInMemory(Source):
    sparse = True

    def __init__(self, request: Request, matrix: Any) -> None:
        require_real(matrix.dtype)
        super().__init__(request, matrix.shape)
        self._matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()

    def _fill(self, slab: np.ndarray, box: Box) -> None:
        slab[...] = self._matrix[box].toarray()

    def _entries(self, part: int, parts: int) -> Iterator[Entries]:
        matrix = self._matrix
        first, last = (int(matrix.nnz) * p // parts for p in (part, part + 1))
        for low in range(first, last, CHUNK):
            high = min(low + CHUNK, last)
            major = np.searchsorted(matrix.indptr, np.arange(low, high), side="right") - 1
            minor = matrix.indices[low:high].astype(np.int64)
            indices = (major, minor) if matrix.format == "csr" else (minor, major)
            yield indices, matrix.data[low:high].astype(np.float64)


def open_value(value: Any, name: str) -> Source:
    """Open "FILE", "FILE:NAME", or an array in memory, which messages call `name`."""
    if isinstance(value, str):
        return open_array(value, Path())
    request = Request(Path(name), None)
    with reading(name):
        if sparse.issparse(value):
            return _SparseInMemory(request, value)
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        source = DenseSource(request, np.asarray(value))
        if hasattr(value, "coords") and hasattr(value, "dims"):
            _take_labels(source, value)
        return source


def _take_labels(source: Source, array: Any) -> None:
    """The dimensions, units and coordinates of an xarray DataArray."""
    source.dims, source.units = tuple(map(str, array.dims)), array.attrs.get("units")
    for name, coordinate in array.coords.items():
        values, attrs = np.asarray(coordinate), {k: str(v) for k, v in coordinate.attrs.items()}
        if values.dtype.kind == "M":
            values = (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "h")
            attrs = {"units": "hours since 1970-01-01"}
        if values.ndim == 1 and values.dtype.kind in "iuf":
            name = str(name)
            source.coord_sources[name] = DenseSource(Request(Path(name), None), values)
            source.coord_dims[name], source.coord_attrs[name] = str(coordinate.dims[0]), attrs
