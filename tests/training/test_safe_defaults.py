"""What a trainer does, with no option set, where TRL's would go wrong in silence."""

import asyncio
import signal
import time

import pytest
import torch
from datasets import Dataset
from transformers import AutoModelForCausalLM, GPT2Config, GPT2LMHeadModel
from trl import GRPOConfig

from rredcot import Method, RREDCoTConfig, RredcotError, compute_credit
from rredcot.credit.sigma import Additive
from rredcot.grading.rewards import Verifier
from rredcot.training.arguments import grpo_config, prepare_layers, use_our_defaults
from tests import tiny
from tests.cli.commands import lines, weights
from tests.training.rigs import ROLLOUTS, SUBGOALS, TOKENIZER, build, encode

ON_CPU = {"use_cpu": True, "bf16": False}
SAVING = {"save_strategy": "steps", "save_steps": 100}


def flat_weights(model):
    return torch.cat([weight.detach().flatten() for weight in model.parameters()])


def poison(trainer, steps):
    def hook(gradient):
        return gradient * torch.nan if trainer.state.global_step + 1 in steps else gradient

    next(trainer.model.parameters()).register_hook(hook)
    return trainer


def test_one_nan_gradient_is_skipped_and_counted(tmp_path):
    trainer = poison(build(tmp_path, args={"max_steps": 3}), steps=[2])
    trainer.train()
    assert [line["skipped_updates"] for line in trainer.state.log_history[:3]] == [0, 1, 0]
    twice = build(tmp_path, args={"max_steps": 2})
    twice.train()
    assert flat_weights(trainer.model).equal(flat_weights(twice.model))


@pytest.mark.parametrize(
    ("config", "chosen", "wanted"),
    [
        (GRPOConfig, None, "token_truncate"),
        (GRPOConfig, "token_mask", "token_mask"),
        (RREDCoTConfig, None, "token_truncate"),
        (RREDCoTConfig, "sequence_mask", "sequence_mask"),
    ],
)
def test_vllms_correction_is_by_token_unless_another_was_chosen(tmp_path, config, chosen, wanted):
    given = {"vllm_importance_sampling_mode": chosen} if chosen else {}
    for args in config(tmp_path, **ON_CPU, **given), grpo_config(given):
        use_our_defaults(args)
        assert args.vllm_importance_sampling_mode == wanted
    assert build(tmp_path).vllm_importance_sampling_mode == "token_truncate"


@pytest.mark.parametrize("family", ["gpt2", "qwen3"])
def test_a_model_with_dropout_starts_at_a_kl_of_zero(tmp_path, family):
    folder = tiny.save(tmp_path / "model", attention_dropout=0.3)
    if family == "gpt2":
        sizes = {"n_layer": 1, "n_embd": 16, "n_head": 2, "vocab_size": 352}
        GPT2LMHeadModel(GPT2Config(**sizes, initializer_range=0.2)).save_pretrained(folder)
    trainer = build(tmp_path, model=AutoModelForCausalLM.from_pretrained(folder), args={"beta": 1})
    trainer.train()
    assert trainer.state.log_history[0]["kl"] == pytest.approx(0, abs=1e-7)


def test_dropout_can_be_chosen(tmp_path):
    model, ids = tiny.model(attention_dropout=0.3).train(), torch.tensor([encode("One, two.")])
    prepare_layers(model, RREDCoTConfig(tmp_path, disable_dropout=False, **ON_CPU))
    assert not model(ids).logits.equal(model(ids).logits)


def test_kernels_from_the_hub_are_used_only_on_request(tmp_path):
    for options, wanted in (None, False), ({"use_kernels": True}, True):
        model = tiny.model()
        model._use_kernels = True  # As transformers 5.25 and later leave a model that they load.
        prepare_layers(model, RREDCoTConfig(tmp_path, model_init_kwargs=options, **ON_CPU))
        assert model.use_kernels == wanted


def test_a_constant_rate_warms_up_if_asked_to():
    args = grpo_config({"lr_scheduler_type": "constant", "warmup_steps": 4})
    assert args.lr_scheduler_type == "constant_with_warmup"


