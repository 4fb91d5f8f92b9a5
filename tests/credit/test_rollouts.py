"""The forms in which rollouts come, and the spans that they are read as."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
import torch

from rredcot import Method, PaddedRollouts, Rollout, RredcotError, compute_credit, redistribute
from rredcot.credit.assigner import attach_siblings
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.ranks import Ranks
from rredcot.credit.segmenters import Fixed
from rredcot.credit.trace import Trace
from rredcot.grading.extract import after_thinking
from rredcot.grading.grader import Grader
from rredcot.models.chat import Chat
from tests import tiny

MODEL, TOKENIZER = tiny.model(), tiny.tokenizer()
CHAT = Chat(TOKENIZER)
ROLLOUTS = [
    Rollout(CHAT.encode(prompt), CHAT.encode(text), "5", ("It is 5.",))
    for prompt, text in [
        ("2+3?", "a 1\nb\nc\n\\boxed{5}"),
        ("What is 1 + 4?", "d\ne 2\n\\boxed{6}"),
    ]
]


def padded(rows, side):
    tensors = [torch.tensor(row) for row in rows]
    pad = torch.nn.utils.rnn.pad_sequence
    ones = [torch.ones_like(each) for each in tensors]
    return pad(tensors, True, TOKENIZER.pad_token_id, side), pad(ones, True, 0, side)


def as_padded(side="right", **more):
    prompt_ids, prompt_mask = padded([r.prompt_ids for r in ROLLOUTS], "left")
    completion_ids, completion_mask = padded([r.completion_ids for r in ROLLOUTS], side)
    tensors = {"prompt_ids": prompt_ids, "prompt_mask": prompt_mask}
    tensors |= {"completion_ids": completion_ids, "completion_mask": completion_mask}
    return PaddedRollouts(**tensors | {"answers": [5, 5], "solutions": ["It is 5."] * 2} | more)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("by_token", [False, True])
def test_padded_tensors_give_the_credit_of_their_rollouts(side, by_token):
    batch, advantages = as_padded(side), torch.tensor([1.0, -2.0])
    loss_mask = batch.completion_mask.clone()
    loss_mask[0, 2] = 0
    rollouts = [replace(ROLLOUTS[0], mask=loss_mask[0]), ROLLOUTS[1]]
    wanted = redistribute(MODEL, TOKENIZER, rollouts, advantages).advantages
    given = advantages[:, None] * loss_mask if by_token else advantages
    found = redistribute(MODEL, TOKENIZER, replace(batch, loss_mask=loss_mask), given).padded
    assert not found[loss_mask == 0].any()
    for row, mask, each in zip(found, batch.completion_mask, wanted, strict=True):
        assert len(set(each.round(3))) > 2
        assert row[mask == 1].tolist() == pytest.approx(each.tolist(), abs=1e-5)


def test_padded_tensors_that_do_not_fit_are_refused():
    with pytest.raises(RredcotError, match="`answers` for each of the 2 rows"):
        as_padded(answers="55")
    with pytest.raises(RredcotError, match="`loss_mask` has the shape"):
        as_padded(loss_mask=torch.ones(2, 3))
    batch = as_padded()
    with pytest.raises(RredcotError, match="one value in each row"):
        redistribute(MODEL, TOKENIZER, batch, batch.completion_ids.float())


def test_padding_in_front_of_a_prompt_is_removed_or_else_refused(caplog):
    rollout = replace(ROLLOUTS[0], prompt_ids=[0, 0, 0, *ROLLOUTS[0].prompt_ids])
    found, wanted = (redistribute(MODEL, TOKENIZER, [r]).credits[0] for r in (rollout, ROLLOUTS[0]))
    assert found.delta.tolist() == wanted.delta.tolist()
    assert "Removed the padding in front of 1 prompts" in caplog.text
    tokenizer = tiny.tokenizer()
    tokenizer.bos_token = tokenizer.pad_token
    with pytest.raises(RredcotError, match="PaddedRollouts"):
        redistribute(MODEL, tokenizer, [rollout])


def test_a_trace_that_has_had_credit_gets_fresh_credit_and_stays_as_it_was():
    [first] = redistribute(MODEL, TOKENIZER, ROLLOUTS[:1]).credits
    record = first.record()
    method = Method(segmenter=Fixed(k=2), estimator=Reference(solution_weight=0))
    again, wanted = (
        redistribute(tiny.model(seed=1), TOKENIZER, [each], method=method).credits[0]
        for each in (first.trace, ROLLOUTS[0])
    )
    assert again.record() == wanted.record() != first.record() == record
    for frozen in first.trace, first.trace.rollout:
        with pytest.raises(FrozenInstanceError):
            frozen.anything = 0


def spans_of(*parts, **fields):
    """Read a conversation in which every second part is the environment's."""
    ids = [CHAT.encode(part) for part in parts]
    mask = [1 - i % 2 for i, part in enumerate(ids) for _ in part]
    flat = [token for part in ids for token in part]
    trace = Trace.read(Rollout([5], flat, "5", **{"mask": mask} | fields), CHAT)
    return trace, [(kind, "".join(trace.pieces[start:end])) for kind, start, end in trace.spans]


