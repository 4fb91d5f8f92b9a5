"""`task=grade`: a verdict for each given completion. No model is loaded."""

from collections import Counter

from tqdm import tqdm

from rredcot.cli import inputs
from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.data.rows import Row
from rredcot.errors import RredcotError
from rredcot.evaluation.scores import as_json, describe_grading, ungraded_remark
from rredcot.files import FORMAT_VERSION, write_jsonl
from rredcot.grading.verifier import Verdict
from rredcot.models.thinking import Tags, standard
from rredcot.runs.console import say
from rredcot.settings import Raw

# Of the reasons to keep a row out of training, these leave its answer usable.
_GRADABLE = (None, "no_problem", "no_worked_solution", "solution_too_long", "proof", "broken_text")


def check(config: Config) -> None:
    if not hasattr(config.dataset, "every_row"):
        raise RredcotError("task=grade needs completions. Add dataset=file dataset.path=….")
    inputs.check_sources(config.dataset, config.judge)


def run(job: Job) -> None:
    config, folder = job.config, job.folder
    rows = config.dataset.every_row()  # type: ignore[union-attr]
    inputs.require_completions([row for row, _ in rows])
    folder.begin()
    records = [_grade(config, *pair) for pair in tqdm(rows, "Grading", leave=False, disable=None)]
    write_jsonl(folder / "graded.jsonl", records)
    statuses = Counter(record["status"] for record in records)
    summary = {
        "rows": len(records),
        "verifier": config.verifier.name,
        "extraction": config.grade.extraction,
        "correct": statuses["correct"],
        "accuracy": statuses["correct"] / len(records),
        "timeouts": statuses["timeout"],
        "errors": statuses["error"],
        "statuses": statuses,
    }
    if config.judge:
        judged = config.judge.judge(
            [record for record in records if record["answer"]],
            seed=config.seed,
            verdicts_path=folder / "verdicts.jsonl",
            thinking_open=config.grade.thinking_open,
        )
        summary["judge"] = as_json(judged)
        for result in judged.values():
            accuracy = f"{result.accuracy}{ungraded_remark(result.unjudged)}"
            say(f"Judged accuracy {accuracy}; agreement {result.agreement.share}.")
    folder.finish(summary)
    how = describe_grading(config.verifier.name, config.grade.extraction)
    say(f"Graded {len(records)} rows by {how}: {inputs.counts(statuses)}.")
    say(f"Results: {folder / 'graded.jsonl'}")


def _grade(config: Config, row: Row, dropped: str | None) -> Raw:
    completion = row.completion or ""
    verdict = Verdict(False, None, dropped or "")
    if dropped in _GRADABLE and row.answer:
        verdict = config.verifier.grade_row(
            standard(completion, Tags(*config.model.cues.think_tags or ())),
            row.answers,
            problem=row.problem,
            row=row.extra,
            thinking_open=config.grade.thinking_open,
            extraction=config.grade.extraction,
        )
    texts = {"problem": row.problem, "answer": row.answer, "completion": completion}
    return {"format_version": FORMAT_VERSION, "id": row.id, **vars(verdict), **texts}
