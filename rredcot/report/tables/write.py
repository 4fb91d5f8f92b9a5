"""The paper's result tables, from run folders."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

from rredcot.errors import RredcotError, did_you_mean
from rredcot.evaluation.display import describe_grading
from rredcot.files import write_text
from rredcot.report.tables.cells import ScoreCell, ScoreColumns, compare, pool, why_unranked
from rredcot.report.tables.formats import Grid, to_csv, to_latex, to_markdown
from rredcot.report.tables.layouts import comparison_table, score_table
from rredcot.report.tables.methods import MethodRuns, group_methods
from rredcot.report.tables.runs import Grading, Run, find_runs

log = logging.getLogger(__name__)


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
    methods = group_methods(found)
    if repeats := len(found) - sum(len(method.runs) for method in methods if not method.start):
        skipped["repeated"] = repeats
    log.info("Found %d evaluated runs. Skipped: %s.", len(found), others)

    columns = _columns(methods, grading)
    baseline = baseline or next((method.title for method in methods if method.is_grpo), None)
    baseline = _choose(baseline, [method.title for method in methods])
    comparisons = compare(columns, baseline)
    caption = _caption(found, grading)
    tables = {
        "table_best": score_table(methods, columns, marks={1: "bold"}, caption=f"{caption}."),
        "table_ranked": score_table(
            methods,
            columns,
            marks={1: "bold", 2: "underline"},
            caption=f"{caption}, the second underlined.",
        ),
        "comparisons": comparison_table(methods, comparisons, baseline),
    }
    for other in "strict", "math_verify":
        if grading == "verifier" and all(other in run.other_verifiers for run in found):
            tables[f"table_by_{other}"] = _table_by(other, runs)
    return {
        "grading": grading,
        "baseline": baseline,
        "methods": {method.title: _describe(method, columns) for method in methods},
        "comparisons": [asdict(comparison) for comparison in comparisons],
        "skipped": dict(skipped),
        "files": [
            file for name, table in tables.items() for file in _write(table, output_dir, name)
        ],
    }


def _table_by(verifier: Grading, runs: Sequence[Path]) -> Grid:
    found, _ = find_runs(runs, verifier)
    methods, caption = group_methods(found), _caption(found, verifier)
    return score_table(
        methods, _columns(methods, verifier), marks={1: "bold"}, caption=f"{caption}."
    )


def _caption(runs: Sequence[Run], grading: Grading) -> str:
    used = {describe_grading(r.verifier, kind) for r in runs for kind in r.graded_by or ["strict"]}
    graders = ["the judge ensemble"] if grading == "judge" else sorted(used)
    return (
        f"Accuracy by {' or '.join(graders)}, averaged over samples and seeds, "
        "with 95% intervals over questions. The best is in bold"
    )


def _columns(methods: Sequence[MethodRuns], grading: Grading) -> ScoreColumns:
    columns: dict[str, dict[str, ScoreCell]] = {}
    for name in sorted({name for method in methods for run in method.runs for name in run.results}):
        cells = {method.title: pool(method, name, grading) for method in methods}
        columns[name] = {title: cell for title, cell in cells.items() if cell}
        if reason := why_unranked(columns[name]):
            log.warning("Not all scores on %s are comparable: %s.", name, reason)
    return columns


def _choose(baseline: str | None, titles: Sequence[str]) -> str:
    if baseline is None:
        return titles[0]
    if baseline in titles:
        return baseline
    # Whole words first, so that `sigma=l1` does not also pick `sigma=l1_abs`.
    words = set(baseline.replace("=", " ").split())
    matches = [title for title in titles if words <= set(title.replace("=", " ").split())]
    matches = matches or [title for title in titles if baseline in title]
    if len(matches) != 1:
        raise RredcotError(
            f"report.baseline '{baseline}' matches {len(matches)} rows. "
            f"Choose one of: {'; '.join(matches or titles)}."
        )
    return matches[0]


def _describe(method: MethodRuns, columns: ScoreColumns) -> dict[str, Any]:
    return {
        "runs": [str(run.folder) for run in method.runs],
        "seeds": [run.seed for run in method.runs],
        "scores": {
            name: {
                **asdict(cell.score),
                "questions": len(cell.questions),
                "by_seed": cell.by_seed,
                "ungraded": cell.ungraded,
            }
            for name, column in columns.items()
            if (cell := column.get(method.title))
        },
    }


def _write(table: Grid, folder: Path, name: str) -> list[str]:
    texts = {
        f"{name}.md": to_markdown(table),
        f"{name}.tex": to_latex(table),
        f"{name}.csv": to_csv(table),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for file, text in texts.items():
        write_text(folder / file, text)
    return list(texts)
