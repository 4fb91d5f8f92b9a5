"""Each measured figure in the docs follows from a stored result in experiments/results.

A *claim* is a text made from stored numbers. It holds if one paragraph, list item or table row has
its numbers in a row, and its `names`. The words between them are free.
"""

import csv
import re
from collections import defaultdict
from itertools import groupby
from statistics import fmean

import numpy as np
import pytest

from experiments import wrong_call
from rredcot.files import read_json, read_jsonl
from rredcot.report.comparison import by_arm, differences, read_curves, with_interval, write_table
from tests.cli.commands import ROOT
from tests.test_docs import PAGES, prose

STORED = ROOT / "experiments" / "results"
QWEN, TOOLS, SUMS = STORED / "qwen_0p5b_gsm8k", STORED / "demo_tools", STORED / "sums"
# Not the digits in a name, such as GSM8K, 0.5B or 0.1.0.
NUMBER = re.compile(r"(?<![\w.\-])[+−]?\d+(?:,\d{3})*(?:\.\d+)?%?(?![\w%]|\.\d)")
# Decimals and percentages that are settings, examples or the paper's, and not our measurements.
# The paper's scores have no leading 0, so they do not count as numbers.
NOT_MEASURED = {
    "CHANGELOG": {"5%"},
    "CONTRIBUTING": {"3.11"},
    "README": {"3.11"},
    "asynchronous": {"0.5"},
    "evaluation": {"95%"},
    "grading": {"0.01%"},
    "performance": {"1.5"},
    "results": {"95%"},
}
CLAIMS = defaultdict(list)


def claims_on(page):
    def register(function):
        CLAIMS[page].append(function)
        return function

    return register


def numbers(text):
    return NUMBER.findall(re.sub(r"`[^`]*`|\]\([^)]*\)", " ", text))


def as_printed(claim):
    return re.sub(r"(?<!\w)-(?=\d)", "−", claim)


def place(claim, passage):
    """Return where the claim's numbers stand among the passage's, or nothing."""
    wanted, found = numbers(as_printed(claim)), numbers(passage)
    assert wanted, claim
    if all(name in passage for name in re.findall(r"`[^`]*`", claim)):
        for start in range(len(found)):
            if found[start : start + len(wanted)] == wanted:
                yield from range(start, start + len(wanted))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.stem not in ("api", "viewer")], ids=lambda p: p.name
)
def test_a_pages_figures_are_the_stored_ones_and_it_has_no_others(page):
    passages = re.split(r"\n\n|\n(?=\||- )", prose(page))
    claims = [claim for function in CLAIMS[page.stem] for claim in function()]
    assert [c for c in claims if not any([*place(c, passage)] for passage in passages)] == []
    untraced = set()
    for passage in passages:
        traced = {index for claim in claims for index in place(claim, passage)}
        untraced |= {
            number
            for index, number in enumerate(numbers(passage))
            if index not in traced and re.search("[.%]", number)
        }
    assert untraced <= NOT_MEASURED.get(page.stem, set())


def test_a_claim_needs_its_numbers_in_order_and_its_names():
    row = "| `paper` | 0.5B | 0.226 | −0.094 [−0.145, −0.043] |"
    assert [*place("`paper` 0.226 -0.094", row)] == [0, 1]
    for claim in "`grpo` 0.226", "0.22", "0.094", "-0.094 0.226", "0.226 -0.145":
        assert not [*place(claim, row)]


@pytest.mark.parametrize("table", sorted(STORED.glob("*/table.md")), ids=lambda p: p.parent.name)
def test_a_comparisons_table_follows_from_its_curves(table, tmp_path):
    arms = by_arm(read_curves(table.with_name("curves.csv")))
    assert write_table(arms, tmp_path) == table.read_text(encoding="utf-8")


@pytest.mark.parametrize(("folder", "halfway"), [(QWEN, 12), (TOOLS, 16)], ids=["qwen", "tools"])
def test_each_arm_ran_at_the_rate_that_tuning_chose(folder, halfway):
    late = defaultdict(lambda: defaultdict(list))
    for row in read_csv(folder / "tuning.csv"):
        if int(row["step"]) > halfway:
            late[row["arm"]][row["rate"]].append(float(row["training"]))
    best = {(arm, max(runs, key=lambda rate: fmean(runs[rate]))) for arm, runs in late.items()}
    assert best == {(row["arm"], row["rate"]) for row in read_csv(folder / "curves.csv")}


