"""Finding run folders, and what their configs and summaries say about them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rredcot.errors import RredcotError
from rredcot.files import read_json


def find_runs(roots: Sequence[Path], grading: str) -> tuple[list[Path], Counter[str]]:
    """Return the evaluated runs under `roots`, and how many others there are for each reason."""
    folders = set()
    for root in roots:
        if not root.is_dir():
            raise RredcotError(f"{root} is not a folder. List run or sweep folders in report.runs.")
        for config in root.rglob("config.yaml"):
            is_hidden = any(part.startswith(".") for part in config.relative_to(root).parts)
            # Hydra and W&B keep a config.yaml too.
            ours = [config.with_name("provenance.json"), config.with_name("summary.json")]
            if not is_hidden and any(map(Path.exists, ours)):
                folders.add(config.parent.resolve())
    reasons = {folder: _why_skipped(folder, grading) for folder in sorted(folders)}
    runs = [folder for folder, reason in reasons.items() if not reason]
    return runs, Counter(filter(None, reasons.values()))


def _why_skipped(folder: Path, grading: str) -> str | None:
    if not (folder / "summary.json").exists():
        return "unfinished"
    summary = read_json(folder / "summary.json")
    if not isinstance(summary, dict) or summary.get("task") not in ("train", "eval"):
        return "neither train nor eval"
    if not summary.get("samples"):
        return "not evaluated"
    if grading == "judge" and not summary.get("verdicts"):
        return "not judged"
    if grading not in ("verifier", "judge", *verifiers_of(summary)):
        return f"not graded by {grading}"
    return None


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