def test_a_conversation_is_thinking_action_observation_and_answer():
    trace, spans = spans_of(
        "a</think>add(2, 3)", "</think>\\boxed{5}", "So<tool_call>", "5", "b</think>5"
    )
    assert spans == [
        ("thinking", "a"),
        ("action", "</think>add(2, 3)"),
        ("observation", "</think>\\boxed{5}"),
        ("thinking", "So"),
        ("action", "<tool_call>"),
        ("observation", "5"),
        ("thinking", "b"),
        ("answer", "</think>5"),
    ]
    assert "".join(trace.pieces[trace.thinking :]) == "</think>5"


def test_given_spans_are_kept_and_their_observations_get_no_credit():
    ids = CHAT.encode("a\nb\nc\nd\n")
    spans = [("thinking", 0, 2), ("observation", 2, 4), ("thinking", 4, 7), ("answer", 7, 8)]
    [credit] = redistribute(MODEL, TOKENIZER, [Rollout([5], ids, "5", spans=spans)]).credits
    assert credit.segments == ["a\nb\n", "c\n", "d"]
    assert (credit.per_token() == 0).tolist() == [False] * 2 + [True] * 2 + [False] * 4
    for wrong in spans[1:], spans[:-1], [("musing", 0, 8)]:
        with pytest.raises(RredcotError, match="for all its 8 tokens"):
            redistribute(MODEL, TOKENIZER, [Rollout([5], ids, "5", spans=wrong)])


@pytest.mark.parametrize(
    "text", ["a</think>b\n</think>c", "a[/THINK]b</think>c", "a</think>b[/THINK]c"]
)
def test_credit_and_grading_end_the_thinking_at_the_same_tag(text):
    _, [_, (_, answer)] = spans_of(text)
    assert after_thinking(text, thinking_open=True) == ("c", True)
    assert answer in ("</think>c", "[/THINK]c")


@pytest.mark.parametrize(
    "tag", ["<think>", "<tool_call>", "</tool_call>", "<|channel|>", "<seed:think>"]
)
def test_subgoals_does_not_take_a_tags_brackets_for_operators(tag):
    tokenizer, method = tiny.tokenizer(think_tokens=False), Method.recommended()
    text = f"{tag}\nSo x < 5\n\\boxed{{5}}"
    credit = compute_credit(MODEL, tokenizer, "?", text, "5", "It is 5.", method=method)
    assert credit.segments == [f"{tag}\n", "So x < 5\n"]
    assert credit.delta[0] == 0 != credit.delta[1]


@pytest.mark.parametrize(("solutions", "groups_sent"), [(("It is 5.",), 0), ((), 1)])
def test_tokens_go_to_other_ranks_only_for_a_split_group_that_needs_them(solutions, groups_sent):
    """Rank 0 holds all of group 0 and a half of group 1. Rank 1 answers with a copy of that."""
    traces = [
        Trace.read(replace(ROLLOUTS[0], group=group, solutions=solutions), CHAT)
        for group in (0, 0, 1)
    ]
    sent = []

    def gather(mine):
        sent.append(mine)
        if len(sent) == 1:
            return [*mine, mine[2]._replace(place=(1, 0))]
        return [*mine, *(((1, 0), shown) for _, shown in mine)]

    needs = Method.recommended().estimator.needs_siblings
    found = attach_siblings(traces, np.ones(3), needs, Ranks(gather), Grader())
    assert [len(each) for each in sent] == [3, groups_sent]
    assert [len(trace.rollout.peers) for trace in found] == [groups_sent] * 3
