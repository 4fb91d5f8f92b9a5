"""`task=analysis`: run one study on given or sampled traces."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.table import Column
from rich.table import Table as RichTable

from rredcot.analysis.drawing import save_figure
from rredcot.analysis.lab import Lab, check_given
from rredcot.analysis.saved import SavedEngine
from rredcot.analysis.study import Table
from rredcot.config.schema import Config
from rredcot.data.rows import Row
from rredcot.errors import RredcotError
from rredcot.files import write_csv
from rredcot.runs.console import say
from rredcot.tasks import inputs, traces
from rredcot.tasks.job import Job

log = logging.getLogger(__name__)


def check(config: Config) -> None:
    if not config.method.redistributes:
        raise RredcotError("estimator=none gives no δ to analyse. Use estimator=reference.")
    inputs.check_sources(config.model, config.dataset, config.rollout)
    inputs.check_sources(config.estimator, config.analysis)


def run(job: Job) -> None:
    from rredcot.credit.scoring.scorer import Scorer

    config, folder, study = job.config, job.folder, job.config.analysis
    loaded = inputs.load_rows(config, None).kept
    chat = inputs.open_chat(config)
    rows = traces.fitting(config, loaded, chat)
    ready_made = _has_values(rows, study.values_column)
    folder.begin()
    tools = traces.open_tools(config, chat, rows, store=Path(study.store).expanduser())
    rows = traces.with_completions(rows, tools)
    read = [(row, traces.read_trace(row, chat)) for row in rows]
    read = [(row, trace) for row, trace in read if trace.thinking]
    if len(read) < 2:
        raise RredcotError(f"Only {len(read)} traces hold any thinking. A study needs more rows.")
    lab = Lab(
        ids=[row.id for row, _ in read],
        traces=[trace for _, trace in read],
        correct=np.array([traces.is_correct(trace, config) for _, trace in read]),
        segmenter=config.segmenter,
        estimator=config.estimator,
        scorer=Scorer(tools.model, config.scorer.token_budget),
        tools=tools,
        continuations=study.continuations,
        given=[row.extra[study.values_column or ""] for row, _ in read] if ready_made else None,
    )
    table = study.measure(lab)
    write_csv(folder / "results.csv", table)
    write_csv(folder / "segments.csv", lab.series)
    save_figure(folder / "figure.png", lambda figure: study.draw(table, figure))
    assert isinstance(tools.engine, SavedEngine)
    folder.finish(
        {
            "traces": len(read),
            "correct": int(lab.correct.sum()),
            "dropped": {"too_long": len(loaded) - len(rows), "no_thinking": len(rows) - len(read)},
            "ready_made_values": ready_made,
            "rollouts": {"sampled": tools.engine.sampled, "reused": tools.engine.reused},
            "results": table,
        }
    )
    if len(table) <= 40:
        say(_as_terminal_table(table))
    say(f"Analysed {len(read)} traces. Results: {folder / 'figure.png'}")


def _has_values(rows: Sequence[Row], column: str | None) -> bool:
    given = [row for row in rows if column and row.extra.get(column) is not None]
    if 0 < len(given) < len(rows):
        raise RredcotError(
            f"Only {len(given)} of {len(rows)} rows have '{column}'. Remove the others, or set "
            "analysis.values_column=null to sample values for all."
        )
    for row in given:
        check_given(row.id, row.extra[column or ""])
    return bool(given)


def _as_terminal_table(table: Table) -> RichTable:
    def cell(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    names = list(dict.fromkeys(name for row in table for name in row))
    shown = RichTable(*(Column(name, overflow="fold") for name in names), box=None)
    for row in table:
        shown.add_row(*(cell(row.get(name, "")) for name in names))
    return shown
