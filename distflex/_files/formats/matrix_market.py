"""Matrix Market files, plain or compressed, streamed in blocks of lines."""

import gzip
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import IO, Any

import numpy as np
import scipy
import threadpoolctl

from ..boxes import share
from ..faults import Damaged, Unusable, file_size, not_real
from ..names import Request
from ..source import Entries
from ..text import decode, marked_encoding, open_unpacked
from .sparse import EntrySource
from .streams import MAX_RATIO

_BLOCK = 2**21  # bytes
# A file of up to this many bytes is decoded whole, like any other text.
_SMALL_FILE = 2**18
# bzip2 and xz seldom compress by more than this factor.
_MOST_COMPRESSION = 50_000
# What an entry is multiplied by to give its mirror image; 0 if it has none.
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
_COMMENT = re.compile(rb"[%#][^\n]*")
# Fortran's exponents and decimal commas, as Python spells them.
_SPELLING = bytes.maketrans(b"dD,", b"ee.")
# This table reduces the marks in a number to one of each kind, and any other byte to "?".
_MARKS = dict(zip(b" \t\n.eE+-", b"  \n.ee--", strict=True))
_FOLDED = bytes(_MARKS.get(byte, ord("?")) for byte in range(256))
# The marks that cannot follow one another in a line of numbers, once its digits are left out.
_BAD_PAIRS = np.zeros(2**16, bool)
_BAD_PAIRS[np.frombuffer(b"...-. e.eee --", "<u2")] = True


@cache
def _thread_pools() -> Any:
    """SciPy's reader starts a thread for each core. Its pool can be found once it has run."""
    scipy.io.mmread(io.BytesIO(b"%%MatrixMarket matrix array real general\n1 1\n0\n"))
    return threadpoolctl.ThreadpoolController().select(user_api="scipy")


def _plain_lines(block: bytes, width: int) -> int | None:
    """The number of lines, if each is plain numbers. SciPy would read 1,5 or 1.5D3 up to the comma
    or D, and ignore the rest of the line."""
    marks = block.translate(_FOLDED, b"0123456789\r")
    if not block.endswith(b"\n") or b"?" in marks:
        return None
    codes = np.frombuffer(marks, np.uint8)
    for first in (0, 1):
        stop = len(codes) - (len(codes) - first) % 2
        if _BAD_PAIRS.take(codes[first:stop].view("<u2")).any():
            return None
    lines = np.count_nonzero(codes == ord("\n"))
    gaps = np.count_nonzero(codes <= ord(" "))
    if gaps != width * lines or width == 1 or block.endswith(b" \n"):
        # The numbers may be padded, or lines may be empty, so count the numbers' ends.
        blank = np.frombuffer(block, np.uint8) <= ord(" ")
        gaps = np.count_nonzero(blank[1:] > blank[:-1])
    return int(lines) if gaps == width * lines else None


