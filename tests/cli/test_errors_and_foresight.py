import numpy as np
import pytest
from scipy import stats
from transformers import AutoModelForCausalLM, AutoTokenizer

from rredcot.analysis.errors import found, rank
from rredcot.evaluation.statistics import mean_over_groups
from tests import oracles
from tests.cli.commands import ROOT, ROWS, lines, summary
from tests.cli.test_tasks import as_file

STEPS = [
    {key: row[key] for key in ("id", "problem", "answer", "solution")}
    | {"steps": [f"Take {i}.", "Then 3,\nwhich is a long step.", f"é {i + 3}", "\\boxed{7}"]}
    | {"first_error": [-1, 0, 1, 2, 3, -1][i]}
    for i, row in enumerate(ROWS)
]
ERRORS = ["task=analysis", "analysis=errors"]


def results(run):
    keys = ("estimator", "measure", "share", "minus", "rule")
    return {tuple(row[k] for k in keys if row.get(k)): row for row in summary(run)["results"]}


def test_worked_found_and_rank():
    delta = np.array([0.0, -3, -1, -3, -1])
    assert [found(delta, error) for error in (0, 1, 2)] == [0, 0.5, 0]
    assert [rank(delta, error) for error in (1, 2, 4)] == [1, 0.5, 1.5 / 4]
    assert np.isnan([found(delta, -1), rank(delta, -1), rank(delta, 0)]).all()


def test_copies_of_a_problem_do_not_narrow_an_interval():
    values = np.random.default_rng(0).random(20)
    copies = mean_over_groups(values.repeat(5), np.arange(100).reshape(20, 5).tolist())
    assert copies == pytest.approx(mean_over_groups(values) | {"n": 100})


