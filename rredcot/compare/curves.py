"""The per-seed numbers of a comparison: a row for each arm, seed and step."""

import csv
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from rredcot.errors import RredcotError
from rredcot.files import iter_jsonl

CurveRows = list[dict[str, Any]]

# Each column's keys in metrics.jsonl, of which the first that a line has is taken.
_OF_TRAINING = {
    "training": ("accuracy", "reward"),
    "length": ("completions/mean_length",),
    "entropy": ("entropy",),
}
# Each column's name in evaluations.jsonl. It is averaged over the benchmarks.
_OF_EVALUATION = {
    "sampled": r"avg@\d+",
    "greedy": "greedy",
    "sampled_length": "mean_length",
    "truncated": "truncated",
}
_NEEDED = ("arm", "rate", "seed", "step", "rollouts", "seconds", "sampled")


@dataclass(frozen=True)
class Arm:
    """Each column is (seeds, steps), with NaN where a step has no such number."""

    name: str
    seeds: list[int]
    columns: dict[str, np.ndarray]

    def at_steps_with(self, name: str, *others: str) -> list[np.ndarray]:
        """Return these columns at the steps where every seed has the first."""
        known = ~np.isnan(self.columns[name]).any(axis=0)
        return [self.columns[each][:, known] for each in (name, *others)]


def of_run(run: Path, start: Path) -> CurveRows:
    """`start` is the run that has evaluated the starting model. Seconds leave evaluation out."""
    rows: dict[int, dict[str, Any]] = {0: {"step": 0, "rollouts": 0, "seconds": 0}}
    seconds = 0.0
    for line in iter_jsonl(run / "metrics.jsonl"):
        step, seconds = line["step"], seconds + line["time/step"]
        rows[step] = {"step": step, "rollouts": line["rollouts"], "seconds": round(seconds, 2)}
        for name, keys in _OF_TRAINING.items():
            if found := [line[key] for key in keys if line.get(key) is not None]:
                rows[step][name] = round(found[0], 4)
    first = [line for line in iter_jsonl(start / "evaluations.jsonl") if line["step"] == 0]
    for line in [*first, *iter_jsonl(run / "evaluations.jsonl")]:
        for name, pattern in _OF_EVALUATION.items():
            if found := [v for key, v in line.items() if re.fullmatch(f"eval/.+/{pattern}", key)]:
                rows[line["step"]][name] = round(fmean(found), 4)
        if ungraded := sum(v for key, v in line.items() if key.endswith(("/timeouts", "/errors"))):
            rows[line["step"]]["ungraded"] = ungraded
    return list(rows.values())


def read(path: Path) -> CurveRows:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        if missing := [name for name in _NEEDED if not rows or name not in rows[0]]:
            raise ValueError(f"it has no column '{missing[0]}'")
        return [{k: v if k == "arm" else float(v or "nan") for k, v in r.items()} for r in rows]
    except (OSError, TypeError, ValueError) as error:
        raise RredcotError(
            f"{path} cannot be read ({error}). Give the folder of a finished comparison."
        ) from None


def by_arm(rows: CurveRows) -> list[Arm]:
    """Return the arms in their order, the baseline first."""
    runs: dict[str, dict[int, CurveRows]] = defaultdict(lambda: defaultdict(list))
    for row in sorted(rows, key=lambda row: (row["seed"], row["step"])):
        runs[row["arm"]][int(row["seed"])].append(row)
    arms, names = list[Arm](), [*_NEEDED[1:], *_OF_TRAINING, *_OF_EVALUATION, "ungraded"]
    for name in dict.fromkeys(row["arm"] for row in rows):
        seeds = runs[name]
        if len({tuple(row["step"] for row in run) for run in seeds.values()}) > 1:
            raise RredcotError(f"The seeds of {name} differ in their steps. Restore curves.csv.")
        if len(seeds) < 2 or (arms and list(seeds) != arms[0].seeds):
            raise RredcotError(
                f"{name} has the seeds {list(seeds)}. Give all arms the same, and two or more."
            )
        columns = {
            column: np.array([[row.get(column, np.nan) for row in run] for run in seeds.values()])
            for column in names
        }
        arms.append(Arm(name, list(seeds), columns))
    return arms
