import pytest

from rredcot import Cues, Rollout
from rredcot.credit.trace import Trace
from rredcot.grading.extract import extract_answer
from rredcot.grading.rewards import Verifier
from rredcot.models.chat import Chat
from tests import tiny
from tests.training.rigs import END, trained

HARMONY = "<|channel|>analysis<|message|>", "<|end|><|start|>assistant<|channel|>final<|message|>"


@pytest.mark.parametrize(
    ("template", "own", "tags"),
    [
        ("qwen3", None, ("<think>", "</think>")),
        ("mistral_medium_3_5", None, ("[THINK]", "[/THINK]")),
        ("gptoss", None, HARMONY),
        ("gemma4", None, ("<|channel>thought", "<channel|>")),
        (None, ("<plan>", "</plan>"), ("<plan>", "</plan>")),
    ],
)
def test_a_box_counts_only_after_the_models_own_thinking(template, own, tags):
    chat, thinking = Chat(tiny.tokenizer(template), cues=Cues(think_tags=own)), "So \\boxed{5}\n"

    def read(text):
        return Trace.read(Rollout([5], chat.encode(text), "5"), chat)

    assert not read(tags[0] + thinking).is_correct()
    whole = read(f"{tags[0]}{thinking}{tags[1]}\\boxed{{5}}")
    assert whole.is_correct()
    assert (whole.segments, whole.in_tags) == ([tags[0] + thinking], True)
    assert chat.cues.close_thinking.strip() == tags[1]
    if own is None:  # Known tags need no model.
        assert extract_answer(tags[0] + thinking) is None


def test_the_verifier_in_a_trainer_knows_the_tags(tmp_path):
    texts = ["<plan>\\boxed{5}", "<plan>a</plan>\\boxed{5}", "<plan>a</plan>6", "<plan>"]
    rollouts, cues = (
        {"2+3?": [(t + END, None) for t in texts]},
        Cues(think_tags=("<plan>", "</plan>")),
    )
    trainer = trained(tmp_path, rollouts=rollouts, reward=Verifier(), cues=cues)
    assert [credit.advantage > 0 for credit in trainer.credits] == [False, True, False, False]
