"""A comparison's results: its curves, and the paired table and the figure that follow from them.

A seed fixes the prompts and their order, so it pairs each arm's run with the baseline's.
"""

import csv
import re
from collections.abc import Mapping
from dataclasses import astuple
from itertools import cycle
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from rredcot.analysis.drawing import COLOURS, save_figure
from rredcot.errors import RredcotError
from rredcot.evaluation.statistics import student_interval
from rredcot.files import iter_jsonl, write_csv, write_text
from rredcot.report.formats import ABSENT, one_line, to_markdown

POWER = 0.8
_ROUNDING = 2e-4  # Of a difference between the numbers in curves.csv.
# The figure averages training's steps in this many bins, since each step has few prompts.
_BINS = 12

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
_MEASURED = ["rate", "rollouts", "seconds", *_OF_TRAINING, *_OF_EVALUATION, "ungraded"]

# Each arm's curves, the baseline's first. `arm["sampled"]` has a row a seed and a column a step.
Arms = Mapping[str, pd.DataFrame]


def curve_of(run: Path, start: Path) -> list[dict[str, Any]]:
    """Return a run's rows of `curves.csv`, one a step. Seconds leave evaluation out.

    `start` is the run that has evaluated the starting model.
    """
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


def read_curves(path: Path) -> pd.DataFrame:
    try:
        # Not pandas.read_csv, which shifts the columns of a row with an extra comma.
        with path.open(encoding="utf-8-sig", newline="") as file:
            curves = pd.DataFrame(csv.DictReader(file))
        if missing := [name for name in _NEEDED if name not in curves]:
            raise ValueError(f"it has no column '{missing[0]}'")
        numbers = curves.drop(columns="arm").replace("", np.nan).astype(float)
        return numbers.astype({"seed": int}).assign(arm=curves.arm)
    except (OSError, TypeError, ValueError) as error:
        raise RredcotError(
            f"{path} cannot be read ({error}). Give the folder of a finished comparison."
        ) from None


def by_arm(curves: pd.DataFrame) -> Arms:
    curves = curves.reindex(columns=["arm", "seed", "step", *_MEASURED])
    baseline_seeds = set(curves.seed[curves.arm == curves.arm[0]])
    arms = {}
    for name, rows in curves.groupby("arm", sort=False):
        if (pd.crosstab(rows.seed, rows.step) != 1).any(axis=None):
            raise RredcotError(f"The seeds of {name} differ in their steps. Restore curves.csv.")
        seeds = set(rows.seed)
        if len(seeds) < 2 or seeds != baseline_seeds:
            raise RredcotError(
                f"{name} has the seeds {sorted(seeds)}. Give all arms the same, and two or more."
            )
        arms[name] = rows.pivot(index="seed", columns="step", values=_MEASURED)
    return arms


def write_table(arms: Arms, folder: Path) -> str:
    """Write `table.md` and `table.csv`, and return the first."""
    baseline_name, baseline = next(iter(arms.items()))
    columns = {name: _measures(arm, baseline) for name, arm in arms.items()}
    rows, records = [["", *arms]], []
    for template in columns[baseline_name]:
        title = template.format(baseline=baseline_name)
        rows.append([title])
        for name, measures in columns.items():
            values, form = measures[template]
            is_against_itself = name == baseline_name and "{baseline}" in template
            if is_against_itself or np.isnan(values).any():
                rows[-1].append(ABSENT)
                continue
            numbers = with_interval(values)
            mean, *bounds = ("never" if np.isinf(x) else format(x, form) for x in numbers)
            rows[-1].append(f"{mean} [{', '.join(bounds)}]" if bounds else mean)
            rounded = [float(f"{number:.4g}") for number in numbers]
            parts = dict(zip(("value", "low", "high"), rounded, strict=False))
            records.append({"measure": title, "arm": name, **parts})

    seeds = ", ".join(map(str, baseline.index))
    note = (
        f"Accuracy is on held-out problems, unless in training. Intervals are 95% over the seeds "
        f"{seeds}. Differences are paired by seed, and not corrected for their number."
    )
    for name, arm in arms.items():
        if ungraded := int(np.nansum(arm["ungraded"])):
            note += f" Samples of {name} that got no verdict, and count as wrong: {ungraded}."
    text = to_markdown(rows, [note])
    write_text(folder / "table.md", text)
    write_csv(folder / "table.csv", records)
    return text


