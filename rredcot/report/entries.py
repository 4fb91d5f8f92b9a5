"""The page's data: an entry for each trace, with its text once and each estimator's credit."""

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

from rredcot.report.traces import CreditRecord, ShownTrace

_SHARED = ("id", "step", "problem", "answer", "solution", "correct", "reward")


@dataclass
class Entry:
    shared: dict[str, Any]
    parts: list[tuple[str, str]]
    # As JSON already, since a long run's numbers take several times the memory as floats.
    versions: list[str] = field(default_factory=list)

    def as_json(self) -> str:
        ends = accumulate(_js_length(text) for _, text in self.parts)
        parts = [(kind, end) for (kind, _), end in zip(self.parts, ends, strict=True)]
        head = script_json(self.shared | {"parts": parts})
        return f'{head[:-1]},"versions":[{",".join(self.versions)}]}}'


def gather(records: Iterable[CreditRecord], *, baseline: bool = False) -> list[Entry]:
    """Join the records of one trace by different estimators, in order of first appearance.

    An estimator's second record of the same text is another rollout, and joins the second
    record of every other estimator. `baseline` says that the run is known to have had a fitted one.
    """
    entries: dict[tuple[object, int], Entry] = {}
    seen: Counter[tuple[object, str]] = Counter()
    for record in records:
        trace = ShownTrace.of(record)
        text = "".join(trace.segments) + trace.tail
        same = trace.id, trace.step, trace.problem, text
        seen[same, trace.estimator] += 1
        version = dict(vars(trace))
        shared = {name: version.pop(name) for name in _SHARED} | {"text": text}
        del version["segments"], version["tail"], version["parts"]
        version["cuts"] = list(accumulate(map(_js_length, trace.segments), initial=0))
        version["reply_tokens"] = _reply_tokens(record)
        version["baseline"] = baseline or _is_cut_past_the_thinking(record)
        entry = entries.setdefault((same, seen[same, trace.estimator]), Entry(shared, trace.parts))
        entry.versions.append(script_json(version))
    return list(entries.values())


def _reply_tokens(record: CreditRecord) -> list[int]:
    """Count each segment's tokens that a tool wrote. Without tools, the list is empty."""
    spans = record.get("spans") or ()
    replies = [(start, end) for kind, start, end in spans if kind == "observation"]
    if not replies:
        return []
    return [
        sum(max(0, min(end, right) - max(start, left)) for start, end in replies)
        for left, right in pairwise(record["boundaries"])
    ]


def _is_cut_past_the_thinking(record: CreditRecord) -> bool:
    """A record does not name its rule, but only a fitted baseline cuts the answer or the EOS."""
    spans = record.get("spans")
    if not spans:
        return False
    answer_starts = [start for kind, start, _ in spans if kind == "answer"]
    thinking = min(answer_starts, default=spans[-1][2])
    return bool(record["boundaries"][-1] > thinking)


def script_json(value: Any) -> str:
    """JSON without a `<`, so that no text can end the script element that holds it."""
    text = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    return text.replace("<", r"\u003c")


def _js_length(text: str) -> int:
    """JavaScript counts UTF-16 units, of which an emoji has two."""
    return len(text) if text.isascii() else len(text.encode("utf-16-le")) // 2
