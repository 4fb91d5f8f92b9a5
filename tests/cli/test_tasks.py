import csv
import json

import numpy as np
import pytest
from scipy import stats
from transformers import AutoModelForCausalLM

from tests import oracles
from tests.cli.commands import ROWS, lines, summary
from tests.credit.test_prm import save_prm


def as_file(tmp_path, rows):
    path = tmp_path / "given.jsonl"
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return ["dataset=file", f"dataset.path={path}"]


def test_credit_can_be_checked_by_hand(cli, local, model_folder, tmp_path):
    rows = [*ROWS, ROWS[0] | {"id": "long", "completion": "9" * 3000}]
    method = ["estimator=reference", "sigma=l1"]
    run = cli("task=credit", *local, *as_file(tmp_path, rows), *method, "logger=none")
    model, records = AutoModelForCausalLM.from_pretrained(model_folder), lines(run / "credit.jsonl")
    assert [(r["id"], r["correct"]) for r in records] == [(f"q{i}", i % 2 == 0) for i in range(6)]
    for record in records:
        values = np.zeros(len(record["boundaries"]))
        for probe in record["probes"].values():
            for t, b in enumerate(record["boundaries"]):
                prefix = record["prompt_ids"] + record["completion_ids"][:b] + probe["cue_ids"]
                values[t] += oracles.logp(model, prefix, probe["target_ids"])
        delta = np.diff(values)
        assert record["delta"] == pytest.approx(delta, abs=1e-3)
        assert record["sigma"] == pytest.approx(delta / np.abs(delta).sum(), abs=1e-3)
    assert summary(run)["dropped"] == {"too_long": 1}
    assert summary(run)["scoring_seconds"] > 0
    assert "Wait, check it." in (run / "report.html").read_text()


def test_credit_takes_the_groups_correct_rollouts_as_references(cli, local, tmp_path):
    rows = [row | {"problem": "2+1?", "answer": "3"} for row in ROWS[:2]]
    run = cli("task=credit", *local, *as_file(tmp_path, rows), "estimator.peer_utility=0.5")
    right, wrong = lines(run / "credit.jsonl")
    assert "solution_2" not in right["probes"]
    thinking = right["completion_ids"][: right["boundaries"][-1]]
    assert wrong["probes"]["solution_2"]["target_ids"] == thinking
    own, peer = (np.exp(wrong["probes"][name]["logp"]) for name in ("solution", "solution_2"))
    assert wrong["values"]["solution"] == pytest.approx(np.log((own + 0.5 * peer) / 2), abs=1e-3)


def test_grade_writes_a_line_for_each_row_in_order(cli, tmp_path):
    rows = [
        {"answer": "\\frac12", "completion": "\\boxed{0.5}"},
        {"answer": "", "completion": "\\boxed{}"},
        {"answer": "3", "completion": ""},
        {"answer": "025", "completion": "\\boxed{26}"},
    ]
    graded = lines(cli("task=grade", *as_file(tmp_path, rows)) / "graded.jsonl")
    verdicts = [(line["correct"], line["extracted"]) for line in graded]
    assert verdicts == [(True, "0.5"), (False, None), (False, None), (False, "26")]


def test_data_counts_what_it_drops(cli, local, tmp_path):
    rows = [*ROWS, {"problem": "9" * 2000, "answer": "1"}, {"problem": "Why?", "answer": ""}]
    run = cli("task=data", *local, *as_file(tmp_path, rows))
    assert [line["id"] for line in lines(run / "data.jsonl")] == [row["id"] for row in ROWS]
    assert summary(run)["kept"] == 6
    assert summary(run)["dropped"] == {"prompt_too_long": 1, "no_answer": 1}


def test_eval_takes_the_dataset_and_resumes_with_the_same_samples(cli, local):
    command = ["task=eval", *local, "eval.samples=2", "eval.max_tokens=8", "logger=none"]
    run = cli(*command)
    whole = lines(run / "samples.jsonl")
    assert summary(run)["benchmarks"]["rows"]["questions"] * 2 == len(whole) == 12
    text = (run / "samples.jsonl").read_bytes()
    (run / "samples.jsonl").write_bytes(text[: len(text) // 2 + 9])
    cli(*command, "resume=true")
    assert lines(run / "samples.jsonl") == whole
    with pytest.raises(SystemExit, match=r"eval\.max_tokens was 8 and is now 9"):
        cli(*command, "resume=true", "eval.max_tokens=9")


def test_a_study_with_ready_made_values_equals_scipy(cli, local, tmp_path):
    rng = np.random.default_rng(0)
    rows = [row | {"mc_values": [[at, rng.random()] for at in (0, 19, 35, 39)]} for row in ROWS]
    given = [*local, *as_file(tmp_path, rows), "logger=none"]
    credit = lines(cli("task=credit", *given, output="credit") / "credit.jsonl")
    result = summary(cli("task=analysis", *given))
    table = {(row["measure"], row["of"]): row for row in result["results"]}
    mc = np.concatenate([np.diff([value for _, value in row["mc_values"]]) for row in rows])
    wanted = stats.spearmanr(np.concatenate([record["delta"] for record in credit]), mc)
    found = table["spearman", "δ and MC"]
    assert (found["value"], found["p_value"]) == pytest.approx((wanted.statistic, wanted.pvalue))
    assert found["low"] < found["value"] < found["high"]
    totals = [sum(record["terms"]["answer"]) for record in credit]
    wins = stats.mannwhitneyu(totals[::2], totals[1::2]).statistic
    assert table["auc", "answer term"]["value"] == pytest.approx(wins / 9)
    assert result["rollouts"]["sampled"] == 0


@pytest.mark.full
def test_the_studies_share_their_rollouts(cli, local, tmp_path, monkeypatch):
    monkeypatch.setattr("rredcot.evaluation.statistics._BOOTSTRAP_DRAWS", 50)
    save_prm(tmp_path / "rm", own_code=False)
    command = ["task=analysis", *local, "analysis.continuations=2", "dataset.limit=3"]
    command += ["trainer.max_completion_length=40"]
    counts = {}
    for study, extra in {
        "variance": [],
        "truncation": [],
        "correlation": ["analysis.shares=[1.0]"],
        "design": [],
        "prm": [f"analysis.prm.path={tmp_path / 'rm'}"],
    }.items():
        run = cli(*command, f"analysis={study}", *extra, output=study)
        counts[study] = summary(run)["rollouts"]
        with (run / "results.csv").open(encoding="utf-8") as file:
            assert len(list(csv.DictReader(file))) == len(summary(run)["results"]) > 1
        assert (run / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert counts["variance"] == {"sampled": 3 * 4 * 2, "reused": 0}
    assert counts["truncation"] == counts["correlation"] == {"sampled": 0, "reused": 3 * 4 * 2}