def test_a_scripted_episode_has_one_mistake_which_later_calls_carry_on():
    worked = "<<2*3=6>>6, <<6+10=16>>16 and <<16*5=80>>80\n#### 80"
    problems = [{"question": "?", "answer": worked}] * 3
    for wrong, episode in enumerate(wrong_call.episodes(problems, "calls")):
        calls = [turn["tool_calls"][0]["function"] for turn in episode["completion"][:-1:2]]
        first, second = (turn["content"] for turn in episode["completion"][1:4:2])
        sound = ["2*3", f"{first}+10", f"{second}*5"]
        is_wrong = [
            call["arguments"]["expression"] != e for call, e in zip(calls, sound, strict=True)
        ]
        assert is_wrong == [index == wrong for index in range(3)]
        assert episode["solution"][-1]["content"].endswith("{80}.")
    assert wrong == 2


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def study(name, **wanted):
    """Return the one row of a stored study that has these cells, and no `minus` or `rule` else."""
    wanted = {"minus": "", "rule": ""} | wanted
    [row] = [
        row
        for row in read_csv(STORED / f"{name}.csv")
        if all(row.get(key, "") == str(cell) for key, cell in wanted.items())
    ]
    return {key: float(row[key]) for key in ("value", "low", "high", "n") if row.get(key)}


def value(row, form=".2f"):
    return format(row["value"], form)


def interval(row):
    return "{value:.2f} [{low:.2f}, {high:.2f}]".format(**row)


def comparison(folder):
    """Return the cells of its table.md, by measure and arm."""
    lines = (folder / "table.md").read_text(encoding="utf-8").splitlines()
    head, _, *rows = (re.split(r" *\| *", line)[1:-1] for line in lines if line.startswith("|"))
    return {row[0]: dict(zip(head[1:], row[1:], strict=True)) for row in rows}


def mean_of(cell):
    return cell.split()[0]


def errors(name, estimator, measure="found", **more):
    return study(f"credit/{name}", estimator=estimator, measure=measure, **more)


SAME_ROWS = "0.5b_mr_gsm8k_beside_paper"


def step_ratio(case):
    step = read_json(STORED / "bench.json")["step"]["results"]
    return f"{fmean(step[case]['step / stock']):.2f}"


PAPER, FITTED_BASELINE = "reference_neutral + l1_conserving", "baseline_numbers_margin"


def gradient_study(workload):
    """Return the numbers of each method's row. An interval with no bounds has none."""
    return {
        row.pop("method"): {k: float(cell) for k, cell in row.items() if cell and k != "verdict"}
        for row in read_csv(STORED / "gradient" / f"{workload}.csv")
    }


@claims_on("README")
def headlines():
    table = comparison(QWEN)
    after = {arm: f"{float(mean_of(cell)):.2f}" for arm, cell in table["sampled, after"].items()}
    before = float(table["sampled, before"]["grpo"])
    yield f"{before:.2f} {after['grpo']} {after['paper']} {after['subgoals']}"
    brief = gradient_study("brief")
    yield " ".join(f"{brief[method]['noise']:.2f}" for method in (FITTED_BASELINE, PAPER))
    estimators = "subgoals", "reference: neutral", "subgoals: strayed"
    found = [errors(SAME_ROWS, name) for name in estimators]
    yield f"{found[0]['n']:.0f} " + " ".join(value(row, ".0%") for row in found)
    yield " ".join(step_ratio(f"none, {ties}") for ties in ("no ties", "as they come"))
    yield " ".join(map(step_ratio, ["none, no ties", "none, with TRL's head"]))
    copying = read_json(STORED / "grading.json")["copying"]
    assert copying["strict"]["math500.json"]["rewarded"] == 0
    yield "{rewarded} {problems}".format(**copying["math_verify"]["math500.json"])


def tools_accuracies():
    """Return each seed's last accuracy on demo_tools, by (arm, objective) and then by rate."""
    compared = [row for row in read_csv(TOOLS / "curves.csv") if row["step"] == "32"]
    found = defaultdict(lambda: defaultdict(dict))
    for row in [*compared, *read_csv(TOOLS / "rates.csv")]:
        method = row["arm"], row.get("objective", "dr_grpo")
        found[method][float(row["rate"])][row["seed"]] = float(row["sampled"])
    return {
        method: {rate: np.array([*rates[rate].values()]) for rate in sorted(rates)}
        for method, rates in found.items()
    }


def at_best_rate(arm, objective="dr_grpo"):
    return max(tools_accuracies()[arm, objective].values(), key=fmean)


def at_tuned_rate(arm):
    [rate] = {row["rate"] for row in read_csv(TOOLS / "curves.csv") if row["arm"] == arm}
    return tools_accuracies()[arm, "dr_grpo"][float(rate)]