@pytest.mark.parametrize(
    ("columns", "wanted"),
    [
        ({"answer": "Add: 2+3=<<2+3=5>>5\n#### 5"}, ("5", ("Add: 2+3=5",))),
        ({"solution": "$5$"}, ("5", ())),
        ({"solution": "Add.\nThe answer is 5."}, ("5", ("Add.\nThe answer is 5.",))),
        (
            {"solution": "Two and three make \\boxed{5}."},
            ("5", ("Two and three make \\boxed{5}.",)),
        ),
    ],
)
def test_references_are_read_as_on_the_command_line(tmp_path, columns, wanted):
    rollouts = {"2+3?": ROLLOUTS["2+3?"]}
    dataset = Dataset.from_list([{"prompt": "2+3?"} | columns])
    trainer = build(
        tmp_path, rollouts=rollouts, dataset=dataset, reward=Verifier(), method=SUBGOALS
    )
    trainer.train()
    read = [credit.trace.rollout for credit in trainer.credits]
    assert (read[0].answer, read[0].solutions) == wanted
    assert [rollout.reward for rollout in read] == [1, 0, 0, 0]


def test_compute_credit_reads_raw_gsm8k():
    credit = compute_credit(tiny.model(), TOKENIZER, "2+3?", "a\nb", "Add: 2+3=5\n#### 5")
    assert (credit.trace.rollout.answer, credit.trace.rollout.solutions) == ("5", ("Add: 2+3=5",))


CUT = {"2+3?": [("1 2 3 4 5 6", 0.0)] * 4}
LIMIT = {"max_completion_length": len(encode("1 2 3 4 5 6"))}


@pytest.mark.parametrize(
    ("cause", "changes"),
    [
        ("every rollout was cut off", {"rollouts": CUT}),
        ("every reward was NaN", {"reward": lambda given: [float("nan")] * len(given)}),
        ("gradient was not finite", {}),
    ],
)
def test_a_run_that_can_learn_nothing_stops_early_and_says_why(tmp_path, cause, changes):
    trainer = build(tmp_path, args={"max_steps": 50, **LIMIT, **SAVING}, **changes)
    poison(trainer, steps=[] if changes else range(99))
    with pytest.raises(RredcotError, match=f"stopped at step 5.*{cause}"):
        trainer.train()
    assert weights(tmp_path / "checkpoint-5").isfinite().all()


@pytest.mark.parametrize(
    ("rollouts", "steps", "cause"),
    [(CUT, 2, "was cut off"), ({"1+4?": ROLLOUTS["1+4?"]}, 6, "grading/no_answer")],
)
def test_a_short_or_tied_run_ends_by_saying_why_it_learnt_nothing(
    tmp_path, caplog, rollouts, steps, cause
):
    args = {"max_steps": steps} | (LIMIT if rollouts is CUT else {})
    assert build(tmp_path, rollouts=rollouts, args=args).train().global_step == steps
    assert "No step had anything to learn from" in caplog.text
    assert cause in caplog.text


def test_a_step_moves_the_weights_of_a_bfloat16_model(tmp_path):
    def share_moved(**options):
        model = tiny.model().bfloat16()
        before = flat_weights(model).float()
        build(tmp_path, model=model, args={"optim": "adamw_torch"}, **options).train()
        return (flat_weights(model) != before).float().mean()

    assert share_moved() > 0.7 > 0.01 > share_moved(keep_dtype=True)


@pytest.mark.parametrize("dtype", ["auto", "bfloat16"])
def test_a_named_bfloat16_model_and_its_reference_load_in_float32(tmp_path, dtype):
    tiny.model().bfloat16().save_pretrained(tmp_path / "model")
    args = {"model_init_kwargs": {"dtype": dtype}, "beta": 0.1}
    trainer = build(tmp_path, model=str(tmp_path / "model"), args=args)
    assert trainer.model.dtype == trainer.ref_model.dtype == torch.float32


def test_a_rule_that_learns_from_ties_gets_no_warning_about_them(tmp_path, caplog):
    model, tied = tiny.model(), {"1+4?": ROLLOUTS["1+4?"]}
    before = flat_weights(model)
    build(tmp_path, model=model, rollouts=tied, method=Method(sigma=Additive())).train()
    assert not torch.equal(flat_weights(model), before)
    assert "No step had anything" not in caplog.text


