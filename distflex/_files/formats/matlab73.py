"""MATLAB 7.3 files: HDF5 with the axes reversed."""

from typing import Any

import numpy as np

from ..faults import Damaged, not_real
from ..names import Request
from ..source import DenseSource, Source, as_text, coded
from .hdf5_open import open_file, require_plausible
from .sparse import CompressedSource, all_zero

_NUMERIC = ("double", "single", "logical", "int", "uint")
_CLASS_NAMES = {"char": "text", "cell": "a cell array", "struct": "a struct"}


def open_matlab73(request: Request) -> Source:
    file = open_file(request)
    kinds = {name: _kind(node) for name, node in file.items() if not name.startswith("#")}
    name = request.choose(kinds)
    node = file[name]
    if request.labels and kinds[name] == "text":
        return coded(request, _strings(request, node))
    if kinds[name] != "numbers":
        raise not_real(_CLASS_NAMES.get(_class(node), f"a MATLAB {_class(node)} object"))
    if "MATLAB_sparse" in node.attrs:
        return _sparse(request, node)
    if node.attrs.get("MATLAB_empty"):  # the dataset then holds the shape
        shape = np.ravel(node[()]).tolist()
        return DenseSource(request, np.zeros(shape if 0 in shape else (0, 0)))
    require_plausible(request, node)
    return DenseSource(request, node, transposed=True, grain=node.chunks)


def _class(node: Any) -> str:
    return as_text(node.attrs.get("MATLAB_class", "double" if hasattr(node, "dtype") else "struct"))


def _kind(node: Any) -> str:
    if _class(node).startswith(_NUMERIC):
        return "numbers"
    return "text" if _class(node) in ("char", "cell") else "other"


def _sparse(request: Request, group: Any) -> Source:
    pointer = group["jc"]
    require_plausible(request, pointer)
    shape = (int(group.attrs["MATLAB_sparse"]), len(pointer) - 1)
    if "data" in group:
        return CompressedSource(request, shape, 1, pointer, group["ir"], group["data"])
    if pointer[-1]:
        raise Damaged("its sparse values are missing")
    return all_zero(request, shape)


def _strings(request: Request, node: Any) -> np.ndarray:
    if node.attrs.get("MATLAB_empty"):
        return np.zeros(0, dtype=object)
    require_plausible(request, node)
    values = node[()].T
    if _class(node) == "char":
        rows = [row.astype("<u2").tobytes().decode("utf-16-le") for row in values]
        return np.array(rows, dtype=object)
    if _class(node) != "cell":
        return values
    labels = np.empty(values.shape, dtype=object)
    for index, reference in np.ndenumerate(values):
        cell = node.file[reference]
        items = None if _class(cell) in ("cell", "struct") else _strings(request, cell)
        if items is None or items.size > 1:
            raise not_real("cells with several values each")
        labels[index] = items.flat[0] if items.size else ""
    return labels
