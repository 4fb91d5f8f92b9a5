"""Given completions as traces, for the tasks that score without training."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rredcot.cli.config import Config
from rredcot.credit.assigner import tokens_needed
from rredcot.credit.estimators.base import Tools
from rredcot.credit.groups import attach_siblings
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
from rredcot.models.conversation import render
from rredcot.models.transcript import Transcript
from rredcot.rollout.engine import stable_seed
from rredcot.rollout.saved import SavedEngine

log = logging.getLogger(__name__)


def read_trace(row: Row, chat: Chat) -> Trace:
    """Use the row's token ids if they spell its completion under this model's tokenizer.

    A line of samples.jsonl has them in its `episode`, and one of credit.jsonl beside its `spans`.
    """
    episode = row.extra.get("episode")
    stored = episode if isinstance(episode, dict) else row.extra
    messages = stored.get("messages") if stored is episode else None
    text = Transcript.of(messages or ()) or _text(row)
    tools = unpacked(row.extra.get("tools"))
    if tools and isinstance(tools, list) and isinstance(text, Transcript):
        chat = chat.with_template_kwargs(tools=chat.control.escape(tools))
    prompt_ids = chat.prompt_ids(row, stored.get("reset_text") or "")
    rollout = Rollout(prompt_ids, [], row.answer, row.solutions, row.problem)
    rollout = replace(rollout, other_answers=row.other_answers)

    ids = stored.get("completion_ids")
    if isinstance(ids, list) and all(type(i) is int and 0 <= i < len(chat.tokenizer) for i in ids):
        mask = stored.get("mask") if stored is episode else _mask_in(stored.get("spans"))
        trace = Trace.read(replace(rollout, completion_ids=ids, mask=mask), chat)
        last = trace.turns[-1]
        if _text(row) in (None, chat.decode(ids), chat.decode(ids[last.start : last.stop])):
            return trace
    if ids is not None:
        log.warning("The completion_ids of row %s are another tokenizer's; ignored.", row.id)
    if isinstance(text, Transcript):
        ids, mask = render(chat, text.messages)
        return Trace.read(replace(rollout, completion_ids=ids, mask=mask), chat)
    return Trace.read(replace(rollout, completion_ids=chat.encode_completion(text or "")), chat)


def _mask_in(spans: Any) -> list[int] | None:
    """Return the mask that a credit line's `spans` stand for, if they have any observation."""
    is_stored = isinstance(spans, list) and all(type(s) is list and len(s) == 3 for s in spans)
    if not is_stored or all(kind != "observation" for kind, _, _ in spans):
        return None
    return [int(kind != "observation") for kind, start, end in spans for _ in range(start, end)]


def read_fitting(
    config: Config, rows: Sequence[Row], chat: Chat, *, by_steps: bool = False
) -> list[tuple[Row, Trace]]:
    """Return the rows whose trace and probes fit the model's context, each with its trace."""
    context = config.model.context_length()
    kept, overlong = list[tuple[Row, Trace]](), list[str]()
    for row in rows:
        row = replace(row, completion=None) if by_steps else row
        trace = read_trace(row, chat)
        if row.completion is None:
            first_error_of(row)  # A bad label stops the run before the model loads.
        if by_steps:
            trace = Trace.read(all_thinking(trace.rollout), chat).cut_at(
                _step_boundaries(row, trace, chat)
            )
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
        names = ", ".join(overlong[:5])
        log.warning("Leaving out %d traces beyond the model's context: %s.", len(overlong), names)
    return kept