def test_an_extended_run_goes_on_at_the_longer_schedules_rate(tmp_path):
    args = {"lr_scheduler_type": "linear", "learning_rate": 0.4, **SAVING}
    build(tmp_path, args=args | {"max_steps": 2}).train()
    longer = build(tmp_path, args=args | {"max_steps": 4})
    longer.train(resume_from_checkpoint=True)
    rates = [line["learning_rate"] for line in longer.state.log_history if "learning_rate" in line]
    assert rates == pytest.approx([0.4, 0.2, 0.2, 0.1])


def test_cut_off_rollouts_that_differ_in_reward_teach(tmp_path):
    rollouts = {"2+3?": [("1 2 3 4 5 6", float(i)) for i in range(4)]}
    trainer = build(tmp_path, rollouts=rollouts, args={"max_steps": 6, **LIMIT})
    assert trainer.train().global_step == 6


def test_a_run_that_has_learnt_gets_more_patience(tmp_path):
    rollouts = {"2+3?": ROLLOUTS["2+3?"]}
    trainer = poison(build(tmp_path, rollouts=rollouts, args={"max_steps": 50}), range(2, 99))
    with pytest.raises(RredcotError, match=r"stopped at step 21\. In the last 20 steps"):
        trainer.train()


def hanging(trainer_state, given):
    signal.alarm(0)  # As math-verify does.
    while trainer_state.global_step:
        try:
            time.sleep(60)
        except Exception:
            continue
    return given


async def waiting(trainer_state, given):
    await asyncio.sleep(60 * trainer_state.global_step)
    return given


@pytest.mark.parametrize("reward", [hanging, waiting])
def test_a_reward_that_hangs_is_named_and_the_finished_steps_are_saved(tmp_path, reward):
    trainer = build(tmp_path, reward=reward, args={"max_steps": 3, **SAVING}, reward_timeout=1)
    with pytest.raises(RredcotError, match=f"{reward.__name__} gave no result within 1 second"):
        trainer.train()
    assert [path.name for path in tmp_path.glob("checkpoint-*")] == ["checkpoint-1"]


def failing_later(completion_ids, trainer_state):
    return [ids[0] / (1 - trainer_state.global_step) for ids in completion_ids]


def terminated_while_hanging(completion_ids, trainer_state):
    if trainer_state.global_step:
        signal.raise_signal(signal.SIGTERM)
        time.sleep(60)
    return [float(ids[0]) for ids in completion_ids]


def own_reward(function):
    return "reward=custom", f"reward._target_={__name__}.{function.__name__}"


def test_a_reward_that_raises_is_named_in_one_line_and_in_the_log(cli, small, tmp_path):
    line = r"The reward failing_later raised ZeroDivisionError.*test_safe_defaults\.py, line \d+"
    with pytest.raises(SystemExit, match=line):
        cli(*small, *own_reward(failing_later))
    log = (tmp_path / "run/run.log").read_text()
    assert "failing_later raised" in log
    assert "1 - trainer_state.global_step" in log
    assert (tmp_path / "run/checkpoint-1").exists()


def test_sigterm_ends_a_reward_that_hangs(cli, small, tmp_path, monkeypatch):
    monkeypatch.setattr("rredcot.training.callbacks._GRACE_SECONDS", 0.5)
    with pytest.raises(SystemExit, match="143"):
        cli(*small, *own_reward(terminated_while_hanging))
    assert len(lines(tmp_path / "run/metrics.jsonl")) == 1
    assert (tmp_path / "run/checkpoint-1").exists()


def test_a_checkpoint_without_what_credit_has_learnt_is_damaged(cli, small, tmp_path):
    words = [word for word in small if not word.startswith("segmenter")]
    run = cli(*words, "+recipe=recommended", "trainer.save_steps=1")
    (run / "checkpoint-2/credit_state.pt").unlink()
    with pytest.raises(SystemExit, match=r"credit_state.pt is missing.*from checkpoint-1"):
        cli("resume=true", "trainer.max_steps=3")

    args = {"max_steps": 2, "save_strategy": "steps", "save_steps": 1}
    build(tmp_path / "api", args=args, method=Method.recommended()).train()
    for name in "credit_state.pt", "carried_files.json":  # Release 0.2.0 wrote no such list.
        (tmp_path / "api/checkpoint-1" / name).unlink()
    resumed = build(tmp_path / "api", args=args, method=Method.recommended())
    with pytest.raises(RredcotError, match=r"damaged: credit_state\.pt is missing"):
        resumed.train(resume_from_checkpoint=str(tmp_path / "api/checkpoint-1"))
