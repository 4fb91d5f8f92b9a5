"""The paper's result tables, from run folders."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import stdev
from typing import Any, get_args

import pandas as pd

from rredcot.errors import RredcotError, did_you_mean
from rredcot.evaluation.scores import describe_grading, ungraded_remark
from rredcot.report.formats import ABSENT, Emphasis, Number, write_table
from rredcot.report.results import compare, read_results, summarise, why_not_comparable
from rredcot.report.runs import Grading, find_runs

log = logging.getLogger(__name__)

_ABOUT_TESTS = [
    "p (questions) is a paired sign-flip test, with seeds averaged within each question. "
    "It covers the choice of questions and sampling noise, but not how training varies "
    "between seeds.",
    "p (seeds) is Welch's t-test on the seeds' scores. It covers that variation, but not the "
    "choice of questions, and needs two seeds on each side.",
    "Both are two-sided, and Holm-adjusted over their column.",
]


def write_tables(
    runs: Sequence[Path],
    output_dir: Path,
    baseline: str | None = None,
    grading: Grading = "verifier",
) -> dict[str, Any]:
    """Tabulate the runs under the folders `runs`, and return what `summary.json` holds.

    `baseline` is a row's label, or a part that only one label has. By default it is the first
    row of plain GRPO, or else the first row.
    """
    if grading not in get_args(Grading):
        hint = did_you_mean(grading, get_args(Grading))
        raise RredcotError(f"report.grading is '{grading}'. {hint}")
    found, skipped = find_runs(runs, grading)
    others = ", ".join(f"{count} {reason}" for reason, count in skipped.items()) or "none"
    if not found:
        raise RredcotError(
            f"No finished, evaluated run is under [{', '.join(map(str, runs))}] (skipped: "
            f"{others}). List folders of task=train or task=eval in report.runs."
        )
    log.info("Found %d evaluated runs. Skipped: %s.", len(found), others)
    results = read_results(found, grading)
    if repeated := len(found) - results.run.nunique():
        skipped["repeated"] = repeated
    baseline = _choose_baseline(results, baseline)
    tests = compare(results, baseline)

    files = _write_scores(output_dir / "table_best", results, grading)
    files += _write_scores(output_dir / "table_ranked", results, grading, underline_second=True)
    files += _write_tests(output_dir / "comparisons", tests, baseline, _caveats(results))
    for other in "strict", "math_verify":
        if grading == "verifier" and all(other in each for each in results.other_verifiers):
            by_other = read_results(sorted(results.run.unique()), other)
            files += _write_scores(output_dir / f"table_by_{other}", by_other, other)
    return {
        "grading": grading,
        "baseline": baseline,
        "methods": summarise(results),
        "comparisons": tests,
        "skipped": dict(skipped),
        "files": files,
    }


def _choose_baseline(results: pd.DataFrame, wanted: str | None) -> str:
    methods = results.method.unique().tolist()
    if not wanted:
        return next(iter(results.method[results.is_grpo]), methods[0])
    if wanted in methods:
        return wanted
    # Whole words first, so that `sigma=l1` does not also pick `sigma=l1_abs`.
    words = set(wanted.replace("=", " ").split())
    matches = [method for method in methods if words <= set(method.replace("=", " ").split())]
    matches = matches or [method for method in methods if wanted in method]
    if len(matches) != 1:
        raise RredcotError(
            f"report.baseline '{wanted}' matches {len(matches)} rows. "
            f"Choose one of: {'; '.join(matches or methods)}."
        )
    return matches[0]


def _write_scores(
    path: Path, results: pd.DataFrame, grading: Grading, underline_second: bool = False
) -> list[str]:
    """Write methods as rows and benchmarks as columns, and return the files' names."""
    methods = summarise(results)
    seeds = {method: ", ".join(map(str, about["seeds"])) for method, about in methods.items()}
    marks: dict[int | None, Emphasis] = {1: "bold", 2: "underline" if underline_second else "none"}
    notes = [_caption(results, grading) + (", the second underlined." if underline_second else ".")]

    header, csv_header = ["Model"], ["model", "seeds", "hardware"]
    rows: dict[str, list[str | Number]] = {method: [method] for method in methods}
    csv_rows: dict[str, list[Any]] = {
        method: [method, seeds[method], _hardware(results[results.method == method])]
        for method in methods
    }
    for benchmark, column in results.groupby("benchmark"):
        by_method = dict(iter(column.groupby("method", sort=False)))
        scores = {method: methods[method]["scores"][benchmark] for method in by_method}
        ranks = _ranks(scores)
        if reason := why_not_comparable(*by_method.values()):
            log.warning("%s: the scores on %s are not ranked: %s.", path.name, benchmark, reason)
            notes.append(f"{benchmark} is not ranked: {reason}.")
            ranks = {}
        parts = "", " low", " high", " seed SD", " rank", " ungraded"
        header.append(benchmark)
        csv_header += [benchmark + part for part in parts]
        for method in methods:
            if method not in scores:
                rows[method].append(ABSENT)
                csv_rows[method] += [None] * len(parts)
                continue
            score, rank = scores[method], ranks.get(method)
            seed_sd = stdev(score["by_seed"]) if len(score["by_seed"]) > 1 else None
            rows[method].append(_number(score, score["ungraded"], marks.get(rank, "none")))
            csv_rows[method] += [*_bounds(score), seed_sd, rank, score["ungraded"]]

    notes += _caveats(results)
    notes.append(f"Seeds: {_all_seeds(seeds)}. Hardware: {_hardware(results)}.")
    return write_table(path, [header, *rows.values()], [csv_header, *csv_rows.values()], notes)


