"""Each arm beside the baseline. A seed fixes the prompts and their order, so it pairs the runs."""

from collections.abc import Callable, Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np
from scipy import optimize, stats

from rredcot.compare.curves import Arm
from rredcot.evaluation.display import escape_markdown, markdown_grid
from rredcot.evaluation.intervals import unbounded
from rredcot.files import write_csv, write_text

POWER = 0.8
_ROUNDING = 2e-4  # Of a difference between the numbers in curves.csv.

# Gives a number, or one for each seed, from an arm and the baseline.
Measure = Callable[[Arm, Arm], np.ndarray | float]


def first(arm: Arm, name: str) -> np.ndarray:
    return arm.columns[name][:, 0]


def final(arm: Arm, name: str) -> np.ndarray:
    return arm.columns[name][:, -1]


def over_steps(arm: Arm, name: str, last: float = 1.0) -> np.ndarray:
    """Return each seed's mean over that share of the steps, at the run's end."""
    values = arm.columns[name][:, 1:]
    values = values[:, -max(1, round(last * values.shape[1])) :]
    return np.ma.masked_invalid(values).mean(axis=1).filled(np.nan)


def halfway(arm: Arm) -> np.ndarray:
    """Return the accuracy at the last evaluation within half of the rollouts."""
    sampled, rollouts = arm.at_steps_with("sampled", "rollouts")
    within = (rollouts[0] > 0) & (2 * rollouts[0] <= rollouts[0, -1])
    return sampled[:, within][:, -1] if within.any() else np.full(len(sampled), np.nan)


def cost_to_reach(arm: Arm, baseline: Arm, cost: str) -> float:
    """Return where the mean curve first meets the baseline's end, in a line between evaluations."""
    curve, costs = (each.mean(axis=0) for each in arm.at_steps_with("sampled", cost))
    target = final(baseline, "sampled").mean()
    if not len(reached := np.flatnonzero(curve >= target - 1e-9)):
        return np.inf
    around = slice(max(reached[0] - 1, 0), reached[0] + 1)
    return float(np.interp(target, curve[around], costs[around]))


def detectable(differences: np.ndarray) -> float:
    """Return the true difference that the paired t-test finds with `POWER`, at this spread."""
    freedom = len(differences) - 1
    critical = stats.t.ppf(0.975, freedom)
    shift = optimize.brentq(lambda d: stats.nct.sf(critical, freedom, d) - POWER, 0, 30)
    return shift * stats.sem(differences) if _vary(differences) else np.nan


def _minus(of: Callable[[Arm, str], np.ndarray], name: str) -> Callable[[Arm, Arm], np.ndarray]:
    return lambda arm, baseline: of(arm, name) - of(baseline, name)


DIFFERENCES = {
    "sampled": _minus(final, "sampled"),
    "greedy": _minus(final, "greedy"),
    "in training": _minus(over_steps, "training"),
}
# Each row's measure and format. One that names the baseline is left empty for it.
_ROWS: dict[str, tuple[Measure, str]] = {
    "learning rate": (lambda a, _: a.columns["rate"][0, 0], "g"),
    "sampled, before": (lambda a, _: first(a, "sampled").mean(), ".3f"),
    "sampled, after": (lambda a, _: final(a, "sampled"), ".3f"),
    "sampled, least gain of a seed": (
        lambda a, _: (final(a, "sampled") - first(a, "sampled")).min(),
        "+.3f",
    ),
    "greedy, before": (lambda a, _: first(a, "greedy").mean(), ".3f"),
    "greedy, after": (lambda a, _: final(a, "greedy"), ".3f"),
    **{f"{name}, minus {{}}": (measure, "+.3f") for name, measure in DIFFERENCES.items()},
    "sampled, least difference from {} that would show": (
        lambda a, b: detectable(DIFFERENCES["sampled"](a, b)),
        ".3f",
    ),
    "sampled halfway, minus {} after": (lambda a, b: halfway(a) - final(b, "sampled"), "+.3f"),
    "rollouts to reach the baseline": (lambda a, b: cost_to_reach(a, b, "rollouts"), ".0f"),
    "minutes to reach the baseline": (lambda a, b: cost_to_reach(a, b, "seconds") / 60, ".1f"),
    "minutes of training": (lambda a, _: final(a, "seconds").mean() / 60, ".1f"),
    "tokens a sample, after": (lambda a, _: final(a, "sampled_length").mean(), ".0f"),
    "entropy, last quarter": (lambda a, _: over_steps(a, "entropy", 1 / 4).mean(), ".2f"),
}


def write(arms: Sequence[Arm], folder: Path) -> str:
    """Write `table.md` and `table.csv`, and return the first."""
    baseline, records = arms[0], []
    grid = [["", *(escape_markdown(arm.name) for arm in arms)]]
    for template, (measure, form) in _ROWS.items():
        title = template.format(baseline.name)
        grid.append([escape_markdown(title)])
        for arm in arms:
            found = np.nan if arm is baseline and title != template else measure(arm, baseline)
            known = not np.isnan(found).any()
            numbers = with_interval(found)
            grid[-1].append(_cell(numbers, form) if known else "–")
            parts = dict(zip(("value", "low", "high"), map(_rounded, numbers), strict=False))
            records += [{"measure": title, "arm": arm.name, **parts}] * known
    seeds = ", ".join(map(str, baseline.seeds))
    note = (
        f"Accuracy is on held-out problems, unless in training. Intervals are 95% over the seeds "
        f"{seeds}. Differences are paired by seed, and not corrected for their number."
    )
    for arm in arms:
        if ungraded := int(np.nansum(arm.columns["ungraded"])):
            name = escape_markdown(arm.name)
            note += f" Samples of {name} that got no verdict, and count as wrong: {ungraded}."
    text = f"{markdown_grid(grid)}\n{note}\n"
    write_text(folder / "table.md", text)
    write_csv(folder / "table.csv", records)
    return text


def with_interval(values: np.ndarray | float) -> tuple[float, ...]:
    """Return the mean and its bounds. Seeds that happen to agree give none, not certainty."""
    values = np.ravel(values)
    return astuple(unbounded(values.tolist())) if _vary(values) else (values.mean(),)


def _vary(values: np.ndarray) -> bool:
    return len(values) > 1 and np.ptp(values) > _ROUNDING


def _cell(numbers: Sequence[float], form: str) -> str:
    value, *bounds = ("never" if np.isinf(number) else format(number, form) for number in numbers)
    return f"{value} [{', '.join(bounds)}]" if bounds else value


def _rounded(number: float) -> float:
    return float(f"{number:.4g}")
