"""From a local path to a table. A folder's files are read as each would be alone."""

import logging
from pathlib import Path

from rredcot.data.arrow_files import read_arrow
from rredcot.data.columns import Columns
from rredcot.data.csv_files import read_csv
from rredcot.data.folders import files_of
from rredcot.data.json_files import read_json
from rredcot.data.table import Table, joined
from rredcot.data.text import first_bytes, read_lines
from rredcot.data.workbooks import read_workbook
from rredcot.errors import RredcotError, did_you_mean

log = logging.getLogger(__name__)

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or locked Excel workbook",
    b"%PDF": "a PDF",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
    b"SQLite format": "a database",
    b"7z\xbc\xaf": "a 7z archive",
    b"\x04\x22\x4d\x18": "compressed with LZ4",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}


def locate(name: str) -> Path:
    """Return the path of a file or folder that exists."""
    path = Path(name).expanduser()
    if name.strip() and path.exists():
        return path
    siblings = [p.name for p in path.parent.glob("*")]
    hint = did_you_mean(path.name, siblings)
    hint = hint if hint.startswith("Did") else "Check the dataset's `path`."
    raise RredcotError(f"There is no file or folder '{name}' (looked from {Path.cwd()}). {hint}")


def read_local(
    path: Path, columns: Columns, encoding: str | None, split: str | None, subset: str | None = None
) -> Table:
    """Read a folder, or a file in the format that its content shows."""
    if not path.is_dir():
        return _read_file(path, columns, encoding, split)
    tables = [_read_file(file, columns, encoding, None) for file in files_of(path, split, subset)]
    known = [table for table in tables if columns.known(table.columns)] or tables
    for name in sorted({table.name for table in tables} - {table.name for table in known}):
        log.warning("%s has no known column, and is not read.", name)
    if len(known) > 1:
        log.info("Reading %d files, from %s to %s.", len(known), known[0].name, known[-1].name)
    return joined(str(path), known)


def _read_file(path: Path, columns: Columns, encoding: str | None, sheet: str | None) -> Table:
    magic = first_bytes(path)
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    kind = next((kind for mark, kind in _FOREIGN.items() if magic.startswith(mark)), None)
    if magic[257:263] in (b"ustar\0", b"ustar ") and b"\0" in magic[:257]:
        raise RredcotError(f"{path} is a tar archive. Unpack it, and give the folder.")
    if kind:
        raise RredcotError(f"{path} is {kind}. Give a JSONL, JSON, CSV, Parquet or .xlsx file.")
    if magic.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
        return read_arrow(path, "Parquet")
    if magic.startswith((b"ARROW1", b"\xff\xff\xff\xff")) or path.suffix.lower() == ".arrow":
        return read_arrow(path, "Arrow")
    if magic.startswith(b"PK\x03\x04"):
        return read_workbook(path, columns, sheet)
    is_json = bool(suffixes & {".json", ".jsonl", ".ndjson"})
    if not is_json and not suffixes & {".csv", ".tsv"}:
        is_json = next(filter(None, map(str.strip, read_lines(path, encoding))), " ")[0] in "[{"
    return (read_json if is_json else read_csv)(path, encoding, columns)
