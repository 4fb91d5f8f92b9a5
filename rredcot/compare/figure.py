"""A comparison's figure: its learning curves, and each arm's paired differences."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from rredcot.analysis.drawing import COLOURS, band, save_figure
from rredcot.compare.curves import Arm
from rredcot.compare.paired import DIFFERENCES, with_interval
from rredcot.evaluation.display import one_line

# Training's steps are averaged in this many stretches, since each has few prompts.
_STRETCHES = 12
_IN_TRAINING = {"training": "Accuracy", "length": "Tokens a rollout", "entropy": "Entropy"}


def write(arms: Sequence[Arm], path: Path) -> None:
    save_figure(path, lambda figure: _draw(arms, figure))


def _draw(arms: Sequence[Arm], figure: Any) -> None:
    figure.set_size_inches(11, 6.2)
    (by_rollouts, by_time, differences), below = figure.subplots(2, 3)
    colours = dict(zip((arm.name for arm in arms), cycle(["black", *COLOURS[:6]])))
    for arm in arms:
        style = {"color": colours[arm.name]}
        for axes, cost, unit in (by_rollouts, "rollouts", 1), (by_time, "seconds", 60):
            sampled, x = arm.at_steps_with("sampled", cost)
            band(axes, _points(x / unit, sampled), "x", marker="o", markersize=3, **style)
            greedy, x = arm.at_steps_with("greedy", cost)
            axes.plot(x.mean(axis=0) / unit, greedy.mean(axis=0), "x", **style)
        for axes, name in zip(below, _IN_TRAINING, strict=True):
            values, x = (_stretches(arm.columns[each][:, 1:]) for each in (name, "rollouts"))
            band(axes, _points(x, values), "x", **style)
    by_rollouts.set(title="Held-out accuracy: sampled, and greedy (×)", xlabel="rollouts")
    by_time.set(title="The same, by time", xlabel="minutes of training")
    by_time.sharey(by_rollouts)
    for axes, title in zip(below, _IN_TRAINING.values(), strict=True):
        axes.set(title=f"{title} in training", xlabel="rollouts")
    _differences(differences, arms, colours)
    names = [one_line(arm.name) for arm in arms]
    figure.legend(below[0].lines, names, loc="outside upper center", ncols=min(len(arms), 6))
    seeds = len(arms[0].seeds)
    figure.supxlabel(f"Bands span the {seeds} seeds. Bars are paired 95% intervals.", fontsize=9)


def _differences(axes: Any, arms: Sequence[Arm], colours: dict[str, str]) -> None:
    baseline, *others = arms
    for row, measure in enumerate(DIFFERENCES.values()):
        places = row + np.linspace(-0.4, 0.4, len(others) + 2)[1:-1]
        for place, arm in zip(places, others, strict=True):
            values, colour = measure(arm, baseline), colours[arm.name]
            mean, *bounds = with_interval(values)
            axes.plot(bounds, [place] * len(bounds), color=colour)
            axes.plot(values, [place] * len(values), "|", color=colour, markersize=5)
            axes.plot(mean, place, "o", color=colour, markersize=4)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.locator_params(axis="x", nbins=5)  # More signed labels would run together.
    axes.set_yticks(range(len(DIFFERENCES)), list(DIFFERENCES))
    axes.set(title=f"Accuracy minus {one_line(baseline.name)}'s", xlabel="each seed is a tick")
    axes.invert_yaxis()


def _stretches(values: np.ndarray) -> np.ndarray:
    parts = np.array_split(np.ma.masked_invalid(values), min(_STRETCHES, values.shape[1]), axis=1)
    return np.stack([np.ma.filled(part.mean(axis=1), np.nan) for part in parts], axis=1)


def _points(x: np.ndarray, values: np.ndarray) -> list[dict[str, float]]:
    return [
        {"x": at, "value": seeds.mean(), "low": seeds.min(), "high": seeds.max()}
        for at, seeds in zip(x.mean(axis=0), values.T, strict=True)
    ]
