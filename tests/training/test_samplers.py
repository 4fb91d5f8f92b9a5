"""Dynamic sampling and prefixes, against stock TRL, plain forward passes and enumeration."""

import itertools
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from datasets import Dataset
from transformers import AutoModelForCausalLM

from rredcot import Method, Rollout, RredcotError, RREDCoTTrainer, Sampler, redistribute
from rredcot.credit.baseline import Baseline
from rredcot.credit.estimators.gradient import Gradient
from rredcot.credit.estimators.loo import LeaveOneOut
from rredcot.credit.estimators.mc import MonteCarlo
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.estimators.numbers import Numbers
from rredcot.credit.estimators.own_answer import OwnAnswer
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.estimators.subgoals import Subgoals
from rredcot.credit.ranks import Ranks
from rredcot.credit.segmenters import Fixed
from rredcot.credit.state import CreditState
from rredcot.grading.rewards import Verifier
from rredcot.models.chat import Chat
from rredcot.training.drawing import Drawing
from rredcot.training.groups import Sample
from rredcot.training.prefix import prefix_ids
from tests import oracles, tiny
from tests.cli.commands import finish_forked, lines, weights
from tests.credit import test_baseline as enumerated
from tests.training import test_turns as turns
from tests.training.rigs import END, TOKENIZER, assert_same, config, encode, flat_gradient
from tests.training.scripted import CASES, STEPS, Script, build, case, reply, rows, trained

DYNAMIC, GRPO = Sampler(dynamic=True), Method(estimator=NoEstimator())


def rolled_out(trainer):
    """The number of each generated group's row."""
    return [int(p.split("q")[1].split()[0]) for call in trainer.calls for p in call[::4]]


def test_every_run_logs_its_groups_and_its_tokens_for_each_trained_one(tmp_path):
    [log, _] = trained(tmp_path, None, method=GRPO).state.log_history
    assert [log[f"groups/{kind}"] for kind in ("all_wrong", "mixed", "all_right")] == [1 / 3] * 3
    tokens = [sum(len(encode(reply(row["prompt"], i))) for i in range(4)) for row in rows()[:3]]
    assert log["groups/tokens_per_trained_token"] == sum(tokens) / tokens[1]


def test_dynamic_gives_stock_trls_gradient_on_the_first_mixed_groups(tmp_path):
    folder, passed = tiny.save(tmp_path / "model"), []
    args = {"loss_type": "dapo", "scale_rewards": "batch", "beta": 0.1, "learning_rate": 0.01}
    args |= {"num_iterations": 2, "max_steps": 2}
    models = [AutoModelForCausalLM.from_pretrained(folder) for _ in range(2)]
    ours = build(tmp_path, DYNAMIC, args=args, model=models[0], method=GRPO)
    logps = ours.packed_update.logps
    ours.packed_update.logps = lambda *given: passed.append(len(given[1])) or logps(*given)
    ours.train()
    stock = trained(tmp_path, None, [rows()[i] for i in (1, 4, 5)], args, Script, model=models[1])
    for found, wanted in zip(ours.gradients, stock.gradients, strict=True):
        assert_same(found, wanted)
    assert passed == [12, 12]  # Under the old policy and the reference, of the kept alone.

    log, generated = ours.state.log_history[0], [rows()[i] for i in rolled_out(ours)]
    replies = [reply(row["prompt"], i) for row in generated for i in range(4)]
    assert log["rollouts"] == ours.state.log_history[1]["rollouts"] == len(replies) > 24
    right = np.mean(["{5}" in text for text in replies])
    assert [log["reward"], log["accuracy"]] == pytest.approx([right, right])
    lengths = [len(encode(text)) for text in replies]
    assert log["completions/mean_length"] == pytest.approx(np.mean(lengths))
    assert log["completions/max_length"] == max(lengths)
    assert log["num_tokens"] > sum(lengths)
    assert (log["skipped_rows"], log["sampler/at_cap"], log["sampler/calls"]) == (0, 0, 2)
    assert log["sampler/surplus"] == round(log["groups/mixed"] * len(generated)) - 3


