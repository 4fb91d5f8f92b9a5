"""`task=analysis`: run one study on given or sampled traces."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field, TypeAdapter, ValidationError
from tabulate import tabulate

from rredcot.analysis.controls import MethodComparison
from rredcot.analysis.drawing import dots_as_text, draw_panels, save_figure
from rredcot.analysis.study import Record, StudyData
from rredcot.cli import inputs, traces, verdicts
from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.cli.tasks.eval import rater
from rredcot.data.rows import Row
from rredcot.errors import RredcotError
from rredcot.files import write_csv
from rredcot.report.page import write_report
from rredcot.rollout.saved import SavedEngine
from rredcot.runs.console import say
from rredcot.settings import NonNegative
from rredcot.training import checks

# Ready-made Monte Carlo values, each with its character offset.
_Pairs = Annotated[list[tuple[NonNegative, NonNegative]], Field(min_length=1)]


def check(config: Config) -> None:
    if config.analysis.as_in_training:
        _check_as_in_training(config)
    elif not config.method.estimates:
        raise RredcotError("estimator=none gives no δ to analyse. Use estimator=reference.")
    elif config.environment:
        raise RredcotError(
            "This study cannot call tools. Use environment=none, analysis=gradient or task=credit."
        )
    else:
        config.method.for_single_traces()  # It refuses a baseline.
    if _samples_continuations(config):
        instead = "analysis=gradient or analysis=foresight, without estimator=mc"
        verdicts.check_continuations(config, "This study", instead)
    inputs.check_sources(config.model, config.dataset, config.rollout)
    inputs.check_sources(config.estimator, config.analysis)


def _samples_continuations(config: Config) -> bool:
    """The other studies measure against Monte Carlo values, or are free to."""
    if not isinstance(config.analysis, MethodComparison):
        return True
    methods = [config.method, *config.analysis.others.values()]
    return any(method.estimator.generates for method in methods)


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
    # The studies of δ need answers, whatever the reward.
    loaded = inputs.load_rows(config, None, answers=None if study.as_in_training else True)
    folder.check_data(loaded)
    rows = loaded.kept
    study.check_rows(rows)
    chat = inputs.open_chat(config)
    fitting = traces.read_fitting(config, rows, chat, by_steps=study.by_steps)
    given = _given_values([row for row, _ in fitting], study.values_column)
    rate = None
    if study.as_in_training and not any(map(traces.has_completion, rows)):
        inputs.check_rewards(config, rows, {}, chat)
        rate = rater(config, chat)
    folder.check_weights(config.model.weights_digest())
    tools = traces.open_tools(config, chat, fitting, store=Path(study.store).expanduser())
    folder.begin(config.model.commit())

    samples = getattr(study, "rollouts", 1)
    whole = traces.with_completions(fitting, tools, samples, config.environment, rate)
    read = [(row, trace) for row, trace in whole if trace.thinking or study.as_in_training]
    if len(read) < 2:
        raise RredcotError(f"Only {len(read)} traces hold any thinking. A study needs more rows.")
    labels, graded = traces.label(read, config, chat, is_rated=bool(rate))
    name = folder.choices["estimator"]
    if study.as_in_training:
        name += f" + {folder.choices['sigma']}"
    data = StudyData(labels, graded, name, config.method, tools, folder.path, study.continuations)
    data.given_values = [given[row.id] for row, _ in read if row.id in given]
    results = study.measure(data)

    table, conclusions = pd.DataFrame(results), study.conclusions(results)
    write_csv(folder / "results.csv", results)
    if data.scored:
        write_csv(folder / "segments.csv", _segment_rows(data.scored))
    save_figure(folder / "figure.png", lambda figure: draw_panels(figure, study.panels, table))
    if (folder / "credit.jsonl").exists():
        write_report(folder.path, config.name or "Analysis")
    assert isinstance(tools.engine, SavedEngine)
    dropped = {"too_long": len(rows) - len(fitting), "no_thinking": len(whole) - len(read)}
    folder.finish(
        {
            "traces": len(read),
            "correct": int(data.correct.sum()),
            "dropped": dropped,
            "ready_made_values": bool(given),
            "rollouts": {"sampled": tools.engine.sampled, "reused": tools.engine.reused},
            "results": results,
            "conclusions": conclusions,
        }
    )
    shown = pd.DataFrame(dots_as_text(study.panels, table)).fillna("")
    if not shown.empty:
        say(tabulate(shown, "keys", disable_numparse=True, maxheadercolwidths=18))
    for sentence in conclusions:
        say(sentence)
    say(f"Analysed {len(read)} traces. Results: {folder / 'figure.png'}")


def _given_values(rows: Sequence[Row], column: str | None) -> dict[str, np.ndarray]:
    """Return the ready-made Monte Carlo values by row id. If any row has them, all must."""
    if not column or all(row.extra.get(column) is None for row in rows):
        return {}
    given, pairs = {}, TypeAdapter[list](_Pairs)
    for row in rows:
        try:
            given[row.id] = np.array(pairs.validate_python(row.extra.get(column)))
        except ValidationError:
            raise RredcotError(
                f"Some rows have '{column}', but in row {row.id} it is no list of [character "
                "offset, value]. Correct that, or set analysis.values_column=null to sample values."
            ) from None
    return given


def _segment_rows(records: Sequence[Record]) -> list[Record]:
    """Return the rows of segments.csv: one for each term of each segment's δ."""
    return [
        {key: record[key] for key in ("id", "correct", "estimator")}
        | {"term": term, "segment": segment, "delta": delta}
        for record in records
        for term, deltas in record["terms"].items()
        for segment, delta in enumerate(deltas, start=1)
    ]
