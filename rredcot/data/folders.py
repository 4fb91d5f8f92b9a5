"""From a local path to the tables of one split: a file, or the files of a folder."""

import re
from dataclasses import replace
from glob import escape
from pathlib import Path
from typing import Any

from rredcot.data.tables import COMPRESSIONS, FORMATS, Reader, Table, arrow_table, reading
from rredcot.errors import RredcotError

# Tables end to end, and the numbers of their records that are in the split.
Split = tuple[list[Table], range]

# The name of a table's file. Excel's lock files begin with `~$`.
_TABLE = re.compile(rf"(?!~\$).*\.(?:{FORMATS})(?:{'|'.join(COMPRESSIONS)})?", re.I)


def locate(name: str) -> Path:
    """Return the path of a file or folder that exists."""
    path = Path(name).expanduser()
    if name.strip() and path.exists():
        return path
    raise RredcotError(f"There is no file or folder '{name}' (from {Path.cwd()}). Check `path`.")


def read_split(reader: Reader, split: str, subset: str | None = None) -> Split:
    """Read a split such as `train`, or a slice such as `train[:95%]`, as `datasets` means it."""
    name, is_slice, bounds = split.partition("[")
    tables = [table for table in _tables(reader, name, subset) if table.size]
    numbers = range(sum(table.size for table in tables))
    if is_slice:
        from datasets import ReadInstruction

        try:
            (part,) = ReadInstruction.from_spec(f"rows[{bounds}").to_absolute(
                {"rows": len(numbers)}
            )
        except ValueError:
            raise RredcotError(f"The slice [{bounds} is unclear. Write [:95%] or [10:].") from None
        numbers = numbers[part.from_ : part.to]
    if not numbers:
        raise RredcotError(f"{reader.path} has no rows. Check the `path` and the `split`.")
    return tables, numbers


def _tables(reader: Reader, split: str, subset: str | None) -> list[Table]:
    """Read a file, what `save_to_disk` wrote, a downloaded repository, or any folder of tables."""
    path = reader.path
    if not path.is_dir():
        return [replace(reader, sheet=split or None).table()]
    import datasets

    with reading(path):
        if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
            saved = datasets.load_from_disk(path)
            if isinstance(saved, dict):
                saved = _choose(path, saved, split)
            return [arrow_table(path, saved.data.table)]
        splits, others = _splits(path.resolve(), subset)

    def read(files: list[Path]) -> list[Table]:
        tables = [replace(reader, path=file).table() for file in files]
        # One JSON object with no known column only describes the set.
        return [table for table in tables if table.size > 1 or reader.known(table.columns)]

    tables = read(_choose(path, splits, split))
    if not split and (strays := read(others)):
        raise RredcotError(
            f"{strays[0].name} is in no split of {path}. Put the split's name into its name, or "
            f"leave it out with dataset.split={next(iter(splits))}."
        )
    return tables


def _splits(folder: Path, subset: str | None) -> tuple[dict[str, list[Path]], list[Path]]:
    """Return each split's files, found as `datasets` finds them, and the tables in none."""
    from datasets.data_files import DataFilesDict, get_data_patterns, sanitize_patterns

    def tables(patterns: Any) -> dict[str, list[Path]]:
        found = DataFilesDict.from_patterns(sanitize_patterns(patterns), escape(str(folder)))
        return {
            str(name): [file for file in map(Path, files) if _TABLE.fullmatch(file.name)]
            for name, files in found.items()
        }

    if declared := _declared(folder / "README.md", subset):
        return tables(declared), []
    if subset and (folder / subset).is_dir():
        folder /= subset
    everything = tables("**")["train"]
    named = tables(get_data_patterns(escape(str(folder))))
    splits = {name: files for name, files in named.items() if files} or {"train": everything}
    return splits, sorted(set(everything).difference(*splits.values()))


def _declared(readme: Path, subset: str | None) -> Any:
    """Return the `data_files` that a repository's README gives for the subset, if it does."""
    from datasets.utils.metadata import MetadataConfigs
    from huggingface_hub import DatasetCard

    if not readme.is_file():
        return None
    configs = MetadataConfigs.from_dataset_card_data(DatasetCard.load(readme).data)
    if not configs:
        return None
    name = subset or configs.get_default_config_name()
    if name not in configs:
        raise RredcotError(
            f"{readme.parent} has the subsets {', '.join(configs)}. Give one's folder as the path."
        )
    return configs[name].get("data_files") or f"{configs[name].get('data_dir', '.')}/**"


def _choose(folder: Path, splits: dict[str, Any], split: str) -> Any:
    if not split and len(splits) == 1:
        (split,) = splits
    if split not in splits:
        raise RredcotError(
            f"{folder} has the splits {', '.join(splits)}. Choose one with dataset.split=NAME."
        )
    return splits[split]