def test_at_the_cap_it_trains_on_what_it_has_and_evaluation_never_filters(tmp_path):
    data, sampler = (
        rows(["0000"] * 4 + ["0100"] + ["1111"] * 7),
        replace(DYNAMIC, max_oversampling=2),
    )
    args = {"max_steps": 2, "per_device_eval_batch_size": 4}
    trainer = trained(tmp_path, sampler, data, args, method=GRPO)
    assert rolled_out(trainer) == list(range(12))
    log = trainer.state.log_history[0]
    assert (log["sampler/at_cap"], log["sampler/oversampling"]) == (1, 2)
    assert log["skipped_rows"] == pytest.approx(2 / 3)
    assert trainer.evaluate(Dataset.from_list(data[:1]))["eval_reward"] == 0
    assert rolled_out(trainer)[12:] == [0]


@pytest.mark.parametrize(("pass_reward", "kept"), [(None, [0, 1, 2]), (0.7, [1, 4, 5])])
def test_continuous_rewards_tie_only_by_a_pass_reward(tmp_path, pass_reward, kept):
    def reward(completions, **_):
        return [0.7 * ("{5}" in text) + i % 4 / 100 for i, text in enumerate(completions)]

    sampler = replace(DYNAMIC, pass_reward=pass_reward)
    trainer = trained(tmp_path, sampler, reward=reward, method=GRPO)
    assert [sample.example for sample in trainer.samples[::4]] == [rows()[i] for i in kept]


def test_only_a_method_that_learns_scores_the_discarded(tmp_path):
    class Counting(Numbers):
        def estimate(self, traces, tools):
            scored.append(len(traces))
            return super().estimate(traces, tools)

    scored = []
    trained(tmp_path, DYNAMIC, method=Method(estimator=Counting()))
    trainer = trained(tmp_path, DYNAMIC, method=Method.recommended(estimator=Counting()))
    generated = 4 * len(rolled_out(trainer))
    assert scored == [12, generated]
    assert len(trainer.credit_state.rule["errors"]) == generated
    # In the groups 1000, 0110 and 1101, two rollouts have broken a tie.
    assert [row for row, credit in enumerate(trainer.credits) if credit.fallback] == [0, 10]


@pytest.mark.parametrize("size", [2, 3])
def test_keeping_mixed_groups_adds_no_bias_to_the_baseline(size):
    """Every outcome of a rollout, beside every reward of its siblings, under a bad fit."""
    method = Method(segmenter=Fixed(k=1), estimator=Numbers(), sigma=Baseline())
    state = CreditState(rule=enumerated.learnt(method, has_tools=False).rule | {"blend": 1.0})
    chances, scores, true = enumerated.policy()
    rewards = np.array(list(map(enumerated.reward_of, enumerated.sequences())))
    trainer = SimpleNamespace(method=method, ranks=Ranks(), num_generations=size)
    trainer._own_rows = list  # One rank has them all.
    drawing, ours, naive = Drawing(trainer, DYNAMIC), 0, 0

    def sample(trace, reward):
        rollout = replace(trace.rollout, reward=reward)
        return Sample({}, replace(trace, rollout=rollout), 0, None, None)

    for siblings in itertools.combinations_with_replacement(sorted(set(rewards)), size - 1):
        chance = len(set(siblings)) * np.prod([chances[rewards == r].sum() for r in siblings])
        rollouts = [enumerated.as_rollout(s, siblings, False) for s in enumerated.sequences()]
        found = redistribute(
            enumerated.MODEL, TOKENIZER, rollouts, [0.0] * len(rollouts), method=method, state=state
        )
        for credit, reward, own, score in zip(found.credits, rewards, chances, scores, strict=True):
            if len({reward, *siblings}) > 1:
                group = [sample(credit.trace, each) for each in (reward, *siblings)]
                mended, *_ = drawing.without_selection_bias([credit] * size, group)
                ours += chance * own * mended.per_token() @ score
                naive += chance * own * credit.per_token() @ score
    assert np.linalg.norm(ours - true) < 1e-4 * np.linalg.norm(true)
    assert np.linalg.norm(naive - true) > 0.02 * np.linalg.norm(true)


