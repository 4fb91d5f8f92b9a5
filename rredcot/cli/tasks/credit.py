"""`task=credit`: score given traces with the code that training uses."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

from tqdm import trange

from rredcot.cli import inputs, traces, verdicts
from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.credit.assigner import CreditAssigner
from rredcot.credit.estimators.base import Tools
from rredcot.credit.trace import Trace
from rredcot.data.columns import CHAT_COLUMNS, among
from rredcot.data.rows import Row, Rows
from rredcot.data.sources import File
from rredcot.data.steps import steps_of
from rredcot.files import Journal
from rredcot.grading.references import answer_finder
from rredcot.report.page import write_report
from rredcot.report.terminal import print_trace
from rredcot.runs.console import say
from rredcot.training import checks

log = logging.getLogger(__name__)

_SAVE_EVERY = 8  # traces


def check(config: Config) -> None:
    if config.environment:
        checks.check_estimator_takes_tools(config.method, "the environment")
    config.method.for_single_traces()
    inputs.check_sources(config.model, config.dataset, config.estimator)
    if config.estimator.generates:
        verdicts.check_continuations(config, "estimator=mc", "another estimator")
        config.rollout.check()


def run(job: Job) -> None:
    config, folder = job.config, job.folder
    rows = _load_rows(config)
    folder.check_data(rows)
    # Generated problems, and those of an environment, get their traces sampled.
    is_sampled = hasattr(config.dataset, "held_out") or config.environment
    if not is_sampled and not any(map(steps_of, rows.kept)):
        inputs.require_completions(rows.kept)
    chat = inputs.open_chat(config)
    if verdicts.own_judges(config):
        inputs.check_rewards(config, rows.kept, {}, chat)
    fitting = traces.read_fitting(config, rows.kept, chat)
    if any(len(trace.turns) > 1 for _, trace in fitting):
        checks.check_estimator_takes_tools(config.method, "the rows that call tools")
    folder.check_weights(config.model.weights_digest())
    tools = traces.open_tools(config, chat, fitting, store=folder / "continuations")
    with job.tracked() as tracker:
        read = traces.with_completions(fitting, tools, environment=config.environment)
        records, seconds = _score(job, read, tools)
        page = write_report(folder.path, config.name or "Credit")
        tracker.page("traces", page.read_text(encoding="utf-8"), step=0)
        dropped = rows.dropped + Counter(too_long=len(rows.kept) - len(fitting))
        folder.finish(_summary(records) | {"dropped": dict(dropped), "scoring_seconds": seconds})
    for record in records[: config.traces.printed]:
        print_trace(record)
    say(f"Scored {len(records)} traces in {seconds:.1f} s. Results: {page}")


def _load_rows(config: Config) -> Rows:
    """Rows need no answer if none has one. A chat's closing turns are its completion."""
    answers, source = config.needs_answers is not False, config.dataset
    if isinstance(source, File):
        rows = source.load(answers=False)
        roles = rows.about["columns"]
        solutions = [text for row in rows.kept for text in row.solutions]
        found = [*(row.answer for row in rows.kept), *map(answer_finder(solutions), solutions)]
        if solutions and not any(found):  # As for code.
            answers = bool(config.needs_answers)
        chats = among(roles["problem"], CHAT_COLUMNS)
        has_reference = "answer" in roles or roles.get("solution") != chats
        if chats and has_reference and "completion" not in roles:
            columns = replace(source.columns, problem=chats[0], completion=chats[0])
            config = replace(config, dataset=replace(source, columns=columns))
    return inputs.load_rows(config, None, answers=answers)


def _score(job: Job, read: Sequence[tuple[Row, Trace]], tools: Tools) -> tuple[list[dict], float]:
    """Add to credit.jsonl the traces that it lacks. Return its lines, and the seconds spent."""
    assigner = CreditAssigner(job.config.method)
    done = Journal(job.folder / "credit.jsonl", key=itemgetter("id"))
    estimator = job.folder.choices["estimator"]
    labelled = zip(*traces.label(read, job.config, tools.chat), strict=True)
    todo = [(label, trace) for label, trace in labelled if label["id"] not in done]
    start = time.perf_counter()
    for first in trange(0, len(todo), _SAVE_EVERY, desc="Scoring", unit="batch", disable=None):
        labels, batch = zip(*todo[first : first + _SAVE_EVERY], strict=True)
        credits = assigner.assign(batch, [1.0] * len(batch), tools)
        for credit, label in zip(credits, labels, strict=True):
            done.add(credit.record(**label, step=None, reward=None, estimator=estimator))
    return list(done.values()), time.perf_counter() - start


def _summary(records: Sequence[dict[str, Any]]) -> dict[str, Any]:
    fallbacks = Counter(record["fallback"] for record in records if record["fallback"])
    if fallbacks:
        log.warning("Some traces got uniform credit: %s.", inputs.counts(fallbacks))
    if missing := sum(record.get("no_solution", False) for record in records):
        log.warning("%d traces have no solution, and go by the answer alone.", missing)
    return {"traces": len(records), "fallbacks": dict(fallbacks), "no_solution": missing}
