"""Decode text files, whichever system saved them."""

import bz2
import codecs
import gzip
import lzma
import re
from pathlib import Path
from typing import Any

from .faults import Unusable, as_fault_of, file_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),  # begins like UTF-16's mark, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_NOT_CONTROL = bytes([*range(9, 14), *range(32, 256)])
_STRAY = re.compile("[\udc80-\udcff]")
_LINE_END = re.compile("\r*\n|[\r\x85\u2028\u2029]")


def open_unpacked(path: Path) -> Any:
    """A file's bytes, through gzip, bzip2 or xz if it is compressed."""
    file_size(path)
    with path.open("rb") as file:
        head = file.read(5)
    module = next((module for magic, module in _PACKED.items() if head.startswith(magic)), None)
    return module.open(path) if module else path.open("rb")


def read_text(path: Path) -> str:
    """The text of a file, with "\\n" for every line end."""
    with as_fault_of(path):
        with open_unpacked(path) as file:
            text = decode(file.read())
        if not text or text.isspace():
            raise Unusable("is empty; copy or write the file again")
        return text


def decode(raw: bytes) -> str:
    """Decode by the byte-order mark, else by the pattern of zero bytes, else UTF-8 or cp1252."""
    encoding = marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise
        text = _decode_legacy(raw)
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    if "\r" in text and "\r\r" not in text:  # This is much faster than the general rule below.
        text = text.replace("\r\n", "\n")
    if any(end in text for end in "\r\x85\u2028\u2029"):
        text = _LINE_END.sub("\n", text)
    control = text.encode().translate(None, _NOT_CONTROL).decode()[:1]
    if control:
        line = text.count("\n", 0, text.index(control)) + 1
        raise Unusable(
            f"has the control character {control!r} in line {line}, so it is damaged or in an "
            "unknown binary format; save it as plain UTF-8 text"
        )
    return text


def is_unicode(path: Path) -> bool:
    with open_unpacked(path) as file:
        raw = file.read()
    return bool(marked_encoding(raw)) or not _STRAY.search(raw.decode(errors="surrogateescape"))


def _decode_legacy(raw: bytes) -> str:
    """cp1252, or UTF-8 into which a few cp1252 bytes were pasted."""
    text = raw.decode("utf-8", errors="surrogateescape")
    stray = len(_STRAY.findall(text))
    if 2 * stray > sum(not letter.isascii() for letter in text):
        text = raw.decode("ascii", errors="surrogateescape")
    return _STRAY.sub(lambda match: _cp1252(ord(match[0]) - 0xDC00), text)


def _cp1252(byte: int) -> str:
    """The five bytes that cp1252 leaves out are letters in its neighbours: keep them distinct."""
    return bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)


def marked_encoding(raw: bytes) -> str | None:
    """The Unicode encoding that a file's first bytes reveal, if they do."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    if len(head) < 2:
        return None
    # Text that is mostly ASCII has zero bytes at regular places, in the wider encodings.
    zeros = [lane.count(0) / max(len(lane), 1) for lane in (head[i::4] for i in range(4))]
    if zeros[3] == 1 and zeros[2] > 0.9 and zeros[0] < 0.5:
        return "utf-32-le"
    if zeros[0] == 1 and zeros[1] > 0.9 and zeros[3] < 0.5:
        return "utf-32-be"
    even = zeros[0] + zeros[2]
    odd = zeros[1] + zeros[3]
    if max(even, odd) > 0.3 and min(even, odd) < 0.2 * max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
