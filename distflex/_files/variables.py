"""One named array of a file. A netCDF variable and a table's column look the same from here."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .boxes import Box, Shape, whole
from .conventions import Packing
from .faults import as_fault_of, not_real
from .names import Request
from .numerals import is_missing, is_number, to_float
from .source import DenseSource, Source, as_text, coded, require_real


class Variable(ABC):
    """Nothing is read until it is asked for."""

    def __init__(self, path: Path, name: str, attrs: Mapping[str, Any]) -> None:
        self.path = path
        self.name = name  # after the groups that hold it, as in "PRODUCT/xch4"
        self.leaf = name  # without them
        self.attrs = attrs

    @property
    @abstractmethod
    def dims(self) -> tuple[str, ...] | None:
        """The names of its axes, if they have any."""

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @property
    @abstractmethod
    def is_text(self) -> bool: ...

    @abstractmethod
    def numbers(self, box: Box | None = None, keep_single: bool = False) -> np.ndarray:
        """All of it, or a box, with NaN for what is missing. The type is float64, unless
        `keep_single` is set and it is stored in single precision."""

    def texts(self) -> list[str]:
        """Every entry as text, in C order. A missing one is empty."""
        return [as_text(number) for number in self.numbers().flat]

    @property
    def grain(self) -> Shape | None:
        """The shape of the blocks in which it is compressed."""
        return None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def title(self) -> str:
        return f"{self.path}:{self.name}"

    @property
    def units(self) -> str:
        return self.attribute("units")

    def attribute(self, key: str) -> str:
        """As text, which is empty if there is no such attribute."""
        return attribute_text(self.attrs[key]) if key in self.attrs else ""

    def numeric_attribute(self, key: str) -> np.ndarray:
        """As a vector, which is empty if there is no such attribute."""
        if key not in self.attrs:
            return np.zeros(0)
        items = np.ravel(self.attrs[key])
        if items.dtype.kind in "iuf":
            return items
        try:
            return np.array(self.attribute(key).replace(",", " ").split(), float)
        except ValueError:
            return np.zeros(0)

    def first(self) -> str:
        """Its first entry that is not missing, as text."""
        if self.is_text:
            return next((text for text in self.texts() if not is_missing(text)), "")
        return next((as_text(x) for x in self.numbers().flat if not math.isnan(x)), "")

    def codes(self, most: float = math.inf) -> tuple[list[str], np.ndarray] | None:
        """Its distinct entries as text, and each entry's place among them; or None if there are
        over `most` of them."""
        entries = np.array(self.texts()) if self.is_text else self.numbers().ravel()
        distinct, places = np.unique(entries, return_inverse=True)
        if len(distinct) > most:
            return None
        return [as_text(entry) for entry in distinct.tolist()], places

    def fault(self, entry: int, problem: str) -> InputError:
        """The refusal of one entry. `problem` follows the entry's text."""
        return InputError(f"{self.title}, entry {entry + 1}: {self.texts()[entry]!r} {problem}")


def attribute_text(value: Any) -> str:
    if isinstance(value, str | bytes):
        return as_text(value)
    items = np.ravel(value)
    if not items.size or items.dtype.kind in "Vc":
        return ""
    if items.dtype.kind == "f":
        return str(items[0]).removesuffix(".0")  # NumPy gives a float32 no spurious digits.
    return as_text(items[0]) if isinstance(items[0], str | bytes | np.integer) else ""


