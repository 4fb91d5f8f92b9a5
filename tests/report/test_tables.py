import csv
import logging
import re
from html import escape

import pytest
import yaml
from markdown_it import MarkdownIt
from scipy import stats

from rredcot.errors import RredcotError
from rredcot.files import read_jsonl, write_json, write_jsonl
from rredcot.report.formats import to_markdown
from rredcot.report.tables import without_leading_zero, write_tables
from rredcot.runs.migrations import CONFIG_VERSION


def write_samples(path, benchmarks, problem="p"):
    """Each benchmark is a string with a word a question, and a 0 or 1 a sample."""
    samples = [
        {"benchmark": name, "id": str(i), "sample": j, "problem": f"{problem}{i}", "answer": "1"}
        | {"correct": bit == "1", "status": ""}
        for name, words in benchmarks.items()
        for i, word in enumerate(words.split())
        for j, bit in enumerate(word)
    ]
    write_jsonl(path, samples)


@pytest.fixture
def runs(tmp_path):
    return tmp_path / "runs"


@pytest.fixture
def add(runs):
    def add(aime, *, seed=0, sigma="l1", name=None, before=None, config=(), summary=(), **more):
        folder = runs / "sweep" / f"{len(list(runs.glob('*/*'))):02}"
        folder.mkdir(parents=True)
        settings = {
            "config_version": CONFIG_VERSION,
            "seed": seed,
            "output_dir": str(folder),
            "logger": {"name": folder.name},
            "name": name,
            "model": {"path": "Qwen"},
            "sigma": {"_target_": sigma},
            "eval": {"max_tokens": 100, "every": 0},
        }
        (folder / "config.yaml").write_text(yaml.safe_dump(settings | dict(config)))
        write_json(folder / "provenance.json", {"hardware": "2 CPU cores"})
        problem = more.pop("problem", "p")
        write_samples(folder / "samples.jsonl", {"aime": aime, **more}, problem)
        facts = {"task": "train", "seed": seed, "name": name, "samples": "samples.jsonl"}
        facts["choices"] = {"model": "hf", "sigma": sigma, "logger": folder.name}
        if before:
            write_samples(folder / "before.jsonl", {"aime": before})
            facts["samples_before"] = "before.jsonl"
        write_json(folder / "summary.json", facts | dict(summary))
        return folder

    return add


@pytest.fixture
def report(runs, tmp_path):
    return lambda **options: write_tables([runs], tmp_path / "out", **options)


@pytest.fixture
def read(tmp_path):
    """Read a table without the spaces that align its columns."""
    return lambda name: re.sub(" +", " ", (tmp_path / "out" / name).read_text())


def test_the_two_layouts(add, report, read):
    add("11 11 10 00", sigma="l1", before="10 00 00 00", math="11 00")
    add("11 10 00 00", sigma="softmax", before="10 00 00 00")
    summary = report()
    assert list(summary["methods"]) == ["Qwen (starting point)", "sigma=l1", "sigma=softmax"]
    assert summary["baseline"] == "Qwen (starting point)"
    assert summary["methods"]["Qwen (starting point)"]["seeds"] == [0]
    assert len([read(name) for name in summary["files"]]) == 9

    assert "| sigma=l1 | **.625** [" in read("table_best.md")
    assert "| sigma=softmax | .375 [" in read("table_best.md")
    assert "| sigma=softmax | <ins>.375</ins> [" in read("table_ranked.md")
    assert "Seeds: 0. Hardware: 2 CPU cores." in read("table_best.md")
    assert r"sigma=l1 & $\mathbf{.625}$ {\scriptsize $[" in read("table_ranked.tex")
    assert r"$\underline{.375}$" in read("table_ranked.tex")
    rows = list(csv.DictReader(read("table_ranked.csv").splitlines()))
    assert [(row["aime"], row["aime rank"], row["math"]) for row in rows] == [
        ("0.125", "3", ""),
        ("0.625", "1", "0.5"),
        ("0.375", "2", ""),
    ]


def test_ties_are_both_bold(add, report, read):
    add("1 0", sigma="l1")
    add("0 1", sigma="softmax")
    report()
    assert read("table_best.md").count("**.500**") == 2


