"""netCDF-3: classic, 64-bit offset and CDF5."""

import math
from typing import BinaryIO

from ..dataset import Dataset, kinds_of
from ..faults import Damaged, file_size, require_bytes
from ..names import Request
from ..source import Source
from ..variables import StoredVariable, Variable

# The bytes in one value, by netCDF's code for its type.
_ITEM_SIZE = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


class ClassicFile(Dataset):
    def __init__(self, request: Request) -> None:
        import netCDF4  # It is slow to import, and most jobs do not need it.

        super().__init__(request)
        # The library reads zeros past the end of a file, and does not tell where that should be.
        size = file_size(self.path)
        with self.path.open("rb") as raw:
            require_bytes(_Header(raw, size).end_of_data(), size)
        file = request.files.enter_context(netCDF4.Dataset(self.path.absolute()))
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        self.attrs = file.__dict__
        self._arrays = {
            name: _ClassicVariable(self.path, name, stored, stored.__dict__, stored.dimensions)
            for name, stored in file.variables.items()
        }

    def _list_variables(self) -> list[StoredVariable]:
        return list(self._arrays.values())

    def open_source(self, request: Request) -> tuple[Source, Variable]:
        variable = self._arrays[request.choose(kinds_of(self._list_variables()))]
        return variable.source(request), variable


class _ClassicVariable(StoredVariable):
    is_netcdf = True


class _Header:
    """A walk through the header that notes only sizes and offsets."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file = file
        self._size = size
        version = self._integer(4) & 0xFF
        self._count_width = 8 if version == 5 else 4
        self._offset_width = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._count()
        lengths = []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()
        end = 0
        record_variables = []
        for _ in self._list():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = self._item_size() * math.prod(n for n in shape if n)
            self._count()  # the padded size, which overflows for large variables
            begin = self._integer(self._offset_width)
            if shape and shape[0] == 0:
                record_variables.append((begin, size))
            else:
                end = max(end, begin + size)
        if records and record_variables:
            sizes = [size for _, size in record_variables]
            stride = sizes[0] if len(sizes) == 1 else sum(size + -size % 4 for size in sizes)
            end = max(end, (records - 1) * stride + max(map(sum, record_variables)))
        return end

    def _integer(self, width: int) -> int:
        require_bytes(self._file.tell() + width, self._size)
        return int.from_bytes(self._file.read(width), "big")

    def _count(self) -> int:
        return self._integer(self._count_width)

    def _list(self) -> range:
        self._integer(4)
        return range(self._count())

    def _item_size(self) -> int:
        code = self._integer(4)
        if code not in _ITEM_SIZE:
            raise Damaged(f"it has the unknown data type {code}")
        return _ITEM_SIZE[code]

    def _skip(self, size: int) -> None:
        require_bytes(self._file.tell() + size, self._size)
        self._file.seek(size + -size % 4, 1)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(self._item_size() * self._count())
