"""Folders that hold a LoRA adapter, and name the model that it goes on."""

import hashlib
from pathlib import Path

from rredcot.errors import RredcotError, require
from rredcot.files import read_json

_CONFIG = "adapter_config.json"


def is_adapter(folder: Path) -> bool:
    return (folder / _CONFIG).exists() and not (folder / "config.json").exists()


def base_of(adapter: Path) -> str:
    require("peft", extra="lora", needed_by=f"The adapter {adapter}")
    if not (base := read_json(adapter / _CONFIG).get("base_model_name_or_path")):
        raise RredcotError(f"{adapter / _CONFIG} names no base_model_name_or_path. Add it.")
    return base


def revision_of(adapter: Path) -> str | None:
    return read_json(adapter / _CONFIG).get("revision")


def stamp(adapter: Path) -> str:
    """Return a name that changes with the adapter's files."""
    files = [(f.name, f.stat().st_size, f.stat().st_mtime_ns) for f in adapter.glob("adapter_*")]
    digest = hashlib.sha256(repr((str(adapter.resolve()), sorted(files))).encode())
    return f"merged-{digest.hexdigest()[:12]}"
