"""From rows to graded traces, for the tasks that score without training."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rredcot.cli import inputs, verdicts
from rredcot.cli.config import Config
from rredcot.credit.assigner import attach_siblings, tokens_needed
from rredcot.credit.estimators.base import Tools
from rredcot.credit.ranks import Ranks
from rredcot.credit.rollout import Rollout, all_thinking
from rredcot.credit.trace import Trace, tokens_at
from rredcot.data.cells import unpacked
from rredcot.data.rows import Row
from rredcot.data.steps import SEPARATOR, first_error_of, offsets, steps_of
from rredcot.environments.environment import Environment
from rredcot.environments.episodes import Start, play
from rredcot.errors import RredcotError
from rredcot.evaluation.evaluate import Rate
from rredcot.models.chat import Chat
from rredcot.models.transcript import Transcript, render
from rredcot.rollout.engine import stable_seed
from rredcot.rollout.saved import SavedEngine

log = logging.getLogger(__name__)

RowTraces = Sequence[tuple[Row, Trace]]


def read_trace(row: Row, chat: Chat) -> Trace:
    """Return the row's completion as a trace, which is empty if it has none.

    Stored token ids are used if they spell the completion under this model's tokenizer. A line of
    samples.jsonl has them in its `episode`, and one of credit.jsonl beside its `spans`.
    """
    stored: Any = row.extra.get("episode")
    if not isinstance(stored, dict):
        stored = {**row.extra, "messages": None, "mask": _mask_of(row.extra.get("spans"))}
    text = Transcript.of(stored.get("messages") or ()) or _text(row)
    tools = unpacked(row.extra.get("tools"))
    if tools and isinstance(tools, list) and isinstance(text, Transcript):
        chat = chat.with_template_kwargs(tools=chat.control.escape(tools))
    prompt = chat.prompt_ids(row, stored.get("reset_text") or "")

    def read(ids: list[int], mask: list[int] | None = None) -> Trace:
        rollout = Rollout(prompt, ids, row.answer, row.solutions, row.problem)
        return Trace.read(replace(rollout, mask=mask, other_answers=row.other_answers), chat)

    ids = stored.get("completion_ids")
    if isinstance(ids, list) and all(type(i) is int and 0 <= i < len(chat.tokenizer) for i in ids):
        trace = read(ids, stored.get("mask"))
        last = trace.turns[-1]  # An episode's `completion` is its last turn.
        if _text(row) in (None, chat.decode(ids), chat.decode(ids[last.start : last.stop])):
            return trace
    if ids is not None:
        log.warning("The completion_ids of row %s are another tokenizer's; ignored.", row.id)
    if isinstance(text, Transcript):
        return read(*render(chat, text.messages))
    return read(chat.encode_completion(text or ""))


def _mask_of(spans: Any) -> list[int] | None:
    """Return the mask that a credit line's `spans` stand for, if they have any observation."""
    try:
        mask = [int(kind != "observation") for kind, start, end in spans for _ in range(start, end)]
    except (TypeError, ValueError):  # The column is missing, or is one of the user's own.
        return None
    return None if all(mask) else mask


def read_fitting(
    config: Config, rows: Sequence[Row], chat: Chat, *, by_steps: bool = False
) -> RowTraces:
    """Return the rows whose trace and probes fit the model's context, each with its trace.

    With `by_steps`, a row's `steps` are its completion and its segments, and are all thinking.
    """
    context = config.model.context_length()
    kept, overlong = [], []
    for row in rows:
        if by_steps:
            row = replace(row, completion=None)
        if row.completion is None:
            first_error_of(row)  # A bad label stops the run before the model loads.
        trace = read_trace(row, chat)
        if by_steps:
            starts = _step_starts(row, trace, chat)
            if sorted(set(starts)) != starts:
                raise RredcotError(f"A step of row {row.id} has no token. Join it to the next.")
            trace = Trace.read(all_thinking(trace.rollout), chat).cut_at(starts)
        if context and tokens_needed(config.estimator, trace, chat) > context:
            overlong.append(row.id)
        else:
            kept.append((row, trace))
    if not kept:
        raise RredcotError(
            f"No trace fits the model's context of {context} tokens with its probes. Set "
            "estimator.max_solution_tokens, or use a model with more context."
        )
    if overlong:
        log.warning(
            f"Leaving out {len(overlong)} traces beyond the context, such as {overlong[0]}."
        )
    return kept


