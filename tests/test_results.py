"""The training figures in the docs follow from the committed per-seed numbers."""

import csv
from collections import defaultdict
from itertools import groupby
from statistics import fmean

from experiments import wrong_call
from rredcot.compare import curves, paired
from rredcot.files import read_json
from tests.cli.commands import ROOT

NUMBERS = ROOT / "experiments" / "results" / "qwen_0p5b_gsm8k"
PAGE = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")


def cell(table, measure, arm):
    head, *rows = (row[2:-2].split(" | ") for row in table.splitlines() if row.startswith("|"))
    return {row[0]: row[head.index(arm)] for row in rows}[measure].replace("-", "−")


def test_the_experiments_table_has_every_seed_that_was_run():
    rows = []
    for seed, run in groupby(curves.read(NUMBERS / "experiment.csv"), lambda row: row["seed"]):
        start, *_, end = run
        cells = [
            f"{seed:.0f}",
            f"{start['sampled']:.3f} → {end['sampled']:.3f}",
            f"{end['sampled'] - start['sampled']:+.3f}",
            f"{start['greedy']:.3f} → {end['greedy']:.3f}",
            f"{start['truncated']:.0%} → {end['truncated']:.0%}",
            f"{end['seconds'] / 60:.0f}",
        ]
        rows.append(f"| {' | '.join(cells)} |\n")
    assert f"---|\n{''.join(rows)}\n" in PAGE


def test_the_tuning_table_has_every_arm_and_rate_that_was_run():
    late = defaultdict(lambda: defaultdict(list))
    with (NUMBERS / "tuning.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            if int(row["step"]) > 12:
                late[row["arm"]][float(row["rate"])].append(float(row["training"]))
    rates = sorted({rate for runs in late.values() for rate in runs})
    rows = []
    for arm, runs in late.items():
        cells = [f"{fmean(runs[rate]):.2f}" if rate in runs else "not run" for rate in rates]
        rows.append(f"| `{arm}` | {' | '.join(cells)} |\n")
    assert f"---|\n{''.join(rows)}\n" in PAGE


def test_the_comparisons_table_has_every_reported_run():
    numbers = curves.read(NUMBERS / "curves.csv")
    rows = []
    for (arm, seed), run in groupby(numbers, lambda row: (row["arm"], row["seed"])):
        start, *_, end = run
        cells = [
            f"`{arm}`",
            f"{seed:.0f}",
            *(f"{start[name]:.3f} → {end[name]:.3f}" for name in ("sampled", "greedy")),
            f"{start['sampled_length']:.0f} → {end['sampled_length']:.0f}",
            f"{end['seconds'] / 60:.0f}",
        ]
        rows.append(f"| {' | '.join(cells)} |\n")
    assert f"---|\n{''.join(rows)}\n" in PAGE


def test_the_paired_figures_are_those_of_the_per_seed_numbers(tmp_path):
    table = paired.write(curves.by_arm(curves.read(NUMBERS / "curves.csv")), tmp_path)
    assert table == (NUMBERS / "table.md").read_text(encoding="utf-8")
    assert cell(table, "sampled, minus grpo", "recommended") in PAGE
    assert f"{cell(table, 'sampled, minus grpo', 'supervised')} over GRPO" in PAGE
    assert f"{cell(table, 'sampled, minus grpo', 'paper')} when sampled" in PAGE
    least = float(cell(table, "sampled, least difference from grpo that would show", "recommended"))
    assert f"would show is {least:.2f}" in PAGE


def test_the_supervised_terms_lead_over_the_recipe_is_that_of_the_per_seed_numbers(tmp_path):
    numbers = [row for row in curves.read(NUMBERS / "curves.csv") if row["arm"] != "grpo"]
    table = paired.write(curves.by_arm(numbers), tmp_path)
    assert cell(table, "sampled, minus recommended", "supervised") in PAGE


def test_a_scripted_episode_has_one_mistake_which_later_calls_carry_on():
    worked = "<<2*3=6>>6, <<6+10=16>>16 and <<16*5=80>>80\n#### 80"
    problems = [{"question": "?", "answer": worked}] * 3
    for place, episode in enumerate(wrong_call.episodes(problems, "calls")):
        calls = [turn["tool_calls"][0]["function"] for turn in episode["completion"][:-1:2]]
        first, second = (turn["content"] for turn in episode["completion"][1:4:2])
        sound = ["2*3", f"{first}+10", f"{second}*5"]
        is_wrong = [
            call["arguments"]["expression"] != e for call, e in zip(calls, sound, strict=True)
        ]
        assert is_wrong == [index == place for index in range(3)]
        assert episode["solution"][-1]["content"].endswith("{80}.")
    assert place == 2


def test_the_figures_with_tools_are_the_stored_ones(tmp_path):
    folder = NUMBERS.with_name("demo_tools")
    table = paired.write(curves.by_arm(curves.read(folder / "curves.csv")), tmp_path)
    assert table == (folder / "table.md").read_text(encoding="utf-8")
    for arm in "paper", "baseline", "gae":
        for measure in "sampled, after", "sampled, minus grpo", "rollouts to reach the baseline":
            assert cell(table, measure, arm) in PAGE
    found = read_json(NUMBERS.with_name("credit") / "0.5b_wrong_call.json")["paper_text"]
    for name in "delta", "longest turn":
        assert "{mean:.2f} [{low:.2f}, {high:.2f}]".format(**found[name]) in PAGE
