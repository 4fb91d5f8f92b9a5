"""Credit for every turn, through TRL's own tool loop and Qwen3's chat template."""

import json

import numpy as np
import pytest
import torch
from datasets import Dataset

from rredcot import Method, Rollout, RREDCoTTrainer, redistribute
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.segmenters import ByTurn, Fixed
from rredcot.grading.rewards import Verifier
from rredcot.models.chat import NEUTRAL_OPENING
from tests import oracles, tiny
from tests.training import rigs
from tests.training.rigs import END, assert_same, config, flat_gradient, watched

TOKENIZER = tiny.tokenizer("qwen3")
ANSWER_CUE, SOLUTION_CUE = (
    "\n</think>\n\nFinal answer:\n\\boxed{",
    "\n\nHere is the full solution.\n\n",
)


def encode(text):
    return TOKENIZER.encode(text, add_special_tokens=False)


def look_up(name: str) -> str:
    """Return a value.

    Args:
        name: Whose.
    """
    return {"a": "2", "b": "\\boxed{5}"}[name]


def calling(name):
    call = json.dumps({"name": "look_up", "arguments": {"name": name}})
    return f"<think>\nI need {name}.\nSo.\n</think>\n\n<tool_call>\n{call}\n</tool_call>{END}"


EPISODES = [
    [calling("a"), calling("b"), f"<think>\nAdd.\n</think>\n\n\\boxed{{5}}{END}"],
    [calling("c"), calling("b"), f"I give up.{END}"],
]


class Scripted(RREDCoTTrainer):
    turn = 0

    def _generate_single_turn(self, *args, **kwargs):
        self.turn += 1
        return [encode(episode[self.turn - 1]) for episode in EPISODES], None, None


def trained(folder, method):
    row = {"prompt": [{"role": "user", "content": "a + 3?"}], "answer": "5", "solution": "It is 5."}
    sizes = {"num_generations": 2, "per_device_train_batch_size": 2, "max_completion_length": 900}
    trainer = Scripted(
        tiny.model(),
        Verifier(),
        config(folder, max_steps=1, loss_type="grpo", **sizes),
        Dataset.from_list([row]),
        processing_class=tiny.tokenizer("qwen3"),
        tools=[look_up],
        method=method,
    )
    watched(trainer).train()
    return trainer


def value_of_next_turn(model, conversation):
    """R + v, if the model's next turn began with the neutral opening, by plain forward passes."""
    total = 0.0
    for cue, target in (ANSWER_CUE, "5}"), (SOLUTION_CUE, "It is 5."):
        whole, count = encode(cue + target), len(encode(target))
        prefix = conversation + encode("<think>") + encode(NEUTRAL_OPENING) + whole[:-count]
        total += oracles.logp(model, prefix, whole[-count:])
    return total


def test_each_turns_delta_runs_to_the_end_of_its_reply_and_gives_the_naive_gradient(tmp_path):
    trainer, model = trained(tmp_path, Method(segmenter=ByTurn())), tiny.model()
    assert [credit.trace.rollout.reward for credit in trainer.credits] == [1, 0]
    for credit, episode in zip(trainer.credits, EPISODES, strict=True):
        rollout = credit.trace.rollout
        prompt, ids, mask = list(rollout.prompt_ids), rollout.completion_ids, np.array(rollout.mask)
        assert TOKENIZER.decode(np.array(ids)[mask == 1]) == "".join(episode)
        starts = [0, *np.flatnonzero(np.diff(mask) == 1) + 1]
        for start in starts:
            assert TOKENIZER.decode(prompt + ids[:start]).endswith("<|im_start|>assistant\n")
        assert credit.boundaries[:3] == starts
        values = [value_of_next_turn(model, prompt + ids[:start]) for start in starts]
        assert credit.delta[:2] == pytest.approx(np.diff(values), abs=2e-3)

        weights = torch.tensor(credit.per_token())
        assert ((weights != 0).numpy() == mask).all()
        assert weights.sum() == pytest.approx(credit.advantage * mask.sum())
        logits = model(torch.tensor([prompt + ids])).logits[0, len(prompt) - 1 : -1]
        logps = logits.log_softmax(-1)[range(len(ids)), ids]
        (-(weights * logps).sum() / mask.sum() / len(EPISODES)).backward()
    assert_same(trainer.gradients[0], flat_gradient(model))
    assert trainer.state.log_history[0]["credit/coverage"] > 0.9


def test_a_finer_segmenter_cuts_the_thinking_and_no_call_and_its_lines_can_be_checked(tmp_path):
    trainer, model = trained(tmp_path, Method(segmenter=Fixed(k=8))), tiny.model()
    right = trainer.credits[0]
    calls = [segment for segment in right.segments if "<tool_call>" in segment]
    assert len(right.segments) > 4
    assert [
        call.endswith("</tool_response><|im_end|>\n<|im_start|>assistant\n") for call in calls
    ] == [True] * 2
    record = right.record()
    for probe in record["probes"].values():
        for exit, lead_in, found in zip(
            record["boundaries"], record["lead_in_ids"], probe["logp"], strict=True
        ):
            prefix = record["prompt_ids"] + record["completion_ids"][:exit] + lead_in
            turn = TOKENIZER.decode(prefix).rpartition("<|im_start|>assistant\n")[2]
            assert (turn.count("<think>"), turn.count("</think>")) == (1, 0)
            wanted = oracles.logp(model, prefix + probe["cue_ids"], probe["target_ids"])
            assert found == pytest.approx(wanted, abs=2e-3)
    credits = trainer.credits
    once = len(record["prompt_ids"]) + sum(credit.trace.thinking for credit in credits)
    probes = sum(query.probe.length for credit in credits for query in credit.trace.logps)
    assert trainer.state.log_history[0]["credit/tokens"] <= once + probes


