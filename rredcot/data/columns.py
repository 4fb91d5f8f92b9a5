"""Which of a table's columns hold the problem, the answer and the rest."""

import re
from collections.abc import Iterable, Sequence

from rredcot.errors import RredcotError, did_you_mean
from rredcot.settings import settings

# For each role, groups of usual names. The first group that a table has any of is used.
_USUAL = {
    "id": ["id", "unique_id", "uuid", "uid", "problem_id", "question_id", "idx"],
    "problem": ["problem question", "problem_statement", "prompt", "query", "instruction", "input"],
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
    ],
    "completion": ["completion", "response", "generation", "model_output", "output", "trace"],
}


@settings
class Columns:
    """The column for each role, in any case; None finds a usual name. `a.b` reads inside `a`."""

    id: str | None = None
    problem: str | None = None
    answer: str | None = None
    solution: str | None = None
    completion: str | None = None

    def known(self, names: Iterable[str]) -> int:
        """Count the roles that `names` could fill; a header row fills some."""
        names = list(names)
        return sum(bool(_named(names, getattr(self, r)) or _usual(names, r)) for r in _USUAL)

    def resolve(self, names: Sequence[str], source: str) -> dict[str, list[str]]:
        """Return the columns that can fill each role, best first."""
        roles = {}
        for role in _USUAL:
            if (wanted := getattr(self, role)) is None:
                continue
            nested = [wanted] if wanted.split(".")[0] in names else []
            roles[role] = _named(names, wanted) or nested
            if not roles[role]:
                hint = did_you_mean(wanted, names)
                raise RredcotError(f"{source} has no column '{wanted}' for the {role}. {hint}")
        taken = {name for found in roles.values() for name in found}
        free = [name for name in names if name not in taken]
        return {role: roles.get(role) or _usual(free, role) for role in _USUAL}


def is_reserved(name: str) -> bool:
    """Say whether `name` would compete with a row's own fields once the row is written out."""
    return any(_key(name) in map(_key, groups[0].split()) for groups in _USUAL.values())


def _usual(names: Sequence[str], role: str) -> list[str]:
    for group in _USUAL[role]:
        if found := [name for usual in group.split() for name in _named(names, usual)]:
            return found
    return []


def _named(names: Sequence[str], wanted: str | None) -> list[str]:
    return [] if wanted is None else [name for name in names if _key(name) == _key(wanted)]


def _key(name: str) -> str:
    """`Final Answer`, `final_answer` and `finalAnswer` are one name."""
    return re.sub(r"[\s_\-\u200b]", "", name).casefold()