def test_dynamic_keeps_a_tools_replies_out_of_the_loss_and_resets_each_episode_once(tmp_path):
    class Shelf:
        def reset(self, answer, **_):
            resets.append(answer)

        def look_up(self, name: str) -> str:
            """Return a value.

            Args:
                name: Whose.
            """
            return turns.look_up(name)

    class Playing(RREDCoTTrainer):
        def _generate_single_turn(self, prompt_ids, *args, **kwargs):
            turn = turns.TOKENIZER.decode(prompt_ids[0]).count("<tool_response>")
            texts = [turns.EPISODES[i % 2][turn] for i in range(len(prompt_ids))]
            return list(map(turns.encode, texts)), None, None

    def gradient(answers, sampler):
        data = [{"prompt": [{"role": "user", "content": "a + 3?"}], "answer": a} for a in answers]
        sizes = {"num_generations": 2, "per_device_train_batch_size": 2, "max_steps": 1}
        trainer = Playing(
            tiny.model(),
            Verifier(),
            config(tmp_path, max_completion_length=900, shuffle_dataset=False, **sizes),
            Dataset.from_list(data),
            processing_class=turns.TOKENIZER,
            environment_factory=Shelf,
            method=GRPO,
            sampler=sampler,
        )
        turns.watched(trainer).train()
        return trainer.gradients[0]

    resets = []
    found = gradient("758", replace(DYNAMIC, max_oversampling=3))
    assert resets == list("775588")
    assert_same(found, gradient("5", None))


@pytest.mark.parametrize("is_iterable", [False, True])
def test_both_resume_exactly_and_each_pass_takes_each_row_once(tmp_path, is_iterable):
    def run(name, resume=None):
        data = Dataset.from_list(rows())
        args = {"max_steps": 4, "shuffle_dataset": True, "save_strategy": "steps", "save_steps": 2}
        sampler, method, _ = CASES["both"]
        data = data.to_iterable_dataset() if is_iterable else data
        trainer = build(tmp_path / name, sampler, data, args, method=method)
        trainer.train(resume_from_checkpoint=resume)
        return trainer

    whole, resumed = run("whole"), run("resumed", str(tmp_path / "whole" / "checkpoint-2"))
    assert resumed.calls == whole.calls[-len(resumed.calls) :]
    assert any("Add" in prompt for prompt in resumed.calls[0])
    assert torch.equal(torch.stack(resumed.gradients), torch.stack(whole.gradients[2:]))
    order = rolled_out(whole)
    assert sorted(order[:10]) == list(range(10)) != order[:10]
    assert len(set(order[10:20])) == len(order[10:20]) > 0


def test_the_prefixs_gradient_is_that_of_the_tokens_after_it(tmp_path):
    limit, data = 46, rows(["0000"] * 7)
    data[0]["solution"] = None
    args = {"loss_type": "grpo", "per_device_train_batch_size": 28, "max_completion_length": limit}
    trainer = build(tmp_path, Sampler(prefix=True), data, args, method=GRPO)
    trainer.drawing.state.share = 1.0
    trainer.train()

    model, prompts, cut = tiny.model(), trainer.calls[0], 0
    for first in range(0, len(prompts), 4):
        [prompt] = set(prompts[first : first + 4])
        given = prompt.partition("?")[2]
        assert given in ["".join(STEPS[:count]) for count in range(4)]
        assert len(encode(given)) <= limit / 2
        replies = [encode(reply(prompt, i))[: limit - len(encode(given))] for i in range(4)]
        cut += sum(ids[-1] != TOKENIZER.eos_token_id for ids in replies)
        rewards = torch.tensor([float("{5}" in TOKENIZER.decode(ids)) for ids in replies])
        advantages = (rewards - rewards.mean()) / (rewards.std() + 1e-4)
        for ids, advantage in zip(replies, advantages, strict=True):
            logits = model(torch.tensor([encode(prompt) + ids])).logits[0, -len(ids) - 1 : -1]
            logps = logits.log_softmax(-1)[range(len(ids)), ids]
            (-advantage * logps.mean() / len(prompts)).backward()
    assert cut
    assert_same(trainer.gradients[0], flat_gradient(model))
    assert prompts[0].endswith("?")
    assert 2 <= sum("Add" in prompt for prompt in prompts[::4]) < 6
    log = trainer.state.log_history[0]
    assert log["reward"] == log["accuracy"] == log["rewards/Verifier/mean"] == 0
    assert log["prefix/accuracy"] > 0


