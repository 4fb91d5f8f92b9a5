"""Writing and reading the project's own files, safely against a kill at any moment."""

import csv
import hashlib
import io
import json
import math
import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

from rredcot.errors import RredcotError
from rredcot.settings import Raw

FORMAT_VERSION = 1

_FORMULA = re.compile(r"[\t\r]|\s*[=+@-]")


def cache_folder() -> Path:
    return Path(os.environ.get("RREDCOT_CACHE") or "~/.cache/rredcot").expanduser()


def sampled_digest(paths: Iterable[Path]) -> str:
    """Hash 256 evenly spread pieces of each file, which takes no time even for a large model."""
    digest = hashlib.sha256()
    for path in paths:
        size = path.stat().st_size
        with path.open("rb") as file:
            for offset in range(0, size, max(size // 256, 4096)):
                digest.update(os.pread(file.fileno(), 4096, offset))
        digest.update(str(size).encode())
    return digest.hexdigest()


def write_text(path: Path, text: str | Iterable[str]) -> None:
    """Replace `path` in one step, so a reader sees the old text or the new, never a part."""
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.writelines([text] if isinstance(text, str) else text)
    partial.replace(path)


def write_json(path: Path, value: Any) -> None:
    write_text(path, _dumps(value, indent=2) + "\n")


def read_json(path: Path) -> Any:
    try:
        return _supported(json.loads(path.read_bytes()), path)
    except ValueError as error:
        raise RredcotError(f"{path} is not valid JSON ({error}). Restore or remove it.") from None


def write_jsonl(path: Path, records: Iterable[Mapping]) -> None:
    write_text(path, (_dumps(record) + "\n" for record in records))


def write_csv(path: Path, rows: Sequence[Mapping]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_csv_cell, names))
    writer.writerows([_csv_cell(row.get(name)) for name in names] for row in rows)
    write_text(path, text.getvalue())


def _csv_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def append_jsonl(path: Path, records: Iterable[Mapping]) -> None:
    """Add lines to `path`, first removing a last line that a kill cut short."""
    text = "".join(_dumps(record) + "\n" for record in records)
    with path.open("a+b") as file:
        if file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n":
            file.truncate(path.read_bytes().rfind(b"\n") + 1)
        file.write(text.encode("utf-8", "backslashreplace"))


def read_jsonl(path: Path) -> list[Raw]:
    return list(iter_jsonl(path))


def iter_jsonl(path: Path) -> Iterator[Raw]:
    """Yield the whole lines of `path`; none if it does not exist."""
    if not path.exists():
        return
    with path.open("rb") as file:
        for number, line in enumerate(file, start=1):
            if not line.endswith(b"\n"):
                return
            try:
                record = json.loads(line)
            except ValueError:
                record = None
            if not isinstance(record, dict):
                raise RredcotError(f"{path}, line {number}, is not a record. Remove that line.")
            yield _supported(record, path)


class Journal(dict[Hashable, Raw]):
    """The finished pieces of a resumable job, by key, saved as lines of a JSONL file.

    A job skips the keys that are here and adds the rest as they finish, so a kill costs only
    the pieces in progress. Of two records with one key, the later counts.
    """

    def __init__(self, path: Path, key: Callable[[Raw], Hashable] = itemgetter("key")) -> None:
        super().__init__((key(record), record) for record in iter_jsonl(path))
        self.path, self.key = path, key

    def add(self, *records: Raw) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        append_jsonl(self.path, records)
        self.update((self.key(record), record) for record in records)


def _supported(value: Any, path: Path) -> Any:
    if isinstance(value, dict) and value.get("format_version", 0) > FORMAT_VERSION:
        raise RredcotError(f"{path} was written by a newer rredcot. Upgrade to read it.")
    return value


def _dumps(value: Any, indent: int | None = None) -> str:
    """JSON has no NaN or infinity, so they are stored as null."""
    finite = json.loads(json.dumps(value, default=str), parse_constant=lambda _: None)
    return json.dumps(finite, ensure_ascii=False, indent=indent)
