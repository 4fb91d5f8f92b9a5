"""From a local path or a Hub id to a table."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rredcot.data.columns import Columns
from rredcot.data.csv_files import read_csv
from rredcot.data.json_files import read_json
from rredcot.data.table import ArrowRecords, Table
from rredcot.data.text import read_lines
from rredcot.errors import RredcotError, did_you_mean

log = logging.getLogger(__name__)

_HUB_SECONDS = 5
_FOREIGN = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"%PDF": "a PDF",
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
    if path.is_dir():
        return _read_folder(path, split, subset)
    try:
        with path.open("rb") as file:
            magic = file.read(32)
    except OSError as error:
        raise RredcotError(f"{path} cannot be read ({error.strerror}).") from None
    if magic.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
        return _read_parquet(path)
    if kind := next((kind for mark, kind in _FOREIGN.items() if magic.startswith(mark)), None):
        raise RredcotError(f"{path} is {kind}. Give a CSV, TSV, JSON, JSONL or Parquet file.")
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    is_json = bool(suffixes & {".json", ".jsonl", ".ndjson"})
    if not is_json and not suffixes & {".csv", ".tsv"}:
        is_json = next(filter(None, map(str.strip, read_lines(path, encoding))), " ")[0] in "[{"
    return (read_json if is_json else read_csv)(path, encoding, columns)


def read_hub(repo: str, split: str, subset: str | None) -> Table:
    """Load through `datasets`; without the Hub, from its cache."""
    trouble = hub_trouble(repo)
    import datasets

    try:
        with _offline(trouble is not None):
            dataset = datasets.load_dataset(repo, subset, split=split)
    except Exception as error:  # The library's errors share no narrower base.
        raise RredcotError(
            f"Cannot load {repo} from the Hugging Face Hub or its cache ({trouble or error}). "
            "Give a local copy: dataset.path=FILE, or eval.benchmarks.NAME.path=FILE."
        ) from None
    if trouble:
        log.warning("Using the cached copy of %s (%s).", repo, trouble)
    return _from_dataset(repo, dataset)


def hub_trouble(repo: str) -> str | None:
    """Say why the Hub cannot serve `repo`. One short request; `datasets` retries at length."""
    from huggingface_hub import HfApi, constants

    if constants.HF_HUB_OFFLINE:
        return "HF_HUB_OFFLINE is set"
    try:
        HfApi().dataset_info(repo, timeout=_HUB_SECONDS)
    except Exception as error:
        return f"{type(error).__name__}: {' '.join(str(error).split()):.200}"
    return None


@contextmanager
def _offline(offline: bool) -> Iterator[None]:
    from datasets import config
    from huggingface_hub import constants

    before = config.HF_HUB_OFFLINE, constants.HF_HUB_OFFLINE
    if offline:
        config.HF_HUB_OFFLINE = constants.HF_HUB_OFFLINE = True
    try:
        yield
    finally:
        config.HF_HUB_OFFLINE, constants.HF_HUB_OFFLINE = before


def _read_parquet(path: Path) -> Table:
    import pyarrow
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(path).read()
    except (pyarrow.ArrowException, OSError) as error:
        raise RredcotError(
            f"{path} is not a whole Parquet file ({error}). Save it again."
        ) from None
    stat = path.stat()
    fingerprint = f"{path.resolve()}:{stat.st_size}:{stat.st_mtime_ns}"
    return Table(str(path), table.column_names, ArrowRecords(table), fingerprint=fingerprint)


def _read_folder(path: Path, split: str | None, subset: str | None) -> Table:
    """Read what `save_to_disk` wrote, or a downloaded dataset repository."""
    import datasets

    saved = (path / "state.json").exists() or (path / "dataset_dict.json").exists()
    try:
        with _offline(True):
            if saved:
                data = datasets.load_from_disk(str(path))
            else:
                data = datasets.load_dataset(str(path.resolve()), subset)
    except Exception as error:
        raise RredcotError(
            f"{path} is not a folder that `datasets` can read ({error}). Name one file in it."
        ) from None
    if isinstance(data, datasets.DatasetDict):
        if split is None and len(data) == 1:
            split = next(iter(data))
        if split not in data:
            raise RredcotError(
                f"{path} has the splits {', '.join(data)}. Choose one with dataset.split=NAME."
            )
        data = data[split]
    return _from_dataset(str(path), data)


def _from_dataset(name: str, dataset: Any) -> Table:
    records = ArrowRecords(dataset.data.table)
    files = [Path(file["filename"]) for file in dataset.cache_files]
    fingerprint = " ".join(f"{file.resolve()}:{file.stat().st_mtime_ns}" for file in files)
    return Table(name, dataset.column_names, records, fingerprint=fingerprint or None)
