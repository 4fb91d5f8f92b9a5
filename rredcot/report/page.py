"""The trace viewer: one HTML file that holds its data, styles and scripts."""

import json
import re
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from itertools import accumulate, chain, islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from jinja2 import Environment, StrictUndefined

from rredcot.errors import RredcotError
from rredcot.evaluation.scores import BENCHMARK_ACCURACY
from rredcot.files import iter_jsonl, read_jsonl, write_text
from rredcot.report.traces import CreditRecord, ShownTrace, six_digits, visible

MAX_BYTES = 20_000_000
MAX_TRACES = 2000
MAX_POINTS = 1000  # Of a learning curve.

_STYLES = ("temml/Temml-Local", "theme", "layout", "key", "trace", "maths")
# The page loads no file. maths.css does without this font.
_TEMML_FONT = "src: url('Temml.woff2') format('woff2');"
# Joined in this order into one module, so each may use the names of those before it.
_SCRIPTS = (
    "dom",
    "plot",
    "entries",
    "key",
    "shade",
    "label",
    "values",
    "formulas",
    "maths",
    "overflow",
    "search",
    "text",
    "readout",
    "column",
    "trace",
    "list",
    "curves",
    "keyboard",
    "main",
)
# What all estimators' records of one trace have in common.
_SHARED = ("id", "step", "problem", "answer", "solution", "correct", "reward")

Item = TypeVar("Item")


class _Curve(NamedTuple):
    """A learning curve. Its `meaning` is a tooltip, and with `in_key` also in the page's key."""

    title: str
    meaning: str
    in_key: bool = False


_BENCHMARK = (
    "Accuracy on held-out questions, where avg@k is the mean over k samples of each, "
    "with its 95% interval."
)
_TRAINING = {
    "reward": _Curve("Reward", "The mean reward of the step's rollouts."),
    "accuracy": _Curve("Training accuracy", "The fraction of the step's rollouts that are right."),
    "completions/mean_length": _Curve("Completion tokens", "The mean length of a rollout."),
    "entropy": _Curve("Entropy", "The mean entropy of the next-token distribution, in nats."),
    "grad_norm": _Curve("Gradient norm", "The norm of the step's gradient, before clipping."),
    "credit/explained": _Curve(
        "Variance explained",
        "The fraction of the reward's variance that V removes, beyond the group's mean. "
        "Near 0, the fitted baseline is not helping.",
        in_key=True,
    ),
    "credit/nonuniformity": _Curve(
        "Credit non-uniformity",
        "How far the token advantages are from GRPO's, relative to the rollout advantage. "
        "At 0 they are GRPO's.",
        in_key=True,
    ),
    "credit/reversed": _Curve(
        "Rollouts reversed",
        "The fraction of rollouts whose segment advantages add up to the opposite sign "
        "of their rollout advantage.",
        in_key=True,
    ),
    "credit/first_segment_share": _Curve(
        "First segment's share of |δ|",
        "Near 1, the estimator scores how a rollout opens, and little of its reasoning.",
        in_key=True,
    ),
}