@pytest.mark.parametrize("opening", ["", " ", "<think>\n"])
def test_the_prefix_grows_begins_as_the_model_does_and_goes_as_it_learns(tmp_path, opening):
    def learning(prompt, member):
        has_learnt = trainer.state.global_step >= 3
        text = reply(prompt.replace("0000", "1111") if has_learnt else prompt, member)
        if "think" in opening:
            text = text.replace("\\boxed", "</think>\\boxed")
        return opening + text if prompt.endswith("?") else text

    args = {"max_steps": 7, "per_device_train_batch_size": 16}
    trainer = build(tmp_path, Sampler(prefix=True), rows(["0000"] * 28), args, method=GRPO)
    trainer.reply = learning
    trainer.train()
    logs = trainer.state.log_history[:7]
    assert [log["accuracy"] for log in logs] == [0, 0, 0, 1, 1, 1, 1]
    assert logs[0]["prefix/tokens"] == logs[-1]["prefix/tokens"] == logs[-1]["prefix/share"] == 0
    assert logs[0]["groups/mixed"] == 0 < logs[2]["groups/mixed"]
    given = {prompt.partition("?")[2] for call in trainer.calls for prompt in call} - {""}
    assert given
    assert all(each.startswith(opening + STEPS[0]) for each in given)


def test_a_problem_that_comes_again_gets_a_prefix_only_if_it_was_hard(tmp_path):
    args = {"max_steps": 5, "per_device_train_batch_size": 16}
    trainer = trained(
        tmp_path, Sampler(prefix=True), rows(["0000", *["1111"] * 3]), args, method=GRPO
    )
    assert {p[:5] for call in trainer.calls for p in call if "Add" in p} == {"<s>q0"}


@pytest.mark.parametrize(("outcomes", "sign"), [("0000", 1), ("1111", -1)])
def test_a_problems_own_prefix_moves_with_its_group(tmp_path, outcomes, sign):
    args = {"per_device_train_batch_size": 32}
    sampler = Sampler(prefix=True, target_accuracy=0.75)
    trainer = build(tmp_path, sampler, rows([outcomes] * 8), args, method=GRPO)
    trainer.drawing.state.share = 0.35
    trainer.train()
    assert set(np.sign(list(trainer.drawing.state.offsets.values()))) == {sign}


def test_rows_that_allow_no_prefix_do_not_lengthen_the_others(tmp_path):
    data = rows(["0000", "0000", "1111"])
    data[0]["solution"], data[1]["solution"] = "It is one step.", "So 5.\nDone."
    trainer = build(tmp_path, Sampler(prefix=True), data, method=GRPO)
    trainer.train()
    assert trainer.drawing.state.share == 0


@pytest.mark.parametrize(("bonus", "token_cost"), [(0.1, 0), (1, 0), (0, 0.001)])
def test_under_a_reward_of_ones_own_prefixes_go_by_the_answers(tmp_path, bonus, token_cost):
    def reward(completions, **_):
        return [("{5}" in text) + bonus - token_cost * len(text) for text in completions]

    answers_alone = Dataset.from_list([{"prompt": "q0 0000?", "answer": "5"}])
    options = {"reward": reward, "method": GRPO, "eval_dataset": answers_alone}
    trainer = trained(tmp_path, Sampler(prefix=True), rows(["0000"] * 3), **options)
    assert trainer.state.log_history[0]["groups/all_wrong"] == 1
    assert trainer.drawing.state.share > 0


def test_dynamic_replaces_a_group_whose_rollouts_are_all_masked(tmp_path):
    def cut_off_at_first(prompt, member):
        return reply(prompt, member) if "q0" not in prompt else reply(prompt, member)[: -len(END)]

    args = {"mask_truncated_completions": True, "per_device_train_batch_size": 4}
    trainer = build(tmp_path, DYNAMIC, rows(["0110"] * 3), args, method=GRPO)
    trainer.reply = cut_off_at_first
    trainer.train()
    assert {sample.example["prompt"] for sample in trainer.samples} == {"q1 0110?"}


