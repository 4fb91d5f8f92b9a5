"""What a prompt should not hold: a row's reference."""

import logging

from rredcot.data.rows import Rows
from rredcot.errors import RredcotError
from rredcot.models.prompt import Prompt

log = logging.getLogger(__name__)

# A column holds references throughout, so the first rows tell.
_ROWS_TO_TELL = 200


def check_references(prompt: Prompt, rows: Rows, source: str, *, is_benchmark: bool) -> None:
    """Warn where the template shows a reference. For a benchmark, that must be asked for."""
    answer_columns = rows.about.get("columns", {}).get("answer", [])
    for name in prompt.references_shown(rows.kept[:_ROWS_TO_TELL], answer_columns):
        if is_benchmark and not prompt.allow_solution:
            raise RredcotError(
                f"{{{name}}} in model.prompt would show the model the references of the benchmark "
                f"{source}. Remove it, double its braces to keep it as typed, or ask for that with "
                "model.prompt.allow_solution=true."
            )
        log.warning(
            "{%s} in model.prompt shows the model the references of %s, so it can copy the answer.",
            *(name, source),
        )
