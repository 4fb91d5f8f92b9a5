"""Unpacking and decoding files. What a file marks is detected; a code page is never guessed."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rredcot.data.table import MAX_ROW_CHARS, too_large
from rredcot.errors import RredcotError

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_UNDECODED = re.compile("[\udc80-\udcff]")
_COMPRESSED = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<bz2>BZh\d(?:1AY|\x17))|(?P<xz>\xfd7zXZ)"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|.\x2a\x4d\x18)"
)
_UNREADABLE = (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError)


def is_compressed(path: Path) -> bool:
    return _compression(path) is not None


def open_bytes(path: Path) -> Any:
    """Open a file for reading, through whichever compression its first bytes show."""
    kind = _compression(path)
    if kind == "zstd":
        import pyarrow

        return io.BufferedReader(pyarrow.input_stream(str(path), compression="zstd"))
    openers: dict[str, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
    return openers[kind](path) if kind else path.open("rb")


def first_bytes(path: Path) -> bytes:
    try:
        with open_bytes(path) as file:
            return file.read(512)
    except _UNREADABLE as error:
        raise RredcotError(f"{path} cannot be read ({error}). Save or download it again.") from None


def read_lines(path: Path, encoding: str | None, *, bounded: bool = True) -> Iterator[str]:
    """Yield lines that end in `\\n`. If `bounded`, stop at one that is too long to be a row."""
    number = 0
    try:
        encoding = _encoding(first_bytes(path)[:256], encoding)
        with open_bytes(path) as raw:
            text = io.TextIOWrapper(raw, encoding, errors="surrogateescape")
            while line := text.readline(MAX_ROW_CHARS + 1 if bounded else -1):
                number += 1
                if bounded and len(line) > MAX_ROW_CHARS:
                    raise too_large(f"{path}, line {number}")
                if not line.isascii() and (bad := _UNDECODED.search(line)):
                    raise _undecodable(f"{path}, line {number}", encoding, bad)
                # Files joined end to end have marks inside; DOS tools end with Ctrl-Z.
                yield line.lstrip("\ufeff").rstrip("\x1a\0")
    except _UNREADABLE as error:
        raise RredcotError(
            f"{path} cannot be read at line {number + 1} ({error}). Save or download it again."
        ) from None


def _compression(path: Path) -> str | None:
    with path.open("rb") as file:
        match = _COMPRESSED.match(file.read(8))
    return match.lastgroup if match else None


def _encoding(head: bytes, stated: str | None) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if not stated and head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return stated or "utf-8"


def _undecodable(place: str, encoding: str, bad: re.Match[str]) -> RredcotError:
    before = bad.string[max(bad.start() - 20, 0) : bad.start()]
    return RredcotError(
        f"{place}: byte 0x{ord(bad[0]) - 0xDC00:02X} after {before!r} is not {encoding}. Save the "
        "file as UTF-8, or name its encoding, as in dataset.encoding=cp1252 (Western Windows)."
    )
