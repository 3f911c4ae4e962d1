"""Matrix Market files, plain or compressed, streamed in blocks of lines."""

import bz2
import gzip
import io
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from .boxes import share
from .faults import Damaged, Unusable, file_size, not_real
from .names import Request
from .source import Entries
from .sparse import EntrySource
from .streams import MAX_RATIO, SMALL
from .text import decode, marked_encoding

_BLOCK = 2**18
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
_COMMENT = re.compile(rb"[%#][^\n]*")
_SPELLING = bytes.maketrans(b"dD,", b"ee.")


def open_unpacked(request: Request) -> Any:
    """The file's bytes, through gzip or bzip2 if it is compressed."""
    file = request.files.enter_context(request.path.open("rb"))
    magic = file.read(3)
    file.seek(0)
    if magic[:2] == b"\x1f\x8b":
        return request.files.enter_context(gzip.GzipFile(fileobj=file))
    return request.files.enter_context(bz2.BZ2File(file)) if magic == b"BZh" else file


class MatrixMarketSource(EntrySource):
    def __init__(self, request: Request) -> None:
        request.expect_unnamed("Matrix Market")
        self._file: IO[bytes] = open_unpacked(request)
        self._packed = not isinstance(self._file, io.BufferedReader)
        self._size = file_size(request.path)
        head = self._file.read(4096)
        unusual = marked_encoding(head) not in (None, "utf-8") or b"\n" not in head
        if unusual or (self._size <= SMALL // 8 and not self._packed):
            text = decode(head + self._file.read()).encode()
            self._file, self._size, self._packed = io.BytesIO(text), len(text), False
        self._file.seek(0)
        self._read_banner()
        sizes = self._read_sizes()
        super().__init__(request, sizes[:2])
        self._start = self._file.tell()
        rows, columns = self.shape
        if self._mirror and rows != columns:
            raise Damaged(f"a symmetric matrix cannot have the shape {self.shape}")
        if self.sparse:
            self._count = sizes[2]
        else:
            self._count = rows * (rows + self._mirror) // 2 if self._mirror else rows * columns
        ratio = 50_000 if isinstance(self._file, bz2.BZ2File) else MAX_RATIO
        room = self._size * ratio if self._packed else self._size - self._start + 1
        if 2 * self._width * self._count > room:
            raise Damaged(f"it declares {self._count:,} entries but has only {self._size:,} bytes")

    def _read_banner(self) -> None:
        lines = (line.decode("utf-8-sig", errors="replace").lower() for line in self._file)
        words = next((line for line in lines if "%matrixmarket" in line), "").split()[1:5]
        if len(words) == 4 and words[2] == "complex":
            raise not_real("complex numbers")
        if not (
            len(words) == 4
            and words[0] == "matrix"
            and words[1] in ("coordinate", "array")
            and words[2] in _FIELDS
            and words[3] in _MIRROR
        ):
            raise Unusable(
                "does not begin with a known Matrix Market banner; its first line should be like "
                "'%%MatrixMarket matrix coordinate real general'"
            )
        self.sparse = words[1] == "coordinate"
        self._width = (2 if words[2] == "pattern" else 3) if self.sparse else 1
        self._mirror = _MIRROR[words[3]]

    def _read_sizes(self) -> list[int]:
        lines = (_COMMENT.sub(b"", line).split() for line in self._file)
        words = next(filter(None, lines), [])
        if len(words) != (3 if self.sparse else 2) or not all(map(bytes.isdigit, words)):
            raise Damaged("its line of sizes is missing or malformed")
        return [int(word) for word in words]

    def _lines(self, start: int, stop: int | None = None) -> Iterator[list[bytes]]:
        """Blocks of the data lines that begin in a range of bytes."""
        self._file.seek(start - 1 if start > self._start else start)
        if start > self._start:
            start += len(self._file.readline()) - 1
        while stop is None or start < stop:
            self._file.seek(start)
            block = self._file.read(_BLOCK if stop is None else min(_BLOCK, stop - start))
            if not block:
                return
            if not block.endswith(b"\n"):
                block += self._file.readline()
            start += len(block)
            block = _COMMENT.sub(b"", block).translate(_SPELLING).replace("−".encode(), b"-")
            yield list(filter(bytes.strip, block.splitlines()))

    def _entries(self, part: int, parts: int) -> Iterator[Entries]:
        if self.sparse and not self._packed and parts > 1:
            if part == parts - 1:  # One part must count the lines, to notice a cut-off file.
                self._require_count(sum(map(len, self._lines(self._start))))
            start, stop = share(self._size - self._start, part, parts)
            for lines in self._lines(self._start + start, self._start + stop):
                yield from self._parse(lines, 0)
            return
        start, stop = share(self._count, part, parts)
        seen = 0
        for lines in self._lines(self._start):
            own = lines[max(start - seen, 0) : max(stop - seen, 0)]
            yield from self._parse(own, max(start, seen))
            seen += len(lines)
            if seen >= stop and part < parts - 1:
                return
        self._require_count(seen)

    def _require_count(self, count: int) -> None:
        if count != self._count:
            raise Damaged(f"it declares {self._count:,} entries but has {count:,}")

    def _parse(self, lines: list[bytes], first: int) -> Iterator[Entries]:
        """The entries in some lines. `first` numbers the first of them, for the array layout."""
        if not lines:
            return
        try:
            table = np.loadtxt(lines, ndmin=2, comments=None, encoding="latin-1")
        except ValueError:
            table = np.zeros((0, 0))
        if table.shape != (len(lines), self._width):
            wrong = next((line for line in lines if not self._is_entry(line)), lines[0])
            raise Damaged(f"the line {wrong[:60].decode('latin-1')!r} is not an entry")
        values = np.ones(len(table)) if self._width == 2 else table[:, -1]
        if self.sparse:
            if (table[:, :2] % 1 != 0).any():
                raise Damaged("it has a row or column number that is not whole")
            rows, columns = table[:, :2].T.astype(np.int64) - 1
            if min(rows.min(), columns.min()) < 0:
                raise Unusable("has a row or column number below 1; number them from 1")
        else:
            rows, columns = self._positions(first + np.flatnonzero(values))
            values = values[values != 0]
        yield self._checked((rows, columns), values)
        if self._mirror:
            off = rows != columns
            yield self._checked((columns[off], rows[off]), self._mirror * values[off])

    def _is_entry(self, line: bytes) -> bool:
        try:
            return len([float(word) for word in line.split()]) == self._width
        except ValueError:
            return False

    def _positions(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Arrays run down the columns, and symmetric ones through the lower triangle only."""
        size = self.shape[0]
        if not self._mirror:
            return numbers % size, numbers // size
        ends = np.cumsum(np.arange(size, 0, -1) - (self._mirror < 0))
        columns = np.searchsorted(ends, numbers, side="right")
        return size - (ends[columns] - numbers), columns
