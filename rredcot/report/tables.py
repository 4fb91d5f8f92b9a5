"""The result tables: one evaluation's scores, and the paper's tables of many runs."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from tabulate import tabulate

from rredcot.errors import RredcotError, did_you_mean
from rredcot.evaluation.judge import Judged
from rredcot.evaluation.scores import Scores, describe_grading, ungraded_remark
from rredcot.files import write_csv, write_text
from rredcot.report.formats import ABSENT, Number, Rows, one_line, to_latex, to_markdown
from rredcot.report.results import compare, read_results, summarise, why_not_comparable
from rredcot.report.runs import find_runs

log = logging.getLogger(__name__)

_VERIFIERS = ("strict", "math_verify")
_ABOUT_TESTS = [
    "p (questions) is a paired sign-flip test, with seeds averaged within each question. "
    "It covers the choice of questions and sampling noise, but not how training varies "
    "between seeds.",
    "p (seeds) is Welch's t-test on the seeds' scores. It covers that variation, but not the "
    "choice of questions, and needs two seeds on each side.",
    "Both are two-sided, and Holm-adjusted over their column.",
]


def write_evaluation(
    path: Path, scores: Mapping[str, Scores], judged: Mapping[str, Judged], caption: str
) -> str:
    """Write one evaluation's table, with a column a benchmark, and return it for the terminal."""
    columns = {}
    for benchmark, result in scores.items():
        columns[one_line(benchmark)] = {
            **{name: str(interval) for name, interval in result.metrics.items()},
            "graded by": describe_grading(result.verifier, result.graded_by),
            "truncated": f"{result.truncated:.1%}",
            "mean length": f"{result.mean_length:.1f}",
            "grader timeouts / errors": f"{result.timeouts} / {result.errors}",
            "questions × samples": f"{result.questions} × {result.samples}",
        }
    for benchmark, votes in judged.items():
        agreement = votes.agreement
        columns[one_line(benchmark)] |= {
            "judged accuracy": str(votes.accuracy),
            "agreement with the grader": _or_absent(agreement.share, ".1%"),
            "Cohen's kappa": _or_absent(agreement.kappa, ".3f"),
            "both accept / neither": f"{agreement.both} / {agreement.neither}",
            "judge only / verifier only": f"{agreement.judge_only} / {agreement.verifier_only}",
            "tied / unjudged samples": f"{votes.tied} / {votes.unjudged}",
            "unparseable / failed votes": f"{votes.unparseable} / {votes.failed}",
        }
    rows = [["", *columns], *pd.DataFrame(columns).fillna(ABSENT).itertuples()]
    write_text(path, to_markdown(rows, [caption]))
    return f"{tabulate(rows, 'firstrow', disable_numparse=True)}\n{one_line(caption)}"


def write_tables(
    runs: Sequence[Path], output_dir: Path, baseline: str | None = None, grading: str = "verifier"
) -> dict[str, Any]:
    """Tabulate the runs under the folders `runs`, and return what `summary.json` holds.

    `baseline` is a row's label, or words that only one label has. By default it is the first
    row of plain GRPO, or else the first row. `grading` says whose verdicts count: each run's own
    `verifier`, the `judge`, or the verifier of that name.
    """
    gradings = "verifier", "judge", *_VERIFIERS
    if grading not in gradings:
        raise RredcotError(f"report.grading is '{grading}'. {did_you_mean(grading, gradings)}")
    found, skipped = find_runs(runs, grading)
    others = ", ".join(f"{count} {reason}" for reason, count in skipped.items()) or "none"
    if not found:
        raise RredcotError(
            f"No finished, evaluated run is under [{', '.join(map(str, runs))}] (skipped: "
            f"{others}). List folders of task=train or task=eval in report.runs."
        )
    log.info("Found %d evaluated runs. Skipped: %s.", len(found), others)
    results = read_results(found, grading)
    skipped["repeated"] = len(found) - results.run.nunique()
    baseline = _choose_baseline(results, baseline)
    methods, tests = summarise(results), compare(results, baseline)

    output_dir.mkdir(parents=True, exist_ok=True)
    files = _write_scores(output_dir / "table_best", results, methods, grading)
    files += _write_scores(output_dir / "table_ranked", results, methods, grading, marked=2)
    files += _write_tests(output_dir / "comparisons", tests, baseline, _caveats(results))
    for other in _VERIFIERS:
        if grading == "verifier" and all(other in each for each in results.other_verifiers):
            regraded = read_results(sorted(results.run.unique()), other)
            path = output_dir / f"table_by_{other}"
            files += _write_scores(path, regraded, summarise(regraded), other)
    return {
        "grading": grading,
        "baseline": baseline,
        "methods": methods,
        "comparisons": tests,
        "skipped": {reason: count for reason, count in skipped.items() if count},
        "files": files,
    }


def _choose_baseline(results: pd.DataFrame, wanted: str | None) -> str:
    methods = results.method.unique().tolist()
    if not wanted:
        return next(iter(results.method[results.is_grpo]), methods[0])
    if wanted in methods:
        return wanted
    # Whole words first, so that `sigma=l1` does not also pick `sigma=l1_abs`.
    words = set(re.split("[ =]", wanted))
    matches = [method for method in methods if words <= set(re.split("[ =]", method))]
    matches = matches or [method for method in methods if wanted in method]
    if len(matches) != 1:
        raise RredcotError(
            f"report.baseline '{wanted}' matches {len(matches)} rows. "
            f"Choose one of: {'; '.join(methods)}."
        )
    return matches[0]