class MatrixMarketSource(EntrySource):
    def __init__(self, request: Request) -> None:
        request.expect_unnamed("Matrix Market")
        self._file: IO[bytes] = request.files.enter_context(open_unpacked(request.path))
        self._packed = not isinstance(self._file, io.BufferedReader)
        self._size = file_size(request.path)
        head = self._file.read(4096)
        unusual = marked_encoding(head) not in (None, "utf-8") or b"\n" not in head
        if unusual or (self._size <= _SMALL_FILE and not self._packed):
            text = decode(head + self._file.read()).encode()
            self._file = io.BytesIO(text)
            self._size = len(text)
            self._packed = False
        self._file.seek(0)
        self._read_banner()
        sizes = self._read_sizes()
        super().__init__(request, sizes[:2])
        self.is_one_stream = not (self.sparse and isinstance(self._file, io.BufferedReader))
        self._start = self._file.tell()
        rows, columns = self.shape
        if self._mirror and rows != columns:
            raise Damaged(f"a symmetric matrix cannot have the shape {self.shape}")
        if self.sparse:
            self._count = sizes[2]
        elif self._mirror:  # One triangle is stored, without the diagonal if it is skew.
            self._count = rows * (rows + self._mirror) // 2
        else:
            self._count = rows * columns
        room = self._size - self._start + 1
        if self._packed:
            is_gzip = isinstance(self._file, gzip.GzipFile)
            room = self._size * (MAX_RATIO if is_gzip else _MOST_COMPRESSION)
        # Each number takes at least a digit and a space.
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
        self._width = 1  # the numbers in a line
        if self.sparse:
            self._width = 2 if words[2] == "pattern" else 3
        self._mirror = _MIRROR[words[3]]

    def _read_sizes(self) -> list[int]:
        lines = (_COMMENT.sub(b"", line).split() for line in self._file)
        words = next(filter(None, lines), [])
        if len(words) != (3 if self.sparse else 2) or not all(map(bytes.isdigit, words)):
            raise Damaged("its line of sizes is missing or malformed")
        return [int(word) for word in words]

    def _blocks(self, start: int, stop: int | None = None) -> Iterator[tuple[bytes, int, bool]]:
        """Blocks of the data lines that begin in a range of bytes; with each, the number of its
        lines and whether they are plain."""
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
            count = _plain_lines(block, self._width)
            if count is not None:
                yield block, count, True
                continue
            block = _COMMENT.sub(b"", block).translate(_SPELLING).replace("−".encode(), b"-")
            lines = list(filter(bytes.strip, block.splitlines()))
            yield b"\n".join(lines), len(lines), False

    def _entries(self, part: int, parts: int) -> Iterator[Entries]:
        if self.sparse and not self._packed and parts > 1:
            if part == parts - 1:  # One part must count the lines, to notice a cut-off file.
                self._require_count(sum(count for _, count, _ in self._blocks(self._start)))
            start, stop = share(self._size - self._start, part, parts)
            for block in self._blocks(self._start + start, self._start + stop):
                yield from self._parse(*block, 0, slice(None))
            return
        start, stop = share(self._count, part, parts)
        seen = 0
        for lines, count, is_plain in self._blocks(self._start):
            if seen < stop and seen + count > start:
                own = slice(max(start - seen, 0), stop - seen)
                yield from self._parse(lines, count, is_plain, seen, own)
            seen += count
            if seen >= stop and part < parts - 1:
                return
        self._require_count(seen)

    def _require_count(self, count: int) -> None:
        if count != self._count:
            raise Damaged(f"it declares {self._count:,} entries but has {count:,}")

    def _columns(self, block: bytes, count: int, is_plain: bool) -> list[np.ndarray]:
        """The rows and columns from 0, if the file has them, and the values."""
        kind = "pattern" if self._width == 2 else "real"
        head = f"array real general\n{count} 1"
        if self.sparse:
            head = f"coordinate {kind} general\n{self.shape[0]} {self.shape[1]} {count}"
        if is_plain:
            with suppress(ValueError, OverflowError), _thread_pools().limit(limits=1):
                found = scipy.io.mmread(
                    io.BytesIO(f"%%MatrixMarket matrix {head}\n".encode() + block)
                )
                return [found.row, found.col, found.data] if self.sparse else [found[:, 0]]
        lines = block.splitlines()
        table = np.zeros((0, 0))
        with suppress(ValueError):
            table = np.loadtxt(lines, ndmin=2, comments=None, encoding="latin-1")
        if table.shape != (count, self._width):
            wrong = next((line for line in lines if not self._is_entry(line)), lines[0])
            raise Damaged(f"the line {wrong[:60].decode('latin-1')!r} is not an entry")
        if self.sparse and (table[:, :2] % 1 != 0).any():
            raise Damaged("it has a row or column number that is not whole")
        if self.sparse and table[:, :2].min() < 1:
            raise Unusable("has a row or column number below 1; number them from 1")
        values = np.ones(count) if self._width == 2 else table[:, -1]
        if not self.sparse:
            return [values]
        return [*(table[:, :2].T.astype(np.int64) - 1), values]

    def _parse(
        self, block: bytes, count: int, is_plain: bool, first: int, own: slice
    ) -> Iterator[Entries]:
        """The entries in a block's lines `own`. `first` numbers its first line, for an array."""
        if not count:
            return
        *places, values = (column[own] for column in self._columns(block, count, is_plain))
        if self.sparse:
            rows, columns = places
        else:
            rows, columns = self._positions(first + (own.start or 0) + np.flatnonzero(values))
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
