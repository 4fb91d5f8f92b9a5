from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from rredcot import Method, RredcotError, compute_credit
from rredcot.credit.estimators.gradient import Gradient
from rredcot.credit.estimators.loo import LeaveOneOut
from rredcot.credit.estimators.own_answer import OwnAnswer
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.reward import Probability
from rredcot.credit.segmenters import Entropy
from rredcot.models.chat import Chat
from tests import oracles, tiny

MODEL, TOKENIZER = tiny.model(), tiny.tokenizer()
THINKING = "First add 2 and 3.\nThat gives 你好.\nWait, check it again.\n"
COMPLETION = THINKING + "The answer is \\boxed{7}.<|im_end|>"
SOLUTIONS = ["The sum is 5.", "Add them."]
ANSWER_CUE, SOLUTION_CUE = "\n\nFinal answer:\n\\boxed{", "\n\nHere is the full solution.\n\n"


def encode(text):
    return TOKENIZER(text, add_special_tokens=False).input_ids


def credit_with(estimator, solution=SOLUTIONS[0], completion=COMPLETION, model=MODEL):
    method = Method(estimator=estimator)
    return compute_credit(model, TOKENIZER, "2+3?", completion, "5", solution, method=method)


def naive(credit, before, target):
    """log p(target | prefix, before) at each boundary, with `before` and `target` as one text."""
    rollout, whole, count = credit.trace.rollout, encode(before + target), len(encode(target))
    prefixes = [[*rollout.prompt_ids, *rollout.completion_ids[:b]] for b in credit.boundaries]
    return np.array([oracles.logp(MODEL, p + whole[:-count], whole[-count:]) for p in prefixes])


def test_delta_is_algorithm_1_and_telescopes():
    credit = credit_with(Reference())
    values = naive(credit, ANSWER_CUE, "5}") + naive(credit, SOLUTION_CUE, SOLUTIONS[0])
    assert credit.segments == THINKING.splitlines(keepends=True)
    assert credit.delta == pytest.approx(np.diff(values), abs=1e-3)
    assert credit.delta.sum() == pytest.approx(values[-1] - values[0], abs=1e-3)


def test_an_opening_stands_for_the_thinking_in_the_first_values_alone():
    plain, opened = (credit_with(Reference(opening=text)) for text in ("", "Wait."))
    prompt = list(plain.trace.rollout.prompt_ids)
    for name, probe in opened.record()["probes"].items():
        prefix = prompt + encode("Wait.") + probe["cue_ids"]
        wanted = [
            oracles.logp(MODEL, prefix, probe["target_ids"]),
            *plain.estimate.values[name][1:],
        ]
        assert opened.estimate.values[name] == pytest.approx(wanted, abs=1e-3)
        assert probe["opening_ids"] == encode("Wait.")


@pytest.mark.parametrize("joint", [False, True])
def test_a_record_holds_what_is_needed_to_check_it(joint):
    record = credit_with(Reference(joint=joint)).record()
    assert set(record["probes"]) == {"answer", "solution"}
    for probe in record["probes"].values():
        for boundary, found in zip(record["boundaries"], probe["logp"], strict=True):
            prefix = record["prompt_ids"] + record["completion_ids"][:boundary] + probe["cue_ids"]
            logps = oracles.token_logps(MODEL, prefix, probe["target_ids"])
            scored = np.delete(logps, slice(*probe.get("unscored", [0])))
            assert found == pytest.approx(scored.sum(), abs=1e-3)


def test_the_options_of_the_reference_estimator():
    plain = credit_with(Reference())
    r = naive(plain, ANSWER_CUE, "5}")
    v, other = (naive(plain, SOLUTION_CUE, text) for text in SOLUTIONS)
    first_word = naive(plain, SOLUTION_CUE, "The")
    after_solution = naive(plain, SOLUTION_CUE + SOLUTIONS[0] + ANSWER_CUE, "5}")
    for options, values in [
        ({"answer_weight": 2, "solution_weight": 0.5}, 2 * r + 0.5 * v),
        ({"solution_weight": 0}, r),
        ({"answer_weight": 0}, v),
        ({"answer_mean": True, "solution_mean": True}, r / 2 + v / len(encode(SOLUTIONS[0]))),
        ({"space": "probability"}, np.exp(r) + np.exp(v)),
        ({"space": "relative"}, np.exp(r - r.max()) + np.exp(v - v.max())),
        ({"joint": True}, r + v + after_solution),
        ({"max_solution_tokens": len(encode("The"))}, r + first_word),
    ]:
        assert credit_with(Reference(**options)).delta == pytest.approx(np.diff(values), rel=2e-3)
    several = credit_with(Reference(), SOLUTIONS)
    assert several.delta == pytest.approx(np.diff(r + logsumexp([v, other], axis=0)), abs=1e-3)


