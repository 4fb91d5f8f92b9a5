"""`task=data`: the rows as training would see them, and the verifier's view of their golds."""

import random
from collections.abc import Sequence

from tqdm import tqdm

from rredcot.cli import inputs
from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.data.rows import Row, as_record
from rredcot.files import write_jsonl
from rredcot.grading.boxes import find_boxes
from rredcot.grading.rewards import judge_of
from rredcot.grading.verifier import BaseVerifier
from rredcot.runs.console import say
from rredcot.settings import Raw

# A row can take a second of algebra, and this many give a share to within 3 points.
_SAMPLE_ROWS = 1000
_EXAMPLES = 5


def check(config: Config) -> None:
    inputs.check_sources(config.model, config.dataset)


def run(job: Job) -> None:
    config, folder = job.config, job.folder
    # Lengths in the demo model's tokens mean nothing for anyone's real data.
    chat = inputs.open_chat(config) if config.model.path != "demo" else None
    rows = inputs.load_rows(config, chat, questions=inputs.load_questions(config, chat))
    validation = inputs.validation_rows(config)
    folder.check_data(rows, validation)
    folder.begin()
    write_jsonl(folder / "data.jsonl", map(as_record, rows.kept))
    # The verifier has no say on rows that have a judge of their own.
    graded = [
        row
        for own, own_rows in inputs.rows_by_part(config, rows.kept)
        if judge_of(own.dataset, config.chosen_reward) is config.chosen_reward
        for row in own_rows
    ]
    golds = audit(graded, config.verifier)
    folder.finish(
        {
            "kept": len(rows.kept),
            "dropped": rows.dropped,
            "validation": len(validation),
            "without_answer": sum(not row.answer for row in rows.kept),
            "without_solution": sum(not row.solutions for row in rows.kept),
            "golds": golds,
            "overlap": rows.about["overlap"],
            "data": rows.about,
        }
    )
    for name, part in rows.about.get("parts", {}).items():
        say(f"{name}: {part['kept']} rows, for {part['share']:.1%} of the prompts.")
    if validation:
        say(f"Held out {len(validation)} rows: {folder / 'validation.jsonl'}")
    say(f"Kept {len(rows.kept)} rows. Dropped: {inputs.counts(rows.dropped)}.")
    _say_audit(golds)
    say(f"Results: {folder / 'data.jsonl'}")


def _say_audit(golds: Raw) -> None:
    verifier = f"The verifier {golds['verifier']}"
    answers = f"the {golds['checked']} answers checked"
    if golds["unreadable"]:
        say(f"{verifier} cannot read {golds['unreadable']} of {answers}.")
        say("Only the exact text will count as right for those, such as:")
    elif golds["checked"]:
        say(f"{verifier} can read all of {answers}.")
    for example in golds["unreadable_examples"]:
        say(f"  {example!r:.200}")

    solutions = f"the {golds['solutions_checked']} worked solutions that box an answer"
    if golds["failing_solutions"]:
        say(f"It grades {golds['failing_solutions']} of {solutions} as wrong, such as:")
    elif golds["solutions_checked"]:
        say(f"It grades all of {solutions} as right.")
    for example in golds["failing_examples"]:
        say(f"  {example!r:.200}")


def audit(rows: Sequence[Row], verifier: BaseVerifier) -> Raw:
    """Count the golds that cannot be read, and the solutions that fail, in a fixed sample."""
    answered = [row for row in rows if row.answer]
    sample = random.Random(0).sample(answered, min(len(answered), _SAMPLE_ROWS))
    unreadable, failing, solved = [], [], 0
    for row in tqdm(sample, "Checking answers", leave=False, disable=None):
        example = {"id": row.id, "answer": row.answer}
        if not verifier.can_read(row.answer):
            unreadable.append(example)
        # A solution without a box, as GSM8K's, states no answer in the way that a reply must.
        if row.solutions and find_boxes(row.solutions[0]):
            solved += 1
            verdict = verifier.grade_row(
                row.solutions[0], row.answers, problem=row.problem, row=row.extra
            )
            if not verdict.correct:
                failing.append(example | {"status": verdict.status, "read": verdict.extracted})
    return {
        "verifier": verifier.name,
        "rows": len(answered),
        "checked": len(sample),
        "unreadable": len(unreadable),
        "unreadable_examples": unreadable[:_EXAMPLES],
        "solutions_checked": solved,
        "failing_solutions": len(failing),
        "failing_examples": failing[:_EXAMPLES],
    }