@pytest.mark.parametrize(
    ("solution", "answer", "wanted"),
    [
        ("1 + 4 = 5\n5 + 8 = 13\n13 - 5 = 8", "8", "1 + 4 = 5\n5 + 8 = 13\n"),
        ("1 + 2 = 3\n3 + 5 = 8\n8 - 1 = 7\n7 + 1 = 8", "8", "1 + 2 = 3\n"),
        ("Add.\nShe has $1,250.00 left.\nCheck.\nDone.", "1250", "Add.\n"),
        ("Add.\nSo it is \\boxed{x}.\nCheck.\nDone.", "7", "Add.\n"),
        ("Add.\n**Answer:** seven\nCheck.\nDone.", "7", "Add.\n"),
        ("Count.\nThe chance is $0.5$.\nCheck.\nDone.", "\\frac{1}{2}", "Count.\n"),
        ("Count.\nWe get $\\dfrac{1}{2}$ of them.\nSo.\nDone.", "\\frac{1}{2}", "Count.\n"),
        ("Expand.\n$y = 1 + 2x$\nCheck.\nDone.", "2x + 1", "Expand.\n"),
        ("Solve $x^2 = 2x$.\nOne root: 2.\nAnd 0.\nDone.", "0, 2", ""),
        ("Square it: $x^2$.\nOne root: 2.\nAnd 0.\nDone.", "0, 2", "Square it: $x^2$.\n"),
        ("Look.\nParis, then.\nSo.\nDone.", "\\text{paris}", "Look.\n"),
        ("Take 2.5 of it. Add one. That is all.", "7", "Take 2.5 of it. Add one."),
        ("<think>\nAdd.\nCheck.\n</think>\nSo.\nDone.", "7", "Add.\n"),
        (f"Say {END}.\nDone.", "7", f"Say {END}.\n"),
        ("It is one step.", "7", ""),
        ("<think>\n\n</think>\n\nAdd.\nDone.", "7", "Add.\n"),
        ("Add.\nDone.\n[asy]\ndot(A);\n[/asy]", "7", "Add.\n"),
        ("Take a row.\nSo A fits.\nDone.", "A", "Take a row.\n"),
        *(
            (f"Let $x$ be it.\n{shown}\nCheck.\nDone.", answer, "Let $x$ be it.\n")
            for shown, answer in [
                ("Then $x = -28$.", "26 \\text{ or } -28"),
                ("That comes to 6.167676%.", "6.17"),
                ("It holds in $(-4, -\\frac{3}{2})$.", "-4 < x < -\\frac{3}{2}"),
                ("We need x ≤ -1/2.", "\\{x \\mid x \\leq -\\frac12\\}"),
                ("This gives $10,\\!080$ ways.", "10,\\!080"),
                ("This gives 10080 ways.", "10{,}080"),
                ("So 3/8 of them win.", "\\frac{3}{8}"),
                ("So p = 0.375, as wanted.", "\\frac{3}{8}"),
            ]
        ),
    ],
)
def test_a_prefix_is_whole_steps_of_plain_text_without_the_answer(solution, answer, wanted):
    references, always_up = (
        Rollout((), (), answer, (solution,)),
        SimpleNamespace(random=lambda: 0.999),
    )
    ids = prefix_ids(references, 1.0, "", 500, Chat(TOKENIZER), always_up)
    assert TOKENIZER.decode(ids) == wanted
    assert TOKENIZER.eos_token_id not in ids


GIVEN, OWN = (
    encode("<think>\nAdd 2 and 1: 3.\n"),
    encode("So 3.\nThen 5.\nOr 9.\n</think>\\boxed{5}"),
)
PREFIXED = Rollout(
    [9],
    GIVEN + OWN,
    "5",
    ("Add 2 and 1: 3.\nThen 5.",),
    "2 + 1 + 2?",
    reward=1.0,
    prefix_length=len(GIVEN),
)