def sampled_by(folder, stored, **args):
    """Return one step's completions, as a model with that generation config samples them."""
    model = tiny.model(vocab_size=340)
    vars(model.generation_config).update(stored)
    sizes = {"num_generations": 4, "per_device_train_batch_size": 4, "max_completion_length": 40}
    trainer = RREDCoTTrainer(
        model,
        lambda completions: [0.0] * len(completions),
        config(folder, max_steps=1, **sizes, **args),
        Dataset.from_list([{"prompt": [{"role": "user", "content": "?"}], "answer": "5"}]),
        processing_class=tiny.tokenizer(),
    )
    watched(trainer).train()
    assert stored.items() <= model.generation_config.to_dict().items()
    return [list(credit.trace.rollout.completion_ids) for credit in trainer.credits]


def test_of_a_checkpoints_generation_config_only_the_stops_count_in_training(tmp_path):
    free = sampled_by(tmp_path, {})
    stored = {"no_repeat_ngram_size": 1, "suppress_tokens": list(range(100, 300))}
    assert sampled_by(tmp_path, stored) == free

    stops = {"stop_strings": list("aeiou")}
    wanted = []
    for ids in free:
        pieces = [TOKENIZER.decode(token, skip_special_tokens=True) for token in ids]
        ends = [i + 1 for i, piece in enumerate(pieces) if set(piece) & set("aeiou")]
        wanted.append([*ids[: ends[0]], TOKENIZER.eos_token_id] if ends else ids)
    assert wanted != free
    assert sampled_by(tmp_path, stops) == wanted
    masking = {"mask_truncated_completions": True}
    assert sampled_by(tmp_path, {}, generation_kwargs=stops, **masking) == wanted


@pytest.mark.parametrize(
    ("prompt", "end"), [("?", "<|endoftext|>"), ([{"role": "user", "content": "?"}], END)]
)
def test_a_taught_turn_ends_with_a_token_at_which_training_stops(prompt, end, tmp_path):
    tokenizer = tiny.tokenizer()
    tokenizer.eos_token = "<|endoftext|>"
    rows = Dataset.from_list([{"prompt": prompt, "answer": "5", "solution": "5"}])
    model = tiny.model(eos_token_id=tokenizer.eos_token_id)
    trainer = RREDCoTTrainer(model, Verifier(), config(tmp_path), rows, processing_class=tokenizer)
    assert trainer.chat.end_of_turn_id == tokenizer.convert_tokens_to_ids(end)
    assert trainer.chat.eos_ids == sorted(trainer.eos_token_ids)


def conversation(*parts, answer="5", solutions=("2 + 3 = 5",)):
    """Every second part is the environment's."""
    ids = [rigs.encode(part) for part in parts]
    mask = [1 - i % 2 for i, part in enumerate(ids) for _ in part]
    return Rollout(
        [5], [token for part in ids for token in part], answer, solutions, "?", mask=mask
    )


def credit_of(rollout, method=None):
    return redistribute(tiny.model(), rigs.TOKENIZER, [rollout], method=method).credits[0]


def test_what_an_environment_writes_is_never_the_models():
    rollout = conversation("Ask x\n", "3 and 9 and \\boxed{5}\n", "So 3 and 2 and 7.\nI give up.")
    credit = credit_of(rollout, Method.recommended(segmenter=ByTurn()))
    assert not credit.trace.is_correct()
    terms = credit.estimate.terms
    assert (terms["reached"] > 0).tolist() == (terms["strayed"] < 0).tolist() == [False, True]


def test_a_reward_does_not_take_an_environments_box_for_the_answer(tmp_path):
    texts = ["Ask.\n\\boxed{5}\nI give up.", "Ask.\n\\boxed{5}\nSo \\boxed{5}"]
    reply = range(len(rigs.encode("Ask.\n")), len(rigs.encode("Ask.\n\\boxed{5}\n")))
    trainer = rigs.trained(
        tmp_path,
        rollouts={"2+3?": [(text + END, None) for text in texts * 2]},
        reward=Verifier(),
        env_mask=lambda text: [int(i not in reply) for i in range(len(rigs.encode(text)))],
    )
    assert [credit.trace.rollout.reward for credit in trainer.credits] == [0, 1, 0, 1]


def test_a_row_with_a_solution_and_no_answer_goes_by_the_solution_alone(tmp_path, caplog):
    rollout = conversation("a\nb\n", "ok\n", "c\nd", answer="")
    alone = credit_of(
        conversation("a\nb\n", "ok\n", "c\nd"), Method(estimator=Reference(answer_weight=0))
    )
    for estimator in Reference(), Reference(joint=True):
        credit = credit_of(rollout, Method(estimator=estimator))
        assert credit.fallback is None
        assert credit.delta == pytest.approx(alone.delta, abs=1e-4)
    rows = Dataset.from_dict({"prompt": list(rigs.ROLLOUTS), "solution": ["x = 5\nprint(x)"] * 3})
    assert rigs.trained(tmp_path, dataset=rows).state.log_history[0]["credit/scored"] == 7
    assert "credit goes by the solution" in caplog.text
