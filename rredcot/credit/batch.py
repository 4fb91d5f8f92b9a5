"""The credit of a batch of grouped rollouts: the call that every trainer and task makes."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rredcot.credit import statistics
from rredcot.credit.estimators.base import Estimate, Tools
from rredcot.credit.method import Method
from rredcot.credit.ranks import Ranks
from rredcot.credit.result import Credit
from rredcot.credit.trace import Rollout, Sibling, Trace
from rredcot.errors import RredcotError
from rredcot.grading.grader import Grader
from rredcot.grading.references import as_answer, as_texts
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.chat import Chat, Cues


@dataclass(frozen=True)
class Redistribution:
    """`credits` are in the order of the rollouts. `statistics` cover those of all ranks."""

    credits: list[Credit]
    statistics: dict[str, float]

    @property
    def advantages(self) -> list[np.ndarray]:
        """For each rollout, the advantage of each of its completion's tokens."""
        return [credit.per_token() for credit in self.credits]


def redistribute(
    model: Any,
    tokenizer: Any,
    rollouts: Sequence[Rollout | Trace],
    advantages: Sequence[float] | None = None,
    *,
    method: Method | None = None,
    cues: Cues | None = None,
    **options: Any,
) -> Redistribution:
    """Turn one advantage for each rollout, by default 1, into one for each of its tokens.

    Only rollouts whose advantage can use it are scored. `options` are further fields of `Tools`:
    `ranks` where there are several processes, which must all call this together, and a way to
    sample for `mc`. `tokenizer` may be a `Chat`, and a rollout a `Trace` that is read already.
    """
    method = method or Method()
    given = [1.0] * len(rollouts) if advantages is None else [float(a) for a in advantages]
    if len(given) != len(rollouts) or not np.isfinite(given).all():
        raise RredcotError(f"Give one finite advantage for each of the {len(rollouts)} rollouts.")
    chat = tokenizer
    if not isinstance(chat, Chat):
        chat = Chat(tokenizer, cues=cues, eos_ids=model.generation_config.eos_token_id)
    tools = Tools(model, chat, **options)
    traces = [r if isinstance(r, Trace) else read(r, chat) for r in rollouts]
    pending = method.redistributes and tools.ranks.any(any(t.estimate is None for t in traces))

    unused = Estimate(fallback="zero_advantage" if method.redistributes else "no_estimator")
    for trace, advantage in zip(traces, given, strict=True):
        if not method.can_use(advantage) and not (trace.estimate and trace.estimate.fallback):
            trace.estimate = unused
    if pending:
        estimate(traces, method, tools)
    credits = [
        method.assign(t, t.estimate or unused, a) for t, a in zip(traces, given, strict=True)
    ]
    if not method.redistributes:
        return Redistribution(credits, {})
    summaries = tools.ranks.gather([statistics.summarise(credit) for credit in credits])
    return Redistribution(credits, statistics.metrics(summaries))


def estimate(
    traces: Sequence[Trace], method: Method, tools: Tools, *, final_answer: bool = False
) -> None:
    """Give an `estimate` to the traces that have none."""
    from rredcot.credit.scoring.scorer import Scorer

    if method.estimator.wants_peers:
        add_siblings(traces, tools.ranks, tools.verifier or Grader())
    todo = [trace for trace in traces if trace.estimate is None]
    scorer = Scorer(
        tools.model, method.token_budget, tools.ranks.any if tools.ranks.sharded else bool
    )
    with _counting_tokens(tools.model) as counts:
        estimates = method.estimate(todo, scorer, tools, final_answer=final_answer)
    for trace, found in zip(todo, estimates, strict=True):
        trace.estimate, trace.cost = found, sum(counts) / len(todo)


def add_siblings(traces: Sequence[Trace], ranks: Ranks, verifier: BaseVerifier) -> None:
    """Show each rollout the others of its group, from all ranks, unless it has been shown some."""
    mine = [
        (_group(t.rollout), (ranks.index, i), _as_sibling(t, verifier))
        for i, t in enumerate(traces)
    ]
    groups = defaultdict(list)
    for group, place, sibling in ranks.gather(mine):
        thinking = sibling.completion_ids[: sibling.thinking] if sibling.correct else ()
        groups[group].append((place, sibling, thinking))
    for trace, (group, own, me) in zip(traces, mine, strict=True):
        rollout = trace.rollout
        if rollout.siblings:
            continue
        others = tuple(sibling for place, sibling, _ in groups[group] if place != own)
        peers = tuple(ids for place, _, ids in groups[group] if ids and place != own)
        trace.rollout = replace(
            rollout, correct=me.correct, siblings=others, peers=rollout.peers or peers
        )


def read(rollout: Rollout, chat: Chat) -> Trace:
    """Ids may come as arrays or tensors, an answer as a number, and one solution as a text."""
    plain = replace(
        rollout,
        prompt_ids=list(map(int, rollout.prompt_ids)),
        completion_ids=list(map(int, rollout.completion_ids)),
        answer=as_answer(rollout.answer),
        other_answers=as_texts(rollout.other_answers, "other answer"),
        solutions=as_texts(rollout.solutions),
        mask=None if rollout.mask is None else list(map(int, rollout.mask)),
    )
    if plain.mask is not None and len(plain.mask) != len(plain.completion_ids):
        raise RredcotError("A rollout's mask needs a 0 or 1 for each of its completion's tokens.")
    return Trace.read(plain, chat)


def _group(rollout: Rollout) -> Hashable:
    return tuple(rollout.prompt_ids) if rollout.group is None else rollout.group


def _as_sibling(trace: Trace, verifier: BaseVerifier) -> Sibling:
    rollout = trace.rollout
    correct = trace.is_correct(verifier=verifier) if rollout.correct is None else rollout.correct
    return Sibling(tuple(rollout.completion_ids), trace.thinking, correct)


@contextmanager
def _counting_tokens(model: Any) -> Iterator[list[int]]:
    """Yield a list that gets the number of tokens in each forward call."""
    counts: list[int] = []
    embeddings = model.get_input_embeddings()
    with embeddings.register_forward_pre_hook(lambda _, inputs: counts.append(inputs[0].numel())):
        yield counts
