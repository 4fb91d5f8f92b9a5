"""`task=analysis`: run one study on given or sampled traces."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.table import Column, Table

from rredcot.analysis.drawing import draw_panels, save_figure
from rredcot.analysis.segments import StudyData
from rredcot.analysis.study import Results
from rredcot.cli import inputs, traces
from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.cli.tasks.eval import rater
from rredcot.data.rows import Row
from rredcot.errors import RredcotError
from rredcot.files import write_csv
from rredcot.report.page import write_report
from rredcot.rollout.saved import SavedEngine
from rredcot.runs.console import say
from rredcot.training import checks

log = logging.getLogger(__name__)


def check(config: Config) -> None:
    if config.analysis.as_in_training:
        _check_as_in_training(config)
    elif not config.method.estimates:
        raise RredcotError("estimator=none gives no δ to analyse. Use estimator=reference.")
    elif config.method.causal:
        raise RredcotError("This study is of δ. To measure sigma=baseline, use analysis=gradient.")
    elif config.environment:
        raise RredcotError(
            "This study cannot call tools. Use environment=none, analysis=gradient or task=credit."
        )
    inputs.check_sources(config.model, config.dataset, config.rollout)
    inputs.check_sources(config.estimator, config.analysis)


def _check_as_in_training(config: Config) -> None:
    if inputs.has_probability(config):
        raise RredcotError("The probability reward cannot rate a study. Use reward=verifier.")
    if not config.model.sampling.temperature:
        raise RredcotError("Greedy rollouts are all alike. Set model.sampling.temperature=1.")
    methods = [config.method, *getattr(config.analysis, "others", {}).values()]
    if not any(method.redistributes for method in methods):
        raise RredcotError("There is only GRPO to measure. Choose an estimator or sigma=baseline.")
    for method in methods if config.environment else ():
        checks.check_estimator_takes_tools(method, "the environment")


def run(job: Job) -> None:
    config, folder, study = job.config, job.folder, job.config.analysis
    answers = not study.as_in_training or inputs.needs_answers(config, config.dataset)
    rows = inputs.load_rows(config, None, answers=answers)
    folder.check_data(rows)
    loaded = rows.kept
    study.check_rows(loaded)
    chat = inputs.open_chat(config)
    fitting = traces.read_fitting(config, loaded, chat, by_steps=study.by_steps)
    ready_made = _has_values([row for row, _ in fitting], study.values_column)
    is_rated = study.as_in_training and not any(traces.has_completion(row) for row in loaded)
    if is_rated:
        inputs.check_rewards(config, loaded, {}, chat)
    folder.check_weights(config.model.weights_digest())
    tools = traces.open_tools(config, chat, fitting, store=Path(study.store).expanduser())
    folder.begin(config.model.commit())
    rate = rater(config, chat) if is_rated else None
    whole = traces.with_completions(fitting, tools, study.samples, config.environment, rate)
    read = [(row, trace) for row, trace in whole if trace.thinking or study.as_in_training]
    if len(read) < 2:
        raise RredcotError(f"Only {len(read)} traces hold any thinking. A study needs more rows.")
    labels, labelled = traces.label(read, config, chat, is_rated=is_rated)
    named_by = ["estimator", "sigma"] if study.as_in_training else ["estimator"]
    data = StudyData(
        labels=labels,
        traces=labelled,
        method_name=" + ".join(folder.choices[group] for group in named_by),
        method=config.method,
        tools=tools,
        folder=folder.path,
        continuations=study.continuations,
    )
    if ready_made:
        data.given_values = [row.extra[study.values_column or ""] for row, _ in read]
    table = study.measure(data)
    write_csv(folder / "results.csv", table)
    if data.segment_rows:
        write_csv(folder / "segments.csv", data.segment_rows)
    save_figure(folder / "figure.png", lambda figure: draw_panels(figure, study.panels, table))
    if (folder / "credit.jsonl").exists():
        write_report(folder.path, config.name or "Analysis")
    assert isinstance(tools.engine, SavedEngine)
    folder.finish(
        {
            "traces": len(read),
            "correct": int(data.correct.sum()),
            "dropped": {
                "too_long": len(loaded) - len(fitting),
                "no_thinking": len(whole) - len(read),
            },
            "ready_made_values": ready_made,
            "rollouts": {"sampled": tools.engine.sampled, "reused": tools.engine.reused},
            "results": table,
            "conclusions": study.conclusions(table),
        }
    )
    shown = study.terminal_rows(table)
    if shown:
        say(_as_terminal_table(shown))
    for sentence in study.conclusions(table):
        say(sentence)
    say(f"Analysed {len(read)} traces. Results: {folder / 'figure.png'}")


def _has_values(rows: Sequence[Row], column: str | None) -> bool:
    given = [row for row in rows if column and row.extra.get(column) is not None]
    if 0 < len(given) < len(rows):
        raise RredcotError(
            f"Only {len(given)} of {len(rows)} rows have '{column}'. Remove the others, or set "
            "analysis.values_column=null to sample values for all."
        )
    for row in given:
        _check_values(row.id, row.extra[column or ""])
    return bool(given)


def _check_values(name: str, given: Any) -> None:
    try:
        pairs = np.array(given, dtype=float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape[1:] != (2,) or not np.isfinite(pairs).all() or not (pairs >= 0).all():
        raise RredcotError(
            f"The values of row {name} are not a list of [character offset, value]. Correct them, "
            "or set analysis.values_column=null to sample values."
        )


def _as_terminal_table(table: Results) -> Table:
    def cell(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    names = list(dict.fromkeys(name for row in table for name in row))
    shown = Table(*(Column(name, overflow="fold") for name in names), box=None)
    for row in table:
        shown.add_row(*(cell(row.get(name, "")) for name in names))
    return shown