@claims_on("README")
def tools_headline():
    runs = at_best_rate("paper"), at_best_rate("grpo", "grpo"), at_tuned_rate("paper")
    yield " ".join(f"{seeds.mean():.2f}" for seeds in runs)


@claims_on("README")
def demo():
    run = read_json(STORED / "demo.json")
    before, after = fmean(run["accuracy_before"]), run["accuracy_after"]
    minutes = run["cpu_seconds"] / 60
    yield f"{minutes:.0f} {len(after)} {before:.2f} {min(after):.2f} {max(after):.2f}"


@claims_on("results")
def training():
    table, rows = comparison(QWEN), read_curves(QWEN / "curves.csv")
    length = rows.sampled_length[rows.step == 0].mean()
    yield f"{table['sampled, before']['grpo']} {table['greedy, before']['grpo']} {length:.0f}"
    for arm, tokens in table["tokens a sample, after"].items():
        cells = [
            f"{mean_of(table[f'{name}, after'][arm])} {table[f'{name}, minus grpo'][arm]}"
            for name in ("sampled", "greedy")
        ]
        yield f"`{arm}` {' '.join(cells)} {tokens}"
    yield table["sampled, least difference from grpo that would show"]["subgoals"]
    arms = by_arm(rows)
    lead = differences(arms["supervised"], arms["subgoals"])["sampled"]
    yield "{:+.3f} [{:+.3f}, {:+.3f}]".format(*with_interval(lead))


@claims_on("results")
def longer_training():
    rows = read_curves(QWEN / "experiment.csv").to_dict("records")
    runs = [list(run) for _, run in groupby(rows, lambda row: row["seed"])]
    claim = f"{runs[0][-1]['step']:.0f} {len(runs)}"
    for name in "sampled", "greedy":
        ends = [run[-1][name] for run in runs]
        claim += f" {fmean(run[0][name] for run in runs):.2f} {min(ends):.2f} {max(ends):.2f}"
    yield claim


@claims_on("results")
def training_with_tools():
    table = comparison(TOOLS)
    yield table["sampled, before"]["grpo"]
    rollouts = table["rollouts to reach the baseline"]
    assert rollouts["paper"] == "never"
    yield "{grpo} `baseline` {baseline} `gae` {gae}".format(**rollouts)
    for method in ("grpo", "dr_grpo"), ("grpo", "grpo"), ("paper", "dr_grpo"):
        means = (f"{seeds.mean():.2f}" for seeds in tools_accuracies()[method].values())
        yield f"`{method[0]}` {' '.join(means)}"
    best_grpo = at_best_rate("grpo", "grpo")
    yield f"`objective=grpo` {best_grpo.mean():.2f}"
    tuned = [(arm, at_tuned_rate(arm)) for arm in ("baseline", "gae", "paper")]
    for arm, seeds in [*tuned, ("paper", at_best_rate("paper"))]:
        lead = "{:+.2f} [{:+.2f}, {:+.2f}]".format(*with_interval(seeds - best_grpo))
        yield f"`{arm}` {seeds.mean():.2f} {lead}"


def gradient_cells(row):
    cells = []
    for name in "noise", "worth":
        if f"{name}_high" not in row:
            cells.append("unknown")
        elif row[f"{name}_low"] == row[f"{name}_high"]:
            cells.append(f"{row[name]:g}")
        else:
            cells += [f"{row[name + end]:.2f}" for end in ("", "_low", "_high")]
    return " ".join([*cells, f"{row['time']:.1f}"])


@claims_on("results")
def gradients():
    brief, tools = gradient_study("brief"), gradient_study("demo_tools")
    for method in brief:
        yield f"{gradient_cells(brief[method])} {gradient_cells(tools[method])}"


@claims_on("results")
def wrong_calls():
    found = read_json(STORED / "credit" / "0.5b_wrong_call.json")["paper_text"]
    delta = found["delta"]
    yield str(found["episodes"])
    by_place = " ".join(f"{share:.2f}" for share in delta["by_place"])
    yield f"{interval(delta | {'value': delta['mean']})} {by_place}"


@claims_on("results")
def first_errors():
    sets = SAME_ROWS, "1.5b_mr_gsm8k_beside_paper", "0.5b_math_beside_paper"
    yield " ".join(f"{errors(name, 'subgoals')['n']:.0f}" for name in sets)
    for estimator, label in {
        "subgoals": "`subgoals`",
        "subgoals: strayed": "`strayed`",
        "reference": "`estimator=reference`",
        **dict.fromkeys(["reference: neutral", "longest", "surprisal with symbols", "chance"], ""),
    }.items():
        yield f"{label} " + " ".join(interval(errors(name, estimator)) for name in sets)
    whole = [errors(name, "subgoals") for name in ("0.5b_mr_gsm8k", "1.5b_mr_gsm8k", "1.5b_math")]
    whole.insert(2, errors("0.5b_mr_gsm8k", "subgoals: strayed"))
    yield f"`strayed` {whole[0]['n']:.0f} " + " ".join(map(value, whole))
    yield " ".join(value(errors(n, "subgoals")) for n in (SAME_ROWS, "0.5b_mr_gsm8k_no_solution"))


