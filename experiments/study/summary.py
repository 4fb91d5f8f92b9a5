"""The study's tables and figure, from its per-seed curves."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from experiments.study.sweeps import Table
from rredcot.analysis.drawing import COLOURS, band, distinct, save_figure, where
from rredcot.evaluation.display import markdown_grid
from rredcot.files import write_csv

BASELINE = "grpo"
PANELS = {
    "The paper's settings": ("l1", "own_softmax", "l1_abs"),
    "Ours": ("centered", "additive", "probability", "relative", "relative_additive"),
    "References and controls": ("mc", "shuffled", "grpo_sft"),
}
RESAMPLES = 2000


def summarise(results: Path) -> str:
    """Write summary.csv and figure.png from curves.csv, and return the tables in Markdown."""
    with (results / "curves.csv").open(encoding="utf-8") as file:
        rows = [
            {k: v if k in ("task", "arm") else float(v) for k, v in r.items()}
            for r in csv.DictReader(file)
        ]
    arms = [BASELINE, *(arm for panel in PANELS.values() for arm in panel)]
    table = [
        _measure(where(rows, task=task, arm=arm), where(rows, task=task, arm=BASELINE))
        for task in sorted(distinct(rows, "task"), reverse=True)
        for arm in arms
        if where(rows, task=task, arm=arm)
    ]
    write_csv(results / "summary.csv", table)
    text = "\n".join(
        f"{task}\n\n{_markdown(where(table, task=task))}" for task in distinct(table, "task")
    )
    save_figure(results / "figure.png", lambda figure: _draw(rows, figure))
    return text


def _grid(rows: Table, name: str) -> np.ndarray:
    """Return (seeds, evaluations)."""
    return np.array([[r[name] for r in where(rows, seed=seed)] for seed in distinct(rows, "seed")])


def _interval(values: np.ndarray) -> dict[str, float]:
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return {"value": values.mean(), "low": values.mean() - half, "high": values.mean() + half}


def _cost(curve: np.ndarray, costs: np.ndarray, target: float) -> float:
    """Return where the curve first meets `target`, between evaluations if need be."""
    reached = np.flatnonzero(curve >= target)
    if not len(reached):
        return np.inf
    around = slice(max(reached[0] - 1, 0), reached[0] + 1)
    return float(np.interp(target, curve[around], costs[around]))


def _measure(rows: Table, baseline: Table) -> dict[str, Any]:
    accuracy, theirs = _grid(rows, "accuracy"), _grid(baseline, "accuracy")[:, -1]
    rollouts, seconds = (_grid(rows, name).mean(axis=0) for name in ("rollouts", "seconds"))
    # A seed fixes the order of the problems and the evaluation's draws, so arms are paired by it.
    draws = np.random.default_rng(0).integers(len(theirs), size=(RESAMPLES, len(theirs)))
    needed = [_cost(accuracy[i].mean(axis=0), rollouts, theirs[i].mean()) for i in draws]
    low, high = np.quantile(needed, [0.025, 0.975], method="nearest")
    measures = {
        "final": _interval(accuracy[:, -1]),
        "median": {"value": np.median(accuracy[:, -1])},
        "collapsed": {"value": (accuracy[:, -1] < accuracy.max(axis=1) - 0.15).sum()},
        "gain": _interval(accuracy[:, -1] - theirs),
        "rollouts": {
            "value": _cost(accuracy.mean(0), rollouts, theirs.mean()),
            "low": low,
            "high": high,
        },
        "seconds": {"value": _cost(accuracy.mean(0), seconds, theirs.mean()), "all": seconds[-1]},
    }
    numbers = {
        f"{name}_{part}".removesuffix("_value"): round(float(number), 4)
        for name, parts in measures.items()
        for part, number in parts.items()
    }
    return {name: rows[0][name] for name in ("task", "arm", "rate")} | numbers


def _markdown(table: Table) -> str:
    def cell(row: dict[str, Any], name: str, form: str) -> str:
        parts = [row[key] for key in (name, f"{name}_low", f"{name}_high") if key in row]
        value, *bounds = (format(part, form) if np.isfinite(part) else "never" for part in parts)
        return f"{value} [{', '.join(bounds)}]" if set(bounds) - {"never"} else value

    columns = {
        "rate": ("rate", "g"),
        "final accuracy": ("final", ".3f"),
        "minus GRPO's": ("gain", "+.3f"),
        "median": ("median", ".2f"),
        "seeds collapsed": ("collapsed", ".0f"),
        "rollouts to reach GRPO's": ("rollouts", ".0f"),
        "seconds to reach it": ("seconds", ".1f"),
        "seconds in all": ("seconds_all", ".1f"),
    }
    body = [[f"`{row['arm']}`", *(cell(row, *how) for how in columns.values())] for row in table]
    return markdown_grid([["arm", *columns], *body])


def _draw(rows: Table, figure: Any) -> None:
    tasks = sorted(distinct(rows, "task"), reverse=True)
    figure.set_size_inches(10, 3 * len(tasks))
    grid = figure.subplots(len(tasks), len(PANELS), sharex=True, sharey="row", squeeze=False)
    for task, row_of_axes in zip(tasks, grid, strict=True):
        for (title, arms), axes in zip(PANELS.items(), row_of_axes, strict=True):
            for arm, colour in zip([BASELINE, *arms], ["black", *COLOURS], strict=False):
                mine = where(rows, task=task, arm=arm)
                points = [
                    {"rollouts": n, **_interval(_grid(where(mine, rollouts=n), "accuracy")[:, 0])}
                    for n in distinct(mine, "rollouts")
                ]
                band(axes, points, "rollouts", label=arm, color=colour)
                if arm == BASELINE:
                    axes.axhline(points[-1]["value"], color="black", linestyle=":", linewidth=0.8)
            axes.set_title(f"{title}, {task} task")
            axes.legend(loc="best", fontsize=8)
        row_of_axes[0].set_ylabel("held-out accuracy")
    figure.supxlabel("rollouts; bands are 95% intervals over seeds", fontsize=9)
