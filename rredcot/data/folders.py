"""Which files of a folder make up a split. They are then read as any file is."""

import logging
import re
from pathlib import Path

from rredcot.errors import RredcotError
from rredcot.files import read_json

log = logging.getLogger(__name__)

# Of files that differ only in their ending, the earliest here is read.
_ENDINGS = ["parquet", "arrow", "feather", "jsonl", "ndjson", "json", "csv", "tsv", "xlsx"]
_DATA_FILE = re.compile(rf"(.*)\.({'|'.join(_ENDINGS)})(?:\.(?:gz|bz2|xz|zstd?))?", re.I)


def files_of(folder: Path, split: str | None, subset: str | None) -> list[Path]:
    """Take what `save_to_disk` wrote, a downloaded repository, or any folder of tables."""
    if (folder / "dataset_dict.json").exists():
        names = [state.parent.name for state in folder.glob("*/state.json")]
        order = read_json(folder / "dataset_dict.json").get("splits", names)
        return files_of(folder / _choose(folder, order, split), None, None)
    state = read_json(folder / "state.json") if (folder / "state.json").exists() else {}
    if "_data_files" in state:
        files = [folder / file["filename"] for file in state["_data_files"]]
    else:
        files = _distinct(_split_files(folder, split, subset))
    if not files:
        raise RredcotError(
            f"{folder} holds no file that ends in .{', .'.join(_ENDINGS)}. Name the file itself."
        )
    return files


def _split_files(folder: Path, split: str | None, subset: str | None) -> list[Path]:
    """Splits are found as `datasets` finds them: in the README's header, or by file names."""
    from datasets.data_files import DataFilesDict, get_data_patterns, sanitize_patterns

    declared = _declared(folder, subset)
    if declared is None and subset and (folder / subset).is_dir():
        folder = folder / subset
    base = folder.resolve()

    def tables(patterns: object) -> dict[str, list[Path]]:
        found = DataFilesDict.from_patterns(patterns, base_path=base.as_posix())
        paths = {str(name): [Path(file) for file in files] for name, files in found.items()}
        return {name: [p for p in files if _is_table(p)] for name, files in paths.items()}

    if not any(map(_is_table, base.rglob("*"))):
        return []
    try:
        splits = tables(sanitize_patterns(declared) if declared else get_data_patterns(str(base)))
        everything = [] if declared else tables({"all": ["**"]})["all"]
    except (OSError, ValueError) as error:
        raise RredcotError(f"{folder} cannot be read ({error}). Name one file in it.") from None
    splits = {name: files for name, files in splits.items() if files} or {"train": everything}
    if stray := sorted(set(everything).difference(*splits.values())):
        log.warning("%d files, such as %s, are in no split and are not read.", len(stray), stray[0])
    return splits[_choose(folder, list(splits), split)]


def _declared(folder: Path, subset: str | None) -> object | None:
    """Return the `data_files` that a repository's README gives for the subset."""
    import yaml
    from huggingface_hub import metadata_load

    readme = folder / "README.md"
    try:
        header = (metadata_load(readme) if readme.is_file() else None) or {}
        configs = {config["config_name"]: config for config in header.get("configs") or ()}
    except (ValueError, KeyError, TypeError, yaml.YAMLError) as error:
        raise RredcotError(
            f"The header of {readme} cannot be read ({type(error).__name__}). Name one file."
        ) from None
    if not configs:
        return None
    usual = (
        n for n, c in configs.items() if c.get("default") or n == "default" or len(configs) == 1
    )
    if (name := subset or next(usual, None)) not in configs:
        raise RredcotError(
            f"{folder} has the subsets {', '.join(map(str, configs))}. Give the folder or file of "
            "one as the path."
        )
    config = configs[name]
    return config.get("data_files") or (f"{d}/**" if (d := config.get("data_dir")) else None)


def _choose(folder: Path, splits: list[str], split: str | None) -> str:
    if split is None and len(splits) == 1:
        return splits[0]
    if split is None or split not in splits:
        raise RredcotError(
            f"{folder} has the splits {', '.join(splits)}. Choose one with dataset.split=NAME."
        )
    return split


def _is_table(path: Path) -> bool:
    return bool(_DATA_FILE.fullmatch(path.name)) and not path.name.startswith("~$")  # Excel's lock.


def _distinct(files: list[Path]) -> list[Path]:
    formats: dict[str, list[tuple[int, Path]]] = {}
    for file in dict.fromkeys(files):
        if match := _DATA_FILE.fullmatch(str(file)):
            formats.setdefault(match[1], []).append((_ENDINGS.index(match[2].lower()), file))
    for (_, best), *twins in map(sorted, formats.values()):
        for _, twin in twins:
            log.warning("Taking %s for a copy of %s, and not reading it.", twin, best.name)
    return [min(found)[1] for found in formats.values()]