@claims_on("results")
def rules():
    ours, papers = "subgoals", "reference: neutral"

    def cell(estimator, measure, rule, form=".2f"):
        return value(errors(SAME_ROWS, estimator, measure, rule=rule), form)

    yield cell(ours, "blame", "grpo")
    for rule in "bounded", "softmax", "centered", "l1_conserving", "l1_abs", "l1":
        weight = cell(ours, "max_token_weight", rule, ".1f")
        yield f"`{rule}` {cell(ours, 'blame', rule)} {weight} {cell(papers, 'blame', rule)}"
    yield " ".join(cell(estimator, "reversed", "l1", ".0%") for estimator in (ours, papers))


@claims_on("results")
def foresight():
    labels = {"subgoals": "`subgoals`", "reference": "`estimator=reference`", "longest": ""}
    for name, label in labels.items():
        rows = [study("credit/0.5b_foresight", estimator=name, share=s) for s in (0.5, 1.0)]
        yield f"{label} " + " ".join(map(interval, rows))


@claims_on("results")
def monte_carlo():
    def spread(samples):
        return study("analysis/variance", samples=samples, exit="all")

    def correlation(pair, share=1.0):
        return study("analysis/correlation", pair=pair, share=share)

    def design(variant):
        return value(study("analysis/design", variant=variant))

    enough = next(samples for samples in range(1, 20) if spread(samples)["value"] < 0.1)
    yield f"5 {enough}"
    yield value(study("analysis/truncation", rollouts="correct", limit=13), ".0%")
    yield " ".join(interval(correlation("RREDCoT and MC", share)) for share in (1.0, 0.2))
    yield f"{value(correlation('MC and LOO'))} {value(correlation('MC and gradient'))}"
    yield value(correlation("LOO and gradient"))
    untaught = max(design("cues: no_solution_cue"), design("cues: sentences"))
    yield f"{untaught} {design('segmenter: hybrid_5')} {design('segmenter: entropy_5')}"
    rows = [study("analysis/r1_traces", of=name) for name in ("δ and MC", "δ")]
    yield " ".join(map(interval, rows))


@claims_on("tutorial")
def tutorial():
    paper, subgoals = read_jsonl(STORED / "tutorial.jsonl")
    answer, solution = paper["values"]["answer"], paper["values"]["solution"]
    delta, sigma, advantages = paper["delta"], paper["sigma"], paper["token_advantages"]
    ends = paper["boundaries"]
    yield f"0 {answer[0]:.2f} {solution[0]:.2f}"
    for t in range(len(delta)):
        values = f"{ends[t + 1] - ends[t]} {answer[t + 1]:.2f} {solution[t + 1]:.2f}"
        yield f"{values} {delta[t]:+.2f} {sigma[t]:.2f} {advantages[t]:+.2f}"
    yield f"3 {delta[2]:.2f}"
    norm, length = sum(map(abs, delta)), ends[3] - ends[2]
    yield f"{norm:.2f} 3 {-delta[2] / norm:.2f} 1 {sigma[2]:.2f}"
    yield f"3 {length} {ends[-1]} -1 {sigma[2]:.3f} {ends[-1]} {length} {advantages[2]:.2f}"
    yield f"5 {subgoals['token_advantages'][4]:.2f} {subgoals['token_advantages'][2]:.2f}"


@claims_on("performance")
def performance():
    bench = {name: part["results"] for name, part in read_json(STORED / "bench.json").items()}
    yield "{step:.0f} {generation:.0f}".format(**bench["step"]["stock"])
    for ties in "as they come", "no ties":
        yield " ".join(step_ratio(f"{arm}, {ties}") for arm in ("none", "subgoals", "paper"))
    yield " ".join(map(step_ratio, ["none, no ties", "none, with TRL's head"]))
    for case in bench["scoring"]:
        yield " ".join(f"{case['seconds'][name]:.1f}" for name in ("re-prefill", "crop", "ours"))
    for case in bench["memory"].values():
        yield "{:,.0f} {:,.0f}".format(*case.values())
    products = "float16 products", "bfloat16 products"
    yield " ".join(f"{bench['precision'][name]['L1 error']:.1%}" for name in products)


