"""Whether credit finds the labelled first error of a trace, and leaves sound traces alone."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any, ClassVar

import numpy as np

from rredcot.analysis.corpus import Corpus
from rredcot.analysis.drawing import column, distinct, dots, where
from rredcot.analysis.study import Results
from rredcot.analysis.yardstick import Yardstick, controls, deltas
from rredcot.credit.assigner import credit_of
from rredcot.credit.estimators.base import Estimate
from rredcot.credit.method import Method
from rredcot.credit.sigma import Rule
from rredcot.data.rows import Row
from rredcot.data.steps import first_error_of, steps_of
from rredcot.errors import RredcotError
from rredcot.evaluation.statistics import mean_over_groups
from rredcot.settings import settings


def found(delta: np.ndarray, error: int) -> float:
    """Return whether the first error has the lowest δ. Among k that tie, it counts 1/k."""
    lowest = delta == delta.min()
    return lowest[error] / lowest.sum() if error >= 0 else np.nan


def rank(delta: np.ndarray, error: int) -> float:
    """Return the share of the sound steps before it that have a higher δ. A tie counts ½."""
    return (np.sign(delta[:error] - delta[error]).mean() + 1) / 2 if error > 0 else np.nan


@settings
class Errors(Yardstick):
    """Each step is a segment. `rules` are applied to every estimator's δ, beside its own rule."""

    rules: dict[str, Rule] = field(default_factory=dict)

    by_steps: ClassVar[bool] = True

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

    def measure(self, corpus: Corpus) -> Results:
        methods = self.methods(corpus)
        records = {name: corpus.records(name, method) for name, method in methods.items()}
        records["surprisal"] = self.surprisal(corpus)
        against = controls(records["surprisal"])
        signals = {name: deltas(name, records[name]) for name in methods}
        every = {name: each for part in (*signals.values(), against) for name, each in part.items()}
        errors, groups = [label["first_error"] for label in corpus.labels], corpus.groups
        table: Results = []

        def add(estimator: str, measure: str, values: Any, **more: str) -> None:
            names = {"estimator": estimator, "measure": measure, "minus": "", "rule": ""}
            table.append(names | more | mean_over_groups(np.array(values, dtype=float), groups))

        for measure in found, rank:
            scores = {
                name: np.array(list(map(measure, each, errors))) for name, each in every.items()
            }
            for name, values in scores.items():
                add(name, measure.__name__, values)
            for i, name in enumerate(methods):
                for other in *against, *list(methods)[i + 1 :]:
                    add(name, measure.__name__, scores[name] - scores[other], minus=other)
        for name, method in methods.items():
            for label, rule in {"": method.sigma, **self.rules}.items():
                for signal in signals[name] if label else [name]:
                    effects = _effects(corpus, signals[name][signal], replace(method, sigma=rule))
                    for effect, values in effects.items():
                        add(signal, effect, values, rule=label)
        for name, each in records.items():
            for cost in "tokens", "seconds":
                add(name, cost, column(each, cost))
        return table

    def shown(self, table: Results) -> Results:
        """Leave out the terms, the further rules, and all but the run's own differences."""
        own, lines = table[0]["estimator"], dict[str, dict[str, Any]]()
        interval = "{value:.2f} [{low:.2f}, {high:.2f}]"
        forms = {"found": interval, "rank": interval, "reversed": "{value:.2f}"}
        forms["tokens"] = "{value:.0f}"
        for row in where(table, rule="", minus="") + where(table, rule="", estimator=own):
            if row["measure"] in forms and row["n"] and ": " not in row["estimator"]:
                name = f"{own} − {row['minus']}" if row["minus"] else row["estimator"]
                line = lines.setdefault(name, {"estimator": name})
                line[row["measure"]] = forms[row["measure"]].format(**row)
        return list(lines.values())

    def draw(self, table: Results, figure: Any) -> None:
        plain = where(table, minus="", rule="")
        names = distinct(plain, "estimator")
        figure.set_figheight(1.2 + 0.28 * len(names))
        titles = {
            "found": "first error found",
            "rank": "its rank among earlier steps",
            "reversed": "sound traces reversed",
            "tokens": "tokens passed a trace",
        }
        nothing = dict.fromkeys(("value", "low", "high"), np.nan)
        for axes, measure in zip(figure.subplots(1, 4, sharey=True), titles, strict=True):
            rows = [where(plain, estimator=name, measure=measure) or [nothing] for name in names]
            dots(axes, [each[0] for each in rows], names)
            axes.set_xlabel(titles[measure])
            axes.set_xlim((0, None) if measure == "tokens" else (-0.03, 1.03))
        figure.suptitle("Credit against labelled first errors, with 95% intervals", fontsize=10)


def _effects(corpus: Corpus, signal: Sequence[np.ndarray], method: Method) -> dict[str, np.ndarray]:
    """What the rule makes of δ, where a sound trace has A = 1 and a flawed one A = −1."""
    effects = np.full((3, len(signal)), np.nan)
    for i, (trace, label, delta) in enumerate(
        zip(corpus.traces, corpus.labels, signal, strict=True)
    ):
        error = label["first_error"]
        advantage = 1.0 if error < 0 else -1.0
        credit = credit_of(trace.with_scores({}), Estimate({"δ": delta}), advantage, method)
        if error < 0:
            effects[0, i] = credit.is_reversed
        else:
            effects[1, i] = credit.sigma[error] / np.abs(credit.sigma).sum()
        effects[2, i] = np.abs(credit.token_advantages).max()
    return dict(zip(("reversed", "blame", "max_token_weight"), effects, strict=True))