def _write_scores(
    path: Path, results: pd.DataFrame, methods: Mapping[str, Any], grading: str, marked: int = 1
) -> list[str]:
    """Write methods as rows and benchmarks as columns, marking the best or the two best."""
    marks = "The best is in bold" + (", the second underlined." if marked == 2 else ".")
    notes = [
        f"Accuracy by {_graders(results, grading)}, averaged over samples and seeds, "
        f"with 95% intervals over questions. {marks}"
    ]
    seeds = {method: ", ".join(map(str, about["seeds"])) for method, about in methods.items()}
    rows: dict[str, list[Any]] = {method: [method] for method in methods}
    records: dict[str, dict] = {
        method: {"model": one_line(method), "seeds": seeds[method], "hardware": _hardware(own)}
        for method, own in results.groupby("method", sort=False)
    }
    header = ["Model"]
    for benchmark, column in results.groupby("benchmark"):
        header.append(benchmark)
        scores = {name: methods[name]["scores"][benchmark] for name in column.method.unique()}
        # Scores that print alike share a rank.
        printed = pd.Series({name: round(score["mean"], 3) for name, score in scores.items()})
        ranks = printed.rank(method="dense", ascending=False).astype(int)
        reason = why_not_comparable(column)
        if reason:
            log.warning("%s: the scores on %s are not ranked: %s.", path.name, benchmark, reason)
            notes.append(f"{benchmark} is not ranked: {reason}.")
        if reason or len(scores) == 1:
            ranks = {}
        for method in methods:
            score, rank = scores.get(method, {}), ranks.get(method, 0)
            rows[method].append(_number(score, rank if rank <= marked else 0) if score else ABSENT)
            records[method] |= {
                benchmark: score.get("mean"),
                f"{benchmark} low": score.get("low"),
                f"{benchmark} high": score.get("high"),
                f"{benchmark} seed SD": pd.Series(score.get("by_seed"), dtype=float).std(),
                f"{benchmark} rank": rank or None,
                f"{benchmark} ungraded": score.get("ungraded"),
            }

    listed = "; ".join(f"{own} for {method}" for method, own in seeds.items())
    if len(set(seeds.values())) == 1:
        listed = seeds.popitem()[1]
    notes += [*_caveats(results), f"Seeds: {listed}. Hardware: {_hardware(results)}."]
    return _write(path, [header, *rows.values()], list(records.values()), notes)


def _write_tests(
    path: Path, tests: Sequence[dict], baseline: str, caveats: Sequence[str]
) -> list[str]:
    outcomes = "p_questions", "p_questions_holm", "p_seeds", "p_seeds_holm", "not_compared"
    rows: list[list[Any]] = [["Model", "Benchmark", "Difference", "p (questions)", "p (seeds)"]]
    records = []
    for test in tests:
        difference = test["difference"] or {}
        shown: str | Number = f"not compared: {test['not_compared']}"
        if difference:
            shown = _number(difference | test)
        p_values = _p_value(test["p_questions_holm"]), _p_value(test["p_seeds_holm"])
        rows.append([test["method"], test["benchmark"], shown, *p_values])
        records.append(
            {
                "model": one_line(test["method"]),
                "baseline": one_line(baseline),
                "benchmark": test["benchmark"],
                "difference": difference.get("mean"),
                "low": difference.get("low"),
                "high": difference.get("high"),
                **{name: test[name] for name in (*outcomes, "ungraded")},
            }
        )
    caption = f"Each model minus {baseline}, with unadjusted 95% intervals over questions."
    return _write(path, rows, records, [caption, *_ABOUT_TESTS, *caveats])


def _write(path: Path, rows: Rows, records: Sequence[dict], notes: Sequence[str]) -> list[str]:
    """Write each format, and return the files' names. `records`, for CSV, have a number a cell."""
    write_text(path.with_suffix(".md"), to_markdown(rows, notes))
    write_text(path.with_suffix(".tex"), to_latex(rows, notes))
    write_csv(path.with_suffix(".csv"), records)
    return [path.name + suffix for suffix in (".md", ".tex", ".csv")]


def _graders(results: pd.DataFrame, grading: str) -> str:
    if grading == "judge":
        return "the judge ensemble"
    runs = results.drop_duplicates("run").explode("graded_by")
    return " or ".join(sorted(set(map(describe_grading, runs.verifier, runs.graded_by))))


def _caveats(results: pd.DataFrame) -> list[str]:
    """Return the notes on samples without a verdict, and on questions in the training data."""
    notes = []
    if results.ungraded.any():
        notes.append("Ungraded samples, on which the grader or the judge failed, count as wrong.")
    trained = results[~results.start].drop_duplicates("run")
    for note, runs in trained.explode("notes").groupby("notes", sort=False):
        methods = runs.method.unique()
        holds_for_all = len(methods) == trained.method.nunique()
        notes.append(note if holds_for_all else f"{', '.join(methods)}: {note}")
    return notes


def _hardware(results: pd.DataFrame) -> str:
    return "; ".join(sorted(results.hardware.unique()))


def _number(score: Mapping[str, Any], rank: int = 0) -> Number:
    mean, low, high = (without_leading_zero(score[name]) for name in ("mean", "low", "high"))
    return Number(mean, f"[{low}, {high}]", ungraded_remark(score["ungraded"]), rank)


def _p_value(value: float | None) -> str:
    if value is None:
        return ABSENT
    return "<.001" if value < 0.001 else without_leading_zero(value)


def _or_absent(value: float | None, form: str) -> str:
    return ABSENT if value is None else format(value, form)


def without_leading_zero(value: float) -> str:
    """Write 0.692 as the paper does: .692."""
    return re.sub(r"\b0\.", ".", f"{value:z.3f}")
