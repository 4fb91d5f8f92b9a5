"""`task=data`: the rows as training would see them."""

from rredcot.cli import golds, inputs
from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.data.rows import as_record
from rredcot.files import write_jsonl
from rredcot.runs.console import say


def check(config: Config) -> None:
    inputs.check_sources(config.model, config.dataset)


def run(job: Job) -> None:
    config = job.config
    # Lengths in the demo model's tokens mean nothing for anyone's real data.
    chat = inputs.open_chat(config) if config.model.path != "demo" else None
    answers = inputs.needs_answers(config, config.dataset)
    rows = inputs.load_rows(config, chat, answers=answers, questions=inputs.load_questions(config))
    job.folder.begin()
    audit = golds.audit(rows.kept, config.verifier)
    write_jsonl(job.folder / "data.jsonl", map(as_record, rows.kept))
    job.folder.finish(
        {
            "kept": len(rows.kept),
            "dropped": dict(rows.dropped),
            "without_answer": sum(not row.answer for row in rows.kept),
            "without_solution": sum(not row.solutions for row in rows.kept),
            "golds": audit,
            "prompt_lengths_checked": chat is not None,
            "overlap": rows.about["overlap"],
            "data": rows.about,
        }
    )
    say(f"Kept {len(rows.kept)} rows. Dropped: {inputs.counts(rows.dropped)}.")
    if audit["rows"]:
        say(golds.describe(audit))
    say(f"Results: {job.folder / 'data.jsonl'}")
