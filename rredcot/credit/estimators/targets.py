"""An answer or a solution as the target of a probe, and the value that its score gives."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from rredcot.credit.scoring.probes import Probe
from rredcot.credit.trace import Trace
from rredcot.models.chat import Chat
from rredcot.models.conversation import render
from rredcot.models.transcript import Transcript


@lru_cache(maxsize=1024)
def answer_probe(chat: Chat, answer: str, in_tags: bool) -> Probe:
    """The closing delimiter is part of the target, or else `1` would be a prefix of `12`."""
    cue = (chat.cues.close_thinking if in_tags else "") + chat.cues.answer
    return Probe(*chat.encode_parts(cue, chat.escape(answer) + chat.cues.answer_end))


@lru_cache(maxsize=1024)
def solution_probe(chat: Chat, solution: str) -> Probe:
    return Probe(*chat.encode_parts(chat.cues.solution, chat.escape(solution)))


def transcript_probe(chat: Chat, solution: Transcript, in_tags: bool) -> tuple[Probe, list[int]]:
    """Return the probe for a solution that calls tools, and where in its target they reply.

    The target is the rest of the model's turn and the turns after it, in its own chat template.
    """
    ids, mask = render(chat, solution.messages)
    cue, tag = chat.cues.solution, list(chat.open_tag_ids)
    first_turn = chat.decode(ids[: mask.index(0)] if 0 in mask else ids)
    if in_tags and ids[: len(tag)] == tag:  # The trace's own thinking is open already.
        ids, mask = ids[len(tag) :], mask[len(tag) :]
    elif in_tags and chat.tags.close not in first_turn:
        cue = chat.cues.close_thinking + cue
    while not mask[-1]:  # A last reply leads to nothing that is scored.
        del ids[-1], mask[-1]
    return Probe(tuple(chat.encode(cue)), tuple(ids)), [i for i, own in enumerate(mask) if not own]


def log_value(token_logps: np.ndarray, mean: bool) -> np.ndarray:
    """Sum or average over the target: (T+1, tokens) → (T+1,)."""
    total = token_logps.sum(axis=1, dtype=np.float32).astype(np.float64)
    return total / token_logps.shape[1] if mean else total


def rounding(probe: Probe, per_token: float, mean: bool) -> float:
    """Return the error of a difference of two values. Those of their tokens are independent."""
    return per_token * len(probe.target_ids) ** (-0.5 if mean else 0.5)


def describe(probe: Probe, token_logps: np.ndarray, opening: Sequence[int] = ()) -> dict[str, list]:
    """Return what is needed to check a probe by hand."""
    found = {"cue_ids": list(probe.cue_ids), "target_ids": list(probe.target_ids)}
    opened = {"opening_ids": list(opening)} if opening else {}
    return found | opened | {"logp": log_value(token_logps, mean=False).tolist()}


def describe_lead_ins(trace: Trace, opening: tuple[int, ...] = ()) -> dict[str, list]:
    """In a conversation, checking a probe by hand also takes each boundary's lead-in."""
    if len(trace.turns) == 1:
        return {}
    return {"lead_in_ids": [list(ids) for ids in trace.lead_ins(opening)]}
