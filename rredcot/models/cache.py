"""Model folders that are built once and kept."""

import shutil
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock

from rredcot.files import cache_folder


def cached_folder(name: str, build: Callable[[Path], None]) -> Path:
    """Return the cache's folder `name`, which `build` fills if it is missing.

    Concurrent callers wait for one build, and a killed build leaves nothing that looks whole.
    """
    root = cache_folder() / "models"
    root.mkdir(parents=True, exist_ok=True)
    folder, partial = root / name, root / f"{name}.partial"
    with FileLock(root / f"{name}.lock"):
        if not folder.exists():
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            build(partial)
            partial.rename(folder)
    return folder.resolve()
