"""Files whose arrays have no named axes, such as .npz and .mat, and arrays in memory."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..._errors import InputError
from ..boxes import Box, Shape
from ..dataset import Dataset
from ..faults import as_fault_of
from ..names import Request
from ..source import Coordinate, DenseSource, Source, coded
from ..variables import Variable
from .columns import coordinates_of
from .sparse import in_memory

Opener = Callable[[Request], Source]

_HOURS = "hours since 1970-01-01"


class Bundle(Dataset):
    """A file in a format that opens one array at a time."""

    def __init__(self, request: Request, opener: Opener) -> None:
        super().__init__(request)
        self._opener = opener

    def open_source(self, request: Request) -> tuple[Source, Variable | None]:
        source = self._opener(request)
        if "variables" not in vars(self):
            self.replace_variables([*self._members(request.others), *coordinates_of(source)])
        return source, self.find(request.chosen)

    def _list_variables(self) -> Sequence[Variable]:
        request = Request(self.path, None, labels=True)
        with suppress(InputError), as_fault_of(self.path), request.files:
            self._opener(request)
        return self._members(request.others)

    def _members(self, names: list[str]) -> list["_Member"]:
        return [_Member(self.request, name, self._opener) for name in names]


class _Member(Variable):
    """It is opened only if more than its name is wanted. One that cannot be opened is empty."""

    def __init__(self, bundle: Request, name: str, opener: Opener) -> None:
        super().__init__(bundle.path, name, {})
        self._request = Request(bundle.path, name, labels=True, files=bundle.files)
        self._opener = opener

    @cached_property
    def _source(self) -> Source:
        with suppress(InputError), as_fault_of(self.title):
            return self._opener(self._request)
        return DenseSource(self._request, np.zeros(0))

    @property
    def dims(self) -> None:
        return None

    @property
    def shape(self) -> Shape:
        return self._source.shape

    @property
    def is_text(self) -> bool:
        return self._source.labels is not None

    def numbers(self, box: Box | None = None, keep_single: bool = False) -> np.ndarray:
        if self.is_text:
            raise InputError(f"{self.title} holds text; save the values as real numbers")
        return self._source.read(box)

    def texts(self) -> list[str]:
        labels = self._source.labels
        if labels is None:
            return super().texts()
        return ["" if np.isnan(code) else labels[int(code)] for code in self._source.read().flat]


def in_memory_bundle(value: Any, name: str) -> Bundle:
    """An array that a Python caller passes, which messages call `name`."""
    return Bundle(Request(Path(name), None), lambda request: _wrap(request, value))


def _wrap(request: Request, value: Any) -> Source:
    if sparse.issparse(value):
        return in_memory(request, value)
    if np.ma.isMaskedArray(value) and value.dtype.kind in "biuf":
        value = np.ma.filled(value.astype(np.float64), np.nan)
    array = np.asarray(value)
    if request.labels and array.dtype.kind in "OSU":
        source = coded(request, array)
    else:
        source = DenseSource(request, array)
    index = getattr(value, "index", None)
    if hasattr(value, "coords") and hasattr(value, "dims"):  # as xarray has
        source.dims = tuple(map(str, value.dims))
        source.attrs = {key: str(text) for key, text in value.attrs.items()}
        source.units = source.attrs.get("units")
        for key, along in value.coords.items():
            _add_coordinate(source, str(key), along.dims, along.values, along.attrs)
    elif index is not None and hasattr(index, "get_level_values"):  # as pandas has
        source.dims = ("index", "columns")[: array.ndim]
        for level, key in enumerate(index.names):
            values = np.asarray(index.get_level_values(level).values)
            if key is not None or values.dtype.kind not in "iuf":  # Bare row numbers say nothing.
                _add_coordinate(source, "index" if key is None else str(key), ["index"], values, {})
    return source


def _add_coordinate(source: Source, name: str, dims: Any, values: Any, attrs: Any) -> None:
    values = np.asarray(values)
    attrs = {key: str(text) for key, text in attrs.items()}
    if values.dtype.kind == "M":
        values = (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "h")
        attrs = {"units": _HOURS}
    elif values.size and hasattr(values.flat[0], "calendar"):
        import cftime

        attrs = {"units": _HOURS, "calendar": values.flat[0].calendar}
        values = np.asarray(cftime.date2num(values, _HOURS, attrs["calendar"]))
    if values.ndim and values.dtype.kind in "iuf":
        source.coordinates[name] = Coordinate(tuple(map(str, dims)), values, attrs)