@pytest.mark.full
def test_errors_can_be_checked_by_hand_and_resume(cli, local, model_folder, tmp_path):
    command = [*ERRORS, *local, *as_file(tmp_path, STEPS), "+recipe=recommended"]
    command += ["analysis.others.paper._target_=rredcot.Method"]
    command += ["analysis.others.paper.sigma._target_=rredcot.credit.sigma.L1"]
    run = cli(*command)
    table, records = results(run), lines(run / "credit.jsonl")
    flawed = [r for r in records if r["first_error"] >= 0]
    for record in flawed:
        assert "".join(record["segments"]) == "\n\n".join(STEPS[int(record["id"][1])]["steps"])
        assert record["error_span"] == record["boundaries"][record["first_error"] :][:2]

    def hits(name):
        return [np.argmin(r["delta"]) == r["first_error"] for r in flawed if r["estimator"] == name]

    model, surprised = AutoModelForCausalLM.from_pretrained(model_folder), []
    decode = AutoTokenizer.from_pretrained(model_folder).decode
    for record in flawed[:4]:
        ids = record["completion_ids"]
        logps = oracles.token_logps(model, record["prompt_ids"], ids)
        logps *= [decode(token).strip().isdigit() for token in ids]
        by_step = np.add.reduceat(logps, record["boundaries"][:-1])
        surprised.append(by_step.argmin() == record["first_error"])
    wanted = {
        ("subgoals", "found"): np.mean(hits("subgoals")),
        ("paper", "found"): np.mean(hits("paper")),
        ("surprisal", "found"): np.mean(surprised),
        ("subgoals", "found", "surprisal"): np.mean(hits("subgoals")) - np.mean(surprised),
        ("chance", "found"): 1 / 4,
        ("chance", "rank"): 1 / 2,
        ("longest", "rank"): (1 + 0 + 0) / 3,  # Step 1 is the longest, and step 0 the next.
        ("subgoals", "reversed"): 0,
        ("paper", "reversed"): np.mean(
            [sum(r["delta"]) < 0 for r in records[6:12] if r["first_error"] < 0]
        ),
        ("surprisal", "tokens"): np.mean(
            [len(r["prompt_ids"] + r["completion_ids"]) for r in records[:6]]
        ),
    }
    assert {key: table[key]["value"] for key in wanted} == pytest.approx(wanted)
    assert [table["paper", m]["n"] for m in ("found", "rank", "reversed")] == [4, 3, 2]
    assert "which is a long step" in (run / "report.html").read_text()

    text = (run / "credit.jsonl").read_bytes()
    (run / "credit.jsonl").write_bytes(text[: len(text) // 2 + 9])
    resumed = lines(cli(*command, "resume=true") / "credit.jsonl")
    assert resumed[:6] == records[:6]
    assert [r["delta"] for r in resumed] == [r["delta"] for r in records]


def test_both_readings_of_the_paper_are_the_shipped_estimators(cli, local, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    given = [*ERRORS, *local, *as_file(tmp_path, STEPS[:2])]
    beside = ["--config-dir", ROOT / "experiments" / "conf", "+beside=[paper,rules]"]
    both = lines(cli(*beside, *given, "estimator=reference_neutral") / "credit.jsonl")
    bare = lines(cli(*given, "estimator=reference", output="bare") / "credit.jsonl")
    assert both[2]["terms"]["neutral"] == pytest.approx(both[0]["delta"], abs=1e-3)
    assert both[2]["delta"] == pytest.approx(bare[0]["delta"], abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": "a\nb"}, "lacks `steps` or `first_error`"),
        ({"first_error": None}, "analysis=foresight"),
        ({"first_error": 4}, "Count steps from 0"),
        ({"first_error": "first"}, "Count steps from 0"),
        ({"steps": ["a", " "]}, "empty step"),
    ],
)
def test_bad_labels_are_named_before_weights_load(
    cli, local, tmp_path, monkeypatch, change, message
):
    monkeypatch.setattr("rredcot.models.model.Model.load", lambda *_, **__: pytest.fail("loaded"))
    with pytest.raises(SystemExit, match=message):
        cli(*ERRORS, *local, *as_file(tmp_path, [STEPS[0], STEPS[1] | change]))


def test_credit_takes_steps_and_keeps_their_label_under_any_segmenter(cli, local, tmp_path):
    command = ["task=credit", *local, *as_file(tmp_path, STEPS), "segmenter=fixed", "logger=none"]
    record = lines(cli(*command, "+recipe=recommended") / "credit.jsonl")[2]
    tokenizer = AutoTokenizer.from_pretrained(local[1].removeprefix("model.path="))
    wrong = tokenizer.decode(record["completion_ids"][slice(*record["error_span"])])
    assert wrong.strip() == STEPS[2]["steps"][1]


def foreseen(endings):
    """Two problems, each with two right and two wrong traces."""
    return [
        row
        | {"id": f"{row['id']}{k}", "completion": f"So {k}.\nAnd {7 * k}.\n{endings[k % 2]}\n{box}"}
        for row in ROWS[:2]
        for k in range(4)
        for box in [f"\\boxed{{{int(row['answer']) + k % 2}}}"]
    ]


@pytest.mark.full
def test_foresight_is_the_auc_within_groups_and_never_sees_the_ending(cli, local, tmp_path):
    command = ["task=analysis", "analysis=foresight", *local, "analysis.shares=[0.8,1.0]"]
    command += ["+recipe=recommended", "analysis.others.paper._target_=rredcot.Method"]
    tied = ROWS[2] | {"id": "tied"}
    run = cli(*command, *as_file(tmp_path, [*foreseen(["It is 9 9 9", "It is 8 8 8"]), tied]))
    other = cli(*command, *as_file(tmp_path, foreseen(["It is 0 0 0", "It is 7 7 7"])), output="b")
    paper = [r for r in lines(run / "credit.jsonl") if r["estimator"] == "paper"]
    for share, segments in (0.8, 2), (1.0, 3):
        values = np.reshape([sum(r["delta"][:segments]) for r in paper], (2, 4))
        wins = [stats.mannwhitneyu(group[::2], group[1::2]).statistic / 4 for group in values]
        assert results(run)["paper", share]["value"] == pytest.approx(np.mean(wins))
    assert results(run)["chance", 1.0]["value"] == 0.5
    early, changed = ([r["delta"] for r in lines(f / "first_0.8.jsonl")] for f in (run, other))
    np.testing.assert_allclose(early, changed, atol=1e-4)


def test_foresight_samples_groups_and_says_when_all_of_them_tie(cli, local, tmp_path):
    rows = [{"problem": row["problem"], "answer": row["answer"]} for row in ROWS[:2]]
    command = ["task=analysis", "analysis=foresight", *local, *as_file(tmp_path, rows)]
    with pytest.raises(SystemExit, match="No problem has both a right and a wrong trace"):
        cli(*command, "trainer.max_completion_length=6", "analysis.rollouts=3")
    [saved] = tmp_path.glob("outputs/continuations/*.jsonl")
    assert len(lines(saved)) == 6


@pytest.mark.parametrize("values", [None, [], [0.5, 1], [[0, -1]], "high"])
def test_bad_ready_made_values_are_named(cli, local, tmp_path, values):
    rows = [ROWS[0] | {"mc_values": [[0, 0.5]]}, ROWS[1] | {"mc_values": values}]
    with pytest.raises(SystemExit, match="in row q1 it is no list"):
        cli("task=analysis", *local, *as_file(tmp_path, rows))
