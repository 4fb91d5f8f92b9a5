"""What `recommended` selects for training, and for single traces."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml

from rredcot import Method, Rollout, RredcotError, compute_credit, redistribute
from rredcot.cli.comparison_design import ComparisonDesign
from rredcot.cli.composed import compose_config
from rredcot.cli.config import check
from rredcot.cli.overrides import lenient
from rredcot.cli.recommended import with_recommended_parts
from rredcot.credit.baseline import Baseline
from rredcot.credit.estimators.numbers import Numbers
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.estimators.subgoals import Subgoals
from rredcot.credit.segmenters import ByTurn, Fixed, Hybrid, Lines
from rredcot.credit.sigma import Bounded, Softmax
from tests import tiny
from tests.cli.commands import ROWS, lines, summary, weights
from tests.cli.test_config import CHOICES, composed
from tests.training.rigs import SUBGOALS, TOKENIZER, build, encode

BASELINE = Method(segmenter=Lines(), estimator=Numbers(), sigma=Baseline(tie_margin=0.3))
RIGHT, WRONG = "Add 2 and 3.\nThat is 5.\n\\boxed{5}", "Add 2 and 4.\nThat is 6.\n\\boxed{6}"


def config_of(*words, config_dir=None):
    words = lenient(words)
    return check(compose_config([*words, "output_dir=unused"], config_dir))


def method_of(*words):
    words = lenient(words)
    return check(with_recommended_parts(composed(*words), {}, words)[0]).method


@pytest.mark.parametrize(
    ("words", "wanted"),
    [
        ([], BASELINE),
        (["task=plan"], BASELINE),
        (["task=analysis", "analysis=gradient"], BASELINE),
        (["segmenter=turns"], replace(BASELINE, segmenter=ByTurn())),
        (["segmenter.max_segments=8"], replace(BASELINE, segmenter=Lines(max_segments=8))),
        (["sigma.tie_margin=0"], replace(BASELINE, sigma=Baseline())),
        (["task=credit"], SUBGOALS),
        (["task=analysis", "analysis=errors"], SUBGOALS),
        (["baseline_in_training=false"], SUBGOALS),
    ],
)
def test_the_recipe_goes_by_the_task(words, wanted):
    assert method_of("+recipe=recommended", *words) == wanted


@pytest.mark.parametrize(
    ("word", "change"),
    [
        ("estimator=reference", {"estimator": Reference()}),
        ("estimator=subgoals", {"estimator": Subgoals()}),
        ("sigma=softmax", {"sigma": Softmax()}),
        ("sigma=bounded", {"sigma": Bounded()}),
        ("sigma=baseline", {"sigma": Baseline()}),
        ("segmenter=fixed", {"segmenter": Fixed()}),
        ("scorer.token_budget=64", {"token_budget": 64}),
    ],
)
def test_an_override_changes_only_what_it_names_in_python_too(word, change):
    wanted = replace(BASELINE, **change)
    assert method_of("+recipe=recommended", word) == wanted
    assert Method.recommended(**change).for_training() == wanted


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("estimator.focus=1", "no key estimator.focus"),
        ("sigma.max_weight=5.0", "no key sigma.max_weight"),
        ("segmenter.keywords=[x]", "no key segmenter.keywords"),
        ("segmenter=hybrid", "cuts of Hybrid"),
        ("objective.max_token_weight=3", "a cap"),
    ],
)
def test_an_override_that_the_baseline_cannot_use_is_refused(word, message):
    with pytest.raises(RredcotError, match=message):
        method_of("+recipe=recommended", word)
    assert method_of("+recipe=recommended", "task=credit", word) == method_of(
        "+recipe=subgoals", word
    )


@pytest.mark.parametrize("change", [{"segmenter": Hybrid()}, {"max_token_weight": 3}])
def test_python_refuses_the_same_but_only_for_training(change):
    method = Method.recommended(**change)
    with pytest.raises(RredcotError, match="baseline_in_training=False"):
        method.for_training()


def test_a_change_in_a_file_counts_as_one_on_the_command_line():
    raw = composed("+recipe=recommended", "estimator.withheld=true")
    with pytest.raises(RredcotError, match=r"estimator\.withheld"):
        with_recommended_parts(raw, {}, [])


@pytest.mark.parametrize("experiment", [c for c in CHOICES if c.startswith("experiment=")])
def test_no_shipped_experiment_stands_in_the_baselines_way(experiment):
    method = method_of(f"+{experiment}", "+arm=recommended", "task=train")
    assert (method.estimator, method.sigma) == (BASELINE.estimator, BASELINE.sigma)


@pytest.mark.parametrize(
    ("words", "weight", "tokenwise"),
    [
        (["trainer.max_completion_length=56"], 0.1, True),
        (["trainer.max_completion_length=1280"], 0.01, True),
        (["trainer.max_completion_length=1280", "objective=dapo"], 0.1, True),
        (["objective.supervised_weight=0"], 0, False),
        (["reward=custom", "reward._target_=statistics.fmean"], 0, False),
        (["reward=[verifier,overlong]", "trainer.max_completion_length=56"], 0.1, True),
        (["objective.supervised_weight=2", "objective.supervised_tokenwise=false"], 2, False),
        (["+experiment=smollm2_sums"], 0.1, True),
        (["+experiment=demo_tools"], 0, False),
        (["rollout=vllm_async"], 0, False),
        (["task=credit"], 0, False),
    ],
)
def test_the_recipe_takes_the_supervised_term_where_it_can(words, weight, tokenwise):
    objective = config_of("+recipe=recommended", *words).objective
    assert objective.supervised_weight == pytest.approx(weight)
    assert objective.supervised_tokenwise == tokenwise


def test_an_arm_of_ones_own_can_leave_the_term_out(tmp_path):
    (tmp_path / "arm").mkdir()
    own = "defaults: [/recipe/recommended, _self_]\nobjective: {supervised_weight: 0}"
    (tmp_path / "arm/mine.yaml").write_text(f"# @package _global_\n{own}")
    config = config_of("+arm=mine", config_dir=tmp_path)
    assert (config.method, config.objective.supervised_weight) == (BASELINE, 0)


@pytest.mark.full
def test_the_terms_share_of_the_loss_does_not_grow_with_the_length_limit(cli, small):
    def first_step(limit):
        words = [word for word in small if not word.startswith(("segmenter", "trainer.max_"))]
        words += [f"trainer.max_completion_length={limit}", "trainer.max_steps=1"]
        ends_early = "+trainer.generation_kwargs={max_new_tokens:8}"
        run = cli(*words, "+recipe=recommended", ends_early, output=str(limit))
        return lines(run / "metrics.jsonl")[0]

    short, long = first_step(128), first_step(1024)
    assert short["supervised_loss"] > 0
    assert long["grad_norm"] == pytest.approx(short["grad_norm"] / 8, rel=1e-3)


@pytest.mark.full
def test_rows_without_a_solution_train_as_without_the_term(cli, small, tmp_path):
    rows = [{"problem": row["problem"], "answer": row["answer"]} for row in ROWS]
    (tmp_path / "bare.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    words = [word for word in small if not word.startswith("segmenter")]
    words += ["dataset.path=bare.jsonl", "+recipe=recommended"]
    without = cli(*words, "objective.supervised_weight=0", output="without")
    assert torch.equal(weights(cli(*words) / "final"), weights(without / "final"))


def test_python_logs_what_it_takes(caplog):
    with caplog.at_level("INFO", "rredcot"):
        assert Method.recommended().for_training() == BASELINE
    assert "Numbers + Baseline" in caplog.text


def test_a_run_takes_a_key_of_the_baseline_and_logs_its_parts(cli, small, capsys):
    words = [word for word in small if not word.startswith(("segmenter", "trainer.max_completion"))]
    run = cli(*words, "+arm=recommended", "task=plan", "plan.gpus=0", "sigma.tie_margin=0.1")
    assert yaml.safe_load((run / "config.yaml").read_text())["sigma"]["tie_margin"] == 0.1
    assert "estimator=numbers sigma=baseline" in capsys.readouterr().err


def test_a_single_trace_gets_the_credit_of_subgoals():
    found, wanted = (
        compute_credit(tiny.model(), TOKENIZER, "2+3?", WRONG, "5", "It is 5.", method=method)
        for method in (Method.recommended(), SUBGOALS)
    )
    assert np.ptp(found.per_token()) > 0
    np.testing.assert_array_equal(found.per_token(), wanted.per_token())


def test_redistribute_fits_the_baseline_once_it_is_given_rewards():
    bare = [Rollout(encode("2+3?"), encode(text), "5", ("It is 5.",)) for text in (RIGHT, WRONG)]
    rewarded = [replace(each, reward=reward) for each, reward in zip(bare, (1, 0), strict=True)]
    model, state = tiny.model(), None
    for rollouts, method in (bare, SUBGOALS), (rewarded, BASELINE):
        wanted = redistribute(model, TOKENIZER, rollouts, [2, -2], method=method)
        found = redistribute(
            model, TOKENIZER, rollouts, [2, -2], method=Method.recommended(), state=state
        )
        np.testing.assert_array_equal(np.hstack(found.advantages), np.hstack(wanted.advantages))
        assert found.statistics == wanted.statistics
        state = found.state
    assert not state.is_empty


def test_a_trainer_resumes_with_the_baseline_of_its_checkpoint(tmp_path):
    args = {"max_steps": 2, "save_strategy": "steps", "save_steps": 1}
    whole = build(tmp_path / "whole", args=args, method=BASELINE)
    whole.train()
    resumed = build(tmp_path / "resumed", args=args, method=Method.recommended())
    resumed.train(resume_from_checkpoint=str(tmp_path / "whole" / "checkpoint-1"))
    torch.testing.assert_close(resumed.gradients, whole.gradients[1:])


@pytest.mark.full
@pytest.mark.parametrize(("recipe", "rule"), [("subgoals", "bounded"), ("recommended", "baseline")])
def test_a_run_names_the_parts_that_ran_and_resumes_with_them(cli, small, recipe, rule):
    words = [word for word in small if not word.startswith(("segmenter", "trainer.max_steps"))]
    whole = cli(*words, f"+recipe={recipe}", "trainer.max_steps=2", output="whole")
    cli(*words, f"+recipe={recipe}", "trainer.max_steps=1")
    run = cli(*words, f"+recipe={recipe}", "trainer.max_steps=2", "resume=true")
    assert torch.equal(weights(run / "final"), weights(whole / "final"))
    assert summary(run)["choices"]["sigma"] == rule
    assert (
        yaml.safe_load((run / "config.yaml").read_text())["sigma"]["_target_"]
        .lower()
        .endswith(rule)
    )
    assert ("credit/explained" in lines(run / "metrics.jsonl")[-1]) == (rule == "baseline")


def design(folder, *words, config_dir=None):
    return ComparisonDesign.read([*words, f"output_dir={folder}"], "101", config_dir)


def losses(arms):
    return {(arm.objective.loss_type, arm.objective.scale_rewards) for arm in arms.values()}


@pytest.mark.parametrize(
    "words",
    [
        ["+recipe=recommended"],
        ["+recipe=recommended", "+experiment=qwen3_4b_numina"],
        ["+arm=baseline", "+experiment=demo_tools"],
        ["sigma=baseline"],
    ],
)
def test_the_fitted_baseline_takes_the_loss_that_does_not_bias_it(words):
    assert check(composed(*lenient(words))).objective.loss_type == "dr_grpo"
    assert check(composed(*lenient([*words, "objective=dapo"]))).objective.loss_type == "dapo"


def test_a_comparison_gives_every_arm_one_loss_unless_an_arm_chooses_its_own(tmp_path):
    arms = design(tmp_path).arms
    assert losses(arms) == {("dr_grpo", "none")}
    assert arms["supervised"].objective == arms["recommended"].objective
    assert losses(design(tmp_path, "objective=dapo").arms) == {("dapo", "group")}
    assert losses(design(tmp_path, "+arm=grpo,paper").arms) == {("grpo", "group")}
    (tmp_path / "arm").mkdir()
    (tmp_path / "arm/mine.yaml").write_text("# @package _global_\nobjective: {loss_type: cispo}")
    arms = design(tmp_path, "+arm=mine,recommended", config_dir=tmp_path).arms
    assert losses(arms) == {("cispo", "group"), ("dr_grpo", "none")}


def test_further_seeds_of_a_comparison_must_have_the_loss_that_it_began_with(tmp_path):
    (begun := tmp_path / "runs" / "grpo_1").mkdir(parents=True)
    (begun / "config.yaml").write_text(yaml.safe_dump(composed("+arm=grpo", "seed=1")))
    (begun / "provenance.json").write_text('{"choices": {"arm": "grpo"}}')
    with pytest.raises(RredcotError, match=r"began with objective\.loss_type=grpo"):
        design(tmp_path, "+arm=grpo,recommended")
    assert losses(design(tmp_path, "+arm=grpo,recommended", "objective=grpo").arms) == {
        ("grpo", "group")
    }