def test_more_seeds_are_not_more_questions(add, report):
    for seed in range(3):
        add("1 " * 9 + "0 " * 21, seed=seed)
    score = report()["methods"]["Qwen"]["scores"]["aime"]
    wilson = stats.binomtest(9, 30).proportion_ci(method="wilson")
    assert (score["low"], score["high"]) == pytest.approx(wilson)
    assert (score["questions"], score["by_seed"]) == (30, [0.3] * 3)


def test_paired_tests_are_adjusted_together(add, report):
    add("0 " * 10, sigma="l1")
    add("1 " * 8 + "0 0", sigma="l1_abs")
    add("1 " * 4 + "0 " * 6, sigma="softmax")
    first, second = report(baseline="l1")["comparisons"]
    assert (first["method"], first["difference"]["mean"]) == ("sigma=l1_abs", 0.8)
    assert (first["p_questions"], first["p_questions_holm"]) == pytest.approx((2 / 256, 4 / 256))
    assert (second["p_questions"], second["p_questions_holm"]) == pytest.approx((2 / 16, 2 / 16))
    assert first["p_seeds"] is None


def test_one_lucky_seed_shows_in_the_test_over_seeds(add, report):
    for seed, correct in enumerate([0, 1, 0]):
        add("1 " * correct + "0 " * (12 - correct), seed=seed, sigma="l1")
    for seed, correct in enumerate([0, 1, 12]):
        add("1 " * correct + "0 " * (12 - correct), seed=seed, sigma="softmax")
    (test,) = report()["comparisons"]
    assert test["p_questions"] < 0.001
    welch = stats.ttest_ind([0, 1, 0], [0, 1, 12], equal_var=False)
    assert test["p_seeds"] == pytest.approx(welch.pvalue)


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        ({"aime": "1 1 1"}, "the questions differ"),
        ({"problem": "same id, other text"}, "the questions differ"),
        ({"config": {"eval": {"max_tokens": 5}}}, "evaluated with different eval.max_tokens"),
    ],
)
def test_unlike_evaluations_are_neither_paired_nor_ranked(add, report, read, caplog, other, reason):
    add("1 0")
    add(**{"aime": "1 1", "sigma": "softmax"} | other)
    (test,) = report()["comparisons"]
    assert (test["not_compared"], test["difference"], test["p_questions"]) == (reason, None, None)
    assert "**" not in read("table_best.md")
    assert f"aime is not ranked: {reason}" in read("table_best.md").replace("\\", "")
    assert reason in caplog.text


def test_seeds_with_different_questions_are_not_paired(add, report):
    add("1 0", seed=0)
    add("1", seed=1)
    add("1 1", sigma="softmax")
    assert report()["comparisons"][0]["not_compared"] == "the questions differ between seeds"


def test_labels_say_what_differs(add, report):
    add("1", config={"trainer": {"lr": 0.1, "steps": 5}})
    add("1", config={"trainer": {"lr": 0.2, "steps": 5}})
    add("1", sigma="softmax")
    add("1", name="Ours")
    labels = ["sigma=l1 trainer.lr=0.1", "sigma=l1 trainer.lr=0.2", "sigma=softmax", "Ours"]
    assert list(report()["methods"]) == labels
    with pytest.raises(RredcotError, match="matches 2 rows"):
        report(baseline="sigma=l1")
    with pytest.raises(RredcotError, match=r"matches 0 rows.*Ours"):
        report(baseline="Theirs")


def test_other_folders_are_skipped_and_counted(add, runs, tmp_path, caplog):
    add("0")
    good = add("1")
    for inner in ("checkpoint-5", "wandb/run/files"):
        (good / inner).mkdir(parents=True)
        (good / inner / "config.yaml").touch()
    (add("1", seed=1) / "summary.json").unlink()
    add("1", seed=2, summary={"task": "grade"})
    add("1", seed=3, summary={"samples": None})
    with caplog.at_level(logging.INFO):
        summary = write_tables([runs, good], tmp_path / "out")
    assert summary["methods"]["Qwen"]["runs"] == [str(good)]
    assert summary["skipped"] == {
        "unfinished": 1,
        "neither train nor eval": 1,
        "not evaluated": 1,
        "repeated": 1,
    }
    assert "1 unfinished" in caplog.text


