"""How early a rollout's values tell it from its siblings of the other outcome."""

from bisect import bisect_right
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from rredcot.analysis.corpus import Corpus
from rredcot.analysis.drawing import band, distinct, where
from rredcot.analysis.study import Results
from rredcot.analysis.yardstick import Deltas, Yardstick, controls, deltas
from rredcot.credit.method import Method
from rredcot.credit.rollout import all_thinking
from rredcot.credit.trace import Trace
from rredcot.errors import RredcotError
from rredcot.evaluation.statistics import area, mean_over_groups
from rredcot.models.chat import Chat
from rredcot.settings import Share, settings


@settings
class Foresight(Yardstick):
    """The AUC within a group of Σδ, up to the last boundary within each of `shares`."""

    rollouts: Annotated[int, Field(ge=2)] = 4
    shares: Annotated[tuple[Share, ...], Field(min_length=1)] = (0.25, 0.5, 0.75, 1.0)

    @property
    def samples(self) -> int:
        return self.rollouts

    def measure(self, corpus: Corpus) -> Results:
        mixed = [
            i for group in corpus.groups if len(set(corpus.correct[group])) == 2 for i in group
        ]
        if not mixed:
            raise RredcotError(
                "No problem has both a right and a wrong trace, so there is no outcome to foresee. "
                "Use more rows, or problems that the model solves only sometimes."
            )
        corpus, methods = corpus.only(mixed), self.methods(corpus)
        whole = {
            name: deltas(name, corpus.records(name, method)) for name, method in methods.items()
        }
        against = controls(self.surprisal(corpus))
        table: Results = []
        for share in self.shares:
            counts = [bisect_right(t.boundaries, share * t.thinking) - 1 for t in corpus.traces]
            signals: Deltas = {}
            for name, method in methods.items():
                blind = method.estimator.looks_ahead and share < 1
                signals |= (
                    _of_prefixes(corpus, name, method, counts, share) if blind else whole[name]
                )
            areas = {
                name: _areas(corpus, each, counts) for name, each in (signals | against).items()
            }
            pairs = [(name, "") for name in areas] + [(a, b) for a in methods for b in against]
            table += [
                {"estimator": name, "minus": other, "share": share}
                | mean_over_groups(areas[name] - areas.get(other, 0))
                for name, other in pairs
            ]
        return table

    def shown(self, table: Results) -> Results:
        return [
            {"AUC within a group": name}
            | {
                f"at {row['share']:.0%}": "{value:.2f} [{low:.2f}, {high:.2f}]".format(**row)
                for row in where(table, estimator=name, minus="")
            }
            for name in distinct(table, "estimator")
        ]

    def draw(self, table: Results, figure: Any) -> None:
        figure.set_figwidth(6.5)
        axes = figure.subplots()
        for name in distinct(table, "estimator"):
            if ": " not in name:
                band(axes, where(table, estimator=name, minus=""), "share", marker=".", label=name)
        axes.set(xlabel="share of the thinking read", ylabel="AUC within a group", ylim=(0, 1.02))
        axes.set_title("How early the values foresee the outcome")
        figure.legend(loc="outside right center")


def _of_prefixes(
    corpus: Corpus, name: str, method: Method, counts: list[int], share: float
) -> Deltas:
    """Score the first segments alone, for an estimator that would otherwise see the ending."""
    begun = [i for i, count in enumerate(counts) if count]
    part = replace(corpus.only(begun), series=[])
    part.traces = [_prefix(corpus.traces[i], counts[i], corpus.tools.chat) for i in begun]
    found = deltas(name, part.records(name, method, f"first_{share}.jsonl"))
    places = {i: place for place, i in enumerate(begun)}
    return {
        key: [each[places[i]] if count else np.zeros(0) for i, count in enumerate(counts)]
        for key, each in found.items()
    }


def _prefix(trace: Trace, count: int, chat: Chat) -> Trace:
    end = trace.boundaries[count]
    rollout = replace(trace.rollout, completion_ids=trace.rollout.completion_ids[:end])
    return Trace.read(all_thinking(rollout), chat).cut_at(trace.boundaries[: count + 1])


def _areas(corpus: Corpus, signal: list[np.ndarray], counts: list[int]) -> np.ndarray:
    values = np.array([delta[:count].sum() for delta, count in zip(signal, counts, strict=True)])
    correct = corpus.correct
    return np.array([area(values[group], correct[group]) for group in corpus.groups])
