"""What a prompt should not hold: a row's reference, and the tokenizer's control tokens."""

import logging
import re
from collections.abc import Sequence

from rredcot.data.rows import Row, Rows
from rredcot.errors import RredcotError
from rredcot.models.chat import Chat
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


def count_control_tokens(rows: Sequence[Row], chat: Chat, source: str) -> int:
    """Warn of the rows that put a token such as `<|im_end|>` into their prompt, and count them."""
    added = getattr(chat.tokenizer, "added_tokens_decoder", {}).values()
    tokens = {*chat.tokenizer.all_special_tokens, *(t.content for t in added if t.special)}
    if not tokens:
        return 0
    pattern = re.compile("|".join(map(re.escape, sorted(tokens))))
    # Those in the template are meant.
    own = pattern.findall(f"{chat.prompt.system or ''}\n{chat.prompt.user}")
    count, example = 0, ""
    for row in rows:
        found = pattern.findall("\n".join(turn["content"] for turn in chat.prompt.turns(row)))
        if len(found) > len(own):
            count += 1
            token = next((token for token in found if token not in own), found[0])
            example = example or f"{token} in id {row.id}"
    if count:
        log.warning(
            "%d rows of %s hold a control token of the model, such as %s. The model reads it as "
            "part of the chat's structure, not as text. Remove it from those rows.",
            *(count, source, example),
        )
    return count