def _ranks(scores: Mapping[str, Any]) -> dict[str, int]:
    """Return each method's place, from 1. Scores that print alike share a place."""
    printed = pd.Series({method: round(score["mean"], 3) for method, score in scores.items()})
    ranks = printed.rank(method="dense", ascending=False).astype(int).to_dict()
    return ranks if len(scores) > 1 else {}


def _write_tests(
    path: Path, tests: Sequence[Mapping[str, Any]], baseline: str, caveats: Sequence[str]
) -> list[str]:
    outcomes = "p_questions", "p_questions_holm", "p_seeds", "p_seeds_holm", "not_compared"
    rows: list[list[Any]] = [["Model", "Benchmark", "Difference", "p (questions)", "p (seeds)"]]
    csv_rows: list[list[Any]] = [
        ["model", "baseline", "benchmark", "difference", "low", "high", *outcomes, "ungraded"]
    ]
    for test in tests:
        method, benchmark, ungraded = test["method"], test["benchmark"], test["ungraded"]
        shown: str | Number = f"not compared: {test['not_compared']}"
        bounds: Sequence[float | None] = [None] * 3
        if test["difference"]:
            shown, bounds = _number(test["difference"], ungraded), _bounds(test["difference"])
        p_values = _p_value(test["p_questions_holm"]), _p_value(test["p_seeds_holm"])
        rows.append([method, benchmark, shown, *p_values])
        csv_rows.append([method, baseline, benchmark, *bounds, *map(test.get, outcomes), ungraded])
    caption = f"Each model minus {baseline}, with unadjusted 95% intervals over questions."
    return write_table(path, rows, csv_rows, [caption, *_ABOUT_TESTS, *caveats])


def _caption(results: pd.DataFrame, grading: Grading) -> str:
    runs = results.drop_duplicates("run").itertuples()
    used = {describe_grading(r.verifier, kind) for r in runs for kind in r.graded_by or ["strict"]}
    graders = "the judge ensemble" if grading == "judge" else " or ".join(sorted(used))
    return (
        f"Accuracy by {graders}, averaged over samples and seeds, "
        "with 95% intervals over questions. The best is in bold"
    )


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


def _all_seeds(seeds: Mapping[str, str]) -> str:
    if len(set(seeds.values())) == 1:
        return next(iter(seeds.values()))
    return "; ".join(f"{listed} for {method}" for method, listed in seeds.items())


def _hardware(results: pd.DataFrame) -> str:
    return "; ".join(sorted(results.hardware.unique()))


def _bounds(interval: Mapping[str, float]) -> list[float]:
    return [interval["mean"], interval["low"], interval["high"]]


def _number(interval: Mapping[str, float], ungraded: int, emphasis: Emphasis = "none") -> Number:
    mean, low, high = map(without_leading_zero, _bounds(interval))
    return Number(mean, f"[{low}, {high}]", emphasis, ungraded_remark(ungraded))


def _p_value(value: float | None) -> str:
    if value is None:
        return ABSENT
    return "<.001" if value < 0.001 else without_leading_zero(value)


def without_leading_zero(value: float) -> str:
    """Write 0.692 as the paper does: .692."""
    return re.sub(r"\b0\.", ".", f"{value:z.3f}")
