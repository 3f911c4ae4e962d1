"""HDF5, and netCDF-4, which is HDF5 with dimension scales.

Both are read through h5py, which can open a file without a lock. A job may open thousands of small
files, so nothing is looked up in one until it is needed.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..boxes import Box, Shape, extent, whole
from ..conventions import DEFAULT_FILL
from ..dataset import Dataset, kinds_of
from ..faults import Unusable, as_fault_of, fault_of
from ..names import Request
from ..source import DenseSource, Source, as_text
from ..variables import StoredVariable, Variable
from .hdf5_open import open_file, require_plausible
from .hdf5_sparse import is_sparse_group, open_sparse_group

_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"
_RENAMED = "_nc4_non_coord_"
_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")


class Hdf5File(Dataset):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._file = open_file(request)
        self.attrs = _Attributes(self._file, self.path)
        self._nodes: dict[str, Any] = {}  # the groups and variables that have been opened, by name

    def find(self, *names: str) -> Variable | None:
        """A variable with just the first name is found without opening all the others."""
        if names and names[0] and "_contents" not in vars(self):
            node = self._node(names[0].strip("/"))
            if isinstance(node, _Hdf5Variable) and node.is_real and not node.is_bare_dimension:
                return node
        return super().find(*names)

    def _node(self, name: str) -> Any:
        """A group, a variable, or None for a name that leads to neither."""
        import h5py

        if name not in self._nodes:
            self._nodes[name] = None
            with as_fault_of(self.path), suppress(KeyError):
                identifier = h5py.h5o.open(self._file.id, name.encode())
                if isinstance(identifier, h5py.h5g.GroupID):
                    self._nodes[name] = h5py.Group(identifier)
                elif isinstance(identifier, h5py.h5d.DatasetID):
                    dataset = h5py.Dataset(identifier, readonly=True)
                    if dataset.shape is not None:
                        self._nodes[name] = _Hdf5Variable(self, name.replace(_RENAMED, ""), dataset)
        return self._nodes[name]

    @cached_property
    def _contents(self) -> dict[str, Any]:
        """Every group and variable, by name."""
        contents = {"/": self._file}
        with as_fault_of(self.path):
            self._walk(self._file, "", contents)
        # A group that is reached by a link is not walked, but a dataset in it may be named.
        named = (self.request.variable or "").strip("/")
        if "/" in named:
            contents.setdefault(named, self._node(named))
        return contents

    def _walk(self, group: Any, prefix: str, contents: dict[str, Any]) -> None:
        import h5py

        for name in group:
            node = self._node(prefix + name)
            is_new_group = isinstance(node, h5py.Group) and node not in contents.values()
            contents[prefix + name] = node
            if is_new_group and isinstance(group.get(name, getlink=True), h5py.HardLink):
                self._walk(node, f"{prefix}{name}/", contents)

    @cached_property
    def _groups(self) -> dict[str, Any]:
        return {name: node for name, node in self._contents.items() if hasattr(node, "keys")}

    @cached_property
    def _arrays(self) -> list["_Hdf5Variable"]:
        return [node for node in self._contents.values() if isinstance(node, _Hdf5Variable)]

    @cached_property
    def _stored(self) -> list["_Hdf5Variable"]:
        return [array for array in self._arrays if not array.is_bare_dimension]

    @cached_property
    def scale_names(self) -> dict[Any, str]:
        """The name of each dimension, by the identifier of its dataset."""
        return {array.node.id: array.leaf for array in self._arrays if "CLASS" in array.attrs}

    def _list_variables(self) -> list["_Hdf5Variable"]:
        return [array for array in self._stored if array.is_real or array.is_text]

    @cached_property
    def is_netcdf(self) -> bool:
        if any(mark in self.attrs for mark in _NETCDF_MARKS):
            return True
        is_marked = any(mark in array.attrs for array in self._arrays for mark in _NETCDF_MARKS)
        return is_marked or len(self._stored) < len(self._arrays)

    @cached_property
    def record_counts(self) -> dict[tuple[str, str], int]:
        """By group and dimension. In netCDF-4, an unlimited dimension is as long as the longest
        variable along it."""
        counts: dict[tuple[str, str], int] = {}
        for array in self._stored:
            if array.can_grow:
                for dim, length in zip(array.stored_dims or (), array.node.shape, strict=True):
                    counts[array.group, dim] = max(length, counts.get((array.group, dim), 0))
        return counts

    def open_source(self, request: Request) -> tuple[Source, Variable | None]:
        arrays = {array.name: array for array in self._stored}
        inner = {name: group for name, group in self._groups.items() if name != "/"}
        octave = {name for name, group in inner.items() if "OCTAVE_NEW_FORMAT" in group.attrs}
        name = (request.variable or "").strip("/")
        if name in octave and f"{name}/value" in arrays:
            self.record.used.update([f"{name}/value", f"{name}/type"])
            return _from_octave(request, arrays[f"{name}/value"].node, by_own_name=True), None
        if name not in arrays:
            matrices = [name for name, group in self._groups.items() if is_sparse_group(group)]
            kinds = kinds_of(self._stored)
            parts = [array.name for array in self._stored if (array.group or "/") in matrices]
            kinds |= dict.fromkeys(parts, "other") | dict.fromkeys(matrices, "numbers")
            name = request.choose(kinds)
            if name in matrices:
                self.use(*(array for array in self._stored if (array.group or "/") == name))
                return open_sparse_group(request, self._groups[name]), None
        array = arrays[name]
        if array.group in octave and array.leaf == "value":
            self.use(array)
            return _from_octave(request, array.node, by_own_name=False), None
        self._require_known_order(array)
        return array.source(request), array

    def _require_known_order(self, array: "_Hdf5Variable") -> None:
        shape = array.node.shape
        if len(shape) < 2 or array.node.size <= 1 or shape != shape[::-1]:
            return
        with self.path.open("rb") as raw:
            is_julias = b"Julia" in raw.read(min(40, self._file.userblock_size))
        if is_julias or "MATLAB_class" in array.attrs:
            raise Unusable(
                "was saved by Julia or MATLAB, which store arrays transposed, and is square, so "
                "its sides cannot be told apart; save it as .mat, .npy or netCDF"
            )


class _Attributes(Mapping[str, Any]):
    """Those of a group or dataset. Each is read once, when it is first asked for."""

    def __init__(self, node: Any, path: Any) -> None:
        self._node = node
        self._path = path
        self._values: dict[str, Any] = {}

    @cached_property
    def _keys(self) -> list[str]:
        import h5py

        names: list[bytes] = []
        try:
            h5py.h5a.iterate(self._node.id, names.append)
        except Exception as error:
            raise fault_of(self._path, error) from error
        return [name.decode(errors="replace") for name in names]

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self._keys else default

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, key: str) -> Any:
        if key not in self._keys:
            raise KeyError(key)
        if key not in self._values:
            try:
                self._values[key] = self._read(key)
            except Exception as error:
                raise fault_of(self._path, error) from error
        return self._values[key]

    def _read(self, key: str) -> Any:
        """Most attributes are one short string or one float, which this reads faster than h5py."""
        import h5py

        attribute = h5py.h5a.open(self._node.id, key.encode())
        kind = attribute.get_type()
        if isinstance(kind, h5py.h5t.TypeStringID) and not kind.is_variable_str():
            size = kind.get_size()
            if h5py.h5a.get_info(attribute).data_size == size:
                text = np.zeros((), f"S{size}")
                attribute.read(text, mtype=kind)
                return text.item().partition(b"\0")[0]
        elif isinstance(kind, h5py.h5t.TypeFloatID) and attribute.shape == (1,):
            number = np.empty(1, kind.dtype)
            attribute.read(number, mtype=kind)
            return number
        return self._node.attrs[key]


class _Hdf5Variable(StoredVariable):
    def __init__(self, file: Hdf5File, name: str, node: Any) -> None:
        super().__init__(file.path, name, node, _Attributes(node, file.path))
        self.node = node
        self.group = name.rpartition("/")[0]
        self._file = file

    @property
    def is_bare_dimension(self) -> bool:
        """netCDF stores a dimension without coordinates as a dataset too."""
        name = None if "units" in self.attrs else self.attrs.get("NAME")
        return isinstance(name, bytes) and name.startswith(_BARE_DIMENSION)

    @cached_property
    def is_text(self) -> bool:
        import h5py

        return not self.is_real and h5py.check_string_dtype(self.dtype) is not None

    @cached_property
    def is_netcdf(self) -> bool:  # type: ignore[override]
        # An old netCDF-4 file has no mark of its own, but gives HDF5 the default fill value.
        default = DEFAULT_FILL.get(self.dtype.str[1:])
        return self._file.is_netcdf or (default is not None and self.node.fillvalue == default)

    @cached_property
    def can_grow(self) -> bool:
        return bool(
            self.grain and None in self.node.maxshape and self.is_netcdf and self.stored_dims
        )

    @cached_property
    def grain(self) -> Shape | None:
        # Only a dataset that is stored in one piece has an offset, which is quick to ask for.
        return self.node.chunks if self.node.id.get_offset() is None else None

    @cached_property
    def stored(self) -> Any:
        with as_fault_of(self.title):
            require_plausible(self._file.request, self.node)
            if self.grain:
                _load_filters(self.node)
            if not self.can_grow or self.is_text:
                return self.node
            shape = tuple(self._file.record_counts[self.group, d] for d in self.stored_dims or ())
            return self.node if shape == self.node.shape else _Padded(self.node, shape)

    def _stored_values(self, box: Box) -> np.ndarray:
        """h5py takes longer to set up a selection than to read a small dataset whole."""
        import h5py

        is_whole = all(cut.indices(n) == (0, n, 1) for cut, n in zip(box, self.shape, strict=True))
        if not is_whole or self.stored is not self.node or self.dtype.kind not in "iuf":
            return super()._stored_values(box)
        values = np.empty(self.shape, self.dtype)
        if values.size:
            self.node.id.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
        return values

    @cached_property
    def stored_dims(self) -> tuple[str, ...] | None:
        """Each axis is named after its dimension scale, or else by its label."""
        import h5py

        rank = len(self.node.shape)
        if rank == 1 and "CLASS" in self.attrs and "DIMENSION_LIST" not in self.attrs:
            is_scale = "REFERENCE_LIST" in self.attrs or self.node.is_scale
            return (self.leaf,) if is_scale else None
        if "CLASS" in self.attrs and "_Netcdf4Coordinates" in self.attrs and rank == 2:
            return (self.leaf, "dim_1")  # An array of characters that names its own dimension.
        scales = self.attrs.get("DIMENSION_LIST", [()] * rank)
        labels = self.attrs.get("DIMENSION_LABELS", [""] * rank)
        names = []
        with as_fault_of(self.title):
            for attached, label in zip(scales, labels, strict=True):
                scale = h5py.h5r.dereference(attached[0], self.node.id) if len(attached) else None
                names.append(self._file.scale_names.get(scale) or as_text(label))
        if not any(names):
            return None
        return tuple(name or f"dim_{axis}" for axis, name in enumerate(names))


def _load_filters(dataset: Any) -> None:
    """netCDF can compress with Zstandard, Blosc or bzip2, for which h5py needs plug-ins."""
    import h5py

    settings = dataset.id.get_create_plist()
    codes = [settings.get_filter(number)[0] for number in range(settings.get_nfilters())]
    if any(code >= h5py.h5z.FILTER_RESERVED and code != h5py.h5z.FILTER_LZF for code in codes):
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401


class _Padded:
    """A dataset continued to a larger shape with its fill value."""

    def __init__(self, dataset: Any, shape: Shape) -> None:
        self._dataset = dataset
        self.shape = shape
        self.dtype = dataset.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        box = tuple(slice(*cut.indices(n)) for cut, n in zip(box, self.shape, strict=True))
        values = np.full(extent(box), self._dataset.fillvalue, self.dtype)
        written = self._dataset[box]
        values[whole(written.shape)] = written
        return values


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