# The sets that each row of the table adds up.
GRADED_SETS = [
    "math500.json aime24.jsonl aime25.jsonl minerva.jsonl numina_cn_k12.jsonl gsm8k",
    "olympiadbench.jsonl",
    "qwen_math_800.jsonl r1_distill_math.jsonl",
    "cases.jsonl false_rejects.jsonl faults.jsonl",
]


@claims_on("grading")
def grading():
    stored, verifiers = read_json(STORED / "grading.json"), ("strict", "math_verify")
    for sets in GRADED_SETS:
        found = [stored["errors"][name] for name in sets.split()]
        counts = [sum(each[label] for each in found) for label in ("right", "wrong")]
        counts += [
            sum(each[verifier][mistake] for each in found)
            for verifier in verifiers
            for mistake in ("false accepts", "false rejects")
        ]
        yield " ".join(f"{count:,}" for count in counts)
    assert set(" ".join(GRADED_SETS).split()) == set(stored["errors"])
    copying = stored["copying"]
    for sets in {"math500.json"}, set(copying["strict"]) - {"math500.json"}:
        problems = sum(copying["strict"][name]["problems"] for name in sets)
        ours, theirs = (sum(copying[v][name]["rewarded"] for name in sets) for v in verifiers)
        yield f"0 {problems} {ours} / 0 {theirs} / 0"
    strict, library = (stored["wrong answers"][name] for name in verifiers)
    for kind, found in strict.items():
        yield f"0 {found['pairs']:,} {found['accepted']} / 0 {library[kind]['accepted']} / 0"


@claims_on("data")
def real_rows():
    yield str(read_json(STORED / "grading.json")["numina"]["kept"])
    yield "{kept:,} {cpu_seconds:.0f} {peak_gb:.1f}".format(**read_json(STORED / "rows.json"))


@claims_on("reproducing")
def estimates():
    for command, plan in read_json(STORED / "estimates.json").items():
        if "_grpo" not in command:
            assert plan["fits"]
            sizes = [plan[f"{name}_gb"] for name in ("peak", "host", "disk")]
            yield " ".join(f"{number:.0f}" for number in [sum(plan["hours"].values()), *sizes])


@claims_on("asynchronous")
def asynchronous_estimates():
    for plan in read_json(STORED / "asynchronous_estimates.json").values():
        yield " ".join(f"{row['hours']:.1f}" for row in plan["compared"][:4])


def simulated():
    return read_json(STORED / "overlap.json")["by_mean_tokens"]


@claims_on("asynchronous")
def overlap():
    errors = []
    for mean, found in simulated().items():
        runs = found["synchronous"], found["asynchronous"]
        rates = " ".join(f"{run['steps_an_hour']:.0f}" for run in runs)
        yield f"{int(mean):,} {rates} {found['ratio']:.1f} {runs[1]['dropped_share']:.1%}"
        errors += [run["relative_standard_error"] for run in runs]
    yield f"{max(errors):.0%}"


@claims_on("README")
def overlap_in_short():
    yield " ".join(sorted(f"{found['ratio']:.1f}" for found in simulated().values()))


@claims_on("results")
def at_equal_cpu_time():
    table = comparison(SUMS)
    yield table["sampled, before"]["grpo"]
    for arm, after in table["sampled, after"].items():
        leads = (
            table[f"sampled{row}"][arm] for row in (", minus grpo", " halfway, minus grpo after")
        )
        yield f"`{arm}` {mean_of(after)} {' '.join(leads)}"
    trials = defaultdict(list)
    for row in read_csv(SUMS / "tuning.csv"):
        trials[row["arm"], row["seed"]].append(float(row["sampled"]))
    first, second = trials["grpo", "101"], trials["grpo", "102"]
    yield f"{max(first):.2f} {max(second):.2f} {sum(x < 0.07 for x in first)} {len(first)} 0.07"


@claims_on("README")
def at_equal_cpu_time_in_short():
    curves = read_curves(SUMS / "curves.csv")
    after = curves[curves.step == curves.step.max()].groupby("arm").sampled.mean()
    yield " ".join(f"{after[arm]:.2f}" for arm in ("grpo+recommended", "grpo", "grpo+fitted"))


@claims_on("README")
def sums_in_short():
    run = read_json(SUMS / "experiment.json")
    yield f"{run['seconds'] / 60:.0f} {run['before']['mean']:.2f} {run['after']['mean']:.2f}"


@claims_on("results")
def sums():
    bounds = "[{low:.2f}, {high:.2f}]".format(**read_json(SUMS / "experiment.json")["after"])
    yield f"{next(sums_in_short())} {bounds}"
