"""Writing and reading the project's own files, safely against a kill at any moment."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rredcot.errors import RredcotError

FORMAT_VERSION = 1


def write_text(path: Path, text: str) -> None:
    """Replace `path` in one step, so a reader sees the old text or the new, never a part."""
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(text, encoding="utf-8", errors="backslashreplace")
    partial.replace(path)


def write_json(path: Path, value: Any) -> None:
    write_text(path, _dumps(value, indent=2) + "\n")


def read_json(path: Path) -> Any:
    try:
        return _supported(json.loads(path.read_bytes()), path)
    except ValueError as error:
        raise RredcotError(f"{path} is not valid JSON ({error}). Restore or remove it.") from None


def write_jsonl(path: Path, records: Iterable[Mapping[str, Any]]) -> None:
    write_text(path, "".join(_dumps(record) + "\n" for record in records))


def append_jsonl(path: Path, records: Iterable[Mapping[str, Any]]) -> None:
    """Add lines to `path`, first removing a last line that a kill cut short."""
    text = "".join(_dumps(record) + "\n" for record in records)
    with path.open("a+b") as file:
        if file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n":
            file.truncate(path.read_bytes().rfind(b"\n") + 1)
        file.write(text.encode("utf-8", "backslashreplace"))


def read_jsonl(path: Path) -> list[dict[str, Any]]:
    """Return the whole lines of `path`; none if it does not exist."""
    if not path.exists():
        return []
    records = []
    for number, line in enumerate(path.read_bytes().split(b"\n")[:-1], start=1):
        try:
            records.append(_supported(json.loads(line), path))
        except ValueError:
            raise RredcotError(f"{path}, line {number}, is not JSON. Remove that line.") from None
    return records


def _supported(value: Any, path: Path) -> Any:
    if isinstance(value, dict) and value.get("format_version", 0) > FORMAT_VERSION:
        raise RredcotError(f"{path} was written by a newer rredcot. Upgrade to read it.")
    return value


def _dumps(value: Any, indent: int | None = None) -> str:
    return json.dumps(_finite(value), ensure_ascii=False, indent=indent, default=str)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they are stored as null."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return value