def open_tools(config: Config, chat: Chat, read: RowTraces, store: Path) -> Tools:
    """Load the model. Its engine starts when first needed, and saves its rollouts in `store`."""
    horizon = getattr(config.estimator, "horizon", None) or config.trainer["max_completion_length"]
    prompt = max(len(trace.rollout.prompt_ids) for _, trace in read)
    if config.estimator.generates or not all(has_completion(row) for row, _ in read):
        inputs.check_context(config, prompt, horizon, "trainer.max_completion_length")
    model = config.model.load()
    engine = SavedEngine(
        lambda: config.rollout.open(config.model, chat, prompt + horizon, lambda: model),
        store,
        config.model.fingerprint() + "".join(chat.stop_strings),
    )
    return Tools(
        model, chat, engine, config.model.sampling, horizon, config.seed, verifier=config.verifier
    )


def with_completions(
    read: RowTraces,
    tools: Tools,
    samples: int = 1,
    environment: Environment | None = None,
    rate: Rate | None = None,
) -> RowTraces:
    """Return the traces, or `samples` new ones for each row if none of them has a completion."""
    if any(has_completion(row) for row, _ in read):
        return read
    log.info("The rows have no completions, so the model samples %d for each.", samples)
    engine, chat, limit = tools.engine, tools.chat, tools.max_tokens
    assert engine
    assert limit
    asked = [
        (row, trace, f"{row.id}/{k + 1}" if samples > 1 else row.id)
        for row, trace in read
        for k in range(samples)
    ]
    starts = [Start(row, stable_seed(tools.seed, name)) for row, _, name in asked]
    sampled = {}
    for index, episode in play(starts, engine, chat, tools.sampling, limit, environment):
        row, empty, name = asked[index]
        if episode.reset_failed:
            log.warning("Leaving out the episode %s, whose reset failed.", name)
            continue
        rollout = replace(
            empty.rollout,
            prompt_ids=episode.prompt_ids,
            completion_ids=episode.completion_ids,
            mask=episode.mask if environment else None,
            reward=rate(row, episode) if rate else None,
        )
        sampled[index] = replace(row, id=name), Trace.read(rollout, chat)
    return [sampled[index] for index in sorted(sampled)]


def label(
    read: RowTraces, config: Config, chat: Chat, *, is_rated: bool = False
) -> tuple[list[dict[str, Any]], list[Trace]]:
    """Return the labels for the traces' records, and the traces with verdicts and siblings.

    Unless the run's reward has rated them, a right trace has a reward of 1 and a wrong one of 0.
    """
    labels, graded, grading = [], [], asdict(config.grade)
    is_right = verdicts.by_judges(verdicts.own_judges(config), config, chat)
    for row, trace in read:
        correct = is_right(row, trace)
        if correct is None and row.answer:
            correct = trace.is_correct(verifier=config.verifier, **grading)
        reward = trace.rollout.reward if is_rated else float(bool(correct))
        rollout = replace(trace.rollout, correct=bool(correct), reward=reward)
        graded.append(replace(trace, rollout=rollout))
        known: dict[str, Any] = {"id": row.id, "correct": correct}
        if row.completion is None and (error := first_error_of(row)) is not None:
            span = _step_starts(row, trace, chat)[error : error + 2] if error >= 0 else None
            known |= {"first_error": error, "error_span": span}
        labels.append(known)
    return labels, attach_siblings(
        graded, [1.0] * len(graded), lambda _: True, Ranks(), config.verifier
    )


def has_completion(row: Row) -> bool:
    return _text(row) is not None or "completion_ids" in row.extra


def _text(row: Row) -> str | None:
    steps = steps_of(row) if row.completion is None else None
    return SEPARATOR.join(steps) if steps else row.completion


def _step_starts(row: Row, trace: Trace, chat: Chat) -> list[int]:
    """Return the token at which each step begins, and then the end."""
    steps, text = steps_of(row) or [], "".join(trace.pieces)
    if text != SEPARATOR.join(steps):  # The tokenizer normalises text, which moves the offsets.
        steps = ["".join(chat.pieces(chat.encode_completion(step))) for step in steps]
    return [*tokens_at(trace.pieces, offsets(steps)), len(trace.pieces)]
