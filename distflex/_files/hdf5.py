"""HDF5, and netCDF-4, which is HDF5 with dimension scales."""

from dataclasses import replace
from typing import Any

import numpy as np

from .boxes import Box, Shape, extent, whole
from .conventions import DEFAULT_FILL, Variable, kinds, labelled_source
from .faults import Damaged, Unusable, file_size, not_real
from .names import Request
from .source import DenseSource, Source, as_text
from .sparse import CompressedSource, CoordinateSource

_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"
_RENAMED = "_nc4_non_coord_"
_SHAPE_KEYS = ("shape", "h5sparse_shape")
_FORMAT_KEYS = ("format", "h5sparse_format", "encoding-type")


def open_file(request: Request) -> Any:
    """Open without a lock, which parallel file systems often cannot give."""
    import h5py

    try:
        file = h5py.File(request.path, "r", locking=False, rdcc_nbytes=2**20)
    except OSError as error:
        if "locking" not in str(error):
            raise
        file = h5py.File(request.path, "r")  # this process has it open already, with a lock
    return request.files.enter_context(file)


def require_plausible(request: Request, dataset: Any) -> None:
    """Refuse a huge dataset that was declared but never written."""
    if dataset.is_virtual or dataset.external:
        return
    size = file_size(request.path)
    if dataset.size * dataset.dtype.itemsize > max(2**31, 10_000 * size):
        raise Damaged(f"it declares the shape {dataset.shape} but has only {size:,} bytes")


def open_hdf5(request: Request) -> Source:
    import h5py

    file = open_file(request)
    nodes: dict[str, Any] = {}
    file.visititems(lambda name, node: nodes.update({name: node}))
    # Visiting skips soft and external links, and second names of one dataset.
    for name in (*file, (request.variable or "").strip("/")):
        if name and name not in nodes and (node := file.get(name)) is not None:
            nodes[name] = node
    groups = {
        name: node
        for name, node in {"/": file, **nodes}.items()
        if isinstance(node, h5py.Group) and _is_sparse(node)
    }
    marks = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")
    netcdf = any(_is_bare(n) or any(m in n.attrs for m in marks) for n in (file, *nodes.values()))
    variables = {
        name.replace(_RENAMED, ""): _variable(node, netcdf)
        for name, node in nodes.items()
        if isinstance(node, h5py.Dataset) and node.shape is not None and not _is_bare(node)
    }
    catalogue = kinds(variables)
    for name in catalogue:
        if (name.rpartition("/")[0] or "/") in groups:
            catalogue[name] = "other"
    octave = {name for name, node in nodes.items() if "OCTAVE_NEW_FORMAT" in node.attrs}
    if f"{(request.variable or '').strip('/')}/value" in variables and octave:
        return _from_octave(request, file[f"{request.variable}/value"], True)
    name = request.choose(catalogue | dict.fromkeys(groups, "numbers"))
    if name.rpartition("/")[0] in octave and name.endswith("/value"):
        return _from_octave(request, file[name], False)
    if name in groups:
        return _sparse(request, groups[name])
    if variables[name].is_text and not request.labels:
        raise not_real("text")
    require_plausible(request, stored := variables[name].stored)
    with request.path.open("rb") as raw:
        by_columns = (
            b"Julia" in raw.read(min(40, file.userblock_size)) or "MATLAB_class" in stored.attrs
        )
    if by_columns and stored.ndim > 1 and stored.size > 1 and stored.shape == stored.shape[::-1]:
        raise Unusable(
            "was saved by Julia or MATLAB, which store arrays transposed, and is square, so its "
            "sides cannot be told apart; save it as .mat, .npy or netCDF"
        )
    return labelled_source(request, name, _with_all_records(variables))


def _from_octave(request: Request, dataset: Any, by_own_name: bool) -> Source:
    """Octave reverses the axes. Whoever names the dataset inside may have allowed for that, which
    a square array would not show."""
    require_plausible(request, dataset)
    if not by_own_name and dataset.size > 1 and dataset.shape == dataset.shape[::-1]:
        raise Unusable(
            "was saved by Octave, which stores arrays transposed; to read it as Octave shows it, "
            f'name it "{request.path.name}:{dataset.parent.name[1:]}"'
        )
    return DenseSource(request, dataset, transposed=True, grain=dataset.chunks)


class _Padded:
    """A dataset continued to a larger shape with its fill value."""

    def __init__(self, dataset: Any, shape: Shape) -> None:
        self._dataset, self.shape, self.dtype = dataset, shape, dataset.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        values = np.full(extent(box), self._dataset.fillvalue, self.dtype)
        written = self._dataset[box]
        values[whole(written.shape)] = written
        return values


def _with_all_records(variables: dict[str, Variable]) -> dict[str, Variable]:
    """In netCDF-4 an unlimited dimension is as long as the longest variable along it."""
    lengths: dict[tuple[str, str], int] = {}
    growing = {
        name: [(name.rpartition("/")[0], dim) for dim in variable.dims]
        for name, variable in variables.items()
        if variable.netcdf and variable.dims and None in variable.stored.maxshape
    }
    for name, axes in growing.items():
        for axis, size in zip(axes, variables[name].stored.shape, strict=True):
            lengths[axis] = max(size, lengths.get(axis, 0))
    result = dict(variables)
    for name, axes in growing.items():
        variable, shape = variables[name], tuple(lengths[axis] for axis in axes)
        if shape != variable.stored.shape and not variable.is_text:
            result[name] = replace(variable, stored=_Padded(variable.stored, shape))
    return result


def _is_bare(dataset: Any) -> bool:
    name = dataset.attrs.get("NAME")
    return isinstance(name, bytes) and name.startswith(_BARE_DIMENSION)


def _variable(dataset: Any, netcdf: bool) -> Variable:
    import h5py

    is_text = h5py.check_string_dtype(dataset.dtype) is not None
    # An old netCDF-4 file has no mark of its own, but gives HDF5 the default fill value.
    default = DEFAULT_FILL.get(dataset.dtype.str[1:])
    netcdf = netcdf or (default is not None and dataset.fillvalue == default)
    return Variable(dataset, dataset.attrs, _dims(dataset), is_text, netcdf, dataset.chunks)


def _dims(dataset: Any) -> tuple[str, ...] | None:
    """Each axis is named after its dimension scale, or else by its label."""
    if dataset.ndim == 1 and dataset.is_scale:
        return (dataset.name.rpartition("/")[2],)
    if "DIMENSION_LIST" not in dataset.attrs and "DIMENSION_LABELS" not in dataset.attrs:
        return None
    scales = dataset.attrs.get("DIMENSION_LIST", [()] * dataset.ndim)
    labels = dataset.attrs.get("DIMENSION_LABELS", [""] * dataset.ndim)
    names = [
        dataset.file[attached[0]].name.rpartition("/")[2] if len(attached) else as_text(label)
        for attached, label in zip(scales, labels, strict=True)
    ]
    return tuple(name or f"dim_{i}" for i, name in enumerate(names)) if any(names) else None


def _lookup(group: Any, keys: tuple[str, ...]) -> np.ndarray | None:
    """A small item that a group keeps as an attribute or as a dataset."""
    for key in keys:
        if key in group.attrs:
            return np.ravel(group.attrs[key])
        if key in group and getattr(group[key], "size", 99) <= 32:
            return np.ravel(group[key][()])
    return None


def _is_sparse(group: Any) -> bool:
    indexed = ("indices" in group and "indptr" in group) or ("row" in group and "col" in group)
    return indexed and "data" in group


def _sparse(request: Request, group: Any) -> Source:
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
