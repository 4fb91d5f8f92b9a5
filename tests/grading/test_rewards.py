import pickle

import pytest

from rredcot.errors import RredcotError
from rredcot.grading.rewards import OpenRs, Verifier


def chat(content, **more):
    return [{"role": "assistant", "content": content, **more}]


def test_verifier_reads_text_and_messages():
    completions = [
        r"\boxed{7}",
        chat(r"\boxed{8}"),
        r"\boxed{7}",
        chat(r"hm</think>\boxed{7}"),
        chat(r"\boxed{7}", reasoning_content="hm"),
        chat("", reasoning_content=r"\boxed{7}"),
    ]
    rewards = pickle.loads(pickle.dumps(Verifier()))(
        completions=completions,
        answer=[7] * 6,
        thinking_open=[False, False, True, True, True, True],
        prompts=None,
    )
    assert rewards == [1, 0, 0, 1, 1, 0]


@pytest.mark.parametrize("reward", [Verifier(), OpenRs()])
def test_every_call_logs_the_same_metrics(reward):
    logged = {}
    reward(
        completions=[r"\boxed{7}", r"\boxed{7}", r"\boxed{1}", "hm"],
        completion_ids=[[0]] * 4,
        answer=["7"] * 4,
        log_metric=logged.__setitem__,
    )
    assert logged == {"accuracy": 0.5, "grading/timeouts": 0, "grading/no_answer": 0.25}


@pytest.mark.parametrize(
    ("completion", "prefilled", "tokens", "expected"),
    [
        (r"hm</think>\boxed{7}", True, 0, 1 + 2 * 1.0),
        (r"<think>hm</think>\boxed{7}", False, 30, 1 + 2 * 0.875),
        (r"hm</think>\boxed{7}", True, 90, 1 + 2 * 0.5),
        (r"hm</think>\boxed{7}", True, 180, 1 + 2 * 0.5),
        (r"hm</think>\boxed{8}", True, 0, 1 + 2 * -0.5),
        (r"hm \boxed{7}", True, 45, 0 + 2 * -0.25),
        (r"a</think>b</think>\boxed{7}", True, 0, 0 + 2 * 1.0),
        (r"\boxed{7}", False, 0, 0 + 2 * 1.0),
    ],
)
def test_open_rs(completion, prefilled, tokens, expected):
    assert OpenRs(max_length=90)(
        completions=[completion],
        completion_ids=[[0] * tokens],
        answer=["7"],
        thinking_open=[prefilled],
    ) == pytest.approx([expected])


@pytest.mark.parametrize("gold", [None, " "])
def test_a_missing_gold_is_never_rewarded(gold):
    with pytest.raises(RredcotError, match="empty `answer`"):
        Verifier()(completions=[r"\boxed{None}"], answer=[gold])
