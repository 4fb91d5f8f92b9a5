"""A comparison's results: its curves, and the paired table and the figure that follow from them.

A seed fixes the prompts and their order, so it pairs each arm's run with the baseline's.
"""

import csv
import re
from collections.abc import Mapping
from dataclasses import astuple
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from rredcot.analysis.drawing import save_figure
from rredcot.errors import RredcotError
from rredcot.evaluation.statistics import student_interval
from rredcot.files import iter_jsonl, write_csv, write_text
from rredcot.report.formats import ABSENT, one_line, to_markdown

POWER = 0.8
_ROUNDING = 2e-4  # Of a difference between the numbers in curves.csv.
# The figure averages the steps in this many bins, since each step has few prompts.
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
_NEEDED = ["rate", "seed", "step", "rollouts", "seconds", "sampled"]
# The figure's panels of curves, by their x and y.
_PANELS = {
    ("rollouts", "sampled"): "Held-out accuracy",
    ("seconds", "sampled"): "The same, by time in training",
    ("rollouts", "training"): "Accuracy in training",
    ("rollouts", "length"): "Tokens a rollout in training",
    ("rollouts", "entropy"): "Entropy in training",
}

# Each arm's rows of curves.csv, the baseline's first. The index is the seed.
Arms = Mapping[str, pd.DataFrame]


def curve_of(run: Path, *same_start: Path) -> list[dict[str, Any]]:
    """Return a run's rows of `curves.csv`, one a step. Seconds leave evaluation out.

    If the run has not evaluated its starting model, one of the runs with the `same_start` has.
    """
    rows: dict[int, dict[str, Any]] = {0: {"step": 0, "rollouts": 0, "seconds": 0}}
    seconds = 0.0
    for line in iter_jsonl(run / "metrics.jsonl"):
        step, seconds = line["step"], seconds + line["time/step"]
        rows[step] = {"step": step, "rollouts": line["rollouts"], "seconds": round(seconds, 2)}
        for name, keys in _OF_TRAINING.items():
            if found := [line[key] for key in keys if line.get(key) is not None]:
                rows[step][name] = round(found[0], 4)
    shared = [line for other in same_start for line in iter_jsonl(other / "evaluations.jsonl")]
    starts = [line for line in shared if line["step"] == 0]
    for line in [*starts[:1], *iter_jsonl(run / "evaluations.jsonl")]:
        # A validation set counts only where there is no test benchmark.
        tests = [key for key in line if re.match(r"eval/(?!validation[_/]).+/", key)] or line
        for name, pattern in _OF_EVALUATION.items():
            if found := [line[key] for key in tests if re.fullmatch(f"eval/.+/{pattern}", key)]:
                rows[line["step"]][name] = round(fmean(found), 4)
        if ungraded := sum(v for key, v in line.items() if key.endswith(("/timeouts", "/errors"))):
            rows[line["step"]]["ungraded"] = ungraded
    return list(rows.values())


def read_curves(path: Path) -> pd.DataFrame:
    """Read `curves.csv`. A column that no run has, such as `greedy`, is all NaN."""
    try:
        # Not pandas.read_csv, which shifts the columns of a row with an extra comma.
        with path.open(encoding="utf-8-sig", newline="") as file:
            curves = pd.DataFrame(csv.DictReader(file))
        numbers = curves.drop(columns="arm").replace("", np.nan).astype(float)
        others = [*_OF_TRAINING, *_OF_EVALUATION, "ungraded"]
        numbers = numbers.reindex(columns=numbers[_NEEDED].columns.union(others))
        return numbers.astype({"seed": int}).assign(arm=curves.arm)
    except (KeyError, OSError, TypeError, ValueError) as error:
        raise RredcotError(
            f"{path} cannot be read ({error}). Give the folder of a finished comparison."
        ) from None


def by_arm(curves: pd.DataFrame) -> Arms:
    arms = {}
    for name, rows in curves.groupby("arm", sort=False):
        if (pd.crosstab(rows.seed, rows.step) != 1).any(axis=None):
            raise RredcotError(f"The seeds of {name} differ in their steps. Restore curves.csv.")
        if rows.seed.nunique() < max(2, curves.seed.nunique()):
            raise RredcotError(f"{name} lacks a seed. Give all arms the same, and two or more.")
        arms[name] = rows.drop(columns="arm").set_index("seed").sort_index()
    return arms


def write_table(arms: Arms, folder: Path) -> str:
    """Write `table.md` and `table.csv`, and return the first."""
    baseline = next(iter(arms))
    measures = {name: _measures(arm, arms[baseline]) for name, arm in arms.items()}
    rows, records = [["", *arms]], []
    for template in measures[baseline]:
        title = template.format(baseline=baseline)
        rows.append([title])
        for name in arms:
            values, form = measures[name][template]
            numbers = with_interval(values)
            is_against_itself = name == baseline and "{baseline}" in template
            if is_against_itself or np.isnan(numbers[0]):
                rows[-1].append(ABSENT)
                continue
            mean, *bounds = ("never" if np.isinf(x) else format(x, form) for x in numbers)
            rows[-1].append(f"{mean} [{', '.join(bounds)}]" if bounds else mean)
            parts = zip(("value", "low", "high"), numbers, strict=False)
            records.append(
                {"measure": title, "arm": name} | {k: float(f"{x:.4g}") for k, x in parts}
            )

    seeds = ", ".join(map(str, arms[baseline].index.unique()))
    note = (
        f"Accuracy is on held-out problems, unless in training. Intervals are 95% over the seeds "
        f"{seeds}. Differences are paired by seed, and not corrected for their number."
    )
    for name, arm in arms.items():
        if ungraded := arm.ungraded.sum():
            note += f" Samples of {name} that got no verdict, and count as wrong: {ungraded:.0f}."
    text = to_markdown(rows, [note])
    write_text(folder / "table.md", text)
    write_csv(folder / "table.csv", records)
    return text


