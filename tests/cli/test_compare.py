import csv
import re
import sys

import numpy as np
import pytest
import yaml
from scipy import stats

from rredcot.compare import main
from rredcot.files import write_csv
from rredcot.report.comparison import detectable_difference
from tests.cli.commands import lines, summary


@pytest.fixture
def compare(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["compare", *map(str, arguments)])
        main()

    return run


@pytest.fixture
def tiny_run(small, rows_file):
    held_out = ["eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.samples=1"]
    return [*small, *held_out, "eval.limit=2", "output_dir=out"]


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def setting(run, group):
    return yaml.safe_load((run / "config.yaml").read_text())[group]


@pytest.mark.full
def test_a_comparison_tunes_pairs_draws_and_resumes(compare, tiny_run, tmp_path, capsys):
    (tmp_path / "mine" / "arm").mkdir(parents=True)
    (tmp_path / "mine" / "arm" / "my-arm.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /sigma: centered\n"
    )
    words = ["+arm=grpo,my-arm", "seed=1,2", "trainer.learning_rate=1e-3,1e-2", *tiny_run]
    compare("--config-dir", "mine", *words)
    out = tmp_path / "out"
    assert len(list(out.glob("tuning/*/summary.json"))) == 4
    assert not list(out.glob("tuning/*/eval"))

    tuning, curves = table(out / "tuning.csv"), table(out / "curves.csv")
    for arm in "grpo", "my-arm":
        tried = [row for row in tuning if (row["arm"], row["step"]) == (arm, "2")]
        best = max(tried, key=lambda row: float(row["training"]))["rate"]
        assert setting(out / "runs" / f"{arm}_2", "trainer")["learning_rate"] == float(best)
    assert setting(out / "runs" / "my-arm_1", "sigma")["_target_"].endswith("Centered")

    def prompts(run):
        return sorted(line["id"] for line in lines(out / "runs" / run / "credit.jsonl"))

    assert prompts("grpo_1") == prompts("my-arm_1") != prompts("grpo_2")
    assert "accuracy_before" not in summary(out / "runs" / "my-arm_1")
    assert [row["rollouts"] for row in curves] == ["0", "4", "8"] * 4
    assert [bool(row["greedy"]) for row in curves] == [True, False, True] * 4
    assert all(row["sampled"] for row in curves)
    assert "sampled, minus grpo" in capsys.readouterr().out
    assert (out / "figure.png").read_bytes().startswith(b"\x89PNG")

    compare("--config-dir", "mine", *words)
    assert capsys.readouterr().out.count("finished already") == 8
    assert table(out / "curves.csv") == curves

    compare("--config-dir", "mine", "+arm=my-arm,grpo", *words[1:])
    assert table(out / "curves.csv") == curves[6:] + curves[:6]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["+recipe=recommended"], "would apply to every arm"),
        (["estimator=none"], "would apply to every arm"),
        (["+arm=grpo"], "two arms and two seeds"),
        (["seed=3"], "two arms and two seeds"),
        (["seed=a,b"], "no whole number"),
        (["+arm=grpo,papr"], "Did you mean 'paper'"),
        (["trainer.beta=0,0.1"], "Write an arm for each value"),
        (["trainer.learning_rate=0,1e-3"], "no number above 0"),
        (["trainer.learning_rate=1e-4,1e-3", "seed=1,101"], "tuned on and then reported"),
        (
            ["objective.supervised_weight=1", "objective.supervised_tokenwise=true"],
            "grpo and supervised have the same settings",
        ),
        (["eval=none"], "needs held-out problems"),
        (["task=eval"], "Leave out task=eval"),
        (["model=hf"], "model.path is not set"),
        (["dataset=file", "dataset.path=nowhere.jsonl", "eval=math500"], "nowhere.jsonl"),
        (["--config-dir", "nowhere"], "not a folder"),
        (["--draw", "nowhere"], "folder of a finished comparison"),
    ],
)
def test_a_bad_command_is_refused_before_anything_runs(compare, words, message, tmp_path):
    with pytest.raises(SystemExit, match=re.escape(message)):
        compare(*words)
    assert not list(tmp_path.iterdir())