def with_completions(
    read: Sequence[tuple[Row, Trace]],
    tools: Tools,
    samples: int = 1,
    environment: Environment | None = None,
    rate: Rate | None = None,
) -> list[tuple[Row, Trace]]:
    """Return the traces, or `samples` new ones for each row if none of them has a completion."""
    if any(has_completion(row) for row, _ in read):
        return list(read)
    log.info("The rows have no completions, so the model samples %d for each.", samples)
    assert tools.engine is not None
    assert tools.max_tokens is not None
    asked = [
        (replace(row, id=f"{row.id}/{k + 1}") if samples > 1 else row, trace.rollout)
        for row, trace in read
        for k in range(samples)
    ]
    originals = [row for row, _ in read for _ in range(samples)]  # A prompt may show the row's id.
    seeds = [stable_seed(tools.seed, row.id) for row, _ in asked]
    starts, limits = list(map(Start, originals, seeds)), (tools.sampling, tools.max_tokens)
    sampled = {}
    for index, episode in play(starts, tools.engine, tools.chat, *limits, environment):
        if episode.reset_failed:
            continue
        row, rollout = asked[index]
        rollout = replace(
            rollout,
            prompt_ids=episode.prompt_ids,
            completion_ids=episode.completion_ids,
            mask=episode.mask if environment else None,
            reward=rate(originals[index], episode) if rate else None,
        )
        sampled[index] = row, Trace.read(rollout, tools.chat)
    if lost := len(asked) - len(sampled):
        log.warning("Leaving out %d episodes whose reset failed.", lost)
    return [sampled[index] for index in sorted(sampled)]


def label(
    read: Sequence[tuple[Row, Trace]], config: Config, chat: Chat, *, is_rated: bool = False
) -> tuple[list[dict[str, Any]], list[Trace]]:
    """Return the labels for the traces' records, and the traces with verdicts and siblings.

    Unless the run's reward has rated them, a right trace has a reward of 1 and a wrong one of 0.
    """
    labels, graded = [], []
    for row, trace in read:
        grading = asdict(config.grade)
        correct = bool(row.answer) and trace.is_correct(verifier=config.verifier, **grading)
        reward = trace.rollout.reward if is_rated else float(correct)
        rollout = replace(trace.rollout, correct=correct, reward=reward)
        graded.append(replace(trace, rollout=rollout))
        known: dict[str, Any] = {"id": row.id, "correct": correct if row.answer else None}
        if row.completion is None and (error := first_error_of(row)) is not None:
            span = _step_starts(row, trace, chat)[error : error + 2] if error >= 0 else None
            known |= {"first_error": error, "error_span": span}
        labels.append(known)
    return labels, attach_siblings(
        graded, [1.0] * len(graded), lambda _: True, Ranks(), config.verifier
    )


def _text(row: Row) -> str | None:
    steps = steps_of(row) if row.completion is None else None
    return SEPARATOR.join(steps) if steps else row.completion


def _step_starts(row: Row, trace: Trace, chat: Chat) -> list[int]:
    """Return the token at which each step begins, and then the end."""
    steps, text = steps_of(row) or [], "".join(trace.pieces)
    if text != SEPARATOR.join(steps):  # The tokenizer normalises text, which moves the offsets.
        steps = ["".join(chat.pieces(chat.encode_completion(step))) for step in steps]
    return [*tokens_at(trace.pieces, offsets(steps)), len(trace.pieces)]


def _step_boundaries(row: Row, trace: Trace, chat: Chat) -> list[int]:
    boundaries = _step_starts(row, trace, chat)
    if sorted(set(boundaries)) != boundaries:
        raise RredcotError(f"A step of row {row.id} has no token of its own. Join it to the next.")
    return boundaries


def open_tools(config: Config, chat: Chat, read: Sequence[tuple[Row, Trace]], store: Path) -> Tools:
    """Load the model. Its engine starts when first needed, and saves its rollouts in `store`."""
    horizon = getattr(config.estimator, "horizon", None) or config.trainer["max_completion_length"]
    prompt = max(len(trace.rollout.prompt_ids) for _, trace in read)
    context = config.model.context_length()
    samples = config.estimator.generates or not all(has_completion(row) for row, _ in read)
    if samples and context and prompt + horizon > context:
        raise RredcotError(
            f"A prompt of {prompt} tokens and a completion of {horizon} exceed the model's context "
            f"of {context}. Set trainer.max_completion_length to {context - prompt} or less."
        )
    model = config.model.load()
    engine = SavedEngine(
        lambda: config.rollout.open(config.model, chat, prompt + horizon, lambda: model),
        store,
        config.model.fingerprint() + "".join(chat.stop_strings),
    )
    return Tools(
        model, chat, engine, config.model.sampling, horizon, config.seed, verifier=config.verifier
    )


def has_completion(row: Row) -> bool:
    return _text(row) is not None or "completion_ids" in row.extra
