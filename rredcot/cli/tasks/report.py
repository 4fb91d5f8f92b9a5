"""`task=report`: the paper's tables, from run folders or a sweep."""

from pathlib import Path

from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.errors import RredcotError
from rredcot.report.tables import write_tables
from rredcot.runs.console import say


def check(config: Config) -> None:
    if not config.report.runs:
        raise RredcotError("task=report needs runs. Add 'report.runs=[folder, …]'.")


def run(job: Job) -> None:
    report, folder = job.config.report, job.folder
    runs = [report.runs] if isinstance(report.runs, str) else report.runs
    paths = [Path(run).expanduser() for run in runs]
    summary = write_tables(paths, folder.path, report.baseline, report.grading)
    folder.begin()
    folder.finish(summary)
    for name in "table_best.md", "comparisons.md":
        say((folder / name).read_text(encoding="utf-8"))
    say(f"Results: {folder.path}")
