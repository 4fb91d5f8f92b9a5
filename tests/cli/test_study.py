"""The study at equal CPU time, in experiments/study."""

import json
import shutil
import sys
from itertools import count
from types import SimpleNamespace

import pandas as pd
import pytest

from experiments.study import cpu_budget, sums
from rredcot.errors import RredcotError
from rredcot.report.comparison import curve_of
from tests.cli.commands import lines, summary, weights
from tests.forks import start_fork_server


def test_a_mark_takes_the_step_that_ends_nearest_to_it():
    spent = [0, 10, 20, 30]
    assert cpu_budget.steps_at([1, 14, 16, 34, 36], spent) == [1, 1, 2, 3]
    assert cpu_budget.steps_at([1], [0]) == []


@pytest.mark.full
def test_a_run_is_evaluated_at_its_marks_and_ends_at_the_last_even_after_a_stop(
    small, rows_file, tmp_path, monkeypatch
):
    # Each step takes 10 CPU seconds, as the recorder reads this clock at its start and its end.
    clock = SimpleNamespace(perf_counter=count().__next__, process_time=count(0, 10).__next__)
    monkeypatch.setattr("rredcot.cli.recording.time", clock)
    monkeypatch.setattr(sys, "argv", [])
    held_out = ["eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.limit=1"]
    words = [*small, *held_out, "trainer.max_steps=50"]

    def run(name, marks):
        cpu_budget.train(words, tmp_path / name, marks)
        curve = curve_of(tmp_path / name)
        steps = [row["step"] for row in curve if "sampled" in row]
        (tmp_path / name / "summary.json").unlink()  # As if it was stopped just before its end.
        return steps

    assert run("whole", [11, 28, 43]) == [0, 1, 3, 4]
    assert run("stopped", [11]) == run("stopped", [11]) == [0, 1]
    assert run("stopped", [11, 28, 43]) == [0, 1, 3, 4]
    whole, stopped = (weights(tmp_path / name / "checkpoint-4") for name in ("whole", "stopped"))
    assert whole.equal(stopped)


@pytest.mark.full
def test_the_study_tunes_apart_reports_and_resumes(model_folder, tmp_path, monkeypatch):
    start_fork_server()  # The study's runs then fork from the tests' own.
    # With a factor of 1, an arm has one trial.
    search = {arm: [(sums.RATE, 2 if arm == "grpo" else 1)] for arm in sums.SEARCH}
    monkeypatch.setattr(sums, "SEARCH", search)
    monkeypatch.setattr(sums, "GRPO", sums.GRPO | {sums.PROMPTS: 2, sums.GROUP: 2})
    monkeypatch.setattr(sums, "RIVALS", {"supervised": sums.RIVALS["supervised"]})
    monkeypatch.setattr(sums, "ON_BEST", {"fitted": sums.FITTED})
    monkeypatch.setattr(sums, "ON_GRPO", {})
    monkeypatch.setattr(sums, "FINALISTS", 1)
    monkeypatch.setattr(sums, "ENVIRONMENT", {})
    monkeypatch.setattr(sums.signal, "signal", lambda *_: None)
    tiny = [f"model.path={model_folder}", "rollout=transformers", "model.chat_template=null"]
    tiny += ["eval.limit=2", "dataset.limit=8", "trainer.max_completion_length=4"]

    def run(minutes):
        options = [f"--output-dir={tmp_path}", f"--minutes={minutes}", "--seeds=2", "--cores=1"]
        monkeypatch.setattr(sys, "argv", ["sums", *options, *tiny])
        sums.main()
        return list(tmp_path.glob("*/*.log"))

    assert len(run(0.001)) == 5 + 6  # Trials, and reported runs.
    tuning, curves = pd.read_csv(tmp_path / "tuning.csv"), pd.read_csv(tmp_path / "curves.csv")
    settings = json.loads((tmp_path / "settings.json").read_text())
    grpo = tuning[(tuning.arm == "grpo") & (tuning.seed == 101)]
    assert settings["grpo"][sums.RATE] == grpo[sums.RATE][grpo.sampled.idxmax()]
    best = tuning.arm[tuning[tuning.seed == 101].sampled.idxmax()]
    assert list(curves.arm.unique()) == ["grpo", "supervised", f"{best}+fitted"]
    assert list(curves.step) == [0, 1, 2, 3, 4] * 6
    assert curves.sampled.notna().all()
    for folder, split, seeds in ("tuning", "tune", {101, 102}), ("runs", "test", {1, 2}):
        runs = [path.parent for path in tmp_path.glob(f"{folder}/*/summary.json")]
        assert {summary(each)["seed"] for each in runs} == seeds
        asked = [line for each in runs for line in lines(each / summary(each)["samples"])]
        assert {line["id"].split("-")[0] for line in asked} == {split}
    assert (tmp_path / "figure.png").exists()

    for folder in "tuning", "runs":
        shutil.rmtree(tmp_path / folder)
    (tmp_path / "curves.csv").unlink()
    assert not run(0.001)
    assert pd.read_csv(tmp_path / "curves.csv").equals(curves)
    with pytest.raises(SystemExit, match="other minutes"):
        run(1)


def test_tuning_finds_each_arms_best_and_gives_the_winner_its_credit(tmp_path):
    def accuracy(settings):
        wanted = {sums.RATE: 1e-3, sums.PROMPTS: 4, sums.GROUP: 8, "sampler": "prefix"}
        if (settings[sums.PROMPTS], settings[sums.GROUP], settings[sums.RATE]) == (4, 16, 1e-3):
            return 0.8 if settings["seed"] == 101 else 0  # It was lucky once.
        return sum(settings.get(key) == value for key, value in wanted.items()) / 4

    def pretend(runs):
        for run in runs:
            end = {"updates": 1, "seconds": 60, "sampled": accuracy(run.settings)}
            study.results.add({"key": run.name, "curve": [end]})

    study = sums.Study(tmp_path, minutes=1, cores=1, overrides=[])
    study._finish = pretend
    tuned = study.tune()
    assert tuned["grpo"] == {sums.RATE: 1e-3, sums.PROMPTS: 4, sums.GROUP: 8}
    credited = ["prefix+paper", "prefix+fitted", "grpo+fitted", "grpo+recommended"]
    assert list(tuned) == ["grpo", *sums.RIVALS, *credited]
    assert tuned["grpo+recommended"] == tuned["grpo"] | {"+arm": "recommended"}
    assert tuned["prefix+paper"] == tuned["grpo"] | sums.RIVALS["prefix"] | {"+arm": "paper"}
    assert len(pd.read_csv(tmp_path / "tuning.csv")) == 23


def test_every_arm_of_the_study_has_a_valid_config(model_folder, tmp_path):
    overrides = [f"model.path={model_folder}", "rollout=transformers"]
    sums.Study(tmp_path / "good", 1, 1, overrides).begin()
    with pytest.raises(RredcotError, match="max_token_weight"):
        sums.Study(tmp_path / "bad", 1, 1, [*overrides, "objective.max_token_weight=0"]).begin()
    assert [path.name for path in tmp_path.iterdir()] == ["good"]