def _measures(arm: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, tuple[Any, str]]:
    """Return each row's value and format. A value for each seed is shown with an interval."""
    first, last, target = arm[arm.step == 0], _last(arm), _last(baseline).sampled
    lead = differences(arm, baseline)
    curve = arm.dropna(subset="sampled").groupby("step").mean()
    steps = arm.step.max()
    halfway = curve.loc[1 : steps // 2].index.max()  # The last evaluation in the first half.
    last_quarter = arm[arm.step > steps - max(1, round(steps / 4))].groupby("seed").mean()
    to_reach = _first_reaching(target.mean(), curve)
    return {
        "learning rate": (arm.rate.max(), "g"),
        "sampled, before": (first.sampled.mean(), ".3f"),
        "sampled, after": (last.sampled, ".3f"),
        "sampled, least gain of a seed": ((last.sampled - first.sampled).min(), "+.3f"),
        "greedy, before": (first.greedy.mean(skipna=False), ".3f"),
        "greedy, after": (last.greedy, ".3f"),
        **{f"{name}, minus {{baseline}}": (values, "+.3f") for name, values in lead.items()},
        "sampled, least difference from {baseline} that would show": (
            detectable_difference(lead["sampled"]),
            ".3f",
        ),
        "sampled halfway, minus {baseline} after": (
            arm.sampled[arm.step == halfway] - target,
            "+.3f",
        ),
        "rollouts to reach the baseline": (to_reach["rollouts"], ".0f"),
        "minutes to reach the baseline": (to_reach["seconds"] / 60, ".1f"),
        "minutes of training": (last.seconds.mean() / 60, ".1f"),
        "tokens a sample, after": (last.sampled_length.mean(), ".0f"),
        "entropy, last quarter": (last_quarter.entropy.mean(skipna=False), ".2f"),
    }


def differences(arm: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, pd.Series]:
    """Return each seed's accuracy minus the baseline's."""
    at_end = _last(arm) - _last(baseline)
    throughout = arm.groupby("seed").mean() - baseline.groupby("seed").mean()
    return {"sampled": at_end.sampled, "greedy": at_end.greedy, "in training": throughout.training}


def _last(arm: pd.DataFrame) -> pd.DataFrame:
    return arm[arm.step == arm.step.max()]


def _first_reaching(target: float, curve: pd.DataFrame) -> Mapping[str, float]:
    """Return the costs where the mean curve first meets `target`, in a line between evaluations."""
    reached = curve.index[curve.sampled >= target - 1e-9]
    if reached.empty:
        return dict.fromkeys(curve, np.inf)
    around = curve.loc[: reached[0]].tail(2)
    return {cost: np.interp(target, around.sampled, around[cost]) for cost in curve}


def detectable_difference(observed: pd.Series) -> float:
    """Return the true difference that the paired t-test finds with `POWER`, at this spread."""
    freedom = len(observed) - 1
    critical = stats.t.ppf(0.975, freedom)
    shift = optimize.brentq(lambda d: stats.nct.sf(critical, freedom, d) - POWER, 0, 30)
    return shift * stats.sem(observed) if np.ptp(observed) > _ROUNDING else np.nan


def with_interval(values: pd.Series | float) -> tuple[float, ...]:
    """Return the mean and its bounds. Seeds that happen to agree give none, not certainty."""
    values = np.ravel(values)
    if len(values) > 1 and np.ptp(values) > _ROUNDING:
        return astuple(student_interval(values.tolist()))
    return (values.mean(),)


def write_figure(arms: Arms, path: Path) -> None:
    save_figure(path, partial(_draw, arms))


def _draw(arms: Arms, figure: Any) -> None:
    figure.set_size_inches(11, 6.2)
    *panels, paired = figure.subplots(2, 3).flat
    baseline = next(iter(arms.values()))
    for number, arm in enumerate(arms.values()):
        colour = f"C{number}"
        for axes, ((x, y), title) in zip(panels, _PANELS.items(), strict=True):
            rows = arm.assign(bin=np.ceil(_BINS * arm.step / arm.step.max())).dropna(subset=y)
            seeds = rows.groupby(["bin", "seed"]).mean().groupby("bin")
            axes.plot(seeds[x].mean(), seeds[y].mean(), ".-", color=colour)
            axes.fill_between(
                seeds[x].mean(), seeds[y].min(), seeds[y].max(), fc=colour, alpha=0.15
            )
            axes.set(title=title, xlabel=x)
        lead = differences(arm, baseline)["sampled"]
        bounds = with_interval(lead)[1:]
        paired.plot(bounds, [number] * len(bounds), color=colour)
        paired.plot(lead, [number] * len(lead), "|", color=colour)
    names = list(map(one_line, arms))
    paired.axvline(0, color="grey", linestyle=":")
    paired.set_yticks(range(len(arms)), names)
    paired.set(title=f"Held-out accuracy minus {names[0]}'s", xlabel="each seed is a tick")
    figure.legend(panels[0].lines, names, loc="outside upper center", ncols=6)
    figure.supxlabel("Bands span the seeds. Bars are paired 95% intervals.", fontsize=9)
