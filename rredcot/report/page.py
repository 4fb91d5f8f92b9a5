"""The trace viewer: one HTML file that holds its data, styles and scripts."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jinja2 import Environment, StrictUndefined

from rredcot.errors import RredcotError
from rredcot.evaluation.scores import BENCHMARK_ACCURACY
from rredcot.files import iter_jsonl, write_text
from rredcot.report.traces import CreditRecord, ShownTrace, six_digits, visible
from rredcot.runs.migrations import stored_config

MAX_BYTES = 20_000_000
MAX_TRACES = 2000
MAX_POINTS = 1000  # Of a learning curve.

_STYLES = ("temml/Temml-Local", "theme", "layout", "trace", "maths")
# The page loads no file. maths.css does without this font.
_TEMML_FONT = "src: url('Temml.woff2') format('woff2');"
# Joined in this order into one module, so each may use the names of those before it.
_SCRIPTS = (
    "dom",
    "versions",
    "key",
    "shade",
    "label",
    "chart",
    "maths",
    "search",
    "text",
    "readout",
    "column",
    "trace",
    "list",
    "curves",
    "main",
)
# What all estimators' records of one trace have in common.
_SHARED = {
    "id",
    "step",
    "problem",
    "answer",
    "solution",
    "prefix",
    "correct",
    "truncated",
    "reward",
}

_BENCHMARK = (
    "Accuracy on held-out questions, where avg@k is the mean over k samples of each. "
    "The range in brackets is its 95% interval."
)
# The title and the meaning of each training metric's curve.
_TRAINING = {
    "reward": ("Mean reward", "The mean reward of the step's rollouts."),
    "accuracy": ("Training accuracy", "The fraction of the step's rollouts that are right."),
    "completions/mean_length": ("Completion length", "In tokens, with any given prefix."),
    "entropy": ("Entropy", "The mean entropy of the next-token distribution, in nats."),
    "grad_norm": ("Gradient norm", "The norm of the step's gradient, before clipping."),
    "credit/explained": (
        "Variance explained",
        "The fraction of the reward's variance that the fitted baseline predicts, beyond what "
        "the group's mean does. Near 0, it is not helping.",
    ),
    "credit/nonuniformity": (
        "Credit non-uniformity",
        "How far the token advantages are from GRPO's, relative to the rollout advantage. "
        "At 0 they are GRPO's.",
    ),
    "credit/reversed": (
        "Rollouts reversed",
        "The fraction of rollouts whose token advantages add up to the opposite sign "
        "of their rollout advantage.",
    ),
    "credit/first_segment_share": (
        "First segment's share of |δ|",
        "Near 1, the estimator scores how a rollout opens, and little of its reasoning.",
    ),
}

Item = TypeVar("Item")


class _Entry(NamedTuple):
    """One trace in the page's data: its text once, and a version for each estimator's credit."""

    step: int | None
    json: bytes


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
    if any("credit/baseline_weight" in line for line in metrics):
        # The records of earlier releases do not name their rule.
        records = ({"rule": "Baseline", **record} for record in records)
    entries = _entries(records)
    kept = _within_limits(entries)
    curves = _learning_curves(metrics, list(evaluations))

    style = "\n".join(_asset(f"{name}.css") for name in _STYLES)
    jinja = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return jinja.from_string(_asset("page.html")).render(
        title=visible(title),
        style=style.replace(_TEMML_FONT, ""),
        script="\n".join(_asset(f"{name}.js") for name in _SCRIPTS),
        temml=_asset("temml/temml.min.js"),
        temml_licence=_asset("temml/LICENSE"),
        traces_json=f"[{b','.join(entry.json for entry in kept).decode()}]",
        curves_json=_script_json(curves),
        curves=curves,
        traces={"kept": len(kept), "all": len(entries)},
        steps={"kept": _count_steps(kept), "all": _count_steps(entries)},
        limits={"megabytes": MAX_BYTES // 10**6, "traces": MAX_TRACES, "points": MAX_POINTS},
    )


def write_report(run_dir: Path, title: str) -> Path:
    """Write `report.html` from the credit, metrics and evaluations in `run_dir`."""
    if not run_dir.is_dir():
        raise RredcotError(f"{run_dir} is not a folder. Give the output_dir of a run.")
    rule = {}  # The lines of earlier releases do not name it.
    with suppress(RredcotError):  # The folder need not have a config.
        rule["rule"] = stored_config(run_dir)["sigma"]["_target_"].split(".")[-1]
    page = render_page(
        (rule | record for record in iter_jsonl(run_dir / "credit.jsonl")),
        title=title,
        metrics=iter_jsonl(run_dir / "metrics.jsonl"),
        evaluations=iter_jsonl(run_dir / "evaluations.jsonl"),
    )
    path = run_dir / "report.html"
    write_text(path, page)
    return path


def _asset(name: str) -> str:
    return (Path(__file__).parent / "assets" / name).read_text(encoding="utf-8")


def _entries(records: Iterable[CreditRecord]) -> list[_Entry]:
    """Join the records of one trace by different estimators, in order of first appearance.

    An estimator's second record of the same text is another rollout, and joins the second
    record of every other estimator.
    """
    shared: dict[tuple, dict] = {}
    versions = defaultdict(list)  # As JSON, since floats would take several times the memory.
    seen: Counter[object] = Counter()
    for trace in map(ShownTrace.of, records):
        text = "".join(trace.segments) + trace.tail
        same = trace.id, trace.step, trace.problem, trace.prefix, text
        seen[same, trace.estimator] += 1
        key = same, seen[same, trace.estimator]
        shared.setdefault(key, trace.model_dump(include=_SHARED) | {"text": text})
        versions[key].append(_script_json(_version(trace)))
    entries = []
    for key, fields in shared.items():
        unclosed = _script_json(fields).removesuffix("}")
        whole = f'{unclosed},"versions":[{",".join(versions.pop(key))}]}}'
        entries.append(_Entry(fields["step"], whole.encode()))
    return entries


def _version(trace: ShownTrace) -> dict[str, Any]:
    """Return the part of a trace's data that is one estimator's own."""
    version = trace.model_dump(exclude={*_SHARED, "segments", "tail", "parts", "spans"})
    version["cuts"] = list(accumulate(map(_js_length, trace.segments), initial=0))
    cuts = pairwise(accumulate((_js_length(part.text) for part in trace.parts), initial=0))
    version["parts"] = [
        {"kind": kind, "from": start, "to": end, "turn": turn, "advantage": advantage}
        for (kind, _, turn, advantage), (start, end) in zip(trace.parts, cuts, strict=True)
    ]

    # How many tokens the model wrote in each segment, and last in the tail.
    own_tokens = np.diff([*trace.boundaries, trace.tokens])
    for kind, start, end in trace.spans:
        if kind == "observation":
            np.subtract.at(own_tokens, trace.segments_at(start, end), 1)
    return version | {"own_tokens": own_tokens.tolist()}


def _script_json(value: Any) -> str:
    """Return JSON without a `<`, so that no text can end the script element that holds it."""
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return text.replace("<", r"\u003c")


def _js_length(text: str) -> int:
    """Return the length in UTF-16 units, as JavaScript counts it. An emoji has two."""
    return len(text.encode("utf-16-le")) // 2


def _within_limits(entries: Sequence[_Entry]) -> list[_Entry]:
    """Return an even sample that fits the page. One huge trace does not keep the others out."""
    fitting = [entry for entry in entries if len(entry.json) < MAX_BYTES]
    kept = _evenly(fitting, MAX_TRACES)
    while (size := sum(len(entry.json) + len(",") for entry in kept)) > MAX_BYTES:
        kept = _evenly(fitting, max(1, len(kept) * MAX_BYTES // size))
    return kept


def _evenly(items: Sequence[Item], count: int) -> list[Item]:
    """Return at most `count` evenly spaced items, from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(count, len(items)))
    return [items[round(place)] for place in places]