def _measures(arm: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, tuple[Any, str]]:
    """Return each row's value and format. A value for each seed is shown with an interval."""
    lead = differences(arm, baseline)
    gain = _last(arm["sampled"]) - _first(arm["sampled"])
    target = _last(baseline["sampled"])
    return {
        "learning rate": (arm["rate"].iloc[0, 0], "g"),
        "sampled, before": (_first(arm["sampled"]).mean(), ".3f"),
        "sampled, after": (_last(arm["sampled"]), ".3f"),
        "sampled, least gain of a seed": (gain.min(), "+.3f"),
        "greedy, before": (_first(arm["greedy"]).mean(), ".3f"),
        "greedy, after": (_last(arm["greedy"]), ".3f"),
        **{f"{name}, minus {{baseline}}": (values, "+.3f") for name, values in lead.items()},
        "sampled, least difference from {baseline} that would show": (
            detectable_difference(lead["sampled"]),
            ".3f",
        ),
        "sampled halfway, minus {baseline} after": (_halfway(arm) - target, "+.3f"),
        "rollouts to reach the baseline": (_cost_to_reach(target, arm, "rollouts"), ".0f"),
        "minutes to reach the baseline": (_cost_to_reach(target, arm, "seconds") / 60, ".1f"),
        "minutes of training": (_last(arm["seconds"]).mean() / 60, ".1f"),
        "tokens a sample, after": (_last(arm["sampled_length"]).mean(), ".0f"),
        "entropy, last quarter": (_mean_of_last(1 / 4, arm["entropy"]).mean(), ".2f"),
    }


