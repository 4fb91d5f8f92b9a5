"""The first steps of a reference solution, as the given start of a group's rollouts."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from decimal import Decimal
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
from rredcot.models.thinking import THINK_CLOSE, THINK_OPEN, Tags, opening_of, standard

_LINE_START = re.compile(r"(?<=\n)(?=.*\S)")
_SENTENCE_START = re.compile(r"(?<=[.!?])(?= +[^\sa-z])|(?<=\u3002)(?=.)")
_DRAWING = re.compile(r"\[asy\].*?\[/asy\]", re.S)
_ANSWER_MARK = re.compile(r"\\boxed|\\fbox|\\framebox|<answer>|\banswer\W*(?:is\b|:)|答案", re.I)
# Between the values of a list, an interval or an inequality, but not within 10,080 or 10,\!080.
_BETWEEN_VALUES = re.compile(
    r"(?<!\{),(?!(?:\\!\s*)?\d{3}\b)|\b(?:or|and)\b"
    r"|[;=<>≤≥\u222a]|\\(?:[lg]eq?(?:slant)?|cup|mid|in)\b"
)
# What a value is given to, such as x or f(x).
_NAME = re.compile(r"\W*[a-zA-Z](?:_\W?\w+|\(\w\))?\W*")
_CLAUSE_END = re.compile(r"[,;.](?:\s|$)(?![^(\[]*[)\]])")
_BEFORE_RESULT = re.compile(r"[=≈]|\\approx|\bis\b")
_FRACTION = re.compile(r"\\[dt]?frac(?:\{(\d+)\}|(\d))(?:\{(\d+)\}|(\d))")
# The numbers in `5 + 8`, `x^2` and `a_1` are operands, and no results.
_OPERANDS = re.compile(
    r"(?<![\d.,])\d[\d.,]*+(?: *(?:[-+*/×÷x−]|\\times|\\cdot|\\div) *[-$]?\d[\d.,]*+)+|[\^_]\{?\d+"
)
_SPELT_NUMBER = re.compile(rf"\b(?:({TENS})[- ]({DIGIT})|({NUMBER}))\b", re.I | re.ASCII)
_TYPESETTING = re.compile(r"\\(?:text\w*|left|right|[dt]?(?=frac))|[{}$]")
_GRADER = Grader()  # The run's own verifier may be slow, or need the row's other columns.


def allows_prefix(references: Rollout, tags: Tags) -> bool:
    """Return whether a row has a first step that can be given, and an answer to keep out of it."""
    if not (references.solutions and references.answer):
        return False
    first, *others = steps_of(references.solutions[0], tags)
    return bool(others) and not shows_answer(first, references.answers)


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
    text = _DRAWING.sub("", standard(solution, tags)).replace(THINK_OPEN, "")
    thinking, _, reply = text.partition(THINK_CLOSE)
    text = thinking.strip() or reply.strip()
    return (_LINE_START if "\n" in text else _SENTENCE_START).split(text)


def shows_answer(step: str, answers: Sequence[str]) -> bool:
    """Return whether a step marks an answer, names one of its values, or has an equal result.

    >>> [shows_answer(step, ["8"]) for step in ("5 + 8 = 13", "13 - 5 = 8", "Eight are left.")]
    [False, True, True]
    """
    values = (value for answer in answers for value in _values_in(answer))
    if _ANSWER_MARK.search(step) or any(_names(step, value) for value in values):
        return True
    return any(_ends_in_answer(clause, answers) for clause in _CLAUSE_END.split(step))


def _values_in(answer: str) -> list[str]:
    r"""Cut an answer into the values that each give a part of it away.

    >>> _values_in(r"-4<x\le 2"), _values_in("B")
    (['-4', '2'], ['B'])
    """
    parts = [part.strip() for part in _BETWEEN_VALUES.split(answer) if part.strip()]
    return [part for part in parts if not _NAME.fullmatch(part)] or [answer]


def _names(step: str, value: str) -> bool:
    """Look for a value's one number, whatever its sign and unit, or else for its text."""
    step, value = (_FRACTION.sub(r"\1\2/\3\4", text) for text in (_in_digits(step), value))
    own = list(numbers(value).values())
    if len(own) == 1:  # The step may have it before it is rounded.
        found = numbers(_OPERANDS.sub(" ", step)).values()
        half_a_place = Decimal("0.5").scaleb(int(own[0].as_tuple().exponent))
        return any(abs(number - own[0]) <= half_a_place for number in found)
    symbols = re.findall(r"\w+|[^\s()\[\]\\]", _TYPESETTING.sub(" ", value))
    pattern = r"(?<!\w)" + r"[\s()\[\]\\]*".join(map(re.escape, symbols)) + r"(?!\w)"
    case = re.NOFLAG if len("".join(symbols)) == 1 else re.I  # Option A is not the word "a".
    return bool(symbols and re.search(pattern, _TYPESETTING.sub(" ", step), case))


def _ends_in_answer(clause: str, answers: Sequence[str]) -> bool:
    *before, result = _BEFORE_RESULT.split(clause)
    boxed = "\\boxed{" + result.replace("$", "").strip().removesuffix("\\]").strip(". ") + "}"
    return bool(before) and _GRADER.grade_any(boxed, answers).status in ("correct", "timeout")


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
    openings = Counter(opening_of("".join(trace.pieces), tags) for trace in unaided)
    return openings.most_common(1)[0][0]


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