def _count_steps(entries: Iterable[_Entry]) -> int:
    return len({entry.step for entry in entries} - {None})


def _learning_curves(
    metrics: Sequence[CreditRecord], evaluations: Sequence[CreditRecord]
) -> list[dict[str, Any]]:
    """Return a curve for each benchmark's accuracy, then for the main training metrics."""
    curves = []
    for name in dict.fromkeys(name for line in evaluations for name in line):
        if match := re.match(BENCHMARK_ACCURACY, name):
            curves.append(_curve(evaluations, name, " ".join(match.groups()), _BENCHMARK))
    curves += [_curve(metrics, name, *about) for name, about in _TRAINING.items()]
    return [curve for curve in curves if curve["points"]]


def _curve(lines: Sequence[CreditRecord], name: str, title: str, meaning: str) -> dict[str, Any]:
    """Return a curve of [step, value, low, high]. A step that ran again keeps its last line."""
    points = {}
    for line in lines:
        value, low, high = (six_digits(line.get(name + end)) for end in ("", "_low", "_high"))
        if value is not None:
            points[line["step"]] = line["step"], value, low, high
    return {
        "title": visible(title),
        "meaning": meaning,
        "name": visible(name),
        "points": _evenly(sorted(points.values()), MAX_POINTS),
        "thinned": len(points) > MAX_POINTS,
    }
