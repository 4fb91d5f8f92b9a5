"""Finding run folders, and what their configs and summaries say about them."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from rredcot.errors import RredcotError
from rredcot.files import read_json

# Whose verdicts a table shows: each run's own verifier, the judge, or the named verifier.
Grading = Literal["verifier", "judge", "strict", "math_verify"]


def find_runs(roots: Sequence[Path], grading: Grading) -> tuple[list[Path], Counter[str]]:
    """Return the evaluated runs under `roots`, and how many others there are for each reason."""
    runs = []
    skipped: Counter[str] = Counter()
    for folder in sorted({folder for root in roots for folder in _run_folders(root)}):
        if not (folder / "summary.json").exists():
            skipped["unfinished"] += 1
            continue
        summary = read_json(folder / "summary.json")
        if not isinstance(summary, dict) or summary.get("task") not in ("train", "eval"):
            skipped["neither train nor eval"] += 1
        elif not isinstance(summary.get("samples"), str):
            skipped["not evaluated"] += 1
        elif grading == "judge" and not summary.get("verdicts"):
            skipped["not judged"] += 1
        elif grading not in ("verifier", "judge", *verifiers_of(summary)):
            skipped[f"not graded by {grading}"] += 1
        else:
            runs.append(folder)
    return runs, skipped


def _run_folders(root: Path) -> Iterator[Path]:
    if not root.is_dir():
        raise RredcotError(f"{root} is not a folder. List run or sweep folders in report.runs.")
    for folder, children, files in os.walk(root):
        if "config.yaml" in files:
            yield Path(folder).resolve()
        children[:] = [name for name in children if not name.startswith((".", "checkpoint-"))]
        if "wandb" in children:  # It keeps a config.yaml of its own.
            children.remove("wandb")


def verifiers_of(summary: Mapping[str, Any]) -> list[str]:
    """Return the run's own verifier, and then the others that have graded all its samples."""
    scores = [*summary.get("benchmarks", {}).values()] or [{}]
    others = [{name.partition("_by_")[2] for name in each.get("metrics", ())} for each in scores]
    return [scores[0].get("verifier", "strict"), *sorted(set.intersection(*others) - {""})]


def overlap_notes(folder: Path) -> list[str]:
    """Return a sentence for each benchmark that shares questions with the run's training data."""
    data = read_json(folder / "provenance.json").get("data", {})
    overlap, fate = data.get("overlap", {}), "dropped from training"
    # A run that began without this record has trained on them.
    if "overlap" not in data and (folder / "summary.json").exists():
        overlap, fate = read_json(folder / "summary.json").get("overlap", {}), "also trained on"
    notes = [f"Questions of {name} {fate}: {len(ids)}." for name, ids in overlap.items()]
    return notes + [f"{name} is the training set." for name in data.get("not_held_out", ())]


def is_plain_grpo(config: Mapping[str, Any]) -> bool:
    """Return whether a config with dotted keys trains with GRPO's advantages and loss alone."""
    estimator, rule = str(config.get("estimator._target_")), str(config.get("sigma._target_"))
    has_no_estimator = estimator.startswith("rredcot.") and estimator.endswith(".NoEstimator")
    # A baseline, or a user's rule, can act without any estimator.
    rule_is_idle = rule.startswith("rredcot.") and not rule.endswith(".Baseline")
    is_supervised = config.get("objective.supervised_weight")
    return config.get("task") == "train" and has_no_estimator and rule_is_idle and not is_supervised
