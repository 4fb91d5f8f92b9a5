import json
import re
from importlib import metadata

import pytest
import yaml
from transformers import AutoModelForCausalLM, AutoTokenizer

from rredcot.evaluation.scores import BENCHMARK_ACCURACY
from rredcot.report.dashboard import panel_metrics
from tests import oracles, tiny
from tests.cli.commands import lines, summary, wandb_runs, weights


def evaluated_on(rows_file):
    return ["eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.samples=2"]


def test_a_run_writes_its_files_and_logs_what_the_dashboard_shows(
    cli, small, rows_file, model_folder, monkeypatch, tmp_path, capsys
):
    monkeypatch.delenv("WANDB_MODE")  # Without a login it must go offline by itself.
    monkeypatch.delenv("WANDB_API_KEY", raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "no_netrc"))
    run = cli(*small, *evaluated_on(rows_file), "eval.every=1", "logger=wandb")
    output = capsys.readouterr()
    assert "wandb sync" in output.err
    assert "The benchmark file is the training set" in output.err
    assert "Accuracy before" in output.out

    metrics = lines(run / "metrics.jsonl")
    assert [line["step"] for line in metrics] == [1, 2]
    assert all(line["grad_norm"] > 0 and line["credit/nonuniformity"] > 0 for line in metrics)
    assert [line["step"] for line in lines(run / "evaluations.jsonl")] == [0, 1, 2]
    assert summary(run).keys() >= {"format_version", "accuracy_before", "accuracy_after"}
    assert yaml.safe_load((run / "config.yaml").read_text())["trainer"]["max_steps"] == 2
    made_with = json.loads((run / "provenance.json").read_text())
    assert made_with["versions"]["torch"] == metadata.version("torch")
    assert "What is" in (run / "report.html").read_text()
    AutoModelForCausalLM.from_pretrained(run / "final")
    assert weights(run / "final").equal(weights(run / "checkpoint-2"))
    assert not weights(run / "final").equal(weights(model_folder))

    [tracked] = wandb_runs(run)
    logged = {name for row in tracked["history"] for name in row}
    assert panel_metrics(vllm=False, tools=False, baseline=False) <= logged
    assert any(re.search(BENCHMARK_ACCURACY, name) for name in logged)
    assert [r["reward"] for r in tracked["history"] if "reward" in r] == [
        m["reward"] for m in metrics
    ]
    assert (tracked["exit"], tracked["config"]["segmenter"]["max_segments"]) == (0, 3)


@pytest.mark.full
def test_the_saved_traces_say_which_rollouts_were_cut_off(cli, small):
    run = cli(*small, "trainer.max_steps=1", "estimator=none", "traces.count=99")
    cut_off = [record["truncated"] for record in lines(run / "credit.jsonl")]
    assert any(cut_off)
    assert (
        sum(cut_off) / len(cut_off) == lines(run / "metrics.jsonl")[0]["completions/clipped_ratio"]
    )


def test_the_probability_reward_is_the_last_answer_value(cli, small, model_folder):
    model = AutoModelForCausalLM.from_pretrained(model_folder)
    run = cli(*small, "trainer.max_steps=1", "trainer.temperature=0.6")
    baseline = cli(
        *small, "trainer.max_steps=1", "trainer.temperature=0.6", "estimator=none", output="b"
    )
    for record in lines(run / "credit.jsonl"):
        probe = record["probes"]["answer"]
        thinking = record["completion_ids"][: record["boundaries"][-1]]
        prefix = record["prompt_ids"] + thinking + probe["cue_ids"]
        assert record["reward"] == probe["logp"][-1]
        assert record["reward"] == pytest.approx(
            oracles.logp(model, prefix, probe["target_ids"]), abs=1e-3
        )
    rewards = [lines(folder / "metrics.jsonl")[0]["reward"] for folder in (run, baseline)]
    assert rewards[0] == pytest.approx(rewards[1], abs=1e-4)


@pytest.mark.full
def test_the_recipes_hint_stays_out_of_the_probability_reward(cli, small):
    plain, hinted = (
        lines(cli(*small, "trainer.max_steps=1", *more, output=str(len(more))) / "metrics.jsonl")[0]
        for more in ([], ["+recipe=subgoals"])
    )
    assert hinted["reward"] == pytest.approx(plain["reward"], abs=1e-4)
    assert hinted["credit/scored"] > 0 == hinted["credit/reversed"]


@pytest.mark.full
@pytest.mark.parametrize(
    ("experiment", "architecture", "template"),
    [
        ("qwen3_4b_numina", "qwen3", "qwen3_instruct_2507"),
        ("qwen3_4b_numina_pr", "qwen3", "qwen3_instruct_2507"),
        ("qwen3_4b_numina_grpo", "qwen3", "qwen3_instruct_2507"),
        ("r1_1p5b_open_rs", "qwen2", "deepseek_r1_distill"),
        ("r1_1p5b_open_rs_grpo", "qwen2", "deepseek_r1_distill"),
    ],
)
def test_a_paper_experiment_runs_with_small_parts(
    cli, tmp_path, rows_file, experiment, architecture, template
):
    model = tiny.save(tmp_path / "model", architecture, template)
    run = cli(
        f"+experiment={experiment}",
        *(f"model.path={model}", "dataset=file", f"dataset.path={rows_file}", "logger=none"),
        *("rollout=transformers", "trainer.max_steps=2", "trainer.max_completion_length=8"),
        *evaluated_on(rows_file),
    )
    assert [line["step"] for line in lines(run / "metrics.jsonl")] == [1, 2]
    tokenizer, record = AutoTokenizer.from_pretrained(model), lines(run / "credit.jsonl")[0]
    prompt = tokenizer.decode(record["prompt_ids"])
    assert prompt.endswith("<think>\n" if "r1" in experiment else "<|im_start|>assistant\n")


