"""Whether credit finds the labelled first error of a trace, and leaves sound traces alone."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any

import numpy as np

from rredcot.analysis.controls import (
    PLAIN_ROWS,
    MethodComparison,
    control_table,
    method_table,
    surprisal_credits,
)
from rredcot.analysis.drawing import Panel
from rredcot.analysis.study import Results, StudyData, by_trace
from rredcot.credit.assigner import credit_of
from rredcot.credit.estimators.base import Estimate
from rredcot.credit.method import Method
from rredcot.credit.sigma import Rule
from rredcot.data.rows import Row
from rredcot.data.steps import first_error_of, steps_of
from rredcot.errors import RredcotError
from rredcot.evaluation.statistics import mean_over_groups
from rredcot.settings import settings

# The measures that the figure and the terminal show.
_TITLES = {
    "found": "First error found",
    "rank": "Its rank among earlier steps",
    "reversed": "Sound traces reversed",
    "tokens": "Tokens passed a trace",
}


def found(delta: np.ndarray, error: int) -> float:
    """Return whether the first error has the lowest δ. Among k that tie, it counts 1/k."""
    lowest = delta == delta.min()
    return lowest[error] / lowest.sum() if error >= 0 else np.nan


def rank(delta: np.ndarray, error: int) -> float:
    """Return the share of the sound steps before it that have a higher δ. A tie counts ½."""
    return (np.sign(delta[:error] - delta[error]).mean() + 1) / 2 if error > 0 else np.nan


@settings
class Errors(MethodComparison):
    """Each step is a segment. `rules` are applied to every estimator's δ, beside its own rule."""

    rules: dict[str, Rule] = field(default_factory=dict)

    by_steps = True
    panels = tuple(
        Panel(title, by="estimator", rows=f"measure == '{measure}' and rule == '' and {PLAIN_ROWS}")
        for measure, title in _TITLES.items()
    )

    def check_rows(self, rows: Sequence[Row]) -> None:
        for row in rows:
            if first_error_of(row) is None:
                raise RredcotError(
                    f"Row {row.id} lacks `steps` or `first_error`, which analysis=errors needs: a "
                    "list of texts, and the index of the first wrong one or -1. For rows without "
                    "labels, use analysis=foresight."
                )
            if not all(map(str.strip, steps_of(row) or ())):
                raise RredcotError(f"Row {row.id} has an empty step. Remove it, and recount.")

    def measure(self, data: StudyData) -> Results:
        methods = self.methods(data)
        records = {name: data.credits(name, method) for name, method in methods.items()}
        records["surprisal"] = surprisal_credits(data)
        tables = {name: method_table(name, records[name]) for name in methods}
        deltas = {
            name: by_trace(column)
            for segments in (*tables.values(), control_table(records["surprisal"]))
            for name, column in segments.items()
        }
        errors, groups = [label["first_error"] for label in data.labels], data.groups
        results = []

        def add(estimator: str, measure: str, values: Any, minus: str = "", rule: str = "") -> None:
            names = {"estimator": estimator, "measure": measure, "minus": minus, "rule": rule}
            results.append(names | mean_over_groups(np.array(values, dtype=float), groups))

        for measure in found, rank:
            scores = {name: np.array(list(map(measure, deltas[name], errors))) for name in deltas}
            for name, values in scores.items():
                add(name, measure.__name__, values)
            # Paired differences: each method against the controls, and against the later methods.
            for i, name in enumerate(methods):
                for other in *self.controls, *list(methods)[i + 1 :]:
                    add(name, measure.__name__, scores[name] - scores[other], minus=other)
        for name, method in methods.items():
            for effect, values in _rule_effects(data, deltas[name], method).items():
                add(name, effect, values)
            for label, rule in self.rules.items():
                for column in tables[name]:
                    effects = _rule_effects(data, deltas[column], replace(method, sigma=rule))
                    for effect, values in effects.items():
                        add(column, effect, values, rule=label)
        for name, lines in records.items():
            for cost in "tokens", "seconds":
                add(name, cost, [line[cost] for line in lines])
        return results


def _rule_effects(
    data: StudyData, deltas: Sequence[np.ndarray], method: Method
) -> dict[str, np.ndarray]:
    """Return what the rule makes of δ, where a sound trace has A = 1 and a flawed one A = −1."""
    is_reversed, blame, max_weight = np.full((3, len(deltas)), np.nan)
    for i, (trace, delta) in enumerate(zip(data.traces, deltas, strict=True)):
        error = data.labels[i]["first_error"]
        advantage = 1.0 if error < 0 else -1.0
        credit = credit_of(trace.with_scores({}), Estimate({"δ": delta}), advantage, method)
        if error < 0:
            is_reversed[i] = credit.is_reversed
        else:
            blame[i] = credit.sigma[error] / np.abs(credit.sigma).sum()
        max_weight[i] = np.abs(credit.token_advantages).max()
    return {"reversed": is_reversed, "blame": blame, "max_token_weight": max_weight}