def test_missing_and_damaged_runs_are_named(add, report, runs):
    with pytest.raises(RredcotError, match="is not a folder"):
        report()
    runs.mkdir()
    with pytest.raises(RredcotError, match="No finished"):
        report()
    folder = add("11 1")
    with pytest.raises(RredcotError, match="lacks some samples"):
        report()
    (folder / "provenance.json").unlink()
    with pytest.raises(RredcotError, match=r"damaged.*provenance\.json"):
        report()


def test_names_stay_text_in_every_format(add, report, read):
    name = "=1+1 | <b>a_b</b> & 5% *x* \\input{y}\n[z](w)"
    add("1", name=name)
    report()
    html = MarkdownIt().enable("table").render(read("table_best.md"))
    assert r">=1+1 | &lt;b&gt;a_b&lt;/b&gt; &amp; 5% *x* \input{y} [z](w)</td>" in html
    assert r"\& 5\% {*}x{*} \textbackslash{}input\{y\} {[}z{]}(w) & $" in read("table_best.tex")
    (row,) = csv.DictReader(read("table_best.csv").splitlines())
    assert row["model"] == "'" + name.replace("\n", " ")


def test_tables_by_the_judge(add, report, read):
    folder = add("0 0 0", summary={"verdicts": "verdicts.jsonl"})
    add("1 1 1", seed=1)
    votes = [("0", [True, None]), ("0", [True, False]), ("1", [True, False])]
    lines = [{"benchmark": "aime", "id": id, "sample": 0, "votes": each} for id, each in votes]
    write_jsonl(folder / "verdicts.jsonl", lines)
    summary = report(grading="judge")
    assert summary["methods"]["Qwen"]["scores"]["aime"]["mean"] == (1 + 0.5 + 0) / 3
    assert summary["skipped"] == {"not judged": 1}
    assert "] (1 ungraded) |" in read("table_best.md")


def test_a_graders_failures_stand_beside_the_score(add, report, read):
    add("1 0 0")
    for seed, status in enumerate(["timeout", "error"]):
        path = add("1 0 0", sigma="softmax", seed=seed) / "samples.jsonl"
        *others, last = read_jsonl(path)
        write_jsonl(path, [*others, last | {"status": status}])
    assert report()["methods"]["sigma=softmax"]["scores"]["aime"]["ungraded"] == 2
    for name in "table_best.md", "table_ranked.tex", "comparisons.md":
        assert read(name).count("(2 ungraded)") == 1
    rows = csv.DictReader(read("table_best.csv").splitlines())
    assert [row["aime ungraded"] for row in rows] == ["0", "2"]


def test_tables_count_the_questions_that_were_in_the_training_data(add, report, read):
    overlap = {"overlap": {"aime": ["0", "1"]}}
    add("1 0 0", summary=overlap)
    dropped = add("1 0 0", sigma="softmax", summary=overlap)
    write_json(dropped / "provenance.json", {"hardware": "", "data": overlap})
    report()
    for name in "table_best.md", "comparisons.tex":
        assert "sigma=l1: Questions of aime also trained on: 2." in read(name)
        assert "sigma=softmax: Questions of aime dropped from training: 2." in read(name)


def test_a_users_rule_without_an_estimator_is_not_grpo(add, report):
    nothing = {
        "task": "train",
        "estimator": {"_target_": "rredcot.credit.estimators.none.NoEstimator"},
    }
    for rule in "mine.Rule", "rredcot.credit.baseline.Baseline", "rredcot.credit.sigma.L1":
        add("1", sigma=rule, config=nothing)
    assert report()["baseline"] == "sigma=rredcot.credit.sigma.L1"


def test_only_a_leading_zero_is_left_out():
    assert list(map(without_leading_zero, [10.5, -0.25, 100.5])) == ["10.500", "-.250", "100.500"]


def test_methods_that_would_share_a_label_are_not_pooled(add, report):
    add("1 1", name="Qwen")
    add("0 0", seed=1)
    assert [each["scores"]["aime"]["mean"] for each in report()["methods"].values()] == [1, 0]


@pytest.mark.parametrize("text", ["[a](b)", "![a](b)", "[a]: b", r"[a\](b)", "[a][b]", "<a:b>"])
def test_no_name_becomes_a_link(text):
    html = MarkdownIt().enable("table").render(to_markdown([["Model"], [text], ["[a]"]], [text]))
    assert html.count(escape(text)) == 2
    assert not re.search("<(a|img) ", html)
