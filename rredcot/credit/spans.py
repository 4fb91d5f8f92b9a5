"""Which tokens of a completion are thinking, action, observation and answer."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, groupby
from typing import get_args

from rredcot.credit.rollout import Rollout, Span, SpanKind
from rredcot.errors import RredcotError
from rredcot.models.thinking import KNOWN, Tags, last_close

# How the chat templates of Qwen, Mistral, Llama, DeepSeek and gpt-oss begin a call of a tool,
# and how models do that write it as a block of JSON.
_CALL = re.compile(
    r"<tool_call>|\[TOOL_CALLS\]|<\|python_tag\|>|<\uff5ctool▁calls▁begin\uff5c>|<\|channel\|>commentary"
    r'|```json\s*\{\s*"name"'
)


def find_spans(rollout: Rollout, pieces: Sequence[str], tags: Tags) -> tuple[tuple[Span, ...], int]:
    """Return the rollout's spans, and how many of its `pieces` come before the answer."""
    if rollout.mask is not None and len(rollout.mask) != len(rollout.completion_ids):
        raise RredcotError("A rollout's mask needs a 0 or 1 for each of its completion's tokens.")
    spans = _given_spans(rollout) if rollout.spans else _spans_by_tags(rollout, pieces, tags)
    answer_starts = [span.start for span in spans if span.kind == "answer"]
    return spans, min([*answer_starts, len(pieces)])


def find_turns(spans: Sequence[Span]) -> list[range]:
    """Return the tokens of each of the model's turns. There is at least one.

    >>> find_turns([Span("thinking", 0, 2), Span("observation", 2, 5), Span("answer", 5, 6)])
    [range(0, 2), range(5, 6)]
    """
    turns = []
    for is_observation, run in groupby(spans, key=lambda span: span.kind == "observation"):
        parts = list(run)
        if not is_observation:
            turns.append(range(parts[0].start, parts[-1].end))
    return turns or [range(0)]


def thinking_length(pieces: Sequence[str], tags: Tags = KNOWN[0]) -> int:
    r"""Count the tokens before the last `</think>`, or else before the last box's line.

    Unlike an answer's box, this one may be cut off or empty: the thinking has ended all the same.

    >>> thinking_length(["a", "\n", "so ", "\\boxed{", "1}"])
    2
    """
    text = "".join(pieces)
    closing = last_close(text, tags)
    if closing:
        return tokens_at(pieces, [closing.start])[0] if closing.is_final else len(pieces)
    box = text.rfind("\\boxed{")
    if box < 0:
        return len(pieces)
    return tokens_at(pieces, [text.rfind("\n", 0, box) + 1])[0]


def tokens_at(pieces: Sequence[str], offsets: Sequence[int]) -> list[int]:
    """Return the index of the token that holds each character offset.

    >>> tokens_at(["ab", "cd"], [0, 1, 2])
    [0, 0, 1]
    """
    ends = list(accumulate(map(len, pieces)))
    indices = [bisect_right(ends, offset) for offset in offsets]
    for i, offset in enumerate(offsets):
        # A character of several tokens has its text on the last, but begins at the first.
        while indices[i] and not pieces[indices[i] - 1] and ends[indices[i] - 1] == offset:
            indices[i] -= 1
    return indices


def _spans_by_tags(rollout: Rollout, pieces: Sequence[str], tags: Tags) -> tuple[Span, ...]:
    """Each of the model's turns is thinking and then an action, or in the last turn the answer."""
    runs = _runs(rollout)
    last_turn = max((i for i, run in enumerate(runs) if run.kind != "observation"), default=None)
    spans = []
    for i, run in enumerate(runs):
        if run.kind == "observation":
            spans.append(run)
            continue
        turn = pieces[run.start : run.end]
        rest: SpanKind = "answer" if i == last_turn else "action"
        if i != last_turn:
            length = _before_action(turn, tags)
        elif rollout.mask is None:
            length = thinking_length(turn, tags)
        else:  # The last turn may end in a call that got no reply.
            length = min(thinking_length(turn, tags), _before_action(turn, tags))
        middle = run.start + length
        spans += [Span("thinking", run.start, middle), Span(rest, middle, run.end)]
    return tuple(span for span in spans if span.start < span.end)


def _runs(rollout: Rollout) -> list[Span]:
    """Return the observations, and the turns between them as if they were all thinking."""
    if rollout.mask is None:
        return [Span("thinking", 0, len(rollout.completion_ids))]
    runs, start = [], 0
    for is_own, tokens in groupby(rollout.mask, key=bool):
        end = start + len(list(tokens))
        runs.append(Span("thinking" if is_own else "observation", start, end))
        start = end
    return runs


def _before_action(turn: Sequence[str], tags: Tags) -> int:
    """Count a turn's tokens before the end of its thinking, or else before its call of a tool."""
    text = "".join(turn)
    closing, call = last_close(text, tags), _CALL.search(text)
    if closing:
        return tokens_at(turn, [closing.start])[0]
    return tokens_at(turn, [call.start()])[0] if call else len(turn)


def _given_spans(rollout: Rollout) -> tuple[Span, ...]:
    spans = tuple(Span(kind, int(start), int(end)) for kind, start, end in rollout.spans)
    starts, ends = [span.start for span in spans], [span.end for span in spans]
    end_to_end = [*starts, len(rollout.completion_ids)] == [0, *ends] and starts == sorted(starts)
    if not end_to_end or any(span.kind not in get_args(SpanKind) for span in spans):
        raise RredcotError(
            f"A rollout's spans are {rollout.spans!r:.120}. Give (kind, start, end) for all its "
            f"{len(rollout.completion_ids)} tokens, in order, with the kinds "
            f"{', '.join(get_args(SpanKind))}."
        )
    own = [span.kind != "observation" for span in spans for _ in range(span.start, span.end)]
    if rollout.mask is not None and list(map(bool, rollout.mask)) != own:
        raise RredcotError("A rollout's mask must be 0 at its observations alone. Give only one.")
    return spans