# The held-out accuracy of each seed at 0, 100 and 200 rollouts.
WORKED = {
    "grpo": [[0.2, 0.3, 0.4], [0.1, 0.2, 0.3], [0.3, 0.4, 0.5]],
    "<b>fast|": [[0.2, 0.5, 0.5], [0.1, 0.5, 0.5], [0.3, 0.8, 0.8]],
    "slow": [[0.2, 0.2, 0.3], [0.1, 0.1, 0.1], [0.3, 0.3, 0.3]],
}


@pytest.fixture
def worked():
    return [
        {"arm": arm, "rate": 1e-4, "seed": seed, "step": step, "rollouts": 100 * step}
        | {"seconds": 120 * step, "sampled": accuracy, "training": accuracy if step else None}
        for arm, seeds in WORKED.items()
        for seed, curve in enumerate(seeds)
        for step, accuracy in enumerate(curve)
    ]


def test_the_table_of_a_worked_example(compare, worked, tmp_path):
    write_csv(tmp_path / "curves.csv", worked)
    compare("--draw", tmp_path)
    found = {(row["measure"], row["arm"]): row for row in table(tmp_path / "table.csv")}

    def numbers(measure, arm="<b>fast|"):
        return [float(x) for part in ("value", "low", "high") if (x := found[measure, arm][part])]

    low, high = stats.ttest_rel([0.5, 0.5, 0.8], [0.4, 0.3, 0.5]).confidence_interval()
    assert numbers("sampled, minus grpo") == pytest.approx([0.2, low, high], abs=1e-3)
    assert numbers("sampled halfway, minus grpo after")[0] == pytest.approx(0.2)
    assert numbers("in training, minus grpo")[0] == pytest.approx(0.25)
    assert numbers("sampled, least gain of a seed") == pytest.approx([0.3])
    assert numbers("rollouts to reach the baseline") == pytest.approx([50])
    assert numbers("minutes to reach the baseline") == pytest.approx([1])
    assert numbers("rollouts to reach the baseline", "grpo") == pytest.approx([200])
    assert numbers("sampled, least difference from grpo that would show")[0] > 0.2
    assert numbers("sampled halfway, minus grpo after", "slow")[0] == pytest.approx(-0.2)
    assert len(numbers("sampled halfway, minus grpo after", "slow")) == 1
    assert ("greedy, after", "grpo") not in found
    text = re.sub(" +", " ", (tmp_path / "table.md").read_text())
    assert "| rollouts to reach the baseline | 200 | 50 | never |" in text
    assert r"&lt;b&gt;fast\|" in text


def test_the_table_counts_ungraded_samples(compare, worked, tmp_path):
    write_csv(tmp_path / "curves.csv", [*worked[:-1], worked[-1] | {"ungraded": 3}])
    compare("--draw", tmp_path)
    note = (tmp_path / "table.md").read_text().splitlines()[-1]
    assert re.search(r"slow\D+3", note)
    assert "grpo" not in note


@pytest.mark.parametrize(("lost", "message"), [(1, "differ in their steps"), (3, "the same")])
def test_runs_that_cannot_be_paired_are_refused(compare, worked, tmp_path, lost, message):
    write_csv(tmp_path / "curves.csv", worked[:-lost])
    with pytest.raises(SystemExit, match=message):
        compare("--draw", tmp_path)


@pytest.mark.parametrize("seeds", [2, 4, 10])
def test_the_least_difference_that_would_show_is_found_four_times_in_five(seeds):
    seen = np.linspace(-0.03, 0.03, seeds)
    rng = np.random.default_rng(0)
    studies = rng.normal(detectable_difference(seen), seen.std(ddof=1), (20_000, seeds))
    shown = stats.ttest_1samp(studies, 0, axis=1).pvalue < 0.05
    assert shown.mean() == pytest.approx(0.8, abs=0.01)