def render_page(
    records: Iterable[CreditRecord],
    *,
    title: str,
    metrics: Iterable[CreditRecord] = (),
    evaluations: Iterable[CreditRecord] = (),
) -> str:
    """Return the viewer for credit `records`, with learning curves if there are any to draw.

    Records of one trace by different estimators are shown side by side, and count once.
    Beyond `MAX_TRACES` or `MAX_BYTES` of traces it holds an even sample, and says so.
    """
    metrics = list(metrics)
    has_baseline = any("credit/baseline_weight" in line for line in metrics)
    entries = _join_by_trace(records, baseline=has_baseline)
    steps = [entry.shared["step"] for entry in entries]

    def size(index: int) -> int:
        return len(entries[index].as_json().encode()) + len(",")

    kept = choose_traces(steps, cache(size), max_size=MAX_BYTES, max_count=MAX_TRACES)
    curves = _learning_curves(metrics, list(evaluations))

    style = "\n".join(_asset(f"{name}.css") for name in _STYLES)
    jinja = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return jinja.from_string(_asset("page.html")).render(
        title=visible(title),
        style=style.replace(_TEMML_FONT, ""),
        script="\n".join(_asset(f"{name}.js") for name in _SCRIPTS),
        temml=_asset("temml/temml.min.js"),
        temml_licence=_asset("temml/LICENSE"),
        traces_json=f"[{','.join(entries[index].as_json() for index in kept)}]",
        curves_json=_script_json(curves),
        curves=curves,
        traces={"kept": len(kept), "all": len(entries)},
        steps={"kept": len({steps[i] for i in kept} - {None}), "all": len(set(steps) - {None})},
        limits={"megabytes": MAX_BYTES // 10**6, "traces": MAX_TRACES, "points": MAX_POINTS},
    )


def write_report(run_dir: Path, title: str) -> Path:
    """Write `report.html` from the credit, metrics and evaluations in `run_dir`."""
    if not run_dir.is_dir():
        raise RredcotError(f"{run_dir} is not a folder. Give the output_dir of a run.")
    page = render_page(
        iter_jsonl(run_dir / "credit.jsonl"),
        title=title,
        metrics=read_jsonl(run_dir / "metrics.jsonl"),
        evaluations=read_jsonl(run_dir / "evaluations.jsonl"),
    )
    path = run_dir / "report.html"
    write_text(path, page)
    return path


def _asset(name: str) -> str:
    return (files("rredcot.report") / "assets" / name).read_text(encoding="utf-8")


@dataclass
class _Entry:
    """One trace in the page's data: its text once, and a version for each estimator's credit."""

    shared: dict[str, Any]
    parts: list[tuple[str, str]]
    # As JSON already, since a long run's numbers take several times the memory as floats.
    versions: list[str] = field(default_factory=list)

    def as_json(self) -> str:
        ends = accumulate(_js_length(text) for _, text in self.parts)
        parts = [(kind, end) for (kind, _), end in zip(self.parts, ends, strict=True)]
        unclosed = _script_json(self.shared | {"parts": parts}).removesuffix("}")
        return f'{unclosed},"versions":[{",".join(self.versions)}]}}'


def _join_by_trace(records: Iterable[CreditRecord], *, baseline: bool) -> list[_Entry]:
    """Join the records of one trace by different estimators, in order of first appearance.

    An estimator's second record of the same text is another rollout, and joins the second
    record of every other estimator. `baseline` says that the run is known to have had a fitted one.
    """
    entries: dict[tuple[object, int], _Entry] = {}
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
        entry = entries.setdefault((same, seen[same, trace.estimator]), _Entry(shared, trace.parts))
        entry.versions.append(_script_json(version))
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
    """Return whether segments cover the answer or the EOS, as only a fitted baseline's do."""
    spans = record.get("spans")
    if not spans:
        return False
    answer_starts = [start for kind, start, _ in spans if kind == "answer"]
    thinking = min(answer_starts, default=spans[-1][2])
    return bool(record["boundaries"][-1] > thinking)


def _script_json(value: Any) -> str:
    """Return JSON without a `<`, so that no text can end the script element that holds it."""
    text = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    return text.replace("<", r"\u003c")


def _js_length(text: str) -> int:
    """Return the length in UTF-16 units, as JavaScript counts it. An emoji has two."""
    return len(text) if text.isascii() else len(text.encode("utf-16-le")) // 2


def in_even_order(items: Sequence[Item]) -> list[Item]:
    """Reorder `items` so that every prefix covers them evenly: 0…8 becomes 0 8 4 2 6 1 5 3 7."""
    last = len(items) - 1
    digits = max(last - 1, 0).bit_length()
    # Counting with the bits reversed visits the half, then the quarters, then the eighths.
    shares = (int(f"{i:0{digits}b}"[::-1], 2) / 2**digits for i in range(1, 2**digits))
    order = dict.fromkeys(chain([0, last], (round(share * last) for share in shares)))
    return [items[i] for i in order] if items else []


def choose_traces(
    steps: Sequence[int | None], size_of: Callable[[int], int], *, max_size: int, max_count: int
) -> list[int]:
    """Return the indices of the traces to keep: one of every step before a second of any."""
    by_step = defaultdict(list)
    for index, step in enumerate(steps):
        by_step[-1 if step is None else step].append(index)
    fitting = (
        (index for index in in_even_order(by_step[step]) if size_of(index) <= max_size)
        for step in in_even_order(sorted(by_step))
    )
    kept, left = [], max_size
    for index in islice(_round_robin(fitting), max_count):
        left -= size_of(index)
        if left < 0:
            break  # To go on with those that still fit would favour short traces.
        kept.append(index)
    return sorted(kept)


def _round_robin(queues: Iterable[Iterator[int]]) -> Iterator[int]:
    waiting = deque(queues)
    while waiting:
        queue = waiting.popleft()
        if (index := next(queue, None)) is not None:
            yield index
            waiting.append(queue)


def _learning_curves(
    metrics: Sequence[CreditRecord], evaluations: Sequence[CreditRecord]
) -> list[dict[str, Any]]:
    """Return a curve for each benchmark's accuracy, then for the main training metrics."""
    logged = dict.fromkeys(name for line in evaluations for name in line)
    curves = [
        _curve_data(_Curve(" ".join(match.groups()), _BENCHMARK, in_key=True), name, evaluations)
        for name in logged
        if (match := re.match(BENCHMARK_ACCURACY, name))
    ]
    curves += [_curve_data(curve, name, metrics) for name, curve in _TRAINING.items()]
    return [curve for curve in curves if curve["points"]]


def _curve_data(curve: _Curve, name: str, lines: Sequence[CreditRecord]) -> dict[str, Any]:
    """Return a curve of [step, value, low, high]. A step that ran again keeps its last line."""
    points = {
        line["step"]: [six_digits(line.get(key)) for key in (name, f"{name}_low", f"{name}_high")]
        for line in lines
        if six_digits(line.get(name)) is not None
    }
    steps = sorted(in_even_order(sorted(points))[:MAX_POINTS])
    return {
        "title": visible(curve.title),
        "meaning": curve.meaning,
        "in_key": curve.in_key,
        "name": visible(name),
        "points": [[step, *points[step]] for step in steps],
        "thinned": len(steps) < len(points),
    }
