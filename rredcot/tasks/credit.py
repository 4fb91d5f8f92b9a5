"""`task=credit`: score given traces with the code that training uses."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from rredcot.config.schema import Config
from rredcot.credit.estimators.base import Estimate, Tools
from rredcot.credit.trace import Trace
from rredcot.files import append_jsonl, read_jsonl
from rredcot.report.page import write_report
from rredcot.report.terminal import print_trace
from rredcot.runs.console import say
from rredcot.tasks import inputs, traces
from rredcot.tasks.job import Job

log = logging.getLogger(__name__)

_SAVE_EVERY = 8  # traces


def check(config: Config) -> None:
    inputs.check_sources(config.model, config.dataset, config.estimator)
    if config.estimator.generates:
        config.rollout.check()


def run(job: Job) -> None:
    config, folder = job.config, job.folder
    rows = inputs.load_rows(config, None)
    if not hasattr(config.dataset, "held_out"):  # Generated problems get their traces sampled.
        inputs.require_completions(rows.kept)
    chat = inputs.open_chat(config)
    fitting = traces.fitting(config, rows.kept, chat)
    with job.tracked() as tracker:
        tools = traces.open_tools(config, chat, fitting, store=folder / "continuations")
        kept = traces.with_completions(fitting, tools)
        seconds = _score(job, {row.id: traces.read_trace(row, chat) for row in kept}, tools)
        records = read_jsonl(folder / "credit.jsonl")
        page = write_report(folder.path, config.name or "Credit")
        tracker.page("traces", page.read_text(encoding="utf-8"), step=0)
        dropped = rows.dropped + Counter(too_long=len(rows.kept) - len(fitting))
        folder.finish(_summary(records) | {"dropped": dict(dropped), "scoring_seconds": seconds})
    for record in records[: config.traces.printed]:
        print_trace(record)
    say(f"Scored {len(records)} traces in {seconds:.1f} s. Results: {page}")


def _score(job: Job, read: dict[str, Trace], tools: Tools) -> float:
    """Add to credit.jsonl the traces that it lacks, and return the seconds of scoring."""
    from rredcot.credit.scoring.scorer import Scorer

    method, path = job.config.method, job.folder / "credit.jsonl"
    correct = {name: traces.is_correct(trace, job.config) for name, trace in read.items()}
    if method.estimator.wants_peers:
        _add_peers(read, correct)
    done = {record["id"] for record in read_jsonl(path)}
    todo = [name for name in read if name not in done]
    scorer, seconds = Scorer(tools.model, method.token_budget), 0.0
    with tqdm(desc="Scoring", total=len(todo), unit="trace", disable=None) as bar:
        for first in range(0, len(todo), _SAVE_EVERY):
            names = todo[first : first + _SAVE_EVERY]
            start = time.perf_counter()
            estimates = method.estimate([read[name] for name in names], scorer, tools)
            seconds += time.perf_counter() - start
            pairs = zip(names, estimates, strict=True)
            append_jsonl(path, [_record(job, n, read[n], e, correct[n]) for n, e in pairs])
            bar.update(len(names))
    return seconds


def _add_peers(read: dict[str, Trace], correct: dict[str, bool]) -> None:
    """Rows with the same problem are a group."""
    solved = [t for name, t in read.items() if correct[name] and t.thinking]
    for trace in read.values():
        group = [t for t in solved if t is not trace and t.rollout.problem == trace.rollout.problem]
        peers = tuple(tuple(t.rollout.completion_ids[: t.thinking]) for t in group)
        trace.rollout = replace(trace.rollout, peers=peers)


def _record(job: Job, name: str, trace: Trace, estimate: Estimate, correct: bool) -> dict[str, Any]:
    credit, estimator = job.config.method.assign(trace, estimate), job.folder.choices["estimator"]
    return credit.record(id=name, step=None, correct=correct, reward=None, estimator=estimator)


def _summary(records: Sequence[dict[str, Any]]) -> dict[str, Any]:
    fallbacks = Counter(record["fallback"] for record in records if record["fallback"])
    if fallbacks:
        log.warning("Some traces got uniform credit: %s.", inputs.counts(fallbacks))
    if missing := sum(record.get("no_solution", False) for record in records):
        log.warning("%d traces have no solution, and use the answer term alone.", missing)
    return {"traces": len(records), "fallbacks": dict(fallbacks), "no_solution": missing}