def differences(arm: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return each seed's accuracy minus the baseline's."""
    return {
        "sampled": _last(arm["sampled"]) - _last(baseline["sampled"]),
        "greedy": _last(arm["greedy"]) - _last(baseline["greedy"]),
        "in training": _mean_of_last(1, arm["training"]) - _mean_of_last(1, baseline["training"]),
    }


def _first(curve: pd.DataFrame) -> np.ndarray:
    return curve.to_numpy()[:, 0]


def _last(curve: pd.DataFrame) -> np.ndarray:
    return curve.to_numpy()[:, -1]


def _mean_of_last(share: float, curve: pd.DataFrame) -> np.ndarray:
    """Return each seed's mean over the last `share` of the training steps."""
    steps = max(1, round(share * (len(curve.columns) - 1)))
    return curve.iloc[:, -steps:].mean(axis=1).to_numpy()


def _evaluations(arm: pd.DataFrame, name: str, cost: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean cost, and each seed's `name`, at the steps where every seed has one."""
    values = arm[name].dropna(axis=1)
    return arm[cost][values.columns].mean().to_numpy(), values.to_numpy()


def _halfway(arm: pd.DataFrame) -> np.ndarray | float:
    """Return each seed's accuracy at the last evaluation within half of the rollouts."""
    rollouts, sampled = _evaluations(arm, "sampled", "rollouts")
    within = (rollouts > 0) & (2 * rollouts <= rollouts[-1])
    return sampled[:, within][:, -1] if within.any() else np.nan


def _cost_to_reach(target: np.ndarray, arm: pd.DataFrame, cost: str) -> float:
    """Return where the mean curve first meets the mean target, in a line between evaluations."""
    costs, sampled = _evaluations(arm, "sampled", cost)
    curve = sampled.mean(axis=0)
    reached = np.flatnonzero(curve >= target.mean() - 1e-9)
    if not len(reached):
        return np.inf
    around = slice(max(reached[0] - 1, 0), reached[0] + 1)
    return float(np.interp(target.mean(), curve[around], costs[around]))


def detectable_difference(observed: np.ndarray) -> float:
    """Return the true difference that the paired t-test finds with `POWER`, at this spread."""
    freedom = len(observed) - 1
    critical = stats.t.ppf(0.975, freedom)
    shift = optimize.brentq(lambda d: stats.nct.sf(critical, freedom, d) - POWER, 0, 30)
    return shift * stats.sem(observed) if np.ptp(observed) > _ROUNDING else np.nan


def with_interval(values: np.ndarray | float) -> tuple[float, ...]:
    """Return the mean and its bounds. Seeds that happen to agree give none, not certainty."""
    values = np.ravel(values)
    if len(values) > 1 and np.ptp(values) > _ROUNDING:
        return astuple(student_interval(values.tolist()))
    return (values.mean(),)


def write_figure(arms: Arms, path: Path) -> None:
    save_figure(path, lambda figure: _draw(arms, figure))


def _draw(arms: Arms, figure: Any) -> None:
    figure.set_size_inches(11, 6.2)
    (by_rollouts, by_time, paired), below = figure.subplots(2, 3)
    titles = {"training": "Accuracy", "length": "Tokens a rollout", "entropy": "Entropy"}
    colours = dict(zip(arms, cycle(["black", *COLOURS[:6]])))
    for name, arm in arms.items():
        colour = colours[name]
        for axes, cost, unit in (by_rollouts, "rollouts", 1), (by_time, "seconds", 60):
            x, sampled = _evaluations(arm, "sampled", cost)
            _draw_seeds(axes, x / unit, sampled, colour, marker="o")
            x, greedy = _evaluations(arm, "greedy", cost)
            axes.plot(x / unit, greedy.mean(axis=0), "x", color=colour)
        for axes, (column, title) in zip(below, titles.items(), strict=True):
            _draw_seeds(axes, _binned(arm["rollouts"]).mean(axis=0), _binned(arm[column]), colour)
            axes.set(title=f"{title} in training", xlabel="rollouts")
    by_rollouts.set(title="Held-out accuracy: sampled, and greedy (×)", xlabel="rollouts")
    by_time.set(title="The same, by time", xlabel="minutes of training")
    by_time.sharey(by_rollouts)
    _draw_differences(paired, arms, colours)
    names = list(map(one_line, arms))
    figure.legend(below[0].lines, names, loc="outside upper center", ncols=min(len(arms), 6))
    figure.supxlabel(f"Bands span the {len(arm)} seeds. Bars are paired 95% intervals.", fontsize=9)


def _draw_seeds(axes: Any, x: np.ndarray, seeds: np.ndarray, colour: str, marker: str = "") -> None:
    """Draw the seeds' mean, in a band that spans them."""
    axes.plot(x, seeds.mean(axis=0), color=colour, marker=marker, markersize=3)
    axes.fill_between(x, seeds.min(axis=0), seeds.max(axis=0), color=colour, alpha=0.15, lw=0)


def _binned(curve: pd.DataFrame) -> np.ndarray:
    steps = curve.columns[1:]
    bins = np.array_split(steps, min(_BINS, len(steps)))
    return np.stack([curve[each].mean(axis=1) for each in bins], axis=1)


def _draw_differences(axes: Any, arms: Arms, colours: Mapping[str, str]) -> None:
    baseline, *others = arms
    offsets = np.linspace(-0.4, 0.4, len(others) + 2)[1:-1]
    for offset, name in zip(offsets, others, strict=True):
        for row, values in enumerate(differences(arms[name], arms[baseline]).values()):
            mean, *bounds = with_interval(values)
            y, colour = row + offset, colours[name]
            axes.plot(bounds, [y] * len(bounds), color=colour)
            axes.plot(values, [y] * len(values), "|", color=colour, markersize=5)
            axes.plot(mean, y, "o", color=colour, markersize=4)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.locator_params(axis="x", nbins=5)  # More signed labels would run together.
    axes.set_yticks(range(3), ["sampled", "greedy", "in training"])
    axes.set(title=f"Accuracy minus {one_line(baseline)}'s", xlabel="each seed is a tick")
    axes.invert_yaxis()