def test_a_row_without_a_solution_uses_the_answer_term_and_says_so():
    credit = credit_with(Reference(), solution=None)
    assert credit.delta == pytest.approx(np.diff(naive(credit, ANSWER_CUE, "5}")), abs=1e-3)
    assert credit.record()["no_solution"]


def test_own_answer_probes_the_rollouts_answer():
    credit = credit_with(OwnAnswer())
    assert credit.delta == pytest.approx(np.diff(naive(credit, ANSWER_CUE, "7}")), abs=1e-3)
    assert credit_with(OwnAnswer(), completion="Hmm.\nNo idea.").fallback == "no_answer"


@pytest.mark.parametrize("completion", ["", "<|im_end|>", "\\boxed{5}"])
def test_a_completion_without_thinking_keeps_its_advantage(completion):
    credit = credit_with(Reference(), completion=completion)
    assert (credit.fallback, credit.boundaries) == ("no_thinking", [0])
    assert credit.per_token().tolist() == [1.0] * len(encode(completion))


def test_the_cue_closes_prefilled_thinking_and_all_of_it_reaches_the_scorer():
    tokenizer = tiny.tokenizer("deepseek_r1_distill")  # Its template strips reasoning.
    record = compute_credit(MODEL, tokenizer, "2+3?", THINKING + "</think>5", "5").record()
    assert "".join(record["segments"]) == THINKING
    assert record["completion_ids"][: record["boundaries"][-1]] == encode(THINKING)
    assert tokenizer.decode(record["probes"]["answer"]["cue_ids"]) == "\n</think>" + ANSWER_CUE
    assert record["prompt_ids"].count(tokenizer.bos_token_id) == 1


def test_a_token_across_cue_and_target_is_scored():
    cue, target = Chat(TOKENIZER).encode_parts("\\boxed{", "-12}")
    assert [*cue, *target] == encode("\\boxed{-12}")
    assert TOKENIZER.decode(target) == "{-12}"


def test_segmenters_get_the_entropy_of_the_whole_distribution():
    method = Method(segmenter=Entropy(max_segments=4))
    credit = compute_credit(MODEL, TOKENIZER, "2+3?", COMPLETION, "5", method=method)
    entropy = oracles.entropies(MODEL, credit.trace.rollout.prompt_ids, encode(THINKING))
    assert credit.boundaries[1:-1] == sorted(1 + np.argsort(entropy[1:])[-3:])


def test_a_trace_beyond_the_context_is_refused():
    with pytest.raises(RredcotError, match="max_solution_tokens"):
        credit_with(Reference(), solution="9" * 3000)


def test_loo_is_the_pointwise_mutual_information_with_later_segments():
    credit = credit_with(LeaveOneOut())
    prompt, ids = credit.trace.rollout.prompt_ids, encode(THINKING)
    wanted = [
        oracles.logp(MODEL, prompt + ids[:end], ids[end:])
        - oracles.logp(MODEL, prompt + ids[:start], ids[end:])
        for start, end in pairwise(credit.boundaries)
    ]
    assert credit.delta == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("architecture", ["qwen3", "gemma2"])
def test_gradient_is_the_mean_l1_norm_by_the_embeddings(architecture, monkeypatch):
    monkeypatch.setattr("rredcot.credit.scoring.head.max_logits", lambda on_cpu: 352 * 7)
    model = tiny.model(architecture)
    credit = credit_with(Gradient(), model=model)
    start = len(credit.trace.rollout.prompt_ids)
    ids = torch.tensor([credit.trace.rollout.prompt_ids + encode(COMPLETION)])
    assert all(parameter.grad is None for parameter in model.parameters())
    embeddings = model.get_input_embeddings()(ids).detach().requires_grad_()
    logits = model(inputs_embeds=embeddings).logits[0, start - 1 : -1]
    torch.nn.functional.cross_entropy(logits, ids[0, start:], reduction="sum").backward()
    norms = embeddings.grad[0, start:].abs().sum(-1)
    wanted = [norms[a:b].mean().item() for a, b in pairwise(credit.boundaries)]
    assert credit.delta == pytest.approx(wanted, rel=1e-3)


def test_the_forms_of_the_probability_reward():
    logps = [np.log([0.5, 0.1])]
    found = [Probability(form=form)(answer_logps=logps)[0] for form in ("log", "product", "mean")]
    assert found == pytest.approx([np.log(0.05), 0.05, 0.3])