class StoredVariable(Variable):
    """Over anything that has a `shape` and a `dtype`, and can be indexed by a box."""

    is_netcdf = False  # whether netCDF's default fill value marks a missing integer

    def __init__(
        self,
        path: Path,
        name: str,
        stored: Any,
        attrs: Mapping[str, Any],
        dims: tuple[str, ...] | None = None,
    ) -> None:
        super().__init__(path, name, attrs)
        self.leaf = name.rpartition("/")[2]
        self._stored = stored
        self._dims = dims

    @property
    def stored(self) -> Any:
        return self._stored

    @property
    def stored_dims(self) -> tuple[str, ...] | None:
        return self._dims

    @cached_property
    def dtype(self) -> np.dtype:
        return np.dtype(self._stored.dtype)

    @cached_property
    def shape(self) -> Shape:
        shape = tuple(self.stored.shape)
        # netCDF stores a string as an array of characters along a last axis.
        is_characters = self.dtype == "S1" and len(shape) > 1
        return shape[:-1] if is_characters else shape

    @property
    def dims(self) -> tuple[str, ...] | None:
        if not self.shape:
            return ()
        return self.stored_dims and self.stored_dims[: len(self.shape)]

    @property
    def is_text(self) -> bool:
        return self.dtype.kind in "SUO"

    @property
    def is_real(self) -> bool:
        return self.dtype.kind in "biuf"

    @cached_property
    def packing(self) -> Packing:
        says_unsigned = self.attribute("_Unsigned").lower() == "true"
        return Packing.of(self.dtype, self.numeric_attribute, says_unsigned, self.is_netcdf)

    def numbers(self, box: Box | None = None, keep_single: bool = False) -> np.ndarray:
        box = whole(self.shape) if box is None else box
        with as_fault_of(self.title):
            if self.is_text:
                return _parsed(self.texts()).reshape(self.shape)[box]
            require_real(self.dtype)
            return self.packing.unpack(self._stored_values(box), keep_single)

    def _stored_values(self, box: Box) -> np.ndarray:
        return np.asarray(self.stored[box])

    def texts(self) -> list[str]:
        return self._texts if self.is_text else super().texts()

    @cached_property
    def _texts(self) -> list[str]:
        with as_fault_of(self.title):
            strings = np.asarray(self.stored[...])
            if strings.shape != self.shape and strings.size:
                strings = np.ascontiguousarray(strings).view(f"S{strings.shape[-1]}")
            return [as_text(string) for string in strings.flat]

    def _unpack(self, stored: np.ndarray) -> np.ndarray:
        return self.packing.unpack(stored)

    def source(self, request: Request) -> Source:
        """Its values, as an array that can be read in parts."""
        source: Source
        if not self.is_text:
            require_real(self.dtype)
            source = DenseSource(request, self.stored, grain=self.grain, unpack=self._unpack)
        elif request.labels:
            source = coded(request, np.array(self.texts(), object).reshape(self.shape))
        else:
            raise not_real("text")
        source.dims = self.dims or None
        source.units = self.units or None
        return source


def _parsed(texts: Sequence[str]) -> np.ndarray:
    if not all(is_missing(text) or is_number(text) for text in set(texts)):
        raise not_real("text")
    return np.array([np.nan if is_missing(text) else to_float(text, None) for text in texts])


class Rearranged(Variable):
    """Some or all of another variable's entries, in a new shape.

    `rearrange` takes an array in the other's shape to one in this variable's.
    """

    def __init__(
        self,
        original: Variable,
        dims: tuple[str, ...] | None,
        shape: Shape,
        rearrange: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        super().__init__(original.path, original.name, original.attrs)
        self.leaf = original.leaf
        self.original = original
        self._dims = dims
        self._shape = shape
        self.rearrange = rearrange

    @property
    def dims(self) -> tuple[str, ...] | None:
        return self._dims

    @property
    def shape(self) -> Shape:
        return self._shape

    @property
    def is_text(self) -> bool:
        return self.original.is_text

    def numbers(self, box: Box | None = None, keep_single: bool = False) -> np.ndarray:
        values = self.rearrange(self.original.numbers(None, keep_single))
        return values if box is None else values[box]

    def texts(self) -> list[str]:
        texts = np.array(self.original.texts(), object).reshape(self.original.shape)
        return list(self.rearrange(texts).flat)


class Selection(Rearranged):
    """A variable less what a `keep` rule drops. `picks` has the places kept along some axes."""

    def __init__(self, original: Variable, picks: Mapping[int, np.ndarray]) -> None:
        self._picks = picks
        shape = picked_shape(original.shape, picks)

        def pick(values: np.ndarray) -> np.ndarray:
            return read_picked(values.__getitem__, whole(shape), picks)

        super().__init__(original, original.dims, shape, pick)

    def numbers(self, box: Box | None = None, keep_single: bool = False) -> np.ndarray:
        box = whole(self.shape) if box is None else box
        return read_picked(
            lambda outer: self.original.numbers(outer, keep_single), box, self._picks
        )


def picked_shape(shape: Shape, picks: Mapping[int, np.ndarray]) -> Shape:
    return tuple(len(picks[axis]) if axis in picks else n for axis, n in enumerate(shape))


def read_picked(
    read: Callable[[Box], np.ndarray], box: Box, picks: Mapping[int, np.ndarray]
) -> np.ndarray:
    """A box of the array that remains when only `picks` are kept along some axes."""
    outer = list(box)
    wanted = {axis: places[box[axis]] for axis, places in picks.items()}
    for axis, places in wanted.items():
        outer[axis] = slice(int(places[0]), int(places[-1]) + 1) if len(places) else slice(0, 0)
    values = read(tuple(outer))
    for axis, places in wanted.items():
        values = values.take(places - outer[axis].start, axis)
    return values
