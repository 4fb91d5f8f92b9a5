"""From a local path to the tables of one split: a file, or the files of a folder."""

import re
from glob import escape
from pathlib import Path

from rredcot.data.columns import Columns
from rredcot.data.readers import COMPRESSIONS, ENDINGS, arrow_table, read_file
from rredcot.data.table import Table
from rredcot.errors import RredcotError, did_you_mean

# Not Excel's lock files, which begin with `~$`.
_TABLE = re.compile(rf"(?!~\$).*\.(?:{'|'.join(ENDINGS)})(?:{'|'.join(COMPRESSIONS)})?", re.I)


def locate(name: str) -> Path:
    """Return the path of a file or folder that exists."""
    path = Path(name).expanduser()
    if name.strip() and path.exists():
        return path
    hint = did_you_mean(path.name, [sibling.name for sibling in path.parent.glob("*")])
    hint = hint if hint.startswith("Did") else "Check the dataset's `path`."
    raise RredcotError(f"There is no file or folder '{name}' (looked from {Path.cwd()}). {hint}")


def read_local(
    name: str, columns: Columns, encoding: str | None, split: str | None, subset: str | None
) -> tuple[list[Table], str]:
    """Return the split's tables, and the slice that `train[:95%]` asks for."""
    path = locate(name)
    split, bracket, part = (split or "").partition("[")
    if path.is_dir():
        return _read_folder(path, columns, encoding, split or None, subset), bracket + part
    return [read_file(path, columns, encoding, split or None)], bracket + part


def _read_folder(
    path: Path, columns: Columns, encoding: str | None, split: str | None, subset: str | None
) -> list[Table]:
    """Read what `save_to_disk` wrote, a downloaded repository, or any folder of tables."""
    import datasets
    import yaml

    try:
        if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
            saved = datasets.load_from_disk(path)
            saved = saved[_choose(path, list(saved), split)] if isinstance(saved, dict) else saved
            return [arrow_table(str(path), saved.data.table)]
        splits, others = _splits(path.resolve(), subset)
    except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError) as error:
        raise RredcotError(f"{path} cannot be read ({error}). Name one file in it.") from None

    def read(files: list[Path]) -> list[Table]:
        tables = [read_file(file, columns, encoding, None) for file in files]
        # One JSON object with no known column describes the set.
        return [table for table in tables if table.size > 1 or columns.known(table.columns)]

    tables = read(splits[_choose(path, list(splits), split)])
    if split is None and (strays := read(others)):
        raise RredcotError(
            f"{strays[0].name} is in no split of {path}. Put the split's name into its name, or "
            f"leave it out with dataset.split={next(iter(splits))}."
        )
    if not tables:
        raise RredcotError(f"{path} holds no table: no rows in a .{', .'.join(ENDINGS)} file.")
    return tables


def _splits(folder: Path, subset: str | None) -> tuple[dict[str, list[Path]], list[Path]]:
    """Return each split's files, found as `datasets` finds them, and the tables in none."""
    from datasets.data_files import DataFilesDict, get_data_patterns, sanitize_patterns

    declared = _declared(folder, subset)
    if not declared and subset and (folder / subset).is_dir():
        folder /= subset

    def tables(patterns: object) -> dict[str, list[Path]]:
        found = DataFilesDict.from_patterns(sanitize_patterns(patterns), escape(str(folder)))
        return {
            str(name): [file for file in map(Path, files) if _TABLE.fullmatch(file.name)]
            for name, files in found.items()
        }

    if declared:
        return tables(declared), []
    everything = tables("**")["train"]
    named = tables(get_data_patterns(escape(str(folder))))
    splits = {name: files for name, files in named.items() if files} or {"train": everything}
    return splits, sorted(set(everything).difference(*splits.values()))


def _declared(folder: Path, subset: str | None) -> object | None:
    """Return the `data_files` that a repository's README gives for the subset."""
    from datasets.utils.metadata import MetadataConfigs
    from huggingface_hub import DatasetCard

    if not (folder / "README.md").is_file():
        return None
    configs = MetadataConfigs.from_dataset_card_data(DatasetCard.load(folder / "README.md").data)
    if not configs:
        return None
    name = subset or configs.get_default_config_name()
    if name not in configs:
        raise RredcotError(
            f"{folder} has the subsets {', '.join(configs)}. Give the folder of one as the path."
        )
    return configs[name].get("data_files") or f"{configs[name].get('data_dir', '.')}/**"


def _choose(folder: Path, splits: list[str], split: str | None) -> str:
    if split is None and len(splits) == 1:
        return splits[0]
    if split is None or split not in splits:
        raise RredcotError(
            f"{folder} has the splits {', '.join(splits)}. Choose one with dataset.split=NAME."
        )
    return split
