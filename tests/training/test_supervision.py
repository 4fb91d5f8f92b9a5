import math

import pytest
import torch
from datasets import Dataset

from rredcot import Method, Rollout, RredcotError
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.trace import Trace
from rredcot.models.chat import Chat
from rredcot.training.objective import reference_ids
from tests import tiny
from tests.training.rigs import (
    END,
    ROLLOUTS,
    TOKENIZER,
    assert_same,
    encode,
    flat_gradient,
    trained,
)

GRPO = Method(estimator=NoEstimator())


def with_solution(solution, prompts=ROLLOUTS):
    return Dataset.from_list([{"prompt": p, "answer": "5", "solution": solution} for p in prompts])


def references_gradient(tokenwise, solution="It is 5.", context=2048, limit=None):
    model, whole = tiny.model(), encode(solution + "\n\nFinal answer:\n\\boxed{5}" + END)
    for prompt in map(encode, ROLLOUTS):
        ids = whole[: context - len(prompt)][:limit]
        logits = model(torch.tensor([prompt + ids])).logits[0, len(prompt) - 1 : -1]
        p = logits.softmax(-1)[range(len(ids)), ids]
        weights = (p * (1 - p)).detach() if tokenwise else 1
        (-(weights * p.log()).mean() / len(ROLLOUTS)).backward()
    return flat_gradient(model)


@pytest.mark.parametrize("tokenwise", [False, True])
def test_the_term_adds_its_gradient_and_decays_to_nothing(tmp_path, tokenwise):
    args = {"per_device_train_batch_size": 6, "gradient_accumulation_steps": 2}
    args |= {"max_steps": 3, "learning_rate": 0.0}
    plain = trained(tmp_path, method=GRPO, args=args).gradients[0]
    options = {"supervised_decay_steps": 2, "supervised_tokenwise": tokenwise}
    found = trained(tmp_path, method=GRPO, args=args, supervised_weight=40, **options).gradients
    for gradient, weight in zip(found, (40, 20, 0), strict=True):
        assert_same(gradient, plain + weight * references_gradient(tokenwise))


@pytest.mark.parametrize(("context", "length_limit"), [(50, 40), (2048, 50)])
def test_a_long_solution_is_cut_to_the_context_and_the_length_limit(
    tmp_path, monkeypatch, context, length_limit
):
    monkeypatch.setattr("rredcot.training.objective._SHORT_SOLUTION", 40)
    solution = "Add one more. " * 40 + "It is 5."

    def gradient(weight):
        model = tiny.model()
        model.config.max_position_embeddings = context
        options = {"method": GRPO, "model": model, "dataset": with_solution(solution)}
        args = {"max_completion_length": length_limit}
        return trained(tmp_path, args=args, supervised_weight=weight, **options).gradients[0]

    wanted = references_gradient(False, solution, context, length_limit)
    assert_same(gradient(40), gradient(0) + 40 * wanted)


def test_only_a_plain_term_with_solutions_keeps_a_run_of_cut_off_rollouts_going(tmp_path):
    cut_off = {"2+3?": [("1 2 3", 0.0)] * 4}
    options = {"method": GRPO, "rollouts": cut_off, "supervised_weight": 0.1}
    args = {"max_steps": 6, "max_completion_length": len(encode("1 2 3"))}
    trained(tmp_path, args=args, dataset=with_solution("It is 5.", cut_off), **options)
    for solution, tokenwise in ("", False), ("It is 5.", True):
        options |= {"dataset": with_solution(solution, cut_off), "supervised_tokenwise": tokenwise}
        with pytest.raises(RredcotError, match="every rollout was cut off"):
            trained(tmp_path, args=args, **options)


@pytest.mark.parametrize(
    ("prompt", "rollout", "solution", "wanted"),
    [
        ("Q", "Hm.", "Add.", "Add."),
        ("Q", "Hm.", "<think>Add.</think>So.", "<think>Add.</think>So."),
        ("Q<think>\n", "Hm.", "Add.", "Add.\n</think>"),
        ("Q<think>\n", "Hm.", "<think>\nAdd.</think>So.", "Add.</think>So."),
        ("Q", "<think>\nHm.", "Add.", "<think>\nAdd.\n</think>"),
        ("Q", "<think>\nHm.", "[THINK]Add.[/THINK]So.", "<think>\nAdd.</think>So."),
    ],
)
def test_a_solution_opens_and_closes_its_thinking_once(prompt, rollout, solution, wanted):
    chat = Chat(TOKENIZER)
    trace = Trace.read(Rollout(encode(prompt), encode(rollout), "5", (solution,)), chat)
    taught = TOKENIZER.decode(reference_ids(trace, chat, None, math.inf))
    assert taught == wanted + "\n\nFinal answer:\n\\boxed{5}" + END


def test_a_solution_takes_the_control_tokens_with_which_gpt_oss_thinks():
    tokenizer = tiny.tokenizer("gptoss", think_tokens=False)
    control = ["<|channel|>", "<|message|>", "<|end|>", "<|start|>"]
    tokenizer.add_special_tokens({"extra_special_tokens": control}, False)
    chat, opening = Chat(tokenizer), "<|channel|>analysis<|message|>"
    rollout = Rollout(chat.encode("Q"), chat.encode(f"{opening}Hm."), "5", ("<think>A</think>B",))
    wanted = chat.encode(f"{opening}A<|end|><|start|>assistant<|channel|>final<|message|>B")
    taught = reference_ids(Trace.read(rollout, chat), chat, None, math.inf)
    assert taught[: len(wanted)] == wanted
    assert taught.count(tokenizer.convert_tokens_to_ids("<|message|>")) == 2