@pytest.mark.parametrize(
    "method",
    [
        *(Method(estimator=kind()) for kind in (Reference, Subgoals, Numbers, OwnAnswer)),
        *(Method(estimator=kind()) for kind in (LeaveOneOut, Gradient, NoEstimator)),
        Method.recommended(estimator=Subgoals()),
    ],
    ids=lambda method: type(method.estimator).__name__,
)
def test_credit_begins_after_a_prefix(method):
    model, wrong = (
        tiny.model(),
        replace(PREFIXED, completion_ids=GIVEN + encode("</think>4"), reward=0.0),
    )
    credit, _ = redistribute(model, TOKENIZER, [PREFIXED, wrong], method=method).credits
    assert credit.fallback == (None if method.estimates else "no_estimator")
    assert not credit.per_token()[: len(GIVEN)].any()
    assert credit.per_token().sum() == pytest.approx(credit.advantage * len(OWN))
    record = json.loads(json.dumps(credit.record()))
    assert record["spans"][0] == ["prefix", 0, len(GIVEN)]
    assert record["prefix"] == TOKENIZER.decode(GIVEN)
    assert "".join(record["segments"]) + record["tail"] == TOKENIZER.decode(OWN)
    if "reached" in record["terms"]:  # 3 was given, so only 5 is the model's own find.
        assert np.flatnonzero(record["terms"]["reached"]).tolist() == [1]
    for probe in record["probes"].values():
        contexts = [[9, *PREFIXED.completion_ids[:b], *probe["cue_ids"]] for b in credit.boundaries]
        wanted = [oracles.logp(model, context, probe["target_ids"]) for context in contexts]
        assert probe["logp"] == pytest.approx(wanted, abs=1e-3)


def test_monte_carlo_and_the_supervised_term_go_with_a_prefix(tmp_path):
    method = Method(segmenter=Fixed(k=50), estimator=MonteCarlo(samples=1, horizon=34))
    trainer = build(tmp_path, Sampler(prefix=True), method=method, supervised_weight=1.0)
    trainer.drawing.state.share = 1.0
    trainer.train()
    aided = [credit for credit in trainer.credits if credit.trace.start and credit.advantage]
    assert aided
    for credit in aided:
        assert credit.estimate.details["continuations"]["lengths"][0][0] <= 34 - credit.trace.start
    ids = encode("".join(STEPS) + "\n\nFinal answer:\n\\boxed{5}" + END)
    losses = [-oracles.logp(tiny.model(), [1, *encode(r["prompt"])], ids) for r in rows()[:3]]
    wanted = np.mean(losses) / len(ids)
    assert trainer.state.log_history[0]["supervised_loss"] == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("sampler", "given", "message"),
    [
        (Sampler(prefix=True), {"tools": [turns.look_up]}, "cannot be used with tools"),
        (Sampler(prefix=True), {"rollout_func": print}, "rollout_func"),
        (Sampler(prefix=True), {"data": [{"prompt": "?", "answer": "5"}]}, "solution_column"),
        ("dynamic", {}, "dynamic=True"),
    ],
)
def test_what_cannot_work_is_refused_before_the_model_loads(tmp_path, sampler, given, message):
    with pytest.raises(RredcotError, match=message):
        build(tmp_path, sampler, model="no/such-model", **given)


@pytest.mark.full
def test_two_ranks_equal_one(tmp_path):
    finish_forked(tmp_path, module="tests.training.scripted", ranks=2)
    for name, (gradients, logs, fit) in torch.load(
        tmp_path / "results.pt", weights_only=False
    ).items():
        wanted_gradients, wanted_logs, wanted_fit = case(tmp_path, name, ranks=1)
        for found, wanted in zip(gradients, wanted_gradients, strict=True):
            assert_same(found, wanted)
        for found, wanted in zip(logs, wanted_logs, strict=True):
            for key in wanted:
                if key.startswith(("groups/", "prefix/", "sampler/", "reward", "accuracy")):
                    assert found[key] == pytest.approx(wanted[key]), (name, key)
        if fit:
            np.testing.assert_allclose(fit["errors"], wanted_fit["errors"], rtol=1e-4)


@pytest.mark.full
def test_the_demo_trains_on_mixed_groups_and_resumes_exactly(cli, tmp_path):
    def run(name, *more):
        cli("sampler=dynamic_prefix", "eval=none", *more, output=name)
        return tmp_path / name

    whole = run("whole", "trainer.max_steps=6")
    run("parts", "trainer.max_steps=3")
    parts = run("parts", "trainer.max_steps=6", "resume=true")
    assert torch.equal(weights(whole / "final"), weights(parts / "final"))
    assert all(line["skipped_rows"] <= 0.05 for line in lines(whole / "metrics.jsonl"))
    assert any(record["prefix"] for record in lines(whole / "credit.jsonl"))
