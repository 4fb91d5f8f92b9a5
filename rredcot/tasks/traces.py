"""Given completions as traces, for the tasks that score without training."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rredcot.analysis.saved import SavedEngine
from rredcot.config.schema import Config
from rredcot.credit.estimators.base import Tools
from rredcot.credit.method import tokens_needed
from rredcot.credit.trace import Rollout, Trace
from rredcot.data.rows import Row
from rredcot.errors import RredcotError
from rredcot.evaluation.samples import stable_seed
from rredcot.grading.grader import shared_grader
from rredcot.models.chat import Chat
from rredcot.rollout.engine import Request

log = logging.getLogger(__name__)


def read_trace(row: Row, chat: Chat) -> Trace:
    """Use the row's token ids if they spell its completion under this model's tokenizer."""
    ids = row.extra.get("completion_ids")
    known = isinstance(ids, list) and all(
        type(i) is int and 0 <= i < len(chat.tokenizer) for i in ids
    )
    if not known or row.completion not in (None, chat.decode(ids or [])):
        if ids is not None:
            log.warning("The completion_ids of row %s are another tokenizer's; ignored.", row.id)
        ids = chat.encode(row.completion or "")
    rollout = Rollout(
        chat.prompt_ids(row.problem), ids or [], row.answer, row.solutions, row.problem
    )
    return Trace.read(rollout, chat)


def fitting(config: Config, rows: Sequence[Row], chat: Chat) -> list[Row]:
    """Return the rows whose trace and probes fit the model's context."""
    context = config.model.context_length()
    kept, overlong = list[Row](), list[Row]()
    for row in rows:
        trace = read_trace(row, chat)
        needed = tokens_needed(trace, list(config.estimator.queries(trace, chat)))
        (overlong if context and needed > context else kept).append(row)
    if not kept:
        raise RredcotError(
            f"No trace fits the model's context of {context} tokens with its probes. Set "
            "estimator.max_solution_tokens, or use a model with more context."
        )
    if overlong:
        names = ", ".join(row.id for row in overlong[:5])
        log.warning("Leaving out %d traces beyond the model's context: %s.", len(overlong), names)
    return kept


def with_completions(rows: Sequence[Row], tools: Tools) -> list[Row]:
    """Return the rows, with one completion sampled for each if none of them has one."""
    if any(map(has_completion, rows)):
        return list(rows)
    log.info("The rows have no completions, so one is sampled for each.")
    assert tools.engine is not None
    assert tools.max_tokens is not None
    requests = [
        Request(
            tools.chat.prompt_ids(row.problem), tools.max_tokens, stable_seed(tools.seed, row.id)
        )
        for row in rows
    ]
    sampled = dict(tools.engine.stream(requests, tools.sampling))
    return [replace(row, extra={"completion_ids": sampled[i].ids}) for i, row in enumerate(rows)]


def is_correct(trace: Trace, config: Config) -> bool:
    opened = trace.prefilled or config.grade.thinking_open
    grader = shared_grader(config.grade.timeout)
    return grader.grade("".join(trace.pieces), trace.rollout.answer, thinking_open=opened).correct


def open_tools(config: Config, chat: Chat, rows: Sequence[Row], store: Path) -> Tools:
    """Load the model. Its engine starts when first needed, and saves its rollouts in `store`."""
    horizon = getattr(config.estimator, "horizon", None) or config.trainer["max_completion_length"]
    prompt = max(len(chat.prompt_ids(row.problem)) for row in rows)
    context = config.model.context_length()
    samples = config.estimator.generates or not all(map(has_completion, rows))
    if samples and context and prompt + horizon > context:
        raise RredcotError(
            f"A prompt of {prompt} tokens and a completion of {horizon} exceed the model's context "
            f"of {context}. Set trainer.max_completion_length to {context - prompt} or less."
        )
    model = config.model.load()
    engine = SavedEngine(
        lambda: config.rollout.open(config.model, chat, prompt + horizon, lambda: model),
        store,
        config.model.fingerprint(),
    )
    return Tools(model, chat, engine, config.model.sampling, horizon, config.seed)


def has_completion(row: Row) -> bool:
    return row.completion is not None or "completion_ids" in row.extra
