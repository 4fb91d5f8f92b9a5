"""The first steps of a reference solution, as the given start of a group's rollouts."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate, chain, takewhile
from random import Random
from unittest.mock import patch

from trl import GRPOTrainer

from rredcot.credit.estimators.numbers import numbers
from rredcot.credit.rollout import Rollout
from rredcot.credit.trace import Trace
from rredcot.grading.grader import Grader
from rredcot.grading.words import DIGIT, NUMBER, NUMBERS, TENS
from rredcot.models.chat import Chat
from rredcot.models.thinking import THINK_CLOSE, THINK_OPEN, Tags, standard

_LINE_START = re.compile(r"(?<=\n)(?=.*\S)")
_SENTENCE_START = re.compile(r"(?<=[.!?])(?= +[^\sa-z])|(?<=\u3002)(?=.)")
_ANSWER_MARK = re.compile(r"\\boxed|\\fbox|\\framebox|<answer>|\banswer\W*(?:is\b|:)|答案", re.I)
# The numbers in `5 + 8`, `x^2` and `a_1` are operands, and no results.
_OPERANDS = re.compile(
    r"(?<![\d.,])\d[\d.,]*+(?: *(?:[-+*/×÷x−]|\\times|\\cdot|\\div) *[-$]?\d[\d.,]*+)+|[\^_]\{?\d+"
)
_SPELT_NUMBER = re.compile(rf"\b(?:({TENS})[- ]({DIGIT})|({NUMBER}))\b", re.I | re.ASCII)
_TYPESETTING = re.compile(r"\\(?:text\w*|left|right|[dt]?(?=frac))|[{}$]")
_GRADER = Grader()  # The run's own verifier may be slow, or need the row's other columns.


def prefix_ids(
    references: Rollout, share: float, opening: str, limit: float, chat: Chat, rng: Random
) -> list[int]:
    """Return `opening` and that `share` of the first solution's steps, or nothing.

    It ends before the last step, before any that shows the answer, and within `limit` tokens.
    The number of steps is rounded at random, so that any `share` makes a difference.
    """
    steps = steps_of(references.solutions[0], chat.tags)
    wanted = steps[: int(share * (len(steps) - 1) + rng.random())]
    count = len(list(takewhile(lambda step: not shows_answer(step, references.answers), wanted)))
    # With the next step, so that the prefix ends where a token of the whole text does.
    parts = chat.encode_parts(opening, *map(chat.escape, steps[: count + 1]))
    ends = list(accumulate(map(len, parts)))[1:-1]
    return list(chain(*parts))[: max((end for end in ends if end <= limit), default=0)]


def steps_of(solution: str, tags: Tags) -> list[str]:
    r"""Cut a solution, or its thinking, into lines. One that is a single line has sentences.

    >>> steps_of("<think>\nAdd.\n\nCheck.</think>5", Tags()), steps_of("Add 2.5. Check.", Tags())
    (['Add.\n\n', 'Check.'], ['Add 2.5.', ' Check.'])
    """
    text = standard(solution, tags).partition(THINK_CLOSE)[0].replace(THINK_OPEN, "").strip()
    return (_LINE_START if "\n" in text else _SENTENCE_START).split(text)


def shows_answer(step: str, answers: Sequence[str]) -> bool:
    """Return whether a step marks an answer, names a part of one, or ends in an equal value.

    >>> [shows_answer(step, ["8"]) for step in ("5 + 8 = 13", "13 - 5 = 8", "Eight are left.")]
    [False, True, True]
    """
    parts = (part for answer in answers for part in re.split(r",(?!\d{3}\b)", answer))
    if _ANSWER_MARK.search(step) or any(_names(step, part.rpartition("=")[2]) for part in parts):
        return True
    *before, result = re.split(r"=|\bis\b", step)
    boxed = "\\boxed{" + result.replace("$", "").strip().removesuffix("\\]").strip(". ") + "}"
    return bool(before) and _GRADER.grade_any(boxed, answers).status in ("correct", "timeout")


def _names(step: str, value: str) -> bool:
    """Look for a value's one number, whatever its sign and unit, or else for its text."""
    own = list(numbers(value).values())
    if len(own) == 1:
        return own[0] in numbers(_OPERANDS.sub(" ", _in_digits(step))).values()
    symbols = re.findall(r"\w+|\S", _TYPESETTING.sub(" ", value).lower())
    pattern = r"(?<!\w)" + r"\s*".join(map(re.escape, symbols)) + r"(?!\w)"
    return bool(symbols and re.search(pattern, _TYPESETTING.sub(" ", step).lower()))


def _in_digits(text: str) -> str:
    """Write the English numbers below a hundred in digits.

    >>> _in_digits("Twenty-one and two")
    '21 and 2'
    """

    def value(spelt: re.Match[str]) -> str:
        return str(sum(NUMBERS[word.lower()] for word in spelt.groups() if word))

    return _SPELT_NUMBER.sub(value, text)


def usual_opening(unaided: Sequence[Trace], tags: Tags) -> str:
    """Return the white space and the think tag with which most of these rollouts begin.

    A template does not tell whether the model opens a tag by itself, and its rollouts do.
    """
    opening = re.compile(rf"\s*(?:{re.escape(tags.open)}(?:<\|message\|>)?\s*)?")
    texts = ("".join(trace.pieces) for trace in unaided)
    return Counter(opening.findall(text[:100])[0] for text in texts).most_common(1)[0][0]


def starting_from(
    prefixes: Sequence[Sequence[int]], trainer: GRPOTrainer
) -> AbstractContextManager[object]:
    """Have the trainer sample after each rollout's prefix, which then begins its completion."""
    hook, limit = trainer._generate_single_turn, trainer.max_completion_length

    def continued(prompt_ids: list, *more: object) -> tuple:
        begun = [[*ids, *prefix] for ids, prefix in zip(prompt_ids, prefixes, strict=True)]
        # The hook returns tokens, and with vLLM their log-probabilities and candidates.
        logprobs = [[0.0] * len(prefix) for prefix in prefixes]
        candidates = [[[token] for token in prefix] for prefix in prefixes]
        given = prefixes, logprobs, candidates
        return tuple(map(_joined, given, hook(begun, *more), [limit] * 3))

    if not any(prefixes):
        return nullcontext()
    return patch.object(trainer, "_generate_single_turn", continued)


def _joined(starts: Sequence[Sequence], rows: list | None, limit: int | None) -> list | None:
    return rows and [[*start, *row][:limit] for start, row in zip(starts, rows, strict=True)]