def test_rollouts_scoring_and_evaluation_see_the_same_prompt_with_one_bos(
    cli, small, tmp_path, rows_file, monkeypatch
):
    from transformers import GenerationMixin

    seen, generate = [], GenerationMixin.generate

    def spy(self, input_ids, attention_mask, **kwargs):
        seen.append(
            {tuple(i[m.bool()].tolist()) for i, m in zip(input_ids, attention_mask, strict=True)}
        )
        return generate(self, input_ids=input_ids, attention_mask=attention_mask, **kwargs)

    monkeypatch.setattr(GenerationMixin, "generate", spy)
    model = tiny.save(tmp_path / "model", "llama", "deepseek_r1_distill")
    run = cli(*small, f"model.path={model}", "trainer.max_steps=1", *evaluated_on(rows_file))
    evaluated, sampled, _ = seen
    assert {tuple(r["prompt_ids"]) for r in lines(run / "credit.jsonl")} == sampled
    assert sampled < evaluated
    assert all(ids.count(1) == 1 and ids[0] == 1 for ids in evaluated)


def test_either_eos_id_ends_a_completion(cli, small, tmp_path, rows_file):
    ends = [3, *range(100, 200)]
    model = tiny.save(tmp_path / "model", eos_token_id=ends)
    run = cli(*small, f"model.path={model}", *evaluated_on(rows_file))
    records = lines(run / "credit.jsonl")
    stopped = [r for r in records if r["completion_ids"][-1] in ends[1:]]
    assert stopped
    assert all(r["boundaries"][-1] == len(r["completion_ids"]) - 1 for r in stopped)
    assert not any(set(r["completion_ids"][:-1]) & set(ends) for r in records)
    assert summary(run)["benchmarks"]["file"]["truncated"] < 0.5


def test_monte_carlo_values_train_through_the_loaded_engine(cli, small):
    run = cli(*small, "estimator=mc", "estimator.samples=2", "trainer.max_steps=1")
    for record in lines(run / "credit.jsonl"):
        assert len(record["values"]["mc"]) == len(record["boundaries"])
        lengths = record["continuations"]["lengths"]
        assert all(b + max(n) <= 8 for b, n in zip(record["boundaries"], lengths, strict=True))


def test_own_classes_and_config_folder(cli, small, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from rredcot.credit.sigma import Rule\n"
        "class Last(Rule):\n"
        "    def sigma(self, delta, share, sign):\n"
        "        return (share.cumsum() > 1 - 1e-9) * 1.0\n"
        "def longer(completions, bonus, **kwargs):\n"
        "    return [len(turns[0]['content']) + bonus for turns in completions]\n"
    )
    (tmp_path / "own" / "sigma").mkdir(parents=True)
    (tmp_path / "own" / "sigma" / "last.yaml").write_text("_target_: mine.Last\n")
    own = ["sigma=last", "reward=custom", "reward._target_=mine.longer", "reward.bonus=100"]
    records = lines(cli("--config-dir", "own", *small, *own) / "credit.jsonl")
    assert all(record["reward"] >= 100 for record in records)
    assert {tuple(r["sigma"]) for r in records if not r["fallback"]} == {(0, 0, 1)}


@pytest.mark.full
def test_a_sweep_makes_one_table(cli, small, rows_file):
    axes = ["objective=grpo,bnpo,dr_grpo", "estimator=none,reference"]
    sweep = cli(*small, *evaluated_on(rows_file), "trainer.max_steps=1", "-m", *axes)
    assert len(list(sweep.glob("*/summary.json"))) == 6
    report = cli("task=report", f"report.runs=[{sweep}]", output="report")
    table = (report / "table_best.md").read_text()
    assert table.count("estimator=reference") == table.count("estimator=none") == 3


@pytest.mark.full
def test_each_job_of_a_sweep_finishes_its_wandb_run_even_after_an_exception(cli, small, tmp_path):
    (tmp_path / "fragile.py").write_text(
        "def reward(completions, seed, **kwargs):\n"
        "    return [i / (seed - 1) for i in range(len(completions))]\n"
    )
    fragile = ["reward=custom", "reward._target_=fragile.reward", "reward.seed=${seed}"]
    with pytest.raises(SystemExit, match="ZeroDivisionError"):
        cli("-m", *small, *fragile, "logger=wandb", "seed=1,2")
    failed, finished = wandb_runs(tmp_path / "run")
    assert (failed["exit"], finished["exit"]) == (1, 0)
    assert failed["group"] == finished["group"] == "run"
    assert failed["id"] != finished["id"]


@pytest.mark.full
def test_the_supervised_control_is_the_cross_entropy_of_the_references(cli, small, model_folder):
    run = cli(*small, "estimator=none", "objective.supervised_weight=2", "trainer.max_steps=1")
    plain = cli(*small, "estimator=none", "trainer.max_steps=1", output="plain")
    model = AutoModelForCausalLM.from_pretrained(model_folder)
    tokenizer, losses = AutoTokenizer.from_pretrained(model_folder), []
    for record in lines(run / "credit.jsonl"):
        text = f"{record['solution']}\n\nFinal answer:\n\\boxed{{{record['answer']}}}<|im_end|>"
        ids = tokenizer.encode(text, add_special_tokens=False)
        losses.append(-oracles.token_logps(model, record["prompt_ids"], ids).mean())
    found, without = (lines(folder / "metrics.jsonl")[0]["loss"] for folder in (run, plain))
    assert found - without == pytest.approx(2 * sum(losses) / len(losses), rel=1e-4)
