"""Which of a table's columns hold the problem, the answer and the rest, by their names."""

import re
from collections.abc import Iterable, Sequence

from rredcot.errors import RredcotError, did_you_mean
from rredcot.settings import settings

CHAT_COLUMNS = "messages conversations conversation"
# For each role, groups of usual names. The first group that a table has any of is used.
_USUAL = {
    "id": ["id", "unique_id", "uuid", "uid", "problem_id", "question_id", "idx"],
    "problem": [
        "problem question",
        *("problem_statement", "prompt", "query", "instruction", "input"),
        *("problem_text", "question_text", "question_content", "question_stem", "stem"),
        *CHAT_COLUMNS.split(),
    ],
    "answer": [
        "answer final_answer expected_answer ground_truth gold gold_answer gt_answer "
        "correct_answer reference_answer",
        "answers",
        "target",
        "gt",
    ],
    "solution": [
        "solutions solution",
        "reference_solutions reference_solution",
        "worked_solution",
        "rationale",
        "generated_solution",
    ],
    "completion": ["completion", "response", "generation", "model_output", "output", "trace"],
    "choices": ["choices", "options", "answer_choices", "answer_options", "endings"],
    "other_answers": [
        "other_answers",
        "accepted_answers acceptable_answers answer_aliases alternative_answers",
    ],
}
# Names that other things go by too, so they count only where nothing else gives an answer.
WEAK_ANSWERS = (
    "answer_key correct_option correct_choice answer_letter answer_idx answer_index "
    "ground_truth_answer golden_answer gold_label label correct cop"
)


@settings
class Columns:
    """The column for each role, in any case; None finds a usual name. `a.b` reads inside `a`.

    A list for `problem` is the whole of it, in order. One for `choices` has a column per option.
    """

    id: str | None = None
    problem: str | list[str] | None = None
    answer: str | None = None
    solution: str | None = None
    completion: str | None = None
    choices: str | list[str] | None = None
    other_answers: str | None = None

    def known(self, names: Iterable[str]) -> int:
        """Count the roles that `names` could fill; a header row fills some."""
        names = [name for name in names if len(name) < 200]  # Longer ones are a row's cells.
        roles = {
            role
            for role in _USUAL
            if usual(names, role) or any(_named(names, name) for name in self._wanted(role))
        }
        return len(roles | {"answer"} if roles and among(names, WEAK_ANSWERS) else roles)

    def resolve(self, names: Sequence[str], source: str) -> dict[str, list[str]]:
        """Return the columns that can fill each role, best first; or those listed for it."""
        roles: dict[str, list[str]] = {}
        for role in _USUAL:
            for wanted in self._wanted(role):
                nested = [wanted] if wanted.split(".")[0] in names else []
                if not (found := _named(names, wanted) or nested):
                    hint = did_you_mean(wanted, names)
                    raise RredcotError(f"{source} has no column '{wanted}' for the {role}. {hint}")
                roles.setdefault(role, []).extend(found)
        taken = {name for found in roles.values() for name in found}
        free = [name for name in names if name not in taken]
        return {role: roles.get(role) or usual(free, role) for role in _USUAL}

    def _wanted(self, role: str) -> list[str]:
        wanted = getattr(self, role)
        return [wanted] if isinstance(wanted, str) else wanted or []


def is_reserved(name: str) -> bool:
    """Say whether `name` would compete with a row's own fields once the row is written out."""
    own = " ".join(groups[0] for role, groups in _USUAL.items() if role != "choices")
    return bool(among([name], f"{own} problem_parts problem_turns"))


def usual(names: Sequence[str], role: str) -> list[str]:
    return next(filter(None, (among(names, group) for group in _USUAL[role])), [])


def among(names: Sequence[str], group: str) -> list[str]:
    """Return the `names` that are among the words of `group`, in the words' order."""
    return [name for word in group.split() for name in _named(names, word)]


def key(name: str) -> str:
    """`Final Answer`, `final_answer` and `finalAnswer` are one name."""
    return re.sub(r"[\s_\-\u200b]", "", name).casefold()


def _named(names: Sequence[str], wanted: str) -> list[str]:
    wanted = key(wanted)
    return [name for name in names if key(name) == wanted]
